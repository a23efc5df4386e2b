"""Tables as files for a spreadsheet."""

import csv
from pathlib import Path

import pandas as pd

from fitpop._core.display import printable
from fitpop._core.errors import SettingError, shorten
from fitpop._core.files import write_atomically

_SEPARATORS = {".csv": ",", ".tsv": "\t"}


def require_exportable(path: Path) -> None:
    if path.suffix.lower() not in _SEPARATORS:
        raise SettingError(f"A table is exported as .csv or .tsv, not as {shorten(path.name)}.")


def export(table: pd.DataFrame, path: Path) -> None:
    """Write numbers in full, and text so that no spreadsheet takes it for a formula."""
    safe = table.copy()
    for place, kind in enumerate(table.dtypes):
        if kind.kind not in "biufM":
            safe.isetitem(place, table.iloc[:, place].map(_as_text).to_numpy())
    safe.columns = table.columns.map(_as_text)
    separator = _SEPARATORS[path.suffix.lower()]
    # Every text is quoted, so that a spreadsheet that splits at semicolons starts no cell in one.
    text = safe.to_csv(
        index=False, sep=separator, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n"
    )
    # Excel needs the byte-order mark to see UTF-8.
    write_atomically(path, text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def _as_text(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    text = printable(cell).replace("\n", " ")
    return f"'{text}" if text.lstrip().startswith(tuple("=+-@＝＋－＠")) else text
