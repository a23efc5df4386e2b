"""Set-ups that are legal, but almost surely not meant."""

from collections.abc import Iterator, Sequence

import numpy as np

from fitpop._core.advice import Text
from fitpop._core.doubts import Doubt
from fitpop._core.errors import SettingError, shorten
from fitpop.likelihood import Series
from fitpop.model import Model
from fitpop.parameters import Layout
from fitpop.problem._observe import LAST_VALUE, PREVIOUS, Observe, PlainWeekdays
from fitpop.problem._timeline import Timeline

# With fewer rows, the gaps between them show no habit.
_FEWEST_ROWS = 4


def doubts_on_set_up(
    model: Model, observe: Sequence[Observe], series: Sequence[Series], timeline: Timeline
) -> Iterator[Doubt]:
    for stated, one in zip(observe, series, strict=True):
        if one.correction:
            yield Doubt("data", one.correction.sentence, subject=one.label)
        if isinstance(stated, PlainWeekdays) and one.outgrows_plain_weekdays:
            finding = (
                f"As in the file that it was loaded from, each row of {shorten(one.label)} is "
                "multiplied by the factor of its last day, which suits neither trials nor weeks."
            )
            yield Doubt("set-up", finding, "State the Observe again.", one.label)
        yield from _on_shared_spread(model, one)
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
        for name in layout.curves.keys() & (one.output.delay.names if one.output.delay else ()):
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
