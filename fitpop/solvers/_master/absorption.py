"""Where a chain with constant rates ends up, and how long that takes, by solving linear systems."""

import contextlib
import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

from fitpop._core.arrays import Floats
from fitpop.solvers._master.equation import NEGLIGIBLE
from fitpop.solvers._master.state_space import StateSpace, TooLargeError
from fitpop.solvers._stochastic import jump_process

# Rounding leaks about 1e-16 of the probability at each event.
_MOST_EVENTS = 1e9
_WIDEST = 100_000


@dataclass(frozen=True)
class Absorption:
    """The probabilities `p` in the end, and the `mean` and `sd` of the time until then."""

    space: StateSpace
    p: Floats
    mean: float
    sd: float

    @property
    def lost(self) -> float:
        return float(self.p[self.space.size :].sum())


def absorption(space: StateSpace) -> Absorption | str:
    """In a space widened until its loss stops changing; or why it cannot be found."""
    found, change = _absorption_within(space), math.inf
    while isinstance(found, Absorption) and change > NEGLIGIBLE and found.space.size < _WIDEST:
        chain = found.space.chain.widened(found.p[found.space.size :], NEGLIGIBLE)
        wider: Absorption | str = ""
        with contextlib.suppress(TooLargeError):
            wider = _absorption_within(StateSpace(chain)) if chain else ""
        if not isinstance(wider, Absorption):
            break
        found, change = wider, found.lost - wider.lost
    return found


def _absorption_within(space: StateSpace) -> Absorption | str:
    # Factorising a lattice costs the cube of its cross-section, and Ctrl-C cannot stop it.
    dimensions = np.linalg.matrix_rank(jump_process.changes_by_flow(space.chain.model))
    if space.size ** (1 - 1 / dimensions) > 450:
        return f"{space.size:,} states are too many to solve for all time"
    generator = space.generator(0.0, 0.0)
    moves = generator.moves.copy()
    moves.eliminate_zeros()
    # A state is left for good if its class, of states that reach each other, has a way out.
    classes = connected_components(moves, connection="strong")[1]
    to, source = moves.nonzero()
    transient = np.isin(classes, classes[source[classes[to] != classes[source]]])
    p = space.at_start()
    if not transient.any():
        return Absorption(space, p, math.inf, math.inf)
    leaving = (sparse.diags_array(generator.exit) - moves).tocsc()[transient][:, transient]
    too_rare = "extinction is so slow that rounding would swamp it"
    try:
        factors = splu(leaving, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)
    except RuntimeError:
        return too_rare
    sojourn = factors.solve(p[transient])
    p = np.where(transient, 0, moves[:, transient] @ sojourn)
    if not (np.abs(sojourn) @ generator.exit[transient] < _MOST_EVENTS and abs(p.sum() - 1) < 1e-6):
        return too_rare
    space.require_sound(generator, p)
    mean = float(sojourn.sum())
    return Absorption(space, p, mean, math.sqrt(max(2 * factors.solve(sojourn).sum() - mean**2, 0)))
