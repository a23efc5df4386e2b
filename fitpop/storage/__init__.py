"""Saving fits and posteriors, and loading them again. docs/formats.md describes the files."""

from fitpop.storage._results import load, save

__all__ = ["load", "save"]
