"""Climbing a noisy log-likelihood, by Newton steps on quadratics fitted to clouds of points.

Each round filters at points around the centre, steps within them, and reshapes the cloud so that
the likelihood falls by about as much in each direction. The particles follow the noise.
"""

import math
from typing import NamedTuple

import numpy as np

from fitpop._core.arrays import Floats
from fitpop.fitting._particles.coordinates import Transform
from fitpop.fitting._particles.filters import log_mean
from fitpop.fitting._particles.regression import Filters, Quadratic, fitted, terms_for

FEWEST_PARTICLES, MOST_PARTICLES = 400, 10_000
# The sd of one filter's log-likelihood that a search aims for, and the most that it can bear.
SEARCH_NOISE, WORST_NOISE = 0.7, 2.0
# The curvature that the cloud is shaped to have. Its sd is then about 0.6 standard errors.
BEND = 0.4
# The cloud's greatest sd, as in log-units, and the longest step in its own sds.
WIDEST, _REACH = 0.7, 2.5
_AT_CENTRE = 10
# Where a parameter that the data hold loosely is tried, in log-units from its place.
_LADDER = np.array([-4.0, -2.0, 0.0, 2.0, 4.0])
_ENDLESS = 8.0


class Level(NamedTuple):
    """A log-likelihood with its Monte Carlo error."""

    value: float
    error: float


class Ascent:
    """A search in progress.

    Attributes:
        u: The centre. A parameter that is held keeps the place where it was last free.
        spread: The covariance of the cloud, were all the parameters free.
        noise: The sd of one filter's log-likelihood at the centre, in the noisiest group.
        gain: What the last round's quadratic promised, beyond what its own noise would.
        path: For each round: the filters so far, the negative log-likelihood and the parameters.
    """

    most_particles = MOST_PARTICLES

    def __init__(
        self, transform: Transform, u: Floats, spread: Floats, particles: int, filters: Filters
    ) -> None:
        self.transform, self.u, self.spread, self.filters = (
            transform,
            u.copy(),
            spread.copy(),
            filters,
        )
        self.particles, self.noise, self.gain = particles, math.inf, math.inf
        # The variance times the particles in recent rounds, as one round measures it roughly.
        self._costs: list[float] = []
        self.path: list[tuple[float, ...]] = []
        self._last: tuple[Floats, Level] | None = None

    @property
    def x(self) -> Floats:
        return np.asarray(self.transform.points(self.u[None])[0])

    @property
    def root(self) -> Floats:
        """The cloud's offsets in the moving parameters are this times standard normals."""
        moving = self.transform.moving
        values, vectors = np.linalg.eigh(self.spread[np.ix_(moving, moving)])
        return np.asarray(vectors * np.sqrt(values.clip(1e-20, WIDEST**2)))

    @property
    def least_points(self) -> int:
        return max(4 * terms_for(max(map(len, self.transform.supports))), 40)

    def level(self, count: int, x: Floats | None = None, particles: int = 0) -> Level:
        points = np.tile(self.x if x is None else x, (count, 1))
        return _level(self.filters(self.transform.objective, points, particles or self.particles))

    def survey(self, count: int, cubic: bool = False) -> tuple[Quadratic, Floats]:
        """A quadratic from about `count` points, and further log-likelihoods at the centre."""
        moving, root = self.transform.moving, self.root
        half = self.filters.rng.standard_normal((count // 2, len(moving))).clip(-2.5, 2.5)
        normals = np.vstack([np.zeros((_AT_CENTRE, len(moving))), half, -half])
        places = np.tile(self.u, (len(normals), 1))
        places[:, moving] += normals @ root.T
        log_likelihoods = self.filters(
            self.transform.objective, self.transform.points(places), self.particles
        )
        supports = [np.searchsorted(moving, own) for own in self.transform.supports]
        return fitted(normals, root, log_likelihoods, supports, cubic), log_likelihoods[:_AT_CENTRE]

    def climb(self, tolerance: float) -> bool:
        """Take one round. It is True if that found no more than `tolerance` to gain."""
        if not self.transform.moving.size:
            self.gain, self.noise = 0, _noise(self.filters(
                self.transform.objective, np.tile(self.x, (_AT_CENTRE, 1)), self.particles
            ))  # fmt: skip
            return True
        quadratic, centre = self.survey(self.least_points)
        level, self.noise = _level(centre), _noise(centre)
        if self._last and level.value < self._last[1].value - 1 - 3 * self._last[1].error:
            # The quadratic did not hold that far.
            self.u, self.spread, self._last = (
                (self.u + 3 * self._last[0]) / 4,
                self.spread / 2,
                None,
            )
            self.gain = math.inf
            return False
        self._last = self.u.copy(), level
        self.path.append((self.filters.count, -level.value, *self.x))
        is_shaped = self.step(quadratic)
        if self.gain < 3 * self.noise or self.noise == math.inf:
            self.tune(SEARCH_NOISE)
        return is_shaped and self.gain < tolerance and self.noise < WORST_NOISE

    def step(self, quadratic: Quadratic, reshapes: bool = True) -> bool:
        """Move towards the quadratic's top. It is True if the cloud was not far too wide."""
        moving, root = self.transform.moving, self.root
        bends, axes = np.linalg.eigh(quadratic.curvature)
        # Noise spreads the curvatures, so within its reach they are drawn towards the aim.
        blur = len(moving) * quadratic.bend_error**2
        trust = np.maximum(
            BEND**2 / (BEND**2 + 2 * blur), 1 - 4 * blur / ((bends - BEND) ** 2 + 1e-300)
        )
        bends = np.maximum(BEND + trust * (bends - BEND), BEND / 3)
        slopes, damping = axes.T @ quadratic.gradient, 0.0
        while np.linalg.norm(slopes / (bends + damping)) > _REACH * max(len(moving) / 4, 1) ** 0.5:
            damping = 1.2 * damping + 0.02
        self.u[moving] += root @ axes @ (slopes / (bends + damping))
        self.u = np.nan_to_num(self.transform.solved(self.u[None])[0] - self.u) + self.u
        by_noise = quadratic.slope_error**2 / (2 * bends)
        allowed = by_noise.sum() + 2 * math.sqrt(2 * by_noise @ by_noise)
        self.gain = float(np.sum(slopes**2 / (2 * bends)) - min(allowed, 0.15 * len(moving) + 0.3))
        if reshapes:
            shaped = root @ axes * np.sqrt(BEND / bends.clip(max=16 * BEND))
            others = np.setdiff1d(np.arange(len(self.u)), moving)
            self.spread[np.ix_(others, moving)] = self.spread[np.ix_(moving, others)] = 0
            self.spread[np.ix_(moving, moving)] = shaped @ shaped.T
        return bool(bends.max() < 4 * BEND)

    def tune(self, noise: float) -> None:
        """Choose the particles that would give about this noise."""
        self._costs = [*self._costs[-2:], min(self.noise, 2 * noise) ** 2 * self.particles]
        factor = max(float(np.mean(self._costs)) / noise**2 / self.particles, 0.5)
        wanted = np.clip(self.particles * factor, FEWEST_PARTICLES, self.most_particles)
        particles = int(round(wanted, -2))
        self.noise *= math.sqrt(self.particles / particles)
        self.particles = particles

    def look_far(self, count: int) -> bool:
        """Try each loose or held parameter far off and at its ends. It is True if one was moved.

        Towards a bound or infinity the likelihood levels off, so steps would never arrive.
        """
        transform = self.transform
        is_loose = np.zeros(len(self.u), dtype=bool)
        is_loose[transform.moving] = (self.root**2).sum(axis=1) > (0.6 * WIDEST) ** 2
        places = np.flatnonzero(is_loose | ~np.isnan(transform.held))
        solved_for = transform.constraint and transform.constraint[2]
        moved = [self._try_far(int(at), count) for at in places if at != solved_for]
        if any(moved):
            self._last, self.gain = None, math.inf
        return any(moved)

    def _try_far(self, at: int, count: int) -> bool:
        free, was_held = (
            self.transform.holding(at, math.nan),
            not math.isnan(self.transform.held[at]),
        )
        rungs = np.tile(self.u, (len(_LADDER) + 2, 1))
        rungs[:, at] += [*_LADDER, -_ENDLESS, _ENDLESS]
        bounds = np.array([free.objective.lower[at], free.objective.upper[at]])
        ends = np.where(np.isfinite(bounds), bounds, free.points(rungs[-2:])[:, at])
        if was_held:
            ends[int(self.transform.held[at] > free.points(self.u[None])[0, at])] = (
                self.transform.held[at]
            )
        at_ends = [free.holding(at, end).points(self.u[None])[0] for end in ends]
        points = np.vstack([free.points(rungs[:-2]), *at_ends])
        log_likelihoods = self.filters(free.objective, points.repeat(count, axis=0), self.particles)
        values, errors = np.array([_level(own) for own in np.split(log_likelihoods, len(points))]).T
        best, now = int(values.argmax()), len(_LADDER) // 2
        if was_held:
            now = len(_LADDER) + int(self.transform.held[at] == ends[1])
        if values[best] == -np.inf:
            return False
        # The errors of so few filters are themselves noisy, so the best point's stands for all.
        slack = 0.02 + 3 * max(errors[best], self.noise / math.sqrt(count))
        is_good = values >= values[best] - slack
        if not was_held and is_good[-2:].sum() == 1:
            self.transform = free.holding(at, ends[int(is_good[-1])])
        elif is_good[now]:
            return False
        elif best >= len(_LADDER):
            self.transform = free.holding(at, ends[best - len(_LADDER)])
        else:
            self.transform, self.u = free, rungs[best]
        return True


def _level(log_likelihoods: Floats) -> Level:
    """From log-likelihoods by filter and group."""
    means = log_mean(log_likelihoods)
    if not np.isfinite(means).all():
        return Level(-math.inf, 0.0)
    variance = np.exp(log_likelihoods - means).var(axis=0, ddof=1).sum() / len(log_likelihoods)
    return Level(float(means.sum()), math.sqrt(variance))


def _noise(log_likelihoods: Floats) -> float:
    return (
        float(log_likelihoods.std(axis=0, ddof=1).max())
        if np.isfinite(log_likelihoods).all()
        else math.inf
    )
