"""The ways in which dates are written, and the choice between day first and month first."""

import datetime
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fitpop._core.advice import advise
from fitpop._core.arrays import Floats
from fitpop._core.errors import DataError, SettingError, shorten
from fitpop.tables._weeks import NAMED_AS_WEEK, week_ends

Dates = NDArray[np.datetime64]

# Spelled out because the standard library's names follow the locale.
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
_MONTHS = {
    name[:length]: number
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for length in (3, 4, None)
}
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
_MONTH = rf"(?P<month>{'|'.join(_MONTHS)})\.?"
_DAY = r"(?P<day>\d\d?)(?:st|nd|rd|th)?"
_YEAR = r"(?P<year>\d{4}|\d\d)"
_CLOCK = (
    r"(?:(?:t|,? )(?P<hour>[01]?\d|2[0-3]):(?P<minute>[0-5]\d)(?::(?P<second>[0-5]\d(?:\.\d+)?))?"
    r" ?(?P<half>[ap]m)? ?(?:z|utc|gmt|[+-]\d\d(?::?\d\d)?)?)?"
)
_FORMS = [
    re.compile(form, re.ASCII)
    for form in (
        rf"(?P<year>\d{{4}})[-/.](?P<month>\d\d?)[-/.]{_DAY}{_CLOCK}",
        rf"(?P<left>\d\d?)(?P<mark>[-/.]) ?(?P<right>\d\d?)(?P=mark) ?{_YEAR}{_CLOCK}",
        rf"{_WEEKDAY}{_DAY}\.?[-/ ]?{_MONTH},?[-/ ]?{_YEAR}{_CLOCK}",
        rf"{_WEEKDAY}{_MONTH}[-/ ]{_DAY},?[-/ ]{_YEAR}{_CLOCK}",
        r"(?P<year>\d{4})[- ]?w(?P<week>\d\d?)(?:-(?P<weekday>[1-7]))?",
        r"(?P<year>\d{4})-(?P<month>\d\d)",
        rf"{_MONTH}[- ](?P<year>\d{{4}})",
    )
]
_FIELDS = ("year", "month", "day", "left", "right", "week", "weekday", "seconds", "dotted")
_YEAR_AND_PART = re.compile(r"^(\d{4})-(\d\d?)$", re.ASCII)
_PLAIN_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d{1,6})?)?)?", re.ASCII)


def looks_like_date(text: str) -> bool:
    return _match(text) is not None


def parse_dates(
    texts: Sequence[str], column: object, *, dayfirst: bool | None, date_format: str | None = None
) -> Dates:
    """The date that each text gives, or NaT."""
    if date_format is not None:
        dates = _with_format(texts, date_format)
        if not np.isnat(dates).all():
            return dates
    if NAMED_AS_WEEK.search(str(column)):
        texts = [_YEAR_AND_PART.sub(r"\1-W\2", text) for text in texts]
    if all(_PLAIN_ISO.fullmatch(text) for text in texts if text):
        return _with_format(texts, "ISO8601")
    if not any(map(looks_like_date, texts[:1000])):
        return np.full(len(texts), "NaT", "datetime64[us]")

    fields = np.fromiter(map(_fields, texts), np.dtype((np.float64, len(_FIELDS))), len(texts))
    written_year, month, day, left, right, week, weekday, seconds, dotted = fields.T
    year = _with_century(written_year)
    dates = _calendar(year, month, day)
    if not _are_not_months(year, month, day):
        next_firsts = _calendar(year + (month == 12), month % 12 + 1, np.ones_like(day))
        dates = np.where(np.isnan(day), next_firsts - np.timedelta64(1, "D"), dates)
    days_early = (7 - np.nan_to_num(weekday, nan=7)).astype("timedelta64[D]")
    dates = np.where(np.isnan(week), dates, week_ends(year, week, "iso") - days_early)

    rows = np.flatnonzero(~np.isnan(left))
    if rows.size:
        left, right, shown = left[rows], right[rows], [texts[row] for row in rows.tolist()]
        by_day, by_month = _calendar(year[rows], right, left), _calendar(year[rows], left, right)
        settled = dayfirst is not None
        if dayfirst is None:
            dayfirst = _day_is_first(by_day, by_month, bool(dotted[rows].all()), shown, column)
        dates[rows] = by_day if dayfirst else by_month
        if not settled and (written_year[rows] < 100).all():
            by_year = _calendar(_with_century(left), right, written_year[rows])
            if np.ptp(by_year) < np.ptp(dates[rows]):
                raise DataError(
                    f"In column {shorten(column)}, {shorten(shown[0])} may start with the year. "
                    + advise('Give the order with {date_format}, such as "%y-%m-%d" or "%d/%m/%y".')
                )
    clock = np.round(np.nan_to_num(seconds) * 1e6).astype("timedelta64[us]")
    return np.asarray(dates + clock)


def digit_dates(texts: Sequence[str], date_format: str) -> Dates:
    """Dates that look like numbers, or NaT. They must fill the format, but for a leading zero."""
    dates = np.full(len(texts), "NaT", "datetime64[us]")
    for padded in (texts, [f"0{text}" for text in texts]):
        read = _with_format(padded, date_format)
        exact = pd.Series(read).dt.strftime(date_format).to_numpy(object) == np.array(
            padded, object
        )
        dates = np.where(exact, read, dates)
    return dates


def _with_format(texts: Sequence[str], date_format: str) -> Dates:
    try:
        dates = pd.to_datetime(pd.Series(texts, dtype=object), format=date_format, errors="coerce")
        return dates.dt.tz_localize(None).to_numpy("datetime64[us]")
    except (ValueError, re.error) as error:
        raise SettingError(
            f'date_format is {shorten(date_format)}: {error}. Expected one such as "%d/%m/%Y".'
        ) from None


def _match(text: str) -> re.Match[str] | None:
    lowered = text.lower()
    for form in _FORMS:
        if match := form.fullmatch(lowered):
            return match
    return None


def _fields(text: str) -> list[float]:
    match = _match(text)
    if match is None:
        return [np.nan] * len(_FIELDS)
    parts = {name: part for name, part in match.groupdict().items() if part}
    hour = int(parts.get("hour", 0))
    if "half" in parts:
        hour = hour % 12 + 12 * (parts["half"] == "pm")
    parts["seconds"] = (
        3600 * hour + 60 * int(parts.get("minute", 0)) + float(parts.get("second", 0))
    )
    parts["dotted"] = parts.get("mark") == "."
    parts["month"] = _MONTHS.get(parts.get("month", ""), parts.get("month", np.nan))
    return [float(parts.get(name, np.nan)) for name in _FIELDS]


def _with_century(year: Floats) -> Floats:
    """Put two-digit years in the past, unless that would tear the series apart."""
    short = year < 100
    latest = datetime.date.today().year + 1
    full = np.where(short, latest - (latest - year) % 100, year)
    if (np.diff(np.unique(full[short])) > 50).any():
        return np.where(short & (full < latest - 50), full + 100, full)
    return full


def _calendar(year: Floats, month: Floats, day: Floats) -> Dates:
    months = ((year - 1970) * 12 + month - 1).astype("timedelta64[M]") + np.datetime64("1970-01")
    dates = months + (day - 1).astype("timedelta64[D]")
    exists = (month >= 1) & (month <= 12) & (dates.astype("datetime64[M]") == months)
    return np.where(exists, dates, np.datetime64("NaT", "D"))


def _are_not_months(year: Floats, month: Floats, day: Floats) -> bool:
    """Whether texts such as 2010-11 are seasons or numbered weeks, or stand among full dates."""
    rows = np.isnan(day) & ~np.isnan(month)
    year, month = year[rows], month[rows]
    seasons = ((year + 1) % 100 == month).all()
    return bool(seasons or ((month < 1) | (month > 12)).any() or not np.isnan(day).all())


def _day_is_first(
    by_day: Dates, by_month: Dates, dotted: bool, texts: Sequence[str], column: object
) -> bool:
    only_day = np.flatnonzero(~np.isnat(by_day) & np.isnat(by_month))
    only_month = np.flatnonzero(np.isnat(by_day) & ~np.isnat(by_month))
    if only_day.size and only_month.size:
        raise DataError(
            f"Column {shorten(column)} has the day first in {shorten(texts[only_day[0]])} and the "
            f"month first in {shorten(texts[only_month[0]])}. Write all its dates in one order."
        )
    if only_month.size:
        return False
    differing = np.flatnonzero(~np.isnat(by_day) & (by_day != by_month))
    # Nobody writes 03.04.2021 for the fourth of March.
    if only_day.size or dotted or not differing.size:
        return True
    row = differing[0]
    raise DataError(
        f"The dates in column {shorten(column)} are ambiguous: {shorten(texts[row])} could be "
        f"{by_day[row]} or {by_month[row]}. "
        + advise("Set {dayfirst} to true if the day comes first, or to false if the month does.")
    )
