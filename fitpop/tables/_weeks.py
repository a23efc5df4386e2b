"""Numbered weeks as dates."""

import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from fitpop._core.arrays import Floats, Ints
from fitpop._core.errors import DataError, require_known, shorten

NAMED_AS_WEEK = re.compile(r"week|wk|yyyyww|semaine|semana|woche|\bkw\b", re.IGNORECASE)

# Days from the weekday on which a week starts to 1 January 1970, a Thursday.
_EPOCH_WEEKDAY = {"iso": 3, "mmwr": 4}


def week_dates(years: ArrayLike, weeks: ArrayLike, *, system: str = "iso") -> "pd.Series[Any]":
    """The date of the last day of each week. An empty year or week gives an empty date.

    `system` is "iso" (Monday to Sunday) or "mmwr" (Sunday to Saturday, as the US CDC counts).
    """
    require_known("week system", [system], _EPOCH_WEEKDAY)
    year, week = _whole("year", years, 1000, 9998), _whole("week", weeks, 1, 53)
    if len(year) != len(week):
        raise DataError(f"There are {len(year)} years for {len(week)} weeks. Give one of each.")
    refuse_calendar_years(year, week)
    days = week_ends(year, week, system)
    lacking = np.flatnonzero(np.isnat(days) & ~np.isnan(year + week))
    if lacking.size:
        row, other = lacking[0], "mmwr" if system == "iso" else "iso"
        raise DataError(
            f"Row {row + 1} is week 53 of {year[row]:.0f}, which has 52 {system.upper()} weeks. "
            f"Correct the row, or choose the other week system, {other!r}: as the third entry of "
            f"time, or as in --time year,week,{other}."
        )
    index = years.index if isinstance(years, pd.Series) else None
    return pd.Series(days.astype("datetime64[us]"), index=index, name="date")


def week_ends(year: Floats, week: Floats, system: str) -> NDArray[np.datetime64]:
    """The last day of each week, or NaT where the year has no such week."""

    def first_day(year: Floats) -> Ints:
        # In both systems, week 1 is the week that holds 4 January.
        since_epoch = (np.nan_to_num(year) - 1970).astype(np.int64)
        fourth = since_epoch.astype("datetime64[Y]").astype("datetime64[D]").astype(np.int64) + 3
        return fourth - (fourth + _EPOCH_WEEKDAY[system]) % 7

    last = first_day(year) + 7 * np.nan_to_num(week).astype(np.int64) - 1
    exists = (week >= 1) & ~np.isnan(year) & (last < first_day(year + 1))
    return np.where(exists, last.astype("datetime64[D]"), np.datetime64("NaT", "D"))


def week_systems(year: Floats, week: Floats, name: str) -> list[str]:
    """The systems that have each week 53 of a table, and add none that it lacks.

    If both do, the one that the column's `name` suggests comes first.
    """
    known, spans = ~np.isnan(year + week), {}
    for system in ("mmwr", "iso") if re.search("epi|mmwr", name.lower()) else ("iso", "mmwr"):
        ends = week_ends(year[known], week[known], system)
        if ends.size and not np.isnat(ends).any():
            spans[system] = np.ptp(ends)
    return [system for system, span in spans.items() if span == min(spans.values())]


def refuse_calendar_years(year: Floats, week: Floats) -> None:
    """The week that spans New Year, given the year of one of its days, would land a year away."""
    code = 100 * year + week
    rows = np.flatnonzero(np.diff(code, prepend=0) != 0)
    middle = rows[1:-1]
    since, until = np.diff(code[rows])[:-1], np.diff(code[rows])[1:]
    early = (week[middle] == 1) & np.isin(since, (-51, -52)) & (until == 101)
    late = (week[middle] >= 52) & (since == 101) & (until == 1 - week[middle])
    if (wrong := middle[early | late]).size:
        row, shift = wrong[0], 1 if week[wrong[0]] == 1 else -1
        raise DataError(
            f"Row {row + 1} is week {week[row]:.0f} of {year[row]:.0f}, but lies between its "
            f"neighbours as week {week[row]:.0f} of {year[row] + shift:.0f}. Correct its year: a "
            "week that spans New Year belongs to the year that has most of its days."
        )


def _whole(what: str, values: ArrayLike, least: int, most: int) -> Floats:
    given = pd.Series(np.ravel(values))
    numbers = pd.to_numeric(given, errors="coerce").to_numpy(np.float64, na_value=np.nan)
    fine = (numbers >= least) & (numbers <= most) & (numbers == np.floor(numbers))
    wrong = np.flatnonzero(~fine & given.notna().to_numpy())
    if wrong.size:
        raise DataError(
            f"Row {wrong[0] + 1} has the {what} {shorten(str(given[wrong[0]]))}. "
            f"Expected a whole number from {least} to {most}: correct the row."
        )
    return numbers
