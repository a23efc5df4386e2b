"""Every stop of a run whose time is known beforehand, in order, with what happens there."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from fitpop import compiler
from fitpop._core.arrays import Bools, Floats, Ints
from fitpop._core.errors import SettingError
from fitpop.compiler import cache
from fitpop.model import Expression, Model, Shape
from fitpop.parameters import Pieces
from fitpop.solvers._schedule import actions
from fitpop.solvers._schedule.grids import distinct, snapped

# Among a run's curves, this name may give by event whether its condition held before the start.
HELD = "`held"
# How long after its time a late timer turns, as a share of the largest time.
_LATE = 4e-12


class _Cuts(NamedTuple):
    """Like actions. `times` is by member, row and cut, and `values` by those and column."""

    times: Floats
    target: int
    values: Floats | None
    # By default EVENT, or with values whichever kind sets them.
    kind: int | None = None


class Stops(NamedTuple):
    """Arrays by member have one row if all members share it.

    Attributes:
        times: By member, the time of each stop, in order. The run ends at the last output.
        order: By member, each stop's row in `actions`.
        actions: See `actions.py`.
        shared: Values to set that are the same for all members and have no derivatives.
        own: The others, by member and row.
        guards: The kind of each guard.
    """

    times: Floats
    order: Ints
    actions: Ints
    shared: Floats
    own: Floats
    guards: Ints

    @classmethod
    def of(
        cls, model: Model, outputs: Floats, params: Floats, curves: Mapping[str, Pieces]
    ) -> "Stops":
        """`params` is by member, row and parameter. Rows after the first are derivatives."""
        parts = [*_curve_cuts(model, outputs, curves), *_switch_cuts(model, params)]
        parts += _event_cuts(model, outputs, params, curves)
        kinds = np.array([guard.kind for guard in model._system.guards.values()], np.int64)
        last, order = np.empty((len(outputs), 5), np.int64), np.arange(len(outputs))
        last[:] = actions.OUTPUT, 0, 0, 0, actions.FIXED
        last[:, actions.TARGET] = order
        if not parts:  # Sorting nothing into the outputs would take as long as a short run.
            nothing = np.zeros(0), np.zeros((1, params.shape[1], 0))
            return cls(np.array([outputs], float), order[None], last, *nothing, kinds)
        times, tables = [], []
        shared: list[Floats] = [np.zeros(0)]
        own: list[Floats] = [np.zeros((1, params.shape[1], 0))]
        for part in parts:
            at = snapped(part.times[:, 0], outputs)
            if part.kind == actions.SET_LATE:
                at = at + _LATE * np.abs(outputs).max()
            table = np.tile([actions.EVENT, part.target, 0, 0, actions.FIXED], (at.shape[1], 1))
            places = np.arange(len(table))
            if part.values is None:
                at = np.where(at < outputs[0], np.inf, at)
            else:
                is_shared, count = part.values.shape[:2] == (1, 1), part.values.shape[3]
                store = shared if is_shared else own
                table[:, actions.KIND] = actions.SET_SHARED if is_shared else actions.SET_OWN
                table[:, actions.OFFSET] = _size(store) + count * places
                table[:, actions.COUNT] = count
                flat = part.values.reshape(*part.values.shape[:2], -1)
                store.append(flat[0, 0] if is_shared else flat)
            if part.kind is not None:
                table[:, actions.KIND] = part.kind
            delays = np.where((at >= outputs[0])[:, None], part.times, 0)
            if (moves := delays[:, 1:].any(axis=(0, 1))).any():
                table[moves, actions.DELAY] = _size(own) + places[moves]
                own.append(delays)
            times.append(at)
            tables.append(table)
        every = _joined([*times, outputs[None]])
        order, every = np.argsort(every, axis=1, kind="stable"), np.maximum(every, outputs[0])
        return cls(
            np.take_along_axis(every, order, axis=1), order, np.concatenate([*tables, last]),
            np.concatenate(shared), _joined(own, params.shape[1]), kinds,
        )  # fmt: skip

    @property
    def undefined(self) -> Bools:
        """By member, whether the parameters leave a time undefined."""
        return np.isnan(self.times[:, -1])

    @property
    def has_delays(self) -> bool:
        return bool((self.actions[:, actions.DELAY] != actions.FIXED).any())

    def among(self, outputs: Floats) -> Floats:
        """The outputs, with the stops of the first member that has one between two of them."""
        return distinct(_cut_at(outputs, self.times), 2 * _LATE)


class Schedule:
    """The stops of each member of a run from `times[0]` to `times[-1]`.

    Between two switches no rate jumps. Conditions on `t` test the `phase`, a time inside that
    stretch, so that a rate is the same at both of its ends.

    Attributes:
        switches: By member, the times at which rates jump. NaN where one is undefined.
    """

    def __init__(self, model: Model, times: Floats, params: Floats) -> None:
        """`params` is by member and name."""
        self.model, self.times = model, times
        self.switches = _evaluated(model, model._switch_times, params[:, None])[:, 0]

    def defined(self) -> "Schedule":
        for index in np.flatnonzero(np.isnan(self.switches).any(axis=0)):
            text = self.model._switch_times[index].text
            raise SettingError(f"These parameters leave {text} undefined.")
        return self

    def stretches(self, member: int = 0) -> Floats:
        """The first time, the switches after it, and the last time."""
        return np.union1d(self.times[[0, -1]], self.switches[member].clip(*self.times[[0, -1]]))

    def phase(self, t: float, member: int = 0) -> float:
        """The middle of the stretch that goes on from `t`."""
        ends = self.stretches(member)
        after = min(int(np.searchsorted(ends, t, "right")), len(ends) - 1)
        return float(ends[after - 1] + ends[after]) / 2

    def next_stop(self, members: Ints, now: Floats) -> Floats:
        """For members that each keep their own time, the next switch or else the end."""
        switches = self.switches[members]
        return np.asarray(switches.min(1, where=switches > now[:, None], initial=self.times[-1]))

    def last_switch(self) -> Floats:
        """By member, the time from which no switch lies ahead."""
        return np.asarray(self.switches.max(1, where=self.switches < self.times[-1], initial=0))

    def stops(self) -> Floats:
        """The outputs, with the switches of the first member that has one between two of them."""
        return _cut_at(self.times, self.switches)


def jump_code(model: Model) -> tuple[int, ...]:
    """What drivers need for a model's guards and events. See `actions.py`."""
    system, addresses = model._system, (0, 0)
    if system.has_jumps:
        code = cache.generated(("jumps", model._key), lambda: compiler.jumps_source(model))
        addresses = code.guards.address, code.apply.address
    counts = len(system.guards), len(system.events), len(model.states)
    return (*addresses, len(system.coefficients), *counts)


def _evaluated(model: Model, expressions: Sequence[Expression], params: Floats) -> Floats:
    """Expressions of the parameters by member, row and expression, from `params` laid out alike."""
    both = np.zeros((*params.shape[:2], len(expressions)))
    if expressions:
        values = {name: params[:, :1, at] for at, name in enumerate(model.parameters)}
        tangents = {name: params[:, 1:, at] for at, name in enumerate(model.parameters)}
        for index, expression in enumerate(expressions):
            both[:, :1, index] = expression.evaluate(values)
            both[:, 1:, index] = expression.differentiate(values, tangents)
    return both


def _cut_at(times: Floats, cuts: Floats) -> Floats:
    """`times` with the cuts, which are by member, of the first member that cuts a gap."""
    cuts = snapped(cuts, times).clip(times[0], times[-1])
    return np.union1d(times, cuts[(~np.isin(cuts, times)).any(axis=1).argmax()])


def _curve_cuts(model: Model, outputs: Floats, curves: Mapping[str, Pieces]) -> list[_Cuts]:
    cuts = []
    for name in model.parameters:
        if name not in curves:
            continue
        begins, values, shape = curves[name]
        if shape.degree:
            origins = np.zeros((*values.shape[:3], 1))
            origins[:, 0, :, 0] = begins[:, 0]
            values = np.concatenate([origins, values], axis=3)
        begins = _compacted(begins).copy()
        begins[:, 0, 0] = -np.inf
        first = (begins[:, 0] < outputs[0]).all(axis=0).sum() - 1
        kept = slice(first, (begins[:, 0] <= outputs[-1]).any(axis=0).sum() + 1)
        column = model._system.blocks[name] if shape.degree else model.parameters.index(name)
        cuts.append(_Cuts(begins[:, :, kept], column, _compacted(values[:, :, kept])))
    return cuts


def held_before(by_member: ArrayLike) -> dict[str, Pieces]:
    """The entry HELD of a run's curves, from a row for each member."""
    values = np.array(by_member, float, ndmin=2)[:, None, None]
    return {HELD: Pieces(np.full((1, 1, 1), -np.inf), values, Shape(0))}


def _event_cuts(
    model: Model, outputs: Floats, params: Floats, curves: Mapping[str, Pieces]
) -> list[_Cuts]:
    """Listed times and timers, in the order of their events."""
    system, cuts, pauses = model._system, [], []
    if any(initially := [bool(event.declared.initially) for event in system.events]):
        curves = {**held_before(initially), **curves}
    if HELD in curves:
        cuts.append(_Cuts(curves[HELD][0], system.columns.index("`held 0"), curves[HELD][1]))
    for index, event in enumerate(system.events):
        if event.times:
            cuts.append(_Cuts(_compacted(_evaluated(model, event.times, params)), index, None))
        for (time, is_late), name in system.timers[index]:
            times = _compacted(_evaluated(model, [Expression("", time)], params))
            if is_late:
                pauses.append(_Cuts(times[:, :1], 0, None, actions.NOTHING))
            elif HELD in curves or times.shape[1] == 1:  # It is set before any condition is tried.
                times[:, 0][snapped(times[:, 0], outputs) == outputs[0]] = -np.inf
            kind = actions.SET_LATE if is_late else None
            cuts.append(_Cuts(times, system.columns.index(name), np.ones((1, 1, 1, 1)), kind))
    return cuts + pauses


def _switch_cuts(model: Model, params: Floats) -> list[_Cuts]:
    """Conditions on `t` test the phase, which is set to a time between two switches."""
    if not model._switch_times:
        return []
    times = _compacted(_evaluated(model, model._switch_times, params))
    times = np.take_along_axis(times, times[:, :1].argsort(axis=2, kind="stable"), axis=2)
    edges = times[:, :1].clip(-1e300, 1e300)
    margin = 1 + np.abs(edges).max(axis=2, keepdims=True)
    edges = np.concatenate([edges[..., :1] - margin, edges, edges[..., -1:] + margin], axis=2)
    phases = (edges[..., :-1] + edges[..., 1:]) / 2
    times = np.pad(times, ((0, 0), (0, 0), (1, 0)))
    times[:, 0, 0] = -np.inf
    return [_Cuts(times, len(model._system.columns) - 1, phases[..., None])]


def _compacted(array: Floats) -> Floats:
    """One member in place of several that are the same, and one row if no derivative is there."""
    if len(array) > 1 and (array == array[:1]).all():
        array = array[:1]
    return array if array[:, 1:].any() else array[:, :1]


def _size(parts: list[Floats]) -> int:
    return sum(part.shape[-1] for part in parts)


def _joined(parts: list[Floats], rows: int | None = None) -> Floats:
    """End to end along the last axis, for all members, with zeros for missing derivatives."""
    whole = np.zeros((max(map(len, parts)), *([rows] if rows else []), _size(parts)))
    end = 0
    for part in parts:
        start, end = end, end + part.shape[-1]
        (whole[:, : part.shape[1]] if rows else whole)[..., start:end] = part
    return whole
