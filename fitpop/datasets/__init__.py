"""The bundled tables, and files that are downloaded once."""

from fitpop.datasets._bundled import folder, load, names
from fitpop.datasets._download import download

__all__ = ["download", "folder", "load", "names"]
