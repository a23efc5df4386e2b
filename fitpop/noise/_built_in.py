"""Each noise model's density, its derivatives and its random draws, side by side."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from fitpop._core.arrays import Bools, Floats
from fitpop.noise._noise import Noise, Slopes

_HALF_LOG_TWO_PI = 0.5 * math.log(2 * math.pi)
# Above this k, differences of gamma functions cancel, and Stirling's series is exact to rounding.
_LARGE_K = 1e4
# NumPy refuses a Poisson mean near the largest integer.
_LARGEST_POISSON_MEAN = 1e18


@dataclass(frozen=True)
class Normal(Noise):
    """observed = model + sigma * Z, with Z standard normal."""

    sigma: str | float

    def log_density(self, observed: Floats, mean: Floats, sigma: Any) -> Any:
        return -_normal_score(observed - mean, sigma)

    def _slopes(self, observed: Floats, mean: Floats, sigma: Any) -> Slopes:
        return _normal_slopes(observed - mean, sigma, 1.0)

    def draw(self, rng: np.random.Generator, mean: Floats, sigma: Any) -> Floats:
        return np.asarray(rng.normal(mean, sigma))


@dataclass(frozen=True)
class LogNormal(Noise):
    """log observed = log model + sigma * Z, with Z standard normal: the model is the median."""

    sigma: str | float
    _requirement = "positive numbers"

    def _accepts(self, observed: Floats) -> Bools:
        return observed > 0

    def log_density(self, observed: Floats, mean: Floats, sigma: Any) -> Any:
        logs = np.log(observed)
        return -_normal_score(logs - np.log(mean), sigma) - logs

    def _slopes(self, observed: Floats, mean: Floats, sigma: Any) -> Slopes:
        return _normal_slopes(np.log(observed / mean), sigma, 1 / mean)

    def draw(self, rng: np.random.Generator, mean: Floats, sigma: Any) -> Floats:
        return np.asarray(mean * np.exp(rng.normal(np.zeros_like(mean), sigma)))


@dataclass(frozen=True)
class Poisson(Noise):
    """Counts whose mean and variance are both the model's value."""

    counts = True

    def log_density(self, observed: Floats, mean: Floats, *_: Any) -> Any:
        return -mean - _log_factorial_less_power(observed, mean)

    def _slopes(self, observed: Floats, mean: Floats, *_: Any) -> Slopes:
        return Slopes(1 - _share(observed, mean), 0.0, _share(1.0, mean), 0.0)

    def draw(self, rng: np.random.Generator, mean: Floats, *_: Any) -> Floats:
        return _poisson(rng, mean)


@dataclass(frozen=True)
class NegativeBinomial(Noise):
    """Counts with the model's value m as their mean, and variance m + m² / k."""

    k: str | float
    counts = True

    def log_density(self, observed: Floats, mean: Floats, k: Any) -> Any:
        y = observed
        rising = np.where(  # log of k (k + 1) ... (k + y - 1) / k^y
            k < _LARGE_K,
            special.gammaln(k + y) - special.gammaln(k) - y * np.log(k),
            (k + y - 0.5) * np.log1p(y / k) - y - y / (12 * k * (k + y)),
        )
        return rising - (k + y) * np.log1p(mean / k) - _log_factorial_less_power(y, mean)

    def _slopes(self, observed: Floats, mean: Floats, k: Any) -> Slopes:
        y = observed
        excess = (y - mean) / (k + mean)
        by_k = excess - np.where(
            k < _LARGE_K,
            special.digamma(k + y) - special.digamma(k) - np.log1p(mean / k),
            np.log1p(excess) + y / (2 * k * (k + y)) + y * (2 * k + y) / (12 * (k * (k + y)) ** 2),
        )
        damping = k / (k + mean)
        # The information on k has no closed form. The squared slope estimates it.
        return Slopes(damping * (1 - _share(y, mean)), by_k, _share(damping, mean), by_k**2)

    def draw(self, rng: np.random.Generator, mean: Floats, k: Any) -> Floats:
        return _poisson(rng, rng.gamma(k, mean / k))


def _normal_score(residual: Floats, sigma: Any) -> Any:
    return 0.5 * (residual / sigma) ** 2 + np.log(sigma) + _HALF_LOG_TWO_PI


def _normal_slopes(residual: Floats, sigma: Any, stretch: Any) -> Slopes:
    """`stretch` is how fast the residual falls as the mean rises."""
    z = residual / sigma
    return Slopes(-z * stretch / sigma, (1 - z * z) / sigma, (stretch / sigma) ** 2, 2 / sigma**2)


def _log_factorial_less_power(count: Floats, mean: Floats) -> Any:
    """log(count! / mean^count), and NaN for a negative mean."""
    return np.where(mean >= 0, special.gammaln(count + 1) - special.xlogy(count, mean), np.nan)


def _share(part: Any, mean: Floats) -> Any:
    """part / mean. A mean of zero is possible only for a count of zero, which gives zero."""
    return np.where(mean > 1e-300, part / mean, 0.0)


def _poisson(rng: np.random.Generator, mean: Floats) -> Floats:
    drawn = rng.poisson(np.minimum(mean, _LARGEST_POISSON_MEAN))
    return np.where(mean < _LARGEST_POISSON_MEAN, drawn, mean)
