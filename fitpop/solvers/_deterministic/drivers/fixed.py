"""Steps of a fixed size, explicit or by Mickens, for one member at a time and with derivatives."""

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
# Mickens has a build with this false.
EXPLICIT = True


@kernel(f"void(Tuple((i8, i8, f8[:, ::1], f8)), {RUN})")
def run(
    scheme: Any, code: Any, stops: Any, initial: Floats, params: Floats, out: Floats,
    lowest: Floats, failures: Floats,
) -> None:  # fmt: skip
    """`address` is that of the rates, or of the `advance` of Mickens, which needs `room`.

    A row of `stages` has how far into an explicit step the stage looks, and its weight.
    """
    address, room, stages, step = scheme
    members, rows, width = initial.shape
    size, work = rows * width, np.empty(work_size(code, initial, params))
    y, states = np.empty(size), code[actions.STATE_COUNT]
    if EXPLICIT:
        trial, change, slope = np.empty(size), np.empty(size), np.empty(size)
    else:
        carried = np.empty(rows * room + 1)
    for member in range(members):
        restart(y, initial, member)
        p, times, failure = params[member], stops[0][row_of(stops[0], member)], failures[member]
        if EXPLICIT:
            for i in range(size):
                slope[i] = 0.0
        at, least = 0, lowest[member]
        while not failure[0]:
            if JUMPS:
                at, _ = pass_stops(0, code, stops, member, at, y, p, work, out, least, failure)
            else:
                at, _ = pass_output(code, stops, member, at, y, out, least, failure)
            if at == DONE:
                break
            count, h = divided(times[at] - times[at - 1], step)
            if not EXPLICIT:
                # With guards, the modes and events are brought up to date after every step.
                stride = 1 if code[actions.GUARD_COUNT] else count
                for taken in range(0, count, stride):
                    t = times[at - 1] + taken * h
                    call(address, (t, h, stride, rows - 1, y, p, carried))
                    if JUMPS and stride == 1 and not settled(
                        code, stops, t + h, y, p, work, least, failure
                    ):  # fmt: skip
                        break
                if not failure[0]:
                    inspect(y, states, least, times[at], failure)
                continue
            for taken in range(count):
                t = times[at - 1] + taken * h
                for i in range(size):
                    change[i] = 0.0
                for stage in range(len(stages)):
                    ahead = stages[stage, 0] * h
                    for i in range(size):
                        trial[i] = y[i] + ahead * slope[i]
                    call(address, (t + ahead, rows - 1, trial, p, slope))
                    for i in range(size):
                        change[i] += stages[stage, 1] * slope[i]
                for i in range(size):
                    y[i] += h * change[i]
                if not inspect(y, states, least, t + h, failure) or (
                    JUMPS
                    and code[actions.GUARD_COUNT]
                    and not settled(code, stops, t + h, y, p, work, least, failure)
                ):
                    break
