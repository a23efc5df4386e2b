"""Line lists, with a row for each case, to counts in windows of time."""

import datetime
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fitpop._core.arrays import Bools, Floats, Ints
from fitpop._core.doubts import Doubt, warn
from fitpop._core.errors import DataError, SettingError, positive_number, real_number, shorten
from fitpop.tables._cells import as_numbers, integers_if_whole
from fitpop.tables._dates import as_dates
from fitpop.tables._names import find_column
from fitpop.tables._reshape import series_names

_COUNT_LIMIT = 10_000_000


def count_cases(
    frame: pd.DataFrame,
    *,
    time: str,
    every: float = 1,
    by: str | None = None,
    end: float | str | datetime.date | None = None,
) -> pd.DataFrame:
    """Cases in each window of length `every` (days, for dates), with 0 where there were none.

    A row's time is the end of its window, and a case at that very time belongs to it. The counts
    are in `cases`, or in a column for each value of the column `by`.

    Numbered windows end at multiples of `every`, and dated ones start on the first case's day.
    With `end`, the time up to which cases were recorded, they are counted back from there.
    """
    every = positive_number("every", every)
    label = find_column(frame, time)
    times, dated = times_in(frame, time)
    if dated and not every.is_integer():
        raise SettingError(f"every must be a whole number of days for dates, not {every:g}.")
    last = None if end is None else last_time(end, dated, "end")

    doubts: list[Doubt] = []
    counted = ~np.isnan(times)
    if not counted.all():
        doubts.append(left_out(~counted, f"have nothing in column {shorten(label)}"))
    if last is not None and (times > last).any():
        doubts.append(left_out(times > last, f"come after the end, {end}"))
        counted &= times <= last
    if not counted.any():
        raise DataError(f"Column {shorten(label)} has no time at which to count a case.")
    groups, names = _groups(frame, by, label, doubts)
    times, groups = times[counted], groups[counted]

    origin = last if last is not None else times.min() - 1 if dated else 0.0
    # Rounding keeps 0.3 in the window that ends at 3 × 0.1.
    with np.errstate(over="ignore", invalid="ignore"):
        position = np.round((times - origin) / every, 9)
        window = np.ceil(position)
        first = window.min()
        windows = (window.max() if last is None else 0) - first + 1
    if not windows * len(names) <= _COUNT_LIMIT:
        raise DataError(
            f"Windows of {every:g} over column {shorten(label)} give more than {_COUNT_LIMIT:,} "
            "counts. Look for a mistyped time, or raise every."
        )
    cell = (window - first).astype(np.intp) * len(names) + groups
    counts = np.bincount(cell, minlength=int(windows) * len(names)).reshape(-1, len(names))
    ends = _times(origin + (first + np.arange(len(counts))) * every, dated)
    if last is None and position.max() < window.max():
        finding = (
            f"The last window ends at {ends[-1]} but the last case is at "
            f"{_times(times.max(keepdims=True), dated)[0]}, so its count may be incomplete."
        )
        advice = "Set end to the time up to which cases were recorded."
        doubts.append(Doubt("data", finding, advice, names))
    table = pd.DataFrame(counts, columns=names)
    table.insert(0, label, ends.astype("datetime64[us]") if dated else ends)
    warn(doubts)
    return table


def times_in(frame: pd.DataFrame, name: str) -> tuple[Floats, bool]:
    """A column as numbers or as days, and whether it has dates."""
    column = frame[find_column(frame, name)]
    dates = as_dates(column)
    return (
        (as_numbers(column, "a number, a date"), False) if dates is None else (_days(dates), True)
    )


def _days(dates: "pd.Series[Any]") -> Floats:
    days = dates.to_numpy().astype("datetime64[D]")
    return np.where(np.isnat(days), np.nan, days.astype(np.int64))


def _times(numbers: Floats, dated: bool) -> NDArray[Any]:
    return numbers.astype("datetime64[D]") if dated else integers_if_whole(numbers)


def last_time(end: object, dated: bool, what: str) -> float:
    if not dated:
        return real_number(what, end)
    date = as_dates(pd.Series([end], name=what))
    if date is None:
        raise SettingError(f"{what} must be a date such as 2021-03-28, not {shorten(end)}.")
    return float(_days(date)[0])


def left_out(rows: Bools, reason: str) -> Doubt:
    return Doubt(
        "data",
        f"{rows.sum():,} of {len(rows):,} cases {reason}, and were not counted. "
        f"The first is row {rows.argmax() + 1}.",
    )


def _groups(
    frame: pd.DataFrame, by: str | None, time: Any, doubts: list[Doubt]
) -> tuple[Ints, list[str]]:
    if by is None:
        frame, by = pd.DataFrame({"series": "cases"}, frame.index), "series"
    groups, names = series_names(frame, find_column(frame, by), [time], doubts)
    if (groups < 0).any():
        names = list(dict.fromkeys([*names, "unknown"]))
        finding = (
            f"{(groups < 0).sum():,} cases have nothing in column {shorten(by)}, "
            "and were counted in the column 'unknown'."
        )
        doubts.append(Doubt("data", finding, subject="unknown"))
        groups = np.where(groups < 0, names.index("unknown"), groups)
    return groups, names
