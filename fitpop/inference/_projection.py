"""Running a fitted model on past its data, for many draws, with parameters that may change."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fitpop._core.arrays import Floats
from fitpop.likelihood._objective import Objective
from fitpop.likelihood._predictor import Output, Predictor
from fitpop.model._expression import Expression
from fitpop.solvers._deterministic.fixed_step import FixedStep, divide_gaps
from fitpop.solvers._deterministic.propagator import Propagator, Solved, require_room

_MEMBERS_AT_ONCE = 128


def usual_gap(times: Floats) -> float:
    """The middle one of the gaps between distinct times, or 1 where there is none."""
    gaps = np.sort(np.diff(np.unique(times)))
    return float(gaps[(len(gaps) - 1) // 2]) if gaps.size else 1.0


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
        stops = np.union1d(self._reader.grid, [at] if change else [])
        if isinstance(solver, FixedStep):
            stops = _steps_around(stops, fitted.grid, solver.step)
        # Two stops that differ by rounding are one.
        slack = 1e-12 * np.abs(stops).max()
        stops = stops[np.diff(stops, prepend=-np.inf) > slack]
        if change and np.abs(stops - at).min() > slack:
            stops = np.union1d(stops, [at])
        cut = int(np.abs(stops - at).argmin()) if change else len(stops) - 1
        self._stretches = [
            Propagator(fitted.model, solver, times, counted)
            for times in (stops[: cut + 1], stops[cut:])
        ]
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

        states = columns([value.evaluate(values) for value in predictor.initial.values()])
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


def _steps_around(times: Floats, fitted: Floats, step: float) -> Floats:
    """The fit's grid, carried on at its usual gap, with the steps on both sides of each time."""
    gap = usual_gap(fitted)
    further = max(np.ceil((times[-1] - fitted[-1]) / gap), 0) + 1
    require_room(int(further) * _MEMBERS_AT_ONCE)
    grid = np.concatenate([fitted, fitted[-1] + gap * np.arange(1, further + 1)])
    passed = np.concatenate([[0], divide_gaps(grid, step)[0].cumsum()])
    places = np.interp(times, grid, passed).round(6)
    steps = np.unique(np.concatenate([np.floor(places), np.ceil(places), passed]))
    return np.asarray(np.interp(steps[steps <= np.ceil(places[-1])], passed, grid))
