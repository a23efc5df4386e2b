"""What any driver does at a stop, and where a guard crosses.

`code` is from `jump_code`. `p` has a row of `System.columns`, and `y` one of the states and counts,
for the values and then for each direction of their derivatives. `out` is room for the guards.
"""

from typing import Any

import numpy as np

from fitpop._core.arrays import Floats
from fitpop.compiler._native import call, helper
from fitpop.model._guard_kinds import ABOVE, FLOOR, INSTANT
from fitpop.solvers._schedule import actions

CODE = "UniTuple(i8, 6)"
STOPS = "Tuple((f8[:, ::1], i8[:, ::1], i8[:, ::1], f8[::1], f8[:, :, ::1], i8[::1]))"
NONE = -1
# Events that each happen more often than this, in one instant, never stop.
MOST_ROUNDS = 100


@helper
def row_of(array: Any, member: int) -> int:
    """Where a member is in an array that all members may share."""
    return member if len(array) > 1 else 0


@helper
def act(code: Any, stops: Any, member: int, action: Any, t: float, y: Floats, p: Floats) -> None:
    """Carry out a row of `actions` that is no output. Modes and events must then be seen to."""
    shared, own = stops[3], stops[4]
    target, offset = action[actions.TARGET], action[actions.OFFSET]
    if action[actions.KIND] == actions.EVENT:
        call(code[actions.APPLY], (target, t, len(p) - 1, len(y) // len(p), y, p))
    elif action[actions.KIND] == actions.CALL:
        call(target, (t, len(p) - 1, len(y) // len(p), y, own.shape[2], own[member, 0][offset:]))
    elif action[actions.KIND] != actions.SET_OWN:
        for i in range(action[actions.COUNT]):
            p[0, target + i] = shared[offset + i]
    else:
        for row in range(len(p)):
            for i in range(action[actions.COUNT]):
                p[row, target + i] = own[row_of(own, member), row, offset + i]


@helper
def anticipate(code: Any, stops: Any, member: int, at: int, t: float, y: Floats, p: Floats) -> None:
    """A guard that crosses at stop `at`, but for rounding, must find that stop's columns set."""
    row = row_of(stops[0], member)
    while stops[0][row, at] < np.inf:
        action = stops[2][stops[1][row, at]]
        kind, is_near = action[actions.KIND], stops[0][row, at] <= t + 100 * INSTANT * abs(t)
        is_due = kind == actions.SET_LATE or (kind < actions.SET_LATE and is_near)
        if not is_due or action[actions.DELAY] != actions.FIXED:
            return
        act(code, stops, member, action, t, y, p)
        at += 1


@helper
def _mode_of(kind: int, value: float) -> float:
    if kind == FLOOR:
        return np.floor(value) if abs(value) < np.inf else 0.0
    return 1.0 if value > 0 or (value == 0 and kind != ABOVE) else 0.0


@helper
def crossed(code: Any, kinds: Any, t: float, y: Floats, p: Floats, out: Floats) -> int:
    """The first guard that is not in its mode, or NONE. `out` gets the guards' values."""
    # A guard of time that crosses at a stop, but for rounding, has crossed there.
    call(code[actions.GUARDS], (t + INSTANT * abs(t), 0, 0, y, p, out))
    for guard in range(len(kinds)):
        if _mode_of(kinds[guard], out[guard]) != p[0, code[actions.FIRST_MODE] + guard]:
            return guard
    return NONE


@helper
def next_event(code: Any, kinds: Any, t: float, y: Floats, p: Floats, out: Floats) -> int:
    """Put each guard in its mode, and return the event to apply now, or NONE.

    An event waits from when its condition turns true, and the first to be declared goes first.
    """
    if not code[actions.GUARDS]:
        return NONE
    first, guards, events = code[actions.FIRST_MODE], len(kinds), code[actions.EVENT_COUNT]
    # One at a time, since a guard may use the mode of one before it.
    guard = crossed(code, kinds, t, y, p, out)
    while guard != NONE:
        p[0, first + guard] = _mode_of(kinds[guard], out[guard])
        guard = crossed(code, kinds, t, y, p, out)
    held, waits, chosen = first + guards, first + guards + events, NONE
    for event in range(events):
        holds = out[guards + event]
        if holds > p[0, held + event]:
            p[0, waits + event] += 1
            call(code[actions.APPLY], (-1 - event, t, len(p) - 1, len(y) // len(p), y, p))
        elif holds < 0:
            p[0, waits + event] = 0.0
        p[0, held + event] = max(holds, 0.0)
        if chosen == NONE and p[0, waits + event]:
            chosen = event
            p[0, waits + event] -= 1
    return chosen
