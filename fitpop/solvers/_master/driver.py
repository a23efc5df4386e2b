"""The master equation's loops: listing the states that can be reached, and powers of a matrix."""

from typing import Any

import numpy as np

from fitpop._core.arrays import Floats
from fitpop.compiler._native import call, helper, kernel
from fitpop.solvers._stochastic import run_table as table
from fitpop.solvers._stochastic.drivers.common import copy, empty_group


@helper
def _slot_of(y: Floats, counts: Floats, slots: Any) -> Any:
    """The slot of the hash table that holds 1 + the row of `y`, or the empty one where it goes."""
    word = np.uint64(0)
    for state in range(len(y)):
        word = (word + np.uint64(y[state])) * np.uint64(0x9E3779B97F4A7C15)
        word ^= word >> np.uint64(32)
    slot = np.int64(word >> np.uint64(1)) % len(slots)
    while slots[slot]:
        same = True
        for state in range(len(y)):
            same &= counts[slots[slot] - 1, state] == y[state]
        if same:
            break
        slot = (slot + 1) % len(slots)
    return slot


@kernel(
    "UniTuple(i8, 2)(i8, Tuple((f8[::1], f8[:, ::1], f8[:, ::1], f8[:, ::1], f8[::1])), "
    "Tuple((f8[:, ::1], i4[:, ::1], i4[::1], i4[::1])), i8, i8, i8)"
)
def explore(rates: int, rules: Any, rows: Any, done: int, size: int, budget: int) -> Any:
    """Follow the events from up to `budget` more rows of `counts`, adding the rows they reach.

    An event counts if its rate is positive at one of the `probes`, each a time and a phase.
    Returns the rows done and the rows listed; the second exceeds the room if that ran out.
    """
    (p, probes, changes, groups, limits), (counts, targets, causes, slots) = rules, rows
    flows, states = changes.shape
    a, possible, y = np.empty(flows + 1), np.empty(flows, np.bool_), np.empty(states)
    slots[_slot_of(counts[0], counts, slots)] = 1
    last = done + budget
    while done < min(size, last):
        causes[done] = empty_group(groups, counts[done])
        possible[:] = False
        found = 0
        for probe in range(len(probes)):
            if found == flows or causes[done] != table.NONE:
                break
            p[-1] = probes[probe, 1]
            call(rates, (probes[probe, 0], counts[done], p, a))
            for flow in range(flows):
                if a[flow] > 0 and not possible[flow]:
                    possible[flow], found = True, found + 1
        for flow in range(flows):
            target = table.UNLISTED
            for state in range(states):
                y[state] = counts[done, state] + changes[flow, state]
                if y[state] < 0:
                    target = table.BELOW_ZERO
                    break
                if y[state] > limits[state]:
                    target = table.BEYOND - state
            if target == table.UNLISTED and possible[flow]:
                slot = _slot_of(y, counts, slots)
                if not slots[slot]:
                    if size == len(counts):
                        return done, size + 1
                    copy(y, counts[size])
                    size += 1
                    slots[slot] = size
                target = slots[slot] - 1
            targets[done, flow] = target
        done += 1
    return done, size


@kernel("void(i8, f8, f8[::1], f8[:, ::1], f8[:, ::1])")
def evaluate(rates: int, t: float, p: Floats, counts: Floats, out: Floats) -> None:
    """For each row of `counts`, each flow's rate and then their total."""
    for row in range(len(counts)):
        call(rates, (t, counts[row], p, out[row]))


@kernel("void(u4[::1], u4[::1], f8[::1], f8[::1], f8[::1], f8[::1])")
def mix(
    starts: Any, columns: Any, entries: Floats, weights: Floats, p: Floats, total: Floats
) -> None:
    """For each weight, multiply `p` by a CSR matrix and add that much of it to `total`."""
    before = np.empty(len(p))
    for weight in weights:
        copy(p, before)
        for row in range(len(p)):
            value = 0.0
            for entry in range(starts[row], starts[row + 1]):
                value += entries[entry] * before[columns[entry]]
            # Numbers near underflow are a hundred times as slow.
            p[row] = value if value > 1e-200 else 0.0
            total[row] += weight * p[row]
