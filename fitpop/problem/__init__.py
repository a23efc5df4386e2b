"""A model, data and noise, joined into one objective with derivatives."""

from fitpop.problem._declarations import Observe, Param
from fitpop.problem._problem import Problem

__all__ = ["Observe", "Param", "Problem"]
