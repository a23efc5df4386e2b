"""What every noise model is, and the derivatives of one that gives only its density."""

import abc
import inspect
from typing import Any, ClassVar, NamedTuple

import numpy as np
from scipy import special

from fitpop._core.arrays import Bools, Floats
from fitpop._core.differences import slope_at
from fitpop._core.errors import require_known

# A smaller probability is about to underflow.
LEAST_CHANCE = 1e-280
_STEP = 1e-6
_DRAWS_FOR_INFORMATION = 64


class Slopes(NamedTuple):
    """For each observation, derivatives of its score, and the information that it holds.

    Those of the spreads have a row for each. Cross terms of the information are left out: they
    vanish in the usual models, and standard errors come from the observed information.
    """

    by_mean: Any
    by_spread: Any
    mean_information: Any
    spread_information: Any


class Noise(abc.ABC):
    """A distribution of observations around the model's value.

    To add one, write a frozen dataclass with `log_density` and `draw`. Their further arguments
    name fields, each of which takes a positive number or an expression of parameters, states and
    columns. For censored values, add `log_cdf` and `log_sf`, with the arguments of `log_density`.

    Attributes:
        counts: Set it to True if `log_density` is the probability of a whole number from 0 up.
    """

    counts: ClassVar[bool] = False
    _requirement: ClassVar[str] = "finite numbers"
    # Whether the density has a corner at the mean, where a second derivative says nothing.
    _has_corner: ClassVar[bool] = False

    @abc.abstractmethod
    def log_density(self, observed: Floats, mean: Floats, /, *fields: Any, **_: Any) -> Any:
        """The log-density of each observation, broadcast; not finite where it is impossible."""

    @abc.abstractmethod
    def draw(self, rng: np.random.Generator, mean: Floats, /, *fields: Any, **_: Any) -> Any:
        """An observation for each value of `mean`."""

    def log_cdf(self, limit: Floats, mean: Floats, /, *fields: Any) -> Any:
        """The log of the chance of a value at or under `limit`."""
        raise NotImplementedError

    def log_sf(self, limit: Floats, mean: Floats, /, *fields: Any) -> Any:
        """The log of the chance of a value over `limit`."""
        raise NotImplementedError

    def _for_marginal(self) -> "Noise":
        """As Laplace's approximation needs it: with no corner, and with a curvature that suits."""
        return self

    @property
    def _has_tails(self) -> bool:
        """Tails that a class inherits are not those of a density that it defines itself."""
        for kind in type(self).__mro__:
            if {"log_cdf", "log_sf"} <= vars(kind).keys():
                return kind is not Noise
            if "log_density" in vars(kind) and not kind.__module__.startswith("fitpop."):
                break
        return False

    @property
    def _spreads(self) -> tuple[str | float, ...]:
        arguments = list(inspect.signature(self.log_density).parameters.values())[2:]
        names = [one.name for one in arguments if one.kind is not one.VAR_POSITIONAL]
        require_known(f"field in {type(self).__name__}.log_density:", names, vars(self))
        return tuple(getattr(self, name) for name in names)

    def _accepts(self, observed: Floats) -> Bools:
        if self.counts:
            return np.asarray((observed >= 0) & (np.abs(observed - np.round(observed)) < 1e-9))
        return np.isfinite(observed)

    def _score(self, observed: Floats, mean: Floats, *spreads: Any) -> Any:
        """The negative log-density, which is NaN where a spread is not positive."""
        return -self.log_density(observed, mean, *self._valid(spreads))

    def _valid(self, spreads: tuple[Any, ...]) -> list[Any]:
        # One positive number is the usual case, and arithmetic on an array of it is slower.
        return [
            one if type(one) is np.float64 and one > 0 else np.where(one > 0, one, np.nan)
            for one in spreads
        ]

    def _draw(self, rng: np.random.Generator, mean: Floats, *spreads: Any) -> Floats:
        return np.asarray(self.draw(rng, mean, *spreads), dtype=float)

    def _slopes(self, observed: Floats, mean: Floats, /, *spreads: Any, **_: Any) -> Slopes:
        """By central differences. The information is the mean squared slope over fixed draws."""
        means = np.tile(mean, (_DRAWS_FOR_INFORMATION, 1))
        drawn = self._draw(np.random.default_rng(0), np.nan_to_num(means), *spreads)
        values, arguments = np.vstack([observed, drawn]), [mean, *spreads]
        # A mean that may change sign needs a step on the scale of the noise, and not on its own.
        scale = np.abs(mean) + np.abs(drawn - mean).mean(axis=0)
        may_cross = np.isfinite(self._score(observed, -scale, *spreads))
        slopes = np.empty((len(arguments), *values.shape))
        for at, size in enumerate([np.where(may_cross, scale, np.abs(mean)), *spreads]):
            ahead, behind = (
                self._score(values, *arguments[:at], arguments[at] + step, *arguments[at + 1 :])
                for step in (_STEP * size, -_STEP * size)
            )
            slopes[at] = np.where(size > 0, (ahead - behind) / (2 * _STEP * size), 0)
        information = np.nan_to_num(slopes[:, 1:] ** 2, posinf=0).mean(axis=1)
        return Slopes(slopes[0, 0], slopes[1:, 0], information[0], information[1:])

    def _log_tail(self, side: int, limit: Floats, mean: Floats, *spreads: Any) -> Any:
        """The log of the chance of a value at `limit` or beyond: above for a `side` of 1."""
        if side < 0:
            return self.log_cdf(limit, mean, *spreads)
        return self.log_sf(limit - self.counts, mean, *spreads)

    def _tail_slopes(
        self, side: int, limit: Floats, mean: Floats, *spreads: Any
    ) -> tuple[list[Floats], Floats]:
        """The score's slopes by the mean and by each spread, and a weight for their products.

        A tail's chance is Φ(z) for some z, and the weighted products are Gauss-Newton's in z.
        """
        arguments: Any = side, limit, mean, *spreads
        slopes = [-self._tail_slope(at, *arguments) for at in range(1 + len(spreads))]
        log_tail = self._log_tail(*arguments)
        z = special.ndtri_exp(np.minimum(log_tail, 0))
        ratio = np.sqrt(np.pi / 2) * special.erfcx(-z / np.sqrt(2))
        weight = np.where(z < -1e3, z**-2.0, 1 + z * ratio)
        # Where a value is all but sure to be censored, its slopes are rounding.
        is_sure = log_tail > -1e-9
        return slopes, np.where(is_sure, 0, weight)

    def _tail_slope(self, at: int, side: int, limit: Floats, mean: Floats, *spreads: Any) -> Any:
        """Of `_log_tail`, by the mean for an `at` of 0, or else by a spread."""
        arguments = [mean, *spreads]
        if at:
            scale = arguments[at]
        else:
            deviation = self._slopes(limit, mean, *spreads).mean_information ** -0.5
            scale = np.fmin(deviation, self._room(mean, *spreads))

        def moved(x: Floats) -> Any:
            return self._log_tail(side, limit, *arguments[:at], x, *arguments[at + 1 :])

        return np.where(scale > 1e-300, slope_at(moved, arguments[at], scale), 0)

    def _room(self, mean: Floats, *spreads: Any) -> Any:
        """How far the mean may move and still be one."""
        return np.where(mean == 0, np.inf, np.abs(mean))
