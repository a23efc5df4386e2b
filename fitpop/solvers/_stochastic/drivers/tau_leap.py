"""Tau-leaping: a Poisson draw for each flow and step, cut back where it overdraws a state."""

from typing import Any

import numpy as np

from fitpop._core.arrays import Floats
from fitpop.compiler._native import call, helper, inlined, kernel
from fitpop.solvers._schedule import actions
from fitpop.solvers._schedule.compiled import crossed
from fitpop.solvers._stochastic import run_table as table
from fitpop.solvers._stochastic.drivers.common import (
    RUNS,
    bad_rate,
    copy,
    empty_group,
    poisson,
    uniform,
    write,
)
from fitpop.solvers._stochastic.drivers.jumps import JUMPS, guard_room, pass_stops


@helper
def _cut_outflows(stream: Any, changes: Floats, state: int, supply: float, events: Floats) -> None:
    """Cut the flows out of `state` in proportion, until they take no more than `supply`."""
    while True:
        demand = 0.0
        for flow in range(len(events)):
            demand += max(-changes[flow, state], 0.0) * events[flow]
        if demand <= supply:
            return
        # What does not divide evenly is cut at random, so that the order of flows favours none.
        lot, cut_any, loser = uniform(stream) * demand, False, 0
        for flow in range(len(events)):
            if changes[flow, state] < 0 < events[flow]:
                if lot >= 0:
                    loser = flow
                lot += changes[flow, state] * events[flow]
                cut = np.floor(events[flow] * ((demand - supply) / demand))
                events[flow] -= cut
                cut_any |= cut > 0
        if not cut_any:
            events[loser] -= 1


@helper
def _limit_events(stream: Any, changes: Floats, y: Floats, events: Floats) -> None:
    """Cut events until no state ends the step below zero."""
    sweeps, sound = 0, False
    while not sound:
        sweeps, sound = sweeps + 1, True
        for state in range(len(y)):
            arrivals, departures = 0.0, 0.0
            for flow in range(len(events)):
                arrivals += max(changes[flow, state], 0.0) * events[flow]
                departures += max(-changes[flow, state], 0.0) * events[flow]
            if departures > y[state] + arrivals:
                # A shortfall could go round a cycle of flows for long. Without arrivals it ends.
                supply = y[state] + arrivals * (sweeps <= len(y))
                _cut_outflows(stream, changes, state, supply, events)
                sound = False


@helper
def _flow_without_source(changes: Floats, y: Floats, events: Floats) -> int:
    """A flow that drew events although the counts could not supply even one, or NONE."""
    for flow in range(len(events)):
        for state in range(len(y)):
            if events[flow] > 0 and y[state] + changes[flow, state] < 0:
                return flow
    return table.NONE


@inlined
def _apply_events(changes: Floats, y: Floats, events: Floats, after: Floats) -> tuple[float, float]:
    """Fill in the counts after the events, and return the least and the greatest."""
    least, greatest = np.inf, 0.0
    for state in range(len(y)):
        count = y[state]
        for flow in range(len(events)):
            count += changes[flow, state] * events[flow]
        after[state] = count
        least, greatest = min(least, count), max(greatest, count)
    return least, greatest


@helper
def _advance(
    scheme: Any, budget: int, jumps: Any, shared: Any, runs: Any, run: int, scratch: Any
) -> int:
    """Take one run onward, and return what is left of the budget."""
    rates, varies_smoothly, step, tally = scheme
    times, changes, groups = shared
    p, y, stream, place, out = runs[0][run], runs[1][run], runs[2][run], runs[3][run], runs[4][run]
    a, events, after, g = scratch
    has_jumps, has_guards = jumps[0][actions.GUARDS] != 0, jumps[0][actions.GUARD_COUNT] > 0
    flows = len(changes)
    t, taken = place[table.TIME], place[table.WORK]
    output, status, cause = int(place[table.NEXT_OUTPUT]), table.RUNNING, table.NONE
    start, end, steps, h, due = t, t, 0.0, 0.0, t
    while budget > 0:
        budget -= 1
        if t >= due:
            status, cause, due = pass_stops(jumps, place, t, y, p, stream, g)
            if status != table.RUNNING:
                break
            cause = empty_group(groups, y) if has_jumps else table.NONE
            if cause != table.NONE:
                status = table.EXTINCT
                write(y, out, output, len(times))
                break
        if steps == 0:
            if t == times[output]:
                write(y, out, output, output + 1)
                output, place[table.LAST_CUT] = output + 1, t
            if output == len(times):
                status = table.FINISHED
                break
            start, end = place[table.LAST_CUT], min(due, times[output])
            steps = max(np.ceil((end - start) / step * (1 - 1e-9)), 1.0)
            h = (end - start) / steps
        call(rates, (t, y, p, a))
        if not a[flows] >= 0:
            status, cause = table.BAD_RATE, bad_rate(a[:flows])
            break
        if a[flows] * h > table.LARGEST_COUNT:
            status = table.TOO_LARGE
            break
        for flow in range(flows):
            events[flow] = poisson(stream, a[flow] * h)
            tally[table.EVENTS_DRAWN, flow] += events[flow]
        least, greatest = _apply_events(changes, y, events, after)
        if least < 0:
            cause = _flow_without_source(changes, y, events)
            if cause != table.NONE:
                status = table.OVERDRAWN
                break
            copy(events, a)
            _limit_events(stream, changes, y, events)
            for flow in range(flows):
                tally[table.LIMITED_DRAWS, flow] += events[flow] < a[flow]
                tally[table.EVENTS_CUT, flow] += a[flow] - events[flow]
            least, greatest = _apply_events(changes, y, events, after)
        copy(after, y)
        taken = taken + 1 if a[flows] > 0 or varies_smoothly or jumps[3] else steps
        t = start + taken * h
        if taken == steps:
            t, taken, steps = end, 0.0, 0.0
        if greatest > table.LARGEST_COUNT:
            status = table.TOO_LARGE
            break
        if least == 0:
            cause = empty_group(groups, y)
            if cause != table.NONE:
                status = table.EXTINCT
                write(y, out, output, len(times))
                break
        if has_guards and crossed(jumps[0], jumps[1][5], t, y, p, g) != table.NONE:
            due = t
    place[table.STATUS], place[table.CAUSE] = status, cause
    place[table.TIME], place[table.NEXT_OUTPUT], place[table.WORK] = t, output, taken
    return budget


@kernel(f"void(Tuple((i8, b1, f8, f8[:, ::1])), i8, {JUMPS}, {RUNS})")
def run(
    scheme: tuple[int, bool, float, Floats], budget: int, jumps: Any, shared: Any, runs: Any
) -> None:
    """Take the runs onward by `budget` steps in all, or until one fails."""
    flows, states = shared[1].shape
    scratch = np.empty(flows + 1), np.empty(flows), np.empty(states), np.empty(guard_room(jumps))
    for run, place in enumerate(runs[3]):
        if place[table.STATUS] == table.RUNNING:
            budget = _advance(scheme, budget, jumps, shared, runs, run, scratch)
            if not table.RUNNING < place[table.STATUS] <= table.EXTINCT:
                return
