"""The period that each row's count covers."""

from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from fitpop._core.doubts import Doubt
from fitpop._core.errors import require_known, shorten
from fitpop.study._draft.answers import Option, Question
from fitpop.study._draft.counts import CUMULATIVE, NEW, Counts
from fitpop.study._draft.layout import Layout
from fitpop.study._draft.names import TIME, hints, says
from fitpop.study._draft.set_up import rounded
from fitpop.study._draft.shapes import restarts


def usual_gap(groups: Collection[Counts], unit: str) -> tuple[float, bool]:
    """From one row to the next, and whether rows are whole days apart, give or take an hour."""
    gaps = np.concatenate([np.diff(np.unique(one.times)) for one in groups])
    in_days = unit == "day" and np.abs(gaps - gaps.round()).max() < 0.1 and gaps.min() > 0.5
    return float(np.median(gaps.round() if in_days else gaps)), bool(in_days)


def calendar_keys(
    layout: Layout, groups: Collection[Counts], meaning: str, dated: str | None, doubts: list[Doubt]
) -> dict[str, Any]:
    """The keys of [[observe]] for new cases or their running total."""
    require_known("choice for --dated", filter(None, [dated]), ["start", "end"])
    gap, in_days = usual_gap(groups, layout.time.unit)
    is_new, name = meaning == NEW, layout.time.columns[0]
    keys = {"window": _window(groups, gap, in_days)} if is_new else _total(groups, gap)
    dates = [one.dates for one in groups if one.dates is not None]
    # Numbered weeks and the windows of a line list already end at their times.
    if dates and gap > 1 and len(layout.time.columns) == 1 and "count_cases" not in layout.keys:
        days = pd.DatetimeIndex(np.concatenate(dates))
        on_firsts = all(days.is_month_start)
        is_start = says(name, "start", f"{TIME} when") or name.replace("_", " ") == "week of"
        # A plain total on the 1st may well be that up to the 1st.
        is_start |= on_firsts and (is_new or "resets" in keys or hints(name, "month"))
        is_end = hints(name, "end") or all(days.is_month_end)
        dated = dated or ("end" if is_end else "start" if is_start else None)
        if not dated and (hints(name, "start") or not any(days.day_of_week)):
            finding = f"{shorten(name)} was taken as each period's last day, but may be its first."
            doubts.append(Doubt("data", finding, "If so, run init again with --dated start.", name))
        if is_new and gap < 32 and (on_firsts if dated == "start" else days.is_month_end.all()):
            keys["window"] = "month"
    return keys | ({"dated": dated} if dated == "start" else {})


def _window(groups: Collection[Counts], gap: float, in_days: bool) -> float | str:
    """A row after a break may cover it, as Monday's covers the weekend, or the break is unseen."""
    spans = np.concatenate([np.diff(one.reports) for one in groups])
    spans = (spans.round() if in_days else spans) / gap
    if not np.allclose(spans, spans.round()):
        return "previous"
    # The count after each break against its neighbours: 0 is equal, and 1 in proportion to time.
    powers: list[float] = []
    for one in groups:
        logs, lengths = np.log1p(one.values.clip(min=0)), np.diff(one.times)[:-1] / gap
        powers += list(-np.diff(logs, 2)[lengths > 1.5] / 2 / np.log(lengths[lengths > 1.5]))
    can_tell = len(powers) >= 3
    if can_tell and np.mean(powers) > max(0.5, 2 * np.std(powers, ddof=1) / len(powers) ** 0.5):
        return "last value" if np.allclose(spans, 1) else "previous"
    is_regular = np.isclose(spans, 1).mean() > (0.7 if can_tell else 0.8)
    return rounded(gap, 12) if is_regular else "previous"


def _total(groups: Collection[Counts], gap: float) -> dict[str, Any]:
    """A total may start again at New Year, or in the week that holds it."""
    keys: dict[str, Any] = {CUMULATIVE: True}
    slack, misfits = np.timedelta64(7 * (gap == 7), "D"), []
    for one in groups:
        rows, days = restarts(one.values), one.dates
        if days is None or any((days[rows - 1] - slack).year == (days[rows] + slack).year):
            misfits += [(one, rows)] if rows.size else []
        elif rows.size:
            keys["resets"] = "year"
    if 2 * len(misfits) <= len(groups):
        return keys
    one, rows = misfits[0]
    shown = [rounded(time, 12) for time in one.times] if one.dates is None else list(one.dates.date)
    raise Question(
        f"{shorten(one.text)} seems a running total that starts again at {shown[rows[-1]]}. Only "
        "dated totals that do so at New Year can be fitted as one series.",
        [
            Option("--since", shown[rows[-1]], "the last run of totals"),
            Option("--until", shown[rows[0] - 1], "the first run"),
            Option("--meaning", NEW, "if they are not totals"),
        ],
    )
