"""What one cell holds, and the grid of cells that a file gives before it is understood."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fitpop._core.errors import DataError
from fitpop.tables._date_text import looks_like_date
from fitpop.tables._numbers import split_limit

CELL_LIMIT = 100_000_000
COLUMN_LIMIT = 20_000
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


@dataclass(frozen=True)
class Grid:
    """A file's cells: text, or a workbook's numbers. Empty cells hold ""."""

    cells: NDArray[Any]
    lengths: NDArray[np.int64] | None = None  # of each row, where rows can differ
    separator: str | None = None
    quoted_start: bool = False  # whether the last row starts with a quotation mark


def is_value(cell: object) -> bool:
    """Whether a cell looks like a number or a date, in any convention."""
    text = str(cell).strip()
    return _NUMBER_LIKE.fullmatch(split_limit(text)[1]) is not None or looks_like_date(text)


def is_word(cell: object) -> bool:
    return str(cell).strip().lower() not in MISSING and not is_value(cell)


def require_size(rows: int, columns: int) -> None:
    if columns > COLUMN_LIMIT or rows * columns > CELL_LIMIT:
        raise DataError(
            f"The table spans {rows:,} rows and {columns:,} columns, above the limit of "
            f"{COLUMN_LIMIT:,} columns or {CELL_LIMIT:,} cells. Save only the part that you need."
        )
