"""From parameter values to what the model predicts for each series, with derivatives."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fitpop._core.arrays import Floats, Ints
from fitpop._core.doubts import Doubt
from fitpop.likelihood._delay import Convolution
from fitpop.likelihood._series import Output
from fitpop.model import Expression, Model, incidence_name
from fitpop.parameters import Pieces, Piecewise
from fitpop.solvers import (
    Deterministic,
    Propagator,
    Seeds,
    Solved,
    SteadyStart,
    distinct,
    evaluated,
)

# Where a forecast has changed the values since the start, this key holds the earlier ones.
BEFORE_CHANGE = "`before the change"


class Linear(NamedTuple):
    """One member's output by time, and its derivatives by direction and time.

    `known` and `tangents` hold the same for each name that the output and its noise use.
    """

    mean: Floats
    jacobian: Floats
    known: dict[str, Any]
    tangents: dict[str, Floats]


class Predictor:
    """Solves the model once over all the times that its outputs need.

    Parameter values come as a mapping of numbers, or of columns of shape (members, 1).

    Attributes:
        grid: The start, and the times and windows of the outputs.
        stops: The times that are solved for: `grid`, the cells of any delay, and days within rows.
        steady: `initial`, if the model runs from there to rest before it starts.
    """

    def __init__(
        self,
        model: Model,
        solver: Deterministic,
        initial: Mapping[str, Expression],
        t0: float,
        outputs: Sequence[Output],
        curves: Mapping[str, Piecewise],
        also: Floats | None = None,
    ) -> None:
        """`also` adds times to stop at, so that a fixed step falls where it does in a fit."""
        self.model, self.initial, self.outputs, self.curves = model, initial, outputs, curves
        self.steady = initial if isinstance(initial, SteadyStart) else None
        self._rest = replace(self.steady, reset={}) if self.steady else None
        model = model._with_curves({name: curve.shape for name, curve in curves.items()})
        wanted = [[t0], *(o.times for o in outputs), *(o.opens for o in outputs)]
        self.grid = distinct(np.concatenate([*wanted, [] if also is None else also]))
        # Events are counted day by day where days differ, unless a fixed step is longer.
        self._days = [
            o.days if o.days and o.days.is_split and (solver._step or 1) <= 1 else None
            for o in outputs
        ]
        spans = [
            (days.opens, days.closes) if days else (o.opens, o.times)
            for o, days in zip(outputs, self._days, strict=True)
        ]
        self._delays = [
            Convolution(o.delay, t0, opens, closes, solver._step) if o.delay else None
            for o, (opens, closes) in zip(outputs, spans, strict=True)
        ]
        cells = [delay.edges for delay in self._delays if delay]
        cells += [days.closes for days in self._days if days]
        self.stops = distinct(np.concatenate([self.grid, *cells])) if cells else self.grid
        counted = tuple(flow for flow in model.flows if any(flow in o.flows for o in outputs))
        self.propagator = Propagator(model, solver, self.stops, counted)
        columns = [*model.states, *map(incidence_name, counted)]
        self._columns = [
            {name: columns.index(name) for name in o.names if name in columns} for o in outputs
        ]
        self._closes = [self._places(output.times) for output in outputs]
        self._windows = []
        for span, delay in zip(spans, self._delays, strict=True):
            ends = (delay.edges[:-1], delay.edges[1:]) if delay else span
            opens, closes = map(self._places, ends)
            self._windows.append((opens, closes, bool(np.all(closes - opens == 1))))

    def _places(self, times: Floats) -> Ints:
        return np.searchsorted(self.stops, times, side="right") - 1

    def solve(
        self, values: Mapping[str, Any], members: int = 1, seeds: Mapping[str, Floats] | None = None
    ) -> Solved:
        """`seeds` has, for each parameter that moves, its rate of change in each direction."""
        params, initial, curves = self.inputs(values, members, seeds)
        return self.propagator.run(params, initial, curves)

    def doubts(self, values: Mapping[str, Any]) -> tuple[Doubt, ...]:
        """What a user should know about the steps taken at these values."""
        params, _, curves = self.inputs(values)
        return self.propagator.doubts(params[:, 0], curves)

    def inputs(
        self, values: Mapping[str, Any], members: int = 1, seeds: Mapping[str, Floats] | None = None
    ) -> tuple[Floats, Floats, dict[str, Pieces]]:
        """The parameters, the initial states and the curves, as a propagator takes them."""
        rows = 1 + len(next(iter(seeds.values()))) if seeds else 1
        params = np.zeros((members, rows, len(self.model.parameters)))
        for index, name in enumerate(self.model.parameters):
            params[:, :1, index] = 0.0 if name in self.curves else values[name]
            if seeds and name in seeds:
                params[0, 1:, index] = seeds[name][:, 0]
        curves = {}
        if self.curves:
            curves = {name: curve.pieces(values, seeds) for name, curve in self.curves.items()}
            values, seeds = self._at_start(curves, values, seeds)
        curves = {name: one for name, one in curves.items() if name in self.model.parameters}
        if self.steady is None:
            return params, evaluated(self.initial, values, members, seeds), curves
        initial, held = self.steady.start(values, members, seeds)
        return params, initial, curves | held

    def _at_start(
        self, curves: Mapping[str, Pieces], values: Mapping[str, Any], seeds: Seeds
    ) -> tuple[Mapping[str, Any], Seeds]:
        """With the curves that the initial states depend on, as they are at the start."""
        used = curves.keys() if self.steady else curves.keys() & self.initial_names
        at_start = {name: curves[name].at(self.grid[:1]) for name in used}
        values = {**values, **{name: one[:, 0] for name, one in at_start.items()}}
        return values, seeds and {**seeds, **_moving(at_start)}

    @property
    def initial_names(self) -> set[str]:
        """The parameters that the formulas of the start mention."""
        own = {name for expression in self.initial.values() for name in expression.names}
        return own.union(self.steady.names if self.steady else ())

    def explain(self, values: Mapping[str, Any], solved: Solved) -> str:
        """Why the one member of `solved` failed."""
        return self.why_no_start(values) or self.propagator.explain(solved, 0)

    def why_no_start(self, values: Mapping[str, Any]) -> str | None:
        """None, unless the model is to start from a steady state and reaches none."""
        if self.steady is None:
            return None
        curves = {name: curve.pieces(values) for name, curve in self.curves.items()}
        return self.steady.explain(self._at_start(curves, values, None)[0])

    def means(self, values: Mapping[str, Any], solved: Solved) -> list[Floats]:
        """For each output an array by member and time, which is NaN for a member that failed."""
        return [mean for mean, _ in self.predicted(values, solved)]

    def predicted(
        self, values: Mapping[str, Any], solved: Solved
    ) -> list[tuple[Floats, dict[str, Any]]]:
        """Each of `means`, with the values of all names that its output and its noise use."""
        found = []
        for index, output in enumerate(self.outputs):
            known = {**values, **output.given}
            known |= {name: one[:, 0] for name, one in self._curves_in(output, values).items()}
            known |= {name: rows[0].T for name, rows in self._read(index, solved, values).items()}
            mean = np.empty((len(solved.failures), len(output.times)))
            mean[:] = output.expression.evaluate(known)
            mean[solved.failed] = np.nan
            found.append((mean, known))
        return found

    def slopes(
        self, index: int, values: Mapping[str, Any], seeds: Mapping[str, Floats], solved: Solved
    ) -> Linear:
        output = self.outputs[index]
        known, tangents = {**values, **output.given}, dict(seeds)
        if curves := self._curves_in(output, values, seeds):
            known |= {name: one[0, 0] for name, one in curves.items()}
            tangents |= _moving(curves)
        for name, rows in self._read(index, solved, values, seeds).items():
            known[name], tangents[name] = rows[0, :, 0], rows[1:, :, 0]
        both = np.empty((len(solved.values), len(output.times)))
        both[0] = output.expression.evaluate(known)
        both[1:] = output.expression.differentiate(known, tangents)
        return Linear(both[0], both[1:], known, tangents)

    def _curves_in(
        self, output: Output, values: Mapping[str, Any], seeds: Mapping[str, Floats] | None = None
    ) -> dict[str, Floats]:
        """The curves that an output uses, and its days' parts, each by member, row and time."""
        found = dict(output.days.parts(values, seeds)) if output.days else {}
        for name in self.curves.keys() & output.names:
            pieces = self.curves[name].pieces(values, seeds)
            if output.flows and self.curves[name].averages:
                found[name] = pieces.averaged(output.opens, output.times)
            else:
                found[name] = pieces.at(output.times)
        return found

    def _rates_at_rest(
        self, values: Mapping[str, Any], members: int, seeds: Seeds
    ) -> dict[str, Floats]:
        """Of each counted flow before the start, by member and row."""
        assert self._rest is not None
        values = values.get(BEFORE_CHANGE, values)
        curves = {name: curve.pieces(values, seeds) for name, curve in self.curves.items()}
        values, seeds = self._at_start(curves, values, seeds)
        states = self._rest.start(values, members, seeds)[0]
        held = evaluated(self._rest.params, values, members, seeds)
        known, tangents = {**values, "t": self.grid[0]}, dict(seeds or {})
        names, both = [*self.initial, *self._rest.params], np.concatenate([states, held], axis=2)
        for at, name in enumerate(names):
            known[name], tangents[name] = both[:, :1, at], both[0, 1:, at, None]
        rates = {incidence_name(flow): self.model._rates[flow] for flow in self.propagator.counted}
        found = evaluated(rates, known, members, seeds and tangents)
        return dict(zip(rates, np.moveaxis(found, 2, 0), strict=True))

    def _read(
        self, index: int, solved: Solved, values: Mapping[str, Any],
        seeds: Mapping[str, Floats] | None = None,
    ) -> dict[str, Floats]:  # fmt: skip
        """The states, counts and days' parts that an output uses, by row, time and member."""
        found, delay, days, daily = {}, self._delays[index], self._days[index], []
        members = len(solved.failures)
        past = self._rates_at_rest(values, members, seeds) if delay and delay.delay.has_past else {}
        for name, column in self._columns[index].items():
            path = solved.values[:, column]
            if column < len(self.initial):
                found[name] = path.take(self._closes[index], axis=1)
                continue
            opens, closes, are_single = self._windows[index]
            if are_single:
                counts = path.take(closes, axis=1)
            else:
                # Summed gap by gap: a difference of running totals would lose a small count.
                edges = np.column_stack([opens, closes]).ravel() + 1
                padded = np.concatenate([path, path[:, :1]], axis=1)
                counts = np.add.reduceat(padded, edges, axis=1)[:, ::2]
            found[name] = delay.reported(counts, past.get(name), values, seeds) if delay else counts
            if days:
                daily.append(found[name])
                found[name] = np.add.reduceat(found[name], days.firsts, axis=1)
        if days and daily:
            parts = days.parts(values, seeds, np.sum(daily, axis=0).transpose(2, 0, 1))
            found |= {name: one.transpose(1, 2, 0) for name, one in parts.items()}
        return found


def _moving(curves: Mapping[str, Floats]) -> dict[str, Floats]:
    """The derivatives of one member's curves, where they have any."""
    return {name: one[0, 1:] for name, one in curves.items() if one.shape[1] > 1}


def solve_each(
    predictors: Sequence[Predictor],
    values: Sequence[Mapping[str, Any]],
    seeds: Sequence[Mapping[str, Floats]],
) -> list[Solved]:
    """What each predictor's `solve` would give. A group with curves has its own knots and run."""
    inputs = [one.inputs(v, 1, s) for one, v, s in zip(predictors, values, seeds, strict=True)]
    alike: dict[object, list[int]] = {}
    for at, (one, (params, _, curves)) in enumerate(zip(predictors, inputs, strict=True)):
        key = (
            at if curves else (one.propagator.times.tobytes(), one.propagator.counted, params.shape)
        )
        alike.setdefault(key, []).append(at)
    found = {}
    for first, *others in alike.values():
        members = [first, *others]
        params = np.concatenate([inputs[at][0] for at in members])
        initial = np.concatenate([inputs[at][1] for at in members])
        solved = predictors[first].propagator.run(params, initial, inputs[first][2])
        by_member = np.ascontiguousarray(np.moveaxis(solved.values, -1, 0))
        for place, at in enumerate(members):
            found[at] = Solved(by_member[place, ..., None], solved.failures[place : place + 1])
    return [found[at] for at in range(len(predictors))]
