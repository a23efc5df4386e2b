"""Standard errors from the last quadratic, and a verdict that allows for its Monte Carlo error."""

import contextlib
import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fitpop._core.arrays import Floats
from fitpop._core.display import first_few
from fitpop._core.errors import SolverError
from fitpop.fitting._particles.ascent import BEND, WIDEST, WORST_NOISE, Ascent
from fitpop.fitting._particles.filters import quiet_filter
from fitpop.fitting._particles.regression import Quadratic
from fitpop.fitting._residuals import undescribed
from fitpop.fitting._search import CONVERGED, OUT_OF_BUDGET
from fitpop.fitting._verdict import Verdict
from fitpop.problem import Problem

# A direction counts as level if its curvature is under this many of its Monte Carlo errors, and a
# parameter is part of it if it has this share of the largest part.
_UNSEEN, _INVOLVED = 3.0, 0.3
_MOST_ROUNDS = 12


class Errors(NamedTuple):
    stderr: dict[str, float]
    derived: dict[str, float]
    derived_stderr: dict[str, float]
    covariance: Floats


def judge(
    problem: Problem, ascent: Ascent, status: str, quadratic: Quadratic | None
) -> tuple[Verdict, Errors, list[str]]:
    objective, x, transform = problem._objective, ascent.x, ascent.transform
    names, values, size = np.array(objective.names), objective.named(x), len(x)
    derived = {name: float(one.evaluate(values)) for name, one in problem._derived.items()}
    on_bound = objective.on_bound(x)
    at_bounds = tuple(names[on_bound].tolist())
    missed = () if status == OUT_OF_BUDGET else tuple(undescribed(objective, x))
    if status != CONVERGED:
        errors = Errors({}, derived, {}, np.full((size, size), np.nan))
        sentences = [_on_failure(ascent, status)]
        if ascent.noise > WORST_NOISE and status != OUT_OF_BUDGET:
            with contextlib.suppress(SolverError):
                sentences += quiet_filter(problem, values, ascent.particles, 10, 0, None).warnings
        return Verdict(status, at_bounds, undescribed=missed), errors, sentences
    root, is_level = np.zeros((size, len(transform.moving))), np.zeros(size, dtype=bool)
    is_rough = False
    if quadratic is not None:
        bends, axes = np.linalg.eigh(quadratic.curvature)
        least = min(max(_UNSEEN * quadratic.bend_error, BEND / 20), BEND / 3)
        directions = ascent.root @ axes
        # A cloud that is narrow in some direction may see no curvature there, though there is some.
        is_wide = np.linalg.norm(directions, axis=0) > 0.6 * WIDEST
        level, is_rough = (
            np.abs(directions[:, (bends < least) & is_wide]),
            any((bends < least) & ~is_wide),
        )
        is_level[transform.moving] = (level > _INVOLVED * level.max(axis=0)).any(axis=1)
        root[transform.moving] = directions / np.sqrt(np.maximum(bends, least))
        root *= transform.slopes(ascent.u)[:, None]
    ran_off = ~np.isnan(transform.held) & ~on_bound
    is_open = is_level | ran_off

    def error(gradient: Floats) -> float:
        used = gradient != 0
        if is_open[used].any():
            return math.inf
        return math.nan if used.any() and on_bound[used].all() else math.hypot(*gradient @ root)

    stderr = np.array([error(unit) for unit in np.eye(size)])
    known, gradient = np.isfinite(stderr), objective.layout.gradient
    errors = Errors(
        dict(zip(objective.names, stderr.tolist(), strict=True)),
        derived,
        {name: error(gradient(one, values)) for name, one in problem._derived.items()},
        np.where(known & known[:, None], root @ root.T, np.nan),
    )
    sentences = [
        f"{names[at]} fits as well on its {'lower' if x[at] <= objective.lower[at] else 'upper'} "
        f"bound, {x[at]:g}, as anywhere else that was tried, within Monte Carlo error. It has no "
        "standard error, and the others take it as known. Widen the bound, unless it is a true "
        "limit."
        for at in np.flatnonzero(on_bound)
    ]
    sentences += [
        f"The data set no limit to {names[at]}: within Monte Carlo error it fits as well at "
        f"{x[at]:.3g}, where it was left, as at any less extreme value tried. Fix it or bound it."
        for at in np.flatnonzero(ran_off)
    ]
    if is_level.any():
        sentences.append(
            f"Within Monte Carlo error, the likelihood is level in a direction that moves "
            f"{first_few(names[is_level].tolist())}, so there is no standard error for that. "
            "fp.profile shows what the data allow."
        )
    if is_rough:
        sentences.append(
            "Monte Carlo error hides the curvature in one direction, so the standard errors may be "
            "too small. Take intervals from fp.profile."
        )
    shifts = _shifts_by_step(ascent, quadratic, root, stderr) if quadratic else np.zeros(size)
    sensitive = np.flatnonzero(np.abs(shifts) > stderr)
    if sensitive.size:
        listed = [
            f"{names[at]} by about {shifts[at]:+.2g} ({abs(shifts[at]) / stderr[at]:.1f} standard "
            "errors)"
            for at in sensitive
        ]
        sentences.append(
            f"The estimates depend on the step of {problem.solver._step:g}: a step near zero would "
            f"move {first_few(listed)}. Shorten the step, unless it is meant as part of the model."
        )
    flagged = (tuple(names[chosen].tolist()) for chosen in (is_open, sensitive))
    return Verdict(CONVERGED, at_bounds, next(flagged), next(flagged), missed), errors, sentences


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


def _on_failure(ascent: Ascent, status: str) -> str:
    if status == OUT_OF_BUDGET:
        return (
            f"Not converged: the budget ran out after {ascent.filters.count:,} filters. This is "
            "the last point reached, not an estimate. Raise max_evaluations."
        )
    if ascent.noise > WORST_NOISE:
        return (
            f"Not converged: even with {ascent.particles:,} particles the log-likelihood is too "
            "noisy to climb, so the model can hardly give these data. Try white noise on a flow, a "
            "wider noise model, or fp.LinearNoise()."
        )
    return (
        "Not converged: the likelihood still seemed to rise, by more than its Monte Carlo error, "
        "when the search stopped. Try more starts (starts=16), or fix a parameter."
    )
