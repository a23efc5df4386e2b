"""Steps of a fixed size, explicit or by Mickens, for one member at a time and with derivatives."""

from typing import Any

import numpy as np

from fitpop._core.arrays import Floats
from fitpop.compiler._interrupts import PACE, spend
from fitpop.compiler._native import call, kernel
from fitpop.model._guard_kinds import INSTANT
from fitpop.solvers._deterministic.drivers.common import (
    DONE,
    RUN,
    STRIDE,
    divided,
    inspect,
    pass_output,
    pass_stops,
    restart,
    settled,
    work_size,
)
from fitpop.solvers._schedule import actions
from fitpop.solvers._schedule.compiled import anticipate, row_of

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
    y, states, pace = np.empty(size), code[actions.STATE_COUNT], np.array(PACE)
    # With guards, the modes and events are brought up to date around every step.
    has_guards = code[actions.GUARD_COUNT] > 0
    stride = 1 if EXPLICIT or has_guards else STRIDE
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
            for taken in range(0, count, stride):
                t, steps = times[at - 1] + taken * h, min(stride, count - taken)
                spend(pace, steps * size)
                if JUMPS and has_guards:
                    just_after = t + 3 * INSTANT * abs(t)
                    if not settled(code, stops, just_after, y, p, work, least, failure):
                        break
                if EXPLICIT:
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
                    if not inspect(y, states, least, t + h, failure):
                        break
                else:
                    call(address, (t, h, steps, rows - 1, y, p, carried))
                if JUMPS and has_guards:
                    end = min(t + h, times[at])
                    anticipate(code, stops, member, at, end, y, p)
                    if not settled(code, stops, end, y, p, work, least, failure):
                        break
            if not (EXPLICIT or failure[0]):
                inspect(y, states, least, times[at], failure)
