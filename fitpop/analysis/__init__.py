"""Questions about a model, answered from its declaration alone."""

from typing import TYPE_CHECKING

from fitpop._core.lazy import on_first_use

if TYPE_CHECKING:
    from fitpop.analysis._epidemics.final_size import FinalSize, final_size
    from fitpop.analysis._epidemics.infection import dying_out, prevalence
    from fitpop.analysis._epidemics.peak import CriticalImmunity, Peak, critical_immunity, peak
    from fitpop.analysis._epidemics.reproduction import (
        NextGeneration,
        ReproductionNumber,
        reproduction_number,
    )
    from fitpop.analysis._equilibria.formulas import (
        EquilibriumFormulas,
        JacobianFormulas,
        equilibrium_formulas,
        jacobian_formulas,
    )
    from fitpop.analysis._equilibria.newton import Totals
    from fitpop.analysis._equilibria.search import (
        Equilibria,
        Equilibrium,
        bounds,
        equilibria,
        linearise,
    )
    from fitpop.analysis._field import Field, has_one_field, require_states
    from fitpop.analysis._inputs import rank, value_range
    from fitpop.analysis._orbits.drift import Drift, invariant_drift
    from fitpop.analysis._orbits.maxima import Maxima, maxima
    from fitpop.analysis._orbits.oscillation import Period, Ringing, period, ringing
    from fitpop.analysis._stochastic.ensemble import Ensemble, ensemble
    from fitpop.analysis._stochastic.extinction import Extinction, extinction
    from fitpop.analysis._stochastic.leap_study import LeapStudy, leap_study
    from fitpop.analysis._stochastic.master_equation import (
        Distribution,
        ExtinctionDistribution,
        extinction_distribution,
        master_equation,
    )
    from fitpop.analysis._sweep import sweep
else:
    __getattr__ = on_first_use(__name__)

__all__ = [
    "CriticalImmunity", "Distribution", "Drift", "Ensemble", "Equilibria", "Equilibrium",
    "EquilibriumFormulas", "Extinction", "ExtinctionDistribution", "FinalSize", "JacobianFormulas",
    "LeapStudy", "Maxima", "Peak", "Period", "ReproductionNumber", "Ringing", "critical_immunity",
    "ensemble", "equilibria", "equilibrium_formulas", "extinction", "extinction_distribution",
    "final_size", "invariant_drift", "jacobian_formulas", "leap_study", "linearise",
    "master_equation", "maxima", "peak", "period", "reproduction_number", "ringing", "sweep",
]  # fmt: skip
