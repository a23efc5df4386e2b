"""The posterior density of a problem's parameters."""

import copy
from typing import Any

import numpy as np

from fitpop._core.arrays import Bools, Floats
from fitpop.fitting import Fit
from fitpop.inference._mcmc._spread import spreads_of
from fitpop.likelihood._objective import Objective
from fitpop.parameters._penalty import Penalty


class Density:
    """Likelihood times prior, up to a constant, as a function of a row of parameters.

    A smooth curve has its penalty as its prior, at the fit's smoothness.

    Attributes:
        lower, upper: Where the bounds and the priors allow each parameter to be.
        unlimited: By side and parameter, whether neither a bound nor a prior holds it in.
        fence: By side and parameter, where the density is cut off. See `_tails`.
        spreads: Those of the pooled parameters. They are integrated out, unless `sds` sets them.
    """

    sds: Floats | None = None

    def __init__(self, fit: Fit) -> None:
        self.objective = objective = _with_smoothness(fit)
        self.priors, self.spreads = objective.layout.priors, spreads_of(fit)
        self.fence = np.array([objective.lower, objective.upper])
        proper = objective.layout.is_hidden.copy()
        for index, prior in self.priors.items():
            self.fence[:, index], proper[index] = (prior.lower, prior.upper), prior.is_proper
        for spread in self.spreads:
            proper[spread.effect.first] = True
        # A parameter that is itself the spread of some noise is positive, whatever its bounds.
        positive = [spread.text for one in objective.series for spread in one.spreads]
        self.fence[0, np.isin(objective.names, positive) & (self.fence[0] < 0)] = 0
        self.lower, self.upper = self.fence
        self.unlimited: Bools = np.isinf(self.fence) & ~proper

    def fenced(self, fence: Floats) -> "Density":
        changed = copy.copy(self)
        changed.fence = fence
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
        return ((points > self.fence[0]) & (points < self.fence[1])).all(axis=-1)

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
