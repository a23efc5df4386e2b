"""Columns, and expressions of columns, as floats."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd

from fitpop._core.arrays import Floats
from fitpop._core.errors import DataError, ModelError, SettingError, shorten
from fitpop.model import Expression
from fitpop.tables import find_column, split_limit


def require_name(text: object) -> None:
    """Refuse a column's values, given in place of its name."""
    if not isinstance(text, Hashable):
        raise SettingError(
            f"Expected the name of a column, and got values ({type(text).__name__}). "
            "Put them in a column of the table, and give its name."
        )


def whole_column(frame: pd.DataFrame, text: object) -> Hashable | None:
    """The column that `text` names as it stands, spaces and all, if there is one."""
    require_name(text)
    try:
        return find_column(frame, text.strip("`") if isinstance(text, str) else text)
    except DataError:
        return None


def columns_in(frame: pd.DataFrame, text: object, where: str) -> dict[str, Hashable]:
    """The columns that `text` uses, by the name that it gives them."""
    if (label := whole_column(frame, text)) is not None:
        return {str(text): label}
    try:
        expression = Expression.parse(text, where)
    except ModelError as error:
        try:
            find_column(frame, str(text))
        except DataError as missing:
            raise DataError(
                missing.message + " Nor is it an expression. " + error.message
            ) from None
        raise
    names = expression.names if whole_column(frame, "pi") is None else expression.mentioned
    return {name: find_column(frame, name) for name in names}


def column_values(frame: pd.DataFrame, text: object, where: str) -> Floats:
    """The value of a column or an expression in each row. It is NaN where a cell is empty."""
    if isinstance(text, str) and (label := whole_column(frame, text)) is not None:
        return numbers(frame, label)
    columns = {
        name: numbers(frame, label) for name, label in columns_in(frame, text, where).items()
    }
    values = np.array(np.broadcast_to(Expression.parse(text, where).evaluate(columns), len(frame)))
    empty = np.zeros(len(frame), dtype=bool)
    for column in columns.values():
        empty |= np.isnan(column)
    for row in np.flatnonzero(~np.isfinite(values) & ~empty)[:1]:
        raise DataError(f"{shorten(text)} is {values[row]} in row {row + 1}, not a finite number.")
    values[empty] = np.nan
    return values


def signed_values(frame: pd.DataFrame, text: object, where: str) -> tuple[Floats, Any]:
    """As `column_values`, with the sign of each cell such as "<5", or None if no cell has one."""
    label = whole_column(frame, text) if isinstance(text, str) else None
    if label is None or frame[label].dtype.kind != "O":
        return column_values(frame, text, where), None
    split = [split_limit(c.strip()) if isinstance(c, str) else ("", c) for c in frame[label]]
    signs, rest = zip(*split, strict=True)
    values = numbers(pd.DataFrame({label: pd.Series(rest, dtype=object)}), label)
    return values, np.array(signs) if any(signs) else None


def numbers(frame: pd.DataFrame, label: Hashable) -> Floats:
    """One column as finite floats, with NaN for empty cells."""
    column = frame[label]
    if column.dtype.kind in "mMc":
        raise DataError(
            f"The column {shorten(label)} holds {column.dtype} values, not plain numbers. "
            "Dates can be the time as they stand, but cannot be used in an expression."
        )
    if column.dtype.kind == "f" and str(column.dtype).endswith(("16", "32")):
        # Through its shortest decimal form, a narrow 0.1 is 0.1 and not 0.10000000149.
        narrow = column.to_numpy(str(column.dtype).lower(), na_value=np.nan)
        values = narrow.astype(str).astype(float)
    else:
        values = pd.to_numeric(column, errors="coerce").to_numpy(float, na_value=np.nan, copy=True)
    for row in np.flatnonzero(~np.isfinite(values) & column.notna().to_numpy())[:1]:
        cell = str(column.iloc[row])
        raise DataError(
            f"The column {shorten(label)} has {shorten(cell)} in row {row + 1}, "
            "which is not a finite number. Correct the cell, or empty it to skip it."
            + " A limit can stand only in a column that is observed by itself."
            * bool(split_limit(cell.strip())[0])
        )
    return np.asarray(values)
