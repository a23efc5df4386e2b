"""Adaptive steps to each stop: explicit ones, and implicit ones wherever the problem is stiff."""

from typing import Any

import numpy as np

from fitpop._core.arrays import Floats
from fitpop.compiler._interrupts import PACE, spend
from fitpop.compiler._native import call, helper, inlined, kernel
from fitpop.solvers._deterministic.drivers import implicit
from fitpop.solvers._deterministic.drivers.common import (
    DONE,
    GUARD_VALUES,
    MOST_QUICK_CROSSINGS,
    QUICK,
    RUN,
    cross,
    inspect,
    pass_output,
    pass_stops,
    record_failure,
    restart,
    work_size,
)
from fitpop.solvers._deterministic.drivers.dormand_prince import limited_by_stability, step
from fitpop.solvers._deterministic.drivers.tolerances import (
    DERIVATIVE_SLACK,
    SHORTEST_OF_PAST,
    SHORTEST_OF_SPAN,
    VANISHING,
    derivative_error,
    may_hide_crossing,
    passes_zero,
    set_roundings,
    worst_error,
)
from fitpop.solvers._deterministic.failures import (
    GUARD_CHATTERS,
    STEP_COLLAPSED,
    STIFF,
    TOO_MANY_STEPS,
)
from fitpop.solvers._schedule.compiled import NONE, anticipate, crossed, row_of

# Runs that need neither have builds with these false: see `driver_for`.
GUARDS = True
JUMPS = True
# As a share of the span, the shortest step that guards ask for.
_SHORTEST_FOR_GUARDS = 1e-4
# The stiff method takes about this many steps over any stretch, however calm.
_FEWEST_IMPLICIT_STEPS = 100
# A change to it must promise to be this many times as fast.
_LEAST_GAIN = 2
# The method changes once more steps than this favour the other. It doubles after a useless change.
_PATIENCE = 5
# Against `max_steps`, an implicit step counts as this many.
_COUNTS_AS = 10
# Rounding excuses no more than this share of the largest state so far.
_MOST_ROUNDING = 1e-14
# A decay by this much before the next stop ends below VANISHING, so it need not be followed.
_E_FOLDS_TO_NOTHING = 400


@inlined
def _either_step(
    stiff: int, rates: int, t: float, h: float, k: int, p: Floats, y: Floats, stages: Floats,
    settings: Any,
) -> None:  # fmt: skip
    """By the method at the address `stiff`, or if that is 0 by the explicit one."""
    floors, rtol, roundings, memory, pace = settings
    spend(pace, len(y) * (implicit.cost(len(p), len(floors)) if stiff else 1))
    if stiff:
        rows, columns = p.shape
        call(stiff, (rates, t, h, k, rows, len(floors), columns, y, p, stages, floors, rtol,
                     roundings, memory))  # fmt: skip
    else:
        step(rates, t, h, k, p, y[: (k + 1) * len(floors)], stages)


@helper
def _shorten_to_crossing(
    stiff: int, rates: int, code: Any, kinds: Any, t: float, h: float, p: Floats, y: Floats,
    stages: Floats, settings: Any, out: Floats,
) -> float:  # fmt: skip
    """Retake the step so that it ends just past the first crossing, found by bisection."""
    early = 0.0
    for _ in range(60):
        middle = (early + h) / 2
        if h - early <= 1e-15 * (abs(t) + h):
            break
        _either_step(stiff, rates, t, middle, 0, p, y, stages, settings)
        if stages[7, 0] == np.inf:
            return middle
        if crossed(code, kinds, t + middle, stages[7], p, out) == NONE:
            early = middle
        else:
            h = middle
    _either_step(stiff, rates, t, h, len(p) - 1, p, y, stages, settings)
    return h


@helper
def _allow_for_rounding(
    stiff: int, rates: int, t: float, h: float, p: Floats, y: Floats, stages: Floats,
    settings: Any, errors: Floats, most: float,
) -> None:  # fmt: skip
    """Take a step that failed twice two more times: a little shorter, once with other last digits.

    A real error changes little, and steadily. One that jumps is rounding, and sets a floor.
    """
    floors, moved, jumps = settings[0], errors[3], errors[0]
    for again in range(3):
        for i in range(len(floors)):
            moved[i] = y[i] * (1 + (again == 1) * 1e-15 * np.sin((i + 1) * np.log(h)))
        if again:
            _either_step(stiff, rates, t, h * (1 - 1e-3 * again), 0, p, moved, stages, settings)
        for i in range(len(floors)):
            errors[again, i] = stages[9, i]
    for i in range(len(floors)):
        first, second = errors[1, i] - errors[0, i], errors[2, i] - errors[1, i]
        jumps[i] = min(abs(first), abs(second)) if (first > 0) != (second > 0) else 0.0
        if not jumps[i] <= most:  # The step is so long that it magnifies rounding.
            return
    for i in range(len(floors)):
        if jumps[i] > 0.05 * abs(errors[1, i]):
            floors[i] = max(floors[i], 100 * jumps[i])


@kernel(f"void(Tuple((i8, b1, f8, f8[::1], b1[:, ::1], f8, i8, f8, i8)), {RUN})")
def run(
    scheme: Any, code: Any, stops: Any, initial: Floats, params: Floats, out: Floats,
    lowest: Floats, failures: Floats,
) -> None:  # fmt: skip
    """`radau` is the stiff method's address. If it is 0, a member that needs it fails as STIFF."""
    rates, has_corners, rtol, atols, signs, max_step, max_steps, span, radau = scheme
    (members, rows, width), keeps_sign, decays = initial.shape, signs[0], signs[1]
    states, size, kinds = len(keeps_sign), rows * width, stops[5]
    y, floors, stages = np.empty(size), np.empty(width), np.empty((10, size))
    errors = np.empty((4, width))
    roundings, work = np.empty(rows), np.empty(work_size(code, initial, params))
    memory = np.empty(implicit.memory_size(rows, width if radau else 0, params.shape[2]))
    settings, cost = (floors, rtol, roundings, memory, np.array(PACE)), implicit.cost(rows, width)
    # A guard may turn quickly where the states do not, so steps grow slowly enough to notice.
    most_growth = 2.0 if GUARDS else 10.0
    for member in range(members):
        restart(y, initial, member)
        p, times, failure = params[member], stops[0][row_of(stops[0], member)], failures[member]
        for i in range(width):
            floors[i], stages[7, i] = atols[member], 0.0
        # Time counts from the last stop, which keeps short steps exact at large times.
        at, arrives, changed, elapsed = 0, True, False, 0.0
        h = (_SHORTEST_FOR_GUARDS if GUARDS else 1e-3) * span
        taken, growth, quick, last_crossing = 0, most_growth, 0, -np.inf
        stiff, votes, patience, has_gained = 0, 0, _PATIENCE, False
        largest, gain, checked, reached = 0.0, 0.0, 0, times[0]
        derivative_rtol = rtol if has_corners else DERIVATIVE_SLACK * rtol
        while not failure[0]:
            if arrives:
                if JUMPS:
                    at, at_stop = pass_stops(
                        rates, code, stops, member, at, y, p, work, out, lowest[member], failure
                    )
                else:
                    at, at_stop = pass_output(
                        code, stops, member, at, y, out, lowest[member], failure
                    )
                if at == DONE:
                    break
                changed, arrives, elapsed = changed or at_stop, False, 0.0
            t, left = times[at - 1] + elapsed, times[at] - times[at - 1] - elapsed
            if changed:
                changed, memory[implicit.GUESS] = False, implicit.AFRESH
                call(rates, (t, rows - 1, y, p, stages[0]))
                set_roundings(roundings, p)
                for i in range(states):
                    if y[i] == 0:
                        floors[i] = max(floors[i], atols[member])
                    elif keeps_sign[i] and y[i] != stages[7, i]:  # It was given, however small.
                        floors[i] = VANISHING
            h = min(h, max_step)
            used = left if 1.01 * h >= left else h
            if stiff and used < left:
                used = left / np.ceil(left / h)  # A very short last step would mislead the next.
            _either_step(stiff, rates, t, used, rows - 1, p, y, stages, settings)
            shortest = used <= SHORTEST_OF_PAST * (t - times[0]) + SHORTEST_OF_SPAN * span
            error, cause = worst_error(y, stages, floors, rtol, shortest)
            if rows > 1 and not shortest and error < np.inf:
                error = max(error, derivative_error(y, stages, roundings, derivative_rtol))
            taken += _COUNTS_AS if stiff else 1
            spent = taken - _COUNTS_AS * at
            if spent > checked + max(max_steps, 1e6) / 50:
                # A large model would take minutes to run out, so it is judged by its pace.
                before, gain, checked, reached = gain, t - reached, spent, t
                is_costly = spent * size * (cost / _COUNTS_AS if stiff else 1) > 40 * max_steps
                if is_costly and gain < min(1.5 * before, (times[0] + span - t) / 100):
                    spent = max_steps + 1
            if spent > max_steps:
                record_failure(failure, TOO_MANY_STEPS, t, cause)
                break
            guard = NONE
            if GUARDS and error <= 1:
                is_long = used > _SHORTEST_FOR_GUARDS * span
                if is_long and may_hide_crossing(code, kinds, t, used, p, y, stages, work):
                    error = 20.0
                else:
                    guard = crossed(code, kinds, t + used, stages[7], p, work[GUARD_VALUES])
            elif GUARDS and shortest:
                # The rates of a mode may be undefined just past its end, which Euler's step avoids.
                for i in range(size):
                    stages[7, i] = y[i] + used * stages[0, i]
                guard = crossed(code, kinds, t + used, stages[7], p, work[GUARD_VALUES])
                error = error if guard == NONE else 0.0
            if guard == NONE and not shortest and passes_zero(y, stages, floors, keeps_sign):
                error = max(error, 20.0)
            power = -1 / (implicit.STAGES + 1) if stiff else -0.2
            if error > 1:
                least = 0.4 if stiff and error == np.inf else 0.2
                most, tolerance = _MOST_ROUNDING * largest, floors[cause] + rtol * abs(y[cause])
                is_suspect = growth == 1 and (tolerance < 100 * most or error == np.inf)
                if is_suspect and (stiff or not limited_by_stability(used, stages, floors, rtol)):
                    _allow_for_rounding(stiff, rates, t, used, p, y, stages, settings, errors, most)
                h, growth = used * max(least, 0.9 * error**power), 1.0
            else:
                if stiff:
                    # Slow iterations would fail over a longer step.
                    growth = min(growth, (0.8 / min(memory[implicit.EFFORT], 1.0)) ** 2)
                    factor = 0.9 * error**power
                    h = used * min(growth, factor) if 2 * used >= h or factor < 1 else h
                    reach = min(h, times[at] - times[at - 1]) * memory[implicit.FASTEST]
                    votes = votes + 1 if reach < cost else 0
                    has_gained |= reach > 10 * cost
                else:
                    if votes or taken % 8 == 0:
                        worthwhile = _LEAST_GAIN * cost * h
                        is_far = times[0] + span - t > _FEWEST_IMPLICIT_STEPS * worthwhile
                        is_far &= min(times[at] - times[at - 1], max_step) > worthwhile
                        is_stiff = is_far and limited_by_stability(used, stages, floors, rtol)
                        votes = votes + 1 if is_stiff else max(votes - 2, 0)
                    # A step cut short for a stop says nothing against the longer one.
                    if used >= h or error > 0.5:
                        h = used * min(growth, 0.9 * error**power)
                growth = most_growth
                if GUARDS and guard != NONE and not shortest:
                    memory[implicit.GUESS] = implicit.LONGER
                    used = _shorten_to_crossing(
                        stiff, rates, code, kinds, t, used, p, y, stages, settings,
                        work[GUARD_VALUES],
                    )  # fmt: skip
                    taken += 10
                    if stages[7, 0] == np.inf:
                        h = used / 2
                        continue
                memory[implicit.GUESS] = implicit.ACCEPTED
                for i in range(states if stiff else 0):  # A root of what is just below 0 is NaN.
                    if keeps_sign[i] and y[i] >= 0 > stages[7, i] > -floors[i]:
                        stages[7, i], changed = 0.0, True
                for i in range(size):
                    y[i], stages[0, i] = stages[7, i], stages[6, i]
                arrives, elapsed, t = used == left, elapsed + used, t + used
                if not inspect(y, states, lowest[member], t, failure):
                    break
                for i in range(states):
                    largest = max(largest, abs(y[i]))
                    if decays[i] and stages[0, i] / y[i] * (left - used) < -_E_FOLDS_TO_NOTHING:
                        floors[i] = max(floors[i], min(atols[member], 1e-4 * rtol * abs(y[i])))
                    elif keeps_sign[i] and rtol * abs(y[i]) > floors[i]:
                        floors[i] = VANISHING
                lowest[member] = min(lowest[member], -10 * rtol * largest)
                if GUARDS and guard != NONE:
                    quick = quick + 1 if t - last_crossing < QUICK * span else 0
                    last_crossing, changed = t, True
                    if quick > MOST_QUICK_CROSSINGS:
                        record_failure(failure, GUARD_CHATTERS, t, guard)
                    else:
                        anticipate(code, stops, member, at, t, y, p)
                        cross(rates, code, stops, t, y, p, work, lowest[member], failure)
            if votes > patience and not failure[0]:
                if not radau:
                    record_failure(failure, STIFF, t, cause)
                if stiff:
                    patience = _PATIENCE if has_gained else 2 * patience
                h *= 0.25 if stiff else 4.0
                # Derivatives grow in a fast transient, and their errors remain when they shrink.
                derivative_rtol = rtol
                stiff, votes, has_gained, changed = 0 if stiff else radau, 0, False, True
            if h < 1e-14 * elapsed + 1e-40 * span and not failure[0]:
                record_failure(failure, STEP_COLLAPSED, t, cause)
