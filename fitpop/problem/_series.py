"""An `Observe` applied to the data: the values to score, their times and their windows."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from fitpop._core.arrays import Bools, Floats, Ints
from fitpop._core.errors import DataError, SettingError, shorten
from fitpop.likelihood import Column, Correction, Output, Series
from fitpop.model import Expression, Model
from fitpop.noise import OutOfTrials
from fitpop.problem._censoring import censored_values
from fitpop.problem._columns import column_values
from fitpop.problem._corrections import Corrected, corrected
from fitpop.problem._model_side import model_side
from fitpop.problem._observe import PREVIOUS, Observe, Version2
from fitpop.problem._periods import lead_of, new_years, periods_of, stated_periods
from fitpop.problem._reporting import lag_of, reported, usual_cell
from fitpop.problem._timeline import Timeline

# Windows this close, as a share of their length, are end to end: a report may come an hour late.
_ADJACENT = 0.1


def read_series(
    observe: Observe,
    model: Model,
    frame: pd.DataFrame,
    timeline: Timeline,
    t0: float | None,
    params: Collection[str],
    known_until: float = math.inf,
    is_steady: bool = False,
) -> Series:
    """Apply `observe` to the table. `t0` is the start that the user chose, if any.

    A name in `params` is a parameter, even if a column has it too.
    """
    label, noise = observe._label, observe.noise
    expression, spreads, columns = model_side(observe, model, frame, params)
    flows = _counted_flows([expression, *spreads], model, observe)
    values, limits = censored_values(observe, frame, timeline.times)
    for row in np.flatnonzero(~np.isnan(values) & np.isnan(timeline.times))[:1]:
        raise DataError(f"Row {row + 1} has a value of {shorten(label)} but no time.")
    lead = lead_of(observe, timeline)
    starts, ends = stated_periods(observe, timeline, ~np.isnan(values))
    timeline = replace(timeline, times=ends)
    rows = np.flatnonzero(~np.isnan(values) & (ends <= known_until))
    rows = every = rows[np.argsort(ends[rows], kind="stable")]
    if not rows.size:
        raise DataError(f"{shorten(label)} has no value to fit: every row is empty.")
    times, observed, fix, resets = ends[rows], values[rows], None, None
    opens = starts[rows] if flows else times
    if observe.cumulative:
        _require_one_total(label, times, rows)
        firsts, resets = new_years(observe, timeline, times, observed)
        runs = np.split(observed, firsts[1:])
        year = np.searchsorted(firsts, range(len(rows)), "right")
        if any(np.any(np.diff(run, prepend=0) < 0) for run in runs):
            fix = corrected(label, runs, times, rows, timeline, is_total=True)
            rows, times, observed = rows[fix.kept], times[fix.kept], observed[fix.kept]
            year = year[fix.kept]
        observed = np.where(np.diff(year, prepend=0), observed, np.diff(observed, prepend=0))
        opens = _previous(times, times, t0)
        if observe._has_width and (not observe.resets or starts[every[0]] <= resets[0]):
            opens[0] = starts[every[0]]
        opens = np.maximum(opens, resets[year - 1])
    elif observe._is_since_last:
        opens = _previous(times, ends if observe.window == PREVIOUS else times, t0)
    is_plain_count = flows and noise and noise.counts and not limits and not columns
    has_negative = is_plain_count and not observe.cumulative and np.any(observed < 0)
    if has_negative and (fix := _joined(label, observed, times, opens, rows, timeline)):
        observed = np.diff(np.cumsum(observed)[fix.kept], prepend=0)
        rows, times, opens = rows[fix.kept], times[fix.kept], opens[np.roll(fix.kept, 1)]
    # A first row with nothing before it has no window. It only marks where the next one opens.
    scored = opens != times if flows else np.ones(len(rows), dtype=bool)
    if isinstance(noise, OutOfTrials):
        scored &= _has_trials(label, spreads[0], columns, observed, rows)
    weights = _weights(observe, frame, rows)
    if weights is not None:
        scored &= weights > 0
        weights = weights[scored]
    rows, observed, times, opens = rows[scored], observed[scored], times[scored], opens[scored]
    if not rows.size:
        raise DataError(f"{shorten(label)} has no value to fit: every row is empty.")
    if noise is not None:
        for at in np.flatnonzero(~noise._accepts(observed))[:1]:
            raise DataError(
                f"{shorten(label)} is {observed[at]:g} in row {rows[at] + 1}, but "
                f"{type(noise).__name__} noise needs "
                f"{'whole numbers from 0 up' if noise.counts else noise._requirement}."
            )
    _require_filled(observe, spreads, columns, rows)
    trials = spreads[0] if isinstance(noise, OutOfTrials) else None
    expression, reporting = reported(observe, expression, trials, opens, times, timeline)
    jumps = observe.weekday or not columns.keys().isdisjoint(expression.names)
    in_noise = dict.fromkeys(name for one in spreads for name in one.names if name not in columns)
    has_past = is_steady and not isinstance(observe, Version2)
    output = Output(
        expression,
        flows,
        times,
        opens,
        {name: _column(one, rows, timeline) for name, one in columns.items()},
        tuple(in_noise),
        lag_of(observe, "delay", usual_cell(times, opens, t0), has_past),
        jumps,
        periods_of(observe, timeline, ends[every], opens, times, lead),
        reporting,
    )
    _require_usable_lags(observe, output, model, params, frame)
    by_side = {side: _column(one, rows, timeline) for side, one in limits.items()}
    return Series(
        label,
        output,
        rows,
        observed,
        weights,
        noise,
        tuple(spreads),
        by_side,
        fix and Correction(every, fix.sentence),
        resets,
    )


def _require_usable_lags(
    observe: Observe, output: Output, model: Model, params: Collection[str], frame: pd.DataFrame
) -> None:
    label = shorten(observe._label)
    for name in {name for lag in output.lags for name in lag.names}.difference(params):
        if name in ("t", *model.states, *frame.columns) or name.startswith("incidence("):
            raise SettingError(
                f"The delay of {label} uses {name}, but must be the same in every row. Use numbers "
                "and parameters, or observe each stretch as a series with its own delay."
            )
    if observe.incomplete and (isinstance(observe.noise, OutOfTrials)):
        raise SettingError(
            f"Late reports thin a plain count, and {label} is out of trials. Leave out "
            "incomplete, and empty the rows that are not final."
        )


def _column(values: Floats, rows: Ints, timeline: Timeline) -> Column:
    others = np.setdiff1d(np.flatnonzero(np.isfinite(values + timeline.times)), rows)
    return Column(timeline.times[rows], values[rows], timeline.times[others], values[others])


def _has_trials(
    label: str, trials: Expression, columns: Mapping[str, Floats], observed: Floats, rows: Ints
) -> Bools:
    """Which rows have any. One with none says nothing."""
    if not columns.keys() >= set(trials.names):
        return np.ones(len(rows), dtype=bool)
    sizes = trials.evaluate({name: one[rows] for name, one in columns.items()}) + 0 * observed
    for at in np.flatnonzero((np.abs(sizes - sizes.round()) > 1e-9) | (observed > sizes))[:1]:
        raise DataError(
            f"{shorten(label)} is {observed[at]:g} in row {rows[at] + 1}, out of {sizes[at]:g} "
            f"trials ({shorten(trials.text)}). Trials are whole numbers, and no fewer than that."
        )
    return np.asarray(sizes != 0)


def _require_filled(
    observe: Observe, spreads: Sequence[Expression], columns: Mapping[str, Floats], rows: Ints
) -> None:
    cells, label = {name: one[rows] for name, one in columns.items()}, shorten(observe._label)
    for name, one in cells.items():
        for row in rows[np.isnan(one)][:1]:
            raise DataError(
                f"Row {row + 1} has a value of {label}, but none of {shorten(name)}, which it "
                f"needs. Fill that cell, or empty the one of {label}."
            )
    for spread in spreads:
        if spread.names and cells.keys() >= set(spread.names):
            sizes = spread.evaluate(cells)
            for at in np.flatnonzero(~(sizes > 0))[:1]:
                raise DataError(
                    f"{shorten(spread.text)}, in the noise of {label}, is {sizes[at]:g} in row "
                    f"{rows[at] + 1}, and must be positive."
                )


def _counted_flows(
    expressions: Sequence[Expression], model: Model, observe: Observe
) -> tuple[str, ...]:
    used = tuple(dict.fromkeys(flow for one in expressions for flow in model._flows_in(one)))
    if (observe.delay or observe.incomplete) and not used:
        raise SettingError(
            f"A delay runs from an event to its report, so compare {shorten(observe.data)} with "
            f"incidence(flow) in a window, not with {shorten(observe.model)}."
        )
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


def _require_one_total(label: str, times: Floats, rows: Ints) -> None:
    for at in np.flatnonzero(np.diff(times) == 0)[:1]:
        raise DataError(
            f"Rows {rows[at] + 1} and {rows[at + 1] + 1} both give the cumulative "
            f"{shorten(label)} at one time. Keep one, or give each series its own column."
        )


def _joined(
    label: str, counts: Floats, times: Floats, opens: Floats, rows: Ints, timeline: Timeline
) -> Corrected | None:
    """The correction of negative counts, if the windows that it would join lie end to end."""
    totals, gaps = np.cumsum(counts), np.abs(opens[1:] - times[:-1])
    fix = corrected(label, [totals], times, rows, timeline, is_total=False)
    return fix if np.all((gaps < _ADJACENT * (times - opens)[1:])[~fix.kept[:-1]]) else None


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
