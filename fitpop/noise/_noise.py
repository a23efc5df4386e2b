"""What every noise model is, and the derivatives of one that gives only its density."""

import abc
import inspect
from typing import Any, ClassVar, NamedTuple

import numpy as np

from fitpop._core.arrays import Bools, Floats
from fitpop._core.errors import require_known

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
    name fields, each of which takes a positive number or an expression of the parameters.

    Attributes:
        counts: Set it to True if `log_density` is the probability of a whole number from 0 up.
    """

    counts: ClassVar[bool] = False
    _requirement: ClassVar[str] = "finite numbers"

    @abc.abstractmethod
    def log_density(self, observed: Floats, mean: Floats, /, *fields: Any, **_: Any) -> Any:
        """The log-density of each observation, broadcast; not finite where it is impossible."""

    @abc.abstractmethod
    def draw(self, rng: np.random.Generator, mean: Floats, /, *fields: Any, **_: Any) -> Any:
        """An observation for each value of `mean`."""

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
        return -self.log_density(observed, mean, *(np.where(s > 0, s, np.nan) for s in spreads))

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
