"""Running a fitted model on past its data, for many draws, with parameters that may change."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fitpop._core.arrays import Floats
from fitpop._core.limits import require_room
from fitpop.likelihood._objective import Objective
from fitpop.likelihood._predictor import Output, Predictor
from fitpop.model._expression import Expression
from fitpop.solvers._deterministic.propagator import Propagator, Solved
from fitpop.solvers._schedule import forecast_stretches

_MEMBERS_AT_ONCE = 128


class Projection:
    """The model of `objective` at the times of `outputs`, with `change` in force from `at`.

    The estimates of a fixed-step solver hold for its step alone. So it steps as it did in the fit,
    whatever times are asked for, and a time between two steps is read off the line between them.
    """

    def __init__(
        self,
        objective: Objective,
        outputs: Sequence[Output],
        change: Mapping[str, Expression],
        at: float,
    ) -> None:
        fitted = objective.predictor
        solver, counted = fitted.propagator.solver, fitted.propagator.counted
        self.objective, self.change, self.at = objective, change, at
        self._reader = Predictor(fitted.model, solver, fitted.initial, fitted.grid[0], outputs)
        wanted = self._reader.grid
        before, after = forecast_stretches(
            wanted, fitted.grid, solver._step, at if change else None
        )
        self._stretches = [Propagator(fitted.model, solver, t, counted) for t in (before, after)]
        stops = np.concatenate([before, after[1:]])
        self._places = np.interp(wanted, stops, np.arange(len(stops)))

    def changed(self, values: Mapping[str, Any]) -> dict[str, Any]:
        return {**values, **{name: new.evaluate(values) for name, new in self.change.items()}}

    def share_changed(self, output: Output) -> Floats:
        """For each row, how much of its window lies after the change."""
        if output.flows:
            return np.clip((output.times - self.at) / (output.times - output.opens), 0, 1)
        return np.asarray(output.times >= self.at, dtype=float)

    def means(self, points: Floats) -> list[Floats]:
        """For each output an array by draw and time, which is NaN for a draw that failed."""
        require_room(len(points) * sum(len(output.times) for output in self._reader.outputs))
        firsts = range(0, len(points), _MEMBERS_AT_ONCE)
        parts = [self._means(points[first : first + _MEMBERS_AT_ONCE]) for first in firsts]
        return [np.concatenate(part) for part in zip(*parts, strict=True)]

    def explain(self, x: Floats) -> str:
        """Why one draw fails."""
        for stretch, solved in zip(self._stretches, self._solve(x[None]), strict=True):
            if solved.failed[0]:
                return stretch.explain(solved, 0)
        return "What is observed of the model is infinite or undefined at some time."

    def _solve(self, points: Floats) -> list[Solved]:
        predictor, values = self.objective.predictor, self.objective.named(points)

        def columns(entries: Sequence[Any]) -> Floats:
            table = np.empty((len(points), 1, len(entries)))
            for index, entry in enumerate(entries):
                table[:, :, index] = entry
            return table

        # A change from the very start is one of the initial states too.
        first = self.changed(values) if self.at <= predictor.grid[0] else values
        states = columns([value.evaluate(first) for value in predictor.initial.values()])
        parts = []
        for stretch, params in zip(self._stretches, (values, self.changed(values)), strict=True):
            parts.append(
                stretch.run(columns([params[n] for n in stretch.model.parameters]), states)
            )
            # A draw that has failed goes on from nothing, and stays marked.
            states = np.nan_to_num(parts[-1].values[0, : states.shape[2], -1].T[:, None])
        return parts

    def _means(self, points: Floats) -> list[Floats]:
        before, after = self._solve(points)
        path = np.concatenate([before.values, after.values[:, :, 1:]], axis=2)
        counts = slice(len(self._reader.initial), None)
        path[:, counts] = path[:, counts].cumsum(axis=2)
        left, right = np.floor(self._places).astype(int), np.ceil(self._places).astype(int)
        read = path[:, :, left]
        read += (path[:, :, right] - read) * (self._places - left)[:, None]
        read[:, counts, 1:] = np.diff(read[:, counts], axis=2)
        solved = Solved(read, np.maximum(before.failures, after.failures))
        values = self.objective.named(points)
        means = self._reader.means(values, solved)
        if not self.change:
            return means
        # The change may be of something that the observation uses, such as a reporting fraction.
        shares = map(self.share_changed, self._reader.outputs)
        later = self._reader.means(self.changed(values), solved)
        return [
            np.where(share > 0, old + share * (new - old), old)
            for share, old, new in zip(shares, means, later, strict=True)
        ]
