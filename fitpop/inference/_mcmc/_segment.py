"""What a way of moving walkers is given, and what it gives back."""

from collections.abc import Callable
from typing import NamedTuple

from fitpop._core.arrays import Floats
from fitpop.inference._mcmc._density import Density


class Segment(NamedTuple):
    """A task. `history` holds earlier draws of this ensemble alone, so ensembles stay separate.

    Attributes:
        log_density: What was stored for each of `positions`.
        tuning: What the ensemble's last segment returned. At first it is one zero.
    """

    positions: Floats
    log_density: Floats
    history: Floats
    tuning: Floats
    steps: int
    thin: int
    seed: tuple[int, ...]


class Draws(NamedTuple):
    """Every `thin`-th step of a segment, by step and walker, and how many moves were accepted."""

    points: Floats
    log_density: Floats
    accepted: int
    tuning: Floats


class Moves(NamedTuple):
    """A way to advance an ensemble. Its draws depend on the segment alone, wherever it runs.

    Attributes:
        walkers: For a number of parameters, the least and the usual size of an ensemble.
    """

    advance: Callable[[Density, Segment], Draws]
    walkers: Callable[[int], tuple[int, int]]
