"""Mickens steps for one member at a time, with derivatives."""

from typing import Any

import numpy as np

from fitpop._core.arrays import Floats
from fitpop.compiler._native import call, kernel
from fitpop.solvers._deterministic.drivers.common import (
    DONE,
    RUN,
    divided,
    inspect,
    pass_output,
    pass_stops,
    restart,
    settled,
    work_size,
)
from fitpop.solvers._schedule import actions
from fitpop.solvers._schedule.compiled import row_of

# Runs with no curve, event or guard have a build with this false: see `driver_for`.
JUMPS = True


@kernel(f"void(Tuple((i8, i8, f8)), {RUN})")
def run(
    scheme: Any, code: Any, stops: Any, initial: Floats, params: Floats, out: Floats,
    lowest: Floats, failures: Floats,
) -> None:  # fmt: skip
    advance, room, step = scheme
    members, rows, width = initial.shape
    carried, y = np.empty(rows * room + 1), np.empty(rows * width)
    work = np.empty(work_size(code, initial, params))
    for member in range(members):
        restart(y, initial, member)
        p, times, failure = params[member], stops[0][row_of(stops[0], member)], failures[member]
        at = 0
        while not failure[0]:
            if JUMPS:
                at, _ = pass_stops(0, code, stops, member, at, y, p, work, out, 0.0, failure)
            else:
                at, _ = pass_output(code, stops, member, at, y, out, 0.0, failure)
            if at == DONE:
                break
            count, h = divided(times[at] - times[at - 1], step)
            # With guards, the modes and events are brought up to date after every step.
            stride = 1 if code[actions.GUARD_COUNT] else count
            for taken in range(0, count, stride):
                t = times[at - 1] + taken * h
                call(advance, (t, h, stride, rows - 1, y, p, carried))
                if JUMPS and stride == 1 and not settled(
                    code, stops, t + h, y, p, work, 0.0, failure
                ):  # fmt: skip
                    break
            if not failure[0]:
                inspect(y, code[actions.STATE_COUNT], 0.0, times[at], failure)
