"""Dates as model time, and back."""

import datetime
import numbers
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fitpop._core import limits
from fitpop._core.arrays import Floats
from fitpop._core.errors import SettingError, real_number, shorten

DAY = pd.Timedelta(days=1)
ISO_DATE = r"[12][0-9]{3}-[01][0-9]-[0-3][0-9]"
Moment = float | str | datetime.date
# pandas's dates end in 2262.
_MOST_DAYS = 75_000


def is_date(value: object) -> bool:
    """Whether `value` is a date, or text that starts as 2021-03-25 does."""
    if isinstance(value, str):
        return bool(re.fullmatch(rf"{ISO_DATE}([ T][0-9:.]+)?", value.strip()))
    return isinstance(value, datetime.date | np.datetime64)


@dataclass(frozen=True, eq=False)
class Calendar:
    """With an `origin`, time is in days since then. Without one, there are no dates."""

    origin: pd.Timestamp | None

    def time_of(self, moment: object, what: str) -> float:
        """A user's number or date, as model time."""
        if self.origin is None and is_date(moment):
            raise SettingError(
                f"{what} must be a number, and not the date {shorten(str(moment))}: the times "
                "here are numbers. Give dates throughout, or a number."
            )
        if self.origin is None or isinstance(moment, numbers.Real):
            return self._within_reach(real_number(what, moment), what)
        date = self._date(moment, what)
        if date is None:
            raise SettingError(f"{what} must be a date or a number, not {shorten(moment)}.")
        return float((date - self.origin) / DAY)

    def times_of(self, moments: Iterable[object], what: str) -> Floats:
        """As `time_of`, and quick for thousands."""
        listed = limits.listed("times", moments, limits.TIMES)
        series = pd.Series(listed)
        if self.origin is not None and all(map(is_date, listed)):
            dates = pd.to_datetime(series, format="ISO8601", errors="coerce")
            if dates.dtype.kind == "M" and dates.notna().all():
                return np.asarray((dates.dt.tz_localize(None) - self.origin) / DAY, np.float64)
        return np.array([self.time_of(moment, what) for moment in listed], dtype=float)

    def shown(self, times: Floats) -> Any:
        """Model times as the user gave them: numbers or dates."""
        if self.origin is None:
            return times
        self._within_reach(float(np.abs(times).max(initial=0)), "A time")
        return (self.origin + pd.to_timedelta(times, unit="D").round("s")).to_numpy()

    def days(self, times: Floats) -> Any:
        """The date of each time, without its time of day."""
        assert self.origin is not None
        moments = self.origin + pd.to_timedelta(times, unit="D").round("s")
        return moments.to_numpy().astype("datetime64[D]")

    def describe(self, time: float) -> str:
        if self.origin is None:
            return f"{time:g}"
        return str((self.origin + time * DAY).round("s")).removesuffix(" 00:00:00")

    def _date(self, moment: Any, what: str) -> pd.Timestamp | None:
        return as_timestamp(moment)

    def _within_reach(self, time: float, what: str) -> float:
        if self.origin is not None and abs(time) > _MOST_DAYS:
            raise SettingError(
                f"{what} is {time:g} days from {self.describe(0)}, and dates reach only "
                f"{_MOST_DAYS:,} days. Give a number of days, or a date such as '2021-03-14'."
            )
        return time


def as_timestamp(moment: Any) -> pd.Timestamp | None:
    """The local date and time that `moment` gives, or None if it is no date."""
    date: Any = pd.to_datetime(moment, errors="coerce") if is_date(moment) else None
    return None if pd.isna(date) else pd.Timestamp(date.tz_localize(None))


NO_DATES = Calendar(None)
