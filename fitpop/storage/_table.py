"""A problem's table as plain values, and its hash."""

import hashlib
import json
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fitpop._core.archive import typed

# The types of pandas that a list of cells is turned back into. Any other stays a list of objects.
_LISTED_TYPES = re.compile(r"str|string|category|boolean|U?Int(8|16|32|64)|Float(32|64)")


def describe_table(frame: pd.DataFrame) -> dict[str, Any]:
    """The columns in order. The index is left out, as a problem never reads it."""
    columns = [{"name": _cell(name), **_describe_column(column)} for name, column in frame.items()]
    return {"sha256": _hash(columns), "columns": columns}


def build_table(description: Mapping[str, Any]) -> pd.DataFrame:
    columns = description["columns"]
    if _hash(columns) != description["sha256"]:
        raise ValueError("its data do not match their hash")
    built = [_build_column(column["type"], column["values"]) for column in columns]
    if len({len(column) for column in built}) != 1:
        raise ValueError("its columns differ in length")
    frame = pd.DataFrame(dict(enumerate(built)))
    frame.columns = pd.Index([_cell(column["name"]) for column in columns])
    return frame


def _describe_column(column: "pd.Series[Any]") -> dict[str, Any]:
    if column.dtype == object and pd.api.types.infer_dtype(column) == "period":
        column = column.infer_objects()
    if isinstance(column.dtype, pd.DatetimeTZDtype):
        column = column.dt.tz_localize(None)  # As a problem reads it.
    if isinstance(column.dtype, pd.PeriodDtype):
        return {"type": str(column.dtype), "values": column.astype("int64").to_numpy()}
    if isinstance(column.dtype, np.dtype) and column.dtype.kind in "biufcmM":
        return {"type": "array", "values": column.to_numpy(column.dtype.newbyteorder("<"))}
    kind = str(column.dtype) if _LISTED_TYPES.fullmatch(str(column.dtype)) else "object"
    cells = zip(column.tolist(), column.isna().tolist(), strict=True)
    return {"type": kind, "values": [None if empty else _cell(cell) for cell, empty in cells]}


def _build_column(kind: str, values: Any) -> "pd.Series[Any]":
    if kind == "array":
        return pd.Series(typed(values, np.ndarray))
    if period := re.fullmatch(r"period\[(.+)\]", kind):
        return pd.Series(pd.PeriodIndex.from_ordinals(values, freq=period[1]))
    cells = pd.Series([_cell(cell) for cell in typed(values, list)], dtype=object)
    if not _LISTED_TYPES.fullmatch(kind):
        return cells
    dtype: Any = kind
    return pd.Series(cells.astype(dtype).where(cells.notna()))


def _cell(value: object) -> object:
    """A number, a truth value or nothing as it is, and anything else as its text."""
    if isinstance(value, (np.integer, np.floating, np.bool_)):
        value = value.item()
    return value if value is None or isinstance(value, (int, float, str)) else str(value)


def _hash(columns: Sequence[Mapping[str, Any]]) -> str:
    digest = hashlib.sha256()
    for column in columns:
        values = column["values"]
        listed = values.dtype.name if isinstance(values, np.ndarray) else values
        digest.update(json.dumps([column["name"], column["type"], listed]).encode())
        if isinstance(values, np.ndarray):
            digest.update(values.astype(values.dtype.newbyteorder("<")).tobytes())
    return digest.hexdigest()
