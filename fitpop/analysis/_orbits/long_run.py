"""Following each member until its outcome is known: it comes to rest, or its orbit closes."""

from collections.abc import Iterator

import numpy as np

from fitpop._core.arrays import Bools, Floats, Ints
from fitpop._core.errors import ModelError, SolverError, positive_number
from fitpop.analysis._field import Field, require_no_jumps
from fitpop.analysis._measure import Reasons, no_reasons
from fitpop.model import COMPARISONS, Expression, Model, Node
from fitpop.solvers import UNDERFLOW, MaximaSolver, Schedule
from fitpop.solvers import failures as codes

RUNNING, RESTS, CYCLES, TIME_UP, UNDECIDED, FAILS = range(6)

# At rest, no state has moved by more than this share of its size in the last half of the time.
REST_TOLERANCE = 1e-7
# A closed orbit returns to within this share of its extent.
_CLOSED = 1e-6
# A state that has grown by this factor is taken to grow for ever.
_UNBOUNDED = 1e40
_MOST_MAXIMA = 10_000
_MOST_DOUBLINGS = 200
_MOST_NAMED = 8
_FEWEST_FORCED_STEPS = 200


class LongRun:
    """Each member's run from time 0. `maxima` advances them; the attributes then tell the end.

    Attributes:
        outcome: For each member RESTS, CYCLES, TIME_UP (at `duration`), UNDECIDED or FAILS.
        period: The period of those that cycle.
        moved: The range of each state in the last half of the time, for those that rest.
        solver: Where each one ended.
        at_maximum: Whether each stands at a maximum, and not merely at a switch.
        lost: After `reasons`, whether rounding a state to zero has changed its outcome.
    """

    def __init__(
        self,
        field: Field,
        initial: Floats,
        watched: Expression,
        duration: float | None = None,
        counted: tuple[str, ...] = (),
        *,
        ends_at_cycle: bool = True,
    ) -> None:
        require_no_jumps(field.model)
        # The model of an earlier run may still be laid out for that run's curves.
        model, members = field.model._with_curves({}), len(initial)
        self.field, self.initial, self.watched = field, initial, watched
        self._ends_at_cycle = ends_at_cycle
        self._end = np.inf if duration is None else positive_number("duration", duration)
        forced = is_forced(model)
        if forced and duration is None:
            raise ModelError(f"The rates of {model.name} never stop changing. Give a duration.")
        self._schedule = Schedule(model, np.array([0, self._end]), field.params)
        # Nothing can be concluded while a change of the rates lies ahead.
        self._last_switch = np.full(members, np.inf) if forced else self._schedule.last_switch()
        scale = _time_scale(field, initial)
        self._next_check = self._last_switch + 8 * scale
        max_step = self._end / _FEWEST_FORCED_STEPS if forced else np.inf
        self.solver = MaximaSolver(
            model, watched, field.params, initial, 0.1 * scale, max_step, counted
        )
        self.outcome = np.full(members, RUNNING)
        self.period = np.full(members, np.nan)
        self.at_maximum, self.lost = np.zeros((2, members), dtype=bool)

        states = self.solver.states
        self._size, self.moved = np.abs(states), np.zeros_like(states)
        self._since_check, self._since_reference = _Window(states), _Window(states)
        self._checks, self._maxima = np.zeros((2, members), dtype=int)
        self._reference_time = np.full(members, np.nan)
        self._nearest = np.full(members, np.inf)

    def maxima(self) -> Iterator[Ints]:
        """Yield the members that stand at a maximum of the watched quantity, or at a switch."""
        solver, until = self.solver, np.zeros(len(self.outcome))
        while (members := np.flatnonzero(self.outcome == RUNNING)).size:
            now = solver.time[members]
            switch = self._schedule.next_stop(members, now)
            until[members] = np.minimum(switch, self._next_check[members])
            solver.phase[members] = (now + until[members]) / 2
            self.at_maximum[members] = at_maximum = solver.advance(members, until)
            self._since_check.widen(solver)
            self._since_reference.widen(solver)
            now = solver.time[members]
            self.outcome[members[now >= self._end]] = TIME_UP
            self.outcome[solver.failures > 0] = FAILS
            going = self.outcome[members] == RUNNING
            if (found := members[going & (at_maximum | (now >= switch))]).size:
                yield found
                if self._ends_at_cycle:
                    self._count_maxima(found)
            if (due := members[going & (now >= self._next_check[members])]).size:
                self._check_for_rest(due)

    def finish(self) -> "LongRun":
        for _ in self.maxima():
            pass
        return self

    def reasons(self, has_arrays: bool, *, offers_duration: bool = False) -> Reasons:
        """Why the outcome of some is unknown. A single run that fails raises the reason."""
        advice = " A duration would limit the search." if offers_duration else ""
        names, solver = self.field.model.states, self.solver
        reasons = no_reasons(len(self.outcome))
        states = solver.states[:, : len(names)]
        for member in np.flatnonzero(self.outcome == UNDECIDED):
            reasons[member] = (
                f"The run neither comes to rest nor repeats itself by t = {solver.time[member]:.6g}"
                f", after {self._maxima[member]:,} maxima.{advice}"
            )
        for member, state in np.argwhere(self._diverging()):
            reasons[member] = (
                f"{names[state]} grows without bound, as far as the run can be followed: it "
                f"reaches {states[member, state]:.3g} at t = {solver.time[member]:.6g}.{advice}"
            )
        for lost, state in self._lost():
            self.lost[lost] = True
            reasons[lost] = (
                f"{names[state]} falls too close to zero to be computed, and would grow back. "
                f"Start nearer to an equilibrium.{advice}"
            )
        for member in np.flatnonzero((self.outcome == FAILS) & (reasons == "")):
            code, time = solver.failures[member], solver.time[member]
            reached = zip(names[:_MOST_NAMED], states[member], strict=False)
            what = {
                codes.NEGATIVE: f"{names[int(states[member].argmin())]} falls below zero",
                codes.TOO_MANY_STEPS: "the solver runs out of steps",
            }.get(code) or (
                "the solver's step shrinks to nothing, at "
                + ", ".join(f"{name} = {value:.3g}" for name, value in reached)
            )
            reasons[member] = f"The run fails at t = {time:.6g}, where {what}."
            if not has_arrays:
                raise SolverError(f"{reasons[member]} Check the rates and the parameters.")
        # A run with a reason has no other outcome to be read.
        self.outcome[reasons != ""] = FAILS
        return reasons

    def _diverging(self) -> Bools:
        """By member and state, those that were huge and still growing when the run stopped."""
        solver, count = self.solver, self.initial.shape[1]
        sizes = np.abs(solver.states)
        huge = sizes > _UNBOUNDED * np.abs(self.initial).max(axis=1, initial=1, keepdims=True)
        growing = (sizes / 1.001 > self._size) | (self.moved > 0.1 * self._size)
        stopped = (self.outcome >= UNDECIDED) & (solver.failures != codes.NEGATIVE)
        return np.asarray(huge & growing & stopped[:, None])[:, :count]

    def _lost(self) -> Iterator[tuple[int, int]]:
        """The members, each with a state, where rounding to zero has changed the outcome."""
        solver, count = self.solver, self.initial.shape[1]
        underflowed = solver.underflowed[:, :count] > 0
        members = np.flatnonzero(underflowed.any(axis=1))
        states = solver.states[members, :count]
        gone = underflowed[members] & (np.abs(states) <= solver.floors[members, :count] * 1e6)
        field = self.field.of(members)
        # Others may have overflowed for want of the lost state, and would hide its regrowth.
        finite = np.where(gone, 0, states.clip(-1e100, 1e100))
        jacobians = field.jacobian(finite, solver.time[members])
        block = np.where(gone[:, None] & gone[..., None] & np.isfinite(jacobians), jacobians, 0)
        growth = np.linalg.eigvals(block).real.max(axis=1)
        regrows = growth > 1e-9 * np.abs(block).max(axis=(1, 2))
        for index in np.flatnonzero(regrows | (solver.failures[members] == UNDERFLOW)):
            own = np.where(underflowed[members[index]], block[index].diagonal(), -np.inf)
            yield members[index], int(own.argmax())

    def _check_for_rest(self, members: Ints) -> None:
        solver, window = self.solver, self._since_check
        low, high = window.low[members], window.high[members]
        size = np.maximum(self._size[members], np.maximum(high, -low))
        moved, present = high - low, np.abs(solver.states[members])
        noise = 1e-3 * REST_TOLERANCE * present + 1e3 * solver.floors[members]
        # A state that grows is judged by its present size, so that no seed of an outbreak is
        # missed. A slow drift differs from rest in that it moves further between each two checks.
        shrinks = (present < np.abs(window.mark[members])) | ((low < 0) & (high > 0))
        slight = moved <= REST_TOLERANCE * np.where(shrinks, size, present)
        slows = slight & (moved < self.moved[members])
        still = (slows | (moved <= noise)).all(axis=1) & (self._checks[members] > 0)
        going = self.outcome[members] == RUNNING
        self.outcome[members[going & (self._checks[members] > _MOST_DOUBLINGS)]] = UNDECIDED
        self.outcome[members[going & still]] = RESTS
        self._size[members], self.moved[members] = size, moved
        window.restart(members, solver.states)
        self._checks[members] += 1
        self._next_check[members] += self._next_check[members] - self._last_switch[members]

    def _count_maxima(self, members: Ints) -> None:
        """Brent's search for a cycle: compare each maximum with an earlier one, seldom renewed."""
        solver, window = self.solver, self._since_reference
        self._maxima[members] += 1
        if np.isinf(self._end):
            self.outcome[members[self._maxima[members] > _MOST_MAXIMA]] = UNDECIDED
        members = members[solver.time[members] > self._last_switch[members]]
        states, count = solver.states[members], self._maxima[members]
        extent = window.high[members] - window.low[members]
        size = np.maximum(self._size[members], np.abs(states))
        allowed = _CLOSED * extent + 1e-13 * size + solver.floors[members]
        has_reference = ~np.isnan(self._reference_time[members])
        gap = (np.abs(states - window.mark[members]) / allowed).max(axis=1)
        gap[~has_reference] = np.inf
        # After a near miss, a return may span two periods of an orbit that is still converging.
        returned = (gap <= 1) & (extent > 10 * REST_TOLERANCE * size).any(axis=1)
        closed = members[returned & (self._nearest[members] > 100)]
        self.outcome[closed] = CYCLES
        self.period[closed] = solver.time[closed] - self._reference_time[closed]
        self._nearest[members] = np.fmin(self._nearest[members], gap)
        moves = members[returned | ~has_reference | (count & (count - 1) == 0)]
        window.restart(moves, solver.states)
        self._reference_time[moves], self._nearest[moves] = solver.time[moves], np.inf


def is_forced(model: Model) -> bool:
    """Whether time appears in a rate outside its conditions."""
    return any(_varies_smoothly(rate.tree) for rate in model._rates.values())


def _varies_smoothly(node: Node) -> bool:
    if node.op == "name":
        return node.leaf == "t"
    return node.op not in COMPARISONS and any(map(_varies_smoothly, node.args))


class _Window:
    """Each member's states at a mark, and their extremes since."""

    def __init__(self, states: Floats) -> None:
        self.mark, self.low, self.high = np.array([states] * 3)

    def restart(self, members: Ints, states: Floats) -> None:
        self.mark[members] = self.low[members] = self.high[members] = states[members]

    def widen(self, solver: MaximaSolver) -> None:
        np.minimum(self.low, solver.low, out=self.low)
        np.maximum(self.high, solver.high, out=self.high)


def _time_scale(field: Field, initial: Floats) -> Floats:
    """About how long the quickest state takes to change, at the start or close to it."""
    nearby = initial * np.linspace(0.7, 0.9, initial.shape[1])
    largest = np.abs(initial).max(axis=1, keepdims=True)
    sizes = np.where(initial != 0, np.abs(initial), np.where(largest > 0, largest, 1))
    speeds = np.fmax(np.abs(field.slopes(initial)), np.abs(field.slopes(nearby)))
    rate = (speeds / sizes).max(axis=1)
    scale: Floats = 1 / np.where((rate > 0) & (rate < np.inf), rate, 1)
    return scale
