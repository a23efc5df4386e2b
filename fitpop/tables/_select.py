"""Choosing a table's rows, by their labels and by a range of time."""

import contextlib
import datetime
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fitpop._core.arrays import Bools
from fitpop._core.doubts import Doubt, warn
from fitpop._core.errors import DataError, SettingError, real_number, shorten, unknown_name
from fitpop.tables._cells import as_numbers
from fitpop.tables._dates import as_dates
from fitpop.tables._names import find_column, folded
from fitpop.tables._spellings import typed_labels, with_spellings_of
from fitpop.tables._weeks import week_dates

Moment = float | str | datetime.date | None


def select(
    frame: pd.DataFrame,
    *,
    time: str | Sequence[str] | None = None,
    since: Moment = None,
    until: Moment = None,
    where: Mapping[str, Any] | None = None,
) -> pd.DataFrame:
    """The rows that meet every condition, numbered afresh.

    Args:
        time: A column of numbers or dates, or (year, week) with an optional system of weeks.
        since: The first time to keep.
        until: The last time to keep. A date keeps the whole of its day.
        where: By column, the label to keep or a list of them, in any letter case.
    """
    if not isinstance(where, Mapping | None):
        raise SettingError(f'where is such as {{"state": "Georgia"}}, not {shorten(where)}.')
    doubts: list[Doubt] = []
    for name, wanted in (where or {}).items():
        frame = _rows(frame, _labelled(frame, name, wanted, doubts))
    if since is not None or until is not None:
        if time is None:
            raise SettingError("since and until need time, the column that they apply to.")
        frame = _rows(frame, within(_times(frame, time), since, until))
    warn(doubts)
    return frame.reset_index(drop=True)


def _rows(frame: pd.DataFrame, kept: Bools) -> pd.DataFrame:
    return with_spellings_of(frame, frame.loc[kept], np.flatnonzero(kept))


def within(times: "pd.Series[Any]", since: Moment, until: Moment) -> Bools:
    """Which of these numbers or dates lie in the range. At least one must."""
    kept, is_dated = np.ones(len(times), dtype=bool), times.dtype.kind == "M"
    if since is not None:
        kept &= (times >= _moment(since, "since", is_dated)).to_numpy()
    if until is not None:
        last = _moment(until, "until", is_dated)
        is_day = is_dated and last == last.normalize()
        kept &= ((times.dt.normalize() if is_day else times) <= last).to_numpy()
    if not kept.any():
        limits = [f"{k} {v}" for k, v in (("since", since), ("until", until)) if v is not None]
        first, end = (str(one).removesuffix(" 00:00:00") for one in (times.min(), times.max()))
        raise DataError(f"No row lies {' and '.join(limits)}: the times run from {first} to {end}.")
    return kept


def _has_label(column: "pd.Series[Any]", label: object) -> Bools:
    """A code is found with or without its leading zeros, unless that would find two."""
    codes, cells = pd.factorize(column)
    for form in (str, folded, _as_number):
        found = [at for at, cell in enumerate(cells.tolist()) if form(cell) == form(label)]
        if found:
            return np.isin(codes, found[:1] if form is _as_number else found)
    return np.zeros(len(column), dtype=bool)


def _as_number(cell: object) -> object:
    with contextlib.suppress(ValueError):
        return float(str(cell))
    return str(cell).removesuffix(" 00:00:00")


def _labelled(frame: pd.DataFrame, name: str, wanted: object, doubts: list[Doubt]) -> Bools:
    """Text finds the rows that were typed so, and a number finds each of its spellings."""
    column, kept = frame[find_column(frame, name)], np.zeros(len(frame), dtype=bool)
    labels = list(wanted) if isinstance(wanted, list | tuple | set) else [wanted]
    if not labels:
        raise SettingError(f"where gives no label for {shorten(name)}. List one or more.")
    typed = pd.Series(typed_labels(frame, column.name, doubts), dtype=object)
    for label in labels:
        rows = _has_label(column, label)
        is_spelled = typed.isin([label] if isinstance(label, str) else []).to_numpy()
        if not (rows | is_spelled).any():
            texts = frame.select_dtypes(exclude=["number", "datetime"])
            others = [other for other in texts if _has_label(frame[other], label).any()]
            raise DataError(
                f"No {shorten(name)} is {shorten(label)}. It stands in {shorten(others[0])}."
                if others
                else unknown_name(str(name), label, typed.dropna().unique())
            )
        is_number = column.dtype.kind in "iuf"
        if is_number:
            doubts += _doubts_on_spellings(name, label, list(typed[rows].unique()), labels)
        kept |= is_spelled if is_number and is_spelled.any() else rows | is_spelled
    return kept


def _doubts_on_spellings(
    name: str, label: object, spellings: list[str], labels: list[object]
) -> list[Doubt]:
    if len(spellings) < 2 or all(one in labels for one in spellings):
        return []
    kept = f"only {shorten(label)} was" if label in spellings else "all were"
    finding = f"Column {shorten(name)} spells one number as {shorten(spellings)}, and {kept} kept."
    advice = "To choose, list the labels to keep as text, as they are typed."
    return [Doubt("data", finding, advice, spellings)]


def _times(frame: pd.DataFrame, time: str | Sequence[str]) -> "pd.Series[Any]":
    if isinstance(time, str):
        column = frame[find_column(frame, time)]
        dates = as_dates(column)
        return pd.Series(as_numbers(column, "a number, a date")) if dates is None else dates
    if len(time) not in (2, 3):
        raise SettingError(f"time as a list is [year column, week column], not {shorten(time)}.")
    year, week = (frame[find_column(frame, name)] for name in time[:2])
    return week_dates(year, week, system=time[2] if len(time) == 3 else "iso")


def _moment(moment: object, what: str, is_dated: bool) -> Any:
    if not is_dated:
        return real_number(f"{what}, as the times are numbers,", moment)
    date = None if isinstance(moment, int | float) else as_dates(pd.Series([moment], name=what))
    if date is None:
        raise SettingError(f"{what} must be a date such as 2021-03-28, not {shorten(moment)}.")
    return date.iloc[0]
