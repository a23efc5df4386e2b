"""Tests of whether residuals run in stretches, and of rank correlation."""

import math

import numpy as np
import pandas as pd
from scipy import special

from fitpop._core.arrays import Floats

_CORRELATED = 0.2  # Between neighbours, this already widens a standard error by a fifth.
# A run of one sign matters if it takes up this share of a series.
_LONG = 0.1


def pooled(times: Floats, values: Floats) -> Floats:
    """A value for each time, in which replicates are summed and scaled back to one's noise."""
    place = np.unique(times, return_inverse=True)[1]
    return np.asarray(np.bincount(place, values) / np.sqrt(np.bincount(place)))


def clear_correlation(first: Floats, second: Floats, chance: float) -> float | None:
    """The correlation, if it is positive beyond doubt. Of ranks, so no wild value can hide it."""
    if len(first) < 3 or not (np.ptp(first) and np.ptp(second)):
        return None
    correlation = float(pd.Series(first).rank().corr(pd.Series(second).rank()))
    by_chance = -special.ndtri(chance) / math.sqrt(len(first) - 1)
    return correlation if correlation > max(_CORRELATED, by_chance) else None


def longest_run(residuals: Floats) -> slice:
    """The longest stretch of one sign."""
    signs = np.sign(residuals)
    edges = np.r_[0, np.flatnonzero(np.diff(signs)) + 1, len(signs)]
    at = (np.diff(edges) * np.abs(signs[edges[:-1]])).argmax()
    return slice(edges[at], edges[at + 1])


def is_clear_run(length: int, count: int, share: float, chance: float) -> bool:
    """Whether such a run among `count` is beyond doubt, where its sign has the chance `share`."""
    expected = 2 * (1 + (count - length) * (1 - share)) * share**length
    return length >= _LONG * count and expected < chance
