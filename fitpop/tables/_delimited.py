"""Text to a grid of cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fitpop._core.doubts import Doubt, warn
from fitpop._core.errors import DataError, shorten
from fitpop.tables._cells import Grid, is_value, is_word, require_size

_SEPARATORS = "\t;,| "  # in order of preference
_SAMPLE_LINES = 200
_DECLARATION = re.compile(r'"?sep=([^\w\n"])"?[,;\t]*(?=\n)', re.IGNORECASE)
_COMMENTS = re.compile(r"(?:#.*\n|\n)+")
# Code fences, and the rule below a header.
_DECORATION = re.compile(r"^(?:```\w*|[ |:+]*[-=]{3,}[ |:+][-= |:+]*[-=]{3}[ |:+]*)$", re.MULTILINE)


def text_grid(text: str, separator: str | None) -> Grid:
    """Split text into cells. Blank lines stay, so that rows keep their numbers."""
    if declared := _DECLARATION.match(text):
        separator, text = separator or declared[1], text[declared.end() :]
    if comments := _COMMENTS.match(text):
        text = _without_comments(comments[0], text[comments.end() :])
    if any(mark in text for mark in ("```", "---", "===")):
        text = _DECORATION.sub("", text)
    separator = separator or _find_separator(text)
    if separator == " ":
        text = "\n".join(line.strip() for line in text.replace("\t", " ").split("\n"))
    data = text.encode(errors="replace")

    # pandas pads short rows without a trace, so their lengths are counted apart.
    rows = _rows(io.TextIOWrapper(io.BytesIO(data), encoding="utf-8"), separator)
    try:
        lengths = np.fromiter(map(len, rows), np.int64)
        width = int(lengths.max(initial=1))
        require_size(len(lengths), width)
        frame = pd.read_csv(
            # A first row of full width tells pandas how many columns to expect.
            io.BytesIO(separator.join("x" * width).encode() + b"\n" + data),
            sep=separator,
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=True,
        )
    except (csv.Error, pd.errors.ParserError):
        odd = (number for number, line in enumerate(text.split("\n"), 1) if line.count('"') % 2)
        raise DataError(
            "A quotation mark is never closed, or a cell is far too long, on or after line "
            f"{next(odd, 1)}. Close the quotation or remove the mark."
        ) from None
    if len(frame) != len(lengths):
        raise DataError("The rows cannot be told apart. Check the file's quotation marks.")
    cells = frame.to_numpy()
    if len(cells) < text.count("\n"):
        warn(_rows_inside_quotes(cells, separator))
    last_line = text[-200_000:].rstrip().rpartition("\n")[2]
    return Grid(cells, lengths, separator, last_line.startswith('"'))


def _rows_inside_quotes(cells: NDArray[Any], separator: str) -> list[Doubt]:
    """Two stray quotation marks make one cell of all the rows between them."""
    for place, cell in enumerate(cells.flat):
        if "\n" in cell and cell.partition("\n")[2].count(separator) >= cells.shape[1] - 1:
            finding = (
                f"A quoted cell from line {place // cells.shape[1] + 1} on, {shorten(cell, 50)}, "
                "seems to hold whole rows."
            )
            return [Doubt("data", finding, "If so, remove the stray quotation mark.")]
    return []


def _rows(lines: Iterable[str], separator: str) -> Any:
    return csv.reader(lines, delimiter=separator, skipinitialspace=True)


def _without_comments(comments: str, rest: str) -> str:
    """Blank the leading comments, but for a last one that is the header, as NumPy writes it."""
    lines = comments.split("\n")[:-1]
    kept = [""] * len(lines)
    if any(map(is_value, re.split(r"[\s,;]+", rest.partition("\n")[0][:1000]))):
        kept[-1] = lines[-1].removeprefix("#")
    elif re.match(r"#\w*[,;\t]", lines[-1]):
        kept[-1] = lines[-1]
    return "\n".join([*kept, rest])


def _find_separator(text: str) -> str:
    """The separator that cuts most lines into the same number of sensible cells."""
    lines = [line for line in text[:200_000].split("\n") if line.strip()][:_SAMPLE_LINES]
    best, best_score = None, 0.0
    for separator in _SEPARATORS:
        spaced = (line.replace("\t", " ").strip() for line in lines)
        try:
            rows = list(_rows(spaced if separator == " " else lines, separator))
        except csv.Error:
            continue
        widths = Counter(len(row) for row in rows if len(row) > 1)
        if not widths:
            continue
        width, count = widths.most_common(1)[0]
        cells = [cell for row in rows if len(row) == width for cell in row[:50] if cell]
        if separator == " " and count * 2 < len(rows):
            continue
        if not cells or _is_one_column(rows, separator):
            continue
        score = count * (0.25 + sum(map(is_value, cells)) / len(cells))
        # Spaces also stand inside names and dates, so they must win clearly.
        score *= 0.5 if separator == " " else 1
        if score > best_score:
            best, best_score = separator, score
    # A file of one column is split at a character that it does not have.
    return best or "\x1f"


def _is_one_column(rows: list[list[str]], separator: str) -> bool:
    """Whether the separator stands only inside values (1,5 or 4 May 2021) or in titles."""
    for place, row in enumerate(rows):
        if is_value(separator.join(row)):
            rest = rows[place:]
            header = rows[place - 1] if place else row
            if len(header) > 1 and sum(len(row) > 1 for row in rest) >= len(rest) / 2:
                return False
            return sum(not is_word(separator.join(row)) for row in rest) > len(rest) / 2
    return False
