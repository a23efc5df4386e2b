"""Fitting a problem: optimisers, verdicts, and studies of the optimiser and of the step."""

from fitpop.fitting._compare import Comparison, compare_optimizers
from fitpop.fitting._fit import fit
from fitpop.fitting._particles.filters import Filtered, particle_filter
from fitpop.fitting._result import Fit, MonteCarlo, Start
from fitpop.fitting._step_study import StepStudy, step_study
from fitpop.fitting._verdict import Verdict

__all__ = [
    "Comparison", "Filtered", "Fit", "MonteCarlo", "Start", "StepStudy", "Verdict",
    "compare_optimizers", "fit", "particle_filter", "step_study",
]  # fmt: skip
