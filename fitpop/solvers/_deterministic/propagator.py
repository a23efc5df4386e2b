"""Deterministic solvers, and a model made ready to be solved by one many times."""

import abc
from collections.abc import Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from itertools import compress

import numpy as np

from fitpop._core.advice import advise
from fitpop._core.arrays import Bools, Floats
from fitpop._core.doubts import Doubt
from fitpop._core.errors import SettingError, SolverError, shorten
from fitpop._core.limits import require_room
from fitpop._core.parallel import run_tasks
from fitpop._core.workers import heed
from fitpop.model import Model, runs_on_empty
from fitpop.parameters import Pieces
from fitpop.solvers._deterministic import failures as codes
from fitpop.solvers._schedule.stops import Stops, jump_code
from fitpop.solvers._solver import CHATTERING, Batch, Integrator, Job, Solver
from fitpop.solvers._trajectory import Trajectory

# Members are solved in batches of about this many steps, which is worth a thread.
_STEPS_PER_BATCH = 10_000_000


class Deterministic(Solver):
    """A solver that gives one answer, and its derivatives."""

    @abc.abstractmethod
    def _integrator(self, model: Model, counted: tuple[str, ...], grid: Floats) -> Integrator:
        """What solves `model` over `grid`, whose times are the outputs."""

    @abc.abstractmethod
    def _steps_over(self, grid: Floats) -> int:
        """About how many steps a member takes."""

    @abc.abstractmethod
    def _advice(self) -> str:
        """What to change when a state leaves its range."""

    def _advice_on_steps(self, span: float) -> str:
        """What to change when an adaptive run over this time runs out of steps."""
        return self._advice()

    def _simulate(self, job: Job) -> Trajectory:
        if job.replicates is not None:
            raise SettingError(
                f"{self} gives the same run every time, "
                + advise(
                    "so {replicates} has no use. Use {gillespie} or {tau_leap}, or leave it out."
                )
            )
        propagator = Propagator(job.model, self, job.times)
        solved = propagator.run(job.params[:, None], job.initial[:, None], job.curves, job.executor)
        if solved.failed.any():
            member = int(solved.failed.argmax())
            values = zip(job.model.parameters, job.params[member], strict=True)
            which = ", ".join(f"{n} = {value:g}" for n, value in values if n not in job.curves)
            prefix = f"Member {member} ({which}): " if job.is_ensemble else ""
            raise SolverError(prefix + propagator.explain(solved, member))
        doubts = propagator.doubts(job.params, job.curves)
        return Trajectory._of(job, self, solved.values[0].transpose(0, 2, 1), doubts)

    def _passed(self, job: Job, flows: tuple[str, ...], states: Floats) -> Floats:
        propagator = Propagator(job.model, self, job.times, flows)
        solved = propagator.run(job.params[:, None], job.initial[:, None], job.curves)
        return solved.values[0, len(states) :].transpose(0, 2, 1)


@dataclass(frozen=True)
class Solved:
    """`values` by row, column, time and member, as in `Batch`; NaN for a failed member."""

    values: Floats
    failures: Floats

    @property
    def failed(self) -> Bools:
        return self.failures[:, 0].astype(bool)


def new_batch(
    model: Model, times: Floats, stops: Stops, params: Floats, initial: Floats, width: int
) -> Batch:
    """With rows of `width`, and a failure for each member that cannot start."""
    members, rows, states = initial.shape
    columns = np.zeros((members, rows, len(model._system.columns)))
    start, failures = np.zeros((members, rows, width)), np.zeros((members, 3))
    columns[:, :, : params.shape[2]], start[:, :, :states] = params, initial
    if len(stops.actions) > len(times):
        failures[np.broadcast_to(stops.undefined, members)] = codes.UNDEFINED_TIME, times[0], 0
    if model.flows and np.count_nonzero(initial[:, 0] < 0):
        for member, state in np.argwhere(initial[:, 0] < 0):
            failures[member] = codes.NEGATIVE_START, times[0], state
    out = np.empty((rows, width, len(times), members))
    return Batch(jump_code(model), tuple(stops), start, columns, out, np.zeros(members), failures)


class Propagator:
    """Solves a model over fixed, increasing `times`, counting what passes through some flows."""

    def __init__(
        self, model: Model, solver: Deterministic, times: Floats, counted: tuple[str, ...] = ()
    ) -> None:
        self.model, self.solver, self.times, self.counted = model, solver, times, counted
        self._batch = max(64, _STEPS_PER_BATCH // max(solver._steps_over(times), 1) // 64 * 64)
        self._integrate = solver._integrator(model, counted, times)
        self._outputs_alone: Stops | None = None

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        # Addresses of compiled code mean nothing to another process.
        return Propagator, (self.model, self.solver, self.times, self.counted)

    def doubts(self, params: Floats, curves: Mapping[str, Pieces]) -> tuple[Doubt, ...]:
        """What a user should know about the steps taken, for parameters by member and name."""
        if self.solver._step is None:
            return ()
        stops = self._stops(params[:, None], curves)
        is_uncut = stops is self._outputs_alone
        return self.solver._doubts(self.times if is_uncut else stops.among(self.times))

    def run(
        self,
        params: Floats,
        initial: Floats,
        curves: Mapping[str, Pieces],
        executor: Executor | None = None,
    ) -> Solved:
        """Solve from arrays by member, row and name. Rows after the first are derivatives."""
        members, rows, states = initial.shape
        width = states + len(self.counted)
        require_room(members * rows * width * len(self.times))
        if members <= self._batch and executor is None:
            return self._solve((params, initial, curves))
        batches = [slice(first, first + self._batch) for first in range(0, members, self._batch)]
        tasks = [
            (params[batch], initial[batch], {name: one.of(batch) for name, one in curves.items()})
            for batch in batches
        ]
        parts = run_tasks(self._solve, tasks, label="Members", executor=executor, releases_gil=True)
        solved = Solved(np.empty((rows, width, len(self.times), members)), np.empty((members, 3)))
        for batch, part in zip(batches, parts, strict=True):
            solved.values[..., batch], solved.failures[batch] = part.values, part.failures
        return solved

    def _solve(self, task: tuple[Floats, Floats, Mapping[str, Pieces]]) -> Solved:
        heed()
        params, initial, curves = task
        stops, width = self._stops(params, curves), initial.shape[2] + len(self.counted)
        if initial.shape[1] > 1 and self.solver._step is not None:
            self._require_fixed_jumps(stops, params, curves)
        batch = new_batch(self.model, self.times, stops, params, initial, width)
        if width:  # A closed form has nothing to solve.
            self._integrate(batch)
        solved = Solved(batch.out, batch.failures)
        if np.count_nonzero(batch.failures):
            batch.out[..., solved.failed] = np.nan
        return solved

    def _stops(self, params: Floats, curves: Mapping[str, Pieces]) -> Stops:
        if curves or self.model._switch_times or self.model._events:
            return Stops.of(self.model, self.times, params, curves)
        if self._outputs_alone is None:
            self._outputs_alone = Stops.of(self.model, self.times, params, curves)
        return self._outputs_alone

    def _require_fixed_jumps(
        self, stops: Stops, params: Floats, curves: Mapping[str, Pieces]
    ) -> None:
        """A fixed step cannot follow a jump whose time moves with an estimate."""
        if stops is not self._outputs_alone and stops.has_delays:
            raise SettingError(
                f"The time of a switch cannot be estimated with {self.solver}, whose steps would "
                "jump as it moves. Nor can that of an event. "
                + advise("Use {ode}, or fix the time.")
            )
        for guard in self.model._system.guards.values():
            estimated = compress(self.model.parameters, params[0, 1:].any(axis=0).flat)
            moving = {*self.model.states, *estimated}
            moving |= {name for name, one in curves.items() if one.coefficients[:, 1:].any()}
            if moving.intersection(guard.value.names):
                raise SettingError(
                    f"{self.solver} cannot fit a model with {shorten(guard.value.text)}: the step "
                    "at which that changes would jump as the estimates move. "
                    + advise("Use {ode}.")
                )

    def explain(self, solved: Solved, member: int, what: str = "") -> str:
        """Why a member failed, and what to do. `what` names its column, if that is none of ours."""
        code, time, column = solved.failures[member]
        if code == codes.UNDEFINED_TIME:
            return "These parameters leave the time of a switch or of an event undefined."
        if code == codes.GUARD_CHATTERS:
            guard = list(self.model._system.guards.values())[int(column)]
            return (
                f"{self.solver} cannot pass t = {time:.6g}, where {shorten(guard.value.text)} "
                "chatters: each change sends the model straight back over the threshold. Smooth it "
                "with tanh, or use two events with different thresholds that turn a state on and "
                "off."
            )
        if code == codes.EVENT_CHATTERS:
            event = shorten(self.model._events[int(column)].name)
            return f"At t = {time:.6g}, event {event} {CHATTERING}"
        names = [*self.model.states, *(f"the count of {flow}" for flow in self.counted)]
        state, advice = what or names[int(column)], self.solver._advice()
        if code == codes.NEGATIVE_START:
            return f"{state} starts below zero, which a flow model does not allow."
        if setters := [event.name for event in self.model._events if state in event.values]:
            advice = f"Check what event {shorten(setters[0])} makes of {state}. " + advice
        if code == codes.NEGATIVE:
            for flow in self.model._flows:
                if state in flow.sources and runs_on_empty(flow, state):
                    advice = (
                        f"Flow {flow.name!r} goes on when {state} is empty: "
                        f"make its rate vanish with {state}."
                    )
            return f"{self.solver}: {state} falls below zero by t = {time:.6g}. " + advice
        if code == codes.NOT_FINITE:
            return f"{self.solver}: {state} is infinite or undefined by t = {time:.6g}. " + advice
        if code == codes.STEP_COLLAPSED:
            return (
                f"{self.solver} cannot pass t = {time:.6g}, where {state} grows without bound or "
                "its rate is undefined. Check the rates and parameters, or end earlier."
            )
        return (
            f"{self.solver} ran out of steps at t = {time:.6g}, while following {state}. "
            + self.solver._advice_on_steps(self.times[-1] - self.times[0])
        )
