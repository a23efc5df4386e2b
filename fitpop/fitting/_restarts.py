"""Searching again for a better optimum: after a doubtful one, and across times of change."""

import math

import numpy as np

from fitpop.fitting._optimizers import Optimizer
from fitpop.fitting._search import (
    CONVERGED,
    FAILED,
    OUT_OF_BUDGET,
    Outcome,
    continued,
    default_budget,
    search,
)
from fitpop.fitting._starts import scatter
from fitpop.fitting._verdict import Diagnosis, diagnose
from fitpop.likelihood import Objective
from fitpop.problem import Problem, change_times

# In evaluations of the first search. One far from an optimum can take twice as long, so a fit that
# describes its data, and has less to gain, gets half.
_COST = 3
# A search that starts on a plateau ends at once, and three times nothing finds nothing.
_LEAST_AFTER_FAILURE = 150
# A search that starts at its optimum says nothing of what another would cost.
_LEAST_FIRST = 10
_MOST_PROBES = 128
_MOST_SEARCHES = 3
_MOST_MOVES = 12


def look_further(
    objective: Objective, first: Outcome, optimizer: Optimizer, seed: int, diagnosis: Diagnosis
) -> tuple[list[Outcome], int]:
    """Searches from the best of some scattered points, and the evaluations spent in all.

    Only a search that has already beaten `first` may go beyond the allowance.
    """
    allowance = _COST * max(first.evaluations, _LEAST_FIRST)
    if diagnosis.is_lost:
        allowance = max(allowance, _LEAST_AFTER_FAILURE)
    elif not diagnosis.undescribed:
        allowance //= 2
    allowance = min(allowance, default_budget(objective))
    spent = min(allowance // 3, _MOST_PROBES)
    probes = scatter(objective, spent, seed + 1)
    values = objective.values(probes)
    beaten = first.local.value - objective.leeway(first.local.value)
    outcomes = []
    for index in values.argsort(kind="stable")[:_MOST_SEARCHES]:
        if spent >= allowance or values[index] == math.inf:
            break
        outcome = search(objective, probes[index], optimizer, budget=allowance - spent)
        if spent + outcome.evaluations >= allowance and outcome.local.value < beaten:
            outcome = continued(outcome, search(objective, outcome.local.x, optimizer))
        spent += outcome.evaluations
        is_better = outcome.local.value < beaten
        if is_better or outcome.status not in (FAILED, OUT_OF_BUDGET):
            outcomes.append(outcome)
        if is_better and not diagnose(objective, outcome).doubtful:
            break
    return outcomes, spent


def across_rows(
    problem: Problem, objective: Objective, best: Outcome, optimizer: Optimizer
) -> tuple[list[Outcome], int]:
    """The better optima with a time of change some rows away, and the evaluations spent.

    A corner may be a ridge, which no search crosses, so each time is started beyond it.
    """
    names = change_times(problem)
    if not names or best.status != CONVERGED:
        return [], 0
    rows = np.unique(np.concatenate([series.output.times for series in objective.series]))
    middles = (rows[1:] + rows[:-1]) / 2
    moves = [(objective.names.index(name), side) for name in names for side in (-1, 1)]
    better, spent, left = [], 0, _MOST_MOVES
    while moves and left:
        at, side = moves.pop(0)
        x = best.local.x.copy()
        gap = int(np.searchsorted(rows, x[at])) - 1 + side
        if not 0 <= gap < len(middles):
            continue
        x[at] = np.clip(middles[gap], objective.lower[at], objective.upper[at])
        other = search(objective, x, optimizer)
        spent, left = spent + other.evaluations, left - 1
        if other.local.value < best.local.value - objective.leeway(best.local.value):
            best = other
            better.append(other)
            moves.insert(0, (at, side))
    return better, spent
