"""The times at which rates jump, for each member of a run."""

from collections.abc import Sequence

import numpy as np

from fitpop._core.arrays import Floats, Ints
from fitpop._core.errors import SettingError
from fitpop.model import Expression, Model
from fitpop.solvers._schedule.grids import snapped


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
        self.switches = evaluated(model, model._switch_times, params[:, None])[:, 0]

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
        return cut_at(self.times, self.switches)


def evaluated(model: Model, expressions: Sequence[Expression], params: Floats) -> Floats:
    """Expressions of the parameters by member, row and expression, from `params` laid out alike."""
    both = np.zeros((*params.shape[:2], len(expressions)))
    if expressions:
        values = {name: params[:, :1, at] for at, name in enumerate(model.parameters)}
        tangents = {name: params[:, 1:, at] for at, name in enumerate(model.parameters)}
        for index, expression in enumerate(expressions):
            both[:, :1, index] = expression.evaluate(values)
            both[:, 1:, index] = expression.differentiate(values, tangents)
    return both


def cut_at(times: Floats, cuts: Floats) -> Floats:
    """`times` with the cuts, which are by member, of the first member that cuts a gap."""
    cuts = snapped(cuts, times).clip(times[0], times[-1])
    return np.union1d(times, cuts[(~np.isin(cuts, times)).any(axis=1).argmax()])
