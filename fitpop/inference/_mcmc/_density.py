"""The posterior density of a problem's parameters."""

import copy

import numpy as np

from fitpop._core.arrays import Bools, Floats
from fitpop.problem import Problem


class Density:
    """Likelihood times prior, up to a constant, as a function of a row of parameters.

    Attributes:
        lower, upper: Where the bounds and the priors allow each parameter to be.
        unlimited: By side and parameter, whether neither a bound nor a prior holds it in.
        fence: By side and parameter, where the density is cut off. See `_tails`.
    """

    def __init__(self, problem: Problem) -> None:
        self.objective = objective = problem._objective
        self.priors = objective.layout.priors
        self.fence = np.array([objective.lower, objective.upper])
        proper = np.zeros(len(objective.names), dtype=bool)
        for index, prior in self.priors.items():
            self.fence[:, index], proper[index] = (prior.lower, prior.upper), prior.is_proper
        # A parameter that is itself the spread of some noise is positive, whatever its bounds.
        positive = [spread.text for one in objective.series for spread in one.spreads]
        self.fence[0, np.isin(objective.names, positive) & (self.fence[0] < 0)] = 0
        self.lower, self.upper = self.fence
        self.unlimited: Bools = np.isinf(self.fence) & ~proper

    def fenced(self, fence: Floats) -> "Density":
        changed = copy.copy(self)
        changed.fence = fence
        return changed

    def __call__(self, points: Floats) -> Floats:
        """The log-density of each row. It is never NaN, which would abort emcee."""
        inside = ((points > self.fence[0]) & (points < self.fence[1])).all(axis=1)
        result = np.full(len(points), -np.inf)
        if inside.any():
            points = points[inside]
            with np.errstate(all="ignore"):
                values = self.objective.log_marginal(self.objective.values(points))
                values += self.log_priors(points).sum(axis=1)
            result[inside] = np.where(np.isfinite(values), values, -np.inf)
        return result

    def log_priors(self, points: Floats) -> Floats:
        """By row and parameter, for points within `lower` and `upper`."""
        values = np.zeros(points.shape)
        for index, prior in self.priors.items():
            values[:, index] = prior(points[:, index])
        return values

    def draw_sigma(self, points: Floats, log_density: Floats, seed: int) -> Floats:
        """For least squares, a draw of σ for each row: σ² is the sum of squares over a χ²(n)."""
        count = self.objective.observations
        with np.errstate(all="ignore"):
            squares = np.exp((self.log_priors(points).sum(axis=1) - log_density) * 2 / count)
        chi_squared = np.random.default_rng([seed, 1]).chisquare(count, len(points))
        return np.asarray(np.sqrt(squares / chi_squared))
