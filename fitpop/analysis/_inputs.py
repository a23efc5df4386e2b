"""Reading and checking what the analyses take: a model or a fit, values, times and quantities."""

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fitpop._core import limits
from fitpop._core.arrays import Floats
from fitpop._core.calendar import NO_DATES, is_date
from fitpop._core.doubts import Doubt, warn
from fitpop._core.errors import (
    SettingError,
    positive_number,
    real_number,
    require_known,
    shorten,
    whole_number,
)
from fitpop.analysis._field import Field, require_states
from fitpop.model import Expression, Model
from fitpop.parameters import Curve, Piecewise
from fitpop.solvers import (
    Fitted,
    Gillespie,
    Job,
    ModelOrFit,
    Ode,
    Stochastic,
    Values,
    job_of,
    member_arrays,
    output_times,
    unpacked,
)


def from_t0(
    source: ModelOrFit, params: Values | None, initial: Values | None, until: float | None = None
) -> tuple[Model, Values | None, Values | None]:
    """`unpacked`, for an analysis that follows a run from time 0."""
    model, params, initial = unpacked(source, params, initial, until)
    require_states(model)
    if not isinstance(source, Fitted):
        return model, params, initial
    own = source._inputs()
    is_timed = (
        model._depends_on_time
        or any(event.times for event in model._events)
        or any(isinstance(value, Curve | Piecewise) for value in (params or {}).values())
    )
    if is_timed and own.times[0] != 0:
        raise SettingError(
            f"The rates of {model.name} depend on t, and the fit starts at t = {own.times[0]:g}, "
            "but the analyses start at 0. Read the run of fp.simulate(fit), which "
            "fp.analysis.maxima also takes, or refit with times that count from 0."
        )
    if not isinstance(own.solver, Ode):
        finding = (
            f"The fit was made with {own.solver}, which the analyses do not use, so the course "
            "that they follow may differ from the fitted curve."
        )
        advice = "Refit fit.problem.replace(solver=fp.Ode()), or read the run of fp.simulate(fit)."
        warn([Doubt("other-solver", finding, advice)])
    given = dict(params or {})
    dated = {name: own.calendar.time_of(v, name) for name, v in given.items() if is_date(v)}
    return model, given | dated, initial


def times_from_t0(source: ModelOrFit, times: ArrayLike | None) -> ArrayLike | None:
    """By default a fit's own times. Its initial states hold at t0 and at no other time."""
    if not isinstance(source, Fitted):
        return times
    own = source._inputs()
    grid = own.times - own.times[0] if times is None else output_times(own.model, times)
    if grid[0] != 0:
        raise SettingError(
            f"times must begin at 0, not {grid[0]:g}: an analysis counts time from the fit's t0, "
            f"which is {own.calendar.describe(own.times[0])}."
        )
    return grid


def single_member(
    model: Model, params: Values | None, initial: Values | None
) -> tuple[Field, Floats]:
    """The field and the initial states, where arrays of values make no sense."""
    values, start, has_arrays = member_arrays(model, params, initial)
    if has_arrays:
        raise SettingError("Give one number for each parameter and state here, not an array.")
    return Field(model, values), start[0]


def single_job(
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


def replicated(job: Job, replicates: int, seed: int | None, executor: Executor | None) -> Job:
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


def quantity(model: Model, text: object, what: str) -> Expression:
    """Read an expression of the states and the parameters."""
    expression = model._parse(text, what)
    require_known("state or parameter", expression.names, (*model.states, *model.parameters))
    if not set(expression.names) & set(model.states):
        raise SettingError(f"{what} must involve a state, and {shorten(text)} does not.")
    return expression


def summarised_quantity(model: Model, text: object) -> Expression:
    """A state, or an expression of the states, the parameters and `t`."""
    expression = model._parse(str(text), "the quantity to summarise")
    require_known("state or parameter", expression.names, [*model.states, *model.parameters, "t"])
    return expression


def finite_values(
    expression: Expression, values: Mapping[str, Any], shape: tuple[int, ...]
) -> Floats:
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


def value_range(what: str, ends: object) -> tuple[float, float]:
    pair = [real_number(what, end) for end in ends] if isinstance(ends, Iterable) else []
    if len(pair) != 2 or pair[0] >= pair[1]:
        raise SettingError(f"{what} needs (low, high), not {shorten(ends)}.")
    return pair[0], pair[1]


def listed(items: Any) -> list[Any]:
    """One item or several, as a list without repeats."""
    several = isinstance(items, Iterable) and not isinstance(items, str)
    given = list(items) if several else [items]
    return [item for index, item in enumerate(given) if item not in given[:index]]
