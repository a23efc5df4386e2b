"""Grids of times: merging them, carrying them on, and dividing them into fixed steps."""

import numpy as np

from fitpop._core import limits
from fitpop._core.arrays import Floats, Ints
from fitpop._core.doubts import Doubt
from fitpop._core.errors import SettingError


def distinct(times: Floats, slack: float = 1e-13) -> Floats:
    """In order. Two that differ by rounding, as the ends of neighbouring windows do, are one."""
    times = np.unique(times)
    return np.asarray(times[np.diff(times, prepend=-np.inf) > slack * np.abs(times).max()])


def usual_gap(times: Floats) -> float:
    """The middle one of the gaps between distinct times, or 1 where there is none."""
    gaps = np.sort(np.diff(np.unique(times)))
    return float(gaps[(len(gaps) - 1) // 2]) if gaps.size else 1.0


def forecast_grid(times: Floats, fitted: Floats, step: float | None) -> Floats:
    """The outputs from which to read `times` off a model that was fitted on a grid.

    A fixed step keeps to that grid, carried on at its usual gap, and stops around each time.
    """
    if step is None:
        return times
    gap = usual_gap(fitted)
    further = max(np.ceil((times[-1] - fitted[-1]) / gap), 0) + 1
    limits.require_room(int(further) * 128)
    grid = np.concatenate([fitted, fitted[-1] + gap * np.arange(1, further + 1)])
    passed = steps_passed(grid, step)
    places = np.interp(times, grid, passed).round(6)
    steps = np.unique(np.concatenate([np.floor(places), np.ceil(places), passed]))
    return distinct(np.interp(steps[steps <= np.ceil(places[-1])], passed, grid), 1e-12)


def snapped(cuts: Floats, times: Floats) -> Floats:
    """The cuts, where one that is among `times` but for rounding is that time."""
    after = np.searchsorted(times, cuts).clip(max=len(times) - 1)
    below, above = times[(after - 1).clip(min=0)], times[after]
    slack = 1e-9 * (above - below) + 1e-13 * np.abs(above)
    return np.where(
        np.abs(cuts - above) <= slack, above, np.where(np.abs(cuts - below) <= slack, below, cuts)
    )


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


def shortened_steps(grid: Floats, step: float) -> tuple[Doubt, ...]:
    """A doubt on the steps used, if `step` does not divide every gap."""
    sizes = divide_gaps(grid, step)[1]
    if (sizes == step).all():
        return ()
    shortest, longest = f"{sizes.min():.4g}", f"{sizes.max():.4g}"
    used = shortest if shortest == longest else f"{shortest} to {longest}"
    finding = (
        f"The step {step:g} does not divide every gap between output times or switches, "
        f"so gaps were split evenly, into steps of {used}."
    )
    return (Doubt("step", finding),)


def steps_passed(grid: Floats, step: float) -> Ints:
    """How many steps are taken by each time of `grid`."""
    return np.concatenate([[0], divide_gaps(grid, step)[0].cumsum()])
