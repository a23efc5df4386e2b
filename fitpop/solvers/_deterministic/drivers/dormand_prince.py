"""The Dormand-Prince 5(4) pair, stepping to each output time.

The coefficients and the test for stiffness are those in Hairer and Wanner, Solving Ordinary
Differential Equations. Derivatives take the same steps as the values, so they are the exact
derivatives of the scheme.
"""

from typing import Any

import numpy as np

from fitpop._core.arrays import Floats
from fitpop.compiler._native import call, helper, kernel
from fitpop.solvers._deterministic.drivers.common import (
    DONE,
    GUARD_VALUES,
    RUN,
    cross,
    inspect,
    pass_stops,
    record_failure,
    restart,
    work_size,
)
from fitpop.solvers._deterministic.drivers.crossings import (
    MOST_QUICK_CROSSINGS,
    QUICK,
    SHORTEST_FOR_GUARDS,
    may_hide_crossing,
)
from fitpop.solvers._deterministic.failures import (
    GUARD_CHATTERS,
    STEP_COLLAPSED,
    STIFF,
    TOO_MANY_STEPS,
)
from fitpop.solvers._schedule.compiled import NONE, crossed, row_of

# The absolute tolerance of a state that is resolved and cannot cross zero. A trough of any depth
# then keeps its relative accuracy, and so does the outbreak that grows from it.
_VANISHING = 1e-150
# Derivatives bound the step too, since a state at rest would not: loosely, unless they can jump.
_DERIVATIVE_SLACK = 1e3
# No step is short enough to give relative accuracy to what leaves zero at a corner or as a root.
# Below these shares of the time gone by and of the whole span, derivatives do not bound a step,
# and a state is resolved only down to a share of the largest.
_SMALLEST_AT_CORNER = 1e-12
_SHORTEST_OF_PAST, _SHORTEST_OF_SPAN = 1e-12, 1e-30
# A derivative is lost in rounding at this share of the largest state, per relative change.
_ROUNDING = 1e-15
# Below this many steps to go, pressing on is quicker than any implicit method.
_WORTH_HANDING_OVER = 50_000


@helper
def _step(rates: int, t: float, h: float, k: int, p: Floats, y: Floats, stages: Floats) -> None:
    """Rows 0 to 6 of `stages` are slopes. Leave the new value in 7 and the error in 9."""
    k1, k2, k3, k4, k5 = stages[0], stages[1], stages[2], stages[3], stages[4]
    k6, k7, new, trial, error = stages[5], stages[6], stages[7], stages[8], stages[9]
    size = len(y)
    for i in range(size):
        trial[i] = y[i] + h / 5 * k1[i]
    call(rates, (t + h / 5, k, trial, p, k2))
    for i in range(size):
        trial[i] = y[i] + h * (3 / 40 * k1[i] + 9 / 40 * k2[i])
    call(rates, (t + 0.3 * h, k, trial, p, k3))
    for i in range(size):
        trial[i] = y[i] + h * (44 / 45 * k1[i] - 56 / 15 * k2[i] + 32 / 9 * k3[i])
    call(rates, (t + 0.8 * h, k, trial, p, k4))
    for i in range(size):
        trial[i] = y[i] + h * (
            19372 / 6561 * k1[i] - 25360 / 2187 * k2[i] + 64448 / 6561 * k3[i] - 212 / 729 * k4[i]
        )
    call(rates, (t + 8 / 9 * h, k, trial, p, k5))
    for i in range(size):
        trial[i] = y[i] + h * (
            9017 / 3168 * k1[i] - 355 / 33 * k2[i] + 46732 / 5247 * k3[i]
            + 49 / 176 * k4[i] - 5103 / 18656 * k5[i]
        )  # fmt: skip
    call(rates, (t + h, k, trial, p, k6))
    for i in range(size):
        new[i] = y[i] + h * (
            35 / 384 * k1[i] + 500 / 1113 * k3[i] + 125 / 192 * k4[i]
            - 2187 / 6784 * k5[i] + 11 / 84 * k6[i]
        )  # fmt: skip
    call(rates, (t + h, k, new, p, k7))
    for i in range(size):
        error[i] = h * (
            71 / 57600 * k1[i] - 71 / 16695 * k3[i] + 71 / 1920 * k4[i]
            - 17253 / 339200 * k5[i] + 22 / 525 * k6[i] - k7[i] / 40
        )  # fmt: skip


@helper
def _largest(y: Floats, width: int) -> float:
    largest = 0.0
    for i in range(width):
        largest = max(largest, abs(y[i]))
    return largest


@helper
def _worst_error(
    y: Floats, stages: Floats, floors: Floats, rtol: float, shortest: bool
) -> tuple[float, int]:
    """The largest error as a multiple of its tolerance, and the state that has it."""
    worst, culprit = 0.0, 0
    least = _SMALLEST_AT_CORNER * _largest(y, len(floors)) if shortest else 0.0
    for i in range(len(floors)):
        ratio = abs(stages[9, i]) / (floors[i] + rtol * max(abs(y[i]), abs(stages[7, i]), least))
        if not (ratio < np.inf and abs(stages[7, i]) < np.inf):
            return np.inf, i
        if ratio > worst:
            worst, culprit = ratio, i
    return worst, culprit


@helper
def _derivative_error(y: Floats, stages: Floats, roundings: Floats, rtol: float) -> float:
    """The largest error of a row of derivatives, as a multiple of its tolerance."""
    width = len(y) // len(roundings)
    worst, size = 0.0, _largest(y, width)
    for row in range(1, len(roundings)):
        largest, error, before, after = 0.0, 0.0, 0.0, 0.0
        for i in range(row * width, (row + 1) * width):
            largest = max(largest, abs(y[i]), abs(stages[7, i]))
            error = max(error, abs(stages[9, i]))
            before, after = before + y[i], after + stages[9, i]
        if abs(after) < np.inf:
            worst = max(worst, error / (rtol * largest + roundings[row] * size + _VANISHING))
        elif abs(before) < np.inf:
            return np.inf
    return worst


@helper
def _set_roundings(roundings: Floats, p: Floats) -> None:
    """For each row of derivatives, what rounding leaves in it per unit of the states."""
    for row in range(1, len(roundings)):
        relative = 0.0
        for i in range(p.shape[1]):
            if p[0, i] != 0:
                relative = max(relative, abs(p[row, i] / p[0, i]))
        # A parameter that is next to zero has no scale of its own.
        roundings[row] = _ROUNDING * min(relative, 1e9)


@helper
def _limited_by_stability(h: float, stages: Floats, width: int) -> bool:
    slopes, values = 0.0, 0.0
    for i in range(width):
        slopes += (stages[6, i] - stages[5, i]) ** 2
        values += (stages[7, i] - stages[8, i]) ** 2
    return h * h * slopes > 4 * values


@helper
def _shorten_to_crossing(
    rates: int, code: Any, kinds: Any, t: float, h: float, p: Floats, y: Floats, stages: Floats,
    out: Floats,
) -> float:  # fmt: skip
    """Retake the step so that it ends just past the first crossing, found by bisection."""
    early, values = 0.0, y[: len(y) // len(p)]
    for _ in range(60):
        middle = (early + h) / 2
        if h - early <= 1e-15 * (abs(t) + h):
            break
        _step(rates, t, middle, 0, p, values, stages)
        if crossed(code, kinds, t + middle, stages[7], p, out) == NONE:
            early = middle
        else:
            h = middle
    _step(rates, t, h, len(p) - 1, p, y, stages)
    return h


@kernel(f"void(Tuple((i8, b1, f8, f8[::1], b1[::1], f8, i8, f8)), {RUN})")
def run(
    scheme: Any, code: Any, stops: Any, initial: Floats, params: Floats, out: Floats,
    lowest: Floats, failures: Floats,
) -> None:  # fmt: skip
    rates, has_corners, rtol, atols, keeps_sign, max_step, max_steps, span = scheme
    members, rows, width = initial.shape
    states, size, kinds = len(keeps_sign), rows * width, stops[5]
    y, floors, stages = np.empty(size), np.empty(width), np.empty((10, size))
    roundings, work = np.empty(rows), np.empty(work_size(code, initial, params))
    derivative_rtol = rtol if has_corners else _DERIVATIVE_SLACK * rtol
    # A guard may turn quickly where the states do not, so steps grow slowly enough to notice.
    most_growth = 2.0 if len(kinds) else 10.0
    for member in range(members):
        restart(y, initial, member)
        p, times, failure = params[member], stops[0][row_of(stops[0], member)], failures[member]
        for i in range(width):
            resolved = i < states and keeps_sign[i] and y[i] != 0
            floors[i] = _VANISHING if resolved else atols[member]
        # Time counts from the last stop, which keeps short steps exact at large times.
        at, arrives, changed, elapsed = 0, True, False, 0.0
        h = (SHORTEST_FOR_GUARDS if len(kinds) else 1e-3) * span
        taken, stiff_steps, growth, quick, last_crossing = 0, 0, most_growth, 0, -np.inf
        while not failure[0]:
            if arrives:
                at, at_stop = pass_stops(
                    rates, code, stops, member, at, y, p, work, out, lowest[member], failure
                )
                if at == DONE:
                    break
                changed, arrives, elapsed = changed or at_stop, False, 0.0
            t, left = times[at - 1] + elapsed, times[at] - times[at - 1] - elapsed
            if changed:
                changed = False
                call(rates, (t, rows - 1, y, p, stages[0]))
                _set_roundings(roundings, p)
                for i in range(states):
                    floors[i] = atols[member] if y[i] == 0 else floors[i]
            h = min(h, max_step)
            used = left if 1.01 * h >= left else h
            _step(rates, t, used, rows - 1, p, y, stages)
            shortest = used <= _SHORTEST_OF_PAST * (t - times[0]) + _SHORTEST_OF_SPAN * span
            error, culprit = _worst_error(y, stages, floors, rtol, shortest)
            if rows > 1 and not shortest:
                error = max(error, _derivative_error(y, stages, roundings, derivative_rtol))
            taken += 1
            if taken > max_steps + at:
                record_failure(failure, TOO_MANY_STEPS, t, culprit)
                break
            guard = NONE
            if len(kinds) and error <= 1:
                is_long = used > SHORTEST_FOR_GUARDS * span
                if is_long and may_hide_crossing(code, kinds, t, used, p, y, stages, work):
                    error = 20.0
                else:
                    guard = crossed(code, kinds, t + used, stages[7], p, work[GUARD_VALUES])
            elif len(kinds) and shortest:
                # The rates of a mode may be undefined just past its end, which Euler's step avoids.
                for i in range(size):
                    stages[7, i] = y[i] + used * stages[0, i]
                guard = crossed(code, kinds, t + used, stages[7], p, work[GUARD_VALUES])
                error = error if guard == NONE else 0.0
            if error > 1:
                h, growth = used * max(0.2, 0.9 * error**-0.2), 1.0
            else:
                if taken > 200 and taken % 16 == 0:
                    stiff = _limited_by_stability(used, stages, width)
                    stiff_steps = stiff_steps + 1 if stiff else 0
                    if stiff_steps > 4 and times[0] + span - t > _WORTH_HANDING_OVER * h:
                        record_failure(failure, STIFF, t, culprit)
                        break
                # A step cut short for a stop says nothing against the longer one.
                if used >= h or error > 0.5:
                    h = used * min(growth, 0.9 * error**-0.2)
                growth = most_growth
                if guard != NONE and not shortest:
                    used = _shorten_to_crossing(
                        rates, code, kinds, t, used, p, y, stages, work[GUARD_VALUES]
                    )
                    taken += 10
                for i in range(size):
                    y[i], stages[0, i] = stages[7, i], stages[6, i]
                arrives, elapsed, t = used == left, elapsed + used, t + used
                if not inspect(y, states, lowest[member], t, failure):
                    break
                for i in range(states):
                    if keeps_sign[i] and rtol * abs(y[i]) > floors[i]:
                        floors[i] = _VANISHING
                if guard != NONE:
                    quick = quick + 1 if t - last_crossing < QUICK * span else 0
                    last_crossing, changed = t, True
                    if quick > MOST_QUICK_CROSSINGS:
                        record_failure(failure, GUARD_CHATTERS, t, guard)
                    else:
                        cross(rates, code, stops, t, y, p, work, lowest[member], failure)
            if h < 1e-14 * elapsed + 1e-40 * span and not failure[0]:
                record_failure(failure, STEP_COLLAPSED, t, culprit)
