"""Euler and classical Runge-Kutta steps of a fixed size."""

from typing import Any

import numpy as np

from fitpop._core.arrays import Floats
from fitpop.compiler._native import call, kernel
from fitpop.solvers._deterministic.drivers.common import ARRAYS, STEPS, inspect, record, restart


@kernel(f"void(Tuple((i8, f8[:, ::1], f8[::1])), {STEPS}, {ARRAYS}, f8[:, ::1])")
def run(
    scheme: Any, steps: Any, initial: Floats, params: Floats, out: Floats, failures: Floats
) -> None:
    """A row of `stages` has how far into the step the stage looks, and its weight."""
    (rates, stages, lowest), (grid, counts, sizes, states) = scheme, steps
    members, rows, width = initial.shape
    size = rows * width
    y, trial, change, slope = np.empty(size), np.empty(size), np.empty(size), np.zeros(size)
    for member in range(members):
        restart(y, initial, member)
        p = params[member]
        for i in range(size):
            slope[i] = 0.0
        sound = True
        for gap in range(len(counts)):
            h = sizes[gap]
            for step in range(counts[gap]):
                t = grid[gap] + step * h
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
                sound = inspect(y, states, lowest[member], t + h, failures, member)
                if not sound:
                    break
            if not sound:
                break
            record(y, out, gap + 1, member, states)
