"""From a model to machine code: generated source, Numba and the cache. Nothing here is public."""
