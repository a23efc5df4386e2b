"""Guessing a table's time, and whether it is a long table or a line list."""

import contextlib
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fitpop import tables
from fitpop._core.arrays import Floats
from fitpop._core.errors import DataError, shorten, warn
from fitpop.problem._columns import columns_in, numbers, whole_column
from fitpop.problem._timeline import read_timeline
from fitpop.study._draft.names import in_expression, is_time_name, rank_as_counts, suggests
from fitpop.tables._dates import NAMED_AS_DATE

_NOT_ADDED = (
    "Rows that share a time were taken as repeated counts of one thing, and were not added. If "
    "they are parts of a whole, such as districts, the fit is wrong: add them up by time, or give "
    "every part a row at every time."
)


@dataclass(frozen=True, eq=False)
class Layout:
    """A table with a row for each time, and the keys of [data] that make it from the file."""

    frame: pd.DataFrame
    times: Floats
    unit: str
    keys: dict[str, Any]
    guesses: list[str]
    columns: list[str] = field(default_factory=list)  # Those that may hold counts.


def guess_layout(frame: pd.DataFrame, time: str | None, counts: list[str]) -> Layout:
    """`time` and `counts` are what the user named, if anything."""
    chosen = _time(frame) if time is None else _named_time(frame, time)
    timeline = read_timeline(frame, chosen)
    used = _columns_of(frame, chosen)
    # An expression of the user's own may have changed the column's unit.
    is_plain = time is None or chosen != time or whole_column(frame, time) is not None
    unit = "day" if timeline.origin is not None else _unit(used) if is_plain else ""
    what = " and ".join(map(shorten, used))
    guesses = [f"Time is {what}, {f'in {unit}s' if unit else 'in its own unit'}."]
    keys: dict[str, Any] = {"time": chosen}
    known = pd.Series(timeline.times).dropna()
    if known.nunique() < 4:
        raise DataError(f"{what} holds fewer than four distinct times, too few to fit a model.")
    amounts = _amounts(frame, used)
    if known.duplicated().any() or len(frame.columns) == len(used):
        found = (whole_column(frame, name) for name in counts)
        named = [str(name) for name in found if name is not None]
        values = named or [n for n in amounts if suggests(n, "cases", "prevalence", "deaths")]
        label = _series_label(frame.loc[known.index], known, [*used, *values])
        if label is not None and (rest := values or [n for n in amounts if n != label]):
            # What the user named may be text, which has no rank.
            value = named[0] if named else max((frame[n] for n in rest), key=rank_as_counts).name
            frame = _widened(frame, used, label, str(value), keys, guesses)
        elif (
            named
            or not all(_describes_a_case(frame[name]) for name in values)
            or (amounts and known.value_counts().nunique() == 1)
        ):
            guesses.append("Rows that share a time are replicates, and each is scored.")
            warn([_NOT_ADDED])
        else:
            frame = _counted(frame, chosen, timeline.times, unit, keys, guesses)
        reshaped = "widen" in keys or "count_cases" in keys
        amounts = [name for name in _names(frame) if name not in used] if reshaped else amounts
        timeline = read_timeline(frame, chosen)
    return Layout(frame, timeline.times, unit, keys, guesses, amounts)


def _names(frame: pd.DataFrame) -> list[str]:
    return [str(name) for name in frame]


def _named_time(frame: pd.DataFrame, time: str) -> str | list[str]:
    parts = [part.strip() for part in time.split(",")]
    is_pair = len(parts) > 1 and all(whole_column(frame, part) is not None for part in parts[:2])
    if is_pair and suggests(parts[1], "month"):
        return _months(frame, *_columns_of(frame, parts))
    return parts if is_pair else time


def _months(frame: pd.DataFrame, year: str, month: str) -> str:
    first = np.nanmin(numbers(frame, year))
    return f"12 * ({in_expression(year)} - {first:.0f}) + {in_expression(month)}"


def _time(frame: pd.DataFrame) -> str | list[str]:
    dated = [
        name for name in _names(frame) if frame[name].dtype.kind == "M" and frame[name].count()
    ]
    if dated:
        return max(
            dated, key=lambda n: (suggests(n, "onset"), not suggests(n, "birth"), frame[n].count())
        )
    numeric = [name for name in _names(frame.select_dtypes("number")) if frame[name].nunique() > 1]
    named = [name for name in numeric if is_time_name(name)]
    years = [name for name in _names(frame) if suggests(name, "year") and is_time_name(name)]
    years = [name for name in years if frame[name].dtype.kind in "if" and frame[name].min() > 1000]
    if any(suggests(name, "month") for name in named):
        for name in named:
            if suggests(name, "day") and _is_day_of_month(frame[name]):
                raise DataError(
                    f"{shorten(name)} seems to be the day of the month. Add a column of whole "
                    "dates, such as 2021-03-14, or name a time that runs on with --time."
                )
    for name in named if years else ():
        if suggests(name, "week") and frame[name].dropna().between(1, 53).all():
            return [years[0], name, *["mmwr"] * ("epi" in name or "mmwr" in name)]
        if suggests(name, "month") and frame[name].dropna().between(1, 12).all():
            return _months(frame, years[0], name)
    steady = [name for name in numeric if _is_evenly_spaced(frame[name])]
    # The finest count that runs on: absweek before a week of the year, and before the year.
    ranked = sorted(named, key=lambda name: (name not in steady, -frame[name].nunique()))
    for name in ranked or steady:
        return _unrolled(name, frame[name].dropna())
    with contextlib.suppress(DataError):
        for name in _names(frame.select_dtypes(exclude="number")):
            if tables.as_dates(frame[name]) is not None:
                return name
    for name in filter(NAMED_AS_DATE.search, numeric):
        tables.as_dates(frame[name])  # It refuses dates in digits, and names the option for them.
    raise DataError(
        f"No column looks like a time: there are {shorten(list(frame), 300)}. Name one with "
        "--time, or add a column of dates or day numbers."
    )


def _is_day_of_month(days: "pd.Series[Any]") -> bool:
    runs_on = days.dropna().is_monotonic_increasing or days.dropna().is_monotonic_decreasing
    return bool(days.dropna().between(1, 31).all()) and not runs_on


def _is_evenly_spaced(column: "pd.Series[Any]") -> bool:
    gaps = np.diff(column.dropna().unique())
    return bool(np.allclose(gaps, gaps[0])) and not suggests(column.name, "other", "cases")


def _unrolled(name: str, weeks: "pd.Series[Any]") -> str:
    """Weeks that run 51, 52, 1, 2 once, as a count that runs on."""
    order = weeks.unique()
    falls = np.flatnonzero(np.diff(order) < 0)
    if suggests(name, "week") and len(falls) == 1:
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
    return next((unit for unit in units if any(suggests(name, unit) for name in used)), "")


def _amounts(frame: pd.DataFrame, used: list[str]) -> list[str]:
    """The numeric columns that are no time, label or rate."""
    return [
        name
        for name in _names(frame.select_dtypes("number"))
        if name not in used
        and frame[name].count()
        and not (is_time_name(name) or suggests(name, "other"))
        and not np.array_equal(frame[name], np.arange(1, len(frame) + 1))
    ]


def _describes_a_case(column: "pd.Series[Any]") -> bool:
    """Whether it is a yes or no, such as died, or the case's own number."""
    known = column.dropna()
    return bool(known.isin([0, 1]).all() or (column.name in ("case", "cas") and known.is_unique))


def _series_label(frame: pd.DataFrame, times: "pd.Series[Any]", taken: list[str]) -> str | None:
    """A column whose labels, with the time, tell nearly a whole grid of rows apart."""
    for name in _names(frame):
        labels = frame[name]
        if name in taken or labels.isna().any() or not 1 < labels.nunique() <= len(frame) / 3:
            continue
        sizes = pd.DataFrame({"time": times, "label": labels}).value_counts()
        if sizes.nunique() == 1 and 2 * len(sizes) >= times.nunique() * labels.nunique():
            return name
    return None


def _widened(
    frame: pd.DataFrame,
    time: list[str],
    label: str,
    value: str,
    keys: dict[str, Any],
    guesses: list[str],
) -> pd.DataFrame:
    options: dict[str, Any] = {"series": label, "value": value}
    if keys["time"] not in (time, *time):
        options["time"] = time
    guesses.append(f"This is a long table: {shorten(value)} for each {shorten(label)} and time.")
    if frame.duplicated([*time, label]).any():
        options["duplicates"] = "sum"
        guesses.append(f"Rows with the same {shorten(label)} and time are added.")
    keys["widen"] = options
    return tables.widen(frame, **{"time": time, **options})


def _counted(
    frame: pd.DataFrame,
    time: str | list[str],
    times: Floats,
    unit: str,
    keys: dict[str, Any],
    guesses: list[str],
) -> pd.DataFrame:
    if not isinstance(time, str) or whole_column(frame, time) is None:
        raise DataError(
            "The table seems to have a row for each case, which needs one column of dates or "
            "times. Name it with --time, or name a column of counts with --counts."
        )
    column = frame[tables.find_column(frame, time)]
    dates = tables.as_dates(column)
    span, gap = np.nanmax(times) - np.nanmin(times), np.diff(np.unique(times[times == times])).min()
    every: float = 7 if unit == "day" and (span >= 70 or gap == 7) else 1
    if unit != "day" and not 8 <= span <= 200 and gap != 1:
        every = float(f"{span / 30:.1g}")
    end = column.max().item() if dates is None else dates.max().date()
    keys["count_cases"] = {"every": every, "end": end}
    guesses.append(
        f"This is a line list: each row is one case. Cases are counted in windows of {every:g}, "
        f"back from the last one, at {end}. If recording went on after that, move `end`."
    )
    return tables.count_cases(frame, time=time, every=every, end=end)
