"""Fitting a problem: optimisers, verdicts, and studies of the optimiser and of the step."""

from fitpop.fitting._compare import Comparison, compare_optimizers
from fitpop.fitting._fit import fit
from fitpop.fitting._result import Fit, Start
from fitpop.fitting._steps import StepStudy, step_study
from fitpop.fitting._verdict import Verdict

__all__ = [
    "Comparison", "Fit", "Start", "StepStudy", "Verdict", "compare_optimizers", "fit", "step_study",
]  # fmt: skip
