"""Wide tables, with a column for each series, to a row for each series and time."""

from collections.abc import Sequence

import pandas as pd

from fitpop._core.errors import SettingError, shorten
from fitpop.tables._cells import require_size
from fitpop.tables._names import find_column


def lengthen(
    frame: pd.DataFrame, *, columns: Sequence[str], series: str, value: str
) -> pd.DataFrame:
    """Put `columns` below each other as the new column `value`, with their names in `series`.

    The other columns are repeated for each, so that `by=series` gives a group for each column.
    """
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
