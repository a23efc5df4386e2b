"""The state of a run between two segments of steps, and how it advances by one segment."""

import functools
from collections.abc import Callable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fitpop._core.arrays import Floats
from fitpop._core.parallel import run_tasks
from fitpop._core.progress import listening
from fitpop.inference._mcmc.density import Density

# A longer run is thinned. It is long because its steps are alike, so little is lost.
MOST_ROWS = 1024
_SHORTEST_SEGMENT, _LONGEST_SEGMENT = 32, 512
# About how many earlier draws shape a segment's coordinates and proposals.
_HISTORY = 4096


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


def thinning(steps: int) -> int:
    """How many steps lie between the stored rows of a run: a power of two."""
    return 1 << (max(steps - 1, 0) // MOST_ROWS).bit_length()


def warm_up(rows: int) -> int:
    """How many of the first rows are left out of the draws."""
    return rows // 3


@dataclass(frozen=True, eq=False)
class Run:
    """All that the next segment depends on. Random numbers come from the seed and `steps`.

    `points` and `log_density` are by row, ensemble and walker. Row 0 is the start, and row i is
    step i times `thinning(steps)`. `tuning` is what the moves keep, with a row for each ensemble.
    """

    seed: int
    steps: int
    accepted: int
    support: Floats
    points: Floats
    log_density: Floats
    tuning: Floats

    @property
    def next_stop(self) -> int:
        """Where the next segment ends. The stops are the same whatever the budget."""
        power_of_two = 1 << max(self.steps.bit_length() - 1, 0)
        length = min(max(power_of_two // 4, _SHORTEST_SEGMENT), _LONGEST_SEGMENT)
        return self.steps + max(length, thinning(self.steps + 1))

    def advanced(
        self, density: Density, moves: Moves, stop: int, executor: Executor | None
    ) -> "Run":
        thin, length = thinning(stop), stop - self.steps
        tasks = [
            Segment(
                *last,
                self._history(at),
                self.tuning[at],
                length,
                thin,
                (self.seed, 2, at, self.steps),
            )
            for at, last in enumerate(zip(self.points[-1], self.log_density[-1], strict=True))
        ]
        with listening(None):  # The caller announces steps, not ensembles.
            work = functools.partial(moves.advance, density)
            draws = list(run_tasks(work, tasks, label="Ensembles", executor=executor))
        kept = slice(None, None, thin // thinning(self.steps))
        points, log_density, accepted, tuning = zip(*draws, strict=True)
        return Run(
            self.seed,
            stop,
            self.accepted + sum(accepted),
            self.support,
            np.concatenate([self.points[kept], np.stack(points, axis=1)]),
            np.concatenate([self.log_density[kept], np.stack(log_density, axis=1)]),
            np.stack(tuning),
        )

    def _history(self, ensemble: int) -> Floats:
        """The later half of an ensemble's draws. As it grows, the proposals change ever less."""
        later = self.points[len(self.points) // 2 :, ensemble]
        every = -(-later.shape[0] * later.shape[1] // _HISTORY)
        return later[::-every].reshape(-1, later.shape[2])
