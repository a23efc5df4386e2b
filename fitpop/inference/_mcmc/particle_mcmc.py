"""Particle MCMC (Andrieu, Doucet and Holenstein 2010): Metropolis-Hastings on filters' estimates.

Each walker is a chain of its own, and keeps the estimate that it was accepted with. An ensemble's
tuning is its particles, the log of its random walk's scale, and the fit's covariance.
"""

import math
from concurrent.futures import Executor

import numpy as np

from fitpop._core.arrays import Floats
from fitpop._core.errors import SettingError
from fitpop.fitting import Filters, Fit, Transform
from fitpop.inference._mcmc.density import Density, most_normal
from fitpop.inference._mcmc.ensemble import StudentProposal
from fitpop.inference._mcmc.run import Draws, Moves, Segment
from fitpop.parameters import Coordinates

# The sd of the log-likelihood at which draws cost least (Doucet and others 2015).
_NOISE = 1.0
_FEWEST, _MOST = 100, 20_000
# With this many distinct draws for each parameter, they shape the proposals in place of the fit.
_ENOUGH = 25
_INDEPENDENT, _ACCEPTANCE = 0.6, 0.15
# Other optima within this much log-likelihood of the fit's get ensembles of their own.
_RIVAL = 4.0


class ParticleDensity(Density):
    """Each value is the log of an unbiased estimate."""

    def __init__(self, fit: Fit) -> None:
        super().__init__(fit)
        assert fit.monte_carlo is not None
        self.particles, self.transform = (
            fit.monte_carlo.particles,
            Transform.of(self.objective, fit._x, self.support),
        )
        self.tries = Filters(fit.seed).adapt(self.objective, fit._x)

    def __call__(self, points: Floats) -> Floats:
        return self.estimated(points, self.particles, Filters(0, tries=self.tries))

    def estimated(self, points: Floats, particles: int, filters: Filters) -> Floats:
        inside, result = self.allows(points), np.full(len(points), -np.inf)
        with np.errstate(all="ignore"):
            values = filters(self.objective, points[inside], particles).sum(axis=1)
            values += self.log_priors(points[inside]).sum(axis=1)
        result[inside] = np.where(np.isfinite(values), values, -np.inf)
        return result


def first_walkers(
    fit: Fit, density: ParticleDensity, shape: tuple[int, int], particles: int | None, seed: int,
    executor: Executor | None,
) -> tuple[Floats, Floats, Floats]:  # fmt: skip
    """Points and log-densities by ensemble and walker, and each ensemble's tuning."""
    filters, transform = Filters([seed, 0], executor, density.tries), density.transform
    spread, is_sure = transform.spread_of(fit.covariance, fit._x)
    rivals = [one.params for one in fit.starts if one.objective < fit.objective + _RIVAL]
    peaks = [transform.entry(np.array([*x.values()]), is_sure) for x in rivals or [fit.params]]
    centres = np.repeat([peaks[at % len(peaks)] for at in range(shape[0])], shape[1], axis=0)
    offsets = filters.rng.standard_normal(centres.shape) @ _root(spread).T
    log_densities = np.full(len(centres), -np.inf)
    for _ in range(12):
        # One that falls far down the side is drawn back up.
        low = ~(log_densities > log_densities.max() - 2 * len(spread) - 10)
        log_densities[low] = density.estimated(
            transform.points(centres + offsets)[low], density.particles, filters
        )
        offsets[~(log_densities > log_densities.max() - 2 * len(spread) - 10)] /= 2
    if not np.isfinite(log_densities).all():
        raise SettingError(
            "The posterior is zero around the fit: the filters lose every particle there, or a "
            "prior rules it out. Check the priors against the estimates."
        )
    points = transform.points(centres + offsets)
    particles = particles or _particles_for(density, points[log_densities.argsort()[-12:]], filters)
    tuning = np.tile([particles, 0, *spread.ravel()], (shape[0], 1))
    log_densities = density.estimated(points, particles, filters)
    return points.reshape(*shape, -1), log_densities.reshape(shape), tuning


def _particles_for(density: ParticleDensity, points: Floats, filters: Filters) -> int:
    particles = max(density.particles // 4, _FEWEST)
    for _ in range(2):
        log_densities = density.estimated(points.repeat(8, axis=0), particles, filters).reshape(
            -1, 8
        )
        with np.errstate(invalid="ignore"):
            variance = np.nan_to_num(log_densities.var(axis=1, ddof=1), nan=9).clip(max=9).mean()
        particles = int(np.clip(round(particles * variance / _NOISE**2, -1), _FEWEST, _MOST))
    return particles


def _root(spread: Floats) -> Floats:
    values, vectors = np.linalg.eigh(spread)
    return np.asarray(vectors * np.sqrt(values.clip(1e-20, 1)))


def advance(density: Density, segment: Segment) -> Draws:
    assert isinstance(density, ParticleDensity)
    filters, x, tuning = (
        Filters(segment.seed, tries=density.tries),
        segment.positions,
        segment.tuning,
    )
    rng, (walkers, size), stored = filters.rng, x.shape, segment.log_density
    points, log_densities, accepted, walks = [], [], 0, []
    with np.errstate(all="ignore"):
        coordinates, root, independent = _proposals(density, segment)
        root = root * math.exp(tuning[1]) * 2.38 / math.sqrt(size)
        u = coordinates.free(x)
        jacobian = coordinates.natural(u)[1].sum(axis=1)
        for step in range(1, segment.steps + 1):
            walking = independent is None or rng.random() > _INDEPENDENT
            if independent is None or walking:
                new, ratio = u + rng.standard_normal(u.shape) @ root.T, np.zeros(walkers)
            else:
                new, ratio = independent(u, rng)
            trial, slopes = coordinates.natural(new)
            estimate = density.estimated(trial, int(tuning[0]), filters)
            ratio += estimate + slopes.sum(axis=1) - stored - jacobian
            moves = np.log(rng.random(walkers)) < ratio
            x, u = np.where(moves[:, None], trial, x), np.where(moves[:, None], new, u)
            stored = np.where(moves, estimate, stored)
            jacobian = np.where(moves, slopes.sum(axis=1), jacobian)
            accepted += int(moves.sum())
            walks += [moves.mean()] * walking
            if step % segment.thin == 0:
                points.append(x)
                log_densities.append(stored)
    # Noise alone can keep the acceptance low, so the scale stays within limits.
    scale = tuning[1] + 2 * (np.mean(walks or [_ACCEPTANCE]) - _ACCEPTANCE)
    tuning = np.array([tuning[0], np.clip(scale, -1, 0.5), *tuning[2:]])
    return Draws(
        np.reshape(points, (-1, *x.shape)),
        np.reshape(log_densities, (-1, walkers)),
        accepted,
        tuning,
    )


def _proposals(
    density: ParticleDensity, segment: Segment
) -> tuple[Coordinates, Floats, StudentProposal | None]:
    """Coordinates, a root of the posterior's covariance in them, and an independent proposal."""
    history, size = segment.history, segment.history.shape[1]
    if len(np.unique(history, axis=0)) < _ENOUGH * size:
        root = _root(segment.tuning[2:].reshape(size, size))
        return density.transform.coordinates, density.transform.sizes[:, None] * root, None
    coordinates = most_normal(history, density.lower, density.upper)
    independent = StudentProposal(coordinates.free(history))
    return coordinates, independent.colour.T, independent


PARTICLE = Moves(advance, lambda _: (2, 8))
