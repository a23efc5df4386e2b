"""The coordinates that walkers move in: each parameter as it is, as a logarithm or as a logit.

The choice is fitpop's own, by the criterion of Box and Cox (1964): the transforms under which a
multivariate normal gives earlier draws the highest likelihood, Jacobian included. It is found by
one sweep of coordinate descent from each of three starts.
"""

import math

import numpy as np
from scipy import special

from fitpop._core.arrays import Floats


class Coordinates:
    """Each finite entry of `lower` and `upper` is moved to infinity.

    u is x, log(x − lower), −log(upper − x), or the sum of the last two.
    """

    def __init__(self, lower: Floats, upper: Floats) -> None:
        self.lower, self.upper = lower, upper
        below, above = np.isfinite(lower), np.isfinite(upper)
        self.warped = below | above
        self._both = np.flatnonzero(below & above)
        self._one = np.flatnonzero(below ^ above)
        self._edge = np.where(below, lower, upper)[self._one]
        self._sign = np.where(below, 1.0, -1.0)[self._one]

    def free(self, x: Floats) -> Floats:
        """u for each row of parameters."""
        u, both, one = x.copy(), self._both, self._one
        u[:, one] = self._sign * np.log(self._sign * (x[:, one] - self._edge))
        u[:, both] = np.log(x[:, both] - self.lower[both]) - np.log(self.upper[both] - x[:, both])
        return u

    def natural(self, u: Floats) -> tuple[Floats, Floats]:
        """The parameters for each row of u, and the logarithm of dx/du for each of them."""
        x, log_slopes, both, one = u.copy(), np.zeros(u.shape), self._both, self._one
        if one.size:
            log_slopes[:, one] = logs = self._sign * u[:, one]
            x[:, one] = self._edge + self._sign * np.exp(logs)
        if both.size:
            lower, upper, logits = self.lower[both], self.upper[both], u[:, both]
            # Measured from the nearer bound, so that a far one costs no digits.
            size = np.abs(logits)
            gap = (upper - lower) * special.expit(-size)
            x[:, both] = np.where(logits < 0, lower + gap, upper - gap)
            log_slopes[:, both] = np.log(upper - lower) - size + 2 * special.log_expit(size)
        return x, log_slopes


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
