"""What any driver does at a stop, and where a guard crosses.

`code` is from `jump_code`. `p` has a row of `System.columns`, and `y` one of the states and counts,
for the values and then for each direction of their derivatives. `out` is room for the guards.
"""

from typing import Any

import numpy as np

from fitpop._core.arrays import Floats
from fitpop.compiler._native import call, helper
from fitpop.model._guard_kinds import ABOVE, FLOOR
from fitpop.solvers._schedule import actions

CODE = "UniTuple(i8, 6)"
STOPS = "Tuple((f8[:, ::1], i8[:, ::1], i8[:, ::1], f8[::1], f8[:, :, ::1], i8[::1]))"
NONE = -1
# Events that set one another off more often than this, in one instant, never stop.
_MOST_ROUNDS = 100


@helper
def row_of(array: Any, member: int) -> int:
    """Where a member is in an array that all members may share."""
    return member if len(array) > 1 else 0


@helper
def act(code: Any, stops: Any, member: int, action: Any, t: float, y: Floats, p: Floats) -> None:
    """Carry out a row of `actions` that is no output. `settle` must follow."""
    shared, own = stops[3], stops[4]
    target, offset = action[actions.TARGET], action[actions.OFFSET]
    if action[actions.KIND] == actions.EVENT:
        call(code[actions.APPLY], (target, t, len(p) - 1, len(y) // len(p), y, p))
    elif action[actions.KIND] == actions.CALL:
        call(target, (t, len(p) - 1, len(y) // len(p), y, own.shape[2], own[member, 0][offset:]))
    elif action[actions.KIND] == actions.SET_SHARED:
        for i in range(action[actions.COUNT]):
            p[0, target + i] = shared[offset + i]
    else:
        for row in range(len(p)):
            for i in range(action[actions.COUNT]):
                p[row, target + i] = own[row_of(own, member), row, offset + i]


@helper
def _mode_of(kind: int, value: float) -> float:
    if kind == FLOOR:
        return np.floor(value) if abs(value) < np.inf else 0.0
    return 1.0 if value > 0 or (value == 0 and kind != ABOVE) else 0.0


@helper
def crossed(code: Any, kinds: Any, t: float, y: Floats, p: Floats, out: Floats) -> int:
    """The first guard that is not in its mode, or NONE. `out` gets the guards' values."""
    # A guard of time that crosses at a stop, but for rounding, has crossed there.
    call(code[actions.GUARDS], (t + 1e-13 * abs(t), 0, 0, y, p, out))
    for guard in range(len(kinds)):
        if _mode_of(kinds[guard], out[guard]) != p[0, code[actions.FIRST_MODE] + guard]:
            return guard
    return NONE


@helper
def settle(code: Any, kinds: Any, t: float, y: Floats, p: Floats, out: Floats) -> int:
    """Put each guard in its mode, and apply each event whose condition has turned true.

    Returns NONE, or an event that goes on setting itself off.
    """
    if not code[actions.GUARDS]:
        return NONE
    first, guards, fired = code[actions.FIRST_MODE], len(kinds), NONE
    for _ in range(_MOST_ROUNDS):
        # One at a time, since a guard may use the mode of one before it.
        guard = crossed(code, kinds, t, y, p, out)
        while guard != NONE:
            p[0, first + guard] = _mode_of(kinds[guard], out[guard])
            guard = crossed(code, kinds, t, y, p, out)
        fired = NONE
        for event in range(code[actions.EVENT_COUNT]):
            held, holds = p[0, first + guards + event], out[guards + event]
            p[0, first + guards + event] = holds
            if holds > held:
                call(code[actions.APPLY], (event, t, len(p) - 1, len(y) // len(p), y, p))
                fired = event
        if fired == NONE:
            break
    return fired
