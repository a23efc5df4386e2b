"""Following each member until its fate is known: it comes to rest, or its orbit closes."""

from collections.abc import Iterator

import numpy as np

from fitpop._arrays import Floats, Ints
from fitpop._errors import ModelError, SolverError, positive_number
from fitpop.analysis._field import Field
from fitpop.analysis._measure import Reasons, no_reasons
from fitpop.model._expression import Expression
from fitpop.model._model import Model
from fitpop.model._parser import COMPARISONS, Node
from fitpop.solvers import _codes
from fitpop.solvers._summits import Climbers

TRAVELLING, RESTS, CYCLES, TIME_UP, RESTLESS, FAILS = range(6)

# At rest, no state has moved by more than this share of its size in the last half of the time.
STILL = 1e-7
# A closed orbit returns to within this share of its extent.
_CLOSED = 1e-6
_MOST_SUMMITS = 10_000
_MOST_DOUBLINGS = 200
_FEWEST_FORCED_STEPS = 200


class Journey:
    """The members' way from time 0. `summits` travels it; the attributes then tell the end.

    Attributes:
        fate: For each member RESTS, CYCLES, TIME_UP (at `duration`), RESTLESS or FAILS.
        period: The period of those that cycle.
        climbers: Where each one ended.
    """

    def __init__(
        self,
        field: Field,
        initial: Floats,
        watched: Expression,
        duration: float | None = None,
        counted: tuple[str, ...] = (),
    ) -> None:
        model, members = field.model, len(initial)
        self._end = np.inf if duration is None else positive_number("duration", duration)
        forced = is_forced(model)
        if forced and duration is None:
            raise ModelError(f"The rates of {model.name} never stop changing. Give a duration.")
        values = field.named(initial)
        self._switches = np.full((members, len(model._switch_times) + 1), self._end)
        for index, switch in enumerate(model._switch_times):
            self._switches[:, index] = switch.evaluate(values)
        # Nothing can be concluded while a change of the rates lies ahead.
        pending = self._switches[:, :-1]
        self._calm = pending.max(axis=1, where=pending < self._end, initial=np.inf if forced else 0)
        scale = _time_scale(field, initial)
        self._review = self._calm + 8 * scale
        max_step = self._end / _FEWEST_FORCED_STEPS if forced else np.inf
        self.climbers = Climbers(
            model, watched, field.params, initial, 0.1 * scale, max_step, counted
        )
        self.fate = np.full(members, TRAVELLING)
        self.period = np.full(members, np.nan)

        states = self.climbers.states
        self._size, self._reviewed = np.abs(states), states.copy()
        self._moved = np.zeros_like(states)
        self._reviews, self._summits = np.zeros((2, members), dtype=int)
        self._anchor, self._anchor_time = np.full_like(states, np.nan), np.zeros(members)
        self._orbit_low, self._orbit_high = states.copy(), states.copy()
        self._nearest = np.full(members, np.inf)

    def summits(self) -> Iterator[Ints]:
        """Yield the members that stand at a maximum of the watched quantity, or at a switch."""
        climbers, until = self.climbers, np.zeros(len(self.fate))
        while (members := np.flatnonzero(self.fate == TRAVELLING)).size:
            now, switches = climbers.time[members], self._switches[members]
            switch = switches.min(axis=1, where=switches > now[:, None], initial=np.inf)
            until[members] = np.minimum(switch, self._review[members])
            climbers.phase[members] = (now + until[members]) / 2
            at_summit = climbers.advance(members, until)
            now = climbers.time[members]
            self.fate[members[now >= self._end]] = TIME_UP
            self.fate[climbers.failures > 0] = FAILS
            going = self.fate[members] == TRAVELLING
            if (found := members[going & (at_summit | (now >= switch))]).size:
                yield found
                self._count_summits(found)
            if (due := members[going & (now >= self._review[members])]).size:
                self._look_for_rest(due)

    def finish(self) -> "Journey":
        for _ in self.summits():
            pass
        return self

    def troubles(self, has_arrays: bool) -> Reasons:
        """Why the fate of some is unknown. A single run that fails raises the reason."""
        reasons = no_reasons(len(self.fate))
        reasons[self.fate == RESTLESS] = "The run neither comes to rest nor repeats itself."
        for member in np.flatnonzero(self.fate == FAILS):
            code, time = self.climbers.failures[member], self.climbers.time[member]
            what = {
                _codes.NEGATIVE: "a state falls below zero",
                _codes.TOO_MANY_STEPS: "the solver runs out of steps",
            }.get(code, "a state grows without bound or its rate is undefined")
            reasons[member] = f"The run fails at t = {time:.6g}, where {what}."
            if not has_arrays:
                raise SolverError(f"{reasons[member]} Check the rates and the parameters.")
        return reasons

    def _look_for_rest(self, members: Ints) -> None:
        climbers = self.climbers
        states, low, high = climbers.states[members], climbers.low[members], climbers.high[members]
        size = np.maximum(self._size[members], np.maximum(high, -low))
        moved, present = high - low, np.abs(states)
        noise = 1e-3 * STILL * present + 1e3 * climbers.floors[members]
        # A state that grows is judged by its present size, so that no seed of an outbreak is
        # missed. And a slow drift is told from rest by its covering more ground each time.
        shrinks = present < np.abs(self._reviewed[members])
        slows = (moved <= STILL * np.where(shrinks, size, present)) & (moved < self._moved[members])
        still = (slows | (moved <= noise)).all(axis=1) & (self._reviews[members] > 0)
        going = self.fate[members] == TRAVELLING
        self.fate[members[going & (self._reviews[members] > _MOST_DOUBLINGS)]] = RESTLESS
        self.fate[members[going & still]] = RESTS
        self._size[members], self._moved[members], self._reviewed[members] = size, moved, states
        climbers.low[members] = climbers.high[members] = states
        self._orbit_low[members], self._orbit_high[members] = low, high
        self._reviews[members] += 1
        self._review[members] += self._review[members] - self._calm[members]

    def _count_summits(self, members: Ints) -> None:
        """Brent's search for a cycle: compare each summit with an anchor that moves ever less often."""
        climbers = self.climbers
        self._summits[members] += 1
        if np.isinf(self._end):
            self.fate[members[self._summits[members] > _MOST_SUMMITS]] = RESTLESS
        members = members[climbers.time[members] > self._calm[members]]
        states, count = climbers.states[members], self._summits[members]
        low = np.minimum(self._orbit_low[members], climbers.low[members])
        extent = np.maximum(self._orbit_high[members], climbers.high[members]) - low
        size = np.maximum(self._size[members], np.abs(states))
        allowed = _CLOSED * extent + 1e-13 * size + climbers.floors[members]
        gap = (np.abs(states - self._anchor[members]) / allowed).max(axis=1)
        # After a near miss, a return may be the second lap of a cycle that is still closing.
        returned = (gap <= 1) & (extent > STILL * size).any(axis=1)
        closed = members[returned & (self._nearest[members] > 100)]
        self.fate[closed] = CYCLES
        self.period[closed] = climbers.time[closed] - self._anchor_time[closed]
        self._nearest[members] = np.fmin(self._nearest[members], gap)
        moves = members[returned | (count & (count - 1) == 0)]
        self._anchor[moves], self._anchor_time[moves] = climbers.states[moves], climbers.time[moves]
        self._nearest[moves] = np.inf


def _time_scale(field: Field, initial: Floats) -> Floats:
    """About how long the quickest state takes to change, at the start or close to it."""
    nearby = initial * np.linspace(0.7, 0.9, initial.shape[1])
    largest = np.abs(initial).max(axis=1, keepdims=True)
    sizes = np.where(initial != 0, np.abs(initial), np.where(largest > 0, largest, 1))
    speeds = np.fmax(np.abs(field.slopes(initial)), np.abs(field.slopes(nearby)))
    rate = (speeds / sizes).max(axis=1)
    scale: Floats = 1 / np.where((rate > 0) & (rate < np.inf), rate, 1)
    return scale


def is_forced(model: Model) -> bool:
    """Whether time appears in a rate outside its conditions."""
    return any(_varies_smoothly(rate.tree) for rate in model._rates.values())


def _varies_smoothly(node: Node) -> bool:
    if node.op == "name":
        return node.leaf == "t"
    return node.op not in COMPARISONS and any(map(_varies_smoothly, node.args))
