"""An `Observe` applied to the data: the values to score, their times and their windows."""

import numpy as np
import pandas as pd

from fitpop._core.arrays import Floats, Ints
from fitpop._core.errors import DataError, SettingError, shorten
from fitpop.likelihood._predictor import Output
from fitpop.likelihood._series import Series
from fitpop.model._expression import Expression
from fitpop.model._model import Model
from fitpop.problem._columns import column_values
from fitpop.problem._observe import LAST_VALUE, PREVIOUS, Observe
from fitpop.problem._timeline import Timeline


def read_series(
    observe: Observe, model: Model, frame: pd.DataFrame, timeline: Timeline, t0: float | None
) -> Series:
    """Apply `observe` to the table. `t0` is the start that the user chose, if any."""
    label = str(observe.data if observe.label is None else observe.label)
    expression = model._parse(observe.model, f"the model's side of {shorten(label)}")
    flows = _counted_flows(expression, model, observe)
    values = column_values(frame, observe.data, "the data's side of an observation")
    rows = np.flatnonzero(~np.isnan(values))
    for row in rows[np.isnan(timeline.times[rows])][:1]:
        raise DataError(f"Row {row + 1} has a value of {shorten(label)} but no time.")
    rows = rows[np.argsort(timeline.times[rows], kind="stable")]
    times, observed = timeline.times[rows], values[rows]
    opens = times
    if rows.size and observe.cumulative:
        observed = _differences(label, observed, times, rows)
        opens = _previous(times, times, t0)
        if observe.window is not None and not isinstance(observe.window, str):
            opens[0] = times[0] - observe.window
    elif rows.size and observe.window == PREVIOUS:
        opens = _previous(times, timeline.times, t0)
    elif rows.size and observe.window == LAST_VALUE:
        opens = _previous(times, times, t0)
    elif observe.window is not None and not isinstance(observe.window, str):
        opens = times - observe.window
    # A first row with nothing before it has no window. It only marks where the next one opens.
    scored = opens != times if flows else np.ones(len(rows), dtype=bool)
    weights = _weights(observe, frame, rows)
    if weights is not None:
        scored &= weights > 0
        weights = weights[scored]
    rows, observed = rows[scored], observed[scored]
    if not rows.size:
        raise DataError(f"{shorten(label)} has no value to fit: every row is empty.")
    noise = observe.noise
    if noise is not None:
        for at in np.flatnonzero(~noise._accepts(observed))[:1]:
            raise DataError(
                f"{shorten(label)} is {observed[at]:g} in row {rows[at] + 1}, but "
                f"{type(noise).__name__} noise needs "
                f"{'whole numbers from 0 up' if noise.counts else noise._requirement}."
            )
    spreads = (
        [Expression.parse(s, f"the noise of {label}") for s in noise._spreads] if noise else []
    )
    output = Output(expression, flows, times[scored], opens[scored])
    return Series(label, output, rows, observed, weights, noise, tuple(spreads))


def _counted_flows(expression: Expression, model: Model, observe: Observe) -> tuple[str, ...]:
    used = model._flows_in(expression)
    has_window = observe.window is not None or observe.cumulative
    if used and not has_window:
        raise SettingError(
            f"{shorten(observe.model)} needs a window: the time that each row's count covers, "
            f"such as window=7, or window={PREVIOUS!r} for the time since the row before."
        )
    if has_window and not used:
        raise SettingError(
            f"{shorten(observe.data)} is {'cumulative' if observe.cumulative else 'in windows'}, "
            f"so compare it with incidence(flow), not with {shorten(observe.model)}."
        )
    return used


def _previous(times: Floats, reports: Floats, t0: float | None) -> Floats:
    """For each time the last of `reports` before it, and `t0` or the time itself for the first."""
    known = np.unique(reports[~np.isnan(reports)])
    first = known[0] if t0 is None else min(t0, known[0])
    return np.concatenate([[first], known])[np.searchsorted(known, times)]


def _differences(label: str, totals: Floats, times: Floats, rows: Ints) -> Floats:
    for at in np.flatnonzero(np.diff(times) == 0)[:1]:
        raise DataError(
            f"Rows {rows[at] + 1} and {rows[at + 1] + 1} both give the cumulative "
            f"{shorten(label)} at one time. Keep one, or give each series its own column."
        )
    before = np.concatenate([[0], totals[:-1]])
    for at in np.flatnonzero(totals < before)[:1]:
        raise DataError(
            f"{shorten(label)} is cumulative, but falls from {before[at]:.10g} to "
            f"{totals[at]:.10g} in row {rows[at] + 1}. Correct the wrong total, or empty its cell."
        )
    return np.asarray(totals - before)


def _weights(observe: Observe, frame: pd.DataFrame, rows: Ints) -> Floats | None:
    if observe.weights is None:
        return None
    weights = column_values(frame, observe.weights, "the weights")[rows]
    for at in np.flatnonzero(~(weights >= 0))[:1]:
        raise DataError(
            f"The weight {shorten(observe.weights)} is {weights[at]:g} in row {rows[at] + 1}. "
            "Each scored row needs a weight of 0 or more."
        )
    return weights
