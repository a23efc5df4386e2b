"""From points to paths: a fitted model run past its data, with parameters that may change."""

import copy
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fitpop._core.arrays import Floats
from fitpop._core.doubts import Doubt
from fitpop._core.errors import SettingError, SolverError, shorten
from fitpop._core.limits import require_room
from fitpop.inference._draws.points import Points
from fitpop.likelihood import BEFORE_CHANGE, Objective, Output, Predictor, carried_on
from fitpop.model import Expression, Shape
from fitpop.parameters import Pieces, Spline
from fitpop.solvers import Propagator, Solved, forecast_grid

_MEMBERS_AT_ONCE = 128


class Paths(NamedTuple):
    """The runs that did not fail. `curves` has an array by run and time for each output."""

    points: Points
    curves: list[Floats]
    doubts: list[Doubt]


class Projection:
    """The model of `objective` at the times of `outputs`, with `change` in force from `at`.

    The estimates of a fixed-step solver hold for its step alone. So it steps as it did in the fit,
    whatever times are asked for, and a time between two steps is read off the line between them.

    If the process has chance, a draw follows a path given the data up to their end
    or the change, and then runs by chance.

    Attributes:
        is_random: Whether that is so, and the outputs depend on it.
        varies: Whether two runs of one draw can differ, for that reason or by a curve's future.
    """

    def __init__(
        self,
        objective: Objective,
        outputs: Sequence[Output],
        change: Mapping[str, Expression],
        at: float,
        smoothness: Mapping[str, float],
    ) -> None:
        fitted = objective.predictor
        solver = fitted.propagator.solver
        self.objective, self.change, self.at = objective, change, at
        end = max(output.times[-1] for output in outputs)
        curves = objective.layout.curves_until(end)
        self._reader = Predictor(
            fitted.model, solver, fitted.initial, fitted.grid[0], outputs, curves
        )
        self._future = {
            step: smoothness[name]
            for name, curve in curves.items()
            for step in (curve.future if isinstance(curve, Spline) else ())
        }
        known = {doubt for curve in fitted.curves.values() for doubt in curve.doubts}
        self.doubts = [one for curve in curves.values() for one in curve.doubts if one not in known]
        self._changing = self._reader_with_change(at)
        self._changed = self._reader_with_change(fitted.grid[0])
        stops = forecast_grid(self._reader.stops, fitted.stops, objective.solver._step)
        shapes = {name: Shape(0) for name in change} | {n: c.shape for n, c in curves.items()}
        counted = self._reader.propagator.counted
        self._propagator = Propagator(fitted.model._with_curves(shapes), solver, stops, counted)
        self._places = np.interp(self._reader.stops, stops, np.arange(len(stops)))
        self.is_random = objective.has_process_noise and any(self._reader._columns)
        self.varies = self.is_random or bool(self._future)

    def changed(self, values: Mapping[str, Any]) -> dict[str, Any]:
        new = {
            n: e.evaluate(values) for n, e in self.change.items() if n not in self._reader.curves
        }
        is_later = self.at > self._reader.grid[0]
        return {**values, **new} | ({BEFORE_CHANGE: values} if is_later else {})

    def paths(
        self, points: Points, rng: np.random.Generator, least: int,
        read: Callable[[Floats], list[Floats]] | None = None,
    ) -> Paths:  # fmt: skip
        """Run each point, and repeat them up to `least` runs if these can differ.

        `read` takes the place of `means`. What it gives may be undefined at some times.
        """
        repeats = max(least // len(points.values), 1) if self.varies else 1
        points = points.take(np.tile(np.arange(len(points.values)), repeats))
        extended = self._extended(points.values, rng)
        curves = (read or self.means)(extended)
        every = np.hstack(curves)
        is_sound = ~np.isnan(every).all(axis=1) if read else np.isfinite(every).all(axis=1)
        doubts = list(self.doubts)
        if not is_sound.all():
            failed = f"The model fails for {np.sum(~is_sound):,} of {len(every):,} draws"
            reason = " The first: " + self.explain(extended[is_sound.argmin()])
            if is_sound.mean() < 0.5:
                raise SolverError(f"{failed}." + reason)
            finding = f"{failed}, which the bands leave out, so they may be too narrow."
            doubts.insert(0, Doubt("failed-draws", finding + reason))
        kept = np.flatnonzero(is_sound)
        return Paths(points.take(kept), [curve[kept] for curve in curves], doubts)

    def _extended(self, points: Floats, rng: np.random.Generator) -> Floats:
        """The draws, each with the steps of its smooth curves after the data, and any seed."""
        sds = list(self._future.values())
        steps = rng.normal(0, sds, (len(points), len(sds)))
        return np.hstack([points, steps, rng.integers(2**32, size=(len(points), +self.is_random))])

    def _reader_with_change(self, at: float) -> Predictor:
        reader = copy.copy(self._reader)
        reader.curves = {
            name: replace(curve, change=(at, f"`{name}")) if name in self.change else curve
            for name, curve in reader.curves.items()
        }
        return reader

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
        values = self._named(x[None])
        if self.is_random and np.isinf(self.objective.at(values, 1)[0]):
            return self.objective.explain(self.objective.named(x[: len(self.objective.names)]))
        solved = self._solve(values, 1)
        if solved.failed[0]:
            return self._propagator.explain(solved, 0)
        return "What is asked of the model is infinite or undefined at some time."

    def _named(self, points: Floats) -> dict[str, Any]:
        size = len(self.objective.names)
        values = self.objective.named(points[:, :size])
        values |= dict(zip(self._future, points.T[size:, :, None], strict=False))
        for name in self.change.keys() & self._reader.curves.keys():
            at_0, at_1, at_3 = (
                self.change[name].evaluate(values | {name: x}) for x in (0.0, 1.0, 3.0)
            )
            is_mixed = self._reader.curves[name].shape.logged and np.any(at_0 * (at_1 - at_0))
            if is_mixed or not np.allclose(at_3 - at_0, 3 * (at_1 - at_0)):
                raise SettingError(
                    f"{name} changes in time, so its new value must be a constant or a multiple of "
                    f'it, such as "0.5 * {name}", and not {shorten(self.change[name].text)}.'
                )
            values[f"`{name}"] = at_0, at_1 - at_0
        return values

    def _solve(self, values: Mapping[str, Any], members: int, seed: Floats | None = None) -> Solved:
        new = self.changed(values)
        params, initial, curves = self._changing.inputs(values, members)
        if self.at <= self._reader.grid[0]:  # A change from the very start is in the states too.
            initial = self._changed.inputs(new, members)[1]
        for name in self.change.keys() - self._reader.curves.keys():
            levels = np.empty((members, 1, 2, 1))
            levels[:, :, 0, 0], levels[:, :, 1, 0] = values[name], new[name]
            curves[name] = Pieces(np.full((1, 1, 2), self.at), levels, Shape(0))
        if seed is None or not seed.size:
            return self._propagator.run(params, initial, curves)
        first, last = self.objective.predictor.grid[[0, -1]]
        # Just before a change, so that an event at its time has the new values.
        early = 1e-9 * max(abs(first), abs(last), abs(self.at)) if self.change else -np.inf
        rng, inputs = np.random.default_rng(int(seed[0])), (params, initial, curves)
        until = min(last, self.at - early)
        return carried_on(self.objective, self._propagator, values, inputs, until, rng)

    def _means(self, points: Floats) -> list[Floats]:
        values = self._named(points)
        seed = points[0, len(self.objective.names) + len(self._future) :]
        whole = self._solve(values, len(points), seed)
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
        later = self._changed.means(self.changed(values), solved)
        return [
            np.where(share > 0, old + share * (new - old), old)
            for share, old, new in zip(shares, means, later, strict=True)
        ]
