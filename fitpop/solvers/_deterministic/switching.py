"""Solving a model whose rates jump, one smooth stretch at a time."""

import itertools
from typing import TYPE_CHECKING

import numpy as np

from fitpop._core.arrays import Floats
from fitpop._core.errors import SettingError
from fitpop.model._model import Model
from fitpop.solvers._deterministic import failures as codes

if TYPE_CHECKING:
    from fitpop.solvers._deterministic.propagator import Deterministic


class Switching:
    """An integrator that stops at each switch, so that no step spans a jump."""

    def __init__(
        self, model: Model, solver: "Deterministic", counted: tuple[str, ...], times: Floats
    ) -> None:
        self.model, self.solver, self.counted, self.times = model, solver, counted, times

    def __call__(self, initial: Floats, params: Floats, out: Floats, failures: Floats) -> None:
        members, rows, _ = initial.shape
        names = self.model.parameters
        values = {name: params[:, :1, index] for index, name in enumerate(names)}
        tangents = {name: params[:, 1:, index] for index, name in enumerate(names)}
        switches = np.empty((members, rows, len(self.model._switch_times)))
        for index, time in enumerate(self.model._switch_times):
            switches[:, :1, index] = time.evaluate(values)
            switches[:, 1:, index] = time.differentiate(values, tangents)
        undefined = np.isnan(switches[:, 0]).any(axis=1)
        failures[undefined] = codes.NOT_FINITE, self.times[0], 0
        groups: dict[bytes, list[int]] = {}
        for member in np.flatnonzero(~undefined):
            groups.setdefault(switches[member].tobytes(), []).append(int(member))
        for group in groups.values():
            out[..., group], failures[group] = self._solve(
                initial[group], params[group], switches[group[0]]
            )

    def _solve(self, y: Floats, params: Floats, switches: Floats) -> tuple[Floats, Floats]:
        """Solve members that share their switch times, which are row 0 of `switches`."""
        times, states = self.times, len(self.model.states)
        inside = switches[0][(switches[0] > times[0]) & (switches[0] < times[-1])]
        nodes = np.union1d(times, inside)
        ends = [0, *np.searchsorted(nodes, np.unique(inside)).tolist(), len(nodes) - 1]
        full = np.zeros((*y.shape[1:], len(nodes), len(y)))
        failures = np.zeros((len(y), 3))
        for first, last in itertools.pairwise(ends):
            grid = nodes[first : last + 1]
            for switch in np.flatnonzero((switches[0] == grid[0]) & switches[1:].any(axis=0))[:1]:
                self._add_jump(y, params, grid[0], switches[1:, switch])
            params[:, 0, -1] = (grid[0] + grid[-1]) / 2
            part, new = np.zeros((*y.shape[1:], len(grid), len(y))), np.zeros_like(failures)
            self.solver._integrator(self.model, self.counted, grid)(y, params, part, new)
            failures = np.where(failures[:, :1] > 0, failures, new)
            full[:, :, first + 1 : last + 1] = part[:, :, 1:]
            y = part[:, :, -1].transpose(2, 0, 1).copy()
            y[:, :, states:] = 0
        outputs = np.searchsorted(nodes, times)
        out = full[:, :, outputs]
        out[:, states:, 1:] = np.add.reduceat(full[:, states:], outputs[:-1] + 1, axis=2)
        return out, failures

    def _add_jump(self, y: Floats, params: Floats, time: float, delays: Floats) -> None:
        """A later switch lets the old rates act for longer, in place of the new."""
        from fitpop.solvers._deterministic.ode import Ode, rates_function

        if not isinstance(self.solver, Ode):
            raise SettingError(
                f"The time of a switch cannot be estimated with {self.solver}, whose steps would "
                "jump as it moves. Use fp.Ode(), or fix the time."
            )
        for member in range(len(y)):
            slopes = []
            for side in (-np.inf, np.inf):
                params[member, 0, -1] = np.nextafter(time, side)
                rates = rates_function(self.model, self.counted, params[member, :1])
                slopes.append(rates(time, y[member, 0]))
            y[member, 1:] += np.outer(delays, slopes[0] - slopes[1])
