"""Parameters: what a user says of them, and their layout in a vector."""

from fitpop.parameters._curves import Covariate, Smooth, Steps
from fitpop.parameters._param import Param

__all__ = ["Covariate", "Param", "Smooth", "Steps"]
