"""Which part of a row's events falls on each day of the week, and has been reported so far."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fitpop._core.arrays import Floats, Ints
from fitpop._core.limits import require_room
from fitpop.likelihood._delay import Lag, product
from fitpop.solvers import Seeds

# A longer row is cut into days only for the sake of weekdays. Time may be in seconds.
_MOST_DAYS = 100


def weekday_at(times: Floats, offset: float) -> Ints:
    return np.floor(times + offset).astype(np.int64) % 7


@dataclass(frozen=True)
class Reporting:
    """How the days of a series' rows differ in what is reported of them.

    Attributes:
        offset: Of `weekday_at`.
        slots: For each day of the week, which factor applies to it.
        by_day: False takes a whole row to lie on its last day.
        late: If set, rows hold only what this delay lets be reported by the time `as_of`.
    """

    offset: float = 0.0
    slots: tuple[int, ...] = (0,) * 7
    by_day: bool = True
    late: Lag | None = None
    as_of: float = 0.0

    @property
    def parts(self) -> dict[str, int]:
        """By slot, what expressions call the part of a row's events that falls on its days."""
        return {f"`part {slot}": slot for slot in self.slots}


class Days:
    """Rows from `opens` to `closes`, each cut into its days. Here those names are the days'.

    Attributes:
        firsts: The place of each row's first day.
    """

    def __init__(self, reporting: Reporting, opens: Floats, closes: Floats) -> None:
        self.reporting = reporting
        differ = len(reporting.parts) > 1 or (bool(reporting.late) & (closes - opens < _MOST_DAYS))
        counts = ((closes - opens) * (reporting.by_day & differ)).round().astype(int).clip(min=1)
        require_room(128 * int(counts.sum()))
        self._rows = rows = np.repeat(np.arange(len(counts)), counts)
        self.firsts = counts.cumsum() - counts
        self.closes = closes[rows] - (counts.cumsum()[rows] - 1 - np.arange(len(rows)))
        self.opens = np.roll(self.closes, 1)
        self.opens[self.firsts] = opens
        self._even = np.divide(
            self.closes - self.opens,
            (closes - opens)[rows],
            np.ones(len(rows)),
            where=counts[rows] > 1,
        )[None, None]
        self.slots = np.array(reporting.slots)[weekday_at(self.closes, reporting.offset)]

    @property
    def is_split(self) -> bool:
        return len(self.closes) > len(self.firsts)

    def parts(
        self, values: Mapping[str, Any], seeds: Seeds = None, counts: Floats | None = None
    ) -> dict[str, Floats]:
        """By name, member, row and time. Rows after the first are derivatives.

        `counts` has the events of each day likewise. Without them, a row's events are even.
        """
        shares, late = self._even if counts is None else self._shares(counts), self.reporting.late
        if late is None:
            return self._even_parts if counts is None else self._by_slot(shares)
        widths = self.closes - self.opens
        arrived = -late.pending(self.reporting.as_of - self.closes, widths, values, seeds) / widths
        arrived[:, 0] += 1
        return self._by_slot(product(shares, arrived))

    @functools.cached_property
    def _even_parts(self) -> dict[str, Floats]:
        return self._by_slot(self._even)

    def _shares(self, counts: Floats) -> Floats:
        totals = np.add.reduceat(counts, self.firsts, axis=2)[..., self._rows]
        with np.errstate(all="ignore"):
            shares = counts / totals[:, :1]
            shares[:, 1:] -= shares[:, :1] * totals[:, 1:] / totals[:, :1]
        is_known = totals[:, :1] > 1e-200
        shares[:, :1] = np.where(is_known, shares[:, :1], self._even)
        shares[:, 1:] = np.where(is_known, shares[:, 1:], 0)
        return shares

    def _by_slot(self, shares: Floats) -> dict[str, Floats]:
        return {
            name: np.add.reduceat(shares * (self.slots == slot), self.firsts, axis=2)
            for name, slot in self.reporting.parts.items()
        }
