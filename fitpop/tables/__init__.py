"""Read tables as people save them, and reshape them into series."""

from fitpop.tables._dates import as_dates
from fitpop.tables._names import find_column
from fitpop.tables._read import read_table
from fitpop.tables._weeks import week_dates

__all__ = ["as_dates", "find_column", "read_table", "week_dates"]
