"""Euler and classical Runge-Kutta steps of a fixed size."""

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


@kernel(f"void(Tuple((i8, f8[:, ::1], f8)), {RUN})")
def run(
    scheme: Any, code: Any, stops: Any, initial: Floats, params: Floats, out: Floats,
    lowest: Floats, failures: Floats,
) -> None:  # fmt: skip
    """A row of `stages` has how far into the step the stage looks, and its weight."""
    rates, stages, step = scheme
    members, rows, width = initial.shape
    size, work = rows * width, np.empty(work_size(code, initial, params))
    y, trial, change, slope = np.empty(size), np.empty(size), np.empty(size), np.zeros(size)
    for member in range(members):
        restart(y, initial, member)
        p, times, failure = params[member], stops[0][row_of(stops[0], member)], failures[member]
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
            for taken in range(count):
                t = times[at - 1] + taken * h
                for i in range(size):
                    change[i] = 0.0
                for stage in range(len(stages)):
                    ahead = stages[stage, 0] * h
                    for i in range(size):
                        trial[i] = y[i] + ahead * slope[i]
                    call(rates, (t + ahead, rows - 1, trial, p, slope))
                    for i in range(size):
                        change[i] += stages[stage, 1] * slope[i]
                for i in range(size):
                    y[i] += h * change[i]
                if not inspect(y, code[actions.STATE_COUNT], least, t + h, failure) or (
                    JUMPS
                    and code[actions.GUARD_COUNT]
                    and not settled(code, stops, t + h, y, p, work, least, failure)
                ):
                    break
