"""Runs that stop at each of a job's times, where some may take the place of others."""

from collections.abc import Iterable

import numpy as np

from fitpop._core.arrays import Floats, Ints
from fitpop._core.limits import require_room
from fitpop._core.workers import heed
from fitpop.compiler import cache
from fitpop.solvers._solver import Job
from fitpop.solvers._stochastic import run_table as table
from fitpop.solvers._stochastic.jump_process import changes_by_flow, jumps_of, stops_between
from fitpop.solvers._stochastic.replicates import (
    Runs,
    Stochastic,
    budget_of,
    streams_of,
    why_failed,
)


class Particles:
    """`copies` runs for each of a job's members, one member after another.

    It holds addresses, so it is used in the process that made it.

    Attributes:
        failure: When the first run to fail did so, and why.
    """

    def __init__(
        self, job: Job, solver: Stochastic, copies: int, counts: Floats, seed: int
    ) -> None:
        """`counts` has the initial states of every run."""
        model, size = job.model, len(counts)
        solver._require_suitable(job)
        columns, states = len(model._system.columns), len(model.states)
        require_room(size * (columns + 3 * states + table.COLUMNS + 4))
        self.job, self.solver, self.failure = job, solver, ""
        params = job.params.repeat(copies, axis=0)
        self.runs = Runs.at_start(job, params, counts, streams_of(seed, slice(0, size)), 2)
        self.runs.places[:, table.MEMBER] = np.arange(size) // copies
        stops = stops_between(model, job.times, job.params, job.curves)
        self._jumps = jumps_of(model, stops, job.times[-1] - job.times[0])
        self._shared = changes_by_flow(model), np.zeros((0, states))
        self._kernel = solver._kernel(model, np.zeros((3, len(model.flows))))
        self._differ_in_counts_alone = copies > 1 and not model._system.has_jumps
        self._budget = budget_of(model, solver)
        self._resampling = cache.driver("solvers._stochastic.drivers.resampling")

    @property
    def members(self) -> Ints:
        """The member that each run descends from."""
        return self.runs.places[:, table.MEMBER].astype(np.int64)

    @property
    def state(self) -> tuple[Floats, ...]:
        """All that a run is, but for its stream. Each array has a row for each run."""
        return self.runs.params[:, 0], self.runs.counts, self.runs.places

    def advance(self, index: int, idle: np.ndarray) -> None:
        """Take the runs to `times[index]`, but for the sets of them that are `idle`.

        The runs are split evenly among the sets, and a set becomes idle when one of its runs fails.
        """
        places, times = self.runs.places, self.job.times[[max(index - 1, 0), index]]
        status = places.reshape(len(idle), -1, table.COLUMNS)[..., table.STATUS]
        self._resampling.restart(places, idle)
        while True:
            heed()
            self._kernel(self._budget, self._jumps, (times, *self._shared), tuple(self.runs))
            is_over = status == table.FINISHED
            if is_over.all():
                return
            has_failed = status > table.EXTINCT
            if has_failed.any() and not self.failure:
                run = int(has_failed.argmax())
                reason = why_failed(self.job, self.solver, self.runs, run, int(self.members[run]))
                self.failure = (
                    f"{self.solver} fails at t = {places[run, table.TIME]:.6g}. " + reason
                )
            idle |= has_failed.any(axis=1)
            status[idle] = table.FINISHED

    def resample(self, weights: Floats, lots: Floats, also: Iterable[Floats]) -> Ints:
        """Renew each row of `weights`, whose mean is 1, and return each run's parent.

        The arrays in `also` have a row for each run, which goes with it.
        """
        parents, room = np.empty(weights.size, np.int64), np.empty(weights.shape[1], np.int64)
        self._resampling.choose(weights, lots, room, parents)
        own = (self.runs.counts,) if self._differ_in_counts_alone else self.state
        for rows in (*own, *also):
            self._resampling.inherit(rows, parents)
        return parents
