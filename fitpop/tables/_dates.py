"""Columns of dates, in whatever form they come."""

import re
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fitpop._errors import DataError, shorten
from fitpop.tables._date_text import parse_dates

_NAMED_AS_DATE = re.compile(r"(?<![a-z])(date|datum|fecha)(?![a-z])", re.IGNORECASE)


def as_dates(series: "pd.Series[Any]", *, dayfirst: bool | None = None) -> "pd.Series[Any] | None":
    """The column as datetime64 if it holds dates, else None.

    A week, a month or a `Period` gives its last day. Time zones are dropped and clock times kept.
    Dates such as 03/04/2021 need `dayfirst` unless another of them shows the order.
    """
    if isinstance(series.dtype, pd.PeriodDtype):
        ends = series.dt.end_time.dt.normalize()
        # Periods shorter than a day keep their clock time.
        series = ends.where(ends >= series.dt.start_time, (series + 1).dt.start_time)
    if pd.api.types.is_datetime64_any_dtype(series):
        return pd.Series(series.dt.tz_localize(None).dt.as_unit("us"))
    if pd.api.types.is_numeric_dtype(series):
        dates = numbered_dates(series.to_numpy(np.float64, na_value=np.nan), series.name)
        return None if dates is None else pd.Series(dates, index=series.index, name=series.name)
    if pd.api.types.infer_dtype(series) == "period":
        series = series.map(lambda period: period.end_time.date(), na_action="ignore")
    codes, distinct = pd.factorize(series.astype(str).where(series.notna(), ""))
    texts = [text.strip() for text in distinct.tolist()]
    dates = parse_dates(texts, series.name, dayfirst=dayfirst)[codes]
    found = ~np.isnat(dates)
    stray = np.flatnonzero(~found & np.array([bool(text) for text in texts], dtype=bool)[codes])
    if found.sum() < max(stray.size, 1):
        return None
    if stray.size:
        raise DataError(
            f"Column {shorten(series.name)} holds dates, but row {stray[0] + 1} has "
            f"{shorten(series.iloc[stray[0]])}, which is not one. Correct it or leave it empty."
        )
    return pd.Series(dates, index=series.index, name=series.name)


def numbered_dates(numbers: NDArray[np.float64], name: object) -> NDArray[np.datetime64] | None:
    """Dates from 20210304 or a spreadsheet's day numbers, in a column that is named as dates."""
    known = numbers[~np.isnan(numbers)]
    if not known.size or not _NAMED_AS_DATE.search(str(name)) or (known != known.round()).any():
        return None
    # 1982 to 2064. R, SAS and Stata count days from other origins, and stay below this range.
    if known.min() >= 30_000 and known.max() <= 60_000:
        return np.asarray(np.datetime64("1899-12-30", "us") + numbers.astype("timedelta64[D]"))
    if known.min() >= 1700_01_01 and known.max() <= 2200_01_01:
        parts = {"year": numbers // 10_000, "month": numbers // 100 % 100, "day": numbers % 100}
        dates = pd.to_datetime(pd.DataFrame(parts), errors="coerce")
        if dates.count() == known.size:
            return np.asarray(dates, "datetime64[us]")
    return None
