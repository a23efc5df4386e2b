"""The time of each row, from numbers, dates, or year and week."""

import numbers as number_types
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fitpop._core.arrays import Floats, Ints
from fitpop._core.calendar import DAY, Calendar
from fitpop._core.doubts import Doubt, warn
from fitpop._core.errors import DataError, SettingError, shorten
from fitpop.problem._columns import column_values, columns_in, numbers, require_name, whole_column
from fitpop.tables import NAMED_AS_MONTH, as_dates, find_column, week_dates

_DAY_OF_MONTH = "day of the month"
# Calendar counters: the least and greatest value that one ends on, and the greatest that it is
# taken to start again on.
_COUNTERS = {
    "week": (48, 53, 5),
    "day of the year": (351, 366, 15),
    "month": (12, 12, 1),
    _DAY_OF_MONTH: (22, 31, 7),
}
# Plain counts also end on numbers so small, so the column's name must agree.
_NAMED_AS = {
    "month": NAMED_AS_MONTH,
    _DAY_OF_MONTH: re.compile(r"day|date|jour|d[ií]a\b|\btag", re.IGNORECASE),
}


@dataclass(frozen=True, eq=False)
class Timeline(Calendar):
    """The time of each row, which is NaN where it has none.

    Attributes:
        is_in_weeks: Whether the dates were read from a year and a week.
    """

    times: Floats
    is_in_weeks: bool = False

    @property
    def clock(self) -> Floats:
        """The time of day of each row that has a date, as a share of the day."""
        if self.origin is None:
            return np.empty(0)
        hours = self.times[~np.isnan(self.times)] + (self.origin - self.origin.normalize()) / DAY
        return np.asarray(hours - np.floor(hours + 1e-7)).round(7)

    @property
    def has_plain_dates(self) -> bool:
        return self.origin is not None and not self.clock.any()

    def row_time(self, moment: object, what: str) -> float:
        """As `time_of`. Where rows have a time of day, a plain date means that day's last row."""
        time = self.time_of(moment, what)
        if self.origin is None or isinstance(moment, number_types.Real) or self.has_plain_dates:
            return time
        if " " in self.describe(time) or (isinstance(moment, str) and ":" in moment):
            return time
        times = self.times[~np.isnan(self.times)]
        away = (time - times + self.clock).round()
        return float((times + away)[away == away[np.abs(away).argmin()]].max())

    def _date(self, moment: object, what: str) -> pd.Timestamp | None:
        dates = as_dates(pd.Series([moment], name=what))
        return None if dates is None or dates.isna().any() else dates.iloc[0]

    def since(self, t0: object) -> "Timeline":
        """The same rows, with time counted from `t0` if that is a date."""
        if self.origin is None or t0 is None or isinstance(t0, number_types.Real):
            return self
        days = self.time_of(t0, "t0")
        return replace(self, origin=(self.origin + days * DAY).round("s"), times=self.times - days)

    def lag_behind(self, other: Calendar) -> float:
        """The time on the other clock at which this one is at 0."""
        if self.origin is None or other.origin is None:
            return 0.0
        return float((self.origin - other.origin) / DAY)


def read_timeline(
    frame: pd.DataFrame, time: str | Sequence[str], groups: Sequence[Ints] = ()
) -> Timeline:
    """`time` is a column, an expression of columns, or (year, week) with an optional system.

    `groups` has the rows of each group, whose counter may start again.
    """
    dates = None
    if isinstance(time, (tuple, list)):
        if len(time) not in (2, 3):
            raise SettingError(
                f"time as a list is [year column, week column], not {shorten(time)}."
            )
        for name in time[:2]:
            require_name(name)
        year, week = (numbers(frame, find_column(frame, name)) for name in time[:2])
        if NAMED_AS_MONTH.search(str(time[1])) and not np.any(week > 12):
            raise SettingError(
                f"time as a list is a year and a week, and {shorten(time[1])} seems to hold "
                'months. Count them with an expression, such as "12 * (year - 2020) + month".'
            )
        dates = week_dates(year, week, system=time[2] if len(time) == 3 else "iso")
    elif (label := whole_column(frame, time)) is not None:
        dates = as_dates(frame[label])
    if dates is not None:
        origin = dates.min()
        times = ((dates - origin) / DAY).to_numpy(float, na_value=np.nan)
        return Timeline(origin, times, isinstance(time, tuple | list))
    times = column_values(frame, time, "time")
    columns = columns_in(frame, time, "time").values()
    if not columns:
        raise SettingError(f"time must use a column of the data, and {shorten(time)} does not.")
    for column in columns:
        counter = numbers(frame, column)
        for rows in groups or [np.arange(len(frame))]:
            _refuse_roll_over(str(column), counter, times, rows[~np.isnan(times[rows])])
    return Timeline(None, times)


def _refuse_roll_over(name: str, counter: Floats, times: Floats, rows: Ints) -> None:
    """Sorting ... 51 52 1 2 ... would put the new year first."""
    counter, times = counter[rows], times[rows]
    # A table may run newest first, and then rolls over from 1 to 52.
    steps = np.diff(counter)
    direction = 1 if np.sum(steps > 0) >= np.sum(steps < 0) else -1
    jumps = np.flatnonzero((direction * steps < 0) & (direction * np.diff(times) < 0))
    if not jumps.size or np.any(counter != np.round(counter)):
        return
    old, new = np.sort([counter[jumps], counter[jumps + 1]], axis=0)[::-1]
    # Runs that all span the same days are replicates, one below the other.
    are_replicates = (counter[jumps] == counter[-1]).all() and (
        counter[jumps + 1] == counter[0]
    ).all()
    for unit, (earliest_end, latest_end, latest_start) in _COUNTERS.items():
        if unit in _NAMED_AS and not _NAMED_AS[unit].search(name):
            continue
        wraps = (old >= earliest_end) & (new <= latest_start)
        if unit == _DAY_OF_MONTH and are_replicates:
            # Two months in a row can span the same days, but three cannot.
            if len(jumps) == 1 and wraps[0] and old[0] <= latest_end and new[0] >= 1:
                finding = (
                    f"The column {shorten(name)} runs through the same days twice, which were "
                    "taken as replicates."
                )
                advice = (
                    "If they are two months, use dates. If they are replicates, sort the rows by "
                    "day to say so."
                )
                warn([Doubt("data", finding, advice, name)])
            continue
        # Each district of a long table may roll over and then start again; a shuffle is chaos.
        orderly = len(jumps) <= max(1, len(rows) // 4)
        if wraps.any() and orderly and 0 <= counter.min() <= counter.max() <= latest_end:
            at = jumps[wraps.argmax()]
            raise DataError(
                f"The column {shorten(name)} goes from {counter[at]:g} to {counter[at + 1]:g} in "
                f"row {rows[at + 1] + 1}, which looks like a roll-over of the {unit}. "
                "Use dates, time=(year column, week column), or a count that runs on. "
                "If the rows are only out of order, sort them first."
            )
