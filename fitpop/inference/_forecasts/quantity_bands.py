"""Pointwise bands of a quantity in time: from draws, or from a fit's covariance."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from fitpop._core.arrays import Floats
from fitpop._core.errors import SolverError, shorten
from fitpop.fitting import Fit
from fitpop.inference._draws.quantity import QuantityPaths
from fitpop.inference._intervals.assumptions import freedom
from fitpop.likelihood import normalised_axes
from fitpop.model import COMPARISONS, walk

_MOST_DRAWS = 2_000
# Past this many times, and four for each parameter, neighbours share their ends' parameters.
_MOST_ENDS = 500
# In standard errors.
_DIFFERENCE = 0.02
_KINKS = {*COMPARISONS, "min", "max", "abs", "floor"}


class Band(NamedTuple):
    estimate: Floats
    low: Floats
    high: Floats
    doubts: list[str]


def from_draws(
    course: QuantityPaths, points: Floats, level: float, seed: int, median: bool
) -> Band:
    """The estimate is the `median` of the draws, or else the fit's own curve."""
    rng = np.random.default_rng(seed)
    if len(points) > _MOST_DRAWS:
        points = rng.choice(points, _MOST_DRAWS, replace=False)
    if course.projection.varies:  # Few refits need not mean few futures.
        points = np.tile(points, (_MOST_DRAWS // len(points), 1))
    points = course.projection.extended(points, rng)
    values, doubts = course.values(points), []
    failed = np.isnan(values).all(axis=1)
    if failed.any():
        opening = f"There is no value for {failed.sum():,} of {len(points):,} draws"
        reason = _reason(course, points[failed.argmax()])
        if failed.mean() > 0.5:
            raise SolverError(f"{opening}. The first: {reason}")
        doubts.append(
            f"{opening}, which the band leaves out, so it may be too narrow. The first: {reason}"
        )
    shares = [0.5, 0.5 - level / 2, 0.5 + level / 2]
    with np.errstate(invalid="ignore"):
        middle, low, high = np.quantile(values[~failed], shares, axis=0, method="weibull")
    median |= course.projection.is_random
    return Band(middle if median else _at_estimates(course), low, high, doubts)


def from_covariance(course: QuantityPaths, level: float, whole: Fit) -> Band:
    """Each end is the model's value where the confidence ellipsoid is extreme, to first order.

    Unlike the delta method, this needs no scale, and gives only values that the model can take.
    Draws from the normal would be biased, since they bend all of a curve's coefficients at once.
    `whole` is the fit of all groups.
    """
    objective, times = course.fit._objective, course.times
    estimate, root = _at_estimates(course), _root(course)
    steps = _DIFFERENCE * root.T
    slopes = np.nan_to_num(
        course.values(_moved(course, steps)) - course.values(_moved(course, -steps)), posinf=0
    )
    count = min(len(times), max(_MOST_ENDS, 4 * len(steps)))
    chosen = np.linspace(0, len(times) - 1, count).round().astype(int)
    slopes = slopes[:, chosen] / np.abs(slopes[:, chosen]).max(axis=0, initial=1e-300)
    radius = float(special.ndtri(0.5 + level / 2))
    if objective.is_least_squares:
        left = freedom(whole._objective) - sum(whole._freedoms.values())
        radius = float(special.stdtrit(max(left, 1), 0.5 + level / 2))
    moves = radius * (root @ (slopes / np.linalg.norm(slopes, axis=0).clip(min=1))).T
    ends = np.array([course.values(_moved(course, sign * moves)) for sign in (-1, 1)])
    nearest = np.interp(range(len(times)), chosen, range(count)).round().astype(int)
    own = np.vstack([ends[:, nearest, np.arange(len(times))], estimate])
    low, high = own.min(axis=0), own.max(axis=0)
    # After the data a higher rate may bring a peak forward, and so give less at a later time.
    ahead = times > objective.predictor.grid[-1]
    later = ends[:, ahead[chosen]][:, :, ahead]
    low[ahead] = np.minimum(low[ahead], np.fmin.reduce(later, (0, 1), initial=np.inf))
    high[ahead] = np.maximum(high[ahead], np.fmax.reduce(later, (0, 1), initial=-np.inf))
    return Band(estimate, low, high, list(_doubts_on_covariance(course)))


def _doubts_on_covariance(course: QuantityPaths) -> Iterator[str]:
    fit, layout, quantity = course.fit, course.fit._objective.layout, course.quantity
    if held := layout.shown(name for name, error in fit.stderr.items() if not np.isfinite(error)):
        yield (
            f"The band takes {', '.join(held)} as known, for want of a standard error, so it may "
            "be too narrow. To allow for that, give priors and use the result of fp.sample."
        )
    begins = [curve.begins for name, curve in layout.curves.items() if name in quantity.needs]
    moves = any(name in fit.params for one in begins if isinstance(one, tuple) for name in one)
    if moves or any(node.op in _KINKS for node in walk(quantity.expression.tree)):
        yield (
            f"{shorten(quantity.expression.text)} has jumps or corners, near which a band from "
            "the covariance is too narrow. Use the result of fp.bootstrap or fp.sample."
        )


def _at_estimates(course: QuantityPaths) -> Floats:
    point = np.append(course.fit._x, 0 * course.future)
    (values,) = course.values(point[None])
    if np.isnan(values).all():
        raise SolverError(f"There is no value at the estimates. {_reason(course, point)}")
    return np.asarray(values)


def _reason(course: QuantityPaths, point: Floats) -> str:
    if any(np.isnan(one).any() for one in course.states(point[None]).values()):
        return course.projection.explain(point)
    return f"{course.quantity.expression.text} is undefined at every time."


def _root(course: QuantityPaths) -> Floats:
    """Its columns are independent moves of a point, by one standard error each."""
    covariance = np.nan_to_num(course.fit._covariance, posinf=0, neginf=0)
    values, vectors, norms = normalised_axes(covariance)
    root = np.diag(np.append(np.zeros(len(norms)), course.future))
    root[: len(norms), : len(norms)] = vectors / norms[:, None] * np.sqrt(values.clip(min=0))
    return root


def _moved(course: QuantityPaths, moves: Floats) -> Floats:
    """A parameter with a lower bound moves on the log scale, on which counts multiply."""
    x, layout = course.fit._x, course.fit._objective.layout
    own, room = moves[:, : len(x)], x - layout.lower
    with np.errstate(all="ignore"):
        own = np.where(np.isfinite(room) & (room > 0), room * np.expm1(own / room), own)
    return np.hstack([np.clip(x + own, layout.lower, layout.upper), moves[:, len(x) :]])
