"""The group of each row of a long table."""

from collections.abc import Hashable, Iterable, Mapping, Sequence

import numpy as np
import pandas as pd

from fitpop._core.arrays import Ints
from fitpop._core.display import first_few
from fitpop._core.doubts import Doubt, warn
from fitpop._core.errors import DataError, SettingError, shorten
from fitpop._core.labels import label_of
from fitpop.problem._columns import require_name
from fitpop.tables import find_column, spelled_alike, typed_labels


def with_labels(frame: pd.DataFrame, by: str | Sequence[str] | None) -> pd.DataFrame:
    """The problem's own copy of the table. Labels such as 01 are text in it, as in the file."""
    table = frame.copy()
    doubts: list[Doubt] = []
    for column in () if by is None else _label_columns(frame, by):
        typed = typed_labels(frame, column, doubts)
        if typed[pd.notna(typed)].tolist() != list(map(label_of, frame[column].dropna().tolist())):
            table[column] = typed
    warn(doubts)
    return table


def _label_columns(frame: pd.DataFrame, by: str | Sequence[str]) -> list[Hashable]:
    names = list(by) if isinstance(by, list | tuple) else [by]
    if not names:
        raise SettingError("by is an empty list. Name the column of the groups, or leave it out.")
    for name in names:
        require_name(name)
    return [find_column(frame, name) for name in names]


def rows_by_group(frame: pd.DataFrame, by: str | Sequence[str]) -> dict[str, Ints]:
    """In order of first appearance. Several columns give labels such as "north,2003"."""
    columns = _label_columns(frame, by)
    texts = [typed_labels(frame, column, []) for column in columns]
    is_blank = frame.isna().all(axis=1).to_numpy()
    for column, text in zip(columns, texts, strict=True):
        for row in np.flatnonzero((pd.isna(text) | (text == "")) & ~is_blank)[:1]:
            raise DataError(
                f"Row {row + 1} has no {shorten(column)}, so it is in no group. Fill the cell, or "
                "leave the row out."
            )
    kept = np.flatnonzero(~is_blank)
    labels = texts[0][kept]
    for text in texts[1:]:
        labels = labels + "," + text[kept]
    codes, found = pd.factorize(labels)
    ordered = kept[np.argsort(codes, kind="stable")]
    return dict(zip(found, np.split(ordered, np.bincount(codes).cumsum()[:-1]), strict=True))


def doubts_on_labels(labels: Iterable[str]) -> list[Doubt]:
    """Labels that may be one group, typed in several ways."""
    alike = spelled_alike(labels)
    if not alike:
        return []
    sets = first_few([" and ".join(map(shorten, spellings)) for spellings in alike])
    finding = f"Groups whose labels are nearly the same are fitted apart: {sets}."
    subject = [label for spellings in alike for label in spellings]
    return [Doubt("set-up", finding, "If they are one group, spell them alike.", subject)]


def stacked(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Each group's table below the last, with the group as the first column, if there are any."""
    if "" in tables:
        return tables[""]
    return pd.concat(tables, names=["group", None]).reset_index(level=0).reset_index(drop=True)
