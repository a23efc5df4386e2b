"""Fitting again from near an optimum."""

import numpy as np

from fitpop._core.arrays import Floats
from fitpop.fitting import CONVERGED, FAILED, Outcome, Target, gauss_newton, lbfgsb, search

# In log-likelihood. It leaves an estimate within a thousandth of a standard error of the optimum.
_GOAL = 1e-7
_QUICK_BUDGET = 10
_BUDGET_PER_PARAMETER = 100


def refit(target: Target, start: Floats, limits: tuple[Floats, Floats] | None = None) -> Outcome:
    """Take Gauss-Newton steps, and go on by L-BFGS-B where they are slow to arrive."""
    start = np.clip(start, *(limits or (target.lower, target.upper)))
    outcome = search(target, start, gauss_newton, budget=_QUICK_BUDGET, goal=_GOAL, limits=limits)
    if outcome.status in (CONVERGED, FAILED):
        return outcome
    budget = _BUDGET_PER_PARAMETER * (len(start) + 1)
    return search(target, outcome.local.x, lbfgsb, budget=budget, goal=_GOAL, limits=limits)
