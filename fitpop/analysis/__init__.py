"""Questions about a model, answered from its declaration alone."""

from fitpop.analysis._distribution import Distribution, master_equation
from fitpop.analysis._drift import Drift, invariant_drift
from fitpop.analysis._ensemble import Ensemble, ensemble
from fitpop.analysis._equilibria import Equilibria, equilibria, linearise
from fitpop.analysis._extinction import Extinction, extinction
from fitpop.analysis._extinction_distribution import ExtinctionDistribution, extinction_distribution
from fitpop.analysis._final_size import FinalSize, final_size
from fitpop.analysis._formulas import EquilibriumFormulas, equilibrium_formulas
from fitpop.analysis._jacobian_formulas import JacobianFormulas, jacobian_formulas
from fitpop.analysis._leap_study import LeapStudy, leap_study
from fitpop.analysis._maxima import Maxima, maxima
from fitpop.analysis._oscillation import Period, Ringing, period, ringing
from fitpop.analysis._peak import CriticalImmunity, Peak, critical_immunity, peak
from fitpop.analysis._reproduction import ReproductionNumber, reproduction_number
from fitpop.analysis._stability import Equilibrium
from fitpop.analysis._sweep import sweep

__all__ = [
    "CriticalImmunity", "Distribution", "Drift", "Ensemble", "Equilibria", "Equilibrium",
    "EquilibriumFormulas", "Extinction", "ExtinctionDistribution", "FinalSize", "JacobianFormulas",
    "LeapStudy", "Maxima", "Peak", "Period", "ReproductionNumber", "Ringing", "critical_immunity",
    "ensemble", "equilibria", "equilibrium_formulas", "extinction", "extinction_distribution",
    "final_size", "invariant_drift", "jacobian_formulas", "leap_study", "linearise",
    "master_equation", "maxima", "peak", "period", "reproduction_number", "ringing", "sweep",
]  # fmt: skip
