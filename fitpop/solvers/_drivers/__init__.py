"""Compiled loops that serve every model. `_cache.driver` loads them."""
