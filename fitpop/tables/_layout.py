"""Where the table lies in a grid: below titles and a header, above totals and notes."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fitpop._core.advice import advise
from fitpop._core.arrays import Bools, Ints
from fitpop._core.doubts import Doubt, warn
from fitpop._core.errors import DataError, shorten
from fitpop.tables._cells import FEWEST_TIMES, Grid, integers_if_whole, is_value, is_word
from fitpop.tables._date_text import looks_like_date
from fitpop.tables._names import column_names, tidy

Cells = NDArray[Any]

_SAMPLE_ROWS, _MOST_TITLES = 200, 20
_TOTAL = re.compile(
    r"(grand )?(totals?|totale|totaal|totalt|sum|summe|suma|gesamt|insgesamt|mean|average"
    r"|итого|всего|合计|总计|合計)\b",
    re.IGNORECASE,
)
_UNIT = re.compile(r"[(\[].*[)\]]|%|-")
# Smaller counts add up to their neighbour by chance.
_LEAST_TOTAL = 20


@dataclass(frozen=True)
class Body:
    """Each column's cells by name, and the line of the file that each row came from."""

    columns: dict[str, Cells]
    lines: Ints


def find_body(grid: Grid, header: int | None, names: Sequence[str] | None) -> Body:
    cells = grid.cells
    filled = cells != ""
    rows = np.flatnonzero(filled.any(axis=1))
    if not rows.size:
        raise DataError("The file is empty. Expected a header and rows of data.")
    sample = rows[rows >= (header or 0)][:_SAMPLE_ROWS]
    values = _each(is_value, cells[sample])
    late = slice(len(sample) // 3, None)
    numeric = values[late].sum(axis=0) * 2 >= np.maximum(filled[sample][late].sum(axis=0), 1)

    if header is None:
        header = _find_header(cells, sample, values, numeric, names is not None)
    if header > len(cells) or (not header and names is None):
        raise DataError(
            "No header was found above the data. Add a row of column names, "
            + advise("give its line with {header}, or name the columns with {column_names}.")
        )
    rows = _without_notes(cells, rows[rows >= header], numeric)
    if not rows.size:
        raise DataError("The file has a header but no rows of data.")

    labels = [tidy(cell) for cell in cells[header - 1]] if header else [""] * cells.shape[1]
    if grid.lengths is not None:
        width = int(grid.lengths[header - 1 if header else rows[0]])
        if _lacks_row_name_label(grid, rows, width):
            labels, width = ["", *labels[:-1]], width + 1
        _check_lengths(grid, rows, width, labels)
    in_use = filled[rows].any(axis=0)
    kept = [place for place, label in enumerate(labels) if label or in_use[place]]
    if header and len(kept) > 1 and not labels[kept[0]] and _counts_rows(cells[rows, kept[0]]):
        kept = kept[1:]
    if len(kept) == 1 and (gaps := np.flatnonzero(np.diff(rows) > 1)).size:
        finding = f"Empty lines were skipped, the first being line {rows[gaps[0]] + 2}."
        advice = "If they are missing values of the only column, write NA in them."
        warn([Doubt("data", finding, advice)])
    return _body(cells, rows, {place: labels[place] for place in kept}, names)


def named_body(grid: Grid, names: Sequence[str] | None) -> Body:
    """The body of a grid that is known to be a header and rows, and nothing else."""
    if len(grid.cells) < 2 or not grid.cells.size:
        raise DataError("The table has no rows of data.")
    return _body(grid.cells, np.arange(1, len(grid.cells)), dict(enumerate(grid.cells[0])), names)


def _body(cells: Cells, rows: Ints, labels: dict[int, str], names: Sequence[str] | None) -> Body:
    if names is not None and len(names) != len(labels):
        raise DataError(f"names has {len(names)} entries for {len(labels)} columns. Give one each.")
    final = column_names(names or labels.values())
    return Body({name: cells[rows, at] for name, at in zip(final, labels, strict=True)}, rows + 1)


def _each(test: Any, cells: Cells) -> Bools:
    return np.asarray(np.frompyfunc(test, 1, 1)(cells), dtype=bool)


def _find_header(cells: Cells, sample: Ints, values: Bools, numeric: Bools, named: bool) -> int:
    """The header's line, counted from 1, or 0 if there is none."""
    head = cells[sample]
    for row in range(min(len(sample) - 1, _MOST_TITLES)):
        dates, below = _each(lambda cell: looks_like_date(str(cell).strip()), head[row : row + 2])
        # Dates across the header stand above numbers. A row of data has dates below its own.
        if np.sum(dates & ~below & values[row + 1]) >= FEWEST_TIMES and not (dates & below).any():
            return int(sample[row]) + 1
        if values[row].sum() > 1:
            break
    filled, words = head != "", _each(is_word, head)
    counts = filled.sum(axis=1)
    usual = np.sort(counts[len(sample) // 3 :])[(len(sample) - len(sample) // 3) // 2]
    # The column of row names has no label, so a header may be one cell short.
    wide = counts >= usual - 1
    is_data = (values & numeric).any(axis=1) & ~(words & numeric).any(axis=1) & (counts * 2 > usual)
    if not is_data.any():
        return int(sample[counts.argmax()]) + 1
    start = int(is_data.argmax())

    above = np.flatnonzero((wide & words.any(axis=1))[:start])
    full = above[counts[above] >= usual]
    wordy = above[~values[above].any(axis=1)]
    by_preference = (np.intersect1d(full, wordy), wordy[counts[wordy] > 1], full, wordy)
    candidates = next((rows for rows in by_preference if rows.size), None)
    if candidates is None:
        if named or not words[start].any():
            return 0
        finding = f"Line {sample[start] + 1} was taken as the header, though it holds numbers."
        advice = advise(
            "If it is data, name the columns with {column_names}; if not, set {header}."
        )
        warn([Doubt("data", finding, advice)])
        return int(sample[start]) + 1

    # A blank line parts the header from what stands above it.
    breaks = np.flatnonzero(np.diff(sample[candidates]) > 1)
    block = candidates[breaks[-1] + 1 :] if breaks.size else candidates
    variety = [
        0 if _is_units(head[row]) and row > block[0] else len(set(head[row]) - {""})
        for row in block
    ]
    best = [
        int(sample[row]) + 1 for row, n in zip(block, variety, strict=True) if n == max(variety)
    ]
    if len(best) > 1:
        raise DataError(
            f"The header could be line {best[0]} or line {best[1]}. "
            + advise("Give its line with {header}.")
        )
    return best[0]


def _is_units(row: Cells) -> bool:
    texts = [tidy(cell) for cell in row if cell != ""]
    return all(_UNIT.fullmatch(text) for text in texts)


def _without_notes(cells: Cells, rows: Ints, numeric: Bools) -> Ints:
    """Leave out a row of units at the top, and totals and footnotes at the bottom."""

    def has_no_values(row: int) -> bool:
        return bool(numeric.any()) and not any(map(is_value, cells[row]))

    def is_note(row: int) -> bool:
        place = int((cells[row] != "").argmax())
        first = cells[row, place]
        if _TOTAL.match(tidy(first)):
            # A label that comes again is a series of a long table.
            return bool((cells[rows, place] == first).sum() == 1)
        alone = (cells[row] != "").sum() == 1 and cells.shape[1] > 1
        apart = not (cells[row - 1] != "").any()
        stands_out = numeric[place] or apart or ":" in str(first)
        return has_no_values(row) and is_word(first) and (apart or (alone and stands_out))

    start, end = 0, len(rows)
    if end > 1 and has_no_values(rows[0]):
        words = _each(is_word, cells[rows[0]][numeric])
        # In a single column, a dash is a missing value.
        units = _is_units(cells[rows[0]]) and (words.any() or cells.shape[1] > 1)
        start = int(words.sum() > 1 or units)
    while end > max(start + 1, len(rows) - _SAMPLE_ROWS) and is_note(rows[end - 1]):
        end -= 1
    for row in [*rows[:start], *rows[end:]]:
        text = " ".join(str(cell) for cell in cells[row] if cell != "")
        finding = f"Line {row + 1}, {shorten(text, 50)}, was left out as units, a total or a note."
        advice = "Delete it from the file if that is right, and correct it if not."
        warn([Doubt("data", finding, advice)])
    return rows[start:end]


def _lacks_row_name_label(grid: Grid, rows: Ints, width: int) -> bool:
    """Whether the header is one short because each row starts with its name, as R writes it."""
    if grid.lengths is None or (grid.lengths[rows] != width + 1).any():
        return False
    if not (grid.cells[rows, width] != "").any():
        return False
    numbered = _counts_rows(grid.cells[rows, 0])
    header_is_quoted_too = grid.quoted_start and (numbered or grid.separator in (" ", "\t"))
    return header_is_quoted_too or (numbered and grid.separator == " ")


def _counts_rows(cells: Cells) -> bool:
    return any(
        all(str(cell) == str(number) for number, cell in enumerate(cells, first))
        for first in (0, 1)
    )


def _check_lengths(grid: Grid, rows: Ints, width: int, labels: list[str]) -> None:
    assert grid.lengths is not None
    lengths = grid.lengths[rows]
    named = max((place for place, label in enumerate(labels, 1) if label), default=width)
    too_long, too_short = (grid.cells[rows, width:] != "").any(axis=1), lengths < named
    wrong = too_long | too_short if grid.separator == " " else too_long
    if wrong.any():
        row = wrong.argmax()
        raise DataError(
            f"Line {rows[row] + 1} has {lengths[row]} cells, but the table has {width} columns. "
            "Put quotation marks around cells that hold the separator and write NA in empty ones, "
            + advise("or set {separator} or {header}.")
        )
    if too_short.any():
        row = too_short.argmax()
        finding = (
            f"Line {rows[row] + 1} has {lengths[row]} of {named} cells, and its last ones were "
            f"taken as missing (short lines: {too_short.sum():,})."
        )
        warn([Doubt("data", finding, "Check that no cell has shifted.")])


def without_total(table: pd.DataFrame, lines: Ints) -> pd.DataFrame:
    """Leave out a last or first row that is plainly a total, and report one that may be."""
    if len(table) < 3:
        return table
    numeric = table.select_dtypes("number")
    columns = numeric.to_numpy(np.float64).T
    for row, rest in ((-1, slice(None, -1)), (0, slice(1, None))):
        sums = {}
        for name, values in zip(numeric, columns, strict=True):
            terms = values[rest][np.isfinite(values[rest]) & (values[rest] != 0)]
            if len(terms) > 1 and values[row] and np.isclose(terms.sum(), values[row], 1e-9, 0):
                sums[str(name)] = len(terms) > 3 and abs(values[row]) >= _LEAST_TOTAL
        if not sums:
            continue
        first = table.iloc[:, 0].isna().to_numpy()
        unlabelled = first[row] and not first[rest].any()
        all_summed = 1 < len(sums) == numeric.iloc[row].count() and any(sums.values())
        found = f"Line {lines[row]} holds the sum of the other rows in {shorten(list(sums))}"
        if unlabelled or (all_summed and table.iloc[row].count() == len(sums)):
            finding = f"{found}, and was left out as a total."
            warn([Doubt("data", finding, "Delete it if that is right.", sums)])
            kept = table.iloc[rest].copy()
            for name in numeric:
                kept[name] = integers_if_whole(kept[name].to_numpy(np.float64))
            return kept
        if any(sums.values()):
            advice = "It was kept as data: if it is a total, delete it."
            warn([Doubt("data", f"{found}.", advice, sums)])
    return table
