"""Study files: a model, its data and the settings of each analysis, in TOML."""

from fitpop.study._study import load_study

__all__ = ["load_study"]
