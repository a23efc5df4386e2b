"""Where the linear-noise approximation keeps its numbers. Python and compiled code share this.

A row of moments has `size` means, of the states and then of the counters, and after them the lower
triangle of their covariance, row by row.
"""

import numpy as np

from fitpop._core.arrays import Ints

# The record of one observation. Given: the `size`, the observed value, and the side on which that
# is censored, or 0. Found: the five moments of its `Predictive`, the variance of its predicted
# mean, and its own, which is NOISE + GAIN * PROCESS.
# From SLOPES on are the mean's slope by each of the `size` means, then the place among them of each
# count that the observation uses, and then the value of each of its other names.
SIZE, OBSERVED, SIDE, MEAN, NOISE, GAIN, LEAST_SPREAD, SHAPE, PROCESS, VARIANCE, SLOPES = range(11)
# Other records have the SIZE, and the place of a counter to reset or how many means to copy.
COUNTER = 1
# Of a callback for the schedule's CALL: t, directions, width, y, the records' stride, the record.
SIGNATURE = "void(f8, i8, i8, *, i8, *)"


def width_of(size: int) -> int:
    return size + size * (size + 1) // 2


def covariance_places(size: int) -> Ints:
    """For each pair of means, where their covariance is in a row."""
    high, low = np.maximum.outer(*[range(size)] * 2), np.minimum.outer(*[range(size)] * 2)
    return np.asarray(size + high * (high + 1) // 2 + low)
