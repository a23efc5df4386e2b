"""The posterior density of a problem's parameters, and the coordinates that walkers move in.

The choice is fitpop's own, by the criterion of Box and Cox (1964): the transforms under which a
multivariate normal gives earlier draws the highest likelihood, Jacobian included. It is found by
one sweep of coordinate descent from each of three starts.
"""

import copy
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from fitpop._core.arrays import Bools, Floats
from fitpop.fitting import Fit
from fitpop.likelihood import Objective, dense
from fitpop.parameters import Coordinates, LogEffect, LogitEffect, Penalty, RandomEffect

# The prior ends at the greater of these multiples of the usual spread and of the fit's.
_TIMES_USUAL, _TIMES_FITTED = 4, 5
_BEHIND_HERE_AHEAD = np.array([[-1], [0], [1]])


class Spread(NamedTuple):
    """Its prior is flat from 0 to `limit`, so that 1/sd² is a truncated gamma given the groups."""

    name: str
    effect: RandomEffect
    limit: float

    @property
    def label(self) -> str:
        return f"sd({self.name})"

    def log_density(self, points: Floats) -> Any:
        """Of the groups' distances from their centre, over all spreads, for each row."""
        shape, half = self._gamma(points)
        return np.log(special.gammaincc(shape, half / self.limit**2)) - shape * np.log(half)

    def draw(self, points: Floats, rng: np.random.Generator) -> Any:
        shape, half = self._gamma(points)
        tail = special.gammaincc(shape, half / self.limit**2) * rng.random(np.shape(half))
        return np.sqrt(half / special.gammainccinv(shape, tail))

    def _gamma(self, points: Floats) -> tuple[float, Any]:
        return (self.effect.rank - 1) / 2, np.square(self.effect.differences(points)).sum(-1) / 2


def spreads_of(fit: Fit) -> list[Spread]:
    effects = fit.problem._objective.layout.effects
    return [
        Spread(name, effects[name], max(_TIMES_USUAL * effects[name].usual_sd, _TIMES_FITTED * sd))
        for name, sd in fit.spread.items()
    ]


def most_normal(points: Floats, lower: Floats, upper: Floats) -> Coordinates:
    """The coordinates in which a normal distribution describes `points` best.

    A logarithm suits a skewed posterior or a product of parameters, but not a constant difference.
    """
    count = len(lower)
    none = np.full(count, np.inf)
    sides = [(-none, none), (lower, none), (-none, upper), (lower, upper)]
    options = [Coordinates(*pair) for pair in sides]
    transformed = [option.free(points) for option in options]
    log_jacobian = np.concatenate(
        [option.natural(u)[1].mean(axis=0) for option, u in zip(options, transformed, strict=True)]
    )
    covariance = np.cov(np.hstack(transformed), rowvar=False)

    def cost(choice: tuple[int, ...]) -> float:
        """The mean negative log-density of the points under the best normal, but for a constant."""
        columns = np.array(choice) * count + np.arange(count)
        sign, log_volume = np.linalg.slogdet(covariance[np.ix_(columns, columns)])
        return float(log_volume / 2 + log_jacobian[columns].sum()) if sign > 0 else math.inf

    def improved(choice: tuple[int, ...]) -> tuple[int, ...]:
        for at in range(count):
            choice = min(((*choice[:at], k, *choice[at + 1 :]) for k in range(4)), key=cost)
        return choice

    # Along a ridge, parameters must change their coordinates together. So begin from each kind.
    best = min((improved((k,) * count) for k in (0, 1, 3)), key=cost)
    chosen = np.array(sides)[best, :, np.arange(count)]
    return Coordinates(chosen[:, 0], chosen[:, 1])


class Density:
    """Likelihood times prior, up to a constant, as a function of a row of parameters.

    A smooth curve has its penalty as its prior, at the fit's smoothness.

    Attributes:
        lower, upper: Where the bounds and the priors allow each parameter to be.
        unlimited: By side and parameter, whether neither a bound nor a prior holds it in.
        support: By side and parameter, where the density is cut off. See `_tails`.
        spreads: Those of the pooled parameters. They are integrated out, unless `sds` sets them.
    """

    sds: Floats | None = None

    def __init__(self, fit: Fit) -> None:
        self.objective = objective = _with_smoothness(fit)
        self.priors, self.spreads = objective.layout.priors, spreads_of(fit)
        self.support = np.array([objective.lower, objective.upper])
        proper = objective.layout.is_hidden.copy()
        for index, prior in self.priors.items():
            self.support[:, index], proper[index] = (prior.lower, prior.upper), prior.is_proper
        for spread in self.spreads:
            proper[spread.effect.first] = True
        # A parameter that is itself the spread of some noise is positive, whatever its bounds.
        positive = [spread.text for one in objective.series for spread in one.spreads]
        self.support[0, np.isin(objective.names, positive) & (self.support[0] < 0)] = 0
        self.lower, self.upper = self.support
        self.unlimited: Bools = np.isinf(self.support) & ~proper

    def truncated(self, support: Floats) -> "Density":
        changed = copy.copy(self)
        changed.support = support
        return changed

    def given(self, sds: Floats) -> "Density":
        changed = copy.copy(self)
        changed.sds = sds
        return changed

    def __call__(self, points: Floats) -> Floats:
        """The log-density of each row. It is never NaN, which would abort emcee."""
        inside = self.allows(points)
        result = np.full(len(points), -np.inf)
        if inside.any():
            points = points[inside]
            with np.errstate(all="ignore"):
                values = self.objective.log_marginal(self.objective.values(points))
                values += self.log_priors(points).sum(axis=1) + self.log_pooling(points)
            result[inside] = np.where(np.isfinite(values), values, -np.inf)
        return result

    def allows(self, points: Floats) -> Any:
        return ((points > self.support[0]) & (points < self.support[1])).all(axis=-1)

    def log_priors(self, points: Floats) -> Floats:
        """By row and parameter, for points within `lower` and `upper`."""
        values = np.zeros(points.shape)
        for spread in self.spreads:
            # The groups are normal on their scale, and a centre with no prior is flat on it.
            places = np.append(spread.effect.first, spread.effect.second[0])
            values[:, places] = np.log(spread.effect.scaled(points[:, places])[1])
        for index, prior in self.priors.items():
            values[:, index] = prior(points[:, index])
        return values

    def log_pooling(self, points: Floats) -> Any:
        """For each row, what the groups' distances from their centres add."""
        if self.sds is None:
            return sum(spread.log_density(points) for spread in self.spreads)
        return -self.pooling.value(points)

    @property
    def pooling(self) -> Penalty:
        """At the given `sds`."""
        assert self.sds is not None
        return Penalty.of([spread.effect for spread in self.spreads], self.sds.tolist(), 1.0)

    def draw_sigma(self, points: Floats, log_density: Floats, seed: int) -> Floats:
        """For least squares, a draw of σ for each row: σ² is the sum of squares over a χ²(n)."""
        count = self.objective.observations + len(self.objective.names) - self.objective.size
        with np.errstate(all="ignore"):
            priors = self.log_priors(points).sum(axis=1) + self.log_pooling(points)
            squares = np.exp((priors - log_density) * 2 / count)
        chi_squared = np.random.default_rng([seed, 1]).chisquare(count, len(points))
        return np.asarray(np.sqrt(squares / chi_squared))


def _with_smoothness(fit: Fit) -> Objective:
    objective, fitted = fit.problem._objective, fit._objective.penalty
    layout = objective.layout
    curves = [at for at, name in enumerate(layout.effects) if name not in layout.pooled]
    if fitted is None or not curves:
        return objective
    effects = [fitted.effects[at] for at in curves]
    return objective.with_terms(Penalty(effects, fitted.weights[curves], [0.0] * len(curves)))


class Slopes(NamedTuple):
    """The log-density of u, with no pooling. `log_density` is of the parameters, with it."""

    u: Floats
    x: Floats
    log_value: float
    gradient: Floats
    log_density: float
    # Positive definite, and near minus the Hessian. It is None unless it was asked for.
    curvature: Any


class TransformedDensity:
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

    def log_densities(self, u: Floats) -> Floats:
        x, log_slopes = self.coordinates.natural(u)
        return np.asarray(self.density(x) + log_slopes.sum(axis=1))

    def enter(self, x: Floats) -> Floats:
        """u for a point, which is moved inside if it is on a bound or a prior excludes it."""
        lower, upper = self.density.support
        margin = 1e-3 * np.minimum(upper - lower, self.sizes)
        x = np.where(x <= lower, lower + margin, np.where(x >= upper, upper - margin, x))
        return np.asarray(self.coordinates.free(x[None])[0])

    def slopes(self, u: Floats, curved: bool = False) -> Slopes:
        """The log-density is −inf outside the support, and where the model fails."""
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
        log_value = float(objective.log_marginal(local.value) + here.sum())
        log_value = log_value if math.isfinite(log_value) else -math.inf
        curvature = None
        if curved:
            bend = np.maximum(_finite((2 * here - ahead - behind) / step**2), 0)
            # The last term keeps a direction that nothing determines to a few of its units.
            own = bend + np.abs(pull) * self.coordinates.warped + 0.25 / self.units**2
            curvature = _finite(weight * dense(local.curvature) * np.outer(slopes, slopes))
            curvature += np.diag(own)
        log_density = log_value - log_slopes[1].sum() + density.log_pooling(x[1])
        gradient = _finite((ahead - behind) / (2 * step)) - pull
        return Slopes(u, x[1], log_value, gradient, float(log_density), curvature)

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
