"""Noise models for counts: each one's probabilities, derivatives, tails and draws."""

import abc
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from fitpop._core.arrays import Floats
from fitpop.noise._noise import LEAST_CHANCE, Noise, Slopes

# Above this k, differences of gamma functions cancel, and Stirling's series is exact to rounding.
_LARGE_K = 1e4
# NumPy refuses a Poisson mean near the largest integer.
_LARGEST_POISSON_MEAN = 1e18
# A share this far outside 0 to 1 is the solver's error.
_SLACK = 1e-7


class _Counts(Noise):
    counts = True

    @abc.abstractmethod
    def _tails(self, count: Floats, mean: Floats, /, *fields: Any) -> tuple[Any, Any]:
        """The chances of at most `count`, and of more."""

    def log_cdf(self, limit: Floats, mean: Floats, /, *fields: Any) -> Any:
        chance = np.where(limit < 0, 0, self._tails(np.maximum(limit, 0), mean, *fields)[0])
        return self._log_of_tail(chance, limit, -1, mean, *fields)

    def log_sf(self, limit: Floats, mean: Floats, /, *fields: Any) -> Any:
        chance = np.where(limit < 0, 1, self._tails(np.maximum(limit, 0), mean, *fields)[1])
        return self._log_of_tail(chance, limit + 1, 1, mean, *fields)

    def _log_of_tail(
        self, chance: Any, first: Floats, side: int, mean: Floats, *fields: Any
    ) -> Any:
        """A tail that underflows is all but a geometric series from its first term."""
        if not np.any(chance < LEAST_CHANCE):
            return np.log(chance)
        near, further = (
            np.where(count < 0, -np.inf, self.log_density(np.maximum(count, 0), mean, *fields))
            for count in (first, first + side)
        )
        far = np.where(near == -np.inf, near, near - np.log1p(-np.exp(further - near)))
        return np.where(chance < LEAST_CHANCE, far, np.log(chance))

    def _room(self, mean: Floats, *spreads: Any) -> Any:
        return mean


@dataclass(frozen=True)
class Poisson(_Counts):
    """Counts whose mean and variance are both the model's value."""

    def log_density(self, observed: Floats, mean: Floats, *_: Any) -> Any:
        return -mean - _log_factorial_less_power(observed, mean)

    def _tails(self, count: Floats, mean: Floats, /, *_: Any) -> tuple[Any, Any]:
        return special.gammaincc(count + 1, mean), special.gammainc(count + 1, mean)

    def _slopes(self, observed: Floats, mean: Floats, *_: Any) -> Slopes:
        return Slopes(1 - _share(observed, mean), 0.0, _share(1.0, mean), 0.0)

    def draw(self, rng: np.random.Generator, mean: Floats, *_: Any) -> Floats:
        return _poisson(rng, mean)


@dataclass(frozen=True)
class NegativeBinomial(_Counts):
    """Counts with the model's value m as their mean, and variance m + m² / k."""

    k: str | float

    def log_density(self, observed: Floats, mean: Floats, k: Any) -> Any:
        y = observed
        return _log_rising(k, y) - (k + y) * np.log1p(mean / k) - _log_factorial_less_power(y, mean)

    def _tails(self, count: Floats, mean: Floats, /, *fields: Any) -> tuple[Any, Any]:
        (k,) = fields
        arguments = count + 1, k, mean / (k + mean)
        return special.betaincc(*arguments), special.betainc(*arguments)

    def _slopes(self, observed: Floats, mean: Floats, k: Any) -> Slopes:
        y = observed
        excess = (y - mean) / (k + mean)
        by_k = excess - np.where(
            k < _LARGE_K,
            special.digamma(k + y) - special.digamma(k) - np.log1p(mean / k),
            np.log1p(excess) + _stirling_slope(k, y),
        )
        damping = k / (k + mean)
        # The information on k has no closed form. The squared slope estimates it.
        return Slopes(damping * (1 - _share(y, mean)), by_k, _share(damping, mean), by_k**2)

    def draw(self, rng: np.random.Generator, mean: Floats, k: Any) -> Floats:
        return _poisson(rng, rng.gamma(k, mean / k))


class OutOfTrials(_Counts):
    """Successes among trials, which are the first field.

    An observation states the chance of success. The methods take the mean, trials times that.
    """

    def _valid(self, spreads: tuple[Any, ...]) -> list[Any]:
        return [np.where(spreads[0] >= 0, spreads[0], np.nan), *super()._valid(spreads[1:])]

    def _room(self, mean: Floats, *spreads: Any) -> Any:
        return np.minimum(mean, spreads[0] - mean)


@dataclass(frozen=True)
class Binomial(OutOfTrials):
    """Successes among `trials`, usually a column. The model's side is the chance of each."""

    trials: str | float

    def log_density(self, observed: Floats, mean: Floats, trials: Any) -> Any:
        return _log_binomial(observed, _probability(mean, trials), trials)

    def _tails(self, count: Floats, mean: Floats, /, *fields: Any) -> tuple[Any, Any]:
        (n,) = fields
        arguments = count + 1, n - count, _probability(mean, n)
        at_most, more = special.betaincc(*arguments), special.betainc(*arguments)
        return np.where(count >= n, 1, at_most), np.where(count >= n, 0, more)

    def _slopes(self, observed: Floats, mean: Floats, trials: Any) -> Slopes:
        by_mean, by_trials = _binomial_slopes(observed, _probability(mean, trials), trials)
        return Slopes(by_mean, by_trials, _binomial_information(mean, trials), by_trials**2)

    def draw(self, rng: np.random.Generator, mean: Floats, trials: Any) -> Floats:
        return _binomial(rng, trials, _share(mean, trials).clip(0, 1))


@dataclass(frozen=True)
class BetaBinomial(OutOfTrials):
    """As `Binomial`, with a chance p that varies between rows with variance p (1 − p) / (k + 1)."""

    trials: str | float
    k: str | float

    def log_density(self, observed: Floats, mean: Floats, trials: Any, k: Any) -> Any:
        y, p, n = observed, _probability(mean, trials), trials
        binomial = _log_binomial(y, p, n)
        wider = _log_rising(k * p, y) + _log_rising(k * (1 - p), n - y) - _log_rising(k, n)
        return np.where(binomial == -np.inf, binomial, binomial + np.where(p * (1 - p), wider, 0))

    def _tails(self, count: Floats, mean: Floats, /, *fields: Any) -> tuple[Any, Any]:
        n, k = fields
        both = np.vectorize(_beta_binomial_tails, [float, float])(
            count, _probability(mean, n), n, k
        )
        return both[0], both[1]

    def _slopes(self, observed: Floats, mean: Floats, trials: Any, k: Any) -> Slopes:
        y, p, n = observed, _probability(mean, trials), trials
        by_mean, by_trials = _binomial_slopes(y, p, n)
        of_hits, of_misses = (_rising_slope(k * p, y), _rising_slope(k * (1 - p), n - y))
        shift = _share(k, n) * (of_misses - of_hits)
        by_k = _rising_slope(k, n) - p * of_hits - (1 - p) * of_misses
        rest = special.digamma(k * (1 - p) + n - y) - np.log(1 - p) - special.digamma(k + n)
        by_spread = np.array([by_trials - p * shift - np.where(p < 1, rest, 0), by_k])
        information = _binomial_information(mean, n) * (k + 1) / (k + n)
        return Slopes(by_mean + shift, by_spread, information, by_spread**2)

    def draw(self, rng: np.random.Generator, mean: Floats, trials: Any, k: Any) -> Floats:
        p = _share(mean, trials).clip(1e-100, 1 - 1e-16)
        return _binomial(rng, trials, rng.beta(k * p, k * (1 - p)))


def _probability(mean: Floats, trials: Any) -> Any:
    share = np.where(trials == 0, 0, mean / trials)
    return np.where(np.abs(share - 0.5) <= 0.5 + _SLACK, share.clip(0, 1), np.nan)


def _log_binomial(y: Floats, p: Any, n: Any) -> Any:
    ways = -special.betaln(y + 1, n - y + 1) - np.log1p(n)
    return np.where(y > n, -np.inf, ways + special.xlogy(y, p) + special.xlog1py(n - y, -p))


def _binomial_slopes(y: Floats, p: Any, n: Any) -> tuple[Any, Any]:
    """Of the score, by the mean and by the trials."""
    by_mean = _share(_share(n - y, 1 - p) - _share(y, p), n)
    ways = special.digamma(n + 1) - special.digamma(n - y + 1)
    return by_mean, -p * by_mean - ways - np.where(p < 1, np.log1p(-p), 0)


def _binomial_information(mean: Floats, n: Any) -> Any:
    return _share(1.0, mean * (1 - _probability(mean, n)))


def _binomial(rng: np.random.Generator, n: Any, p: Any) -> Floats:
    return np.asarray(rng.binomial(np.rint(n).astype(np.int64), p), dtype=float)


def _beta_binomial_tails(count: float, p: float, n: float, k: float) -> tuple[float, float]:
    if np.isnan(count + p + n + k):
        return np.nan, np.nan
    if count >= n or p in (0, 1):
        return (0.0, 1.0) if p == 1 and count < n else (1.0, 0.0)
    j = np.arange(np.floor(n))
    ratios = (n - j) * (k * p + j) / ((j + 1) * (k * (1 - p) + n - j - 1))
    logs = np.concatenate([[0], np.log(ratios).cumsum()])
    terms = np.exp(logs - logs.max())
    terms /= terms.sum()
    return terms[: int(count) + 1].sum(), terms[int(count) + 1 :].sum()


def _log_rising(k: Any, y: Any) -> Any:
    """The log of k (k + 1) ... (k + y - 1) / k^y."""
    return np.where(
        k < _LARGE_K,
        special.gammaln(k + y) - special.gammaln(k) - y * np.log(k),
        (k + y - 0.5) * np.log1p(y / k) - y - y / (12 * k * (k + y)),
    )


def _rising_slope(k: Any, y: Any) -> Any:
    small = special.digamma(k + y) - special.digamma(k)
    large = np.log1p(y / k) + _stirling_slope(k, y)
    return np.where(y == 0, 0, np.where(k < _LARGE_K, small, large) - y / k)


def _stirling_slope(k: Any, y: Any) -> Any:
    return y / (2 * k * (k + y)) + y * (2 * k + y) / (12 * (k * (k + y)) ** 2)


def _log_factorial_less_power(count: Floats, mean: Floats) -> Any:
    """log(count! / mean^count), and NaN for a negative mean."""
    return np.where(mean >= 0, special.gammaln(count + 1) - special.xlogy(count, mean), np.nan)


def _share(part: Any, mean: Floats) -> Any:
    """part / mean. A mean of zero is possible only for a count of zero, which gives zero."""
    return np.where(mean > 1e-300, part / np.maximum(mean, 1e-300), 0.0)


def _poisson(rng: np.random.Generator, mean: Floats) -> Floats:
    drawn = rng.poisson(np.minimum(mean, _LARGEST_POISSON_MEAN))
    return np.where(mean < _LARGEST_POISSON_MEAN, drawn, mean)
