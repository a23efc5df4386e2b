"""Mickens steps for a block of members at a time, without derivatives."""

from typing import Any

import numpy as np

from fitpop._core.arrays import Floats
from fitpop.compiler._native import call, kernel
from fitpop.solvers._deterministic.drivers.common import ARRAYS, STEPS


@kernel(f"void(UniTuple(i8, 3), {STEPS}, {ARRAYS})")
def run(code: Any, steps: Any, initial: Floats, params: Floats, out: Floats) -> None:
    (advance, work_size, lanes), (grid, counts, sizes, states) = code, steps
    members, _, width = initial.shape
    w = np.empty((work_size, lanes))
    for first in range(0, members, lanes):
        filled = min(lanes, members - first)
        for lane in range(lanes):
            member = first + min(lane, filled - 1)  # Spare lanes repeat the last member.
            for column in range(width):
                w[column, lane] = initial[member, 0, column]
            for column in range(params.shape[2]):
                w[width + column, lane] = params[member, 0, column]
        for gap in range(len(counts)):
            fresh = 1 if gap == 0 or sizes[gap] != sizes[gap - 1] else 0
            call(advance, (grid[gap], sizes[gap], counts[gap], fresh, w))
            for column in range(width):
                target = out[0, column, gap + 1, first : first + filled]
                for lane in range(filled):
                    target[lane] = w[column, lane]
            for column in range(states, width):
                for lane in range(lanes):
                    w[column, lane] = 0.0
