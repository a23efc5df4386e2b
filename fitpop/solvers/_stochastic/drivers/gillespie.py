"""Gillespie's direct method, with thinning where rates vary smoothly in time."""

from typing import Any

import numpy as np

from fitpop._core.arrays import Floats
from fitpop.compiler._native import call, helper, kernel
from fitpop.solvers._schedule import actions
from fitpop.solvers._schedule.compiled import crossed
from fitpop.solvers._stochastic import run_table as table
from fitpop.solvers._stochastic.drivers.common import (
    RUNS,
    bad_rate,
    empty_group,
    exponential,
    uniform,
    write,
)
from fitpop.solvers._stochastic.drivers.jumps import JUMPS, first_crossing, guard_room, pass_stops


@helper
def _look_ahead(
    bound: int, t: float, end: float, window: float, y: Floats, p: Floats, scratch: Floats
) -> tuple[float, float]:
    """A window with few candidate events in it, and a ceiling on the total rate there."""
    while t + window > t:
        call(bound, (t, min(t + window, end), y, p, scratch))
        if scratch[0] * window <= 4:
            return window, scratch[0]
        window /= 2
    return window, np.inf


@helper
def _advance(
    scheme: Any, budget: int, jumps: Any, shared: Any, runs: Any, run: int, a: Floats, g: Floats
) -> int:
    """Take one run onward, and return what is left of the budget.

    `a` has room for each flow's rate, their total, and the verdict of `fire`; `g` for the guards.
    """
    fire, bound, max_events = scheme
    times, changes, groups = shared
    p, y, stream, place, out = runs[0][run], runs[1][run], runs[2][run], runs[3][run], runs[4][run]
    has_guards, guards_time = jumps[0][actions.GUARD_COUNT] > 0, jumps[3] != 0
    # A lot that chooses no flow. With all rates from one function, a pause cannot alter rounding.
    no_event = np.nan
    flows = len(changes)
    # Rates are checked at least this often, even while nothing can happen.
    widest = (times[-1] - times[0]) / 128
    t: float = place[table.TIME]
    events, window = place[table.WORK], place[table.WINDOW] or widest
    output, status, cause = int(place[table.NEXT_OUTPUT]), table.RUNNING, table.NONE
    end, rates_are_current = t, False
    while budget > 0:
        budget -= 1
        if t >= end:
            status, cause, end = pass_stops(jumps, place, t, y, p, stream, g)
            if status == table.RUNNING:
                cause = empty_group(groups, y)
                if cause != table.NONE or t >= times[-1]:
                    status = table.FINISHED if cause == table.NONE else table.EXTINCT
                    write(y, out, output, len(times))
            if status != table.RUNNING:
                break
            end, rates_are_current = min(end, times[-1]), False
        if not rates_are_current:
            call(fire, (no_event, t, y, p, a))
        reach: float = end
        ceiling: float = a[flows]
        if not ceiling >= 0:
            status, cause = table.BAD_RATE, bad_rate(a[:flows])
            break
        if bound:
            window, ceiling = _look_ahead(bound, t, end, window, y, p, a)
            reach, rates_are_current = min(t + window, end), False
            if ceiling == np.inf:
                status = table.UNBOUNDED
                break
        before, t = t, min(t + exponential(stream) / ceiling, reach) if ceiling > 0 else reach
        crossing = first_crossing(jumps, before, t, y, p, g) if guards_time else np.inf
        if crossing <= t:
            # The wait has no memory, so it is drawn afresh from there.
            t = reach = end = crossing
            events += 1
        # An output at a stop waits for what happens there.
        while times[output] < t:
            write(y, out, output, output + 1)
            output += 1
        if t == reach and events <= max_events:
            window = min(2 * window, widest)
            continue
        events += 1
        if events > max_events:
            status = table.TOO_MANY_EVENTS
            break
        lot = uniform(stream) * ceiling
        if bound:
            call(fire, (no_event, t, y, p, a))
        rates_are_current = True
        if not lot < a[flows]:
            continue
        call(fire, (lot, t, y, p, a))
        if a[flows + 1] != table.NONE:
            flow = int(a[flows + 1])
            for state in range(len(y)):
                if y[state] < 0:
                    status, cause = table.OVERDRAWN, flow
            if status == table.OVERDRAWN:
                for state in range(len(y)):
                    y[state] -= changes[flow, state]
                break
            cause = empty_group(groups, y)
            if cause != table.NONE:
                status = table.EXTINCT
                write(y, out, output, len(times))
                break
        if has_guards and crossed(jumps[0], jumps[1][5], t, y, p, g) != table.NONE:
            end = t
    place[table.STATUS], place[table.CAUSE], place[table.WINDOW] = status, cause, window
    place[table.TIME], place[table.NEXT_OUTPUT], place[table.WORK] = t, output, events
    return budget


@kernel(f"void(Tuple((i8, i8, f8)), i8, {JUMPS}, {RUNS})")
def run(scheme: tuple[int, int, float], budget: int, jumps: Any, shared: Any, runs: Any) -> None:
    """Take the runs onward by `budget` events in all, or until one fails.

    `scheme` has the addresses of `fire` and of `bound`, or 0, and the most events of a run.
    """
    a, g = np.empty(len(shared[1]) + 2), np.empty(guard_room(jumps))
    for run, place in enumerate(runs[3]):
        if place[table.STATUS] == table.RUNNING:
            budget = _advance(scheme, budget, jumps, shared, runs, run, a, g)
            if not table.RUNNING < place[table.STATUS] <= table.EXTINCT:
                return
