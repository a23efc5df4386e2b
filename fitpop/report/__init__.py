"""A fit, and the studies of it, as one HTML file."""

from fitpop.report._write import write

__all__ = ["write"]
