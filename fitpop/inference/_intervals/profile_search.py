"""Tracing a profile likelihood: the best fit at each value of one quantity.

This is continuation: each fit starts on the line through the two before it, and the step is set so
that the root of the deviance rises evenly (as in Bates and Watts 1988, chapter 6). A parameter is
held by its bounds, and an expression by a quadratic penalty.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import special

from fitpop._core.arrays import Floats
from fitpop.fitting import CONVERGED, Joint, refit
from fitpop.inference._intervals.interval import BOUND, DATA, FAILURE, OPEN, USUAL_LEVEL
from fitpop.likelihood import Local, Objective, plus_outer
from fitpop.model import Expression
from fitpop.parameters import gradient_by

HIGHEST_LEVEL = 0.999
# A deviance below this is a better optimum, and not rounding.
_BETTER, _BETTER_IF_MARGINAL = -2e-3, -0.05

# Heights are square roots of the deviance, which rise by one for each standard error.
_RISE = 0.3
# A point may miss the line through the two before it by this much, so a bend gets more points.
_BEND = 0.04
_GROWTH = 2.0
_MOST_FITS = 400
# A step this share of the value has met a wall.
_SHORTEST = 1e-7
# A level profile is open once it has been followed for this many times the quantity's size.
_FAR = 1e3
# In log-likelihood, twice the cost to a derived quantity of missing its aim by a whole step.
_STIFFNESS = 100.0
# A derived quantity that follows its aim by less than this share of a step can go no further.
_STUCK = 1e-3


class Point(NamedTuple):
    """The best parameters `x` among those that give the quantity this value."""

    value: float
    deviance: float
    x: Floats
    converged: bool

    @property
    def height(self) -> float:
        return math.sqrt(max(self.deviance, 0))


class Side(NamedTuple):
    """The points from the optimum outwards, and what ended them."""

    points: list[Point]
    end: str


class Traced(NamedTuple):
    """What either search for a profile ends in.

    Attributes:
        better: A better optimum than the fit's, and its objective beside the fit's, in words.
        inflation: The factor by which the deviance was divided, to allow for Monte Carlo error.
    """

    below: Side
    above: Side
    better: tuple[Floats, str] | None
    inflation: float | None = None


def height_of(level: float) -> float:
    return float(special.ndtri(0.5 + level / 2))


def crossing(values: Floats, heights: Floats, height: float) -> float:
    """Where a side, whose last point is above `height`, rises through it for the last time."""
    at = int(np.flatnonzero(heights <= height)[-1])
    pair = slice(at, at + 2)
    first = max(min(at - 1, len(values) - 4), 0)
    near = slice(first, first + 4)
    straight = float(np.interp(height, heights[pair], values[pair]))
    if np.any(np.diff(heights[near]) <= 0):
        return straight
    # Lagrange's cubic through the nearest points, unless a kink or a plateau throws it out.
    nodes = heights[near]
    curved = sum(
        value * math.prod((height - other) / (node - other) for other in nodes if other != node)
        for node, value in zip(nodes, values[near], strict=True)
    )
    leeway = 0.25 * np.abs(values[pair] - straight).min()
    return float(np.clip(curved, straight - leeway, straight + leeway))


class _Penalised:
    """The objective, with a quadratic penalty on a derived quantity's distance from `aim`.

    The quantity stops a little short. Still, no point with the value that it stops at fits better,
    since the penalty is the same for them all: each optimum is exactly a point of the profile.
    """

    def __init__(
        self, objective: Objective | Joint, quantity: Expression, aim: float, pull: float
    ) -> None:
        self.objective, self.quantity, self.aim, self.pull = objective, quantity, aim, pull
        self.start, self.lower, self.upper = objective.start, objective.lower, objective.upper
        self.unit, self.least_scale = objective.unit, objective.least_scale
        self.goal = getattr(objective, "goal", None)

    def value(self, x: Floats) -> float:
        return self.linearise(x).value

    def linearise(self, x: Floats) -> Local:
        local, values = self.objective.linearise(x), self.objective.named(x)
        with np.errstate(all="ignore"):
            miss = self.pull * (self.quantity.evaluate(values) - self.aim)
            slope = self.pull * gradient_by(self.objective.names, self.quantity, values)
            value = float(local.value + miss**2 / 2)
            if not math.isfinite(value + slope @ slope):
                return local._replace(value=math.inf)
        curvature = plus_outer(local.curvature, slope)
        return Local(x, value, local.gradient + miss * slope, curvature)


class ProfileSearch:
    """The profile of `quantity`, a parameter or an expression of them, around the optimum `x`."""

    def __init__(
        self, objective: Objective | Joint, quantity: Expression, x: Floats, error: float
    ) -> None:
        """`error` is the quantity's standard error, which need not be finite."""
        self.objective, self.quantity = objective, quantity
        self.least = objective.value(x)
        self.top = Point(self._quantity_at(x), 0.0, x, True)
        self.better = _BETTER_IF_MARGINAL if isinstance(objective, Joint) else _BETTER
        self.held = None
        self.range = (-math.inf, math.inf)
        if quantity.tree.leaf in objective.names:
            self.held = objective.names.index(str(quantity.tree.leaf))
            self.range = (objective.lower[self.held], objective.upper[self.held])
        values = (self.top.value, self._quantity_at(objective.start))
        sizes = [abs(value) for value in values if 0 < abs(value) < math.inf] or [1.0]
        self.size = max(sizes)
        self.first_step = _RISE * min(error if error > 0 else self.size / 10, self.size)
        self.first_step = max(self.first_step, 10 * _SHORTEST * abs(self.top.value))
        # An estimate that has run off may have many magnitudes to come back through.
        self.tiny = min(self.first_step, *sizes)

    def side(self, direction: int) -> Side:
        """Walk down (-1) or up (1) from the optimum, then find the usual interval's end closely."""
        points = [self.top]
        end = self._walk(points, direction)
        wanted = height_of(USUAL_LEVEL)
        for _ in range(5 if points[-1].height > wanted else 0):
            values, heights = np.array([(point.value, point.height) for point in points]).T
            if np.abs(heights - wanted).min() < 1e-3:
                break
            aim, at = crossing(values, heights, wanted), np.flatnonzero(heights <= wanted)[-1]
            inner, outer = points[at : at + 2]
            step = min(abs(aim - inner.value), abs(aim - outer.value))
            point = self._best_at(aim, step, _along(inner, outer, aim)) if step else inner
            if not (point.value - inner.value) * (outer.value - point.value) > 0:
                break
            points.insert(at + 1, point)
        return Side(points, end)

    def _walk(self, points: list[Point], direction: int) -> str:
        bound, step, share = self.range[direction > 0], self.first_step, 1.0
        for _ in range(_MOST_FITS):
            last = points[-1]
            room, shortest = abs(bound - last.value), _SHORTEST * max(abs(last.value), self.tiny)
            if last.height > height_of(HIGHEST_LEVEL) or last.deviance < self.better:
                return DATA
            if room <= (0 if share == 1 else 2 * shortest):
                return BOUND
            step = min(step, share * room)
            aim = bound if step == room else last.value + direction * step
            point = self._next(points, aim, step)
            if _is_abrupt(points, point) and step > shortest:
                if aim == bound and point.deviance == math.inf:
                    share = 0.75  # The model has no meaning on the bound itself, so close in on it.
                step /= 3
                continue
            if point.deviance == math.inf:
                return BOUND if aim == bound else FAILURE
            if aim == bound and point.height > last.height + 2 * _RISE:
                return OPEN  # The data allow all values up to the bound, but not the bound itself.
            moved = direction * (point.value - last.value)
            if moved > 0:
                points.append(point)
                self._look_for_better_branch(points, step)
            if moved < _STUCK * step and points[-1].height <= height_of(HIGHEST_LEVEL):
                if point.converged or step <= shortest:
                    return BOUND if point.converged else FAILURE
                step /= 10
                continue
            is_level = abs(point.deviance - last.deviance) < 1e-3 * point.deviance + 1e-5
            if is_level and abs(last.value) > _FAR * self.size and math.isinf(bound):
                return OPEN
            growth = min(_GROWTH, _RISE / max(abs(points[-1].height - last.height), 1e-9))
            step = max(step * growth, shortest)
        return OPEN

    def _next(self, points: list[Point], aim: float, step: float) -> Point:
        """Start from where the last two points lead, and failing that from elsewhere."""
        last = points[-1]
        start = last.x if len(points) == 1 else _along(points[-2], last, aim)
        point = self._best_at(aim, step, start)
        if len(points) > 1 and not (point.converged and point.height <= last.height + 2 * _RISE):
            point = min(point, self._best_at(aim, step, last.x), key=lambda one: one.deviance)
        if abs(point.value - aim) > step / 2:  # A penalty cannot pull a parameter off a plateau.
            afresh = self._best_at(aim, step, self.objective.start)
            point = afresh if abs(afresh.value - aim) < step / 2 else point
        return point

    def _look_for_better_branch(self, points: list[Point], step: float) -> None:
        """Where the walk passes a usual level, fit afresh: it may have followed a worse branch."""
        before, last = points[-2:]
        levels = (USUAL_LEVEL, HIGHEST_LEVEL)
        if not any(before.height <= height_of(level) < last.height for level in levels):
            return
        start = self.objective.start
        for at in range(len(points) - 1, 0, -1):
            gap = min(step, abs(points[at].value - points[at - 1].value))
            other = self._best_at(points[at].value, gap / 3, start)
            in_place = abs(other.value - points[at].value) < gap / 10
            # A penalised quantity slips inwards, which gains a little on any branch.
            slip = abs(other.value - points[at].value) / gap * (self.held is None)
            if not (in_place and other.height < points[at].height - 1e-3 - 2 * slip):
                return
            points[at], start = other, other.x

    def _best_at(self, aim: float, step: float, start: Floats) -> Point:
        objective = self.objective
        if self.held is None:
            pull = math.sqrt(_STIFFNESS * objective.unit(self.least)) / step
            outcome = refit(_Penalised(objective, self.quantity, aim, pull), start)
        else:
            lower, upper = objective.lower.copy(), objective.upper.copy()
            lower[self.held] = upper[self.held] = aim
            outcome = refit(objective, start, (lower, upper))
        x, value = outcome.local.x, outcome.local.value
        if value == math.inf:
            return Point(math.nan, math.inf, x, False)
        value = objective.value(x) if self.held is None else value
        deviance = objective.deviance(value, self.least)
        return Point(self._quantity_at(x), deviance, x, outcome.status == CONVERGED)

    def _quantity_at(self, x: Floats) -> float:
        return float(self.quantity.evaluate(self.objective.named(x)))


def _is_abrupt(points: list[Point], point: Point) -> bool:
    last, rise = points[-1], point.height - points[-1].height
    if rise > 2 * _RISE or len(points) == 1 or point.deviance < _BETTER:
        return rise > 2 * _RISE
    slope = (last.height - points[-2].height) / (last.value - points[-2].value)
    return abs(rise - slope * (point.value - last.value)) > _BEND


def _along(first: Point, second: Point, value: float) -> Floats:
    """The parameters at `value` on the line through two points. None changes sign on the way."""
    share = (value - second.value) / (second.value - first.value)
    line = second.x + share * (second.x - first.x)
    with np.errstate(all="ignore"):
        by_factors = second.x * (second.x / first.x) ** share
    return np.where((line * second.x <= 0) & (first.x * second.x > 0), by_factors, line)
