"""Standard errors from the last quadratic, and a verdict that allows for its Monte Carlo error."""

import contextlib
import math
from dataclasses import replace

import numpy as np

from fitpop._core.advice import advise
from fitpop._core.arrays import Floats
from fitpop._core.display import first_few
from fitpop._core.doubts import Doubt
from fitpop._core.errors import SolverError
from fitpop.fitting._particles.ascent import BEND, WIDEST, WORST_NOISE, Ascent
from fitpop.fitting._particles.filters import quiet_filter
from fitpop.fitting._particles.regression import Quadratic
from fitpop.fitting._residuals import undescribed
from fitpop.fitting._search import CONVERGED, OUT_OF_BUDGET
from fitpop.fitting._uncertainty import Uncertainty
from fitpop.fitting._verdict import (
    WIDEN_BOUND,
    Judgement,
    Verdict,
    not_converged,
    on_step,
    side_of,
    subjects,
    where,
)
from fitpop.problem import Problem

# A direction counts as level if its curvature is under this many of its Monte Carlo errors, and a
# parameter is part of it if it has this share of the largest part.
_UNSEEN, _INVOLVED = 3.0, 0.3
_MOST_ROUNDS = 12
_SHORTEN = "Shorten the step, unless it is meant as part of the model."


def judge(problem: Problem, ascent: Ascent, status: str, quadratic: Quadratic | None) -> Judgement:
    objective, x, transform = problem._objective, ascent.x, ascent.transform
    names, size, on_bound = objective.names, len(x), objective.on_bound(x)
    missed = () if status == OUT_OF_BUDGET else tuple(undescribed(objective, x))
    if status != CONVERGED:
        doubts = [_on_failure(ascent, status)]
        if ascent.noise > WORST_NOISE and status != OUT_OF_BUDGET:
            with contextlib.suppress(SolverError):
                values = objective.named(x)
                doubts += quiet_filter(problem, values, ascent.particles, 10, 0, None).warnings
        return Judgement(Verdict(status, where(names, on_bound), undescribed=missed), None, doubts)
    root, is_level = np.zeros((size, len(transform.moving))), np.zeros(size, dtype=bool)
    is_rough, doubts = False, []
    if quadratic is not None:
        bends, axes = np.linalg.eigh(quadratic.curvature)
        least = min(max(_UNSEEN * quadratic.bend_error, BEND / 20), BEND / 3)
        directions = ascent.root @ axes
        # A cloud that is narrow in some direction may see no curvature there, though there is some.
        is_wide = np.linalg.norm(directions, axis=0) > 0.6 * WIDEST
        level = np.abs(directions[:, (bends < least) & is_wide])
        is_rough = any((bends < least) & ~is_wide)
        is_level[transform.moving] = (level > _INVOLVED * level.max(axis=0)).any(axis=1)
        root[transform.moving] = directions / np.sqrt(np.maximum(bends, least))
        root *= transform.slopes(ascent.u)[:, None]
    ran_off = ~np.isnan(transform.held) & ~on_bound
    uncertainty = Uncertainty(root, np.eye(size)[:, is_level | ran_off], on_bound)
    for at in np.flatnonzero(on_bound).tolist():
        finding = (
            f"{names[at]} fits as well on its {side_of(objective, x, at)} bound, {x[at]:g}, as "
            "anywhere else that was tried, within Monte Carlo error. It has no standard error, and "
            "the others take it as known."
        )
        doubts.append(Doubt("bound", finding, WIDEN_BOUND, names[at]))
    for at in np.flatnonzero(ran_off).tolist():
        finding = (
            f"The data set no limit to {names[at]}: within Monte Carlo error it fits as well at "
            f"{x[at]:.3g}, where it was left, as at any less extreme value tried."
        )
        doubts.append(Doubt("confounded", finding, "Fix it or bound it.", names[at]))
    if loose := where(names, is_level):
        finding = (
            "Within Monte Carlo error, the likelihood is level in a direction that moves "
            f"{first_few(loose)}, so there is no standard error for that."
        )
        advice = advise("{profile} shows what the data allow.")
        doubts.append(Doubt("confounded", finding, advice, loose))
    if is_rough:
        finding = (
            "Monte Carlo error hides the curvature in one direction, so the standard errors may be "
            "too small."
        )
        doubts.append(Doubt("monte-carlo", finding, advise("Take intervals from {profile}.")))
    errors = uncertainty.stderr()
    shifts = _shifts_by_step(ascent, quadratic, root, errors) if quadratic else np.zeros(size)
    by_step = on_step(objective, shifts, errors, _SHORTEN)
    flagged = where(names, on_bound), where(names, is_level | ran_off), subjects(by_step)
    return Judgement(Verdict(CONVERGED, *flagged, missed), uncertainty, doubts + by_step)


def _shifts_by_step(ascent: Ascent, quadratic: Quadratic, root: Floats, stderr: Floats) -> Floats:
    """What a step near zero would add to each estimate, or 0 if no error seems to be passed.

    The error is of first order, so it is twice the change at half the step. One Newton step says
    whether that is worth a search.
    """
    objective = ascent.transform.objective.at_half_step()
    if objective is None:
        return np.zeros(len(root))
    transform = replace(ascent.transform, objective=objective)
    finer = Ascent(transform, ascent.u, ascent.spread, ascent.particles, ascent.filters)
    found, own = finer.survey(ascent.least_points)[0], ascent.survey(ascent.least_points)[0]
    bends, axes = np.linalg.eigh(quadratic.curvature)
    by_slope = 2 * root / np.sqrt(np.maximum(bends, BEND / 3)) @ axes.T
    shifts = by_slope @ (found.gradient - own.gradient)
    noise = np.linalg.norm(by_slope, axis=1) * math.hypot(found.slope_error, own.slope_error)
    if not (np.abs(shifts) > np.maximum(3 * noise, stderr)).any():
        return np.zeros(len(root))
    for _ in range(_MOST_ROUNDS):
        if finer.climb(0.1):
            break
    shifts = 2 * (finer.x - ascent.x)
    return np.where(np.abs(shifts) > 3 * noise, shifts, 0.0)


def _on_failure(ascent: Ascent, status: str) -> Doubt:
    if status == OUT_OF_BUDGET:
        return not_converged(
            f"the budget ran out after {ascent.filters.count:,} filters. This is the last point "
            "reached, not an estimate",
            "Raise {budget}.",
        )
    if ascent.noise > WORST_NOISE:
        return not_converged(
            f"even with {ascent.particles:,} particles the log-likelihood is too noisy to climb, "
            "so the model can hardly give these data",
            "Try white noise on a flow, a wider noise model, or {linear_noise}.",
        )
    return not_converged(
        "the likelihood still seemed to rise, by more than its Monte Carlo error, when the search "
        "stopped",
        "Fit again with another seed or from the point reached, or fix a parameter.",
    )
