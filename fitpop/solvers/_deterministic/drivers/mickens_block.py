"""Mickens steps for a block of members at a time, without derivatives."""

from typing import Any

import numpy as np

from fitpop._core.arrays import Floats
from fitpop.compiler._interrupts import PACE, spend
from fitpop.compiler._native import call, kernel
from fitpop.solvers._deterministic.drivers.common import RUN, STRIDE, divided
from fitpop.solvers._schedule import actions
from fitpop.solvers._schedule.compiled import row_of


@kernel(f"void(Tuple((i8, i8, i8, f8)), {RUN})")
def run(
    scheme: Any, code: Any, stops: Any, initial: Floats, params: Floats, out: Floats,
    lowest: Floats, failures: Floats,
) -> None:  # fmt: skip
    """The members share the times of their stops, and have no guards and no events."""
    (advance, room, lanes, step), (times, order, table, shared, own, _) = scheme, stops
    members, _, width = initial.shape
    w, pace = np.empty((room, lanes)), np.array(PACE)
    for first in range(0, members, lanes):
        filled = min(lanes, members - first)
        for lane in range(lanes):
            member = first + min(lane, filled - 1)  # Spare lanes repeat the last member.
            for column in range(width):
                w[column, lane] = initial[member, 0, column]
            for column in range(params.shape[2]):
                w[width + column, lane] = params[member, 0, column]
        prepared_for = np.nan
        for at in range(order.shape[1]):
            if at and times[0, at] > times[0, at - 1]:
                count, h = divided(times[0, at] - times[0, at - 1], step)
                for taken in range(0, count, STRIDE):
                    t, steps = times[0, at - 1] + taken * h, min(STRIDE, count - taken)
                    spend(pace, steps * width)
                    call(advance, (t, h, steps, int(h != prepared_for), w))
                    prepared_for = h
            kind, target, offset, size, _ = table[order[0, at]]
            if kind == actions.OUTPUT:
                for column in range(width):
                    values = out[0, column, target, first : first + filled]
                    for lane in range(filled):
                        values[lane] = w[column, lane]
                for column in range(code[actions.STATE_COUNT], width):
                    for lane in range(lanes):
                        w[column, lane] = 0.0
                if target == out.shape[2] - 1:
                    break
                continue
            prepared_for = np.nan
            for lane in range(lanes):
                member = row_of(own, first + min(lane, filled - 1))
                source = shared if kind == actions.SET_SHARED else own[member, 0]
                for i in range(size):
                    w[width + target + i, lane] = source[offset + i]
