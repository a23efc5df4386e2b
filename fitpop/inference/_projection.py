"""Running a fitted model on past its data, for many draws, with parameters that may change."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fitpop._core.arrays import Floats
from fitpop._core.limits import require_room
from fitpop.likelihood._objective import Objective
from fitpop.likelihood._predictor import Output, Predictor
from fitpop.model._expression import Expression
from fitpop.model._system import Shape
from fitpop.parameters._piecewise import Pieces
from fitpop.solvers._deterministic.propagator import Propagator, Solved
from fitpop.solvers._schedule import forecast_grid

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
        end = max(output.times[-1] for output in outputs)
        curves = objective.layout.curves_until(end)
        self._reader = Predictor(
            fitted.model, solver, fitted.initial, fitted.grid[0], outputs, curves
        )
        stops = forecast_grid(self._reader.grid, fitted.grid, solver._step)
        shapes = {name: Shape(0) for name in change} | {n: c.shape for n, c in curves.items()}
        self._propagator = Propagator(fitted.model._with_curves(shapes), solver, stops, counted)
        self._places = np.interp(self._reader.grid, stops, np.arange(len(stops)))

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
        solved = self._solve(self._named(x[None]), 1)
        if solved.failed[0]:
            return self._propagator.explain(solved, 0)
        return "What is observed of the model is infinite or undefined at some time."

    def _named(self, points: Floats) -> dict[str, Any]:
        future = {
            name: v for curve in self._reader.curves.values() for name, v in curve.scalars.items()
        }
        return future | self.objective.named(points)

    def _solve(self, values: Mapping[str, Any], members: int) -> Solved:
        new = self.changed(values)
        params, initial, curves = self._reader.inputs(values, members)
        if self.at <= self._reader.grid[0]:  # A change from the very start is in the states too.
            initial = self._reader.inputs(new, members)[1]
        for name in self.change:
            levels = np.empty((members, 1, 2, 1))
            levels[:, :, 0, 0], levels[:, :, 1, 0] = values[name], new[name]
            curves[name] = Pieces(np.full((1, 1, 2), self.at), levels, Shape(0))
        return self._propagator.run(params, initial, curves)

    def _means(self, points: Floats) -> list[Floats]:
        values = self._named(points)
        whole = self._solve(values, len(points))
        path = whole.values
        counts = slice(len(self._reader.initial), None)
        path[:, counts] = path[:, counts].cumsum(axis=2)
        left, right = np.floor(self._places).astype(int), np.ceil(self._places).astype(int)
        read = path[:, :, left]
        read += (path[:, :, right] - read) * (self._places - left)[:, None]
        read[:, counts, 1:] = np.diff(read[:, counts], axis=2)
        solved = Solved(read, whole.failures)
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
