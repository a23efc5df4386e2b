"""Binomial, Poisson and gamma draws for a block of runs at once, each from its own stream."""

import math
from typing import Any

import numpy as np

from fitpop._core.arrays import Floats
from fitpop.compiler._lanes import (
    each,
    exponent,
    floor,
    magnitude,
    power_of_two,
    some,
    sqrt,
    uniform,
    where,
)
from fitpop.compiler._native import helper, inlined

# Taylor's series, highest power first, each good to rounding over the range that it is used in.
_EXPM1 = np.array([1 / math.factorial(n) for n in range(13, 0, -1)])
_ATANH = np.array([2 / n for n in range(21, 0, -2)])
_SINE = np.array([(-1) ** (n // 2) / math.factorial(n) for n in range(21, 0, -2)])
_INVERSES = 1 / np.arange(1.0, 257)
_LOG_TWO = math.log(2)
# Up to this mean, adding up the masses is quicker than rejection.
_MOST_FOR_INVERSION = 45.0
# So many trials that a binomial is Poisson, to rounding.
_MANY_TRIALS = 2.0**110


@inlined
def _polynomial(coefficients: Floats, x: Any) -> Any:
    value = each(coefficients[0])
    for at in range(1, len(coefficients)):
        value = value * x + coefficients[at]
    return value


@inlined
def exp_less(x: Any, less: float) -> Any:
    """exp(x) − `less`, for x up to 700. It keeps its digits where `less` is 0 or 1."""
    x = where(x > -700.0, x, -700.0)
    k = floor(x * (1 / _LOG_TWO) + 0.5)
    rest, scale = x - k * _LOG_TWO, power_of_two(k)
    return scale * (rest * _polynomial(_EXPM1, rest)) + (scale - less)


@inlined
def _log(x: Any, excess: Any) -> Any:
    """Of a positive x, which is 1 + `excess`. Near 1 that is the more exact of the two."""
    k = exponent(x * math.sqrt(2))
    excess = where(k == 0.0, excess, x * power_of_two(0.0 - k) - 1.0)
    ratio = excess / (2.0 + excess)
    return k * _LOG_TWO + ratio * _polynomial(_ATANH, ratio * ratio)


@inlined
def log(x: Any) -> Any:
    return _log(x, x - 1.0)


@inlined
def log1p(x: Any) -> Any:
    return _log(1.0 + x, x)


@helper
def binomial(streams: Any, n: Any, chance: Any, hazard: Any) -> Any:
    """It is 0 in a lane where `chance` is NaN. `hazard` is −log(1 − chance), or 0 if not known."""
    is_flipped = chance > 0.5
    p = where(is_flipped, 1.0 - chance, chance)
    mean, count = n * p, each(0.0)
    is_small, is_large = (mean > 0.0) & (mean < _MOST_FOR_INVERSION), mean >= _MOST_FOR_INVERSION
    if some(is_small):
        # Rounding could leave the sum of all masses just short of a draw that reached 1.
        left = where(is_small, uniform(streams, is_small) * (1 - 1e-12), 0.0)
        lacks_hazard = is_small & (is_flipped | (hazard == 0.0))
        if some(lacks_hazard):
            hazard = where(lacks_hazard, 0.0 - log1p(0.0 - p), hazard)
        mass, odds = exp_less(0.0 - n * hazard, 0.0), p / (1.0 - p)
        growth = (n + 1.0) * odds
        for first in range(0, 256, 4):
            for k in range(4):  # A test of all lanes costs as much as several terms.
                left = left - mass
                count = count + where(left > 0.0, 1.0, 0.0)
                mass = mass * (growth * _INVERSES[first + k] - odds)
            if not some(left > 0.0):
                break
            mass = where(left > 0.0, mass, 0.0)
        count = where(is_small, count, 0.0)
    if some(is_large):
        count = where(is_large, _large_binomial(streams, n, p, is_large), count)
    return where(is_flipped, n - count, count)


@inlined
def _large_binomial(streams: Any, n: Any, p: Any, wanted: Any) -> Any:
    """Transformed rejection (Hörmann 1993). Its squeeze would seldom serve all lanes at once."""
    deviation = sqrt(n * p * (1.0 - p))
    b = 1.15 + 2.53 * deviation
    a, over_b = 0.0248 * b + 0.01 * p - 0.0873, 1.0 / b
    top = floor((n + 1.0) * p) + 1.0
    rest, over_top, scale = n + 2.0 - top, 1.0 / top, (2.83 + 5.1 * over_b) * deviation
    # The log of the ratio between neighbouring masses there, which is within 1 / 10 of 0.
    tilt = (p * rest - (1.0 - p) * top) / (p * rest + (1.0 - p) * top)
    tilt = tilt * _polynomial(_ATANH[-5:], tilt * tilt)
    at_mode, count = _stirling(over_top) + _stirling(1.0 / rest), each(0.0)
    while some(wanted):
        centred, height = uniform(streams, wanted) - 0.5, uniform(streams, wanted)
        edge = 0.5 - magnitude(centred)
        k = floor((2.0 * a / edge + b) * centred + (n * p + 0.5))
        count = where(wanted, k, count)
        # The log of the mass at k over that at the mode, in terms that do not cancel.
        up, down, past = k + 1.0, n + 1.0 - k, k + 1.0 - top
        over_both = 1.0 / (up * down)
        ratio = (
            (down - 0.5) * log1p(past * up * over_both)
            - (up - 0.5) * log1p(past * over_top)
            + past * tilt
            + (at_mode - _stirling(down * over_both) - _stirling(up * over_both))
        )
        hat = scale * edge * edge / (a + b * edge * edge)
        wanted = wanted & (where(up * down > 0.0, ratio, -np.inf) < log(height * hat))
    return count


@inlined
def _stirling(inverse: Any) -> Any:
    """What Stirling's formula lacks of log Γ(x), from 1 / x. An x under 8 has next to no mass."""
    return (1 / 12 - inverse * inverse * (1 / 360)) * inverse


@inlined
def poisson(streams: Any, mean: Any) -> Any:
    return binomial(
        streams, each(_MANY_TRIALS), mean * (1 / _MANY_TRIALS), mean * (1 / _MANY_TRIALS)
    )


@helper
def gamma(streams: Any, shape: Any, wanted: Any) -> Any:
    """With a scale of 1, by the method of Marsaglia and Tsang (2000)."""
    is_small = wanted & (shape < 1.0)
    d = where(is_small, shape + 1.0, shape) - 1 / 3
    c, value, margin = 1.0 / sqrt(9.0 * d), each(0.0), each(0.0)
    while some(wanted):
        radius = sqrt(-2.0 * log(uniform(streams, wanted)))
        angle = math.pi * (uniform(streams, wanted) - 0.5)
        normal = radius * angle * _polynomial(_SINE, angle * angle)
        height, step, square = uniform(streams, wanted), c * normal, normal * normal
        excess = step * (3.0 + step * (3.0 + step))
        value = where(wanted, d * (1.0 + step) * (1.0 + step) * (1.0 + step), value)
        limit = 0.5 * square + d * (3.0 * log1p(step) - excess)
        margin = where(wanted, log(height) - limit, margin)
        wanted = wanted & ((step <= -1.0) | (margin >= 0.0))
    if some(is_small):
        # The margin by which a draw was accepted is the log of a fresh uniform.
        value = where(is_small, value * exp_less(margin / shape, 0.0), value)
    return value
