"""A measure over a grid of parameters or initial values."""

import functools
import inspect
import math
from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fitpop._core import limits
from fitpop._core.arrays import Floats
from fitpop._core.doubts import Doubt, collect_warnings, warn
from fitpop._core.errors import SettingError, SolverError, shorten, whole_number
from fitpop._core.parallel import run_tasks
from fitpop.analysis._equilibria.search import equilibria
from fitpop.analysis._inputs import from_t0
from fitpop.analysis._measure import Measure
from fitpop.analysis._stochastic.ensemble import Ensemble, ensemble
from fitpop.analysis._stochastic.extinction import Extinction, extinction
from fitpop.analysis._stochastic.master_equation import (
    Distribution,
    ExtinctionDistribution,
    extinction_distribution,
    master_equation,
)
from fitpop.model import Model, merged, named_entries
from fitpop.parameters import Piecewise
from fitpop.solvers import Fitted, ModelOrFit, Values, _numbers, checked_seed, filled_in, unpacked

_POINTS_PER_TASK = 1024
# Parameters and initial states.
_Values = tuple[dict[str, Any], dict[str, Any]]


def sweep(
    measure: Callable[..., Any],
    model: ModelOrFit,
    over: Mapping[str, ArrayLike],
    params: Values | None = None,
    initial: Values | None = None,
    *,
    executor: Executor | None = None,
    **options: Any,
) -> pd.DataFrame:
    """Take a measure at every combination of some values, and return a row for each.

    The columns are the swept names, the measure's numbers (NaN where there is no answer), and
    the `reason` for any that are missing.

    Args:
        measure: `peak`, `final_size`, `critical_immunity`, `reproduction_number`, `period` or
            `ringing`; `extinction` or `extinction_distribution`; `ensemble` or `master_equation`,
            for the last time; `equilibria`, with a row for each. Or any function of (model, params,
            initial) that takes arrays of values, as `simulate` does, and returns arrays by name.
        model: The model, or a fit.
        over: By name, the values of a parameter or of an initial state. The last varies fastest.
            "step" varies that of the measure's `solver`.
        params, initial: The other values, as for `simulate`.
        executor: Where the batches run, instead of this machine's cores.
        options: Passed on to the measure, such as of="I1 + I2". From a `seed`, each point gets
            one of its own.
    """
    if not callable(measure):
        raise SettingError(f"measure must be a function such as peak, not {shorten(measure)}.")
    source, model = model, unpacked(model, None, None)[0]
    axes = {n: np.atleast_1d(_numbers(n, v)) for n, v in named_entries("over", over).items()}
    if not axes:
        raise SettingError('over must name what to vary, as in {"beta": [0.5, 1, 2]}.')
    if isinstance(source, Fitted):
        # A swept state takes the place of the fit's formula for it, and of its parameters.
        firsts = _with_points(model, ({}, {}), {name: values[0] for name, values in axes.items()})[
            1
        ]
        initial = {**named_entries("initial", initial or {}), **firsts}
    _, params, initial = from_t0(source, params, initial)
    # A swept name of the initial states is a parameter, even if the model derives one so called.
    params = filled_in(model, params, {})[0] | dict.fromkeys(axes.keys() & model.derived, 0)
    fixed = filled_in(model, params, initial)
    points = math.prod(map(len, axes.values()))
    whole_number("The number of points in the sweep", points, most=limits.REPLICATES)
    for name, value in (fixed[0] | fixed[1]).items():
        if name not in axes and isinstance(value, (list, tuple, np.ndarray)) and np.ndim(value):
            raise SettingError(f"{name} has several values. Put it in over= to sweep it.")
    mesh = np.meshgrid(*axes.values(), indexing="ij")
    grid = {name: values.ravel() for name, values in zip(axes, mesh, strict=True)}
    each = ({name: values[at] for name, values in grid.items()} for at in range(points))
    by_step = "step" in axes and "step" not in model.parameters and "solver" in options
    if measure is equilibria:
        settings = [_with_points(model, fixed, point) for point in each]
        parts = [equilibria(model, p, y or None, **options).to_frame() for p, y in settings]
        grid = {name: values.repeat(list(map(len, parts))) for name, values in grid.items()}
        answers = pd.concat(parts, ignore_index=True).infer_objects()
        for name, own in model._strata.totals(model.states).items():
            answers[name] = answers[own].sum(axis=1)
    elif any(measure is known for known in _ROWS):
        if isinstance(source, Fitted):  # It makes its own curves, for as long as the runs last.
            fixed = {n: v for n, v in fixed[0].items() if not isinstance(v, Piecewise)}, fixed[1]
        settings = [_with_points(model, fixed, point) for point in each]
        answers = _point_by_point(measure, source, settings, options, executor, by_step)
        if reasons := [reason for reason in answers["reason"] if reason]:
            finding = f"{len(reasons):,} of {points:,} points have a reason. The first: "
            warn([Doubt("sweep-points", finding + reasons[0], subject=axes)])
    else:
        size = 1 if by_step else _POINTS_PER_TASK
        tasks = [{n: v[at : at + size] for n, v in grid.items()} for at in range(0, points, size)]
        taken = functools.partial(_measured, measure, by_step, **options)
        work = functools.partial(_measure_batch, taken, model, fixed)
        parts = [*run_tasks(work, tasks, label="Sweeping", executor=executor, releases_gil=True)]
        answers = pd.concat(parts, ignore_index=True)
    swept = {f"{name} (swept)" if name in answers else name: v for name, v in grid.items()}
    table = pd.concat([pd.DataFrame(swept), answers], axis=1)
    table.attrs = {**answers.attrs, "swept": list(swept)}
    return table


def _measured(
    measure: Callable[..., Any], by_step: bool, source: ModelOrFit, /, *values: Any, **options: Any
) -> Any:
    """The measure at parameters and initial states, of which one may be its solver's step."""
    if by_step:
        if not hasattr(options["solver"], "step"):
            raise SettingError(f"{shorten(options['solver'])} has no step to sweep.")
        options["solver"] = replace(options["solver"], step=np.ravel(values[0].pop("step"))[0])
    return measure(source, *values, **options)


def _with_points(model: Model, fixed: _Values, points: Mapping[str, Any]) -> _Values:
    params, initial = fixed
    # A swept name with strata has the same value in all of them.
    known = dict.fromkeys([*model.states, *model.parameters, *params])
    known = {name: None for name in [*model._stated, *known] if not model._strata.wholes([name])}
    points = {n: v for key, v in points.items() for n in model._strata.entries([key], known)}
    states = {n: v for n, v in points.items() if n in model.states or n in model._stated}
    others = {name: values for name, values in points.items() if name not in states}
    return params | others, merged(model._strata, initial, states)


def _measure_batch(
    measure: Callable[..., Any], model: Model, fixed: _Values, points: dict[str, Floats]
) -> pd.DataFrame:
    result = measure(model, *_with_points(model, fixed, points))
    if isinstance(result, Measure):
        table = result.to_frame()
        table.attrs["measure"] = result._heading
        return table
    count = len(next(iter(points.values())))
    if isinstance(result, Mapping):
        result = {name: np.atleast_1d(one) for name, one in result.items()}
    if not isinstance(result, Mapping) or any(v.shape != (count,) for v in result.values()):
        raise SettingError("A measure must return a mapping of arrays, with one value a member.")
    return pd.DataFrame(dict(result))


def _shares(found: Extinction | ExtinctionDistribution) -> dict[str, float]:
    return {f"share {name}": share for name, share in found.shares.items()}


def _extinction_row(found: Extinction) -> dict[str, float]:
    median = found.quantile(0.5)
    moments = {"mean": found.mean, "stderr": found.stderr, "sd": found.sd}
    moments["median"] = median if np.isfinite(median) else np.nan
    return moments | _shares(found) | {"censored": found.censored}


def _extinction_distribution_row(found: ExtinctionDistribution) -> dict[str, float]:
    moments = {"mean": found.mean, "sd": found.sd}
    return moments | _shares(found) | {"probability": found.probability[-1]}


def _final_row(found: Ensemble | Distribution) -> dict[str, float]:
    row: dict[str, float] = {}
    for key in found.quantities if isinstance(found, Ensemble) else found.model.states:
        row |= {f"mean {key}": found.mean(key)[-1], f"sd {key}": found.variance(key)[-1] ** 0.5}
        if isinstance(found, Ensemble):
            row[f"stderr {key}"] = found.stderr(key)[-1]
    return row


# The row of a sweep that each analysis's result gives.
_ROWS: dict[Callable[..., Any], Callable[[Any], dict[str, float]]] = {
    extinction: _extinction_row,
    extinction_distribution: _extinction_distribution_row,
    ensemble: _final_row,
    master_equation: _final_row,
}


def _point_by_point(
    measure: Callable[..., Any],
    source: ModelOrFit,
    points: list[_Values],
    options: Mapping[str, Any],
    executor: Executor | None,
    by_step: bool,
) -> pd.DataFrame:
    """A row for each point. What a point warns of becomes its `reason`."""
    own: list[dict[str, Any]] = [{}] * len(points)
    if "seed" in inspect.signature(measure).parameters:
        options = {**options, "executor": executor}
        # With one seed for all points, their Monte Carlo errors could look like a trend.
        seeds = np.random.SeedSequence(checked_seed(options.get("seed")))
        own = [{"seed": seed} for seed in seeds.generate_state(len(points)).tolist()]
    rows, reasons = [], []
    for point, seed in zip(points, own, strict=True):
        try:
            with collect_warnings([]):
                found = _measured(measure, by_step, source, *point, **{**options, **seed})
        except SolverError as error:
            rows.append(seed)
            reasons.append(str(error))
        else:
            rows.append(_ROWS[measure](found) | seed)
            reasons.append(" ".join(found.warnings))
    if not any(row.keys() - {"seed"} for row in rows):
        raise SolverError(f"Every point of the sweep fails. The first: {reasons[0]}")
    return pd.DataFrame(rows, columns=[*max(rows, key=len)]).assign(reason=reasons)
