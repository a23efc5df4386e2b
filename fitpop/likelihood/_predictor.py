"""From parameter values to what the model predicts for each series, with derivatives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fitpop._core.arrays import Floats, Ints
from fitpop.model._expression import Expression
from fitpop.model._model import Model
from fitpop.model._parser import incidence_name
from fitpop.parameters._piecewise import Pieces, Piecewise
from fitpop.solvers._deterministic.propagator import Deterministic, Propagator, Solved
from fitpop.solvers._schedule import distinct


@dataclass(frozen=True, eq=False)
class Output:
    """An expression to report at `times`. Its `flows` are counted from `opens` to `times`."""

    expression: Expression
    flows: tuple[str, ...]
    times: Floats
    opens: Floats


class Predictor:
    """Solves the model once over all the times that its outputs need.

    Parameter values come as a mapping of numbers, or of columns of shape (members, 1).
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
        model = model._with_curves({name: curve.shape for name, curve in curves.items()})
        wanted = [[t0], *(o.times for o in outputs), *(o.opens for o in outputs)]
        self.grid = distinct(np.concatenate([*wanted, [] if also is None else also]))
        counted = tuple(flow for flow in model.flows if any(flow in o.flows for o in outputs))
        self.propagator = Propagator(model, solver, self.grid, counted)
        columns = [*model.states, *map(incidence_name, counted)]
        self._columns = [
            {name: columns.index(name) for name in o.expression.names if name in columns}
            for o in outputs
        ]
        self._closes = [self._places(output.times) for output in outputs]
        self._opens = [self._places(output.opens) for output in outputs]
        self._single_gaps = [
            bool(np.all(closes - opens == 1))
            for closes, opens in zip(self._closes, self._opens, strict=True)
        ]

    def _places(self, times: Floats) -> Ints:
        return np.searchsorted(self.grid, times, side="right") - 1

    def solve(
        self, values: Mapping[str, Any], members: int = 1, seeds: Mapping[str, Floats] | None = None
    ) -> Solved:
        """`seeds` has, for each parameter that moves, its rate of change in each direction."""
        params, initial, curves = self.inputs(values, members, seeds)
        return self.propagator.run(params, initial, curves)

    def doubts(self, values: Mapping[str, Any]) -> tuple[str, ...]:
        """What a user should know about the steps taken at these values."""
        params, _, curves = self.inputs(values)
        return self.propagator.doubts(params[:, 0], curves)

    def inputs(
        self, values: Mapping[str, Any], members: int = 1, seeds: Mapping[str, Floats] | None = None
    ) -> tuple[Floats, Floats, dict[str, Pieces]]:
        """The parameters, the initial states and the curves, as a propagator takes them."""
        rows = 1 + len(next(iter(seeds.values()))) if seeds else 1
        params = np.zeros((members, rows, len(self.model.parameters)))
        initial = np.zeros((members, rows, len(self.initial)))
        for index, name in enumerate(self.model.parameters):
            params[:, :1, index] = 0.0 if name in self.curves else values[name]
            if seeds and name in seeds:
                params[0, 1:, index] = seeds[name][:, 0]
        curves = {}
        if self.curves:
            curves = {name: curve.pieces(values, seeds) for name, curve in self.curves.items()}
            used = {name for expression in self.initial.values() for name in expression.names}
            at_start = {name: curves[name].at(self.grid[:1]) for name in used.intersection(curves)}
            values = {**values, **{name: one[:, 0] for name, one in at_start.items()}}
            seeds = seeds and {**seeds, **_moving(at_start)}
        for index, expression in enumerate(self.initial.values()):
            initial[:, :1, index] = expression.evaluate(values)
            if seeds:
                initial[0, 1:, index : index + 1] = expression.differentiate(values, seeds)
        return params, initial, {n: one for n, one in curves.items() if n in self.model.parameters}

    def means(self, values: Mapping[str, Any], solved: Solved) -> list[Floats]:
        """For each output an array by member and time, which is NaN for a member that failed."""
        means = []
        for index, output in enumerate(self.outputs):
            found = {name: rows[0].T for name, rows in self._read(index, solved).items()}
            found |= {name: one[:, 0] for name, one in self._curves_in(output, values).items()}
            mean = np.empty((len(solved.failures), len(output.times)))
            mean[:] = output.expression.evaluate({**values, **found, "t": output.times})
            mean[solved.failed] = np.nan
            means.append(mean)
        return means

    def slopes(
        self, index: int, values: Mapping[str, Any], seeds: Mapping[str, Floats], solved: Solved
    ) -> tuple[Floats, Floats]:
        """One member's output by time, and its derivatives by direction and time."""
        output = self.outputs[index]
        known, tangents = {**values, "t": output.times}, dict(seeds)
        for name, rows in self._read(index, solved).items():
            known[name], tangents[name] = rows[0, :, 0], rows[1:, :, 0]
        if curves := self._curves_in(output, values, seeds):
            known |= {name: one[0, 0] for name, one in curves.items()}
            tangents |= _moving(curves)
        both = np.empty((len(solved.values), len(output.times)))
        both[0] = output.expression.evaluate(known)
        both[1:] = output.expression.differentiate(known, tangents)
        return both[0], both[1:]

    def _curves_in(
        self, output: Output, values: Mapping[str, Any], seeds: Mapping[str, Floats] | None = None
    ) -> dict[str, Floats]:
        """The curves that an output uses, each by member, row and time."""
        found = {}
        for name in self.curves.keys() & output.expression.names:
            pieces = self.curves[name].pieces(values, seeds)
            if output.flows and self.curves[name].averages:
                found[name] = pieces.averaged(output.opens, output.times)
            else:
                found[name] = pieces.at(output.times)
        return found

    def _read(self, index: int, solved: Solved) -> dict[str, Floats]:
        """The states and counts that an output uses, each by row, time and member."""
        found = {}
        for name, column in self._columns[index].items():
            values = solved.values[:, column]
            if column < len(self.initial) or self._single_gaps[index]:
                found[name] = values.take(self._closes[index], axis=1)
            else:
                # Summed gap by gap: a difference of running totals would lose a small count.
                edges = np.column_stack([self._opens[index], self._closes[index]]).ravel() + 1
                padded = np.concatenate([values, values[:, :1]], axis=1)
                found[name] = np.add.reduceat(padded, edges, axis=1)[:, ::2]
        return found


def _moving(curves: Mapping[str, Floats]) -> dict[str, Floats]:
    """The derivatives of one member's curves, where they have any."""
    return {name: one[0, 1:] for name, one in curves.items() if one.shape[1] > 1}
