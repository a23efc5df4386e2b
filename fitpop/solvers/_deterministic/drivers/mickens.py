"""Mickens steps for one member at a time, with derivatives."""

from typing import Any

import numpy as np

from fitpop._core.arrays import Floats
from fitpop.compiler._native import call, kernel
from fitpop.solvers._deterministic.drivers.common import ARRAYS, STEPS, record, restart


@kernel(f"void(i8, i8, {STEPS}, {ARRAYS})")
def run(
    advance: int, work_size: int, steps: Any, initial: Floats, params: Floats, out: Floats
) -> None:
    grid, counts, sizes, states = steps
    members, rows, width = initial.shape
    work = np.empty(rows * work_size + 1)
    y = np.empty(rows * width)
    for member in range(members):
        restart(y, initial, member)
        p = params[member]
        for gap in range(len(counts)):
            call(advance, (grid[gap], sizes[gap], counts[gap], rows - 1, y, p, work))
            record(y, out, gap + 1, member, states)
