"""Looking for a better optimum than a doubtful one, at a cost that the first search sets."""

import math

from fitpop.fitting._optimizers import Optimizer
from fitpop.fitting._search import FAILED, OUT_OF_BUDGET, Outcome, continued, default_budget, search
from fitpop.fitting._starts import scatter
from fitpop.fitting._verdict import Diagnosis, diagnose
from fitpop.likelihood._objective import Objective

# In evaluations of the first search. One far from an optimum can take twice as long, so a fit that
# describes its data, and has less to gain, gets half.
_COST = 3
# A search that starts on a plateau ends at once, and three times nothing finds nothing.
_LEAST_AFTER_FAILURE = 150
_MOST_PROBES = 128
_MOST_SEARCHES = 3


def look_further(
    objective: Objective, first: Outcome, optimizer: Optimizer, seed: int, diagnosis: Diagnosis
) -> tuple[list[Outcome], int]:
    """Searches from the best of some scattered points, and the evaluations spent in all.

    Only a search that has already beaten `first` may go beyond the allowance.
    """
    allowance = _COST * first.evaluations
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
