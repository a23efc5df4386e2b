"""Pointwise bands of a quantity in time: from draws, or from a fit's covariance."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from fitpop._core.advice import advise
from fitpop._core.arrays import Floats
from fitpop._core.doubts import Doubt
from fitpop._core.errors import SolverError, shorten
from fitpop.fitting import Fit
from fitpop.inference._draws.points import POSTERIOR, Points
from fitpop.inference._draws.quantity import QuantityPaths
from fitpop.inference._intervals.assumptions import freedom
from fitpop.likelihood import normalised_axes
from fitpop.model import COMPARISONS, walk

_RUNS = 2_000
# Past this many times, and four for each parameter, neighbours share their ends' parameters.
_MOST_ENDS = 500
# In standard errors.
_DIFFERENCE = 0.02
_KINKS = {*COMPARISONS, "min", "max", "abs", "floor"}


class Band(NamedTuple):
    estimate: Floats
    low: Floats
    high: Floats
    doubts: list[Doubt]


def from_draws(run: QuantityPaths, points: Points, level: float, seed: int) -> Band:
    """The estimate is the median of a posterior or of random paths, or else the fit's curve."""
    rng, projection = np.random.default_rng(seed), run.projection
    paths = projection.paths(points.at_most(rng), rng, _RUNS, lambda one: [run.values(one)])
    shares = [0.5, 0.5 - level / 2, 0.5 + level / 2]
    with np.errstate(invalid="ignore"):
        middle, low, high = np.quantile(paths.curves[0], shares, axis=0, method="weibull")
    is_median = points.kind == POSTERIOR or projection.is_random
    return Band(middle if is_median else _at_estimates(run), low, high, paths.doubts)


def from_covariance(run: QuantityPaths, level: float, whole: Fit) -> Band:
    """Each end is the model's value where the confidence ellipsoid is extreme, to first order.

    Unlike the delta method, this needs no scale, and gives only values that the model can take.
    Draws from the normal would be biased, since they bend all of a curve's coefficients at once.
    `whole` is the fit of all groups.
    """
    objective, times = run.fit._objective, run.times
    estimate, root = _at_estimates(run), _root(run)
    steps = _DIFFERENCE * root.T
    slopes = np.nan_to_num(
        run.values(_moved(run, steps)) - run.values(_moved(run, -steps)), posinf=0
    )
    count = min(len(times), max(_MOST_ENDS, 4 * len(steps)))
    chosen = np.linspace(0, len(times) - 1, count).round().astype(int)
    slopes = slopes[:, chosen] / np.abs(slopes[:, chosen]).max(axis=0, initial=1e-300)
    radius = float(special.ndtri(0.5 + level / 2))
    if objective.is_least_squares:
        left = freedom(whole._objective) - sum(whole._freedoms.values())
        radius = float(special.stdtrit(max(left, 1), 0.5 + level / 2))
    moves = radius * (root @ (slopes / np.linalg.norm(slopes, axis=0).clip(min=1))).T
    ends = np.array([run.values(_moved(run, sign * moves)) for sign in (-1, 1)])
    nearest = np.interp(range(len(times)), chosen, range(count)).round().astype(int)
    own = np.vstack([ends[:, nearest, np.arange(len(times))], estimate])
    low, high = own.min(axis=0), own.max(axis=0)
    # After the data a higher rate may bring a peak forward, and so give less at a later time.
    ahead = times > objective.predictor.grid[-1]
    later = ends[:, ahead[chosen]][:, :, ahead]
    low[ahead] = np.minimum(low[ahead], np.fmin.reduce(later, (0, 1), initial=np.inf))
    high[ahead] = np.maximum(high[ahead], np.fmax.reduce(later, (0, 1), initial=-np.inf))
    return Band(estimate, low, high, [*_doubts_on_covariance(run), *run.projection.doubts])


def _doubts_on_covariance(run: QuantityPaths) -> Iterator[Doubt]:
    fit, layout, quantity = run.fit, run.fit._objective.layout, run.quantity
    if held := layout.shown(name for name, error in fit.stderr.items() if not np.isfinite(error)):
        yield Doubt(
            "covariance",
            f"The band takes {', '.join(held)} as known, for want of a standard error, so it may "
            "be too narrow.",
            advise("To allow for that, give priors and use {from_posterior}."),
            held,
        )
    begins = [curve.begins for name, curve in layout.curves.items() if name in quantity.needs]
    moves = any(name in fit.params for one in begins if isinstance(one, tuple) for name in one)
    if moves or any(node.op in _KINKS for node in walk(quantity.expression.tree)):
        yield Doubt(
            "covariance",
            f"{shorten(quantity.expression.text)} has jumps or corners, near which a band from "
            "the covariance is too narrow.",
            advise("Use {from_draws}."),
        )


def _at_estimates(run: QuantityPaths) -> Floats:
    point = np.append(run.fit._x, 0 * run.future)
    (values,) = run.values(point[None])
    if np.isnan(values).all():
        raise SolverError("There is no value at the estimates. " + _reason(run, point))
    return np.asarray(values)


def _reason(run: QuantityPaths, point: Floats) -> str:
    if any(np.isnan(one).any() for one in run.states(point[None]).values()):
        return run.projection.explain(point)
    return f"{run.quantity.expression.text} is undefined at every time."


def _root(run: QuantityPaths) -> Floats:
    """Its columns are independent moves of a point, by one standard error each."""
    covariance = np.nan_to_num(run.fit._covariance, posinf=0, neginf=0)
    values, vectors, norms = normalised_axes(covariance)
    root = np.diag(np.append(np.zeros(len(norms)), run.future))
    root[: len(norms), : len(norms)] = vectors / norms[:, None] * np.sqrt(values.clip(min=0))
    return root


def _moved(run: QuantityPaths, moves: Floats) -> Floats:
    """A parameter with a lower bound moves on the log scale, on which counts multiply."""
    x, layout = run.fit._x, run.fit._objective.layout
    own, room = moves[:, : len(x)], x - layout.lower
    with np.errstate(all="ignore"):
        own = np.where(np.isfinite(room) & (room > 0), room * np.expm1(own / room), own)
    return np.hstack([np.clip(x + own, layout.lower, layout.upper), moves[:, len(x) :]])
