"""The Kalman filter of the linear-noise approximation, and paths drawn backwards from it.

The filter is one run of the adaptive solver. At each row a callback predicts the observation and
another conditions the moments on it, and where a window opens a third starts its counter afresh.

The filter carries a still copy of its means from the time before, so each of its outputs is the
joint law of two neighbouring times. Going backwards, the later of the two has been drawn already.
"""

import collections
import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fitpop._core.advice import advise
from fitpop._core.arrays import Floats, Ints
from fitpop._core.errors import SettingError
from fitpop._core.limits import require_room
from fitpop.compiler import cache
from fitpop.compiler import moment_layout as layout
from fitpop.likelihood._predictor import Predictor
from fitpop.likelihood._series import Series
from fitpop.model import Expression, incidence_name
from fitpop.solvers import (
    Calls,
    LinearNoise,
    Moments,
    Solved,
    distinct,
    require_linear_noise,
    updates,
)

# The work grows with the square of the number of states and counters.
_MOST_MEANS = 100
_VALUES_AT_ONCE = 10_000_000
# With less than this share of its variance left, a mean is fixed by the others, as by a total.
_FIXED = 1e-9


class Filtered(NamedTuple):
    """The moments after each time's rows, and for each series its records.

    Those are by member, row of derivatives, row of the data and entry.
    """

    solved: Solved
    records: list[Floats]


class _Observed(NamedTuple):
    """What is found for a series' record, and the names that it takes besides the states."""

    found: list[Expression]
    counts: list[str]
    others: list[str]


class KalmanFilter:
    """Filters the outputs of `predictor`, each of which has the `moments` of its `Predictive`.

    Attributes:
        size: How many means there are: of the states, and of a counter for each open window.
        restarted: By place in `grid`, the counters whose windows open there.
    """

    def __init__(
        self,
        predictor: Predictor,
        moments: Sequence[list[Expression]],
        paired: tuple[Floats, tuple[str, ...]] | None = None,
    ) -> None:
        self.predictor, self.model, self.grid = (
            predictor,
            predictor.propagator.model,
            predictor.grid,
        )
        require_linear_noise(self.model)
        if paired:
            self.grid = distinct(np.append(self.grid, paired[0]))
        self._counted, counters = self._counters()
        self.size = self._kept = len(self.model.states) + len(self._counted)
        if self.size > _MOST_MEANS:
            raise SettingError(
                f"Linear noise follows up to {_MOST_MEANS} states and overlapping windows "
                f"together, and this problem has {self.size}. " + advise("Use fewer, or {ode}.")
            )
        if paired:  # A copy is a counter of no flow.
            self._counted += (*paired[1], *[""] * self._kept)
            self.size += len(paired[1]) + self._kept
        self.restarted = collections.defaultdict(list)
        for (_, opens, _), counter in counters.items():
            self.restarted[opens].append(counter)
        # Each series' records lie end to end, and after them one for each mean to reset or copy.
        self._observed, blocks, size = [], [], self.size
        for output, found in zip(predictor.outputs, moments, strict=True):
            counts = [incidence_name(flow) for flow in output.flows]
            names = dict.fromkeys(name for one in found for name in one.names)
            others = [name for name in names if name not in (*self.model.states, *counts, "t")]
            self._observed.append(_Observed(found, counts, others))
            block = np.zeros((len(output.times), layout.SLOPES + size + len(counts + others)))
            block[:, layout.SIZE] = size
            for at, flow in enumerate(output.flows):
                windows = zip(self.places(output.opens), self.places(output.times), strict=True)
                block[:, layout.SLOPES + size + at] = [counters[flow, a, b] for a, b in windows]
            blocks.append(block)
        blocks.append(np.column_stack([np.full(size, size), np.arange(size)]))
        self._shapes = [block.shape for block in blocks]
        self._starts = np.cumsum([0, *(block.size for block in blocks)])
        self._blank = np.concatenate([block.ravel() for block in blocks])

    def __getstate__(self) -> dict[str, Any]:
        # Addresses of compiled code mean nothing to another process.
        return {name: value for name, value in vars(self).items() if name != "_moments"}

    def paired(self, times: Floats, flows: tuple[str, ...]) -> "KalmanFilter":
        """A filter that also stops at `times`, and has further means.

        They are a count of each of `flows` since the last stop, and then a copy of each of this
        filter's means as it left that stop.
        """
        return KalmanFilter(self.predictor, [one.found for one in self._observed], (times, flows))

    def places(self, times: Floats) -> Ints:
        return np.searchsorted(self.grid, times, side="right") - 1

    def run(
        self,
        series: Sequence[Series],
        values: Mapping[str, Any],
        members: int = 1,
        seeds: Mapping[str, Floats] | None = None,
    ) -> Filtered:
        params, initial, curves = self.predictor.inputs(values, members, seeds)
        rows, outputs = params.shape[1], layout.width_of(self.size) * len(self.grid)
        require_room(members * rows * (len(self._blank) + outputs))
        table = np.zeros((members, rows, len(self._blank)))
        table[:, 0] = self._blank
        records = []
        for index, (one, own) in enumerate(zip(series, self._observed, strict=True)):
            block = table[:, :, self._starts[index] : self._starts[index + 1]]
            block = block.reshape(members, rows, *self._shapes[index])
            block[:, 0, :, layout.OBSERVED] = one.observed
            if one.limits:
                # A count of at most 4 is a continuous value under 4.5.
                half = 0.5 * bool(one.noise and one.noise.counts)
                block[:, 0, :, layout.OBSERVED] -= half * one.censored
                block[:, 0, :, layout.SIDE] = one.censored
            changing = self.predictor._curves_in(one.output, values, seeds)
            for at, name in enumerate(own.others, block.shape[3] - len(own.others)):
                if name in changing:
                    block[:, : changing[name].shape[1], :, at] = changing[name]
                    continue
                block[:, 0, :, at] = (one.output.given if name in one.output.columns else values)[
                    name
                ]
                if seeds and name in seeds:
                    block[0, 1:, :, at] = seeds[name]
            records.append(block)
        return Filtered(self._moments.run(params, initial, curves, table), records)

    def _observer(self, own: _Observed) -> int:
        def generate() -> str:
            from fitpop.compiler import observation_source

            return observation_source(self.model, *own)

        trees = repr([one.tree for one in own.found])
        key = "observation", self.model.states, trees, *own.counts, "", *own.others
        return int(cache.generated(key, generate).observe.address)

    @functools.cached_property
    def _moments(self) -> Moments:
        driver, solver = updates(), self.predictor.propagator.solver
        assert isinstance(solver, LinearNoise)
        # Each call's place in the grid, its address, its record, and whether it follows the output.
        calls: list[tuple[int, int, int, bool]] = []
        for index, own in enumerate(self._observed):
            addresses = self._observer(own), driver.update.address
            for row, place in enumerate(self.places(self.predictor.outputs[index].times)):
                record = self._starts[index] + row * self._shapes[index][1]
                calls += [(place, address, record, False) for address in addresses]
        copies = self.size - self._kept
        for place in range(len(self.grid)):
            fresh = [*self.restarted.get(place, []), *range(self._kept, copies)]
            late = [(driver.reset.address, counter) for counter in fresh]
            late += [(driver.copy.address, self._kept)] * bool(copies)
            calls += [(place, address, self._starts[-2] + 2 * at, True) for address, at in late]
        table: Ints = np.array(calls)
        listed = Calls(self.grid[table[:, 0]], *table.T[1:])
        return Moments(self.model, solver, self.grid, self._counted, listed)

    def _counters(self) -> tuple[tuple[str, ...], dict[tuple[str, int, int], int]]:
        """The flow of each counter, and by flow and window which of the means counts it.

        A window is its two places in the grid. Windows that overlap need a counter each.
        """
        windows = {
            (flow, int(a), int(b))
            for output in self.predictor.outputs
            for flow in output.flows
            for a, b in zip(self.places(output.opens), self.places(output.times), strict=True)
        }
        counted: list[str] = []
        busy_until: list[int] = []
        counters = {}
        for flow, opens, closes in sorted(windows):
            free = (i for i, name in enumerate(counted) if name == flow and busy_until[i] <= opens)
            if (at := next(free, len(counted))) == len(counted):
                counted.append(flow)
                busy_until.append(closes)
            busy_until[at], counters[flow, opens, closes] = closes, len(self.model.states) + at
        return tuple(counted), counters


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
