"""What a user says of a parameter to estimate."""

import copyreg
import math
import sys
from dataclasses import dataclass, field, replace
from typing import Any

from fitpop._core.calendar import Calendar, is_date
from fitpop._core.errors import SettingError, real_number, shorten

POOLED = "pooled"


@dataclass(frozen=True)
class Param:
    """A parameter to estimate.

    Args:
        start: Where the search starts.
        lower: The least value allowed.
        upper: The greatest value allowed.
        prior: A frozen `scipy.stats` distribution, for `sample` and `fit(priors=True)`. Without
            one, the prior is flat between the bounds.
        each: In a problem with groups, True estimates it for each group. "pooled" does too, but
            takes the values to scatter around a centre, by a spread that is estimated.
    """

    start: float
    lower: float = -math.inf
    upper: float = math.inf
    prior: Any = None
    each: bool | str = field(default=False, kw_only=True)

    def __post_init__(self) -> None:
        if not (
            isinstance(self.each, bool) or (isinstance(self.each, str) and self.each == POOLED)
        ):
            raise SettingError(f"each is true, false or {POOLED!r}, not {shorten(self.each)}.")
        if self.prior is not None:
            _keep_normals_in_copies()

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self.__post_init__()

    def _checked(self, name: str) -> "Param":
        """A copy in floats. Only the problem knows the name that an error needs."""
        start = real_number(f"The start of {name}", self.start)
        lower, upper = (
            default if bound is None else real_number(f"A bound of {name}", bound, finite=False)
            for bound, default in ((self.lower, -math.inf), (self.upper, math.inf))
        )
        if lower >= upper:
            advice = "Swap them." if lower > upper else "To fix it, give it as a plain number."
            raise SettingError(
                f"{name} has the bounds [{lower:g}, {upper:g}], but the lower bound must be "
                f"below the upper. {advice}"
            )
        if not lower <= start <= upper:
            raise SettingError(
                f"{name} starts at {start:.12g}, outside its bounds [{lower:g}, {upper:g}]. "
                "Move the start or widen the bounds."
            )
        if self.prior is not None and not hasattr(self.prior, "logpdf"):
            raise SettingError(
                f"The prior of {name} must be a continuous distribution such as "
                f"scipy.stats.norm(1, 0.5), not {shorten(self.prior)}."
            )
        return replace(self, start=start, lower=lower, upper=upper)


def _keep_normals_in_copies() -> None:
    """Tell `copy` and `pickle` to go round the `__new__` of `scipy.stats.Normal`.

    They call it with no arguments, and it then makes a standard normal, even inside a truncated
    distribution or a mixture.
    """
    if normal := getattr(sys.modules.get("scipy.stats"), "Normal", None):
        for kind in (normal, *normal.__subclasses__()):
            copyreg.pickle(kind, lambda one: (object.__new__, (type(one),), one.__getstate__()))


def has_date(value: object) -> bool:
    parts = (value.start, value.lower, value.upper) if isinstance(value, Param) else (value,)
    return any(map(is_date, parts))


def checked(name: str, value: object, calendar: Calendar) -> Param | float:
    """A parameter in floats."""

    def in_days(part: Any) -> Any:
        return calendar.time_of(part, name) if is_date(part) else part

    if isinstance(value, Param):
        start, lower, upper = map(in_days, (value.start, value.lower, value.upper))
        return replace(value, start=start, lower=lower, upper=upper)._checked(name)
    return real_number(f"The parameter {name}, unless it is an fp.Param,", in_days(value))
