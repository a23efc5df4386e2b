"""The mean and the covariance of a flow model, solved with callbacks at given times."""

import functools
from collections.abc import Mapping
from types import ModuleType
from typing import NamedTuple

import numpy as np

from fitpop import compiler
from fitpop._core.advice import advise
from fitpop._core.arrays import Floats, Ints
from fitpop._core.errors import ModelError, shorten
from fitpop.compiler import cache
from fitpop.compiler import moment_layout as layout
from fitpop.model import Model
from fitpop.parameters import Pieces
from fitpop.solvers._deterministic import failures as codes
from fitpop.solvers._deterministic.propagator import Solved
from fitpop.solvers._deterministic.rates import lowest_allowed
from fitpop.solvers._linear_noise.solver import LinearNoise
from fitpop.solvers._schedule import Stops, actions, jump_code
from fitpop.solvers._solver import Batch


class Calls(NamedTuple):
    """Each callback's time, its address, where its record begins, and 1 if it follows the output.

    Otherwise those at one time are called in their order here.
    """

    times: Floats
    addresses: Ints
    offsets: Ints
    are_late: Ints


def updates() -> ModuleType:
    return cache.driver("solvers._linear_noise.driver")


def require_linear_noise(model: Model) -> None:
    """Refuse a model that has no linear-noise approximation."""
    if not model.flows:
        raise ModelError(
            f"{model.name} is declared by equations, which do not say what happens by chance. "
            + advise("Declare it as flows to use {linear_noise}, or use {ode}.")
        )
    for guard in model._system.guards.values():
        if set(model.states) & set(guard.value.names):
            raise ModelError(
                advise(
                    "{linear_noise} cannot follow the threshold in {text}, which a state crosses "
                    "at a time of chance. Smooth it with tanh, or use {ode}.",
                    text=shorten(guard.value.text),
                )
            )


class Moments:
    """Solves rows of moments over `times`, with a counter for each entry of `counted`."""

    def __init__(
        self,
        model: Model,
        solver: LinearNoise,
        times: Floats,
        counted: tuple[str, ...],
        calls: Calls,
    ) -> None:
        self.model, self.times, self.counted, self._calls = model, times, counted, calls
        self.size = len(model.states) + len(counted)
        self._ode, self._width = solver._ode, layout.width_of(self.size)
        self._plain: Stops | None = None

    @functools.cached_property
    def _compiled(self) -> tuple[ModuleType, tuple[int, ...]]:
        key = "moments", self.model._key, self.counted
        module = cache.generated(key, lambda: compiler.moments_source(self.model, self.counted))
        code = list(jump_code(self.model))
        code[actions.APPLY] = module.apply.address if self.model._events else 0
        code[actions.STATE_COUNT] = self._width
        return module, tuple(code)

    def run(
        self, params: Floats, initial: Floats, curves: Mapping[str, Pieces], records: Floats
    ) -> Solved:
        """As `Propagator.run`, from no variance. `records`, by member and row, are filled in."""
        (members, rows, states), (module, code) = initial.shape, self._compiled
        columns = np.zeros((members, rows, len(self.model._system.columns)))
        start = np.zeros((members, rows, self._width))
        columns[:, :, : params.shape[2]], start[:, :, :states] = params, initial
        stops = self._stops(params, curves)
        own = np.empty((members, rows, stops.own.shape[2] + records.shape[2]))
        first = stops.own.shape[2]
        own[:, :, first:] = records
        if first:
            own[:, :, :first] = stops.own
        out, failures = (
            np.empty((rows, self._width, len(self.times), members)),
            np.zeros((members, 3)),
        )
        failures[np.broadcast_to(stops.undefined, members)] = codes.UNDEFINED_TIME, self.times[0], 0
        for member, state in np.argwhere(initial[:, 0] < 0):
            failures[member] = codes.NEGATIVE_START, self.times[0], state
        # The driver has one floor for all that it solves, and a covariance may be negative.
        no_floor = np.full(members, -np.finfo(float).max)
        batch = Batch(code, tuple(stops._replace(own=own)), start, columns, out, no_floor, failures)
        atols = self._ode._absolute_tolerances(initial)
        self._ode._run(self.model, module, batch, atols, self.times[-1] - self.times[0])
        records[:] = own[:, :, first:]
        negative = out[0, :states] < lowest_allowed(self.model, initial, 10 * self._ode.rtol)
        for time, state, member in np.argwhere(negative.swapaxes(0, 1)):
            if not failures[member, 0]:
                failures[member] = codes.NEGATIVE, self.times[time], state
        return Solved(out, failures)

    def _stops(self, params: Floats, curves: Mapping[str, Pieces]) -> Stops:
        if self._plain is not None:
            return self._plain
        stops, calls = Stops.of(self.model, self.times, params, curves), self._calls
        table = np.tile([actions.CALL, 0, 0, 0, actions.FIXED], (len(calls.times), 1))
        table[:, actions.TARGET] = calls.addresses
        table[:, actions.OFFSET] = calls.offsets + stops.own.shape[2]
        each = (len(stops.times), 1)
        times = np.hstack([stops.times, np.tile(calls.times, each)])
        order = np.hstack([stops.order, np.tile(len(stops.actions) + np.arange(len(table)), each)])
        ranks = np.append(stops.actions[:, actions.KIND] == actions.OUTPUT, 2 * calls.are_late)
        table = np.concatenate([stops.actions, table])
        places = np.lexsort((ranks[order], times))
        times, order = (np.take_along_axis(x, places, axis=1) for x in (times, order))
        stops = stops._replace(times=times, order=order, actions=table)
        if not (curves or self.model._switch_times or self.model._events):
            self._plain = stops
        return stops
