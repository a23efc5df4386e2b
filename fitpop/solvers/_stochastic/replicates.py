"""Making many stochastic runs, in short turns so that Ctrl-C is heard even within one run.

Each run has its own stream and keeps its place between turns. Nothing in a result depends on how
the runs were shared among workers.
"""

import abc
import functools
import itertools
import secrets
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from fitpop._core.advice import Text, advise
from fitpop._core.arrays import Floats
from fitpop._core.display import Summary
from fitpop._core.doubts import Doubt
from fitpop._core.errors import SettingError, SolverError, whole_number
from fitpop._core.limits import require_room
from fitpop._core.parallel import cores, run_tasks
from fitpop._core.progress import announce, listening, stage
from fitpop.model import Model, walk
from fitpop.solvers._schedule.stops import Stops, held_before
from fitpop.solvers._solver import Job, Solver
from fitpop.solvers._stochastic import jump_process
from fitpop.solvers._stochastic import run_table as table
from fitpop.solvers._stochastic.jump_process import Watched, jumps_of, stops_between, watched_names
from fitpop.solvers._trajectory import Trajectory

_LABEL = "Simulating"
_VALUES_PER_BLOCK = 2_000_000
# A turn evaluates about this many terms of the rates, which takes a fraction of a second.
_TERMS_PER_TURN = 200_000_000


@dataclass(frozen=True, eq=False, repr=False)
class StochasticTrajectory(Trajectory):
    """Runs of a stochastic solver.

    Attributes:
        seed: The seed, given or drawn, that repeats them.
        limited: How many draws tau-leaping cut back to keep a state from going below zero.
        stopped: For each run, when the solver's `stop_at` ended it, or infinity. From then on
            the run holds its last counts.
    """

    solver: "Stochastic"
    seed: int
    limited: int
    stopped: Floats

    def _summary(self) -> Summary:
        summary = super()._summary()
        notes = [*summary.notes, *self.solver._notes(self.limited)]
        if ended := np.isfinite(self.stopped).sum():
            notes.append(f"Runs that ended at an extinction, and hold their counts: {ended:,}.")
        return Summary(f"{summary.heading}; seed {self.seed}", summary.tables, tuple(notes))


@dataclass(frozen=True, repr=False)
class Stochastic(Solver):
    """A solver that draws runs at random."""

    stop_at: Watched = field(default=(), kw_only=True)

    def __post_init__(self) -> None:
        object.__setattr__(self, "stop_at", watched_names(self.stop_at))
        super().__post_init__()

    @abc.abstractmethod
    def _kernel(self, model: Model, tally: Floats) -> Callable[..., None]:
        """The driver, which still needs its budget, the jumps, and `drivers.common.RUNS`."""

    @abc.abstractmethod
    def _overhead(self, model: Model) -> int:
        """What an event or a step costs besides its rates, counted in terms of a rate."""

    def _require_suitable(self, job: Job) -> None:
        jump_process.require_no_white_noise(job, self)

    def _notes(self, limited: int) -> tuple[str, ...]:
        """What a printed result says about the draws."""
        return ()

    def _simulate(self, job: Job) -> StochasticTrajectory:
        replicates = Replicates(job, self)
        shape = len(job.model.states), replicates.count, len(job.times)
        require_room(shape[0] * shape[1] * shape[2])
        values, stopped = np.empty(shape), np.empty(replicates.count)
        for block, runs in replicates.blocks():
            values[:, block] = runs.out.swapaxes(0, 1)
            stopped[block] = runs.extinct_at
        return StochasticTrajectory._of(
            replace(job, seed=replicates.seed),
            self,
            values,
            replicates.doubts(),
            seed=replicates.seed,
            limited=replicates.limited,
            stopped=stopped if job.is_ensemble else stopped.reshape(()),
        )

    def _passed(self, job: Job, flows: tuple[str, ...], states: Floats) -> Floats:
        """The same draws again, in a model with a state that counts each of the flows."""
        start = np.pad(job.initial, ((0, 0), (0, len(flows))))
        again = self._simulate(replace(job, model=job.model._counting(flows), initial=start))
        values = again._values.reshape(-1, *states.shape[1:])
        if not np.array_equal(values[: len(states)], states):
            raise SolverError(
                f"These runs of {self} cannot be repeated with a count of {flows[0]}. Add a state "
                "that counts it, as in 'S -> I + cases', and simulate again."
            )
        return np.diff(values[len(states) :], prepend=0)


class Runs(NamedTuple):
    """Arrays with a row for each run, in the order of `drivers.common.RUNS`."""

    params: Floats
    counts: Floats
    streams: Any
    places: Floats
    out: Floats

    @classmethod
    def at_start(
        cls, job: Job, params: Floats, counts: Floats, streams: Any, outputs: int
    ) -> "Runs":
        """From each run's parameters and counts. Each is a member of its own."""
        size = len(counts)
        columns = np.zeros((size, 1, len(job.model._system.columns)))
        columns[:, 0, : params.shape[1]] = params
        places = np.zeros((size, table.COLUMNS))
        places[:, [table.TIME, table.LAST_CUT]] = job.times[0]
        places[:, table.MEMBER] = np.arange(size)
        return cls(columns, counts, streams, places, np.empty((*counts.shape, outputs)))

    @property
    def extinct_at(self) -> Floats:
        """When each run ended at an extinction, or infinity."""
        extinct = self.places[:, table.STATUS] == table.EXTINCT
        return np.where(extinct, self.places[:, table.TIME], np.inf)


@dataclass(frozen=True)
class _Plan:
    """What all the runs share."""

    model: Model
    solver: Stochastic
    budget: int
    # As in `drivers.common.RUNS`: the times, each flow's changes, and the watched groups.
    shared: tuple[Floats, Floats, Floats]
    stops: Stops


class Replicates:
    """The runs that a job asks for. `blocks` makes them, a few at a time and in order."""

    def __init__(self, job: Job, solver: Stochastic) -> None:
        model, members = job.model, len(job.params)
        self.job, self.solver = job, solver
        self.count = job.replicates or members
        if members not in (1, self.count):
            raise SettingError(
                f"Arrays of {members} values give one run each, but replicates is {self.count}. "
                "Leave it out, and repeat the values with numpy.repeat for more runs of each."
            )
        self.seed = checked_seed(job.seed)
        self.tally = np.zeros((3, len(model.flows)))
        initial = np.rint(job.initial) if job.rounds else job.initial
        self._initial = jump_process.whole_counts(model, initial)
        solver._require_suitable(job)
        stops = self._stops(slice(0, 1))
        self._grid_doubts: tuple[Doubt, ...] = ()
        groups = jump_process.watched_groups(model, solver.stop_at, self._initial)
        shared = job.times, jump_process.changes_by_flow(model), groups
        self._plan = _Plan(model, solver, budget_of(model, solver), shared, stops)

    def _stops(self, block: slice) -> Stops:
        job = self.job
        curves = {name: curve.of(block) for name, curve in job.curves.items()}
        if job.resumes and job.model.events:
            curves |= held_before([True] * len(job.model.events))
        params = job.params[block] if len(job.params) > 1 else job.params
        return stops_between(job.model, job.times, params, curves)

    @property
    def limited(self) -> int:
        """How many draws had to be cut back so far."""
        return int(self.tally[table.LIMITED_DRAWS].sum())

    def doubts(self) -> tuple[Doubt, ...]:
        """What a user should know about the runs made so far."""
        shares = self.tally[table.EVENTS_CUT] / np.maximum(self.tally[table.EVENTS_DRAWN], 1)
        if shares.max() <= 0.01:
            return self._grid_doubts
        flow = self.job.model._flows[shares.argmax()].name
        finding = (
            f"{self.solver} had to limit {self.limited:,} draws to keep states from going below "
            f"zero, which cut {shares.max():.1%} of the events of flow {flow!r}."
        )
        advice = advise("Shorten the step, or use {gillespie}.")
        return (*self._grid_doubts, Doubt("step", finding, advice, flow))

    def blocks(self) -> Iterator[tuple[slice, Runs]]:
        """Yield finished runs with their indices."""
        model = self.job.model
        per_run = len(model.states) * (len(self.job.times) + 1) + len(model._system.columns) + 14
        if len(self.job.params) > 1:
            per_run += self._plan.stops.shared.size + 2 * self._plan.stops.times.size
        size = max(_VALUES_PER_BLOCK // per_run, 16)
        require_room(min(size, self.count) * per_run)
        self.solver._kernel(model, self.tally)  # Compile here, where progress is heard.
        with stage(_LABEL, self.count):
            for first in range(0, self.count, size):
                block = slice(first, min(first + size, self.count))
                runs, stops = self._start(block), self._stops(block)
                self._plan = replace(self._plan, stops=stops)
                if not self._grid_doubts:
                    self._grid_doubts = self.solver._doubts(stops.among(self.job.times))
                while (
                    waiting := np.flatnonzero(runs.places[:, table.STATUS] == table.RUNNING)
                ).size:
                    announce(_LABEL, block.stop - len(waiting), self.count)
                    self._take_turn(runs, waiting)
                    self._require_sound(runs, first)
                yield block, runs

    def _start(self, block: slice) -> Runs:
        def rows(array: Floats) -> Floats:
            return np.broadcast_to(array, (self.count, array.shape[1]))[block].copy()

        job, counts = self.job, rows(self._initial)
        if job.rounds:
            lots = (streams_of([self.seed, 1], block)[:, 0] >> np.uint64(40)) * 2.0**-24
            counts = jump_process.rounded_at_random(rows(job.initial), lots)
        streams = streams_of(self.seed, block)
        return Runs.at_start(job, rows(job.params), counts, streams, len(job.times))

    def _take_turn(self, runs: Runs, waiting: Any) -> None:
        executor = self.job.executor
        workers = cores() if executor is None else getattr(executor, "_max_workers", 32)
        starts = [share[0] for share in np.array_split(waiting, min(workers, len(waiting)))]
        shares = [
            Runs(*(array[start:stop] for array in runs))
            for start, stop in itertools.pairwise([*starts, waiting[-1] + 1])
        ]
        advance = functools.partial(_advance, self._plan)
        with listening(None):
            done = list(
                run_tasks(advance, shares, label=_LABEL, executor=executor, releases_gil=True)
            )
        for share, (advanced, tally) in zip(shares, done, strict=True):
            self.tally += tally
            for ours, theirs in zip(share, advanced, strict=True):
                if theirs is not ours:  # It was copied to another process.
                    ours[...] = theirs

    def _require_sound(self, runs: Runs, first: int) -> None:
        for run in np.flatnonzero(runs.places[:, table.STATUS] > table.EXTINCT)[:1]:
            reason = why_failed(self.job, self.solver, runs, run, first + run)
            which = f"Run {first + run} of " if self.job.is_ensemble else ""
            raise SolverError(
                f"{which}{self.solver} with seed {self.seed} fails at "
                f"t = {runs.places[run, table.TIME]:.6g}. " + reason
            )


def _advance(plan: _Plan, runs: Runs) -> tuple[Runs, Floats]:
    """One worker's turn."""
    runs, times = Runs(*jump_process.writable(runs)), plan.shared[0]
    tally = np.zeros((3, len(plan.model.flows)))
    jumps = jumps_of(plan.model, plan.stops, times[-1] - times[0])
    kernel = plan.solver._kernel(plan.model, tally)
    kernel(plan.budget, jumps, jump_process.writable(plan.shared), tuple(runs))
    return runs, tally


def budget_of(model: Model, solver: Stochastic) -> int:
    """How many events or steps make a turn."""
    terms = sum(1 for rate in model._rates.values() for _ in walk(rate.tree))
    varies = model._depends_on_time or model._system.blocks or model._system.guards
    budget = _TERMS_PER_TURN // ((10 + terms + solver._overhead(model)) * (4 if varies else 1))
    return budget + 1


def checked_seed(seed: int | None) -> int:
    """The user's seed, or a fresh one that the result can report."""
    return secrets.randbits(53) if seed is None else whole_number("seed", seed, 0)


def streams_of(seed: int | list[int], block: slice) -> Any:
    """For each run, the seed's four keys stepped to its index and mixed as in SplitMix64."""
    indices = np.arange(block.start, block.stop, dtype=np.uint64)[:, None]
    keys = np.random.SeedSequence(seed).generate_state(4, np.uint64)
    words: Any = keys + indices * np.uint64(0x9E3779B97F4A7C15)
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB), (31, 1)):
        words ^= words >> np.uint64(shift)
        words *= np.uint64(factor)
    return words


def why_failed(job: Job, solver: Stochastic, runs: Runs, run: int, member: int) -> str:
    model, y = job.model, runs.counts[run]
    remedy = "check the rates, or end earlier"
    if not solver.stop_at:
        remedy = "check the rates, end earlier, or end runs at an extinction with " + Text(
            "stop_at=", "the solver's stop_at"
        )
    status, t, flow = runs.places[run, [table.STATUS, table.TIME, table.CAUSE]]
    counts = jump_process.describe(model.states, y)
    if status == table.BAD_RATE and flow != table.NONE:
        params = runs.params[run, 0, : len(model.parameters)].copy()
        for name in model._system.blocks:
            curve = job.curves[name].of(slice(member, member + 1))
            params[model.parameters.index(name)] = curve.at(np.array([t])).item()
        reason = jump_process.explain_bad_rate(model, int(flow), t, y, params)
    elif status >= table.BAD_EVENT:
        reason = jump_process.explain_event(model, int(flow), y, status == table.CHATTERS)
    elif status == table.OVERDRAWN:
        reason = jump_process.explain_overdrawn(model, int(flow), y)
    elif status == table.UNBOUNDED:
        reason = f"A rate has no finite bound there, with {counts}. Check its use of t."
    elif status == table.TOO_MANY_EVENTS:
        reason = (
            f"It has used its {runs.places[run, table.WORK] - 1:,.0f} events, and has "
            f"{counts}. If growth has run away, "
            + remedy
            + advise(". Otherwise raise max_events, or use {tau_leap}.")
        )
    else:
        reason = f"Growth has run away, past what can be counted, with {counts}: " + remedy + "."
    return reason
