"""Source code for a model. It is imported, with SymPy, only when the cache has none."""
