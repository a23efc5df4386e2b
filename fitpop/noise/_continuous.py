"""Noise models for measurements: each one's density, derivatives, tails and draws."""

import abc
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from fitpop._core.arrays import Bools, Floats
from fitpop.noise._noise import LEAST_CHANCE, Noise, Slopes

_HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
# Above this df, differences of digamma functions cancel, and their series is exact to rounding.
_LARGE_DF = 1e3


class _Symmetric(Noise):
    """A residual over the first spread has a standard law, whose shape any other spread sets."""

    @abc.abstractmethod
    def _standard_log_cdf(self, z: Any, /, *shapes: Any) -> Any: ...

    def _residual(self, observed: Floats, mean: Floats) -> tuple[Any, Any, Any]:
        """The residual, and how fast it rises with the observation and falls with the mean."""
        return observed - mean, 1.0, 1.0

    def log_cdf(self, limit: Floats, mean: Floats, /, *fields: Any) -> Any:
        return self._standard_log_cdf(self._residual(limit, mean)[0] / fields[0], *fields[1:])

    def log_sf(self, limit: Floats, mean: Floats, /, *fields: Any) -> Any:
        return self._standard_log_cdf(-self._residual(limit, mean)[0] / fields[0], *fields[1:])

    def _tail_slope(self, at: int, side: int, limit: Floats, mean: Floats, *spreads: Any) -> Any:
        if at > 1:
            return super()._tail_slope(at, side, limit, mean, *spreads)
        residual, by_limit, by_mean = self._residual(limit, mean)
        log_tail = self._log_tail(side, limit, mean, *spreads)
        hazard = np.exp(self.log_density(limit, mean, *spreads) - log_tail) / by_limit
        return np.where(hazard > 0, side * hazard * (residual / spreads[0] if at else by_mean), 0)


class _Logged(_Symmetric):
    """The residual is that of the logarithms, so the model is the median."""

    _requirement = "positive numbers"

    def _accepts(self, observed: Floats) -> Bools:
        return observed > 0

    def _residual(self, observed: Floats, mean: Floats) -> tuple[Any, Any, Any]:
        # A solver may leave a decayed state a hair below zero, where it is under any limit.
        is_gone = (mean <= 0) & (mean > -1e-6 * observed)
        return np.log(observed) - np.log(np.where(is_gone, 0, mean)), 1 / observed, 1 / mean


@dataclass(frozen=True)
class Normal(_Symmetric):
    """observed = model + sigma * Z, with Z standard normal."""

    sigma: str | float

    def log_density(self, observed: Floats, mean: Floats, sigma: Any) -> Any:
        return -_normal_score(observed - mean, sigma)

    def _standard_log_cdf(self, z: Any, /, *_: Any) -> Any:
        return special.log_ndtr(z)

    def _slopes(self, observed: Floats, mean: Floats, sigma: Any) -> Slopes:
        return _normal_slopes(observed - mean, sigma, 1.0)

    def draw(self, rng: np.random.Generator, mean: Floats, sigma: Any) -> Floats:
        return np.asarray(rng.normal(mean, sigma))


@dataclass(frozen=True)
class LogNormal(_Logged):
    """log observed = log model + sigma * Z, with Z standard normal: the model is the median."""

    sigma: str | float

    def log_density(self, observed: Floats, mean: Floats, sigma: Any) -> Any:
        logs = np.log(observed)
        return -_normal_score(logs - np.log(mean), sigma) - logs

    def _standard_log_cdf(self, z: Any, /, *_: Any) -> Any:
        return special.log_ndtr(z)

    def _slopes(self, observed: Floats, mean: Floats, sigma: Any) -> Slopes:
        return _normal_slopes(np.log(observed / mean), sigma, 1 / mean)

    def draw(self, rng: np.random.Generator, mean: Floats, sigma: Any) -> Floats:
        return np.asarray(mean * np.exp(rng.normal(np.zeros_like(mean), sigma)))


@dataclass(frozen=True)
class StudentT(_Symmetric):
    """observed = model + scale * T, with `df` degrees of freedom. Outliers count for little."""

    scale: str | float
    df: str | float = 4

    def log_density(self, observed: Floats, mean: Floats, scale: Any, df: Any) -> Any:
        log_constant = -special.betaln(0.5, df / 2) - 0.5 * np.log(df) - np.log(scale)
        return log_constant - (df + 1) / 2 * np.log1p(((observed - mean) / scale) ** 2 / df)

    def _standard_log_cdf(self, z: Any, /, *shapes: Any) -> Any:
        (df,) = shapes
        tail = special.stdtr(df, -np.abs(z))
        far = self.log_density(z, 0 * z, 1.0, df) + np.log((df + z * z) / (df * np.abs(z)))
        return np.where(z > 0, np.log1p(-tail), np.where(tail < LEAST_CHANCE, far, np.log(tail)))

    def _slopes(self, observed: Floats, mean: Floats, scale: Any, df: Any) -> Slopes:
        z, half, is_large = (observed - mean) / scale, df / 2, df > _LARGE_DF
        influence = (df + 1) * z / (df + z * z)
        rise = special.digamma(half + 0.5) - special.digamma(half) - 1 / df
        rise = np.where(is_large, 0.5 / df**2 - 0.25 / df**4, rise)
        by_df = (np.log1p(z * z / df) - influence * z / df - rise) / 2
        on_df = (special.zeta(2, half) - special.zeta(2, half + 0.5)) / 4
        on_df = np.where(is_large, 3.5 / df**4, on_df - (df + 5) / (2 * df * (df + 1) * (df + 3)))
        even = 1 / ((df + 3) * scale**2)
        return Slopes(
            -influence / scale,
            np.array(np.broadcast_arrays((1 - influence * z) / scale, by_df)),
            (df + 1) * even,
            np.array(np.broadcast_arrays(2 * df * even, on_df, z)[:2]),
        )

    def draw(self, rng: np.random.Generator, mean: Floats, scale: Any, df: Any) -> Floats:
        return np.asarray(mean + scale * rng.standard_t(df, np.shape(mean)))

    def _for_marginal(self) -> Noise:
        return _WeightedT(self.scale, self.df) if type(self) is StudentT else self


class _WeightedT(StudentT):
    """An outlier holds little information. Fisher's, the same for all, would inflate the scale.

    These weights average 1, and fall as the second derivative does, but stay positive.
    """

    def _slopes(self, observed: Floats, mean: Floats, scale: Any, df: Any) -> Slopes:
        plain = super()._slopes(observed, mean, scale, df)
        weights = (1 + ((observed - mean) / scale) ** 2 / df) ** -3
        weights *= (1 + 1 / df) * (1 + 1 / (df + 2)) * (1 + 1 / (df + 4))
        return plain._replace(mean_information=weights * plain.mean_information)


@dataclass(frozen=True)
class Laplace(_Symmetric):
    """Residuals whose size is exponential, with the mean `scale`: least absolute deviations."""

    scale: str | float
    _has_corner = True

    def log_density(self, observed: Floats, mean: Floats, scale: Any) -> Any:
        return -np.abs(observed - mean) / scale - np.log(2 * scale)

    def _standard_log_cdf(self, z: Any, /, *_: Any) -> Any:
        return np.where(z > 0, np.log1p(-np.exp(-np.abs(z)) / 2), z - math.log(2))

    def _slopes(self, observed: Floats, mean: Floats, scale: Any) -> Slopes:
        z = (observed - mean) / scale
        return Slopes(-np.sign(z) / scale, (1 - np.abs(z)) / scale, 1 / scale**2, 1 / scale**2)

    def draw(self, rng: np.random.Generator, mean: Floats, scale: Any) -> Floats:
        return np.asarray(rng.laplace(mean, scale))

    def _for_marginal(self) -> Noise:
        return _RoundedLaplace(self.scale) if type(self) is Laplace else self


class _RoundedLaplace(Laplace):
    """Hyperbolic: the corner is rounded over half the scale, so that a mode has a curvature.

    The slope is that at which Laplace residuals still give their own scale, on average.
    """

    _WIDTH, _SLOPE = 0.5, 1.1104

    def log_density(self, observed: Floats, mean: Floats, scale: Any) -> Any:
        area = 2 * self._WIDTH * special.k1(self._SLOPE * self._WIDTH)
        return -self._SLOPE * np.hypot((observed - mean) / scale, self._WIDTH) - np.log(
            area * scale
        )

    def _slopes(self, observed: Floats, mean: Floats, scale: Any) -> Slopes:
        z = (observed - mean) / scale
        length = np.hypot(z, self._WIDTH)
        pull, bend = self._SLOPE * z / length, self._SLOPE * self._WIDTH**2 / length**3
        return Slopes(-pull / scale, (1 - pull * z) / scale, bend / scale**2, 1 / scale**2)


@dataclass(frozen=True)
class LogLaplace(_Logged):
    """As `Laplace`, for the logarithms of the data and of the model, which is the median."""

    scale: str | float
    _has_corner = True
    _of_logs = Laplace(1)

    def log_density(self, observed: Floats, mean: Floats, scale: Any) -> Any:
        return self._of_logs.log_density(np.log(observed), np.log(mean), scale) - np.log(observed)

    def _standard_log_cdf(self, z: Any, /, *_: Any) -> Any:
        return self._of_logs._standard_log_cdf(z)

    def _slopes(self, observed: Floats, mean: Floats, scale: Any) -> Slopes:
        by_mean, by_scale, on_mean, on_scale = self._of_logs._slopes(
            np.log(observed), np.log(mean), scale
        )
        return Slopes(by_mean / mean, by_scale, on_mean / mean**2, on_scale)

    def draw(self, rng: np.random.Generator, mean: Floats, scale: Any) -> Floats:
        return np.asarray(mean * np.exp(rng.laplace(np.zeros_like(mean), scale)))

    def _for_marginal(self) -> Noise:
        return _RoundedLogLaplace(self.scale) if type(self) is LogLaplace else self


class _RoundedLogLaplace(LogLaplace):
    _of_logs = _RoundedLaplace(1)


def _normal_score(residual: Floats, sigma: Any) -> Any:
    return 0.5 * (residual / sigma) ** 2 + np.log(sigma) + _HALF_LOG_TWO_PI


def _normal_slopes(residual: Floats, sigma: Any, stretch: Any) -> Slopes:
    """`stretch` is how fast the residual falls as the mean rises."""
    z = residual / sigma
    return Slopes(-z * stretch / sigma, (1 - z * z) / sigma, (stretch / sigma) ** 2, 2 / sigma**2)
