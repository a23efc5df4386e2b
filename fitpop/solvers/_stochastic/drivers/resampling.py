"""What the particles do at each time: systematic resampling in place, and a fresh start."""

from typing import Any

from fitpop._core.arrays import Floats
from fitpop.compiler._native import kernel
from fitpop.solvers._stochastic import run_table as table


@kernel("void(f8[:, ::1], f8[::1], i8[::1], i8[::1])")
def choose(weights: Floats, lots: Floats, copies: Any, parents: Any) -> None:
    """Give each place its parent particle. A particle that survives stays put.

    `weights` is by member and particle, and has a mean of 1 in each member. `copies` is room.
    """
    members, size = weights.shape
    for member in range(members):
        reached, taken, last, first = lots[member], 0, 0, member * size
        for at in range(size):
            reached += weights[member, at]
            copies[at] = min(int(reached), size) - taken
            taken += copies[at]
            last = at if weights[member, at] > 0 else last
        copies[last] += size - taken  # Rounding may leave the sum short.
        donor = 0
        for at in range(size):
            parents[first + at] = first + at
            if copies[at] == 0:
                while copies[donor] < 2:
                    donor += 1
                copies[donor] -= 1
                parents[first + at] = first + donor


@kernel("void(f8[:, ::1], i8[::1])")
def inherit(rows: Floats, parents: Any) -> None:
    for at in range(len(rows)):
        parent = parents[at]
        if parent != at:
            for column in range(rows.shape[1]):
                rows[at, column] = rows[parent, column]


@kernel("void(f8[:, ::1], b1[::1])")
def restart(places: Floats, idle: Any) -> None:
    """Send the runs on to a second output, but for those of the sets that are `idle`."""
    size = len(places) // len(idle)
    for at in range(len(idle)):
        for run in range(at * size, (at + 1) * size):
            places[run, table.STATUS] = table.FINISHED if idle[at] else table.RUNNING
            places[run, table.NEXT_OUTPUT], places[run, table.WORK] = 1, 0
