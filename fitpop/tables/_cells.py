"""What one cell holds, numbers with a decimal point or comma, and a file's grid of cells."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fitpop._core.arrays import Floats, Ints
from fitpop._core.errors import DataError, shorten
from fitpop.tables._date_text import looks_like_date

_LOOKALIKES = str.maketrans("−–－．，’\xa0\u202f\u2009", "---.,'   ")
_CELL_LIMIT = 100_000_000
_COLUMN_LIMIT = 20_000
# With this many dates, a row is a header whose columns are times.
FEWEST_TIMES = 4

# "none" and "nil" are left out: in a column of counts they may mean zero.
MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "n.a", "#n/a", "#na", "<na>", "nan", "nat", "null", "\\n", "missing"}
    | {"unknown", "nd", "n.d.", "n/d", "no data", "?", ".", "..", "...", "…", ":", "-", "--", "---"}
    | {"–", "—", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
)
# Among words, only these are missing: ND is also a state, and "unknown" a group.
MISSING_AMONG_WORDS = frozenset({"", "NA", "N/A", "n/a", "#N/A", "<NA>", "NaN", "nan", "NULL"})

_NUMBER_LIKE = re.compile(r"[-+−]?[.,]?\d+(?:[.,]\d+|[\s'’]\d{3})*(?:[eE][-+]?\d+)?|-?[iI]nf")


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    # The second form of grouping is the Indian one, 12,34,567.
    grouped = rf"(?!0)\d{{1,3}}(?:[{group} ']\d{{3}})+|(?!0)\d\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    fraction = rf"(?:[{decimal}]\d*)?"
    plain = rf"(?:\d+{fraction}|[{decimal}]\d+)(?:[eE][-+]?\d+)?"
    return re.compile(rf"[-+]?(?:{plain}|(?:{grouped}){fraction}|[iI]nf(?:inity)?|INF)")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_PLAIN_CHARACTERS = {
    ".": str.maketrans("", "", "0123456789+-eE."),
    ",": str.maketrans("", "", "0123456789+-eE"),
}
_SIGNS = {"<": "<", ">": ">", "≤": "<=", "≥": ">=", "＜": "<", "＞": ">"}
_TO_PLAIN = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def split_limit(text: str) -> tuple[str, str]:
    """The sign of a cell such as "<5" or "≥ 100", as <, <=, > or >=, and the rest; else no sign."""
    if text[:1] not in _SIGNS:
        return "", text
    sign = _SIGNS[text[0]] + "=" * (text[1:2] == "=")
    return sign[:2], text[1:].removeprefix("=").strip()


def parse_numbers(texts: Sequence[str], decimal: str) -> Floats:
    """The number that each text gives with this decimal mark, or NaN."""
    joined = "".join(texts)
    # Python's float is quick, but would also take 1_000 and "nan".
    if not joined.translate(_PLAIN_CHARACTERS[decimal]):
        try:
            return np.array([text or "nan" for text in texts], dtype=object).astype(np.float64)
        except ValueError:
            pass
    if not joined.isascii():
        texts = [text.translate(_LOOKALIKES) for text in texts]
    matches, plain = _PATTERNS[decimal].fullmatch, _TO_PLAIN[decimal]
    numbers = (float(text.translate(plain)) if matches(text) else np.nan for text in texts)
    return np.fromiter(numbers, np.float64, len(texts))


def with_point(text: str, decimal: str) -> str:
    """A number's digits as they were typed, with a decimal point and no marks between thousands."""
    return text.translate(_LOOKALIKES).translate(_TO_PLAIN[decimal])


def readings(texts: Sequence[str]) -> dict[str, Floats]:
    """The numbers by decimal mark, for each mark with which all but the empty texts are numbers."""
    found = {}
    for mark in _PATTERNS:
        # The first few rule out most wrong marks, and columns of words, at little cost.
        for part in (texts[:100], texts):
            numbers = parse_numbers(part, mark)
            if np.isnan(numbers).sum() > part.count(""):
                break
        else:
            found[mark] = numbers
    return found


def as_numbers(column: "pd.Series[Any]", expected: str = "a number") -> Floats:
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


def integers_if_whole(numbers: Floats) -> NDArray[Any]:
    """Whole numbers as integers, however they were stored."""
    whole = (np.abs(numbers) < 2**53) & (numbers == np.floor(numbers))
    return numbers.astype(np.int64) if whole.all() else numbers


@dataclass(frozen=True)
class Grid:
    """A file's cells: text, or a workbook's numbers. Empty cells hold ""."""

    cells: NDArray[Any]
    lengths: Ints | None = None  # of each row, where rows can differ
    separator: str | None = None
    quoted_start: bool = False  # whether the last row starts with a quotation mark


def is_value(cell: object) -> bool:
    """Whether a cell looks like a number or a date, in any convention."""
    text = str(cell).strip()
    return _NUMBER_LIKE.fullmatch(split_limit(text)[1]) is not None or looks_like_date(text)


def is_word(cell: object) -> bool:
    return str(cell).strip().lower() not in MISSING and not is_value(cell)


def require_size(rows: int, columns: int) -> None:
    if columns > _COLUMN_LIMIT or rows * columns > _CELL_LIMIT:
        raise DataError(
            f"The table spans {rows:,} rows and {columns:,} columns, above the limit of "
            f"{_COLUMN_LIMIT:,} columns or {_CELL_LIMIT:,} cells. Save only the part that you need."
        )
