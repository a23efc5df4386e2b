"""Solvers with chance: each flow's rate is the rate of events that move whole individuals."""

import abc
import functools
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from fitpop._core.arrays import Floats
from fitpop._core.display import Summary
from fitpop._core.errors import positive_number, whole_number
from fitpop.compiler import _cache
from fitpop.model._model import Model
from fitpop.solvers._deterministic.fixed_step import shortened_steps
from fitpop.solvers._deterministic.propagator import cut_at, require_room
from fitpop.solvers._solver import Job, Solver
from fitpop.solvers._stochastic.jump_process import Watched, compiled_propensities, watched_names
from fitpop.solvers._stochastic.replicates import Replicates
from fitpop.solvers._trajectory import Trajectory

_MAX_EVENTS = 100_000_000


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

    def _written_with(self, *arguments: str) -> str:
        stop = [f"stop_at={list(self.stop_at)}"] if self.stop_at else []
        return f"{type(self).__name__}({', '.join([*arguments, *stop])})"

    @abc.abstractmethod
    def _kernel(self, model: Model, tally: Floats) -> Callable[..., None]:
        """The driver, which still needs its budget and the arrays of `drivers.common.RUNS`."""

    @abc.abstractmethod
    def _overhead(self, model: Model) -> int:
        """What an event or a step costs besides its rates, counted in terms of a rate."""

    def _doubts(self, times: Floats, switches: Floats) -> tuple[str, ...]:
        """What a user should know about how `times` are covered."""
        return ()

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
            job,
            self,
            values,
            replicates.doubts(),
            seed=replicates.seed,
            limited=replicates.limited,
            stopped=stopped if job.is_ensemble else stopped.reshape(()),
        )


@dataclass(frozen=True, repr=False)
class Gillespie(Stochastic):
    """Exact simulation, one event at a time.

    The wait for the next event is exponential at the total rate, and a flow is chosen in
    proportion to its rate. Rates that depend on `t` stay exact: candidate events are drawn at a
    ceiling on the total rate, and each is kept with the probability rate / ceiling.

    Args:
        max_events: A run that needs more events than this fails, as a guard on runaway growth.
        stop_at: End a run when this state, or sum such as "E + I", reaches zero. Given a list,
            when the first of them does.
    """

    max_events: int = field(default=_MAX_EVENTS, kw_only=True)

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(
            self, "max_events", whole_number("max_events", self.max_events, 1, 2**53)
        )

    def __repr__(self) -> str:
        changed = self.max_events != _MAX_EVENTS
        return self._written_with(*[f"max_events={self.max_events}"] * changed)

    def _overhead(self, model: Model) -> int:
        return len(model.states) + len(model.flows)

    def _kernel(self, model: Model, tally: Floats) -> Callable[..., None]:
        code = compiled_propensities(model)
        bound = code.bound.address if code.VARIES_SMOOTHLY else 0
        run = _cache.driver("solvers._stochastic.drivers.gillespie").run
        return functools.partial(run, (code.fire.address, bound), float(self.max_events))


@dataclass(frozen=True, repr=False)
class TauLeap(Stochastic):
    """Approximate simulation: in each step h, a flow has Poisson(rate × h) events.

    Where the events would take a state below zero, the flows out of it are cut in proportion.
    Only whole events are cut, so conserved totals hold. The error in means is of first order.

    Args:
        step: The step h.
        stop_at: End a run when this state, or sum such as "E + I", reaches zero. Given a list,
            when the first of them does.
    """

    step: float

    def __post_init__(self) -> None:
        super().__post_init__()
        object.__setattr__(self, "step", positive_number("The step of TauLeap", self.step))

    def __repr__(self) -> str:
        return self._written_with(f"{self.step:g}")

    def _overhead(self, model: Model) -> int:
        return len(model.flows) * (30 + len(model.states))

    def _notes(self, limited: int) -> tuple[str, ...]:
        return (f"Draws limited to keep states from going below zero: {limited:,}.",)

    def _doubts(self, times: Floats, switches: Floats) -> tuple[str, ...]:
        return shortened_steps(cut_at(times, switches), self.step)

    def _kernel(self, model: Model, tally: Floats) -> Callable[..., None]:
        code = compiled_propensities(model)
        run = _cache.driver("solvers._stochastic.drivers.tau_leap").run
        return functools.partial(run, code.rates.address, code.VARIES_SMOOTHLY, self.step, tally)
