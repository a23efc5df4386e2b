"""Saving fits and posteriors, and loading them again. docs/formats.md describes the files."""

from typing import TYPE_CHECKING

from fitpop._core.lazy import on_first_use

if TYPE_CHECKING:
    from fitpop.storage._results import load, save
else:
    __getattr__ = on_first_use(__name__)

__all__ = ["load", "save"]
