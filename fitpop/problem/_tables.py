"""The model's values as tables: beside the data, and as lines to draw."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import pandas as pd

from fitpop._core.arrays import Floats
from fitpop._core.errors import SolverError
from fitpop.likelihood import Predictor, Series
from fitpop.problem._labels import stacked
from fitpop.solvers import FixedStep, steps_passed

_CURVE_POINTS = 400


def predictions(problem: Any, params: Mapping[str, float] | None) -> pd.DataFrame:
    if problem._groups:
        return _by_group(problem, predictions, params)
    series = problem._objective.series
    means = _means(problem, problem._objective.predictor, params)
    tables = [
        _table(problem, one, one.output.times, mean).assign(observed=one.observed)
        for one, mean in zip(series, means, strict=True)
    ]
    table = pd.concat(tables, ignore_index=True)[["series", "time", "observed", "predicted"]]
    table["residual"] = table["observed"] - table["predicted"]
    if any(one.limits for one in series):
        sides = np.concatenate([one.censored for one in series])
        table["censored"] = np.array(["", "above", "below"])[sides]
        table.loc[sides != 0, "residual"] = np.nan
    return table


def lines(problem: Any, params: Mapping[str, float] | None) -> pd.DataFrame:
    if problem._groups:
        return _by_group(problem, lines, params)
    if problem._objective.has_process_noise:
        return predictions(problem, params)[["series", "time", "predicted"]]
    fitted, series = problem._objective.predictor, problem._objective.series
    times = _curve_times(problem)
    outputs = [
        output if output.is_by_row else dataclasses.replace(output, times=times, opens=times)
        for output in fitted.outputs
    ]
    drawn = Predictor(
        problem.model,
        problem._path_solver,
        fitted.initial,
        times[0],
        outputs,
        fitted.curves,
        fitted.stops,
    )
    parts = zip(series, outputs, _means(problem, drawn, params), strict=True)
    tables = [_table(problem, one, output.times, mean) for one, output, mean in parts]
    return pd.concat(tables, ignore_index=True)


def _by_group(
    problem: Any, table_of: Callable[..., pd.DataFrame], params: Mapping[str, float] | None
) -> pd.DataFrame:
    values, parts = problem._values(params), problem._objective.parts
    tables = {p.label: table_of(problem._groups[p.label], p.own(values)) for p in parts}
    return stacked(tables)


def _curve_times(problem: Any) -> Floats:
    grid = problem._objective.predictor.stops
    if not isinstance(problem.solver, FixedStep) or len(grid) == 1:
        return np.union1d(grid, np.linspace(grid[0], grid[-1], _CURVE_POINTS))
    passed = steps_passed(grid, problem.solver.step)
    chosen = np.linspace(0, passed[-1], _CURVE_POINTS).round()
    return np.union1d(grid, np.interp(chosen, passed, grid))


def _means(problem: Any, predictor: Predictor, params: Mapping[str, float] | None) -> list[Floats]:
    values = problem._values(params)
    if problem._objective.has_process_noise:
        means = [mean[0] for mean in problem._objective.means(values)]
        if np.isnan(np.concatenate(means)).all():
            raise SolverError(problem._objective.explain(values))
        return means
    solved = predictor.solve(values)
    if solved.failed[0]:
        raise SolverError(predictor.explain(values, solved))
    return [mean[0] for mean in predictor.means(values, solved)]


def _table(problem: Any, series: Series, times: Floats, mean: Floats) -> pd.DataFrame:
    shown = problem._timeline.shown(times)
    return pd.DataFrame({"series": series.label, "time": shown, "predicted": mean})
