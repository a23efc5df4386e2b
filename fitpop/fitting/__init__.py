"""Fitting a problem: optimisers, verdicts, and studies of the optimiser and of the step."""

from typing import TYPE_CHECKING

from fitpop._core.lazy import on_first_use

if TYPE_CHECKING:
    from fitpop.fitting._compare import Comparison, compare_optimizers
    from fitpop.fitting._fit import fit, quiet_fit
    from fitpop.fitting._marginal import Joint, Marginal
    from fitpop.fitting._needs import require_fit, require_for, require_of
    from fitpop.fitting._optimizers import gauss_newton, lbfgsb
    from fitpop.fitting._particles.ascent import BEND, Ascent, Level
    from fitpop.fitting._particles.coordinates import Transform
    from fitpop.fitting._particles.filters import Filtered, particle_filter
    from fitpop.fitting._particles.regression import Filters
    from fitpop.fitting._preconditioning import Target
    from fitpop.fitting._residuals import (
        estimates_noise,
        explained,
        fitted_means,
        needless_dispersion,
        scaled_residuals,
        undescribed,
    )
    from fitpop.fitting._result import Fit, FromFit, GroupFit, MonteCarlo, Several, Start
    from fitpop.fitting._search import (
        CONVERGED,
        FAILED,
        OUT_OF_BUDGET,
        Outcome,
        refit,
        scales,
        search,
    )
    from fitpop.fitting._step_study import StepStudy, step_study
    from fitpop.fitting._verdict import WIDEN_BOUND, Verdict, diagnose
else:
    __getattr__ = on_first_use(__name__)

__all__ = [
    "Comparison", "Filtered", "Fit", "MonteCarlo", "Start", "StepStudy", "Verdict",
    "compare_optimizers", "fit", "particle_filter", "step_study",
]  # fmt: skip
