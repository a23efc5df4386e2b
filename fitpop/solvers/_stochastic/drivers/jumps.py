"""Stops, guards and events in a run of whole individuals.

`jumps` holds `jump_code`, the stops without the outputs, the order in which each event's states are
rounded, the address of `steady` or 0, and the briefest crossing of a guard that is looked for.
"""

from typing import Any

import numpy as np

from fitpop._core.arrays import Floats
from fitpop.compiler._native import call, helper
from fitpop.model._guard_kinds import INSTANT
from fitpop.solvers._schedule import actions
from fitpop.solvers._schedule.compiled import (
    CODE,
    MOST_ROUNDS,
    NONE,
    STOPS,
    act,
    anticipate,
    crossed,
    next_event,
    row_of,
)
from fitpop.solvers._stochastic import run_table as table
from fitpop.solvers._stochastic.drivers.common import uniform

JUMPS = f"Tuple(({CODE}, {STOPS}, i8[:, ::1], i8, f8))"


@helper
def guard_room(jumps: Any) -> int:
    """How long `out` must be."""
    return int(jumps[0][actions.GUARD_COUNT] + jumps[0][actions.EVENT_COUNT] + 1)


@helper
def _rounded(order: Any, y: Floats, stream: Any) -> bool:
    """Round by one random draw, which keeps means and whole sums. False if they are no counts."""
    slack, is_whole = 0.0, True
    for state in order:
        if state != NONE:
            slack += 1e-14 * max(abs(y[state]), 1.0)
            is_whole &= y[state] == np.floor(y[state])
    slack = min(slack, 0.25)
    for state in order:
        if state != NONE and not -slack < y[state] <= table.LARGEST_COUNT:
            return False
    carried = 0.0 if is_whole else slack + (1 - 2 * slack) * uniform(stream)
    for state in order:
        if state != NONE:
            whole = np.floor(y[state])
            carried += y[state] - whole
            y[state] = whole + np.floor(carried)
            carried -= np.floor(carried)
    return True


@helper
def settled(jumps: Any, t: float, y: Floats, p: Floats, stream: Any, out: Floats) -> Any:
    """Bring modes and events up to date, rounding each result. Returns a status and its cause."""
    code = jumps[0]
    for _ in range(MOST_ROUNDS * code[actions.EVENT_COUNT] + 1):
        event = next_event(code, jumps[1][5], t, y, p, out)
        if event == NONE:
            return table.RUNNING, NONE
        call(code[actions.APPLY], (event, t, 0, len(y), y, p))
        if not _rounded(jumps[2][event], y, stream):
            return table.BAD_EVENT, event
    return table.CHATTERS, event


@helper
def pass_stops(
    jumps: Any, place: Floats, t: float, y: Floats, p: Floats, stream: Any, out: Floats
) -> Any:
    """Do all that is due by `t`. Returns a status, its cause, and the time of the next stop."""
    code, stops, member = jumps[0], jumps[1], int(place[table.MEMBER])
    row, at = row_of(stops[0], member), int(place[table.NEXT_STOP])
    if stops[0][row, at] > t:
        anticipate(code, stops, member, at, t, y, p)
    while stops[0][row, at] <= t:
        action = stops[2][stops[1][row, at]]
        is_event, target = action[actions.KIND] == actions.EVENT, action[actions.TARGET]
        if action[actions.KIND] >= actions.EVENT:
            status, cause = settled(jumps, t, y, p, stream, out)
            if status != table.RUNNING:
                return status, cause, t
        act(code, stops, member, action, t, y, p)
        if is_event and not _rounded(jumps[2][target], y, stream):
            return table.BAD_EVENT, target, t
        at += 1
        place[table.NEXT_STOP], place[table.LAST_CUT] = at, t
    status, cause = settled(jumps, t, y, p, stream, out)
    return status, cause, stops[0][row, at]


@helper
def first_crossing(jumps: Any, t: float, until: float, y: Floats, p: Floats, out: Floats) -> float:
    """When a guard of time first leaves its mode while the counts stand still, or infinity.

    Interval arithmetic clears long windows, so a guard that crosses and comes back is seen too.
    """
    code, kinds, window = jumps[0], jumps[1][5], until - t
    while t < until:
        end = min(max(t + window, np.nextafter(t, np.inf)), until)
        call(jumps[3], (t, end + INSTANT * abs(end), y, p, out))
        if out[0]:
            t, window = end, 2 * window
        elif window > jumps[4]:
            window /= 2
        elif crossed(code, kinds, end, y, p, out) == NONE:
            t = end
        else:
            while t < (t + end) / 2 < end:
                middle = (t + end) / 2
                if crossed(code, kinds, middle, y, p, out) == NONE:
                    t = middle
                else:
                    end = middle
            return end
    return np.inf
