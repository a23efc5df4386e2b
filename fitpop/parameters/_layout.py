"""How the vector `x` that optimisers and samplers move maps to named values."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from fitpop._core.arrays import Bools, Floats
from fitpop._core.calendar import Calendar, is_date
from fitpop._core.errors import real_number
from fitpop.model._expression import Expression
from fitpop.parameters._param import Param
from fitpop.parameters._priors import Prior


class Layout:
    """`x` holds the estimated parameters in the order of `names`.

    Attributes:
        scalars: Every parameter, estimated or fixed, with dates as model time.
        seeds: For each estimated parameter, its derivatives by `x`, as a column.
    """

    def __init__(self, params: Mapping[str, object], calendar: Calendar) -> None:
        self.scalars = {name: checked(name, one, calendar) for name, one in params.items()}
        # Dates stay as they were given, since their numbers depend on t0.
        self.given = {n: one if has_date(one) else self.scalars[n] for n, one in params.items()}
        listed = self.scalars.items()
        self.free = {name: one for name, one in listed if isinstance(one, Param)}
        self.fixed = {name: np.float64(one) for name, one in listed if not isinstance(one, Param)}
        self.names = tuple(self.free)
        self.start = np.array([param.start for param in self.free.values()])
        self.lower = np.array([param.lower for param in self.free.values()])
        self.upper = np.array([param.upper for param in self.free.values()])
        self.seeds = dict(zip(self.names, np.eye(len(self.names))[:, :, None], strict=True))

    @functools.cached_property
    def priors(self) -> dict[int, Prior]:
        """By place in `x`."""
        listed = enumerate(self.free.items())
        return {at: Prior(name, one) for at, (name, one) in listed if one.prior is not None}

    def named(self, x: Floats) -> dict[str, Any]:
        """All parameters by name: numbers for a vector, and columns for a vector in each row."""
        columns = x if x.ndim == 1 else np.moveaxis(x, -1, 0)[..., None]
        return {**self.fixed, **dict(zip(self.names, columns, strict=True))}

    def gradient(self, expression: Expression, values: Mapping[str, Any]) -> Floats:
        """Of an expression of the parameters, by `x`, at one set of values."""
        slopes = expression.differentiate(values, self.seeds) + np.zeros((len(self.names), 1))
        return np.asarray(slopes[:, 0])

    def on_bound(self, x: Floats) -> Bools:
        """Which parameters lie on a bound, for a vector or for a vector in each row."""
        return (x <= self.lower) | (x >= self.upper)


def has_date(value: object) -> bool:
    parts = (value.start, value.lower, value.upper) if isinstance(value, Param) else (value,)
    return any(map(is_date, parts))


def checked(name: str, value: object, calendar: Calendar) -> Param | float:
    """A parameter in floats."""

    def in_days(part: Any) -> Any:
        return calendar.time_of(part, name) if is_date(part) else part

    if isinstance(value, Param):
        start, lower, upper = map(in_days, (value.start, value.lower, value.upper))
        return Param(start, lower, upper, value.prior)._checked(name)
    return real_number(f"The parameter {name}, unless it is an fp.Param,", in_days(value))
