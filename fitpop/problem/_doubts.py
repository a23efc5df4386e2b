"""Set-ups that are legal, but almost surely not meant."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from fitpop._core.advice import Text, advise
from fitpop._core.doubts import Doubt
from fitpop._core.errors import DataError, SettingError, shorten
from fitpop.likelihood import Series
from fitpop.model import Model
from fitpop.parameters import Layout
from fitpop.problem._observe import LAST_VALUE, PREVIOUS, Observe, Version2
from fitpop.problem._timeline import Timeline

# With fewer rows, the gaps between them show no habit.
_FEWEST_ROWS = 4
# A last row is out of line if its logarithm lies this far from the trend, and this many usual
# misses. Late reports may have bent the last few rows already, so the trend leaves those out.
_FAR, _MISSES, _BENT = 0.5, 2.75, 4
# Under this share of the peak, the last row hardly moves rates that are constant.
_TAIL = 0.05


def doubts_on_set_up(
    model: Model,
    observe: Sequence[Observe],
    series: Sequence[Series],
    timeline: Timeline,
    layout: Layout,
) -> Iterator[Doubt]:
    for stated, one in zip(observe, series, strict=True):
        if one.correction:
            yield Doubt("data", one.correction.sentence, subject=one.label)
        if isinstance(stated, Version2) and (one.outgrows_plain_weekdays or one.output.delay):
            finding = (
                f"{shorten(one.label)} keeps the rules of the earlier release that saved it, for "
                "weekday factors on trials or several days, and for a delay from a steady start."
            )
            yield Doubt("set-up", finding, "State the Observe again to correct them.", one.label)
        yield from _on_shared_spread(model, one)
        if one.output.flows:
            yield from _on_last_rows(one, layout)
        if one.output.flows and not stated.cumulative:
            yield from _on_windows(stated, one, timeline)


def _on_shared_spread(model: Model, series: Series) -> Iterator[Doubt]:
    for spread in series.spreads:
        if spread.text in model.parameters:
            yield Doubt(
                "set-up",
                f"{spread.text} is a parameter of the model's rates and also of the noise of "
                f"{shorten(series.label)}, so one number serves as both.",
                f'Give the noise a name of its own, such as "{spread.text}_noise", and add that to '
                "params.",
                spread.text,
            )


def _on_last_rows(series: Series, layout: Layout) -> Iterator[Doubt]:
    """A sudden fall may be late reports. Where those are allowed for, so may a sudden rise."""
    output, counts, label = series.output, series.observed, shorten(series.label)
    shares = output.completeness(layout.named(layout.start))
    for row in series.rows[(shares < 1e-12) & (counts > 0)][:1]:
        raise DataError(
            f"Row {row + 1} has a count of {label}, but by its delay nothing of that row has been "
            "reported yet. Set as_of to when the table was drawn up."
        )
    kept = shares > 0.01
    is_plain = not series.has_trials and counts.min() >= 0 and np.diff(output.times).all()
    if not is_plain or np.any(counts % 1) or kept.sum() < _FEWEST_ROWS:
        return
    counts = counts[kept] + 0.5
    levels = pd.Series(np.log(counts / (shares * (output.times - output.opens))[kept]))
    # Rows are set against those a week before, unless nearer ones foretell them far better.
    weekly, near = (_trend(levels, lag) for lag in (max(output.periods.rows_a_week, 2), 2))
    usual, miss, lag = weekly if weekly[0] < 2 * near[0] else near
    if not layout.curves and levels.iloc[-1] - min(miss, 0) < levels.max() + np.log(_TAIL):
        return
    by_chance = np.sqrt(np.exp(miss) / counts[-1] + 1 / counts[-1 - lag])
    least, change = max(_FAR, _MISSES * max(usual, by_chance)), levels.diff(lag).iloc[-1]
    finding = f"The last row of {label} is {np.exp(miss):.0%} of what the rows before it lead to"
    if output.is_incomplete and abs(miss) > least:
        finding += ", after its delay is allowed for. The estimates for the last rows rest on that."
        yield Doubt("data", finding, "Check incomplete and as_of.", series.label)
    elif miss < -least and change < -0.7 * _FAR:
        finding += ". The last rows may be incomplete, which a fit would take for a real fall."
        advice = advise("Give the delay of their reports, as in {incomplete}, or leave them out.")
        yield Doubt("data", finding, advice, series.label)


def _trend(levels: "pd.Series[float]", lag: int) -> tuple[float, float, int]:
    """Where the change over `lag` rows is carried on: the usual miss, the last one, and `lag`."""
    changes, bent = levels.diff(lag), min(lag, _BENT)
    misses = changes - changes.rolling(max(lag, 3), min_periods=2).median().shift(bent)
    earlier = misses[:-bent].dropna()[-28:]
    return (earlier**2).mean() ** 0.5 if len(earlier) > 2 else np.inf, misses.iloc[-1], lag


def _on_windows(observe: Observe, series: Series, timeline: Timeline) -> Iterator[Doubt]:
    times, first = np.unique(series.output.times, return_index=True)
    label, gaps = shorten(series.label), np.diff(times)
    windows = (times - series.output.opens[first])[1:]
    # An odd empty cell is a lost report. Where most follow one, the counts are less frequent.
    if observe.window == PREVIOUS and 2 * np.sum(gaps > windows * (1 + 1e-9)) > len(gaps):
        yield Doubt(
            "set-up",
            f"Most values of {label} follow a row in which it is empty, and window={PREVIOUS!r} "
            "sets each against the time since that empty row alone.",
            f"If a value counts all since the one before it, write window={LAST_VALUE!r}.",
            series.label,
        )
    if isinstance(observe.window, str) or len(times) < _FEWEST_ROWS:
        return
    rows = np.diff(np.unique(timeline.times[~np.isnan(timeline.times)]))
    if rows.min() >= 2 * windows[0] and np.ptp(gaps) < 1e-9 * gaps[0]:
        yield Doubt(
            "set-up",
            f"The values of {label} are {gaps[0]:g} apart in time, but each is set against a "
            f"window of {windows[0]:g}.",
            f"If each counts all since the one before, write window={gaps[0]:g}.",
            series.label,
        )
    if 2 * gaps.max() <= windows[0]:
        yield Doubt(
            "set-up",
            f"The windows of {label}, of {windows[0]:g}, overlap: its values are at most "
            f"{gaps.max():g} apart.",
            f"If each counts only what is new, write window={PREVIOUS!r}. If they are rolling "
            "sums, keep rows whose windows do not overlap, or intervals will be too narrow.",
            series.label,
        )


def require_usable_curves(layout: Layout, series: Sequence[Series]) -> None:
    """Refuse a curve where it cannot be scored or estimated."""
    for one in series:
        for name in layout.curves.keys() & {n for lag in one.output.lags for n in lag.names}:
            raise SettingError(
                f"{name} is in the delay of {shorten(one.label)}, and cannot change in time. "
                "Observe each stretch as a series of its own, with its own delay."
            )
        for name in layout.curves.keys() & one.output.names:
            begins = layout.curves[name].begins
            moves = isinstance(begins, tuple) and any(time in layout.free for time in begins)
            if moves and not one.output.flows:
                raise SettingError(
                    f"The time at which {name} changes cannot be estimated, as "
                    f"{shorten(one.label)} uses it at single times, and the fit would jump at each "
                    "row. Fix the time, and compare a few by "
                    + Text("fp.compare_models.", "their AIC.")
                )
