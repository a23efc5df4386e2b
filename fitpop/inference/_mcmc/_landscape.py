"""The posterior and its slopes, in coordinates without bounds."""

import math
from typing import Any, NamedTuple

import numpy as np

from fitpop._core.arrays import Floats
from fitpop.inference._mcmc._coordinates import Coordinates
from fitpop.inference._mcmc._density import Density
from fitpop.likelihood._curvature import dense
from fitpop.parameters._penalty import LogEffect, LogitEffect

_BEHIND_HERE_AHEAD = np.array([[-1], [0], [1]])


class Slopes(NamedTuple):
    """The log-density of u, with no pooling. `log_density` is of the parameters, with it."""

    u: Floats
    x: Floats
    height: float
    gradient: Floats
    log_density: float
    # Positive definite, and near minus the Hessian. It is None unless it was asked for.
    curvature: Any


class Landscape:
    """The log-density in coordinates where every mode has a zero gradient.

    A pooled parameter moves on the scale on which its groups are normal.
    """

    def __init__(self, density: Density, sizes: Floats) -> None:
        self.density, self.sizes = density, sizes
        lower, upper = density.lower.copy(), density.upper.copy()
        for spread in density.spreads:
            effect = spread.effect
            places = np.append(effect.first, effect.second)
            lower[places] = 0 if isinstance(effect, LogEffect | LogitEffect) else -np.inf
            upper[places] = 1 if isinstance(effect, LogitEffect) else np.inf
        self.coordinates = Coordinates(lower, upper)
        self.units = np.where(
            self.coordinates.warped | density.objective.layout.is_hidden, 1, sizes
        )

    def heights(self, u: Floats) -> Floats:
        x, log_slopes = self.coordinates.natural(u)
        return np.asarray(self.density(x) + log_slopes.sum(axis=1))

    def enter(self, x: Floats) -> Floats:
        """u for a point, which is moved inside if it is on a bound or a prior excludes it."""
        lower, upper = self.density.fence
        margin = 1e-3 * np.minimum(upper - lower, self.sizes)
        x = np.where(x <= lower, lower + margin, np.where(x >= upper, upper - margin, x))
        return np.asarray(self.coordinates.free(x[None])[0])

    def slopes(self, u: Floats, curved: bool = False) -> Slopes:
        """The height is −inf outside the fence, and where the model fails."""
        density, objective, step = self.density, self.density.objective, 1e-4 * self.units
        x, log_slopes = self.coordinates.natural(u + step * _BEHIND_HERE_AHEAD)
        if not (curved or density.allows(x[1])):
            return Slopes(u, x[1], -math.inf, 0 * u, -math.inf, None)
        behind, here, ahead = density.log_priors(x) + log_slopes
        local = objective.linearise(x[1])
        terms = objective.observations + len(u) - objective.size
        weight = terms / (2 * local.value) if objective.is_least_squares else 1
        slopes = np.exp(log_slopes[1])
        pull = _finite(weight * local.gradient * slopes)
        height = float(objective.log_marginal(local.value) + here.sum())
        height = height if math.isfinite(height) else -math.inf
        curvature = None
        if curved:
            bend = np.maximum(_finite((2 * here - ahead - behind) / step**2), 0)
            # The last term keeps a direction that nothing determines to a few of its units.
            own = bend + np.abs(pull) * self.coordinates.warped + 0.25 / self.units**2
            curvature = _finite(weight * dense(local.curvature) * np.outer(slopes, slopes))
            curvature += np.diag(own)
        log_density = height - log_slopes[1].sum() + density.log_pooling(x[1])
        gradient = _finite((ahead - behind) / (2 * step)) - pull
        return Slopes(u, x[1], height, gradient, float(log_density), curvature)

    def pooling(self) -> list[Floats]:
        """For each spread the matrix M with which its groups' sum of squares is uᵀ M u."""
        matrices = []
        for spread in self.density.spreads:
            identity = np.eye(len(self.units))
            differences = identity[spread.effect.first] - identity[spread.effect.second]
            matrices.append(differences.T @ differences)
        return matrices


def _finite(values: Floats) -> Floats:
    return np.where(np.isfinite(values), values, 0)
