"""What the deterministic drivers share: starting a member, its stops, and its failure.

`code` and `stops` are as in `_schedule.compiled`, and `rates` is an address, or 0 for a solver that
takes no derivatives by the time of a jump.
"""

from typing import Any

import numpy as np

from fitpop._core.arrays import Floats
from fitpop.compiler._native import call, helper, inlined
from fitpop.solvers._deterministic.failures import EVENT_CHATTERS, NEGATIVE, NOT_FINITE
from fitpop.solvers._schedule import actions
from fitpop.solvers._schedule.compiled import (
    CODE,
    MOST_ROUNDS,
    NONE,
    STOPS,
    act,
    crossed,
    next_event,
    row_of,
)

# The code and the stops. Then initial values (member, row, column), the columns of parameters (the
# same), the output (row, column, time, member), how far below zero a member may go, and failures.
# Row 0 holds values and the other rows derivatives. Columns after the states hold what passed
# through the counted flows since the last output.
RUN = f"{CODE}, {STOPS}, f8[:, :, ::1], f8[:, :, ::1], f8[:, :, :, ::1], f8[::1], f8[:, ::1]"
# The rows of a driver's `work`. The last three are a time derivative, laid out as a direction.
GUARD_VALUES, DELAYS, SLOPES, ALONG_TIME, ALONG_TIME_PARAMS, GUARD_SLOPES = range(6)
DONE = -1
# The most steps that Mickens takes in one call, between which Ctrl-C is heard.
STRIDE = 1024
# A guard chatters if it often crosses again within this share of the span.
QUICK, MOST_QUICK_CROSSINGS = 1e-9, 50


@helper
def work_size(code: Any, initial: Floats, params: Floats) -> tuple[int, int]:
    rows = max(initial.shape[1], 3)
    results = code[actions.GUARD_COUNT] + code[actions.EVENT_COUNT] + 1
    return GUARD_SLOPES + 1, max(rows * results, 2 * initial.shape[2], 2 * params.shape[2])


@helper
def restart(y: Floats, initial: Floats, member: int) -> None:
    """Set the working vector to a member's initial rows."""
    _, rows, width = initial.shape
    for row in range(rows):
        for column in range(width):
            y[row * width + column] = initial[member, row, column]


@inlined
def record(y: Floats, out: Floats, time: int, member: int, states: int) -> None:
    """Copy the working vector to the output, and start the counts afresh."""
    rows, width = out.shape[:2]
    for row in range(rows):
        for column in range(width):
            out[row, column, time, member] = y[row * width + column]
            if column >= states:
                y[row * width + column] = 0.0


@helper
def record_failure(failure: Floats, code: int, t: float, cause: int) -> None:
    failure[0], failure[1], failure[2] = code, t, cause


@inlined
def inspect(y: Floats, states: int, lowest: float, t: float, failure: Floats) -> bool:
    """Whether every state is finite and at least `lowest`. If not, record the failure."""
    for state in range(states):
        if not lowest <= y[state] < np.inf:
            record_failure(failure, NEGATIVE if y[state] < lowest else NOT_FINITE, t, state)
            return False
    return True


@helper
def settled(
    code: Any,
    stops: Any,
    t: float,
    y: Floats,
    p: Floats,
    work: Floats,
    lowest: float,
    failure: Floats,
) -> bool:
    """Bring modes and events up to date, and say whether the run can go on."""
    for _ in range(MOST_ROUNDS * code[actions.EVENT_COUNT] + 1):
        event = next_event(code, stops[5], t, y, p, work[GUARD_VALUES])
        if event == NONE:
            return inspect(y, code[actions.STATE_COUNT], lowest, t, failure)
        call(code[actions.APPLY], (event, t, len(p) - 1, len(y) // len(p), y, p))
    record_failure(failure, EVENT_CHATTERS, t, event)
    return False


@helper
def _follow_delays(rates: int, sign: float, t: float, y: Floats, p: Floats, work: Floats) -> None:
    """A later jump lets the old rates act for longer (+1), and the new ones for less long (-1)."""
    width = len(y) // len(p)
    call(rates, (t, 0, y, p, work[SLOPES]))
    for row in range(1, len(p)):
        p[row, -1] = work[DELAYS, row] if sign > 0 else 0.0
        if work[DELAYS, row] != 0:
            for i in range(width):
                y[row * width + i] += sign * work[DELAYS, row] * work[SLOPES, i]


@helper
def cross(
    rates: int, code: Any, stops: Any, t: float, y: Floats, p: Floats, work: Floats,
    lowest: float, failure: Floats,
) -> bool:  # fmt: skip
    """As `settled`, just past a guard's crossing, whose time moves with the parameters."""
    rows, columns = p.shape
    guard = crossed(code, stops[5], t, y, p, work[GUARD_VALUES])
    if rows == 1 or guard == NONE:
        return settled(code, stops, t, y, p, work, lowest, failure)
    width, results = len(y) // rows, code[actions.GUARD_COUNT] + code[actions.EVENT_COUNT]
    along, along_params = work[ALONG_TIME], work[ALONG_TIME_PARAMS]
    call(rates, (t, 0, y, p, along[width:]))
    for i in range(width):
        along[i] = y[i]
    for i in range(columns):
        along_params[i], along_params[columns + i] = p[0, i], i == columns - 1
    call(code[actions.GUARDS], (t, 1, width, along, along_params, work[GUARD_SLOPES]))
    call(code[actions.GUARDS], (t, rows - 1, width, y, p, work[GUARD_VALUES]))
    for row in range(1, rows):
        change = work[GUARD_VALUES, row * results + guard]
        work[DELAYS, row] = -change / work[GUARD_SLOPES, results + guard] if change else 0.0
    # A guard that leaves its threshold with no speed, as a state at zero may, has no later time.
    if work[GUARD_SLOPES, results + guard] == 0:
        return settled(code, stops, t, y, p, work, lowest, failure)
    _follow_delays(rates, 1.0, t, y, p, work)
    sound = settled(code, stops, t, y, p, work, lowest, failure)
    _follow_delays(rates, -1.0, t, y, p, work)
    return sound


@inlined
def pass_stops(
    rates: int, code: Any, stops: Any, member: int, at: int, y: Floats, p: Floats, work: Floats,
    out: Floats, lowest: float, failure: Floats,
) -> tuple[int, bool]:  # fmt: skip
    """Do all that happens at the time of stop `at`.

    Returns the next stop, or DONE at the end or on a failure; and whether anything has changed.
    """
    row = row_of(stops[0], member)
    t, changed, pending = stops[0][row, at], at == 0, at == 0
    while stops[0][row, at] == t:
        action = stops[2][stops[1][row, at]]
        at += 1
        is_output, moves = action[actions.KIND] == actions.OUTPUT, action[actions.DELAY] >= 0
        if pending and (moves or action[actions.KIND] >= actions.EVENT):
            pending = False
            if not settled(code, stops, t, y, p, work, lowest, failure):
                return DONE, changed
        if is_output:
            record(y, out, action[actions.TARGET], member, code[actions.STATE_COUNT])
            if action[actions.TARGET] == out.shape[2] - 1:
                return DONE, changed
            continue
        changed = pending = True
        if moves:
            for direction in range(1, len(p)):
                own = stops[4][row_of(stops[4], member)]
                work[DELAYS, direction] = own[direction, action[actions.DELAY]]
            _follow_delays(rates, 1.0, t, y, p, work)
        act(code, stops, member, action, t, y, p)
        if moves:
            if not settled(code, stops, t, y, p, work, lowest, failure):
                return DONE, changed
            _follow_delays(rates, -1.0, t, y, p, work)
    if pending and not settled(code, stops, t, y, p, work, lowest, failure):
        return DONE, changed
    return at, changed


@inlined
def pass_output(
    code: Any, stops: Any, member: int, at: int, y: Floats, out: Floats, lowest: float,
    failure: Floats,
) -> tuple[int, bool]:  # fmt: skip
    """As `pass_stops`, for a run with no guard and no stops but its outputs."""
    states, times = code[actions.STATE_COUNT], stops[0][row_of(stops[0], member)]
    t, is_first = times[at], at == 0
    if is_first and not inspect(y, states, lowest, t, failure):
        return DONE, is_first
    while at < len(times) and times[at] == t:
        record(y, out, at, member, states)
        at += 1
    return at if at < len(times) else DONE, is_first


@inlined
def divided(gap: float, step: float) -> tuple[int, float]:
    """The count and the size of the steps over a gap, as in `divide_gaps`."""
    count = max(np.ceil(gap / step * (1 - 1e-9)), 1.0)
    return int(count), step if gap / count > step * (1 - 1e-9) else gap / count
