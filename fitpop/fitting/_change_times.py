"""Estimated times of change. The objective has a corner wherever one passes a row's time."""

import numpy as np

from fitpop.fitting._optimizers import Optimizer
from fitpop.fitting._search import CONVERGED, Outcome, search
from fitpop.likelihood._objective import Objective
from fitpop.problem import Problem

_MOST_SEARCHES = 12


def change_times(problem: Problem) -> list[str]:
    """The estimated parameters that are times at which a curve or a rate jumps, or of events."""
    model = problem.model
    written = [*model._switch_times, *(time for event in model._events for time in event.times)]
    names = []
    for part in problem._objective.parts:
        layout = part.objective.layout
        own = [one.names[0] for one in written if one.tree.op == "name" and one.names]
        own += [n for c in layout.curves.values() if isinstance(c.begins, tuple) for n in c.begins]
        names += [part.names[name] for name in own if name in layout.free]
    return list(dict.fromkeys(names))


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
    better, spent, left = [], 0, _MOST_SEARCHES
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
