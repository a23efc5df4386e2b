"""Wide tables, with a column for each series, to a row for each series and time."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fitpop._core.errors import DataError, SettingError, shorten
from fitpop.tables._cells import FEWEST_TIMES, require_size
from fitpop.tables._date_text import looks_like_date, parse_dates
from fitpop.tables._names import find_column


def header_times(frame: pd.DataFrame, dayfirst: bool | None = None) -> dict[Any, Any]:
    """By column, the date or else the number that its name gives, if several do."""
    # R puts an X in front of a name that starts with a digit.
    texts = {name: re.sub(r"^[xX](?=\d)|\.0$", "", str(name).strip()) for name in frame}
    dated = {name: text for name, text in texts.items() if looks_like_date(text)}
    if len(dated) >= FEWEST_TIMES:
        dates = parse_dates(list(dated.values()), "the header", dayfirst=dayfirst)
        for name in np.array(list(dated), dtype=object)[np.isnat(dates)][:1]:
            raise DataError(f"The header holds dates, but {shorten(name)} is none. Correct it.")
        return dict(zip(dated, dates, strict=True))
    numbers = {name: int(text) for name, text in texts.items() if re.fullmatch(r"[0-9]+", text)}
    return numbers if len(numbers) >= FEWEST_TIMES else {}


def lengthen(
    frame: pd.DataFrame,
    *,
    columns: Sequence[str] | None = None,
    series: str,
    value: str,
    dayfirst: bool | None = None,
) -> pd.DataFrame:
    """Put `columns` below each other as the new column `value`, with their names in `series`.

    The other columns are repeated for each, so that `by=series` gives a group for each column.

    Without `columns`, they are those whose names are dates, or else numbers such as years, and
    `series` holds those times. `dayfirst` says whether 03/04/2021 is in April.
    """
    if columns is None:
        times = header_times(frame, dayfirst)
        if not times:
            raise DataError(
                f"Fewer than {FEWEST_TIMES} of the names {shorten(list(frame), 200)} are dates or "
                "numbers. List the columns to lengthen."
            )
        long = lengthen(frame, columns=list(times), series=series, value=value)
        long[series] = pd.Series(list(times.values())).repeat(len(frame)).to_numpy()
        return long
    if isinstance(columns, str) or not len(columns):
        raise SettingError(f"columns must be a list of columns, not {shorten(columns)}.")
    frame = frame.reset_index(drop=True)
    stacked = [find_column(frame, name) for name in columns]
    if len(set(stacked)) < len(stacked):
        raise SettingError(f"columns names a column twice: {shorten(columns)}.")
    kept = frame.drop(columns=stacked)
    if series == value or series in kept or value in kept:
        raise SettingError("series and value must be two names that no other column has.")
    require_size(len(frame) * len(stacked), kept.shape[1] + 2)
    blocks = [kept.join(pd.DataFrame({series: str(name), value: frame[name]})) for name in stacked]
    return pd.concat(blocks, ignore_index=True)
