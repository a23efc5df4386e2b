"""Read tables as people save them, and reshape them into series."""

from typing import TYPE_CHECKING

from fitpop._core.lazy import on_first_use

if TYPE_CHECKING:
    from fitpop.tables._cells import split_limit
    from fitpop.tables._dates import NAMED_AS_DATE, NAMED_AS_MONTH, as_dates
    from fitpop.tables._encoding import decode
    from fitpop.tables._late_reports import reporting_delay
    from fitpop.tables._line_lists import count_cases
    from fitpop.tables._names import find_column, folded, spelled_alike
    from fitpop.tables._r_data import SeveralTables
    from fitpop.tables._read import read_table
    from fitpop.tables._reshape import add_up, header_times, lengthen, widen
    from fitpop.tables._select import select, within
    from fitpop.tables._spellings import typed_labels
    from fitpop.tables._weeks import week_dates, week_systems
else:
    __getattr__ = on_first_use(__name__)

__all__ = [
    "add_up",
    "as_dates",
    "count_cases",
    "find_column",
    "lengthen",
    "read_table",
    "reporting_delay",
    "select",
    "week_dates",
    "widen",
]
