"""Whether an adaptive step is good enough: its error, and any zero or guard that it passes over.

Row 7 of `stages` has the new values, and row 9 their errors.
"""

from typing import Any

import numpy as np

from fitpop._core.arrays import Bools, Floats
from fitpop.compiler._native import helper, inlined
from fitpop.model._guard_kinds import FLOOR
from fitpop.solvers._deterministic.drivers.common import ALONG_TIME, GUARD_SLOPES
from fitpop.solvers._schedule import actions
from fitpop.solvers._schedule.compiled import crossed

# The absolute tolerance of a state that is resolved and cannot cross zero. A trough of any depth
# then keeps its relative accuracy, and so does the outbreak that grows from it.
VANISHING = 1e-150
# Derivatives bound the step too, since a state at rest would not: loosely, unless they can jump.
DERIVATIVE_SLACK = 1e3
# No step is short enough to give relative accuracy to what leaves zero at a corner or as a root.
# Below these shares of the time gone by and of the whole span, derivatives do not bound a step,
# and a state is resolved only down to a share of the largest.
_SMALLEST_AT_CORNER = 1e-12
SHORTEST_OF_PAST, SHORTEST_OF_SPAN = 1e-12, 1e-30
# A derivative is lost in rounding at this share of the largest state, per relative change.
_ROUNDING = 1e-15
# Where in a step the guards are tried. No whole number of cycles fits both there and at the end.
_INSIDE = 0.381966


@helper
def _largest(y: Floats, width: int) -> float:
    largest = 0.0
    for i in range(width):
        largest = max(largest, abs(y[i]))
    return largest


@inlined
def worst_error(
    y: Floats, stages: Floats, floors: Floats, rtol: float, shortest: bool
) -> tuple[float, int]:
    """The largest error as a multiple of its tolerance, and the state that has it."""
    worst, cause = 0.0, 0
    least = _SMALLEST_AT_CORNER * _largest(y, len(floors)) if shortest else 0.0
    for i in range(len(floors)):
        ratio = abs(stages[9, i]) / (floors[i] + rtol * max(abs(y[i]), abs(stages[7, i]), least))
        if not (ratio < np.inf and abs(stages[7, i]) < np.inf):
            return np.inf, i
        if ratio > worst:
            worst, cause = ratio, i
    return worst, cause


@inlined
def passes_zero(y: Floats, stages: Floats, floors: Floats, keeps_sign: Bools) -> bool:
    """A rate that saturates, as v S / (K + S) does, can take S past zero with no error to show."""
    passes = False
    for i in range(len(keeps_sign)):
        passes |= keeps_sign[i] & (y[i] > floors[i]) & (stages[7, i] < -floors[i])
    return passes


@helper
def derivative_error(y: Floats, stages: Floats, roundings: Floats, rtol: float) -> float:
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
            worst = max(worst, error / (rtol * largest + roundings[row] * size + VANISHING))
        elif abs(before) < np.inf:
            return np.inf
    return worst


@helper
def set_roundings(roundings: Floats, p: Floats) -> None:
    """For each row of derivatives, what rounding leaves in it per unit of the states."""
    for row in range(1, len(roundings)):
        relative = 0.0
        for i in range(p.shape[1]):
            if p[0, i] != 0:
                relative = max(relative, abs(p[row, i] / p[0, i]))
        # A parameter that is next to zero has no scale of its own.
        roundings[row] = _ROUNDING * min(relative, 1e9)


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
