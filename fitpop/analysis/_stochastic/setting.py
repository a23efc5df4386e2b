"""What the stochastic analyses share: their checked inputs, and reading quantities from counts."""

from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fitpop._core import limits
from fitpop._core.arrays import Floats
from fitpop._core.calendar import NO_DATES
from fitpop._core.errors import (
    SettingError,
    positive_number,
    real_number,
    require_known,
    shorten,
    whole_number,
)
from fitpop.analysis._measure import from_t0, times_from_t0
from fitpop.model import Expression, Model
from fitpop.solvers import (
    Fitted,
    Gillespie,
    Job,
    ModelOrFit,
    Stochastic,
    Values,
    job_of,
    output_times,
    unpacked,
)

# The outcome of a run in which several watched groups die out in one event or step.
TOGETHER = "several at once"


def one_setting(
    model: ModelOrFit, params: Values | None, initial: Values | None, times: ArrayLike | None
) -> Job:
    """The job for one value of each parameter and initial count."""
    calendar = model._inputs().calendar if isinstance(model, Fitted) else NO_DATES
    grid = output_times(unpacked(model, None, None)[0], times_from_t0(model, times))
    job = job_of(*from_t0(model, params, initial, grid[-1]), grid, calendar)
    if len(job.params) > 1:
        raise SettingError(
            f"This analysis takes one number for each parameter and initial count, not arrays of "
            f"{len(job.params):,}. Call it once for each value."
        )
    return replace(job, is_ensemble=True)


def repeated(job: Job, replicates: int, seed: int | None, executor: Executor | None) -> Job:
    count = whole_number("replicates", replicates, 2, limits.REPLICATES)
    return replace(job, replicates=count, seed=seed, executor=executor)


def horizon(model: ModelOrFit, until: float | None) -> list[float]:
    """The times 0 and `until`: by default the span of a fit, or of the model's example."""
    example = unpacked(model, None, None)[0].example
    if until is None and isinstance(model, Fitted):
        until = float(np.ptp(model._inputs().times))
    elif until is None and example is not None:
        until = example.duration
    return [0.0, positive_number("until", until)]


def stochastic_solver(solver: object) -> Stochastic:
    if solver is None:
        return Gillespie()
    if not isinstance(solver, Stochastic):
        raise SettingError(
            "solver must be fp.Gillespie(), fp.TauLeap(step) or fp.EulerMultinomial(step), "
            f"not {shorten(solver)}."
        )
    return solver


def named_values(job: Job) -> tuple[dict[str, float], dict[str, float]]:
    """The parameters that are constant, and the initial counts."""
    params = zip(job.model.parameters, job.params[0].tolist(), strict=True)
    return (
        {name: value for name, value in params if name not in job.curves},
        dict(zip(job.model.states, job.initial[0].tolist(), strict=True)),
    )


def quantity(model: Model, text: object) -> Expression:
    """A state, or an expression of the states, the parameters and `t`."""
    expression = model._parse(str(text), "the quantity to summarise")
    require_known("state or parameter", expression.names, [*model.states, *model.parameters, "t"])
    return expression


def measure(expression: Expression, values: Mapping[str, Any], shape: tuple[int, ...]) -> Floats:
    """The quantity's values, which must all be finite."""
    measured = np.broadcast_to(expression.evaluate(values), shape)
    if not np.isfinite(measured).all():
        raise SettingError(
            f"{shorten(expression.text)} is not finite at some of the counts, so it cannot be "
            "summarised. Guard it, as in I / max(S + I, 1)."
        )
    return measured


def quantile_level(level: float) -> float:
    number = real_number("The level of a quantile", level)
    if not 0 < number < 1:
        raise SettingError(f"The level of a quantile must lie between 0 and 1, not {number:g}.")
    return number


def rank(level: float, runs: int) -> int:
    """How many of the runs lie at or below a quantile."""
    return max(int(np.ceil(quantile_level(level) * runs * (1 - 1e-14))), 1)
