"""Long tables to a column for each series or to their sum, and wide tables to long ones."""

import re
from collections.abc import Collection, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_list_like

from fitpop._core.arrays import Ints
from fitpop._core.doubts import Doubt, warn
from fitpop._core.errors import DataError, SettingError, require_known, shorten
from fitpop.tables._cells import FEWEST_TIMES, as_numbers, integers_if_whole, require_size
from fitpop.tables._date_text import looks_like_date, parse_dates
from fitpop.tables._dates import as_dates
from fitpop.tables._names import find_column, spelled_alike, tidy
from fitpop.tables._spellings import typed_labels, with_spellings_of
from fitpop.tables._weeks import refuse_calendar_years


def widen(
    frame: pd.DataFrame,
    *,
    time: str | Sequence[str],
    series: str,
    value: str,
    duplicates: str = "error",
) -> pd.DataFrame:
    """A row for each time and a column for each series. Absent cells stay missing.

    `time` is a column, or several such as `["year", "week"]`. Two rows for one series and time
    are an error unless `duplicates="sum"`; a sum with an empty term is empty.
    """
    require_known("choice for duplicates", [duplicates], ["error", "sum"])
    keys = _columns(frame, time)
    label, amount = find_column(frame, series), find_column(frame, value)
    if not keys or len({*keys, label, amount}) < len(keys) + 2:
        raise SettingError("time, series and value must each name columns of their own.")
    if frame.empty:
        raise DataError("The table has no rows to widen.")
    doubts: list[Doubt] = []
    values = as_numbers(frame[amount])
    column, names = series_names(frame, label, keys, doubts)
    times = pd.DataFrame({key: _time(frame[key]) for key in keys}).reset_index(drop=True)
    for key in [*keys, label]:
        empty = column < 0 if key == label else times[key].isna().to_numpy()
        if empty.any():
            raise DataError(
                f"Row {empty.argmax() + 1} has nothing in column {shorten(key)}, so its value "
                "has no place. Fill the cell or remove the row."
            )
    if len(keys) == 2 and all(dtype.kind in "iuf" for dtype in times.dtypes):
        # Only the order of the file shows a week that was given the wrong year.
        refuse_calendar_years(*times.to_numpy(float).T)

    row = times.groupby(keys, sort=_may_sort(times, column), observed=True).ngroup().to_numpy()
    wide = times.iloc[np.unique(row, return_index=True)[1]].reset_index(drop=True)
    require_size(len(wide), len(names))
    cell, size = row * len(names) + column, len(wide) * len(names)
    rows_in_cell = np.bincount(cell, minlength=size)
    if duplicates == "error" and rows_in_cell.max() > 1:
        first, second = np.flatnonzero(cell == cell[(rows_in_cell[cell] > 1).argmax()])[:2]
        when = ", ".join(f"{key} {times[key].astype(str).iloc[first]}" for key in keys)
        raise DataError(
            f"Rows {first + 1} and {second + 1} both give {shorten(names[column[first]])} at "
            f"{shorten(when)}. Remove one, add the year to time if weeks come round again, "
            'or set duplicates="sum".'
        )
    sums = np.where(rows_in_cell > 0, np.bincount(cell, values, size), np.nan)
    columns = dict(zip(names, map(integers_if_whole, sums.reshape(len(wide), -1).T), strict=True))
    wide = pd.concat([wide, pd.DataFrame(columns)], axis=1)
    wide.attrs = dict(frame.attrs)
    warn(doubts)
    return wide


def add_up(
    frame: pd.DataFrame, *, time: str | Sequence[str], value: str, series: Sequence[str] = ()
) -> pd.DataFrame:
    """A row for each time, with the sum of `value` over its rows. An empty term empties it.

    `series` are the columns that tell the parts apart. A part counts as 0 before its first row.
    If it lacks a row after that, the sum is empty there, and not smaller.
    """
    keys = _columns(frame, time)
    amount = find_column(frame, value)
    labels = _columns(frame, series)
    doubts: list[Doubt] = []
    typed = [typed_labels(frame, name, doubts) for name in labels]
    parts = frame.groupby(typed, dropna=False, sort=False).ngroup() if labels else 0
    warn(doubts)
    # No table from a file has a name with a space in front.
    long = frame[[*keys, amount]].assign(**{" part": parts, " rows": 1})
    if labels and (twice := long.duplicated([*keys, " part"]).to_numpy()).any():
        raise DataError(
            f"Row {twice.argmax() + 1} has the same time and {shorten(labels)} as an earlier one. "
            "Remove it, or add to series the column that tells them apart."
        )
    names = [str(key) for key in keys]
    values, rows = (
        widen(long, time=names, series=" part", value=str(name), duplicates="sum")
        for name in (amount, " rows")
    )
    has_begun = rows.drop(columns=keys).notna().cummax()
    sums = values.drop(columns=keys).where(has_begun, 0).sum(axis=1, skipna=False)
    return values[keys].assign(**{str(amount): integers_if_whole(sums.to_numpy(float))})


def series_names(
    frame: pd.DataFrame, column: Hashable, taken: Collection[Hashable], doubts: list[Doubt]
) -> tuple[Ints, list[str]]:
    """Each row's series by number (-1 for none), and the names in order of appearance."""
    codes, distinct = pd.factorize(typed_labels(frame, column, doubts))
    merged, found = pd.factorize(np.array([tidy(one) or None for one in distinct], dtype=object))
    names: list[str] = found.tolist()
    for name in names:
        if name in taken:
            raise DataError(f"A series and the time are both named {shorten(name)}. Rename one.")
    for first, *others in spelled_alike(names):
        for name in others:
            finding = (
                f"Column {shorten(column)} has both {shorten(first)} and {shorten(name)}, "
                "which became two series."
            )
            doubts.append(
                Doubt("data", finding, "If they are one, spell them alike.", [first, name])
            )
    return np.append(merged, -1)[codes], names


def _columns(frame: pd.DataFrame, names: str | Sequence[str]) -> list[Hashable]:
    return [find_column(frame, name) for name in (names if is_list_like(names) else [names])]


def _time(column: "pd.Series[Any]") -> "pd.Series[Any]":
    dates = as_dates(column)
    return column if dates is None else dates


def _may_sort(times: pd.DataFrame, series: Ints) -> bool:
    """Sorting would hide weeks that run 51, 52, 1, 2, and would put "10" before "9"."""
    kinds = {dtype.kind for dtype in times.dtypes}
    if not kinds <= set("iufM"):
        return False
    if times.shape[1] > 1 or kinds == {"M"}:
        return True
    return not (times.iloc[:, 0].astype(float).groupby(series).diff() < 0).any()


def header_times(frame: pd.DataFrame, dayfirst: bool | None = None) -> dict[Any, Any]:
    """By column, the date or else the number that its name gives, if several do."""
    # R puts an X in front of a name that starts with a digit.
    texts = {name: re.sub(r"^[xX](?=\d)|\.0$", "", str(name).strip()) for name in frame}
    dated = {name: text for name, text in texts.items() if looks_like_date(text)}
    if len(dated) >= FEWEST_TIMES:
        dates = parse_dates(list(dated.values()), "the header", dayfirst=dayfirst)
        for name in np.array(list(dated), dtype=object)[np.isnat(dates)][:1]:
            raise DataError(f"The header holds dates, but {shorten(name)} is none. Correct it.")
        return dict(zip(dated, dates, strict=True))
    numbers = {name: int(text) for name, text in texts.items() if re.fullmatch(r"[0-9]+", text)}
    return numbers if len(numbers) >= FEWEST_TIMES else {}


def lengthen(
    frame: pd.DataFrame,
    *,
    columns: Sequence[str] | None = None,
    series: str,
    value: str,
    dayfirst: bool | None = None,
) -> pd.DataFrame:
    """Put `columns` below each other as the new column `value`, with their names in `series`.

    The other columns are repeated for each, so that `by=series` gives a group for each column.

    Without `columns`, they are those whose names are dates, or else numbers such as years, and
    `series` holds those times. `dayfirst` says whether 03/04/2021 is in April.
    """
    times = {}
    if columns is None:
        if not (times := header_times(frame, dayfirst)):
            raise DataError(
                f"Fewer than {FEWEST_TIMES} of the names {shorten(list(frame), 200)} are dates or "
                "numbers. List the columns to lengthen."
            )
        columns = list(times)
    if isinstance(columns, str) or not len(columns):
        raise SettingError(f"columns must be a list of columns, not {shorten(columns)}.")
    frame = frame.reset_index(drop=True)
    stacked = [find_column(frame, name) for name in columns]
    if len(set(stacked)) < len(stacked):
        raise SettingError(f"columns names a column twice: {shorten(columns)}.")
    kept = frame.drop(columns=stacked)
    if series == value or series in kept or value in kept:
        raise SettingError("series and value must be two names that no other column has.")
    require_size(len(frame) * len(stacked), kept.shape[1] + 2)
    blocks = [
        kept.join(pd.DataFrame({series: times.get(n, str(n)), value: frame[n]})) for n in stacked
    ]
    long = pd.concat(blocks, ignore_index=True)
    return with_spellings_of(frame, long, np.tile(np.arange(len(frame)), len(stacked)))
