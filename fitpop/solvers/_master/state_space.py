"""The counts that a flow model can reach within limits, and the rates of moving between them."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from fitpop._core.arrays import Floats, Ints
from fitpop._core.errors import SettingError, SolverError, require_known, whole_number
from fitpop.compiler import cache
from fitpop.model import Model, named_entries
from fitpop.solvers._schedule.stops import Schedule
from fitpop.solvers._solver import Job
from fitpop.solvers._stochastic import jump_process
from fitpop.solvers._stochastic import run_table as table

_MOST_STATES = 2_000_000
_MOST_NUMBERS = 30_000_000
# How often rates that vary smoothly are tried, to learn which events are possible.
_PROBES = 257


class TooLargeError(SettingError):
    """A state space is more than can be held or solved."""


@dataclass(frozen=True)
class Chain:
    """One start and set of parameters as a Markov chain, which halts when a group dies out.

    `limits` has each state's greatest count. Those that are `free` were not set by the user.
    """

    model: Model
    params: Floats
    start: Floats
    times: Floats
    groups: Floats
    limits: Floats
    free: Any

    @classmethod
    def of(cls, job: Job, limits: Mapping[str, int] | None, watched: Sequence[str] = ()) -> "Chain":
        model = job.model
        if model._system.has_jumps or model._system.shapes:
            raise SettingError(
                f"The master equation cannot follow the events, thresholds or curves of "
                f"{model.name}: draw runs with fp.analysis.ensemble or fp.analysis.extinction."
            )
        jump_process.require_no_white_noise(job, "The master equation")
        start = jump_process.whole_counts(model, job.initial)
        groups = jump_process.watched_groups(model, watched, start)
        given = named_entries("limits", {} if limits is None else limits)
        require_known("state in limits", given, model.states)
        # A closed population fits at the first try.
        greatest = np.maximum(2 * start[0], max(start.sum(), 16))
        for state, limit in given.items():
            at = model.states.index(state)
            greatest[at] = whole_number(f"The limit of {state}", limit, int(start[0, at]), 10**15)
        free = np.array([state not in given for state in model.states])
        return cls(model, job.params[0], start[0], job.times, groups, greatest, free)

    @functools.cached_property
    def schedule(self) -> Schedule:
        return Schedule(self.model, self.times, self.params[None]).defined()

    @property
    def varies_smoothly(self) -> bool:
        return bool(jump_process.compiled_propensities(self.model).VARIES_SMOOTHLY)

    def widened(self, lost: Floats, tolerance: float) -> "Chain | None":
        """The chain with higher free limits where too much was `lost` past them, if anywhere."""
        leaking = self.free & (lost[:-1] > tolerance)
        limits = np.ceil(self.limits * np.where(leaking, 1.5, 1))
        return replace(self, limits=limits) if leaking.any() else None


@dataclass(frozen=True)
class Generator:
    """The matrix Q of p′ = Qp, as the rates of `moves` (to, from) and each place's rate of `exit`.

    The `faulty` states have a rate that cannot be used. They keep what reaches them.
    """

    moves: Any
    exit: Floats
    faulty: Ints
    t: float
    phase: float

    def __call__(self, p: Floats) -> Floats:
        return np.asarray(self.moves @ p - self.exit * p)


class StateSpace:
    """The rows of `counts` that a chain can reach; the first is its start.

    A vector of probabilities has a place for each row, then one for what was lost past each
    state's limit, then one for what was lost by events that were thought impossible.
    """

    def __init__(self, chain: Chain) -> None:
        self.chain = chain
        self._address = jump_process.compiled_propensities(chain.model).rates.address
        self._driver = cache.driver("solvers._master.driver")
        self.counts, targets, self.causes = self._explore()
        self.size = len(self.counts)
        self.places = self.size + len(chain.start) + 1
        self._overdraws = targets == table.BELOW_ZERO
        sinks = np.where(
            targets <= table.BEYOND, self.size + table.BEYOND - targets, self.places - 1
        )
        self._targets = np.where(targets < 0, sinks, targets).ravel()

    def _explore(self) -> tuple[Floats, Any, Any]:
        chain = self.chain
        changes = jump_process.changes_by_flow(chain.model)
        flows, states = changes.shape
        room = int(min(_MOST_STATES, _MOST_NUMBERS // (flows + states)))
        counts, targets = np.empty((room, states)), np.empty((room, flows), np.int32)
        causes, slots = np.empty(room, np.int32), np.zeros(2 * room, np.int32)
        counts[0] = chain.start
        ends = chain.schedule.stretches()
        moments = [chain.times[0], *(ends[:-1] + ends[1:]) / 2]
        if chain.varies_smoothly:
            moments += list(np.linspace(chain.times[0], chain.times[-1], _PROBES))
        probes = np.array([(t, chain.schedule.phase(t)) for t in moments])
        rules = np.append(chain.params, 0.0), probes, changes, chain.groups, chain.limits
        budget = 20_000_000 // (flows * (len(probes) + states)) + 1
        rows, done, size = (counts, targets, causes, slots), 0, 1
        while done < size <= room:
            done, size = self._driver.explore(self._address, rules, rows, done, size, budget)
        if size > room:
            raise TooLargeError(
                f"With counts up to {jump_process.describe(chain.model.states, chain.limits)}, "
                f"{chain.model.name} has more than {room:,} states, too many to hold. Give lower "
                "limits= for the counts, or draw runs with fp.Gillespie() or fp.TauLeap(step)."
            )
        return counts[:size].copy(), targets[:size], causes[:size].copy()

    def at_start(self) -> Floats:
        """The probabilities at the first time."""
        return np.eye(1, self.places).ravel()

    def generator(self, t: float, phase: float) -> Generator:
        rates = self._rates(self.counts, t, phase)
        rates[self.causes != table.NONE] = 0
        faulty = np.isnan(rates[:, -1]) | (self._overdraws & (rates[:, :-1] > 0)).any(axis=1)
        rates[faulty] = 0
        starts = np.minimum(np.arange(self.places + 1), self.size) * (rates.shape[1] - 1)
        shape = self.places, self.places
        moves = sparse.csc_array((rates[:, :-1].ravel(), self._targets, starts), shape=shape)
        exits = np.append(rates[:, -1], np.zeros(self.places - self.size))
        return Generator(moves, exits, np.flatnonzero(faulty), t, phase)

    def require_sound(self, generator: Generator, p: Floats) -> None:
        """Refuse probability in a state whose rates cannot be used."""
        reached = generator.faulty[p[generator.faulty] > 1e-14]
        if not reached.size:
            return
        model, y = self.chain.model, self.counts[reached[0]]
        rates = self._rates(y[None], generator.t, generator.phase)[0]
        if np.isnan(rates[-1]):
            flow = int(np.argmin((rates[:-1] >= 0) & (rates[:-1] < 1e300 / len(rates))))
            reason = jump_process.explain_bad_rate(model, flow, generator.t, y, self.chain.params)
        else:
            flow = int(np.argmax(self._overdraws[reached[0]] & (rates[:-1] > 0)))
            reason = jump_process.explain_overdrawn(model, flow, y)
        raise SolverError(f"The master equation of {model.name} cannot be solved. {reason}")

    def _rates(self, counts: Floats, t: float, phase: float) -> Floats:
        rates = np.empty((len(counts), len(self.chain.model.flows) + 1))
        self._driver.evaluate(self._address, t, np.append(self.chain.params, phase), counts, rates)
        return rates
