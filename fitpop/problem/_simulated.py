"""Simulated values of a series, written back into the user's table."""

from dataclasses import replace

import numpy as np
import pandas as pd

from fitpop._core.arrays import Floats, Ints
from fitpop._core.errors import SettingError, shorten
from fitpop.likelihood import Series
from fitpop.model import Expression
from fitpop.problem._censoring import SIGNS
from fitpop.problem._columns import column_values, columns_in, numbers, signed_values, whole_column
from fitpop.problem._problem import Problem

_WHERE = "the data's side of an observation"


def table_with(problem: Problem, drawn: list[Floats]) -> pd.DataFrame:
    """The problem's table, with the scored cells set so that each series reads as `drawn`."""
    if problem._groups:
        return _with_groups(problem, drawn)
    frame, wanted = problem.data.copy(), []
    for observe, series, values in zip(
        problem.observe, problem._objective.series, drawn, strict=True
    ):
        if observe.cumulative:
            totals = column_values(problem.data, observe.data, _WHERE)[series.rows]
            assert series.resets is not None
            years = np.searchsorted(series.resets, series.output.opens, "right")
            added = pd.Series(values.clip(min=0) - series.observed).groupby(years).cumsum()
            values = totals + added.to_numpy()
        if signed_values(problem.data, observe.data, _WHERE)[1] is not None:
            _write_with_limits(frame, observe.data, replace(series, observed=values))
            continue
        rows = series.rows
        if series.correction:
            rows, values = _parted(series.correction.rows, rows, values, observe.cumulative)
        _write(frame, observe.data, rows, values)
        wanted.append((observe.data, rows, values))
    for text, rows, values in wanted:
        if not np.allclose(
            column_values(frame, text, _WHERE)[rows], values, 1e-9, 1e-12, equal_nan=True
        ):
            raise SettingError(
                f"Simulated values of {shorten(text)} cannot be written back into its columns. "
                "Give each series a column of its own, and observe that."
            )
    return frame


def _with_groups(problem: Problem, drawn: list[Floats]) -> pd.DataFrame:
    left, frame = iter(drawn), problem.data
    tables = [table_with(g, [next(left) for _ in g.observe]) for g in problem._groups.values()]
    rows = np.concatenate(list(problem._rows.values()))
    others = np.setdiff1d(np.arange(len(frame)), rows)
    whole = pd.concat([*tables, frame.take(others)] if others.size else tables)
    return whole.take(np.argsort(np.append(rows, others))).set_axis(frame.index)


def _parted(every: Ints, scored: Ints, values: Floats, is_total: bool) -> tuple[Ints, Floats]:
    """Rows that a correction joined share their count evenly. Their totals are left empty."""
    places = np.flatnonzero(np.isin(every, scored))
    if is_total:
        totals = np.full(len(every), np.nan)
        totals[places] = values
        return every[places[0] :], totals[places[0] :]
    totals = np.interp(np.arange(len(every)), [-1, *places], [0, *np.cumsum(values)]).round()
    return every, np.diff(totals, prepend=0)


def _write_with_limits(frame: pd.DataFrame, text: str, series: Series) -> None:
    """A censored value is typed as its limit, as those of the data are."""
    label, counts = whole_column(frame, text), series.noise is not None and series.noise.counts
    cells = frame[label].to_numpy(object, copy=True)
    cells[series.rows] = [
        f"{SIGNS[side]}{value - side * counts:.15g}" if side else value
        for side, value in zip(series.censored.tolist(), series.observed.tolist(), strict=True)
    ]
    frame[label] = cells


def _write(frame: pd.DataFrame, text: str, rows: np.ndarray, values: Floats) -> None:
    labels = columns_in(frame, text, _WHERE)
    columns = {name: numbers(frame, label) for name, label in labels.items()}
    cells = {name: column[rows] for name, column in columns.items()}
    new = [values]
    if whole_column(frame, text) is None:
        expression = Expression.parse(text, _WHERE)
        tree = expression.tree
        is_sum = tree.op == "sum" and all(arg.op == "name" for arg in tree.args)
        new = (
            _shared_out(values, cells) if is_sum else [_solved_for_first(expression, values, cells)]
        )
    for (name, label), part in zip(labels.items(), new, strict=False):
        columns[name][rows] = part
        stays_whole = frame[label].dtype.kind in "iu" and not np.any(columns[name] % 1)
        frame[label] = columns[name].astype(np.int64 if stays_whole else float)


def _shared_out(totals: Floats, cells: dict[str, Floats]) -> list[Floats]:
    """In each row's observed proportions. Whole totals give whole parts."""
    parts = np.abs(np.array(list(cells.values())))
    parts[:, ~parts.any(axis=0)] = 1
    running = totals * parts.cumsum(axis=0) / parts.sum(axis=0)
    return list(np.diff(running if np.any(totals % 1) else running.round(), axis=0, prepend=0))


def _solved_for_first(expression: Expression, values: Floats, cells: dict[str, Floats]) -> Floats:
    """The first column, such that the expression has these values, by Newton's method."""
    name, cells = next(iter(cells)), dict(cells)
    for _ in range(60):
        with np.errstate(all="ignore"):
            miss = expression.evaluate(cells) - values
            trial = cells[name] - miss / expression.differentiate(cells, {name: 1.0})
        # A step may overshoot to where a logarithm or a root is undefined.
        defined = np.isfinite(expression.evaluate(cells | {name: trial}))
        cells[name] = np.where(defined, trial, cells[name] / 2)
    return cells[name]
