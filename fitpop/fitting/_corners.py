"""Finding a minimum at a corner, where no gradient vanishes, and showing that it is one.

This is a proximal bundle method (Kiwiel 1990) in coordinates where the curvature is the identity.
Gradients from around the corner are averaged so that they cancel as far as they can. What is left
takes the place of the gradient in the test of convergence.
"""

import math

import numpy as np

from fitpop._core.arrays import Floats
from fitpop.fitting._preconditioning import Tracker
from fitpop.likelihood import Local

_MOST_TRIALS = 150
# The objective need not be convex, so a gradient counts for less the further away it was taken.
_LOCALITY = 0.05
# In standard errors. A bound further away plays no part in a step.
_NEAR = 10.0
_SHORTEST = 1e-4


def descend_to_corner(
    tracker: Tracker, axes: Floats, limits: tuple[Floats, Floats], goal: float
) -> float:
    """Move to the minimum nearby, and return the gain in log-likelihood that may be left.

    The curvature is the identity along the columns of `axes`.
    """
    unit = tracker.target.unit(tracker.best)
    axes = axes * math.sqrt(unit)
    inverse = np.asarray(np.linalg.pinv(axes, rcond=0), dtype=float)
    bundle, length, gain = [tracker.here()], 1.0, math.inf
    for _ in range(min(20 + 15 * axes.shape[1], _MOST_TRIALS)):
        here = tracker.here()
        slopes, errors = _planes(bundle, here, axes, inverse, unit)
        normals, distances = _near_bounds(here.x, axes, limits)
        planes = np.vstack([slopes, normals]), np.append(errors, distances), len(bundle)
        if not math.isfinite(planes[0].sum() + planes[1].sum()):
            return math.inf
        weights = _weights(*planes, 1.0)
        slope = weights @ planes[0]
        gain = float(slope @ slope / 2 + weights @ planes[1])
        if gain <= goal or tracker.spent or length < _SHORTEST:
            break
        shorter = _weights(*planes, length) if length < 1 else weights
        move = -length * (shorter @ planes[0])
        trial = tracker.linearise(np.clip(here.x + axes @ move, *limits))
        is_used = (weights + shorter)[: len(bundle)] > 0
        bundle = [one for one, used in zip(bundle, is_used, strict=True) if used or one is here]
        if trial.value == math.inf:
            length /= 4
            continue
        bundle.append(trial)
        if trial.value < here.value:
            length = min(2 * length, 1.0)
            continue
        (new,), (error,) = _planes([trial], here, axes, inverse, unit)
        if new @ move - error < 0.5 * np.max(slopes @ move - errors):
            length /= 4  # The new plane would not keep the next trial from the same place.
    return gain


def _planes(
    bundle: list[Local], here: Local, axes: Floats, inverse: Floats, unit: float
) -> tuple[Floats, Floats]:
    """The slope of each tangent plane, and how far it passes from the objective at `here`."""
    gradients = np.array([one.gradient for one in bundle]) / unit
    moves = here.x - np.array([one.x for one in bundle])
    drops = (here.value - np.array([one.value for one in bundle])) / unit
    errors = np.abs(drops - (gradients * moves).sum(axis=1))
    return gradients @ axes, np.maximum(errors, _LOCALITY * ((moves @ inverse.T) ** 2).sum(axis=1))


def _near_bounds(x: Floats, axes: Floats, limits: tuple[Floats, Floats]) -> tuple[Floats, Floats]:
    """The outward normal of each bound within reach, and its distance."""
    normals = np.vstack([-axes, axes])
    sizes = np.linalg.norm(normals, axis=1)
    distances = np.append(x - limits[0], limits[1] - x) / sizes
    near = distances < _NEAR
    return normals[near] / sizes[near, None], distances[near]


def _weights(slopes: Floats, errors: Floats, count: int, length: float) -> Floats:
    """The w ≥ 0 that minimise length |w·slopes|² / 2 + w·errors. The first `count` sum to one."""
    from scipy.linalg import solve_triangular
    from scipy.optimize import nnls

    sizes = np.maximum(np.linalg.norm(slopes, axis=1), 1)
    summed = (np.arange(len(slopes)) < count) / sizes
    # The sum is held by a penalty, and a slight ridge makes the problem one of least squares.
    stiffness = 10 * sizes[:count].min()
    rows = [math.sqrt(length) * slopes.T / sizes, stiffness * summed, 1e-5 * np.eye(len(slopes))]
    root = np.linalg.qr(np.vstack(rows), mode="r")
    aim = solve_triangular(root, stiffness**2 * summed - errors / sizes, trans="T")
    try:
        weights = nnls(root, aim, maxiter=30 * len(slopes))[0] / sizes
    except RuntimeError:
        weights = np.zeros(len(slopes))
    if not weights[:count].any():  # Any weights give a true bound on the gain, if a loose one.
        weights[errors[:count].argmin()] = 1
    return np.asarray(weights / weights[:count].sum())
