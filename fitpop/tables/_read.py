"""`read_table`: from a file of any supported kind to a DataFrame."""

import os
import re
from collections.abc import Sequence
from pathlib import Path

import pandas as pd

from fitpop._core.doubts import Doubt, collect_warnings, warn
from fitpop._core.errors import DataError, SettingError, errors_after, shorten
from fitpop.tables._cells import Grid
from fitpop.tables._columns import typed_table
from fitpop.tables._delimited import text_grid
from fitpop.tables._encoding import UnknownCodePage, decode, file_content
from fitpop.tables._layout import find_body, named_body
from fitpop.tables._options import Options
from fitpop.tables._r_data import is_r_data, r_grid
from fitpop.tables._workbooks import is_workbook, workbook_grid


def read_table(
    path: str | os.PathLike[str],
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    header: int | None = None,
    names: Sequence[str] | None = None,
    decimal: str | None = None,
    dayfirst: bool | None = None,
    date_format: str | None = None,
    missing: Sequence[str | float] = (),
    text: Sequence[str] = (),
) -> pd.DataFrame:
    """Read a text table, a workbook or an R data file. The content tells which it is.

    Columns come back as numbers, dates or text, with tidy names in lower case. No option is
    needed unless the file is ambiguous, and then the error names the one to set.

    Args:
        sheet: The workbook's sheet or the R file's data frame, by name or by number from 1.
        encoding: The encoding of a text file, such as "cp1251".
        separator: The character between cells; " " stands for any run of spaces and tabs.
        header: The line that holds the column names, counted from 1; 0 if none does.
        names: A name for each column, in place of the file's own.
        decimal: The decimal mark, "." or ",". The other one then separates thousands.
        dayfirst: Whether 03/04/2021 is the third of April.
        date_format: A `strptime` format, for dates written in an unusual way.
        missing: Further spellings of a missing value, such as ["none", -999].
        text: Columns to leave as text, such as codes with leading zeros.
    """
    if not isinstance(path, str | os.PathLike):
        raise SettingError(f"path must be the path of a file, not {shorten(path)}.")
    options = Options(
        sheet, encoding, separator, header, names, decimal, dayfirst, date_format, missing, text
    )
    doubts: list[Doubt] = []
    source = shorten(Path(path).name)
    with errors_after(f"Cannot read {source}. ", DataError), collect_warnings(doubts):
        table = _table(file_content(path), options)
    warn(doubt.after(f"In {source}: ") for doubt in doubts)
    return table


def _table(data: bytes, options: Options) -> pd.DataFrame:
    if is_r_data(data):
        return typed_table(named_body(r_grid(data, options.sheet), options.names), options, ",")
    if is_workbook(data):
        return _grid_table(workbook_grid(data, options.sheet), options)
    try:
        return _text_table(data, options.encoding, options)
    except UnknownCodePage:
        if (table := _ascii_table(data, options)) is None:
            raise
        return table


def _text_table(data: bytes, encoding: str | None, options: Options) -> pd.DataFrame:
    return _grid_table(text_grid(decode(data, encoding), options.separator), options)


def _ascii_table(data: bytes, options: Options) -> pd.DataFrame | None:
    """The table, if it is the same whatever the other bytes stand for, as in a title or a note."""

    def read_with(letter: str) -> pd.DataFrame:
        return _text_table(re.sub(rb"[\x80-\xff]", letter.encode(), data), "utf-8", options)

    try:
        table = read_with("\N{REPLACEMENT CHARACTER}")
        with collect_warnings([]):
            return table if table.equals(read_with("x")) else None
    except DataError:
        return None


def _grid_table(grid: Grid, options: Options) -> pd.DataFrame:
    body = find_body(grid, options.header, options.names)
    return typed_table(body, options, grid.separator)
