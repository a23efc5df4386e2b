"""Noisy log-likelihoods at many points, and the polynomial that lies closest to them."""

import functools
import itertools
import math
from collections.abc import Sequence
from concurrent.futures import Executor
from typing import Any, NamedTuple

import numpy as np

from fitpop._core.arrays import Floats, Ints
from fitpop._core.parallel import run_tasks
from fitpop._core.progress import listening
from fitpop.likelihood import PARTICLES_IN_A_PASS, Objective

# Cubic terms keep a skew out of the slope, where there are this many points for each term.
_POINTS_A_TERM = 5


class Filters:
    """Runs filters, each with fresh random numbers, and counts them.

    Attributes:
        tries: For each group, as in `Pass`.
    """

    def __init__(
        self, seed: Any, executor: Executor | None = None, tries: Sequence[Ints] = ()
    ) -> None:
        self.rng, self.executor = np.random.default_rng(seed), executor
        self.tries, self.count = tries, 0

    def __call__(self, objective: Objective, points: Floats, particles: int) -> Floats:
        """The log-likelihood by point and group. It is −inf for a point that holds NaN."""
        is_sound = ~np.isnan(points).any(axis=1)
        sound, size = points[is_sound], max(PARTICLES_IN_A_PASS // particles, 1)
        tasks = [(sound[at : at + size], self.seed()) for at in range(0, len(sound), size)]
        log_likelihoods = np.full((len(points), len(objective.parts)), -np.inf)
        work = functools.partial(_estimates, objective, particles, self.tries)
        with listening(None):  # The caller announces its own stages.
            if found := list(run_tasks(work, tasks, label="Filters", executor=self.executor)):
                log_likelihoods[is_sound] = np.concatenate(found)
        self.count += len(sound)
        return log_likelihoods

    def adapt(self, objective: Objective, x: Floats) -> Sequence[Ints]:
        """From now on, spend more on the rows that are hard at `x`."""
        parts: Any = objective.parts
        self.tries = [p.objective.tries(p.objective.named(x[p.places]), self.seed()) for p in parts]
        return self.tries

    def seed(self) -> int:
        return int(self.rng.integers(2**63))


def _estimates(
    objective: Objective, particles: int, tries: Sequence[Ints], task: tuple[Floats, int]
) -> Floats:
    points, rng, columns = task[0], np.random.default_rng(task[1]), []
    for part, own_tries in itertools.zip_longest(objective.parts, tries):
        own: Any = part.objective
        values, seed = own.named(points[:, part.places]), int(rng.integers(2**63))
        columns.append(own.estimates(values, len(points), particles, seed, own_tries))
    return np.column_stack(columns)


class Quadratic(NamedTuple):
    """Around the centre of a design, in its own coordinates.

    Attributes:
        curvature: Minus the second derivatives.
        slope_error, bend_error: The typical Monte Carlo error of a slope, and of a curvature.
    """

    gradient: Floats
    curvature: Floats
    slope_error: float
    bend_error: float


def terms_for(size: int, degree: int = 2) -> int:
    return math.comb(size + degree, degree)


def fitted(
    normals: Floats,
    root: Floats,
    log_likelihoods: Floats,
    supports: Sequence[Ints],
    cubic: bool = False,
) -> Quadratic:
    """From log-likelihoods by point and group, at offsets of `normals @ root.T`.

    Each group has a polynomial of its own, in the few parameters that it depends on.
    """
    size = normals.shape[1]
    gradient, curvature, variances = np.zeros(size), np.zeros((size, size)), np.zeros(2)
    for support, own in zip(supports, log_likelihoods.T, strict=True):
        if not support.size:
            continue
        basis = np.linalg.qr(root[support].T)[0]
        count, z = len(support), normals @ basis
        degree = 3 if cubic and len(z) >= _POINTS_A_TERM * terms_for(count, 3) else 2
        powers = [
            one for n in range(degree + 1)
            for one in itertools.combinations_with_replacement(range(count), n)
        ]  # fmt: skip
        design, own = np.column_stack([z[:, one].prod(axis=1) for one in powers]), _floored(own)
        inverse = np.linalg.pinv(design)
        coefficients, factors = inverse @ (own - own.max()), (inverse**2).sum(axis=1)
        bend = np.zeros((count, count))
        bend[np.triu_indices(count)] = -coefficients[1 + count : terms_for(count)]
        gradient += basis @ coefficients[1 : 1 + count]
        curvature += basis @ (bend + bend.T) @ basis.T
        misses = np.sum((own - own.max() - design @ coefficients) ** 2) / (len(z) - len(powers))
        of_terms = factors[1 : 1 + count].mean(), 2 * factors[1 + count : terms_for(count)].mean()
        variances += misses * np.array(of_terms) * [count / size, (count / size) ** 2]
    return Quadratic(gradient, curvature, *np.sqrt(variances).tolist())


def _floored(log_likelihoods: Floats) -> Floats:
    """A point that fails, or lies far below the rest, counts as low but does not set the fit."""
    finite = log_likelihoods[np.isfinite(log_likelihoods)]
    if not finite.size:
        return np.zeros(len(log_likelihoods))
    low, middle = np.quantile(finite, [0.1, 0.5])
    return np.asarray(np.maximum(log_likelihoods, min(4 * low - 3 * middle, middle - 5)))
