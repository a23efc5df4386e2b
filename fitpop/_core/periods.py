"""The reporting calendar of a series: the period that each row covers, and the rows to come.

A period runs from when it opens to its end, in model time. A plain date stands for the end of that
day, so the week dated by its first day opens one day before that date.
"""

import functools
from dataclasses import dataclass

import numpy as np

from fitpop._core.arrays import Floats
from fitpop._core.calendar import Calendar

WEEK, MONTH = 7.0, 365.25 / 12
MOST_ROWS = 100_000
_MINUTES = 1440
# How many of the last weeks or days a pattern is read from, and the share of rows that may miss it.
_PATTERNS = ((3, 0.0), (8, 0.2))


@dataclass(frozen=True, eq=False)
class Periods:
    """Rows that end at the distinct times `ends`, in order.

    Attributes:
        width: The usual length of a period. It is 0 for values at single times.
        is_chained: Whether a period opens where the one before it ends, however long that makes it.
        lead: For rows dated by their start, how long after a period opens its date is.
    """

    calendar: Calendar
    ends: Floats
    width: float = 0.0
    is_chained: bool = False
    lead: float | None = None

    @functools.cached_property
    def gap(self) -> float:
        """The usual time from one row to the next."""
        gaps = np.sort(np.diff(self.ends))
        return float(gaps[(len(gaps) - 1) // 2]) if gaps.size else self.width or 1.0

    @property
    def rows_a_week(self) -> int:
        """How many rows each week has, if they keep to its days; or else 0."""
        length, phases = self.cycle or (WEEK, range(7 * (abs(self.gap - 1) < 0.1)))
        return len(phases) * (length == WEEK)

    def dated(self, opens: Floats, ends: Floats) -> Floats:
        """The times by which these periods are known to the user."""
        return ends if self.lead is None else opens + self.lead

    def following(self, count: int) -> Floats:
        """The ends of the next rows."""
        last, ahead = self.ends[-1], np.arange(count)
        if self.months:
            stride, shift = self.months
            month = self.calendar.days(self.ends[-1:] + shift).astype("datetime64[M]")
            days = (month + stride * (ahead + 1)).astype("datetime64[D]") - month
            return np.asarray(last + days.astype(float))
        length, phases = self.cycle or (self.gap, np.array([self.gap]))
        return np.asarray(last + length * (ahead // len(phases)) + phases[ahead % len(phases)])

    def later(self, until: float) -> tuple[Floats, Floats]:
        """When each later row that is dated up to `until` opens and ends; or one row too many."""
        shortest = min(self.gap, np.diff(self.following(64), prepend=self.ends[-1]).min())
        ends = self.following(
            int(np.clip((until - self.ends[-1]) / shortest + 2, 1, MOST_ROWS + 1))
        )
        opens = np.append(self.ends[-1], ends[:-1]) if self.is_chained else ends - self.width
        kept = self.dated(opens, ends) <= until + 1e-9 * self.gap
        return opens[kept], ends[kept]

    @functools.cached_property
    def months(self) -> tuple[int, int] | None:
        """For rows on one day of the month: the months between them, and 1 if that is its last."""
        if self.calendar.origin is None or self.gap < 28:
            return None
        for shift in (1, 0):
            days = self.calendar.days(self.ends[-12:] + shift)
            into = (days - days.astype("datetime64[M]")).astype(int)
            # Two rows four weeks apart may be on one day of the month by chance.
            if not np.ptp(into) and into[0] < (28 if len(days) > 2 else 1):
                return round(self.gap / MONTH), shift
        return None

    @functools.cached_property
    def cycle(self) -> tuple[float, Floats] | None:
        """Where uneven rows repeat each week or day: that length, and their times in the next."""
        back, has_dates = self.ends - self.ends[-1], self.calendar.origin is not None
        if len(back) < 3 or np.ptp(np.diff(back)) < 1e-9 * self.gap:
            return None
        if not has_dates and np.any(back % 1):
            return None
        # A report may come an hour late, and still be that day's.
        ticks = 1 if np.diff(back.round()).all() else _MINUTES
        back = np.unique((back * ticks).round())
        for length in (WEEK * ticks, _MINUTES)[: 1 + (ticks > 1)]:
            for count, tolerance in _PATTERNS if -back[0] > 1.5 * length else ():
                recent = back[back > -count * length]
                phases, seen = np.unique(-recent % length, return_counts=True)
                possible = np.minimum((-back[0] - phases) // length + 1, count)
                is_usual = 2 * seen > possible
                if np.where(is_usual, possible - seen, seen).sum() <= tolerance * len(recent):
                    return length / ticks, np.sort(length - phases[is_usual]) / ticks
        return None
