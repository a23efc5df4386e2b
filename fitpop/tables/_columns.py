"""Columns of cells to columns of numbers, dates or text."""

import re
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fitpop._core.advice import advise
from fitpop._core.arrays import Bools, Floats, Ints
from fitpop._core.doubts import Doubt, warn
from fitpop._core.errors import DataError, shorten
from fitpop._core.labels import label_of
from fitpop.tables._cells import (
    MISSING,
    MISSING_AMONG_WORDS,
    integers_if_whole,
    parse_numbers,
    readings,
    split_limit,
    with_point,
)
from fitpop.tables._date_text import Dates, digit_dates, parse_dates
from fitpop.tables._dates import numbered_dates
from fitpop.tables._layout import Body, without_total
from fitpop.tables._names import find_column, tidy
from fitpop.tables._options import Options
from fitpop.tables._spellings import Labels, with_spellings

# Spellings are kept for this many distinct cells of one column, and of all columns together.
_MOST_LABELS, _MOST_SPELLINGS = 20_000, 200_000


@dataclass(frozen=True)
class _Column:
    """A column as its distinct cells, so that each is parsed once."""

    name: str
    codes: Ints
    cells: list[Any]
    texts: list[str]  # "" for a missing cell or a workbook's number
    stored: Floats  # a workbook's numbers, else NaN
    readings: dict[str, Floats]  # by each decimal mark that suits every text
    signs: tuple[str, ...] = ()  # if some numbers are limits, as in "<5"; `texts` then lack them


def typed_table(body: Body, options: Options, separator: str | None) -> pd.DataFrame:
    names = pd.DataFrame(columns=list(body.columns))
    as_text: set[Hashable] = {find_column(names, name) for name in options.text}
    missing = MISSING | {spelling.lower() for spelling in options.missing_texts}
    columns = [_distinct(name, cells, missing) for name, cells in body.columns.items()]
    shown = {
        m for c in columns if len(c.readings) == 1 and c.name not in as_text for m in c.readings
    }
    table, typed, room = {}, {}, _MOST_SPELLINGS
    for column in columns:
        if column.name in as_text:
            table[column.name] = _words(column, options)[column.codes]
            continue
        decimal = options.decimal or _decimal_mark(column, shown, separator, body)
        values = _values(column, decimal, options, body)
        if values is None:
            values = _truth_values(_words(column, options))
        elif column.signs:
            values = _with_signs(column, values)
        table[column.name] = values[column.codes]
        if values.dtype.kind != "O" and len(values) <= min(room, _MOST_LABELS):
            room -= len(values)
            if (labels := _spellings(column, values, decimal)) is not None:
                typed[column.name] = labels[column.codes]
    kept = without_total(pd.DataFrame(table), body.lines)
    typed = {name: labels[kept.index] for name, labels in typed.items()}
    return with_spellings(kept.reset_index(drop=True), typed)


def _spellings(column: _Column, values: Any, decimal: str) -> Labels | None:
    """Each distinct cell as a label, or None if the values give the same labels."""
    plain = [label_of(value) for value in pd.Series(values).tolist()]
    texts = column.texts
    if values.dtype.kind == "M":
        # A week or a month is not its last day. A whole date loses nothing.
        texts = [text if len(re.findall(r"\d+|[A-Za-z]{3,}", text)) == 2 else "" for text in texts]
    elif values.dtype.kind != "b":
        texts = [with_point(text, decimal) for text in texts]
    cells = zip(texts, plain, pd.notna(values), strict=True)
    pairs = [(text, label) for text, label, is_known in cells if text and is_known]
    # Programs write whole numbers as 2003.0 where their column has an empty cell.
    if any(all(text == label + ending for text, label in pairs) for ending in ("", ".0")):
        return None
    return np.array([text or label for text, label in zip(texts, plain, strict=True)], dtype=object)


def _distinct(name: str, cells: NDArray[Any], missing: frozenset[str]) -> _Column:
    codes, distinct = pd.factorize(cells)
    found = distinct.tolist()
    texts = [cell.strip() if isinstance(cell, str) else "" for cell in found]
    texts = ["" if text.lower() in missing else text for text in texts]
    stored = np.array([np.nan if isinstance(cell, str) else cell for cell in found], np.float64)
    if not (read := readings(texts)) and texts:
        signs, rests = zip(*map(split_limit, texts), strict=True)
        limits = [rest for sign, rest in zip(signs, rests, strict=True) if sign]
        if limits and all(limits) and (read := readings(rests)):
            return _Column(name, codes, found, list(rests), stored, read, signs)
    return _Column(name, codes, found, texts, stored, read)


def _with_signs(column: _Column, numbers: NDArray[Any]) -> NDArray[Any]:
    """Floats, and each limit as text in one spelling, such as "<=0.5"."""
    cells = zip(column.signs, numbers.tolist(), strict=True)
    return np.array([f"{sign}{x:.15g}" if sign and x == x else x for sign, x in cells], object)


def _decimal_mark(column: _Column, shown: set[str], separator: str | None, body: Body) -> str:
    """The column's own decimal mark, else the one that the other columns show."""
    if len(column.readings) == 1:
        return next(iter(column.readings))
    likely = next(iter(shown)) if len(shown) == 1 else None
    if not column.readings:
        return likely or "."
    point, comma = column.readings["."], column.readings[","]
    differing = np.flatnonzero((point != comma) & ~np.isnan(point))
    if not differing.size:
        return "."
    if likely is None and separator == "," and "," not in "".join(column.texts):
        likely = "."
    if likely is not None and not _looks_grouped(column, likely, differing):
        return likely
    stored = column.stored[~np.isnan(column.stored)]
    if stored.size and not (stored % 1).any():  # Text typed among a workbook's whole numbers.
        for mark, other in ((".", ","), (",", ".")):
            if _looks_grouped(column, other, differing):
                return mark
    at = differing[0]
    raise DataError(
        f"The numbers in column {shorten(column.name)} are ambiguous: "
        f"{shorten(column.texts[at])} on line {body.lines[(column.codes == at).argmax()]} is "
        f'{point[at]:g} with decimal="." and {comma[at]:g} with decimal=",". '
        + advise("Set {decimal}, or remove the marks between thousands.")
    )


def _looks_grouped(column: _Column, decimal: str, differing: Ints) -> bool:
    """Whether the fractions that `decimal` gives sit better as thousands, as in 786 1,041 842."""
    numbers = np.abs(column.readings[decimal])
    marked = [at for at in differing if decimal in column.texts[at]]
    others = np.fmax(np.delete(numbers, differing), np.delete(np.abs(column.stored), differing))
    # On a logarithmic scale, 30 is halfway to a thousand.
    return bool(marked) and bool((others > 30 * numbers[marked].min()).any())


def _values(column: _Column, decimal: str, options: Options, body: Body) -> NDArray[Any] | None:
    """The distinct cells as numbers or dates, or None if any is neither."""
    read = column.readings.get(decimal)
    read = parse_numbers(column.texts, decimal) if read is None else read
    numbers = np.where(np.isnan(column.stored), read, column.stored)
    written = np.array([bool(text) for text in column.texts]) | ~np.isnan(column.stored)
    kind, found = "number", ~np.isnan(numbers)
    if (found == written).all():
        numbers[np.isin(numbers, options.missing_numbers)] = np.nan
        written = ~np.isnan(numbers)
        dates = _formatted(column, written, options.date_format)
        if dates is None:
            dates = numbered_dates(numbers, column.name)
            return integers_if_whole(numbers) if dates is None else dates
        found[:] = False
    else:
        dates = parse_dates(
            column.texts, column.name, dayfirst=options.dayfirst, date_format=options.date_format
        )
    if (~np.isnat(dates)).sum() > found.sum():
        kind, found = "date", ~np.isnat(dates)
        if (found == written).all():
            return dates
    stray = np.flatnonzero((written & ~found)[column.codes])
    if found[column.codes].sum() >= stray.size:
        cell = column.cells[column.codes[stray[0]]]
        finding = (
            f"Column {shorten(column.name)} stays text, because {shorten(cell)} on line "
            f"{body.lines[stray[0]]} is not a {kind} like the rest."
        )
        advice = advise("Correct it, or list it in {missing} if it stands for no value.")
        warn([Doubt("data", finding, advice, column.name)])
    return None


def _formatted(column: _Column, written: Bools, date_format: str | None) -> Dates | None:
    """A column of numbers as dates, if most of them have the form that the user gave."""
    if date_format is None:
        return None
    texts = [
        str(cell).strip() if ok else "" for cell, ok in zip(column.cells, written, strict=True)
    ]
    dates = digit_dates(texts, date_format)
    return dates if 2 * (~np.isnat(dates)).sum() > written.sum() else None


def _words(column: _Column, options: Options) -> NDArray[Any]:
    missing = MISSING_AMONG_WORDS | options.missing_texts
    words = [np.nan if word in missing else word for word in map(tidy, column.cells)]
    return np.array(words, dtype=object)


def _truth_values(words: NDArray[Any]) -> Any:
    """The words as booleans if each is TRUE or FALSE, as R and spreadsheets write them."""
    is_missing = pd.isna(words)
    if is_missing.all() or not all(
        word.lower() in ("true", "false") for word in words[~is_missing]
    ):
        return words
    values = np.array([str(word).lower() == "true" for word in words])
    return pd.arrays.BooleanArray(values, is_missing) if is_missing.any() else values
