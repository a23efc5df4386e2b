"""Keeping an adaptive step from passing over a guard that crosses and comes back."""

from typing import Any

from fitpop._core.arrays import Floats
from fitpop.compiler._native import helper
from fitpop.model._guard_kinds import FLOOR
from fitpop.solvers._deterministic.drivers.common import ALONG_TIME, GUARD_SLOPES
from fitpop.solvers._schedule import actions
from fitpop.solvers._schedule.compiled import crossed

# As shares of the span: the shortest step that guards ask for, and a crossing that follows at once.
SHORTEST_FOR_GUARDS, QUICK = 1e-4, 1e-9
MOST_QUICK_CROSSINGS = 50
# Where in a step the guards are tried. No whole number of cycles fits both there and at the end.
_INSIDE = 0.381966


@helper
def may_hide_crossing(
    code: Any, kinds: Any, t: float, h: float, p: Floats, y: Floats, stages: Floats, work: Floats
) -> bool:
    """Whether a guard bends too much over the step for its distance from a threshold.

    Rows 0 and 6 of `stages` are the slopes at the two ends, and row 7 has the new values.
    """
    size, s = code[actions.GUARD_COUNT] + code[actions.EVENT_COUNT], _INSIDE
    inside, values = work[ALONG_TIME], work[GUARD_SLOPES]
    for i in range(code[actions.STATE_COUNT]):
        rise = stages[7, i] - y[i]
        bend = (1 - s) * (h * stages[0, i] - rise) - s * (h * stages[6, i] - rise)
        inside[i] = y[i] + s * rise + s * (1 - s) * bend
    crossed(code, kinds, t, y, p, values)
    crossed(code, kinds, t + s * h, inside, p, values[size:])
    crossed(code, kinds, t + h, stages[7], p, values[2 * size :])
    for guard in range(len(kinds)):
        before, between, after = values[guard], values[size + guard], values[2 * size + guard]
        room = max(abs(before), abs(after))
        if kinds[guard] == FLOOR:
            room = max(0.5 - abs(before % 1 - 0.5), 0.5 - abs(after % 1 - 0.5)) + 1e-9 * room
        if abs(between - before - s * (after - before)) > 0.1 * room:
            return True
    return False
