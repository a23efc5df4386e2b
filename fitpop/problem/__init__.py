"""A model, data and noise, joined into one objective with derivatives."""

from fitpop.parameters._param import Param
from fitpop.problem._observe import Delay, Observe
from fitpop.problem._problem import Problem

__all__ = ["Delay", "Observe", "Param", "Problem"]
