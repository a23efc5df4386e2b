"""A refit at one step, and what a series of them says of the limit."""

import dataclasses
import itertools
import math
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from fitpop._core.arrays import Floats
from fitpop._core.errors import SolverError
from fitpop.fitting._fit import quiet_fit
from fitpop.fitting._result import Fit
from fitpop.problem import Problem
from fitpop.solvers._deterministic.fixed_step import FixedStep
from fitpop.solvers._schedule import divide_gaps

# A step is short enough when it moves no estimate by more than this many standard errors.
HARMLESS_SHIFT = 0.5
# Errors of the curve below this share of its height are the reference's own.
_RESOLVED = 1e-9


@dataclass(frozen=True)
class Trial:
    """One step. `size` is the longest step really taken, which the gaps may shorten.

    `steps` is how many it takes to pass all the observations.
    """

    step: float
    size: float
    steps: int
    objective_at_fixed: float = math.nan
    curve_error: float = math.nan
    fit: Fit | None = None
    shift: float = math.nan
    failure: str = ""

    @classmethod
    def run(
        cls,
        problem: Problem,
        optimizer: str,
        at: Mapping[str, float] | None,
        exact: Floats,
        ode: Fit,
    ) -> "Trial":
        assert isinstance(problem.solver, FixedStep)
        step = problem.solver.step
        grids = [grid for grid in problem._objective.grids if len(grid) > 1]
        size = max(divide_gaps(grid, step)[1].max() for grid in grids)
        trial = cls(step, float(size), steps_taken(problem, step))
        try:
            error = np.abs(problem.predict(at)["predicted"] - exact).max() / np.abs(exact).max()
            trial = cls(step, trial.size, trial.steps, problem.objective(at), error)
            fit = quiet_fit(problem, optimizer)
        except SolverError as failure:
            return dataclasses.replace(trial, failure=str(failure))
        shifts = [
            abs(fit.params[name] - value) / max(ode.stderr[name], 1e-6 * abs(value), 1e-300)
            for name, value in ode.params.items()
            if math.isfinite(ode.stderr.get(name, math.nan))
        ]
        shift = max(shifts, default=math.nan) if fit.converged else math.nan
        return dataclasses.replace(trial, fit=fit, shift=shift)


def steps_taken(problem: Problem, step: float) -> int:
    return sum(int(divide_gaps(grid, step)[0].sum()) for grid in problem._objective.grids)


def by_size(trials: list[Trial]) -> list[Trial]:
    """One trial for each step that was really taken, shortest first."""
    return list({t.size: t for t in sorted(trials, key=lambda t: t.size)}.values())


def observed_orders(trials: list[Trial]) -> dict[float, float]:
    """By size, shortest first, the slope of log error against log step."""
    return {
        short.size: math.log(long.curve_error / short.curve_error)
        / math.log(long.size / short.size)
        for short, long in itertools.pairwise(trials)
        if short.curve_error > _RESOLVED and long.curve_error > _RESOLVED
    }


def extrapolate(trials: list[Trial], order: int) -> dict[str, float]:
    fits = [trial.fit for trial in trials if trial.fit]
    if len(fits) < 2:
        return {}
    excess = (trials[1].size / trials[0].size) ** order - 1
    return {
        name: value + (value - fits[1].params[name]) / excess
        for name, value in fits[0].params.items()
    }


def recommend(trials: list[Trial], order: int) -> float | None:
    """The longest round step up to which the shift stays harmless."""
    good = 0
    while good < len(trials) and trials[good].shift <= HARMLESS_SHIFT:
        good += 1
    if good:
        return trials[good - 1].step
    shortest = trials[0]
    if math.isnan(shortest.shift) or (shortest.fit and shortest.fit.at_bounds):
        return None
    limit = shortest.size * (HARMLESS_SHIFT / shortest.shift) ** (1 / order)
    decade = math.floor(math.log10(limit))
    return max(step for m in (1, 2, 5) if (step := float(f"{m}e{decade}")) <= limit * (1 + 1e-9))
