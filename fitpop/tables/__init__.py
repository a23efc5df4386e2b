"""Read tables as people save them, and reshape them into series."""

from fitpop.tables._dates import as_dates
from fitpop.tables._line_lists import count_cases
from fitpop.tables._names import find_column
from fitpop.tables._read import read_table
from fitpop.tables._reshape import add_up, lengthen, widen
from fitpop.tables._select import select
from fitpop.tables._weeks import week_dates

__all__ = [
    "add_up",
    "as_dates",
    "count_cases",
    "find_column",
    "lengthen",
    "read_table",
    "select",
    "week_dates",
    "widen",
]
