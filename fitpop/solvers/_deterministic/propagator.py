"""Solvers without chance, and a model made ready to be solved by one many times."""

import abc
import itertools
from concurrent.futures import Executor
from dataclasses import dataclass

import numpy as np

from fitpop._core.arrays import Bools, Floats
from fitpop._core.errors import SettingError, SolverError
from fitpop._core.limits import require_room
from fitpop._core.parallel import run_tasks
from fitpop.model._model import Model
from fitpop.model._switches import runs_on_empty
from fitpop.solvers._deterministic import failures as codes
from fitpop.solvers._deterministic.rates import rates_function
from fitpop.solvers._schedule import Schedule
from fitpop.solvers._solver import Integrator, Job, Solver
from fitpop.solvers._trajectory import Trajectory

# Members are solved in batches of about this many steps: enough to be worth a thread, and few
# enough that Ctrl-C is heard between them.
_STEPS_PER_BATCH = 10_000_000


class Deterministic(Solver):
    """A solver that gives one answer, and its derivatives."""

    @abc.abstractmethod
    def _integrator(self, model: Model, counted: tuple[str, ...], grid: Floats) -> Integrator:
        """What solves `model` over `grid`, in which no rate jumps."""

    @abc.abstractmethod
    def _steps_over(self, grid: Floats) -> int:
        """About how many steps a member takes."""

    @abc.abstractmethod
    def _advice(self) -> str:
        """What to change when a state leaves its range."""

    def _simulate(self, job: Job) -> Trajectory:
        if job.replicates is not None:
            raise SettingError(
                f"{self} gives the same run every time, so replicates= has no use. "
                "Use fp.Gillespie() or fp.TauLeap(step), or leave it out."
            )
        propagator = Propagator(job.model, self, job.times)
        solved = propagator.run(job.params[:, None], job.initial[:, None], job.executor)
        if solved.failed.any():
            member = int(solved.failed.argmax())
            values = zip(job.model.parameters, job.params[member], strict=True)
            which = ", ".join(f"{name} = {value:g}" for name, value in values)
            prefix = f"Member {member} ({which}): " if job.is_ensemble else ""
            raise SolverError(prefix + propagator.explain(solved, member))
        return Trajectory._of(
            job, self, solved.values[0].transpose(0, 2, 1), propagator.doubts(job.params)
        )

    def _passed(self, job: Job, flows: tuple[str, ...], states: Floats) -> Floats:
        propagator = Propagator(job.model, self, job.times, flows)
        solved = propagator.run(job.params[:, None], job.initial[:, None])
        return solved.values[0, len(states) :].transpose(0, 2, 1)


@dataclass(frozen=True)
class Solved:
    """`values` by row, column, time and member, as in `ARRAYS`; NaN for a failed member."""

    values: Floats
    failures: Floats

    @property
    def failed(self) -> Bools:
        return self.failures[:, 0].astype(bool)


class Propagator:
    """Solves a model over fixed, increasing `times`, counting what passes through some flows."""

    def __init__(
        self, model: Model, solver: Deterministic, times: Floats, counted: tuple[str, ...] = ()
    ) -> None:
        self.model, self.solver, self.times, self.counted = model, solver, times, counted
        self._batch = max(64, _STEPS_PER_BATCH // max(solver._steps_over(times), 1) // 64 * 64)
        self._integrate = (
            self._by_stretches if model._switch_times else solver._integrator(model, counted, times)
        )

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        # Addresses of compiled code mean nothing to another process.
        return Propagator, (self.model, self.solver, self.times, self.counted)

    def doubts(self, params: Floats) -> tuple[str, ...]:
        """What a user should know about the steps taken, for parameters by member and name."""
        return self.solver._doubts(Schedule(self.model, self.times, params).defined().stops())

    def run(self, params: Floats, initial: Floats, executor: Executor | None = None) -> Solved:
        """Solve from arrays by member, row and name. Rows after the first are derivatives."""
        members, rows, states = initial.shape
        width = states + len(self.counted)
        require_room(members * rows * width * len(self.times))
        # The last parameter is the phase, which only models with switches read.
        padded = np.zeros((members, rows, params.shape[2] + 1))
        padded[:, :, :-1] = params
        start = np.zeros((members, rows, width))
        start[:, :, :states] = initial
        if members <= self._batch and executor is None:
            return self._solve((start, padded))
        batches = [slice(first, first + self._batch) for first in range(0, members, self._batch)]
        tasks = [(start[batch], padded[batch]) for batch in batches]
        parts = run_tasks(self._solve, tasks, label="Members", executor=executor, releases_gil=True)
        solved = Solved(np.empty((rows, width, len(self.times), members)), np.empty((members, 3)))
        for batch, part in zip(batches, parts, strict=True):
            solved.values[..., batch], solved.failures[batch] = part.values, part.failures
        return solved

    def _solve(self, batch: tuple[Floats, Floats]) -> Solved:
        # Arrays from another process may be read-only, which compiled code would refuse.
        start, params = (array if array.flags.writeable else array.copy() for array in batch)
        members, rows, width = start.shape
        out, failures = np.empty((rows, width, len(self.times), members)), np.zeros((members, 3))
        if len(self.times) > 1:
            self._integrate(start, params, out, failures)
        out[:, :, 0] = start.transpose(1, 2, 0)
        solved = Solved(out, failures)
        if self.model.flows and start[:, 0].min() < 0:
            for member, state in np.argwhere(start[:, 0] < 0):
                failures[member] = codes.NEGATIVE, self.times[0], state
        if failures.any():
            out[..., solved.failed] = np.nan
        return solved

    def _by_stretches(self, initial: Floats, params: Floats, out: Floats, failures: Floats) -> None:
        """An integrator that stops at each switch, so that no step spans a jump."""
        schedule, states = Schedule(self.model, self.times, params), len(self.model.states)
        failures[:] = codes.NOT_FINITE, self.times[0], 0
        for group in schedule.alike():
            y, p, ends = initial[group], params[group], schedule.stretches(group[0])
            stops, delays = np.union1d(self.times, ends), schedule.delays[group[0]]
            full, failed = np.zeros((*y.shape[1:], len(stops), len(y))), np.zeros((len(y), 3))
            for first, last in itertools.pairwise(np.searchsorted(stops, ends)):
                grid = stops[first : last + 1]
                moving = (schedule.switches[group[0]] == grid[0]) & delays.any(axis=0)
                for switch in np.flatnonzero(moving)[:1]:
                    self._add_jump(y, p, grid[0], delays[:, switch])
                p[:, 0, -1] = schedule.phase(grid[0], group[0])
                part, new = np.zeros((*y.shape[1:], len(grid), len(y))), np.zeros_like(failed)
                self.solver._integrator(self.model, self.counted, grid)(y, p, part, new)
                failed = np.where(failed[:, :1] > 0, failed, new)
                full[:, :, first + 1 : last + 1] = part[:, :, 1:]
                y = part[:, :, -1].transpose(2, 0, 1).copy()
                y[:, :, states:] = 0
            outputs = np.searchsorted(stops, self.times)
            out[..., group], failures[group] = full[:, :, outputs], failed
            out[:, states:, 1:, group] = np.add.reduceat(full[:, states:], outputs[:-1] + 1, axis=2)

    def _add_jump(self, y: Floats, params: Floats, time: float, delays: Floats) -> None:
        """A later switch lets the old rates act for longer, in place of the new."""
        if self.solver._step is not None:
            raise SettingError(
                f"The time of a switch cannot be estimated with {self.solver}, whose steps would "
                "jump as it moves. Use fp.Ode(), or fix the time."
            )
        for member in range(len(y)):
            for side in (-1, 1):
                params[member, 0, -1] = np.nextafter(time, side * np.inf)
                rates = rates_function(self.model, self.counted, params[member, :1])
                y[member, 1:] -= side * np.outer(delays, rates(time, y[member, 0]))

    def explain(self, solved: Solved, member: int) -> str:
        """Why a member failed, and what to do."""
        code, time, column = solved.failures[member]
        names = [*self.model.states, *(f"the count of {flow}" for flow in self.counted)]
        state, advice = names[int(column)], self.solver._advice()
        if code == codes.NEGATIVE and time == self.times[0]:
            return f"{state} starts below zero, which a flow model does not allow."
        if code == codes.NEGATIVE:
            for flow in self.model._flows:
                if state in flow.sources and runs_on_empty(flow, state):
                    advice = (
                        f"Flow {flow.name!r} goes on when {state} is empty: "
                        f"make its rate vanish with {state}."
                    )
            return f"{self.solver}: {state} falls below zero by t = {time:.6g}. {advice}"
        if code == codes.NOT_FINITE:
            return f"{self.solver}: {state} is infinite or undefined by t = {time:.6g}. {advice}"
        if code == codes.STEP_COLLAPSED:
            return (
                f"{self.solver} cannot pass t = {time:.6g}, where {state} grows without bound or "
                "its rate is undefined. Check the rates and parameters, or end earlier."
            )
        return (
            f"{self.solver} ran out of steps at t = {time:.6g}, while following {state}. "
            "Check the parameters, or raise max_steps, rtol or atol."
        )
