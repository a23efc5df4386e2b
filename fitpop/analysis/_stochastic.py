"""Questions about chance, answered from many runs or from the master equation."""

from fitpop.analysis._distribution import Distribution, master_equation
from fitpop.analysis._ensemble import Ensemble, ensemble
from fitpop.analysis._extinction import Extinction, extinction
from fitpop.analysis._extinction_distribution import ExtinctionDistribution, extinction_distribution
from fitpop.analysis._leap_study import LeapStudy, leap_study

__all__ = [
    "Distribution", "Ensemble", "Extinction", "ExtinctionDistribution", "LeapStudy", "ensemble",
    "extinction", "extinction_distribution", "leap_study", "master_equation",
]  # fmt: skip
