"""Monte Carlo adjusted profiles (Ionides, Bretó, Park, Smith and King 2017).

The noisy profile is smoothed, and its deviance is scaled down by as much as the Monte Carlo error
of its top calls for. The usual χ² thresholds then hold.
"""

import math
from concurrent.futures import Executor
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fitpop._core.arrays import Floats
from fitpop._core.display import number, with_error
from fitpop._core.errors import SettingError
from fitpop._core.progress import announce
from fitpop.fitting import BEND, Ascent, Filters, Fit, Level, Transform
from fitpop.inference._intervals.interval import BOUND, DATA, FAILURE, OPEN
from fitpop.inference._intervals.profile_search import HIGHEST_LEVEL, Point, Side, Traced, height_of
from fitpop.model import Expression

# A step aims to raise the root of the deviance by this much, and moves at most so many log-units.
_RISE, _LONGEST = 0.65, 1.5
_MOST_POINTS, _ROUNDS, _FILTERS = 14, 4, 16
# How many points each smoothed value rests on.
_SPAN = 7


class _Visit(NamedTuple):
    value: float
    level: Level
    x: Floats
    converged: bool


class ParticleProfile:
    """Walks away from a fit's estimate, and climbs in the other parameters at each value."""

    def __init__(self, fit: Fit, quantity: Expression, executor: Executor | None) -> None:
        assert fit.monte_carlo is not None
        objective, x = fit.problem._objective, fit._x
        self.transform = transform = Transform.of(objective, x)
        self.quantity, self.filters = quantity, Filters([fit.seed, 1], executor)
        self.spread, is_sure = transform.spread_of(fit.covariance, x)
        self.particles, self.label = fit.monte_carlo.particles, f"Profile of {quantity.text}"
        self.u = transform.entry(x, is_sure)
        outward = np.sign(transform.place(x) - self.u)
        # What the fit left at an end may leave it now, so it stays where the way back still shows.
        is_used = np.isin(objective.names, quantity.names)
        self.u += outward * np.where(is_used, 6, 1.5)
        self.limits = np.where(
            (outward * ~is_used) == [[-1], [1]], self.u + outward, [[-np.inf], [np.inf]]
        )
        self.u = np.where(is_used & np.isfinite(transform.place(x)), transform.place(x), self.u)
        self.bounds = (-math.inf, math.inf)
        if quantity.tree.leaf in objective.names:
            at = objective.names.index(str(quantity.tree.leaf))
            self.bounds = objective.lower[at], objective.upper[at]
        self.filters.adapt(objective, x)
        self._estimate, self._fitted = x, fit.log_likelihood
        self.first_value, self._done = self._value(self.u), 0

    def run(self) -> Traced:
        if not math.isfinite(value := self._value(self.u)) or not self._gradient(self.u).any():
            raise SettingError(
                f"{self.quantity.text} is {value:g} at the estimates, with no slope, so its "
                "profile has nowhere to start. Profile the parameters in it."
            )
        try:
            visits = [self._visit(self.u, self.particles)[0]]
            visits, below = self._walk(visits, -1)
            visits, above = self._walk(visits[::-1], 1)
        finally:
            announce(self.label, 2 * _MOST_POINTS + 1, 2 * _MOST_POINTS + 1)
        return _adjusted(visits, self.first_value, self._fitted, below, above)

    def _walk(self, visits: list[_Visit], direction: int) -> tuple[list[_Visit], str]:
        """`visits` end at the estimate. They come back with this side's, and what ended it."""
        u, step, particles, first = self.u, _RISE, self.particles, visits[-1]
        height = 0.0
        for _ in range(_MOST_POINTS):
            gradient = self._gradient(u)
            ridge = self.spread @ gradient / math.sqrt(gradient @ self.spread @ gradient or 1)
            step = min(step, _LONGEST / max(np.abs(ridge).max(), 1e-300))
            ahead = np.clip(u + direction * step * ridge, *self.limits)
            moved = direction * (self._value(ahead) - visits[-1].value)
            if not moved > 1e-4 * max(abs(visits[-1].value - first.value), 1e-2 * abs(first.value)):
                # Its steps no longer move the quantity, so that has reached the end of its range.
                return visits, BOUND if math.isfinite(moved) else FAILURE
            visit, there, particles = self._visit(ahead, particles)
            if visit.level.value == -math.inf:
                if step < _RISE / 8:
                    return visits, FAILURE
                step /= 3
                continue
            visits, u = [*visits, visit], there
            top = max(one.level.value - one.level.error for one in visits)
            before, height = height, math.sqrt(2 * max(top - visit.level.value, 0))
            if height > height_of(HIGHEST_LEVEL) + 0.2:
                return visits, DATA
            # Near the top the rise is mostly noise, so the step changes little there.
            step *= float(np.clip(_RISE / max(height - before, 1e-9), 0.6, 1.5))
        return visits, BOUND if math.isfinite(self.bounds[direction > 0]) else OPEN

    def _visit(self, u: Floats, particles: int) -> tuple[_Visit, Floats, int]:
        announce(self.label, self._done, 2 * _MOST_POINTS + 1)
        self._done, value, gradient = self._done + 1, self._value(u), self._gradient(u)
        solved = int(np.argmax(np.abs(gradient) * np.sqrt(self.spread.diagonal())))
        along = self.spread @ gradient
        given = self.spread - np.outer(along, along) / (gradient @ along)
        transform = replace(self.transform, constraint=(self.quantity, value, solved))
        ascent = Ascent(transform, u, BEND * given, particles, self.filters)
        ascent.most_particles, converged = 2 * self.particles, False
        for _ in range(_ROUNDS):
            converged = ascent.climb(0.25)
            ascent.u = np.clip(ascent.u, *self.limits)
            if converged:
                break
        # A climb only nears a bound, so what has gone most of the way there counts as on it.
        x, objective = ascent.x, self.transform.objective
        for bound in (objective.lower, objective.upper):
            is_near = np.abs(x - bound) < 0.03 * np.abs(self._estimate - bound)
            x = np.where(is_near & (np.array(objective.names) != self.quantity.tree.leaf), bound, x)
        visit = _Visit(value, ascent.level(_FILTERS), x, converged)
        return visit, transform.solved(ascent.u[None])[0], ascent.particles

    def _value(self, u: Floats) -> float:
        objective = self.transform.objective
        return float(self.quantity.evaluate(objective.named(self.transform.points(u[None])[0])))

    def _gradient(self, u: Floats) -> Floats:
        layout, x = self.transform.objective.layout, self.transform.points(u[None])[0]
        return np.nan_to_num(
            layout.gradient(self.quantity, layout.named(x)) * self.transform.slopes(u)
        )


def _adjusted(
    visits: list[_Visit], estimate: float, fitted: float, below: str, above: str
) -> Traced:
    values = np.array([visit.value for visit in visits])
    levels, errors = np.array([visit.level for visit in visits]).T
    # Steps follow the curvature, so on the scale where they are even the profile is a parabola.
    axis = np.log(values) if values.min() > 0 and _is_evener(np.log(values), values) else values
    errors = np.maximum(errors, np.median(errors)) + 1e-6
    fits = [_local_quadratic(axis, levels, errors, centre) for centre in axis]
    smooth = np.array([coefficients[0] for coefficients, _ in fits])
    best = int(smooth.argmax())
    (top, slope, half_bend), covariance = fits[best]
    inflation, bend = 1 + covariance[0, 0], -2 * half_bend
    if bend > 0 and abs(slope / bend) < 1 / 3 and 0 < best < len(visits) - 1:
        # The variance of the top's place, over the variance that the data leave it.
        by_terms = np.array([0, 1, 2 * slope / bend]) / bend
        inflation, top = 1 + by_terms @ covariance @ by_terms * bend, top + slope**2 / (2 * bend)
    inflation = min(inflation, 1 + 4 * covariance[0, 0])
    deviances = 2 * (top - smooth) / inflation
    points = [
        Point(visit.value, deviance, visit.x, visit.converged)
        for visit, deviance in zip(visits, deviances, strict=True)
    ]
    start = int(np.argmin(np.abs(values - estimate)))
    start = start if deviances[start] < 1 + 6 * errors[start] and deviances[start] < 3 else best
    points[start] = points[start]._replace(deviance=0.0)
    sides = Side(points[start::-1], below), Side(points[start:], above)
    found = f"{with_error(top, math.sqrt(covariance[0, 0]))} against {number(fitted, 5)}"
    better = points[start].x, f"a log-likelihood of {found}"
    return Traced(*sides, None if values[start] == estimate else better, inflation)


def _is_evener(first: Floats, second: Floats) -> bool:
    return len(first) > 2 and np.log(np.diff(first)).std() < np.log(np.diff(second)).std()


def _local_quadratic(
    axis: Floats, levels: Floats, errors: Floats, centre: float
) -> tuple[Floats, Floats]:
    """Coefficients by rising power and their covariance, as in loess. The span is the unit."""
    distances = np.abs(axis - centre)
    span = 1.2 * np.sort(distances)[min(_SPAN, len(axis)) - 1] or 1.0
    roots = (1 - np.minimum(distances / span, 1) ** 3) ** 1.5 / errors
    design = np.vander((axis - centre) / span, 3, increasing=True)
    weights = np.linalg.pinv(design * roots[:, None]) * roots
    offset = levels.max()
    return weights @ (levels - offset) + [offset, 0, 0], (weights * errors**2) @ weights.T
