"""The `fitpop` command."""

from fitpop.cli._main import main

__all__ = ["main"]
