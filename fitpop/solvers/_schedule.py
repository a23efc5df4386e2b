"""Where time is cut: at outputs, at switches, at a forecast's change, and into fixed steps."""

from collections.abc import Iterable

import numpy as np

from fitpop._core import limits
from fitpop._core.arrays import Floats, Ints
from fitpop._core.errors import SettingError
from fitpop.model._model import Model


class Schedule:
    """The stops of each member of a run from `times[0]` to `times[-1]`.

    Between two switches no rate jumps. Conditions on `t` test the `phase`, a time inside that
    stretch, so that a rate is the same at both of its ends.

    Attributes:
        switches: By member, the times at which rates jump. NaN where one is undefined.
        delays: Their derivatives, by member, direction and switch.
    """

    def __init__(self, model: Model, times: Floats, params: Floats) -> None:
        """`params` is by member and name, or by member, row and name with rows of derivatives."""
        self.model, self.times = model, times
        params = params[:, None] if params.ndim == 2 else params
        values = {name: params[:, :1, at] for at, name in enumerate(model.parameters)}
        tangents = {name: params[:, 1:, at] for at, name in enumerate(model.parameters)}
        both = np.empty((*params.shape[:2], len(model._switch_times)))
        for index, time in enumerate(model._switch_times):
            both[:, :1, index] = time.evaluate(values)
            both[:, 1:, index] = time.differentiate(values, tangents)
        self.switches, self.delays = both[:, 0], both[:, 1:]

    def defined(self) -> "Schedule":
        for index in np.flatnonzero(np.isnan(self.switches).any(axis=0)):
            text = self.model._switch_times[index].text
            raise SettingError(f"These parameters leave {text} undefined.")
        return self

    def alike(self) -> Iterable[list[int]]:
        """The members whose switches are defined, in groups that share them."""
        groups: dict[bytes, list[int]] = {}
        for member in np.flatnonzero(~np.isnan(self.switches).any(axis=1)):
            key = self.switches[member].tobytes() + self.delays[member].tobytes()
            groups.setdefault(key, []).append(int(member))
        return groups.values()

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
        times, switches = self.times, self.switches
        if not switches.size:
            return times
        after = np.searchsorted(times, switches).clip(max=len(times) - 1)
        before, next_time = times[(after - 1).clip(min=0)], times[after]
        # A switch that is an output time but for rounding cuts nothing.
        cuts = np.minimum(switches - before, next_time - switches) > 1e-9 * (next_time - before)
        member = cuts.any(axis=1).argmax()
        return np.union1d(times, switches[member, cuts[member]])


def distinct(times: Floats, slack: float = 1e-13) -> Floats:
    """In order. Two that differ by rounding, as the ends of neighbouring windows do, are one."""
    times = np.unique(times)
    return np.asarray(times[np.diff(times, prepend=-np.inf) > slack * np.abs(times).max()])


def usual_gap(times: Floats) -> float:
    """The middle one of the gaps between distinct times, or 1 where there is none."""
    gaps = np.sort(np.diff(np.unique(times)))
    return float(gaps[(len(gaps) - 1) // 2]) if gaps.size else 1.0


def forecast_stretches(
    times: Floats, fitted: Floats, step: float | None, change_at: float | None
) -> tuple[Floats, Floats]:
    """The stops up to a change and from it on, to read `times` off a model fitted on a grid.

    A fixed step keeps to that grid, carried on at its usual gap, and stops around each time.
    """
    stops = np.union1d(times, [] if change_at is None else [change_at])
    if step is not None:
        gap = usual_gap(fitted)
        further = max(np.ceil((stops[-1] - fitted[-1]) / gap), 0) + 1
        limits.require_room(int(further) * 128)
        grid = np.concatenate([fitted, fitted[-1] + gap * np.arange(1, further + 1)])
        passed = steps_passed(grid, step)
        places = np.interp(stops, grid, passed).round(6)
        steps = np.unique(np.concatenate([np.floor(places), np.ceil(places), passed]))
        stops = np.interp(steps[steps <= np.ceil(places[-1])], passed, grid)
    stops = distinct(stops, 1e-12)
    if change_at is not None and np.abs(stops - change_at).min() > 1e-12 * np.abs(stops).max():
        stops = np.union1d(stops, [change_at])
    cut = len(stops) - 1 if change_at is None else int(np.abs(stops - change_at).argmin())
    return stops[: cut + 1], stops[cut:]


def divide_gaps(grid: Floats, step: float) -> tuple[Ints, Floats]:
    """For each gap of `grid`, the count and size of equal steps no longer than `step`."""
    gaps = grid[1:] - grid[:-1]
    if grid[-1] - grid[0] > limits.STEPS * step:
        raise SettingError(
            f"A step of {step:g} from t = {grid[0]:g} to {grid[-1]:g} takes more than the limit "
            f"of {limits.STEPS:,} steps. Use a longer step."
        )
    # A gap that is a whole number of steps but for rounding is taken as one.
    slack = 1e-9
    counts = np.maximum(np.ceil(gaps / step * (1 - slack)), 1)
    sizes = gaps / counts
    sizes[sizes > step * (1 - slack)] = step
    return counts.astype(np.int64), sizes


def shortened_steps(grid: Floats, step: float) -> tuple[str, ...]:
    """A sentence on the steps used, if `step` does not divide every gap."""
    sizes = divide_gaps(grid, step)[1]
    if (sizes == step).all():
        return ()
    shortest, longest = f"{sizes.min():.4g}", f"{sizes.max():.4g}"
    used = shortest if shortest == longest else f"{shortest} to {longest}"
    return (
        f"The step {step:g} does not divide every gap between output times or switches, "
        f"so gaps were split evenly, into steps of {used}.",
    )


def steps_passed(grid: Floats, step: float) -> Ints:
    """How many steps are taken by each time of `grid`."""
    return np.concatenate([[0], divide_gaps(grid, step)[0].cumsum()])
