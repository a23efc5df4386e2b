"""Finding a table's time."""

import contextlib
from collections.abc import Collection
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fitpop import tables
from fitpop._core.arrays import Floats
from fitpop._core.errors import DataError, shorten
from fitpop.problem import columns_in, numbers, read_timeline, whole_column
from fitpop.study._draft.answers import Option, Question
from fitpop.study._draft.names import TIME, hints, in_expression, says
from fitpop.tables import NAMED_AS_DATE, week_systems

_COUNTED = "cases count prevalence deaths rate total cumulative"
_WEEKS = {"iso": "ISO weeks, which end on Sunday", "mmwr": "CDC weeks, which end on Saturday"}


class Time(NamedTuple):
    """`key` is the time as a study states it, and `columns` are those that it uses."""

    key: str | list[str]
    columns: list[str]
    unit: str
    guesses: list[str]
    is_dated: bool

    def of(self, frame: pd.DataFrame) -> Floats:
        """The time of each row. Whether a counter rolls over is for the problem to say."""
        return read_timeline(frame, self.key, [np.arange(0)]).times


def guess_time(frame: pd.DataFrame, named: str | None, counts: Collection[str]) -> Time:
    """The columns of the `counts` are never the time."""
    others = frame.drop(columns=list(counts))
    key, guesses = _time(others) if named is None else _named_time(frame, named), []
    used = _columns_of(frame, key)
    if isinstance(key, list) and len(key) == 2:
        system, sentence = _week_system(frame, *used)
        key, guesses = key if system == "iso" else [*key, system], [sentence]
    # An expression of the user's own may have changed the column's unit.
    is_plain = named is None or key != named or whole_column(frame, named) is not None
    is_dated = read_timeline(frame, key, [np.arange(0)]).origin is not None
    unit = "day" if is_dated else _unit(used) if is_plain else ""
    what = " and ".join(map(shorten, used))
    sentence = f"Time is {what}, {f'in {unit}s' if unit else 'in its own unit'}."
    return Time(key, used, unit, [sentence, *guesses], is_dated)


def _week_system(frame: pd.DataFrame, year: str, week: str) -> tuple[str, str]:
    """The system of numbered weeks, and a sentence on how it was found."""
    best = week_systems(numbers(frame, year), numbers(frame, week), week)
    if len(best) == 1:
        return best[0], f"They are {_WEEKS[best[0]]}: only those fit the years with a week 53."
    system, other = best or _WEEKS  # If neither fits, reading the time refuses the row.
    return system, (
        f"They are taken as {_WEEKS[system]}, as the table cannot tell. For {_WEEKS[other]}, "
        f"give --time {year},{week},{other}."
    )


def _date_column(frame: pd.DataFrame, dated: list[str]) -> str:
    """Dates that lie within one period are one time, such as a week's start and its end."""
    usable = [n for n in dated if frame[n].nunique() > 1 and not hints(n, "birth")] or dated
    first, last = frame[usable].min(axis=1), max(usable, key=lambda name: frame[name].max())
    gap, lengths = first.drop_duplicates().sort_values().diff().max(), frame[last] - first
    is_paired = len(frame.drop_duplicates(usable)) == first.nunique(dropna=False)
    if len(usable) == 1 or (is_paired and lengths.max() <= min(gap, 1.2 * lengths.min())):
        return last
    usable.sort(key=lambda name: (not hints(name, "onset"), -frame[name].count()))
    raise Question(
        "Several columns of dates could be the time.",
        [Option("--time", n, f"in {frame[n].count():,} of {len(frame):,} rows") for n in usable],
    )


def _named_time(frame: pd.DataFrame, time: str) -> str | list[str]:
    parts = [part.strip() for part in time.split(",")]
    is_pair = len(parts) > 1 and all(whole_column(frame, part) is not None for part in parts[:2])
    if is_pair and hints(parts[1], "month"):
        return _months(frame, *_columns_of(frame, parts))
    return parts if is_pair else time


def _months(frame: pd.DataFrame, year: str, month: str) -> str:
    first = np.nanmin(numbers(frame, year))
    return f"12 * ({in_expression(year)} - {first:.0f}) + {in_expression(month)}"


def _time(frame: pd.DataFrame) -> str | list[str]:
    dated = [
        name for name in frame.columns if frame[name].dtype.kind == "M" and frame[name].count()
    ]
    if dated:
        return _date_column(frame, dated)
    numeric = [name for name in frame.select_dtypes("number").columns if frame[name].nunique() > 1]
    named = [name for name in numeric if is_clock(frame[name])]
    years = [name for name in frame.columns if hints(name, "year") and is_clock(frame[name])]
    years = [name for name in years if frame[name].dtype.kind in "if" and frame[name].min() > 1000]
    if any(hints(name, "month") for name in named):
        for name in named:
            if hints(name, "day") and _is_day_of_month(frame[name]):
                raise DataError(
                    f"{shorten(name)} seems to be the day of the month. Add a column of whole "
                    "dates, such as 2021-03-14, or name a time that runs on with --time."
                )
    for name in named if years else ():
        if _unit([name]) == "week" and frame[name].dropna().between(1, 53).all():
            return [years[0], name]
        if hints(name, "month") and frame[name].dropna().between(1, 12).all():
            return _months(frame, years[0], name)
    steady = [name for name in numeric if _is_evenly_spaced(frame[name])]
    if not any(says(name, TIME, "when") for name in named):
        named += [n for n in steady if n not in named and not hints(n, "label")]
    # The finest count that runs on: absweek before a week of the year, and before the year.
    named.sort(key=lambda n: (n not in steady, -frame[n].nunique(), not hints(n, TIME)))
    named = named or [name for name in numeric if says(name, "onset", "when")]
    # Years may be seasons, to be fitted as groups. Any other clock must follow from the first.
    clocks = [name for name in named if name not in years or name == named[0]]
    if named and frame.groupby(named[0])[clocks].nunique().max(axis=None) == 1:
        if frame[named[0]].dropna().between(30_000, 60_000).all():
            raise DataError(
                f"{shorten(named[0])} may hold a spreadsheet's dates as numbers. If so, add the "
                "word date to its name. If not, name it with --time."
            )
        return _unrolled(named[0], frame[named[0]].dropna())
    with contextlib.suppress(DataError):
        for name in frame.select_dtypes(exclude="number").columns:
            if tables.as_dates(frame[name]) is not None:
                return name
    for name in filter(NAMED_AS_DATE.search, numeric):
        tables.as_dates(frame[name])  # It refuses dates in digits, and names the option for them.
    if named := named or [name for name in numeric if name in steady or hints(name, TIME)]:
        options = [Option("--time", n, f"{frame[n].nunique():,} distinct values") for n in named]
        raise Question("The table does not tell which column is the time.", options)
    raise DataError(
        f"No column looks like a time: there are {shorten(list(frame), 300)}. Name one with "
        "--time, or add a column of dates or day numbers."
    )


def is_clock(column: "pd.Series[Any]") -> bool:
    """Whether the name plainly says a time, or else hints at one and the values are in order."""
    name = column.name
    if says(name, TIME, "when"):
        return True
    if column.dtype.kind not in "iuf" or hints(name, _COUNTED) or not hints(name, TIME):
        return False
    steps = np.sign(column.dropna().diff().dropna())
    # A long table goes back once for each series.
    return bool(abs(steps.sum()) >= 0.5 * steps.abs().sum())


def _is_day_of_month(days: "pd.Series[Any]") -> bool:
    runs_on = days.dropna().is_monotonic_increasing or days.dropna().is_monotonic_decreasing
    return bool(days.dropna().between(1, 31).all()) and not runs_on


def _is_evenly_spaced(column: "pd.Series[Any]") -> bool:
    gaps = np.diff(column.dropna().unique())
    return bool(gaps.size > 2 and np.allclose(gaps, gaps[0])) and not hints(column.name, _COUNTED)


def _unrolled(name: str, weeks: "pd.Series[Any]") -> str:
    """Weeks that run 51, 52, 1, 2 once, as a count that runs on."""
    order = weeks.unique()
    falls = np.flatnonzero(np.diff(order) < 0)
    if hints(name, "week") and len(falls) == 1:
        last, first, week = order[falls[0]], order[falls[0] + 1], in_expression(name)
        if last in (52, 53) and first == 1 and order[-1] < order[0]:
            return f"{week} if {week} >= {order[0]:.0f} else {week} + {last:.0f}"
    return name


def _columns_of(frame: pd.DataFrame, time: str | list[str]) -> list[str]:
    if isinstance(time, list):
        return [str(tables.find_column(frame, name)) for name in time[:2]]
    return [str(name) for name in columns_in(frame, time, "time").values()]


def _unit(used: list[str]) -> str:
    units = ("day", "week", "month", "year")
    return next((unit for unit in units if any(hints(name, unit) for name in used)), "")
