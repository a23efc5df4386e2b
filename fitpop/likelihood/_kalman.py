"""The Kalman filter of the linear-noise approximation, for the series of one problem.

The filter is one run of the adaptive solver. At each row a callback predicts the observation and
another conditions the moments on it, and where a window opens a third starts its counter afresh.
"""

import functools
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fitpop._core.arrays import Floats, Ints
from fitpop._core.errors import SettingError
from fitpop._core.limits import require_room
from fitpop.compiler import _cache
from fitpop.compiler import _moment_layout as layout
from fitpop.likelihood._predictive import moment_expressions
from fitpop.likelihood._predictor import Predictor
from fitpop.likelihood._series import Series
from fitpop.model._expression import Expression
from fitpop.model._parser import incidence_name
from fitpop.solvers._deterministic.propagator import Solved
from fitpop.solvers._linear_noise.moments import Calls, Moments, require_linear_noise, updates
from fitpop.solvers._linear_noise.solver import LinearNoise

# The work grows with the square of the number of states and counters.
_MOST_MEANS = 100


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
    """Filters over the grid of `predictor`, whose outputs are those of `series`."""

    def __init__(self, predictor: Predictor, series: Sequence[Series]) -> None:
        self.predictor, self.model = predictor, predictor.propagator.model
        require_linear_noise(self.model)
        self._observed = [self._described(one) for one in series]
        self.counted, self.counters = _counters(predictor)
        self.size = size = len(self.model.states) + len(self.counted)
        if size > _MOST_MEANS:
            raise SettingError(
                f"fp.LinearNoise() follows up to {_MOST_MEANS} states and overlapping windows "
                f"together, and this problem has {size}. Use fewer, or fp.Ode()."
            )
        # Each series' records lie end to end, and after them one to reset each counter.
        blocks = []
        for output, own in zip(predictor.outputs, self._observed, strict=True):
            block = np.zeros(
                (len(output.times), layout.SLOPES + size + len(own.counts + own.others))
            )
            block[:, layout.SIZE] = size
            for at, flow in enumerate(output.flows):
                windows = zip(*map(predictor._places, (output.opens, output.times)), strict=True)
                block[:, layout.SLOPES + size + at] = [
                    self.counters[flow, a, b] for a, b in windows
                ]
            blocks.append(block)
        blocks.append(np.column_stack([np.full(size, size), np.arange(size)]))
        self._shapes = [block.shape for block in blocks]
        self._starts = np.cumsum([0, *(block.size for block in blocks)])
        self._blank = np.concatenate([block.ravel() for block in blocks])

    def __getstate__(self) -> dict[str, Any]:
        # Addresses of compiled code mean nothing to another process.
        return {name: value for name, value in vars(self).items() if name != "_moments"}

    def run(
        self,
        observed: Sequence[Floats],
        values: Mapping[str, Any],
        members: int = 1,
        seeds: Mapping[str, Floats] | None = None,
    ) -> Filtered:
        params, initial, curves = self.predictor.inputs(values, members, seeds)
        rows, grid = params.shape[1], self.predictor.grid
        require_room(members * rows * (len(self._blank) + layout.width_of(self.size) * len(grid)))
        table = np.zeros((members, rows, len(self._blank)))
        table[:, 0] = self._blank
        records = []
        for index, (output, own) in enumerate(
            zip(self.predictor.outputs, self._observed, strict=True)
        ):
            block = table[:, :, self._starts[index] : self._starts[index + 1]]
            block = block.reshape(members, rows, *self._shapes[index])
            block[:, 0, :, layout.OBSERVED] = observed[index]
            changing = self.predictor._curves_in(output, values, seeds)
            for at, name in enumerate(own.others, block.shape[3] - len(own.others)):
                if name in changing:
                    block[:, : changing[name].shape[1], :, at] = changing[name]
                    continue
                block[:, 0, :, at] = values[name]
                if seeds and name in seeds:
                    block[0, 1:, :, at] = seeds[name]
            records.append(block)
        return Filtered(self._moments.run(params, initial, curves, table), records)

    def _described(self, series: Series) -> _Observed:
        found = moment_expressions(series)
        counts = [incidence_name(flow) for flow in series.output.flows]
        names = dict.fromkeys(name for one in found for name in one.names)
        return _Observed(
            found, counts, [n for n in names if n not in (*self.model.states, *counts, "t")]
        )

    def _observer(self, own: _Observed) -> int:
        def generate() -> str:
            from fitpop.compiler._moments import observation_source

            return observation_source(self.model, *own)

        trees = repr([one.tree for one in own.found])
        key = "observation", self.model.states, trees, *own.counts, "", *own.others
        return int(_cache.generated(key, generate).observe.address)

    @functools.cached_property
    def _moments(self) -> Moments:
        predictor, driver = self.predictor, updates()
        calls: list[tuple[int, int, int]] = []
        for index, own in enumerate(self._observed):
            addresses = self._observer(own), driver.update.address
            for row, place in enumerate(predictor._places(predictor.outputs[index].times)):
                record = self._starts[index] + row * self._shapes[index][1]
                calls += [(place, address, record) for address in addresses]
        calls += [
            (opens, driver.reset.address, self._starts[-2] + 2 * counter)
            for (_, opens, _), counter in self.counters.items()
        ]
        table: Ints = np.array(sorted(calls, key=lambda call: call[0]))
        solver, grid = predictor.propagator.solver, predictor.grid
        assert isinstance(solver, LinearNoise)
        return Moments(
            self.model, solver, grid, self.counted, Calls(grid[table[:, 0]], *table.T[1:])
        )


def _counters(predictor: Predictor) -> tuple[tuple[str, ...], dict[tuple[str, int, int], int]]:
    """The flow of each counter, and by flow and window which of the means counts it.

    A window is its two places in the grid. Windows that overlap need a counter each.
    """
    windows = {
        (flow, int(opens), int(closes))
        for output in predictor.outputs
        for flow in output.flows
        for opens, closes in zip(*map(predictor._places, (output.opens, output.times)), strict=True)
    }
    counted: list[str] = []
    busy_until: list[int] = []
    counters = {}
    for flow, opens, closes in sorted(windows):
        free = (at for at, name in enumerate(counted) if name == flow and busy_until[at] <= opens)
        if (at := next(free, len(counted))) == len(counted):
            counted.append(flow)
            busy_until.append(closes)
        busy_until[at], counters[flow, opens, closes] = closes, len(predictor.initial) + at
    return tuple(counted), counters
