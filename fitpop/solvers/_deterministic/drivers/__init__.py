"""Compiled loops that serve every model."""
