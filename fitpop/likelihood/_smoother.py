"""Paths of the hidden states given all the data, by filtering forwards and drawing backwards.

The filter carries a still copy of its means from the time before, so each of its outputs is the
joint law of two neighbouring times. Going backwards, the later of the two has been drawn already.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fitpop._core.arrays import Floats, Ints
from fitpop.compiler import _moment_layout as layout
from fitpop.likelihood._kalman import KalmanFilter
from fitpop.likelihood._series import Series
from fitpop.solvers._deterministic.propagator import Solved

_VALUES_AT_ONCE = 10_000_000
# With less than this share of its variance left, a mean is fixed by the others, as by a total.
_FIXED = 1e-9


def smoothed_paths(
    plain: KalmanFilter,
    series: Sequence[Series],
    values: Mapping[str, Any],
    members: int,
    times: Floats,
    counted: tuple[str, ...],
    rng: np.random.Generator,
) -> Solved:
    """As `Objective.paths`."""
    paired = plain.paired(times, counted)
    states, places = len(plain.model.states), paired.places(times)
    found = Solved(
        np.empty((1, states + len(counted), len(times), members)), np.empty((members, 3))
    )
    at_once = _VALUES_AT_ONCE // (layout.width_of(paired.size) * len(paired.grid)) + 1
    for first in range(0, members, at_once):
        part = slice(first, first + at_once)
        own = {name: one[part] if np.ndim(one) == 2 else one for name, one in values.items()}
        solved = paired.run(series, own, len(range(members)[part])).solved
        with np.errstate(all="ignore"):
            path = _backwards(paired, plain.size, np.where(solved.failed, 0, solved.values[0]), rng)
        path[..., solved.failed] = np.nan
        totals = path[plain.size :].cumsum(axis=1)[:, places]
        found.values[0, :states, :, part] = path[:states, places]
        found.values[0, states:, :, part] = np.diff(totals, axis=1, prepend=0)
        found.failures[part] = solved.failures
    return found


def _backwards(
    paired: KalmanFilter, kept: int, moments: Floats, rng: np.random.Generator
) -> Floats:
    """All that is no copy, by mean, time and member. The first `kept` means have copies."""
    size, live = paired.size, paired.size - kept
    path, places = np.zeros((live, *moments.shape[1:])), layout.covariance_places(size)
    known: Ints = np.zeros(0, np.int64)
    for time in reversed(range(moments.shape[1])):
        here = moments[:, time]
        # The smallest come first, so that what a total leaves over for the last is not negative.
        order = np.argsort(here[:size].mean(axis=1), kind="stable")
        order = order[np.argsort(~np.isin(order, known), kind="stable")]
        drawn, given = np.empty((size, moments.shape[2])), path[order[: len(known)], time]
        drawn[order] = _drawn(here[order], here[places[np.ix_(order, order)]], given, rng)
        path[:, time] = drawn[:live]
        if time:
            path[:kept, time - 1] = drawn[live:]
            # The copy of a counter that was started afresh says nothing of its count before.
            known = np.setdiff1d(np.arange(kept), paired.restarted.get(time - 1, []))
    return path


def _drawn(means: Floats, covariance: Floats, given: Floats, rng: np.random.Generator) -> Floats:
    """The first are `given`. Each other is gamma, and so positive, given those before it."""
    least = _FIXED * np.einsum("iim->im", covariance) + 1e-200
    for at, mean in enumerate(means):
        variance = covariance[at, at]
        is_free = variance > least[at]
        if at < len(given):
            value = given[at]
        else:
            varies = is_free & (mean > 0)
            # A mean near zero cannot have all its variance, save by rare and absurd values.
            scale = np.where(varies, np.minimum(variance / mean, 1 + 2 * np.sqrt(variance)), 1)
            value = np.where(
                varies, rng.gamma(varies * mean / scale + 0.0, scale), mean.clip(min=0)
            )
        gains = np.where(is_free, covariance[at + 1 :, at] / variance, 0)
        means[at + 1 :] += gains * (value - mean)
        covariance[at + 1 :, at + 1 :] -= gains[:, None] * covariance[at, at + 1 :]
        means[at] = value
    return means
