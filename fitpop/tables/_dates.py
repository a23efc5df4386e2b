"""Columns of dates, in whatever form they come."""

import re
from typing import Any

import numpy as np
import pandas as pd

from fitpop._core.advice import advise
from fitpop._core.arrays import Floats
from fitpop._core.errors import DataError, shorten
from fitpop.tables._date_text import Dates, digit_dates, parse_dates
from fitpop.tables._weeks import NAMED_AS_WEEK, week_ends, week_systems

NAMED_AS_DATE = re.compile(r"(?<![a-z])(date|datum|fecha)(?![a-z])", re.IGNORECASE)
NAMED_AS_MONTH = re.compile(r"month|yyyymm|yearmon|mois|monat|\bmes\b", re.IGNORECASE)
_WEEKS, _MONTHS = np.arange(1, 54), np.arange(1, 13)
_DIGIT_FORMATS = ("%y%m%d", "%d%m%y", "%m%d%y", "%d%m%Y", "%m%d%Y")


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
        numbers = series.to_numpy(np.float64, na_value=np.nan)
        _refuse_coded_dates(np.unique(numbers[np.isfinite(numbers)]), str(series.name))
        dates = numbered_dates(numbers, series.name, is_time=True)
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


def _refuse_coded_dates(known: Floats, name: str) -> None:
    """As numbers, 210331, 31.03 and 2020.52 would leap at each new month or year."""
    if not known.size or known[0] < 1 or known[-1] >= 1e8:
        return
    named_part = NAMED_AS_WEEK.search(name) or NAMED_AS_MONTH.search(name)
    has_year = named_part and known[0] > 1800 and known[-1] < 2200
    numbers = f"Column {shorten(name)} holds numbers such as"
    if (known == known.round()).all():
        if named_part and known[0] > 1800_00 and known[-1] < 2200_00:
            return
        if date_format := _digit_format(known, name):
            raise DataError(
                f"{numbers} {known[-1]:.0f}, which look like dates. "
                + advise("Give their form with {date_format}, ")
                + f'such as "{date_format}", or write them as 2021-03-14.'
            )
    elif np.allclose(known, known.round(2), 0, 1e-9):
        after_point = (100 * known).round() % 100
        if has_year and np.isin(after_point, _WEEKS).all():
            raise DataError(
                f"{numbers} {known[-1]:.2f}, which look like a year and a week or a month. "
                "Write 2021-W05 or 2021-05."
            )
        if NAMED_AS_DATE.search(name) and known[-1] < 32 and np.isin(after_point, _MONTHS).all():
            raise DataError(
                f"{numbers} {known[-1]:.2f}, which look like dates without a year. "
                "Write them as 2021-03-14."
            )


def _digit_format(known: Floats, name: str) -> str | None:
    """A format that makes a date of each of these sorted, distinct whole numbers."""
    # 032921 loses its zero and passes for a day number, but day numbers do not all end alike.
    end_in_years = len(np.unique(known // 100)) > 3 and np.ptp(known % 100) <= 10
    if known[-1] < 100_000 and not (end_in_years and NAMED_AS_DATE.search(name)):
        return None
    for date_format in _DIGIT_FORMATS:
        # The first few rule out most formats at little cost.
        parts = ([f"{number:.0f}" for number in part] for part in (known[:20], known))
        if not any(np.isnat(digit_dates(texts, date_format)).any() for texts in parts):
            return date_format
    return None


def numbered_dates(numbers: Floats, name: object, *, is_time: bool = False) -> Dates | None:
    """Dates from 20210304, 202109 or a spreadsheet's day numbers.

    The column's name must say that it holds them, unless it `is_time` and the digits tell.
    """
    known = numbers[~np.isnan(numbers)]
    if not known.size or (known != known.round()).any():
        return None
    named = bool(NAMED_AS_DATE.search(str(name)))
    # 1982 to 2064. R, SAS and Stata count days from other origins, and stay below this range.
    if named and known.min() >= 30_000 and known.max() <= 60_000:
        if _digit_format(np.unique(known), str(name)):
            return None
        return np.asarray(np.datetime64("1899-12-30", "us") + numbers.astype("timedelta64[D]"))
    if (named or is_time) and known.min() >= 1700_01_01 and known.max() <= 2200_01_01:
        parts = {"year": numbers // 10_000, "month": numbers // 100 % 100, "day": numbers % 100}
        dates = pd.to_datetime(pd.DataFrame(parts), errors="coerce")
        if dates.count() == known.size:
            return np.asarray(dates, "datetime64[us]")
    if known.min() >= 1800_01 and known.max() <= 2200_01 and np.isin(known % 100, _WEEKS).all():
        return _weeks_or_months(numbers, str(name), is_time)
    return None


def _weeks_or_months(numbers: Floats, name: str, is_time: bool) -> Dates | None:
    """202105 as the last day of a week or a month. As a number, it would leap at each new year."""
    year, part = np.divmod(numbers, 100)
    absent, could_be_months = np.isnan(numbers), np.nanmax(part) <= 12
    if could_be_months and NAMED_AS_MONTH.search(name):
        following = (
            np.nan_to_num((year - 1970) * 12 + part).astype(np.int64).astype("datetime64[M]")
        )
        ends = following.astype("datetime64[us]") - np.timedelta64(1, "D")
        return np.where(absent, np.datetime64("NaT", "us"), ends)
    may_be_weeks = NAMED_AS_WEEK.search(name) or (is_time and not could_be_months)
    if may_be_weeks and (systems := week_systems(year, part, name)):
        return week_ends(year, part, systems[0]).astype("datetime64[us]")
    if is_time:
        raise DataError(
            f"Column {shorten(name)} holds numbers such as {np.nanmax(numbers):.0f}, which look "
            "like a year and a week or a month, but which it is cannot be told. Put 'week' or "
            "'month' in its name and check any week 53, or write 2021-W05 or 2021-05."
        )
    return None
