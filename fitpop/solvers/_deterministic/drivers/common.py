"""What the deterministic drivers share."""

import numpy as np

from fitpop._core.arrays import Floats
from fitpop.compiler._native import helper
from fitpop.solvers._deterministic.failures import NEGATIVE, NOT_FINITE

# Initial values (member, row, column), parameters (the same), and the output (row, column, time,
# member). Row 0 holds values and the other rows derivatives. Columns after the states hold what
# passed through the counted flows since the last output.
ARRAYS = "f8[:, :, ::1], f8[:, :, ::1], f8[:, :, :, ::1]"
# The grid, and for each of its gaps the count and the size of the steps; then the count of states.
STEPS = "Tuple((f8[::1], i8[::1], f8[::1], i8))"


@helper
def restart(y: Floats, initial: Floats, member: int) -> None:
    """Set the working vector to a member's initial rows."""
    _, rows, width = initial.shape
    for row in range(rows):
        for column in range(width):
            y[row * width + column] = initial[member, row, column]


@helper
def record(y: Floats, out: Floats, time: int, member: int, states: int) -> None:
    """Copy the working vector to the output, and start the counts afresh."""
    rows, width = out.shape[:2]
    for row in range(rows):
        for column in range(width):
            out[row, column, time, member] = y[row * width + column]
            if column >= states:
                y[row * width + column] = 0.0


@helper
def record_failure(failures: Floats, member: int, code: int, t: float, state: int) -> None:
    failures[member, 0] = code
    failures[member, 1] = t
    failures[member, 2] = state


@helper
def inspect(y: Floats, states: int, lowest: float, t: float, failures: Floats, member: int) -> bool:
    """Whether every state is finite and at least `lowest`. If not, record_failure."""
    for state in range(states):
        if not lowest <= y[state] < np.inf:
            record_failure(
                failures, member, NEGATIVE if y[state] < lowest else NOT_FINITE, t, state
            )
            return False
    return True
