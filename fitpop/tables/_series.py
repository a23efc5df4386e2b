"""What long tables and line lists share: a column of labels that become column names."""

from collections.abc import Collection, Hashable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fitpop._core.errors import DataError, shorten
from fitpop.tables._names import folded, tidy


def series_names(
    labels: "pd.Series[Any]", taken: Collection[Hashable], doubts: list[str]
) -> tuple[NDArray[np.intp], list[str]]:
    """Each row's series by number (-1 for none), and the names in order of appearance."""
    codes, distinct = pd.factorize(labels)
    whole = (int(x) if isinstance(x, float) and x.is_integer() else x for x in distinct.tolist())
    merged, found = pd.factorize(np.array([tidy(label) or None for label in whole], dtype=object))
    names: list[str] = found.tolist()
    spellings: dict[str, str] = {}
    for name in names:
        if name in taken:
            raise DataError(f"A series and the time are both named {shorten(name)}. Rename one.")
        first = spellings.setdefault(folded(name).rstrip("."), name)
        if first != name:
            doubts.append(
                f"Column {shorten(labels.name)} has both {shorten(first)} and {shorten(name)}, "
                "which became two series. If they are one, spell them alike."
            )
    return np.append(merged, -1)[codes], names


def as_numbers(column: "pd.Series[Any]", expected: str = "a number") -> NDArray[np.float64]:
    """The column as floats, with NaN for empty cells only."""
    if column.dtype.kind in "mMc":
        raise DataError(f"Column {shorten(column.name)} holds {column.dtype}. Expected {expected}.")
    numbers = pd.to_numeric(column, errors="coerce").to_numpy(np.float64, na_value=np.nan)
    wrong = np.flatnonzero(~np.isfinite(numbers) & column.notna().to_numpy())
    if wrong.size:
        raise DataError(
            f"Row {wrong[0] + 1} of column {shorten(column.name)} is "
            f"{shorten(str(column.iloc[wrong[0]]))}. Expected {expected} or an empty cell."
        )
    return numbers
