"""From what `Observe` says of a series' dates to the period of each row."""

import numpy as np

from fitpop._core.advice import Text
from fitpop._core.arrays import Bools, Floats, Ints
from fitpop._core.errors import DataError, SettingError, shorten
from fitpop._core.periods import WEEK, Periods
from fitpop.problem._observe import MONTHLY, PREVIOUS, START, Observe
from fitpop.problem._timeline import Timeline


def stated_periods(observe: Observe, timeline: Timeline, is_filled: Bools) -> tuple[Floats, Floats]:
    """When each row of the table opens and ends. One that opens at the row before has NaN there."""
    times, window = timeline.times, observe.window
    if window == MONTHLY:
        return _months(observe, timeline, is_filled)
    width = np.nan if isinstance(window, str | None) else window
    if observe.dated != START:
        return times - width, times
    if timeline.is_in_weeks:
        raise SettingError(
            f"The year and week of {shorten(observe._label)} already give each week's last day. "
            "Leave out dated."
        )
    opens = times - (lead_of(observe, timeline) or 0)
    if not np.isnan(width):
        return opens, opens + width
    # An empty row after the last value also says where that one ends.
    last = opens[is_filled].max(initial=-np.inf)
    is_empty_row_seen = window == PREVIOUS and not observe.cumulative
    starts = np.unique(opens[(is_filled | is_empty_row_seen | (opens > last)) & ~np.isnan(opens)])
    if not starts.size:
        return opens, times
    ends = np.append(starts, Periods(timeline, starts).following(1))
    return opens, np.where(np.isnan(opens), np.nan, ends[np.searchsorted(starts, opens, "right")])


def lead_of(observe: Observe, timeline: Timeline) -> float | None:
    """A plain date that starts a period is one of its days. A time of day, or a number, is not."""
    if observe.dated != START:
        return None
    is_short = not isinstance(observe.window, str | None) and observe.window < 1
    return float(timeline.has_plain_dates and not is_short)


def _months(observe: Observe, timeline: Timeline, is_filled: Bools) -> tuple[Floats, Floats]:
    label = shorten(observe._label)
    if timeline.origin is None:
        raise SettingError(f"The months of {label} need dates as the time. Give window a number.")
    days = timeline.days(timeline.times)
    month = days.astype("datetime64[M]")
    since, left = ((one - days) / np.timedelta64(1, "D") for one in (month, month + 1))
    for row in np.flatnonzero(is_filled & (left > 1) & ((since < 0) | (observe.dated != START)))[
        :1
    ]:
        advice = f"For the time since the row before, write window={PREVIOUS!r}."
        if since[row] == 0:
            advice = "If that starts its month, add " + Text("dated='start'.", 'dated = "start".')
        raise DataError(
            f"{label} counts months, but row {row + 1} is dated {days[row]}, which is not the "
            f"{'first' if observe.dated == START else 'last'} day of one. " + advice
        )
    times = timeline.times + (lead_of(observe, timeline) == 0)
    return times + since - 1, times + left - 1


def periods_of(
    observe: Observe, timeline: Timeline, filled: Floats, opens: Floats, ends: Floats,
    lead: float | None,
) -> Periods:  # fmt: skip
    """`filled` has the ends of all rows with a value, and the others are of the scored rows."""
    width, filled = float(np.sort(ends - opens)[(len(ends) - 1) // 2]), np.unique(filled)
    is_chained = observe.cumulative or isinstance(observe.window, str)
    if observe.window == PREVIOUS and not observe.cumulative:  # It may follow an empty row.
        is_chained = 2 * np.isin(opens, filled).sum() >= len(opens) - 1
    return Periods(timeline, filled[filled <= ends[-1]], width, bool(is_chained), lead)


def new_years(
    observe: Observe, timeline: Timeline, times: Floats, totals: Floats
) -> tuple[Ints, Floats]:
    """Each row in which a running total starts again from zero, the first too, and from when.

    A year of numbered weeks opens with its first week. With other weekly rows it may open on any
    day of the week that holds New Year, so the first total of a year only marks a start.
    """
    if observe.resets is None:
        return np.zeros(1, int), np.array([-np.inf])
    if timeline.origin is None:
        raise SettingError(
            f"{shorten(observe._label)} resets each year, so its time must be dates, or a year "
            "and a week."
        )
    days = timeline.days(times)
    if timeline.is_in_weeks:  # A week belongs to the year that has most of its days.
        days = days - 3
    into = (days - days.astype("datetime64[Y]")).astype(int)
    firsts = np.flatnonzero(np.diff(days.astype("datetime64[Y]").astype(int), prepend=-10_000))
    if timeline.is_in_weeks:
        return firsts, (times - WEEK * (into // WEEK + 1))[firsts]
    if len(times) < 3 or np.any(np.diff(times).round() % WEEK):
        return firsts, (times - into - 1)[firsts]
    # The week that holds New Year is still the old year's, unless its total has fallen.
    firsts = firsts + ((into < WEEK) & (np.diff(totals, prepend=np.inf) >= 0))[firsts]
    firsts = firsts[firsts < len(times)]
    return firsts, times[firsts]
