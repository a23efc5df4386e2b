"""The coordinates that walkers move in: each parameter as it is, as a logarithm or as a logit.

The choice is fitpop's own, by the criterion of Box and Cox (1964): the transforms under which a
multivariate normal gives earlier draws the highest likelihood, Jacobian included. It is found by
one sweep of coordinate descent from each of three starts.
"""

import math

import numpy as np

from fitpop._core.arrays import Floats
from fitpop.parameters._coordinates import Coordinates as Coordinates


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
