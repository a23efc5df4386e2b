"""An interval that says what set each of its ends."""

import math
from collections.abc import Mapping
from typing import Self

import pandas as pd

from fitpop._core.display import first_few, number, with_uncertainty
from fitpop._core.errors import SettingError, real_number

DATA = "data"
BOUND = "bound"
OPEN = "open"
FAILURE = "failure"

USUAL_LEVEL = 0.95

_REMARKS = {
    BOUND: "cut off by a bound {}",
    OPEN: "open {}",
    FAILURE: "cut off {} where the model fails",
}


class Interval(tuple[float, float]):
    """The pair (low, high).

    Attributes:
        ends: What set each end. "data" is the usual case. "bound" is a bound on this or another
            parameter. "open" means that the data set no limit. "failure" means that the model
            cannot be solved further on.
    """

    _ends: tuple[str, str]

    def __new__(cls, low: float, high: float, ends: tuple[str, str] = (DATA, DATA)) -> Self:
        interval = super().__new__(cls, (float(low), float(high)))
        interval._ends = ends
        return interval

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        return Interval, (*self, self.ends)

    @property
    def low(self) -> float:
        return self[0]

    @property
    def high(self) -> float:
        return self[1]

    @property
    def ends(self) -> tuple[str, str]:
        return self._ends

    @property
    def remark(self) -> str:
        """In words, each end that the data did not set. It is empty if they set both."""
        if self.ends[0] == self.ends[1] != DATA:
            return _REMARKS[self.ends[0]].format("on both sides")
        sides = zip(self.ends, ("below", "above"), strict=True)
        return ", ".join(_REMARKS[end].format(side) for end, side in sides if end != DATA)

    def __repr__(self) -> str:
        pair = f"({self.low:.6g}, {self.high:.6g})"
        return f"{pair}, {self.remark}" if self.remark else pair


def checked_level(level: object) -> float:
    share = real_number("level", level)
    if not 0 < share < 1:
        raise SettingError(f"level must lie between 0 and 1, as 0.95 does, and not be {share:g}.")
    return share


def interval_table(found: Mapping[str, tuple[float, Interval]], *columns: str) -> pd.DataFrame:
    """For a reader: each name, its estimate and ends, and a remark if any has one."""
    rows = [(name, *rounded(*both), both[1].remark) for name, both in found.items()]
    table = pd.DataFrame(rows, columns=[*columns, "remark"])
    return table if any(table["remark"]) else table.drop(columns="remark")


def in_words(found: Mapping[str, tuple[float, Interval]]) -> str:
    parts = []
    for name, (estimate, interval) in found.items():
        _, low, high = rounded(estimate, interval)
        remark = f" ({interval.remark})" if interval.remark else ""
        parts.append(f"{name} from {low} to {high}{remark}")
    return first_few(parts)


def rounded(estimate: float, interval: Interval) -> tuple[str, ...]:
    """The estimate and the ends, with the digits that the shorter arm of the interval merits."""
    arms = [abs(end - estimate) for end in interval if math.isfinite(end - estimate)] or [0.0]
    arm = min(arms) if min(arms) > max(arms) / 100 else max(arms)
    return tuple(
        number(value, 3)
        if abs(value) < arm / 10 or math.isinf(estimate)
        else with_uncertainty(value, arm)[0]
        for value in (estimate, *interval)
    )
