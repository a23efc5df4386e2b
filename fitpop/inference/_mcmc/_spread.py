"""The spread between groups of a pooled parameter, which a posterior integrates out."""

from typing import Any, NamedTuple

import numpy as np
from scipy import special

from fitpop._core.arrays import Floats
from fitpop.fitting import Fit
from fitpop.parameters._penalty import RandomEffect

# The prior ends at the greater of these multiples of the usual spread and of the fit's.
_TIMES_USUAL, _TIMES_FITTED = 4, 5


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
