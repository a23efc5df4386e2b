"""Excel and OpenDocument workbooks to a grid of cells."""

import io
import re
import zipfile
from collections.abc import Sequence

import numpy as np

from fitpop._core.advice import advise
from fitpop._core.doubts import Doubt, warn
from fitpop._core.errors import DataError, shorten, unknown_name
from fitpop.tables._cells import Grid, is_value, require_size
from fitpop.tables._encoding import reading_as, require_bytes
from fitpop.tables._names import folded

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"


def is_workbook(data: bytes) -> bool:
    return data.startswith((_ZIP, _OLD_EXCEL))


def workbook_grid(data: bytes, sheet: str | int | None) -> Grid:
    with reading_as("workbook"):
        rows = _sheet_rows(data, sheet)
    cells = np.array(rows or [[""]], dtype=object)
    return Grid(np.frompyfunc(_plain, 1, 1)(cells))


def choose(kind: str, wanted: str | int, names: Sequence[str]) -> str:
    """The name that the option `sheet` gives, by name or by number from 1."""
    if wanted in names:
        return str(wanted)
    for number, name in enumerate(names, 1):
        if wanted == number or folded(wanted) == folded(name):
            return name
    raise DataError(unknown_name(kind, wanted, names))


def _sheet_rows(data: bytes, sheet: str | int | None) -> Sequence[object]:
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    if data.startswith(_ZIP):
        _require_sheet_sizes(data)
    book = CalamineWorkbook.from_filelike(io.BytesIO(data))

    def has_values(name: str) -> bool:
        rows = book.get_sheet_by_name(name).to_python(nrows=200)
        return sum(any(map(is_value, row)) for row in rows) > 1

    if sheet is None:
        shown = [s.name for s in book.sheets_metadata if s.visible == SheetVisibleEnum.Visible]
        if len(shown) > 1:
            shown = [name for name in shown if has_values(name)] or shown[:1]
        if len(shown) > 1:
            finding = (
                f"The workbook has data on the sheets {shorten(shown)}, and the first was read."
            )
            warn([Doubt("data", finding, advise("Choose one with {sheet}."))])
        sheet = shown[0]
    chosen = book.get_sheet_by_name(choose("sheet", sheet, book.sheet_names))
    if chosen.end is None:
        return []
    require_size(chosen.end[0] + 1, chosen.end[1] + 1)
    return chosen.to_python(skip_empty_area=False)


def _require_sheet_sizes(data: bytes) -> None:
    """calamine fills the whole rectangle around a sheet's cells, so measure it beforehand."""
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        require_bytes(sum(member.file_size for member in archive.infolist()))
        for name in archive.namelist():
            if "worksheets/" in name and name.endswith(".xml"):
                rows, columns = 0, {b"A"}
                # Cells that end in "/>" only carry a style.
                for cell in re.finditer(rb' r="([A-Z]+)(\d+)"[^>/]*>', archive.read(name)):
                    rows = max(rows, int(cell[2]))
                    columns.add(cell[1])
                require_size(rows, max(map(_column_number, columns)))


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters[:9])))


def _plain(cell: object) -> str | float:
    if isinstance(cell, float):
        return int(cell) if cell.is_integer() else cell
    return cell if type(cell) is int else str(cell).strip()
