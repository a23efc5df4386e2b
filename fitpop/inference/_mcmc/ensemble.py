"""One ensemble of walkers, advanced by emcee for one segment of steps.

The mixture of moves is fitpop's own: 60% independence proposals from a multivariate t fitted to
earlier draws, 30% differential evolution (ter Braak 2006), 10% stretch (Goodman and Weare 2010).
"""

from typing import Any

import numpy as np

from fitpop._core.arrays import Floats
from fitpop.inference._mcmc.density import Density, most_normal
from fitpop.inference._mcmc.run import Draws, Moves, Segment
from fitpop.parameters import Coordinates

# The degrees of freedom of the independent proposal. Its tails must outweigh the posterior's.
_FREEDOM = 6


def _advance(density: Density, segment: Segment) -> Draws:
    import emcee

    with np.errstate(all="ignore"):
        coordinates = most_normal(segment.history, density.lower, density.upper)

        def log_density(u: Floats) -> Any:
            x, log_slopes = coordinates.natural(u)
            return density(x) + log_slopes.sum(axis=1)

        start = coordinates.free(segment.positions)
        # Differential evolution and stretches follow any shape. Independent proposals forget the
        # past in one step where the posterior is near normal. DESnookerMove is wrong in 3.1.6.
        independent = emcee.moves.MHMove(StudentProposal(coordinates.free(segment.history)))
        moves = [(independent, 0.6), (emcee.moves.DEMove(), 0.3), (emcee.moves.StretchMove(), 0.1)]
        sampler = emcee.EnsembleSampler(*start.shape, log_density, moves=moves, vectorize=True)
        # Even when vectorised, emcee unpacks the results walker by walker, in search of blobs.
        sampler.compute_log_prob = lambda u: (log_density(u), None)
        # emcee has no seed, and ignores a state of the wrong kind without a word.
        words = np.random.SeedSequence(segment.seed).generate_state(8)
        state = emcee.State(start, random_state=np.random.RandomState(words).get_state())
        # The check refuses a very narrow ridge, which these moves can follow.
        sampler.run_mcmc(state, segment.steps, skip_initial_state_check=True)
        return _in_parameters(sampler, coordinates, start, segment)


def _in_parameters(sampler: Any, coordinates: Coordinates, start: Floats, task: Segment) -> Draws:
    u = sampler.get_chain(thin=task.thin)
    x, log_slopes = (a.reshape(u.shape) for a in coordinates.natural(u.reshape(-1, u.shape[2])))
    # Rounding on the way there and back must not make a stuck walker seem to move.
    points = np.where(u == start, task.positions, x)
    log_density = sampler.get_log_prob(thin=task.thin) - log_slopes.sum(axis=2)
    return Draws(points, log_density, int(sampler.backend.accepted.sum()), task.tuning)


class StudentProposal:
    """Draws from a multivariate t with the centre and the covariance of `points`."""

    def __init__(self, points: Floats) -> None:
        self.centre, spread = points.mean(axis=0), points.std(axis=0)
        spread = np.where(spread > 0, spread, 1.0)
        scaled = (points - self.centre) / spread
        values, vectors = np.linalg.eigh(scaled.T @ scaled / len(points))
        widths = np.sqrt(np.maximum(values, 1e-14) * (_FREEDOM - 1) / _FREEDOM)
        self.colour = (spread[:, None] * vectors * widths).T
        self.whiten = vectors / widths / spread[:, None]

    def __call__(self, current: Floats, random: Any) -> tuple[Floats, Floats]:
        """The proposals, and log q(current) − log q(proposal) for each."""
        count, size = current.shape
        new = random.standard_normal((count, size))
        new *= np.sqrt(_FREEDOM / random.chisquare(_FREEDOM, (count, 1)))
        old = (current - self.centre) @ self.whiten
        ratio = (_FREEDOM + (new**2).sum(axis=1)) / (_FREEDOM + (old**2).sum(axis=1))
        return self.centre + new @ self.colour, (_FREEDOM + size) / 2 * np.log(ratio)


def _walkers(parameters: int) -> tuple[int, int]:
    return max(8, 2 * parameters), max(64, 4 * parameters)


ENSEMBLE = Moves(_advance, _walkers)
