"""Choosing the size of each random effect, such as a curve's smoothness, by marginal likelihood.

The marginal likelihood is Laplace's approximation. Fits alternate with Fellner-Schall updates (Wood
and Fasiolo 2017), several of which are made on the quadratic model of one fit.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from fitpop._core.arrays import Floats
from fitpop.fitting._optimizers import gauss_newton
from fitpop.fitting._search import FAILED, FLAT, Outcome, scales, search
from fitpop.likelihood import Local, Objective, inverse_root, is_dense, plus_diagonal
from fitpop.parameters import Penalty, PriorTerm

_MOST_ROUNDS, _UPDATES_A_ROUND = 40, 6
# A weight changes by at most this factor between two fits.
_WIDEST_CHANGE = 30.0
# The sd as a multiple of its usual size: at the first, an effect is as good as absent.
_LEAST_SD, _GREATEST_SD = 1e-3, 100.0
# The weights have settled once no effect gains or loses this many degrees of freedom.
_SETTLED = 0.02
# A curve with more degrees of freedom than this is not tried against a constant.
_SURELY_CURVED = 6
_ROUND_GOAL, _ROUND_BUDGET = 1e-3, 400
# The logarithms by which a spline's start is shifted, to find the best constant.
_SHIFTS = np.linspace(-2, 2, 81)
# Two constants whose logarithms differ by more than this are both searched from.
_OTHER_START = 0.3


def with_chosen_terms(
    objective: Objective, x: Floats, priors: bool, budget: int | None
) -> tuple[Objective, Outcome, bool]:
    """The objective to minimise, a point near its optimum, and whether its weights settled."""
    layout, evaluations = objective.layout, 0
    effects, typical = list(layout.effects.values()), x.copy()
    for at, one in layout.priors.items() if priors else ():
        typical[at] = np.clip(one.typical, one.lower, one.upper)
    prior = PriorTerm(layout.priors, typical) if priors else None
    rival = x
    if objective.penalty is None:
        rival = _best_constants(objective, x, functools.partial(_log_distances, objective))
        x = _best_constants(objective, x, objective.values)
    start = objective.value(x)
    unit = objective.unit(start) if start < math.inf else 1.0
    usual = Penalty.of(effects, [effect.usual_sd for effect in effects], unit) if effects else None
    objective = objective.with_terms(objective.penalty or usual, prior)
    x = np.where((x <= objective.lower) | (x >= objective.upper), typical, x) if priors else x
    settled = False
    if budget is None and np.abs(rival - x)[layout.is_hidden].max(initial=0) > _OTHER_START:
        rival = np.where(layout.is_hidden, rival, x)
        tried = [
            search(objective, one, gauss_newton, budget=_ROUND_BUDGET, goal=_ROUND_GOAL)
            for one in (x, rival)
        ]
        x = min(tried, key=lambda one: one.local.value).local.x
        evaluations += sum(one.evaluations for one in tried)
    for _ in range(_MOST_ROUNDS):
        allowed = _ROUND_BUDGET if budget is None else budget - evaluations
        outcome = search(objective, x, gauss_newton, budget=allowed, goal=_ROUND_GOAL)
        x, evaluations = outcome.local.x, evaluations + outcome.evaluations
        if outcome.status == FAILED or evaluations >= (budget or math.inf):
            break
        objective = anchored(objective, x)
        if objective.penalty is None:
            settled = True
            break
        penalty, settled = _updated(objective, x)
        objective = objective.with_terms(penalty, objective.prior)
        if settled:
            objective = _flattened(objective, x)
            break
    return objective, outcome._replace(evaluations=evaluations), settled


def anchored(objective: Objective, x: Floats) -> Objective:
    """With priors that add nothing at `x`, so that the value there is that of the data."""
    prior = objective.prior and replace(objective.prior, anchor=x)
    return objective.with_terms(objective.penalty, prior) if prior else objective


def effective_freedoms(objective: Objective, x: Floats) -> list[float]:
    """For each random effect, how many of its differences the data set, and not the penalty."""
    if objective.penalty is None:
        return []
    return list(_at_optimum(objective, objective.with_terms(None).linearise(x))[0].tolist())


def _best_constants(objective: Objective, x: Floats, cost: Callable[[Floats], Floats]) -> Floats:
    """A rate that is too high for long uses up a population, and no search comes back from that."""
    for spline in objective.layout.splines.values():
        points = np.tile(x, (len(_SHIFTS), 1))
        points[:, objective.layout.places(spline.levels)] += _SHIFTS[:, None]
        values = cost(points)
        x = points[values.argmin()] if values.min() < math.inf else x
    return x


def _log_distances(objective: Objective, points: Floats) -> Floats:
    """Of the curves from the data. A likelihood of counts would mind too many less than too few."""
    total = np.zeros(len(points))
    means = objective.means(objective.named(points), len(points))
    for series, mean in zip(objective.series, means, strict=True):
        unit = 1e-3 * np.abs(series.observed).mean() or 1.0
        total += np.abs(np.arcsinh(mean / unit) - np.arcsinh(series.observed / unit)).sum(axis=-1)
    return np.where(np.isfinite(total), total, np.inf)


def _updated(objective: Objective, x: Floats) -> tuple[Penalty, bool]:
    """The penalty with better weights, and whether they hardly changed."""
    old = penalty = objective.penalty
    assert penalty is not None
    assert old is not None
    data = objective.with_terms(None).linearise(x)
    usual = np.array([effect.usual_sd for effect in penalty.effects])
    freedoms = []
    for _ in range(_UPDATES_A_ROUND):
        freedom, squares, unit = _at_optimum(objective.with_terms(penalty, objective.prior), data)
        freedoms.append(freedom)
        weights = unit * freedom / (2 * squares + 1e-300)
        weights = weights.clip(old.weights / _WIDEST_CHANGE, old.weights * _WIDEST_CHANGE)
        weights = weights.clip(
            *(unit / (2 * (sd * usual) ** 2) for sd in (_GREATEST_SD, _LEAST_SD))
        )
        penalty = replace(penalty, weights=weights)
    change = np.abs(freedoms[-1] - freedoms[0])
    return penalty, bool(np.all(change < _SETTLED * np.sqrt(1 + freedoms[-1])))


def _flattened(objective: Objective, x: Floats) -> Objective:
    """Make flat each curve whose smoothness, as one more parameter, AIC would not pay for.

    The marginal likelihood that a curve gains is the integral of its slope over the log weight.
    """
    data = objective.with_terms(None).linearise(x)
    freedoms, _, unit = _at_optimum(objective, data)
    for at, name in enumerate(objective.layout.effects):
        if name not in objective.layout.splines or freedoms[at] > _SURELY_CURVED:
            continue
        penalty, slopes = objective.penalty, []
        assert penalty is not None
        greatest = unit / (2 * (_LEAST_SD * penalty.effects[at].usual_sd) ** 2)
        path = np.geomspace(penalty.weights[at], greatest, 25)
        for weight in path:
            weights = np.where(np.arange(len(freedoms)) == at, weight, penalty.weights)
            flatter = objective.with_terms(replace(penalty, weights=weights), objective.prior)
            freedom, squares, local_unit = _at_optimum(flatter, data)
            slopes.append(weight * squares[at] / local_unit - freedom[at] / 2)
        if np.trapezoid(slopes, np.log(path)) < 1:
            objective = flatter
    return objective


def _at_optimum(objective: Objective, data: Local) -> tuple[Floats, Floats, float]:
    """At the foot of the quadratic: each effect's degrees of freedom and sum of squares."""
    assert objective.penalty is not None
    x, value, gradient, curvature = objective.penalised(data)
    ridge = objective.unit(value) * FLAT / scales(objective, x) ** 2
    root = inverse_root(plus_diagonal(curvature, ridge), ~objective.on_bound(x))
    step = -(root @ (gradient @ root))
    freedoms, squares = [], []
    for effect, weight in zip(objective.penalty.effects, objective.penalty.weights, strict=True):
        jacobian = effect.jacobian(x, is_dense(curvature))
        along = jacobian @ root
        freedoms.append(max(effect.rank - 2 * weight * (along * along).sum(), 1e-9))
        squares.append(np.square(effect.differences(x) + jacobian @ step).sum())
    return np.array(freedoms), np.array(squares), objective.unit(value + gradient @ step / 2)
