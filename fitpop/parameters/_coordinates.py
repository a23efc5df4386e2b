"""Coordinates in which parameters have no bounds."""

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
