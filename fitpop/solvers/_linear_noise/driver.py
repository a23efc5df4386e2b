"""What the Kalman filter does at a stop, to rows of moments as `_moment_layout` lays them out.

Each derivative is carried through the update as a tiny imaginary part. That is
exact to rounding (Squire and Trapp 1998).
"""

import math
from typing import Any

import numpy as np

from fitpop._core.arrays import Floats
from fitpop.compiler import _moment_layout as layout
from fitpop.compiler._native import callback, helper

_TINY = 1e-60
# An update is linear until it leaves this share of a mean. From there it tapers off above zero.
_LINEAR_DOWN_TO = 0.1


@helper
def _at(size: int, i: int, j: int) -> int:
    high = max(i, j)
    return size + high * (high + 1) // 2 + min(i, j)


@helper
def _inverse(x: Any) -> Any:
    return complex(1 / x.real, -x.imag / x.real / x.real)


@helper
def _lift(old: Any, new: Any, share: float) -> Any:
    """What keeps `new` above zero. Its slope has no jump."""
    floor = share * old if old.real > 0 else 0j
    return floor * (floor * _inverse(2 * floor - new)) - new if new.real < floor.real else 0j


@helper
def _truncated_normal(miss: Any, variance: Any, side: float) -> tuple[Any, Any]:
    """For a normal value past a limit that is `miss` from its mean: the expected miss, and the
    share of its variance that this knowledge removes.
    """
    root = math.sqrt(variance.real)
    sd = complex(root, variance.imag / (2 * root))
    limit = side * miss * _inverse(sd)
    if limit.real > 30:  # The tail's chance is about to underflow.
        ratio = limit + _inverse(limit + 2 * _inverse(limit))
    else:
        x = limit.real
        own = math.sqrt(2 / math.pi) * math.exp(-x * x / 2) / math.erfc(x / math.sqrt(2))
        ratio = complex(own, limit.imag * own * (own - x))
    return side * sd * ratio, ratio * (ratio - limit)


@helper
def _condition(z: Any, record: Any, size: int, gains: Any, old: Any) -> None:
    """Condition the moments `z` on the record's observation."""
    process = 0j
    for i in range(size):
        gains[i], old[i] = 0j, z[i]
        for j in range(size):
            gains[i] += z[_at(size, i, j)] * record[layout.SLOPES + j]
        process += gains[i] * record[layout.SLOPES + i]
    variance = record[layout.NOISE] + record[layout.GAIN] * process
    record[layout.PROCESS], record[layout.VARIANCE] = process, variance
    if not 1e-200 < variance.real < np.inf:
        return
    miss, share = record[layout.OBSERVED] - record[layout.MEAN], 1 + 0j
    if record[layout.SIDE].real:
        miss, share = _truncated_normal(miss, variance, record[layout.SIDE].real)
    for i in range(size):
        gain = gains[i] * _inverse(variance)
        z[i] += gain * miss
        for j in range(i + 1):
            z[_at(size, i, j)] -= share * gain * gains[j]
    # A mean is lifted along its covariances, which keeps the totals that the flows conserve.
    for i in range(size):
        lift, own = _lift(old[i], z[i], _LINEAR_DOWN_TO), z[_at(size, i, i)]
        if lift.real > 0 and own.real > 1e-200:
            for j in range(size):
                z[j] += lift * (z[_at(size, i, j)] * _inverse(own))
    # One lift may undo another, where the data are out of reach. Then the whole move is shortened.
    for i in range(size):
        lift = _lift(old[i], z[i], _LINEAR_DOWN_TO**3)
        if lift.real > 0 and old[i].real > 1e-100:
            kept = (old[i] - z[i] - lift) * _inverse(old[i] - z[i])
            for j in range(size):
                z[j] = old[j] + kept * (z[j] - old[j])
        z[i] += _lift(0j, z[i], 0.0)


@callback(layout.SIGNATURE)  # type: ignore[untyped-decorator]
def update(t: float, k: int, width: int, y: Floats, stride: int, record: Floats) -> None:
    size = int(record[layout.SIZE])
    length = layout.SLOPES + size
    work = np.empty(width + length + 2 * size, np.complex128)
    z, own, rest = work[:width], work[width : width + length], work[width + length :]
    # The values are written with the last direction, since each direction needs the old ones.
    for d in range(min(k, 1), k + 1):
        step = _TINY if d else 0.0
        for i in range(width):
            z[i] = complex(y[i], step * y[d * width + i])
        for i in range(length):
            own[i] = complex(record[i], step * record[d * stride + i])
        _condition(z, own, size, rest[:size], rest[size:])
        for i in range(width):
            if d:
                y[d * width + i] = z[i].imag / _TINY
            if d == k:
                y[i] = z[i].real
        for i in (layout.PROCESS, layout.VARIANCE):
            record[d * stride + i] = own[i].imag / _TINY
            record[i] = own[i].real


@callback(layout.SIGNATURE)  # type: ignore[untyped-decorator]
def reset(t: float, k: int, width: int, y: Floats, stride: int, record: Floats) -> None:
    size, counter = int(record[layout.SIZE]), int(record[layout.COUNTER])
    for d in range(k + 1):
        y[d * width + counter] = 0.0
        for j in range(size):
            y[d * width + _at(size, counter, j)] = 0.0


@callback(layout.SIGNATURE)  # type: ignore[untyped-decorator]
def copy(t: float, k: int, width: int, y: Floats, stride: int, record: Floats) -> None:
    """The last means become copies of the first. Derivatives are left out."""
    size, count = int(record[layout.SIZE]), int(record[layout.COUNTER])
    first = size - count
    for i in range(count):
        y[first + i] = y[i]
        for j in range(first + i + 1):
            y[_at(size, first + i, j)] = y[_at(size, i, j if j < first else j - first)]
