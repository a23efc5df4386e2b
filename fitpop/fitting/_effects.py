"""From a rough start to the optimum of the marginal likelihood, and what the effects cost there."""

import functools
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from fitpop._core.arrays import Floats
from fitpop.fitting._marginal import noise_parameters, resolutions
from fitpop.fitting._optimizers import gauss_newton
from fitpop.fitting._search import FLAT, Outcome, scales, search
from fitpop.likelihood import Objective, inverse_root, is_dense, log_determinant, plus_diagonal
from fitpop.parameters import Layout, Penalty, PriorTerm

_FIRST_GOAL, _FIRST_BUDGET = 1e-2, 400
# The logarithms by which a spline's start is shifted, to find the best constant.
_SHIFTS = np.linspace(-2, 2, 81)
# Two constants whose logarithms differ by more than this are both searched from.
_OTHER_START = 0.3
# At the modes of the effects the noise may vanish, so the first search keeps it within this factor.
_NOISE_RANGE = 30.0


def with_priors(objective: Objective, x: Floats) -> tuple[Objective, Floats]:
    """The objective with the priors, and a start that they allow."""
    priors, typical = objective.layout.priors, x.copy()
    for at, one in priors.items():
        typical[at] = np.clip(one.typical, one.lower, one.upper)
    objective = objective.with_terms(None, PriorTerm(priors, typical))
    return objective, np.where(objective.on_bound(x), typical, x)


def anchored(objective: Objective, x: Floats) -> Objective:
    """With priors that add nothing at `x`, so that the value there is that of the data."""
    prior = objective.prior and replace(objective.prior, anchor=x)
    return objective.with_terms(objective.penalty, prior) if prior else objective


def near_mode(objective: Objective, x: Floats, budget: int | None) -> tuple[Objective, Outcome]:
    """A first search, with each effect at its usual size. The penalty is in the objective."""
    layout, effects = objective.layout, list(objective.layout.effects.values())
    starts = [x]
    if not any(np.ptp(x[layout.places(one.levels)]) for one in layout.splines.values()):
        rival = _best_constants(objective, x, functools.partial(_log_distances, objective))
        starts = [_best_constants(objective, x, objective.values)]
        if budget is None and np.abs(rival - starts[0]).max(initial=0) > _OTHER_START:
            starts.append(rival)
    start = objective.value(starts[0])
    unit, sds = objective.unit(start) if start < math.inf else 1.0, _usual_sds(layout)
    objective = objective.with_terms(Penalty.of(effects, [*sds.values()], unit), objective.prior)
    is_kept = np.isin(objective.names, noise_parameters(objective)) & (x > 0)
    limits = (
        np.where(is_kept, np.maximum(x / _NOISE_RANGE, objective.lower), objective.lower),
        np.where(is_kept, np.minimum(x * _NOISE_RANGE, objective.upper), objective.upper),
    )
    options: dict[str, Any] = {"budget": budget or _FIRST_BUDGET, "limits": limits}
    tried = [search(objective, one, gauss_newton, goal=_FIRST_GOAL, **options) for one in starts]
    best = min(tried, key=lambda one: one.local.value)
    return objective, best._replace(evaluations=sum(one.evaluations for one in tried))


def _usual_sds(layout: Layout) -> dict[str, float]:
    return {name: one.given_sd or one.usual_sd for name, one in layout.effects.items()}


def first_sds(objective: Objective, x: Floats, unit: float) -> dict[str, float]:
    """A spread in the data's units starts where the data can feel it, whatever the start was."""
    effects, sds = objective.layout.effects, _usual_sds(objective.layout)
    felt = resolutions(objective.with_terms(None).linearise(x), [*effects.values()], unit)
    for (name, one), least in zip(effects.items(), felt, strict=True):
        if not (one.is_curve or one.scale) and least < math.inf:
            sds[name] = max(sds[name], least)
    return sds


def effective_freedoms(objective: Objective, x: Floats) -> list[float]:
    """For each random effect, how many of its differences the data set, and not the penalty."""
    if (penalty := objective.penalty) is None:
        return []
    _, value, _, curvature = objective.linearise(x)
    ridge = objective.unit(value) * FLAT / scales(objective, x) ** 2
    root = inverse_root(plus_diagonal(curvature, ridge), ~objective.on_bound(x))
    freedoms = []
    for effect, weight in zip(penalty.effects, penalty.weights, strict=True):
        along = effect.jacobian(x, is_dense(curvature)) @ root
        freedoms.append(max(float(effect.rank - 2 * weight * (along * along).sum()), 1e-9))
    return freedoms


def marginal_log_likelihood(objective: Objective, x: Floats, sds: Sequence[float]) -> float:
    """With the groups' values integrated out, and any curve as it is at `x`."""
    penalty, layout = objective.penalty, objective.layout
    assert penalty is not None
    unit, data = penalty.unit or 1.0, objective.with_terms(None).linearise(x)
    pairs = [(one, sd) for one, sd in zip(penalty.effects, sds, strict=True) if not one.is_curve]
    pooling = Penalty.of([one for one, _ in pairs], [sd for _, sd in pairs], 1.0)
    information = data.curvature / unit + pooling.slopes(x, is_dense(data.curvature))[1]
    is_own = np.isin(objective.names, [name for own in layout.pooled.values() for name in own])
    value = data.value / unit + pooling.value(x) + sum(one.rank * math.log(sd) for one, sd in pairs)
    value += log_determinant(information, is_own) / 2 - pooling.log_jacobian(x)
    if objective.is_least_squares:
        weights = sum(np.log(s.weights).sum() for s in objective.series if s.weights is not None)
        value += (objective.observations * math.log(math.pi * unit) - weights) / 2
    return -float(value)


def with_new_groups(
    layout: Layout, x: Floats, spreads: Mapping[str, float], rng: np.random.Generator
) -> Floats:
    """With each pooled value drawn afresh around its centre, within its bounds."""
    x = x.copy()
    for name, sd in spreads.items():
        effect = layout.effects[name]
        x[effect.first] = effect.natural(rng.normal(effect.scaled(x[effect.second])[0], sd))
    return np.asarray(x.clip(layout.lower, layout.upper))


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
