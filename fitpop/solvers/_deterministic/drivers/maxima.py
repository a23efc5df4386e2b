"""Advance each member to the next maximum of a watched quantity, or to its own end time.

Steps are Gragg's midpoint rule, extrapolated to order ten. The error is held below a share of
how far a state moves in the step, so a faint ripple is followed as closely as a large swing.
"""

from typing import Any

import numpy as np

from fitpop._core.arrays import Floats, Ints
from fitpop.compiler._interrupts import PACE, spend
from fitpop.compiler._native import call, helper, kernel
from fitpop.solvers._deterministic.failures import NEGATIVE, STEP_COLLAPSED, STIFF

_ORDERS = 5
# The rows of the working array. Those before _SLOPE are the extrapolation table.
_SLOPE, _OLDER, _NEWER, _RATE, _WATCHED = range(_ORDERS, _ORDERS + 5)
# The absolute tolerance of a state that cannot cross zero. Well before it is lost in that noise,
# from which it might seem to grow back, the state is set to zero.
_VANISHING, _ZERO = 1e-290, 1e-270
_STEPS_BEFORE_HANDOVER = 20_000
MAXIMUM = -1


@helper
def _step(rates: int, t: float, h: float, p: Floats, y: Floats, work: Floats) -> None:
    """Leave the change over the step in row 0, and a cruder estimate of it in row 1."""
    older, newer, rate, trial = work[_OLDER], work[_NEWER], work[_RATE], work[_WATCHED]
    for order in range(_ORDERS):
        parts = 2 * order + 2
        part = h / parts
        for i in range(len(y)):
            older[i], newer[i] = 0.0, part * work[_SLOPE, i]
            trial[i] = y[i] + newer[i]
        for index in range(1, parts):
            call(rates, (t + index * part, 0, trial, p, rate))
            for i in range(len(y)):
                older[i], newer[i] = newer[i], older[i] + 2 * part * rate[i]
                trial[i] = y[i] + newer[i]
        for i in range(len(y)):
            work[order, i] = newer[i]
        for row in range(order - 1, -1, -1):
            weight = (row + 1) ** 2 / ((order + 1) ** 2 - (row + 1) ** 2)
            for i in range(len(y)):
                work[row, i] = work[row + 1, i] + weight * (work[row + 1, i] - work[row, i])


@helper
def _watched_value(
    rates: int, watch: int, t: float, p: Floats, y: Floats, work: Floats
) -> tuple[float, float]:
    """The watched value and its slope after the change in row 0, whose rates are left in _RATE."""
    for i in range(len(y)):
        work[_NEWER, i] = y[i] + work[0, i]
    call(rates, (t, 0, work[_NEWER], p, work[_RATE]))
    call(watch, (work[_NEWER], work[_RATE], p, work[_WATCHED]))
    return work[_WATCHED, 0], work[_WATCHED, 1]


@helper
def _error(y: Floats, work: Floats, floors: Floats, rtol: float) -> float:
    """The largest error as a multiple of its tolerance."""
    worst = 0.0
    for i in range(len(y)):
        allowed = floors[i] + rtol * (abs(work[0, i]) + 1e-3 * abs(y[i]))
        ratio = abs(work[0, i] - work[1, i]) / allowed
        if not ratio < np.inf:
            return np.inf
        worst = max(worst, ratio)
    return worst


@helper
def _shorten_to_maximum(
    rates: int, watch: int, t: float, h: float, rise: float, fall: float,
    p: Floats, y: Floats, work: Floats,
) -> float:  # fmt: skip
    """Retake the step so that it ends where the slope is zero, by the Illinois method."""
    early, late, side, length = 0.0, h, 0, h
    for _ in range(100):
        previous, length = length, early + (late - early) * rise / (rise - fall)
        _step(rates, t, length, p, y, work)
        slope = _watched_value(rates, watch, t + length, p, y, work)[1]
        if slope > 0:
            early, rise, fall, side = length, slope, fall / 2 if side > 0 else fall, 1
        else:
            late, fall, rise, side = length, slope, rise / 2 if side < 0 else rise, -1
        if abs(length - previous) <= 1e-11 * h:
            break
    return length


@kernel(
    "void(Tuple((i8, i8, f8, f8, f8, b1[::1])), i8[::1], f8[::1],"
    " Tuple((f8[::1], f8[:, ::1], f8[:, ::1], f8[:, :, ::1], i8[::1])))"
)
def run(settings: Any, members: Ints, until: Floats, by_member: Any) -> None:
    """Move `members` on, and set their outcomes: MAXIMUM, 0 at `until`, or a code of failure.

    A row of `clocks` is the time, the step, the watched value and its least since the last
    maximum. The rows of a member's `tracks` are its states, their absolute tolerances, their
    least and greatest values, and 1 for each that has been rounded to zero.
    A maximum must stand a share `ripple` above the least watched value.
    """
    rates, watch, rtol, ripple, max_step, keeps_sign = settings
    lowest, params, clocks, tracks, outcomes = by_member
    width = tracks.shape[2]
    work, pace = np.zeros((_WATCHED + 1, max(width, 2))), np.array(PACE)
    for member in members:
        p, y, floors = params[member], tracks[member, 0], tracks[member, 1]
        t, h, _, trough = clocks[member]
        work[0] = 0.0
        value, slope = _watched_value(rates, watch, t, p, y, work)
        if outcomes[member] == MAXIMUM:
            slope = 0.0  # A slope left above zero by rounding would find the same maximum again.
        outcome = STIFF
        for i in range(width):
            work[_SLOPE, i] = work[_RATE, i]
        for _ in range(_STEPS_BEFORE_HANDOVER):
            if t >= until[member]:
                outcome = 0
                break
            spend(pace, width)
            used = min(h, max_step, until[member] - t)
            _step(rates, t, used, p, y, work)
            error = _error(y, work, floors, rtol)
            if used == h or error > 1:
                h = used * min(4.0, max(0.2, 0.85 * error ** (1 / (1 - 2 * _ORDERS))))
            if error > 1:
                if h < 1e-15 * t + _VANISHING:
                    outcome = STEP_COLLAPSED
                    break
                continue
            before, rise = value, slope
            value, slope = _watched_value(rates, watch, t + used, p, y, work)
            if rise > 0 >= slope and max(before, value) - trough > ripple * abs(value):
                used = _shorten_to_maximum(rates, watch, t, used, rise, slope, p, y, work)
                value = trough = work[_WATCHED, 0]
                outcome = MAXIMUM
            t = until[member] if used >= until[member] - t else t + used
            trough, rounded = min(trough, value), False
            for i in range(width):
                y[i], work[_SLOPE, i] = work[_NEWER, i], work[_RATE, i]
                if keeps_sign[i] and rtol * abs(y[i]) > floors[i]:
                    floors[i] = _VANISHING
                if 0 < abs(y[i]) < _ZERO and keeps_sign[i]:
                    y[i], tracks[member, 4, i], rounded = 0.0, 1.0, True
                if y[i] < lowest[member]:
                    outcome = NEGATIVE
                tracks[member, 2, i] = min(tracks[member, 2, i], y[i])
                tracks[member, 3, i] = max(tracks[member, 3, i], y[i])
            if rounded:
                call(rates, (t, 0, y, p, work[_SLOPE]))
            if outcome != STIFF:
                break
        clocks[member, 0], clocks[member, 1] = t, h
        clocks[member, 2], clocks[member, 3] = value, trough
        outcomes[member] = outcome
