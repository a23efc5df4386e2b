"""Whether chains have mixed. A chain is an array by row, ensemble and walker.

Ranks, folding and splitting follow Vehtari, Gelman, Simpson, Carpenter and Bürkner (2021).
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft, special

from fitpop._core.arrays import Bools, Floats

# The draws must span this many autocorrelation times, as emcee's authors advise.
TIMES_NEEDED = 50
R_HAT_LIMIT = 1.01
_FEWEST_ROWS = 4
# A walker is expected to cross the median once others typically have this often.
_CROSSINGS = 12


class Mixing(NamedTuple):
    """Of one quantity, with `tau` in rows. Both are NaN where they cannot be measured."""

    tau: float
    r_hat: float


def mixing(chain: Floats) -> Mixing:
    if len(chain) < _FEWEST_ROWS or np.isnan(chain).any() or chain.min() == chain.max():
        return Mixing(math.nan, math.nan)
    scores = normal_scores(chain)
    # Distances from the median show ensembles that agree on the centre but not on the spread.
    folded = normal_scores(np.abs(scores))
    return Mixing(autocorrelation_time(scores), float(np.fmax(_r_hat(scores), _r_hat(folded))))


def is_long_enough(chain: Floats) -> bool:
    """The first condition of convergence alone, which is quicker than `mixing`."""
    if len(chain) < TIMES_NEEDED:
        return False
    return len(chain) >= TIMES_NEEDED * autocorrelation_time(normal_scores(chain))


def normal_scores(chain: Floats) -> Floats:
    """Each value's rank as a normal quantile, so that heavy tails do no harm."""
    _, places, counts = np.unique(chain.ravel(), return_inverse=True, return_counts=True)
    scores: Floats = special.ndtri((counts.cumsum() - counts / 2) / chain.size)[places]
    return scores.reshape(chain.shape)


def autocorrelation_time(chain: Floats) -> float:
    """In rows, by Geyer's initial monotone sequence, and never below one.

    Deviations are from the mean of all walkers, not each one's own, so that walkers that sit
    apart lengthen the time. emcee's estimate does not see them.
    """
    rows = len(chain)
    deviations = (chain - chain.mean()).reshape(rows, -1).T
    length = fft.next_fast_len(2 * rows, real=True)
    power = (np.abs(fft.rfft(deviations, length)) ** 2).sum(axis=0)
    covariance = fft.irfft(power, length)[:rows] / np.arange(rows, 0, -1)
    if not covariance[0] > 0:
        return math.nan
    pairs = covariance[: rows // 2 * 2].reshape(-1, 2).sum(axis=1) / covariance[0]
    return max(2 * float(np.minimum.accumulate(pairs).clip(0).sum()) - 1, 1.0)


def _r_hat(chain: Floats) -> float:
    """Each half of each ensemble counts as one chain: walkers interact, and ensembles do not."""
    half = len(chain) // 2
    halves = np.concatenate([chain[:half], chain[-half:]], axis=1)
    with np.errstate(all="ignore"):
        ratio = halves.mean(axis=(0, 2)).var(ddof=1) / halves.var(axis=(0, 2)).mean()
    return float(np.sqrt(1 + ratio))


def stuck_walkers(points: Floats) -> tuple[Bools, Bools]:
    """By ensemble and walker: those that never moved, and the others that keep apart.

    `points` has a last axis of parameters. A walker keeps apart if it stays on one side of a
    parameter's median while the typical walker crosses it many times.
    """
    still = (points == points[0]).all(axis=(0, 3)) & (len(points) >= TIMES_NEEDED)
    above = points > np.median(points, axis=(0, 1, 2))
    crossings = (above[1:] != above[:-1]).sum(axis=0)
    expected = np.median(crossings, axis=(0, 1)) >= _CROSSINGS
    return still, ((crossings == 0) & expected).any(axis=2) & ~still


def stuck_for(points: Floats) -> int:
    """The most rows that a walker stayed put, if that is far too long, as after a lucky estimate.

    `points` is by row, ensemble, walker and parameter.
    """
    moved = (points[1:] != points[:-1]).any(axis=3).reshape(len(points) - 1, points[0, ..., 0].size)
    stays = np.concatenate([np.diff([-1, *np.flatnonzero(one), len(one)]) for one in moved.T])
    return int(stays.max()) if stays.max() > max(len(points) / 4, TIMES_NEEDED) else 0
