"""How the vector `x` that optimisers and samplers move maps to named values."""

import functools
from collections.abc import Mapping
from typing import Any

import numpy as np

from fitpop._core.arrays import Bools, Floats
from fitpop.model._expression import Expression
from fitpop.parameters._param import Param
from fitpop.parameters._priors import Prior


class Layout:
    """`x` holds the estimated parameters in the order of `names`.

    Attributes:
        seeds: For each estimated parameter, its derivatives by `x`, as a column.
    """

    def __init__(self, params: Mapping[str, Param | float]) -> None:
        self.free = {name: one for name, one in params.items() if isinstance(one, Param)}
        self.fixed = {n: np.float64(one) for n, one in params.items() if not isinstance(one, Param)}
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
