"""Means, variances and quantiles of many stochastic runs, whose paths are not kept."""

import itertools
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fitpop._core.arrays import Floats, Ints
from fitpop._core.calendar import NO_DATES
from fitpop._core.display import Displayed, Summary, number, shown_times
from fitpop._core.doubts import Doubt, warn
from fitpop._core.errors import SettingError, shorten, unknown_name
from fitpop._core.limits import require_room
from fitpop.analysis import _inputs
from fitpop.model import Expression, Model
from fitpop.solvers import Job, ModelOrFit, Replicates, Solver, Stochastic, Values

_BATCH = 4096


@dataclass(frozen=True, eq=False, repr=False)
class Ensemble(Displayed):
    """Summaries of stochastic runs. Each method gives an array with a value for each time.

    Attributes:
        quantities: The states or expressions that were summarised.
        seed: The seed, given or drawn, that repeats the runs.
        limited: How many draws tau-leaping cut back to keep a state from going below zero.
    """

    model: Model
    solver: Stochastic
    params: Mapping[str, float]
    initial: Mapping[str, float]
    times: Floats
    quantities: tuple[str, ...]
    replicates: int
    seed: int
    limited: int
    warnings: tuple[Doubt, ...]
    _mean: Floats
    _variance: Floats
    # By quantity and time: sorted values, and how many runs lie at or below each.
    _marks: Floats
    _ranks: Ints
    _job: Job

    def mean(self, key: str) -> Floats:
        return np.array(self._mean[self._index(key)])

    def variance(self, key: str) -> Floats:
        return np.array(self._variance[self._index(key)])

    def stderr(self, key: str) -> Floats:
        """The Monte Carlo error of the mean."""
        return np.sqrt(self.variance(key) / self.replicates)

    def quantile(self, key: str, level: float) -> Floats:
        """The least value that the share `level` of the runs do not exceed.

        Beyond 4,096 runs it is rounded up to a value that one of the first 4,096 took, or to the
        greatest of all. That moves the level by about 0.0002.
        """
        index = self._index(key)
        at = (self._ranks[index] < _inputs.rank(level, self.replicates)).sum(axis=1)
        return np.array(self._marks[index, np.arange(len(at)), at])

    def to_frame(self) -> pd.DataFrame:
        """A row for each quantity and time."""
        frames = [
            pd.DataFrame(
                {"quantity": key, "t": self.times, "mean": self.mean(key)}
                | {"stderr": self.stderr(key), "sd": np.sqrt(self.variance(key))}
                | {f"{level:.0%}": self.quantile(key, level) for level in (0.05, 0.5, 0.95)}
            )
            for key in self.quantities
        ]
        return pd.concat(frames, ignore_index=True)

    def _index(self, key: str) -> int:
        known = ["".join(quantity.split()) for quantity in self.quantities]
        if (wanted := "".join(str(key).split())) not in known:
            raise SettingError(
                f"{unknown_name('quantity', key, self.quantities)} The paths were not kept: "
                "name any other in quantities=."
            )
        return known.index(wanted)

    def _summary(self) -> Summary:
        columns = {"t": self.times}
        for key in self.quantities:
            columns |= {f"mean {key}": self.mean(key), f"sd {key}": np.sqrt(self.variance(key))}
        table = pd.DataFrame(columns).iloc[shown_times(self.times)]
        runs = f"{self.replicates:,} runs of {self.model.name} by {self.solver}"
        notes = (*self.solver._notes(self.limited), *self.warnings)
        return Summary(f"{runs}; seed {self.seed}", (table.map(number, digits=4),), notes)


def ensemble(
    model: ModelOrFit,
    params: Values | None = None,
    initial: Values | None = None,
    times: ArrayLike | None = None,
    solver: Solver | None = None,
    *,
    quantities: str | Sequence[str] | None = None,
    replicates: int = 1000,
    seed: int | None = None,
    executor: Executor | None = None,
) -> Ensemble:
    """Summarise the runs that `simulate` would make, in memory that does not grow with them.

    Args:
        solver: `Gillespie()`, the default, `TauLeap(step)` or `EulerMultinomial(step)`.
        quantities: States, or expressions such as "E + I". By default, every state.
    """
    job = _inputs.single_job(model, params, initial, times)
    job = _inputs.replicated(job, replicates, seed, executor)
    result = summarise(job, _inputs.stochastic_solver(solver), quantities)
    warn(result.warnings)
    return result


def summarise(job: Job, solver: Stochastic, quantities: str | Sequence[str] | None) -> Ensemble:
    keys = job.model.states if quantities is None else quantities
    keys = [keys] if isinstance(keys, str) else keys
    if not isinstance(keys, Sequence) or not keys:
        raise SettingError(f"quantities must list states or expressions, not {shorten(keys)}.")
    expressions = [_inputs.summarised_quantity(job.model, key) for key in dict.fromkeys(keys)]
    runs = Replicates(job, solver)
    batches = _batches(runs, expressions)
    first = next(batches)
    # Sums about a typical value lose no digits, however large the counts.
    centre = first[..., first.shape[-1] // 2].copy()
    marks = np.concatenate([first, first[..., -1:]], axis=-1)
    ranks = np.zeros(marks.shape, np.int64)
    sums, squares = np.zeros((2, *centre.shape))
    for batch in itertools.chain([first], batches):
        marks[..., -1] = np.maximum(marks[..., -1], batch[..., -1])
        for cell in np.ndindex(centre.shape):
            ranks[cell][:-1] += np.searchsorted(batch[cell], marks[cell][:-1], "right")
        batch -= centre[..., None]
        sums += batch.sum(axis=-1)
        squares += np.einsum("...i,...i", batch, batch)
    count = ranks[..., -1] = runs.count
    return Ensemble(
        job.model,
        solver,
        *_inputs.named_values(job),
        job.times,
        tuple(expression.text for expression in expressions),
        count,
        runs.seed,
        runs.limited,
        job.doubts + runs.doubts(),
        centre + sums / count,
        np.maximum(squares - sums**2 / count, 0) / (count - 1),
        marks,
        ranks,
        replace(job, executor=None, calendar=NO_DATES),
    )


def _batches(replicates: Replicates, expressions: Sequence[Expression]) -> Iterator[Floats]:
    """Values by quantity and time, each sorted over a batch of runs. One array is used again."""
    job = replicates.job
    shape = len(expressions), len(job.times), min(_BATCH, replicates.count)
    require_room(3 * shape[0] * shape[1] * shape[2])
    batch, filled = np.empty(shape), 0
    fixed: dict[str, object] = {**_inputs.named_values(job)[0], "t": job.times}
    fixed |= {name: curve.at(job.times)[0, 0] for name, curve in job.curves.items()}
    for block, runs in replicates.blocks():
        left = runs.out
        while len(left):
            taken, left = left[: shape[2] - filled], left[shape[2] - filled :]
            values = fixed | dict(zip(job.model.states, taken.swapaxes(0, 1), strict=True))
            for rows, expression in zip(batch, expressions, strict=True):
                measured = _inputs.finite_values(expression, values, (len(taken), shape[1]))
                rows[:, filled : filled + len(taken)] = measured.T
            filled += len(taken)
            if filled == shape[2] or (block.stop == replicates.count and not len(left)):
                batch[..., :filled].sort()
                yield batch[..., :filled]
                filled = 0
