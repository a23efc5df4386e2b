"""The solver that has a problem scored by a Kalman filter, and the moments that it solves for."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from types import ModuleType
from typing import NamedTuple

import numpy as np

from fitpop import compiler
from fitpop._core.advice import Text, advise
from fitpop._core.arrays import Floats, Ints
from fitpop._core.errors import ModelError, SettingError, shorten
from fitpop.compiler import cache
from fitpop.compiler import moment_layout as layout
from fitpop.model import Model
from fitpop.parameters import Pieces
from fitpop.solvers._deterministic import failures as codes
from fitpop.solvers._deterministic.ode import Ode
from fitpop.solvers._deterministic.propagator import Deterministic, Solved, new_batch
from fitpop.solvers._deterministic.rates import lowest_allowed
from fitpop.solvers._schedule import actions
from fitpop.solvers._schedule.stops import Stops, jump_code
from fitpop.solvers._solver import Integrator, Job
from fitpop.solvers._trajectory import Trajectory


@dataclass(frozen=True, repr=False, kw_only=True)
class LinearNoise(Deterministic):
    """Fit a flow model with its chance, by the linear-noise approximation and a Kalman filter.

    Each row is predicted from the rows before it. The likelihood has exact gradients and no Monte
    Carlo error. `simulate` gives the approximation's mean, which is the path of `Ode`.

    Args:
        rtol: The relative tolerance of a step, as in `Ode`.
        max_step: The longest step. Set it below the width of any short pulse in a rate.
    """

    rtol: float = 1e-8
    max_step: float | None = None

    def __post_init__(self) -> None:
        _ = self._ode

    @property
    def _ode(self) -> Ode:
        return Ode(rtol=self.rtol, max_step=self.max_step)

    def _integrator(self, model: Model, counted: tuple[str, ...], grid: Floats) -> Integrator:
        return self._ode._integrator(model, counted, grid)

    def _steps_over(self, grid: Floats) -> int:
        return self._ode._steps_over(grid)

    def _advice(self) -> str:
        return "Look for a rate that is negative or undefined there, or tighten rtol."

    def _advice_on_steps(self, span: float) -> str:
        return self._ode._advice_on_steps(span, "Check the parameters, or raise rtol.")

    def _simulate(self, job: Job) -> Trajectory:
        if job.replicates is not None:
            raise SettingError(
                f"{self} simulates the mean path alone, "
                + advise("so {replicates} has no use. For runs by chance, give ")
                + Text("solver=", "")
                + advise("{gillespie}.")
            )
        return super()._simulate(job)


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
            + advise(" {as_flows} reads them as flows.") * bool(model.states)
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
    """Solves means and covariances over `times`, with a counter for each entry of `counted`."""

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
        stops = self._stops(params, curves)
        first = stops.own.shape[2]
        own = np.empty((members, rows, first + records.shape[2]))
        own[:, :, first:] = records
        if first:
            own[:, :, :first] = stops.own
        stops = stops._replace(own=own)
        batch = new_batch(self.model, self.times, stops, params, initial, self._width)
        batch, out, failures = batch._replace(code=code), batch.out, batch.failures
        # The driver has one floor for all that it solves, and a covariance may be negative.
        batch.lowest[:] = -np.finfo(float).max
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
