"""The objective as an optimiser sees it: counted, kept finite, and in coordinates that suit it."""

import math
from typing import Protocol

import numpy as np

from fitpop._core.arrays import Bools, Floats
from fitpop.likelihood import Local, dense

# In a whitened subproblem a good step gains about a half. Values above this are compressed, and a
# point where the model fails gets it: L-BFGS-B does not come back from a huge value.
_HIGH = 10.0


class Target(Protocol):
    """What a search minimises. `Objective` is one."""

    start: Floats
    lower: Floats
    upper: Floats
    least_scale: Floats

    def value(self, x: Floats) -> float: ...
    def linearise(self, x: Floats) -> Local: ...
    def unit(self, value: float) -> float: ...


class RoundOver(Exception):
    """Raised through an optimiser to take control back from it."""


class Tracker:
    """Counts evaluations, and keeps the best point whatever the optimiser returns."""

    def __init__(self, target: Target, start: Floats, budget: int) -> None:
        self.target, self.budget = target, budget
        self.evaluations = 1
        self._local = target.linearise(start)
        self.x, self.best = start, self._local.value
        # Each improvement: the evaluation that found it, its value and its point.
        self.path = [(1, self.best, start)]

    @property
    def spent(self) -> bool:
        return self.evaluations >= self.budget

    def value(self, x: Floats) -> float:
        self._count()
        value = self.target.value(x)
        self._note(x, value)
        return value

    def linearise(self, x: Floats) -> Local:
        self._count()
        local = self.target.linearise(x)
        if self._note(x, local.value):
            self._local = local
        return local

    def here(self) -> Local:
        """The objective around the best point."""
        if self._local.x is not self.x:
            self.evaluations += not self.spent
            self._local = self.target.linearise(self.x)
        return self._local

    def adopt(self, local: Local) -> None:
        """Make a point that has been evaluated the best one."""
        self.x, self.best, self._local = local.x, local.value, local

    def _count(self) -> None:
        if self.spent:
            raise RoundOver
        self.evaluations += 1

    def _note(self, x: Floats, value: float) -> bool:
        improved = value < self.best
        if improved:
            self.x, self.best = x, value
            self.path.append((self.evaluations, value, x))
        return improved


class Subproblem:
    """The parameters and the objective as they are, which is all that an unaided optimiser gets.

    Attributes:
        origin: Where the optimiser starts.
        bounds: Lower and upper bounds, or None if the subproblem keeps to them itself.
        tolerance: The length of gradient at which to stop, or None for the library's defaults.
        floor: A value that the objective stays above.
    """

    def __init__(self, tracker: Tracker, here: Local, lower: Floats, upper: Floats) -> None:
        self.tracker, self.here = tracker, here
        self.origin = here.x
        self.bounds: tuple[Floats, Floats] | None = lower, upper
        self.tolerance: float | None = None
        self.floor = min(0.0, 10 * here.value) - tracker.target.unit(here.value) * 1e3
        self._limits = lower, upper
        self._penalty = here.value + 10 * abs(here.value) + 1

    def value(self, z: Floats) -> float:
        value = self.tracker.value(np.clip(z, *self._limits))
        return value if value < math.inf else self._penalty

    def linearise(self, z: Floats) -> Local:
        local = self.tracker.linearise(np.clip(z, *self._limits))
        if local.value == math.inf:
            return self._failed(z)
        return local._replace(curvature=dense(local.curvature))

    def value_and_gradient(self, z: Floats) -> tuple[float, Floats]:
        local = self.tracker.linearise(np.clip(z, *self._limits))
        return local[1:3] if local.value < math.inf else (self._penalty, np.zeros(len(z)))

    def _failed(self, z: Floats) -> Local:
        return Local(z, self._penalty, np.zeros(len(z)), np.eye(len(z)))


class Preconditioned(Subproblem):
    """Coordinates in which the valley is round, and the first step has length one.

    A box is no box in them, so a point outside is evaluated on the boundary instead. If it is the
    best so far the round ends, and the next one holds the parameter there.
    """

    def __init__(
        self,
        tracker: Tracker,
        here: Local,
        limits: tuple[Floats, Floats],
        basis: Floats,
        logged: Bools,
        drop: float,
        tolerance: float,
    ) -> None:
        """A point is `here` moved by `basis @ z`, in logarithms where `logged`.

        `drop` is the fall of the objective that counts as one.
        """
        self.tracker, self.here, self._limits = tracker, here, limits
        self.origin, self.bounds = np.zeros(basis.shape[1]), None
        self.tolerance, self.floor, self._penalty = tolerance, -1e3, _HIGH
        self._basis, self.drop = basis, drop
        self._logged = logged if logged.any() else None

    def value(self, z: Floats) -> float:
        x, _, clipped = self._point(z)
        value = self.tracker.value(x)
        self._end_if_on_bound(x, clipped)
        return self._scaled(value)[0]

    def linearise(self, z: Floats) -> Local:
        local, chain = self._around(z)
        if local.value == math.inf:
            return self._failed(z)
        value, slope = self._scaled(local.value)
        curvature = slope * dense(chain.T @ local.curvature @ chain)
        return Local(z, value, slope * (local.gradient @ chain), curvature)

    def value_and_gradient(self, z: Floats) -> tuple[float, Floats]:
        local, chain = self._around(z)
        if local.value == math.inf:
            return self._penalty, np.zeros(len(z))
        value, slope = self._scaled(local.value)
        return value, slope * (local.gradient @ chain)

    def _around(self, z: Floats) -> tuple[Local, Floats]:
        """The objective around the parameters at `z`, and their derivatives by `z`."""
        if not np.count_nonzero(z):
            return self.here, self._chain(self.here.x)
        x, chain, clipped = self._point(z)
        local = self.tracker.linearise(x)
        self._end_if_on_bound(x, clipped)
        return local, chain

    def _chain(self, x: Floats) -> Floats:
        if self._logged is None:
            return self._basis
        return self._basis * np.where(self._logged, x, 1)[:, None]

    def _point(self, z: Floats) -> tuple[Floats, Floats, bool]:
        """The parameters at `z`, their derivatives by `z`, and whether a bound held them."""
        move = self._basis @ z
        if not math.isfinite(move.sum()):
            raise RoundOver
        free = self.here.x + move
        if self._logged is not None:
            factors = np.exp(np.minimum(np.maximum(move, -20), 20))
            free = np.where(self._logged, self.here.x * factors, free)
        chain = self._chain(free)
        x = np.minimum(np.maximum(free, self._limits[0]), self._limits[1])
        inside = x == free
        if np.count_nonzero(inside) == len(x):
            return x, chain, False
        return x, chain * inside[:, None], True

    def _end_if_on_bound(self, x: Floats, clipped: bool) -> None:
        if clipped and self.tracker.x is x:
            raise RoundOver

    def _scaled(self, value: float) -> tuple[float, float]:
        """The value in the subproblem, and its derivative by the objective."""
        scaled = (value - self.here.value) / self.drop
        if scaled <= _HIGH:
            return scaled, 1 / self.drop
        if scaled == math.inf:
            return _HIGH, 0.0
        return _HIGH + math.log1p(scaled - _HIGH), 1 / (self.drop * (1 + scaled - _HIGH))
