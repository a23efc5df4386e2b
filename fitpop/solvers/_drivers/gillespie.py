"""Gillespie's direct method, with thinning where rates vary smoothly in time."""

import math
from typing import Any

import numpy as np

from fitpop._arrays import Floats
from fitpop.solvers import _run_table as table
from fitpop.solvers._chance import RUNS, bad_rate, copy, empty_group, stretch, uniform, write
from fitpop.solvers._native import call, helper, kernel


@helper
def look_ahead(
    bound: int, t: float, end: float, window: float, y: Floats, p: Floats, scratch: Floats
) -> tuple[float, float]:
    """A window with few candidate events in it, and a ceiling on the total rate there."""
    while t + window > t:
        call(bound, (t, min(t + window, end), y, p, scratch))
        if scratch[0] * window <= 4:
            return window, scratch[0]
        window /= 2
    return window, np.inf


@kernel(f"void(i8, i8, f8, i8, {RUNS})")
def run(
    rates: int,
    bound: int,
    max_events: float,
    budget: int,
    times: Floats,
    changes: Floats,
    groups: Floats,
    params: Floats,
    switches: Floats,
    counts: Floats,
    streams: Any,
    places: Floats,
    out: Floats,
) -> None:
    """Take the runs onward by `budget` events in all. `bound` is 0 unless rates vary smoothly."""
    flows, states = changes.shape
    y, p, a = np.empty(states), np.empty(params.shape[1]), np.empty(flows + 1)
    stream = np.empty(4, np.uint64)
    # Rates are checked at least this often, even while nothing can happen.
    widest = (times[-1] - times[0]) / 128
    for member in range(len(counts)):
        place = places[member]
        if place[table.STATUS] != table.RUNNING:
            continue
        copy(counts[member], y)
        copy(params[member], p)
        copy(streams[member], stream)
        t, events, window = place[table.TIME], place[table.WORK], place[table.WINDOW] or widest
        output, status, culprit = int(place[table.NEXT_OUTPUT]), table.RUNNING, table.NONE
        end = t
        while budget > 0:
            budget -= 1
            if t >= end:
                if t >= times[-1]:
                    status = table.FINISHED
                    break
                start, end = stretch(switches[member], t, times[0], times[-1])
                p[-1] = (start + end) / 2
            call(rates, (t, y, p, a))
            if not a[flows] >= 0:
                status, culprit = table.BAD_RATE, bad_rate(a[:flows])
                break
            reach, ceiling = end, a[flows]
            if bound:
                window, ceiling = look_ahead(bound, t, end, window, y, p, a)
                reach = min(t + window, end)
                if ceiling == np.inf:
                    status = table.UNBOUNDED
                    break
            t = min(t - math.log(uniform(stream)) / ceiling, reach) if ceiling > 0 else reach
            while output < len(times) and times[output] <= t:
                write(y, out, member, output, output + 1)
                output += 1
            if t == reach:
                window = min(2 * window, widest)
                continue
            events += 1
            if events > max_events:
                status = table.TOO_MANY_EVENTS
                break
            left = uniform(stream) * ceiling
            if bound:
                call(rates, (t, y, p, a))
                if not left < a[flows]:  # The next round reports a rate that is not sound.
                    continue
            flow, reached = 0, 0.0
            for index in range(flows - 1):
                reached += a[index]
                flow += reached <= left
            emptied = False
            for state in range(states):
                change = changes[flow, state]
                y[state] += change
                emptied |= (change < 0) & (y[state] <= 0)
            if emptied:
                for state in range(states):
                    if y[state] < 0:
                        status, culprit = table.OVERDRAWN, flow
                if status == table.OVERDRAWN:
                    for state in range(states):
                        y[state] -= changes[flow, state]
                    break
                culprit = empty_group(groups, y)
                if culprit != table.NONE:
                    status = table.EXTINCT
                    write(y, out, member, output, len(times))
                    break
        copy(y, counts[member])
        copy(stream, streams[member])
        place[table.STATUS], place[table.CULPRIT], place[table.WINDOW] = status, culprit, window
        place[table.TIME], place[table.NEXT_OUTPUT], place[table.WORK] = t, output, events
        if status == table.RUNNING or status > table.EXTINCT:
            return
