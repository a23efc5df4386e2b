"""The covariance of the estimates, from the curvature at the optimum."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from fitpop._core.arrays import Bools, Floats
from fitpop.fitting._search import scales
from fitpop.likelihood import (
    SINGULAR,
    Local,
    Objective,
    among,
    dense,
    is_dense,
    normalised_axes,
    scaled,
    sparse_matrix,
)
from fitpop.model import Expression

# Observed information this many times Fisher's may be a jump in the gradient, and no curvature.
_SUSPECT = 2.0


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """The covariance is `root @ root.T`, given the parameters on a bound, whose rows are zero.

    It leaves out the directions in which the data say nothing, the columns of `undetermined`.
    """

    root: Any
    undetermined: Any
    held: Bools

    def first(self, count: int) -> "Uncertainty":
        return Uncertainty(self.root[:count], self.undetermined[:count], self.held[:count])

    def stderr(self, gradients: Any = None) -> Floats:
        """By the delta method, of each quantity whose gradient is a row; or of each parameter."""
        if gradients is None:
            errors = np.sqrt((self.root * self.root).sum(axis=1))
            errors[abs(self.undetermined).sum(axis=1) > 0] = np.inf
            return np.where(self.held, np.nan, errors)
        along = gradients @ self.root
        errors, sizes = np.sqrt((along * along).sum(axis=1)), abs(gradients)
        if self.undetermined.shape[1]:
            rounding = 1e-5 * sizes @ abs(self.undetermined)
            errors[(abs(gradients @ self.undetermined) > rounding).sum(axis=1) > 0] = np.inf
        if self.held.any():
            errors[(sizes @ self.held > 0) & (sizes @ ~self.held == 0)] = np.nan
        return np.asarray(errors)


@dataclass(frozen=True, eq=False)
class Covariance:
    """Of many groups, as its sparse root. Rows and columns that are not `known` are NaN."""

    root: Any
    known: Bools

    def of(self, places: Any) -> Floats:
        rows, known = self.root[places], self.known[places]
        return np.where(known & known[:, None], dense(rows @ rows.T), np.nan)


def gradients_of(
    objective: Objective, formulas: Collection[Expression], values: Mapping[str, Any]
) -> Any:
    """A row for each formula, by the estimated parameters."""
    layout, shape = objective.layout, (len(formulas), len(objective.names))
    if layout.is_dense or not formulas:
        return np.reshape([layout.gradient(one, values) for one in formulas], shape)
    places, slopes = zip(*(layout.slopes(one, values) for one in formulas), strict=True)
    rows = np.repeat(np.arange(len(places)), [len(one) for one in places])
    return sparse_matrix(np.concatenate(slopes), rows, np.concatenate(places), shape)


def from_curvature(curvature: Any, held: Bools) -> Uncertainty:
    """Its inverse, over the parameters that are not `held`."""
    values, vectors, norms = normalised_axes(curvature[~held][:, ~held])
    known = values > SINGULAR
    axes, loose = vectors[:, known], vectors[:, ~known]
    # Rounding gives every parameter some share in a direction that is undetermined.
    loose = loose * (abs(loose) >= math.sqrt(SINGULAR))
    root = among(scaled(axes, norms, values[known] ** -0.5), ~held)
    return Uncertainty(root, among(scaled(loose, norms), ~held), held)


def uncertainty_at(objective: Objective, local: Local) -> Uncertainty:
    """σ²(JᵀJ)⁻¹ for least squares; for a likelihood, the inverse of the observed information."""
    found = from_curvature(local.curvature, objective.on_bound(local.x))
    root = found.root
    if not objective.is_least_squares:
        # The differences cost two solves a parameter, and many groups have many.
        has_corner = any(one.noise and one.noise._has_corner for one in objective.series)
        if is_dense(root) and not has_corner:
            root = _by_observed_information(objective, local, root)
    elif objective.observations > objective.size:
        root = root * math.sqrt(2 * objective.variance(local.value))
    else:
        root = root * np.nan  # No residual is left over to measure the noise.
    return replace(found, root=root)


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
