"""The covariance of the estimates, from the curvature at the optimum."""

import math
from dataclasses import dataclass

import numpy as np
from scipy.linalg.lapack import dsyevd

from fitpop._core.arrays import Bools, Floats
from fitpop.fitting._search import scales
from fitpop.likelihood._objective import Local, Objective

# An eigenvalue of the normalised curvature below this is zero but for rounding.
SINGULAR = 1e-12
# Observed information this many times Fisher's may be a jump in the gradient, and no curvature.
_SUSPECT = 2.0


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """`covariance` is conditional on the parameters on a bound, whose rows are zero.

    It leaves out the directions in which the data say nothing, the columns of `undetermined`.
    """

    covariance: Floats
    undetermined: Floats
    held: Bools

    def stderr(self, gradients: Floats) -> Floats:
        """The standard error of each quantity whose gradient is a row, by the delta method."""
        variance = (gradients @ self.covariance * gradients).sum(axis=1)
        errors = np.sqrt(np.maximum(variance, 0))
        if self.undetermined.size:
            along = np.abs(gradients @ self.undetermined)
            rounding = 1e-5 * np.abs(gradients) @ np.abs(self.undetermined)
            errors[(along > rounding).any(axis=1)] = np.inf
        if self.held.any():
            errors[gradients.any(axis=1) & ~gradients[:, ~self.held].any(axis=1)] = np.nan
        return np.asarray(errors)


def normalised_axes(curvature: Floats) -> tuple[Floats, Floats, Floats]:
    """Eigenvalues and eigenvectors of the curvature scaled to a unit diagonal, and the scaling."""
    diagonal = curvature.diagonal()
    if not diagonal.size:
        return diagonal, curvature, diagonal
    norms = 1 / np.sqrt(np.where(diagonal > 1e-300, diagonal, 1))
    values, vectors, _ = dsyevd(curvature * norms * norms[:, None], lower=1)
    return values, vectors, norms


def uncertainty_at(objective: Objective, local: Local) -> Uncertainty:
    """σ²(JᵀJ)⁻¹ for least squares; for a likelihood, the inverse of the observed information."""
    held = objective.on_bound(local.x)
    free = np.flatnonzero(~held)
    values, vectors, norms = normalised_axes(local.curvature[free][:, free])
    known = values > SINGULAR
    # Rounding gives every parameter some share in a direction that is undetermined.
    vectors[(np.abs(vectors) < math.sqrt(SINGULAR)) & ~known] = 0
    axes = np.zeros((len(held), len(free)))
    axes[free] = vectors * norms[:, None]
    root = axes[:, known] / np.sqrt(values[known])
    if not objective.is_least_squares:
        # The differences cost two solves a parameter, and random effects are many.
        root = root if objective.penalty else _by_observed_information(objective, local, root)
    elif objective.observations > objective.size:
        root = root * math.sqrt(2 * objective.variance(local.value))
    else:
        root = root * np.nan  # No residual is left over to measure the noise.
    return Uncertainty(root @ root.T, axes[:, ~known], held)


def _by_observed_information(objective: Objective, local: Local, root: Floats) -> Floats:
    """Correct a root of Fisher's covariance by differences of the gradient along its columns."""
    x = local.x
    room = np.minimum(np.minimum(x - objective.lower, objective.upper - x), scales(objective, x))

    def sides(axis: Floats, step: float) -> tuple[Local, Local, float]:
        moves = axis != 0
        size = step * min(1.0, float(np.min(room[moves] / np.abs(axis[moves]))))
        return objective.linearise(x + size * axis), objective.linearise(x - size * axis), size

    def column(axis: Floats, step: float) -> Floats:
        ahead, behind, size = sides(axis, step)
        if math.isinf(ahead.value + behind.value):
            return np.full(root.shape[1], np.nan)
        return np.asarray((ahead.gradient - behind.gradient) @ root / (2 * size))

    hessian = np.reshape([column(axis, 1e-3) for axis in root.T], (root.shape[1],) * 2)
    if not np.isfinite(hessian).all():
        return root
    if hessian.size and hessian.diagonal().max() > _SUSPECT:
        # At a corner the difference is the same over a longer step. Then Fisher's information
        # stands, on the side where it is less.
        at = hessian.diagonal().argmax()
        if not column(root[:, at], 1e-2)[at] > 0.7 * hessian[at, at]:
            usable = [one for one in sides(root[:, at], 1e-2)[:2] if one.value < math.inf]
            fishers = [root.T @ one.curvature @ root for one in usable]
            hessian = min(fishers, key=np.trace, default=np.eye(len(hessian)))
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    # Along a direction that is all but flat, the differences are noise, and Fisher's value stands.
    return np.asarray(root @ vectors / np.sqrt(np.where(values > 1e-3, values, 1)))
