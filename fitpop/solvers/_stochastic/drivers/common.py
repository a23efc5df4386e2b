"""What the stochastic drivers share: random numbers, and the bookkeeping of a run.

A stream is the four words of a xoshiro256++ generator (Blackman and Vigna 2021).
"""

import math
from typing import Any

import numpy as np

from fitpop._core.arrays import Floats
from fitpop.compiler._native import helper, inlined
from fitpop.solvers._stochastic.run_table import NONE, TOGETHER

# Shared: the output times, each flow's changes (flow, state) and the watched groups (group, state).
# Then by run: its row of `System.columns`, counts, stream, place and output (state, time).
RUNS = (
    "Tuple((f8[::1], f8[:, ::1], f8[:, ::1])), "
    "Tuple((f8[:, :, ::1], f8[:, ::1], u8[:, ::1], f8[:, ::1], f8[:, :, ::1]))"
)
# Where the tail must start for 256 layers of equal area to cover exp(-x).
_TAIL = 7.69711747013105


def _layer_widths() -> Floats:
    area = (_TAIL + 1) * math.exp(-_TAIL)
    widths = [_TAIL + 1, _TAIL]
    while len(widths) < 256:
        widths.append(-math.log(math.exp(-widths[-1]) + area / widths[-1]))
    return np.array([*widths, 0.0])


_WIDTHS = _layer_widths()
_HEIGHTS = np.exp(-_WIDTHS)
_LOG_FACTORIALS = np.array([math.lgamma(count + 1) for count in range(256)])


@helper
def _rotate(word: Any, bits: int) -> Any:
    return (word << np.uint64(bits)) | (word >> np.uint64(64 - bits))


@inlined
def _next_word(stream: Any) -> Any:
    a, b, c, d = stream[0], stream[1], stream[2], stream[3]
    word = _rotate(a + d, 23) + a
    c ^= a
    d ^= b
    stream[0], stream[1] = a ^ d, b ^ c
    stream[2], stream[3] = c ^ (b << np.uint64(17)), _rotate(d, 45)
    return word


@helper
def _fraction(word: Any) -> Any:
    return (np.int64(word >> np.uint64(12)) + 0.5) * 2.0**-52


@inlined
def uniform(stream: Any) -> Any:
    """A draw strictly between 0 and 1."""
    return _fraction(_next_word(stream))


@inlined
def exponential(stream: Any) -> Any:
    """A draw with mean 1, by the ziggurat of Marsaglia and Tsang (2000), which spares a log."""
    while True:
        word = _next_word(stream)
        layer = np.int64(word & np.uint64(255))
        x = _fraction(word) * _WIDTHS[layer]
        if x < _WIDTHS[layer + 1]:
            return x
        if layer == 0:
            return _TAIL - math.log(uniform(stream))
        floor, roof = _HEIGHTS[layer], _HEIGHTS[layer + 1]
        if floor + uniform(stream) * (roof - floor) < math.exp(-x):
            return x


@inlined
def poisson(stream: Any, mean: float) -> float:
    """A Poisson draw: by inversion for a small mean, else by rejection."""
    if mean >= 24:
        return _large_poisson(stream, mean)
    left = uniform(stream)
    if left <= 1 - mean:  # Below exp(-mean), without the cost of computing it.
        return 0.0
    count, mass = 0.0, math.exp(-mean)
    # Rounding can leave the masses' sum just short of the draw.
    while left > mass > 1e-18:
        left -= mass
        count += 1
        mass *= mean / count
    return count


@inlined
def _large_poisson(stream: Any, mean: float) -> float:
    """Transformed rejection with a squeeze, with the constants of Hörmann (1993)."""
    b = 0.931 + 2.53 * math.sqrt(mean)
    a = 0.02483 * b - 0.059
    while True:
        centred, height = uniform(stream) - 0.5, uniform(stream)
        edge = 0.5 - abs(centred)
        count: float = np.floor((2 * a / edge + b) * centred + 0.43 + mean)
        if edge >= 0.07 and height <= 0.9277 - 3.6224 / (b - 2):
            return count
        hat = (1.1239 + 1.1328 / (b - 3.4)) / (a / (edge * edge) + b)
        if count >= 0 and math.log(height * hat) <= _log_mass(count, mean):
            return count


@helper
def _log_mass(count: float, mean: float) -> float:
    if count < len(_LOG_FACTORIALS):
        return count * math.log(mean) - mean - float(_LOG_FACTORIALS[int(count)])
    # Stirling's series, arranged so that no digits cancel when the mean is huge.
    excess = count - mean
    series = (1 / 12 - 1 / (360 * count * count)) / count
    return excess - count * math.log1p(excess / mean) - math.log(2 * math.pi * count) / 2 - series


@helper
def bad_rate(rates: Floats) -> int:
    """The first flow whose rate is negative or not finite, or NONE."""
    for flow in range(len(rates)):
        if not 0 <= rates[flow] < 1e300:
            return flow
    return NONE


@inlined
def empty_group(groups: Floats, y: Floats) -> int:
    """The watched group that has nobody left, TOGETHER for several, or NONE."""
    found = NONE
    for group in range(len(groups)):
        size = 0.0
        for state in range(len(y)):
            size += groups[group, state] * y[state]
        if size == 0:
            found = group if found == NONE else TOGETHER
    return found


@helper
def write(y: Floats, out: Floats, first: int, last: int) -> None:
    """Put the counts at the outputs from `first` up to `last`."""
    for state in range(len(y)):
        for index in range(first, last):
            out[state, index] = y[state]


@inlined
def copy(source: Any, target: Any) -> None:
    for index in range(len(source)):
        target[index] = source[index]
