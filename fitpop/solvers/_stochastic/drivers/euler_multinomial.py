"""Euler-multinomial steps, for a block of runs at once.

Between two cuts a block's runs are the columns of `work`, whose rows are the states, the columns of
the system, the time, each flow's rate, and each flow's σ². At a cut each run is seen to alone.
"""

from typing import Any

import numpy as np

from fitpop._core.arrays import Floats
from fitpop.compiler._lane_count import LANES
from fitpop.compiler._lanes import each, get, put, some, where
from fitpop.compiler._native import call, helper, inlined, kernel
from fitpop.solvers._schedule import actions
from fitpop.solvers._schedule.compiled import row_of
from fitpop.solvers._stochastic import run_table as table
from fitpop.solvers._stochastic.drivers.common import RUNS, empty_group, write
from fitpop.solvers._stochastic.drivers.draws import binomial, exp_less, gamma, poisson
from fitpop.solvers._stochastic.drivers.jumps import JUMPS, guard_room, pass_stops

# The rows of `clocks`: the last cut and the next, the steps between them, how many of those are
# taken, and their length, which is 0 in an idle lane.
_START, _END, _STEPS, _TAKEN, _STEP = range(5)
# White noise whose σ² is under this share of the step changes no digit.
_NEGLIGIBLE_NOISE = 1e-30


@helper
def _pass_stops(jumps: Any, runs: Any, run: int, g: Floats) -> None:
    place = runs[3][run]
    place[table.STATUS], place[table.CAUSE], _ = pass_stops(
        jumps, place, place[table.TIME], runs[1][run], runs[0][run], runs[2][run], g
    )


@inlined
def _next_cut(jumps: Any, shared: Any, runs: Any, run: int, g: Floats) -> Any:
    """Do what is due in a run, and return when more is. It is NaN once the run has ended."""
    times, _, groups = shared
    y, place, stops = runs[1][run], runs[3][run], jumps[1][0]
    t, row = place[table.TIME], row_of(stops, int(place[table.MEMBER]))
    if jumps[0][actions.GUARDS] or stops[row, int(place[table.NEXT_STOP])] <= t:
        _pass_stops(jumps, runs, run, g)
        if place[table.STATUS] != table.RUNNING:
            return np.nan
    output, empty = int(place[table.NEXT_OUTPUT]), empty_group(groups, y)
    if empty != table.NONE:
        place[table.STATUS], place[table.CAUSE] = table.EXTINCT, empty
        write(y, runs[4][run], output, len(times))
        return np.nan
    if t == times[output]:
        for state in range(len(y)):
            runs[4][run, state, output] = y[state]
        output += 1
        place[table.NEXT_OUTPUT], place[table.LAST_CUT] = output, t
        if output == len(times):
            place[table.STATUS] = table.FINISHED
            return np.nan
    return min(stops[row, int(place[table.NEXT_STOP])], times[output])


@inlined
def _has_fault(routes: Any, work: Floats, rates: int, h: Any) -> bool:
    """Whether some run cannot take its step. `_fault` says the same of one run, and why."""
    sound = live = h > 0.0
    for at in range(len(routes)):
        flow, source = routes[at, 0], routes[at, 1]
        rate = get(work, rates + flow)
        sound = sound & (rate >= 0.0) & (get(work, rates + len(routes) + flow) < 1e300)
        if source == table.NONE:
            sound = sound & (rate * h <= table.LARGEST_COUNT)
        else:
            count = get(work, source)
            sound = sound & (rate < 1e300) & ((rate == 0.0) | (count > 0.0))
            sound = sound & (count <= table.LARGEST_COUNT)
    return some(sound ^ live)  # type: ignore[no-any-return]


@helper
def _fault(routes: Any, work: Floats, rates: int, h: float, lane: int) -> tuple[int, int]:
    for at in range(len(routes)):
        flow, source = routes[at, 0], routes[at, 1]
        rate, count = work[rates + flow, lane], work[max(source, 0), lane]
        if not (0 <= rate < 1e300 and work[rates + len(routes) + flow, lane] < 1e300):
            return table.BAD_RATE, flow
        if (rate * h if source == table.NONE else count) > table.LARGEST_COUNT:
            return table.TOO_LARGE, flow
        if source != table.NONE and rate > 0 and count == 0:
            return table.OVERDRAWN, flow
    return table.RUNNING, table.NONE


@inlined
def _step(routes: Any, moves: Any, work: Floats, rates: int, h: Any, streams: Any) -> None:
    """A flow's rate gives way to its expected events, and then to those drawn."""
    flows = len(routes)
    onward = each(0.0)
    for at in range(flows - 1, -1, -1):
        row = rates + routes[at, 0]
        rate, variance, length = where(h > 0.0, get(work, row), 0.0), get(work, row + flows), h
        is_noisy = (variance > _NEGLIGIBLE_NOISE * h) & (rate > 0.0)
        if some(is_noisy):
            length = where(is_noisy, variance * gamma(streams, h / variance, is_noisy), h)
        # In place of σ², what this flow and the later ones out of its source expect together.
        is_last = at == flows - 1 or routes[at + 1, 1] != routes[at, 1]
        onward = rate * length + (each(0.0) if is_last else onward)
        put(work, row, rate * length)
        put(work, row + flows, onward)
    leaving = each(0.0)
    for at in range(flows):
        row, source = rates + routes[at, 0], routes[at, 1]
        expected, onward = get(work, row), get(work, row + flows)
        if source == table.NONE:
            put(work, row, poisson(streams, expected))
            continue
        if at == 0 or routes[at - 1, 1] != source:
            count = get(work, source)
            hazard = where(onward > 0.0, onward / count, 0.0)
            leaving = binomial(streams, count, 0.0 - exp_less(0.0 - hazard, 1.0), hazard)
        events = leaving
        if at < flows - 1 and routes[at + 1, 1] == source:
            events = binomial(streams, leaving, expected / onward, each(0.0))
        put(work, row, events)
        leaving = leaving - events
    for at in range(len(moves)):
        flow, state, change = moves[at, 0], moves[at, 1], moves[at, 2]
        put(work, state, get(work, state) + change * get(work, rates + flow))


@helper
def _advance(
    scheme: Any, budget: int, jumps: Any, shared: Any, runs: Any, first: int, scratch: Any
) -> int:
    """Take the block that begins at run `first` onward, and return what is left of the budget."""
    evaluate, step, routes, moves = scheme
    params, counts, words, places, _ = runs
    work, clocks, streams, g = scratch
    size, states, columns = min(LANES, len(places) - first), counts.shape[1], params.shape[2]
    rates = states + columns + 1
    is_watched = jumps[0][actions.GUARD_COUNT] > 0 or len(shared[2]) > 0
    while budget > 0:
        fewest = np.inf
        for lane in range(LANES):
            run, clocks[_STEP, lane] = first + lane, 0.0
            if lane >= size or places[run, table.STATUS] != table.RUNNING:
                continue
            end = _next_cut(jumps, shared, runs, run, g)
            if end != end:
                continue
            start, taken = places[run, table.LAST_CUT], places[run, table.WORK]
            steps = max(np.ceil((end - start) / step * (1 - 1e-9)), 1.0)
            clocks[_START, lane], clocks[_END, lane], clocks[_STEPS, lane] = start, end, steps
            clocks[_TAKEN, lane], clocks[_STEP, lane] = taken, (end - start) / steps
            fewest = min(fewest, steps - taken)
            for state in range(states):
                work[state, lane] = counts[run, state]
            for column in range(columns):
                work[states + column, lane] = params[run, 0, column]
            for word in range(4):
                streams[word, lane] = words[run, word]
        if fewest == np.inf:
            break
        wanted, done = 1 if is_watched else int(min(fewest, budget // LANES + 1)), 0
        while done < wanted:
            h = get(clocks, _STEP)
            put(work, rates - 1, get(clocks, _START) + (get(clocks, _TAKEN) + done) * h)
            call(evaluate, (work,))
            if _has_fault(routes, work, rates, h):
                break
            _step(routes, moves, work, rates, h, streams)
            done += 1
        budget -= LANES * done
        for lane in range(size):
            run, h, taken = first + lane, clocks[_STEP, lane], clocks[_TAKEN, lane] + done
            if h == 0:
                continue
            is_cut = taken == clocks[_STEPS, lane]
            places[run, table.WORK] = 0.0 if is_cut else taken
            t = clocks[_END, lane] if is_cut else clocks[_START, lane] + taken * h
            places[run, table.TIME] = t
            for state in range(states):
                counts[run, state] = work[state, lane]
                if work[state, lane] > table.LARGEST_COUNT:
                    places[run, table.STATUS] = table.TOO_LARGE
            for word in range(4):
                words[run, word] = streams[word, lane]
            if done < wanted and places[run, table.STATUS] == table.RUNNING:
                fault = _fault(routes, work, rates, h, lane)
                places[run, table.STATUS], places[run, table.CAUSE] = fault
    return budget


@kernel(f"void(Tuple((i8, f8, i8[:, ::1], i8[:, ::1])), i8, {JUMPS}, {RUNS})")
def run(scheme: Any, budget: int, jumps: Any, shared: Any, runs: Any) -> None:
    """Take the runs onward by about `budget` steps in all.

    `scheme` has the address of `rates` and the step. Then, in order of source, each flow and its
    source or NONE; and each flow with a state that it changes, and by how much.
    """
    rows = runs[1].shape[1] + runs[0].shape[2] + 1 + 2 * len(scheme[2])
    # A row that straddles two lines of the processor's cache is slower to read.
    room = np.zeros((rows + 10) * LANES)
    start = -np.int64(room.ctypes.data) // 8 % 8
    every = room[start : start + (rows + 9) * LANES].reshape(-1, LANES)
    streams = every[rows + 5 :].view(np.uint64)
    scratch = every[:rows], every[rows : rows + 5], streams, np.empty(guard_room(jumps))
    for first in range(0, len(runs[3]), LANES):
        budget = _advance(scheme, budget, jumps, shared, runs, first, scratch)
