"""Hamiltonian Monte Carlo, split into a normal approximation and the rest.

The approximation's dynamics are a rotation, which is exact. Only the rest needs the gradient, so a
posterior that is near normal takes one or two gradients for an independent draw, in any dimension.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpotrf, dtrtrs

from fitpop._core.arrays import Floats
from fitpop.inference._mcmc.density import Density, Slopes, TransformedDensity
from fitpop.inference._mcmc.run import Draws, Moves, Segment

# How many earlier draws give the approximation.
_SUPPORT = 16
_ACCEPTANCE = 0.75
# A quarter turn forgets the start. The angle varies, so that no period can fit it.
_TURN = math.pi / 2
_MOST_KICKS = 64
# A path that gains this much energy will not be accepted, and may go where the model is slow.
_DIVERGED = 100.0
_SPREAD_TRIALS = 4


class _Normal(NamedTuple):
    """The approximation at given spreads. Its precision is `factor` times its transpose."""

    mean: Floats
    factor: Floats
    log_mass: float

    def standard(self, u: Floats) -> Floats:
        return np.asarray((u - self.mean) @ self.factor)

    def at(self, z: Floats) -> Floats:
        return np.asarray(self.mean + dtrtrs(self.factor, z, lower=1, trans=1)[0])

    def force(self, gradient: Floats) -> Floats:
        return np.asarray(dtrtrs(self.factor, gradient, lower=1)[0])


class _Approximation:
    """The mean of the quadratic models around some points, and the pooling, which is exact."""

    def __init__(self, transformed: TransformedDensity, points: Floats) -> None:
        around = [transformed.slopes(u, curved=True) for u in transformed.coordinates.free(points)]
        self.centre = np.mean([one.u for one in around], axis=0)
        self.curvature = np.mean([one.curvature for one in around], axis=0)
        # Rounding must not leave a long ridge with a negative curvature.
        self.curvature += np.diag(1e-12 * self.curvature.diagonal())
        pulls = [one.gradient + one.curvature @ (one.u - self.centre) for one in around]
        self.gradient = np.mean(pulls, axis=0)
        self.spreads, self.pooling = transformed.density.spreads, transformed.pooling()

    def normal(self, sds: Sequence[float] | Floats) -> _Normal:
        precision, gradient, log_value = self.curvature, self.gradient, 0.0
        for spread, matrix, sd in zip(self.spreads, self.pooling, sds, strict=True):
            pull = matrix @ self.centre / sd**2
            precision, gradient = precision + matrix / sd**2, gradient - pull
            # The mass is by the logarithm of the spread, in which its trials step.
            log_value -= pull @ self.centre / 2 + (spread.effect.rank - 1) * math.log(sd)
        factor, has_failed = dpotrf(precision, lower=1)
        half = dtrtrs(factor, gradient, lower=1)[0]
        mean = self.centre + dtrtrs(factor, half, lower=1, trans=1)[0]
        log_mass = log_value + half @ half / 2 - np.log(factor.diagonal()).sum()
        return _Normal(mean, factor, -math.inf if has_failed else float(log_mass))

    def rest(self, here: Slopes) -> tuple[float, Floats]:
        """What the approximation lacks of the log-density, and of its gradient."""
        offset = here.u - self.centre
        bend = self.curvature @ offset
        log_value = here.log_value - offset @ (self.gradient - bend / 2)
        return float(log_value), here.gradient - self.gradient + bend


class _Chain:
    """The steps of one segment."""

    def __init__(self, density: Density, segment: Segment) -> None:
        history = segment.history
        sizes = np.abs(history).mean(axis=0) + history.std(axis=0)
        self.transformed = TransformedDensity(density, sizes)
        chosen = np.unique(np.linspace(0, len(history) - 1, _SUPPORT).astype(int))
        self.approximation = _Approximation(self.transformed, history[chosen])
        self.rng = np.random.default_rng(segment.seed)
        self.normal = None if density.spreads else self.approximation.normal([])

    def step(self, here: Slopes, angle: float) -> tuple[Slopes, float, bool]:
        """The next point, the chance that the path had of being accepted, and whether it was."""
        here, normal = (here, self.normal) if self.normal else self._with_new_spreads(here)
        turn = _TURN * self.rng.uniform(0.75, 1.25)
        # Now and then shorter steps, for places where the usual ones are never accepted.
        angle /= 3 if self.rng.random() < 0.1 else 1
        kicks = max(math.floor(turn / angle + self.rng.random()), 1)
        there, gain = self._path(here, normal, turn / kicks, min(kicks, _MOST_KICKS))
        chance = math.exp(-max(gain, 0)) if gain < _DIVERGED else 0.0
        is_accepted = self.rng.random() < chance
        return there if is_accepted else here, chance, is_accepted

    def _path(
        self, here: Slopes, normal: _Normal, angle: float, kicks: int
    ) -> tuple[Slopes, float]:
        """Its end, and the energy that it gained."""
        z, p = normal.standard(here.u), self.rng.standard_normal(len(here.u))
        rest, gradient = self.approximation.rest(here)
        force, energy = normal.force(gradient), (z @ z + p @ p) / 2 - rest
        cos, sin = math.cos(angle), math.sin(angle)
        for _ in range(kicks):
            p = p + angle / 2 * force
            z, p = cos * z + sin * p, cos * p - sin * z
            here = self.transformed.slopes(normal.at(z))
            rest, gradient = self.approximation.rest(here)
            force = normal.force(gradient)
            p = p + angle / 2 * force
            if not (gain := (z @ z + p @ p) / 2 - rest - energy) < _DIVERGED:
                break
        return here, float(gain)

    def _with_new_spreads(self, here: Slopes) -> tuple[Slopes, _Normal]:
        """Draw the spreads given the groups, and then move both together.

        The first alone would creep where the data say little of each group. The second walks on
        the approximation's marginal, carries the point along, and is corrected by the rest.
        """
        approximation, rng, spreads = self.approximation, self.rng, self.approximation.spreads
        sds = np.array([spread.draw(here.x, rng) for spread in spreads])
        old = new = approximation.normal(sds)
        limits, ranks = np.array([(one.limit, one.effect.rank) for one in spreads]).T
        for _ in range(_SPREAD_TRIALS):
            trial = sds * np.exp(rng.normal(0, rng.uniform(1, 5) / np.sqrt(ranks)))
            if np.all(trial < limits):
                normal = approximation.normal(trial)
                if rng.exponential() > new.log_mass - normal.log_mass:
                    sds, new = trial, normal
        if new is not old:
            there = self.transformed.slopes(new.at(old.standard(here.u)))
            if rng.exponential() > approximation.rest(here)[0] - approximation.rest(there)[0]:
                return there, new
        return here, old


def _advance(density: Density, segment: Segment) -> Draws:
    """The first segment, which is warm-up, tunes the angle as it goes; the others at their end."""
    with np.errstate(all="ignore"):
        chain, is_first = _Chain(density, segment), not segment.tuning.any()
        angle = _TURN / 4 if is_first else float(segment.tuning[0])
        starts = zip(
            chain.transformed.coordinates.free(segment.positions), segment.positions, strict=True
        )
        # Rounding on the way there and back must not make a stuck walker seem to move.
        walkers = [chain.transformed.slopes(u)._replace(x=x) for u, x in starts]
        points, log_density, chances, accepted = [], [], [], 0
        for step in range(1, segment.steps + 1):
            moved, chance, flags = zip(*(chain.step(one, angle) for one in walkers), strict=True)
            walkers, accepted = list(moved), accepted + sum(flags)
            chances.append(float(np.mean(chance)))
            angle = _tuned(angle, chances[-1], 1.5 / math.sqrt(step)) if is_first else angle
            if step % segment.thin == 0:
                points.append([one.x for one in walkers])
                log_density.append([one.log_density for one in walkers])
    angle = angle if is_first else _tuned(angle, float(np.mean(chances)), 2.0)
    shape = (len(points), *segment.positions.shape)
    return Draws(
        np.reshape(points, shape), np.reshape(log_density, shape[:2]), accepted, np.array([angle])
    )


def _tuned(angle: float, chance: float, rate: float) -> float:
    return float(np.clip(angle * math.exp(rate * (chance - _ACCEPTANCE)), 1e-4, _TURN))


def _walkers(parameters: int) -> tuple[int, int]:
    return 4, 4


HAMILTONIAN = Moves(_advance, _walkers)
