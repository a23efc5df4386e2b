"""The distribution of the time to extinction, from the master equation."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fitpop._core.arrays import Floats
from fitpop._core.display import Displayed, Summary, number, shown_times
from fitpop._core.errors import positive_number, warn
from fitpop.analysis import _setting
from fitpop.analysis._distribution import method
from fitpop.analysis._extinction import watched
from fitpop.model._model import Model
from fitpop.solvers._inputs import ModelOrFit, Values
from fitpop.solvers._stochastic.jump_process import Watched
from fitpop.solvers._stochastic.run_table import NONE

if TYPE_CHECKING:
    from fitpop.solvers._master.state_space import Generator, StateSpace


@dataclass(frozen=True, eq=False, repr=False)
class ExtinctionDistribution(Displayed):
    """When the first extinction comes, with no Monte Carlo error.

    `mean`, `sd` and `shares` cover all time, not only `times`. Where they cannot be found they
    are NaN, and a warning says why.

    Attributes:
        of: The states, or sums of states, that were watched.
        probability: For each time, the probability of an extinction by then.
        density: Its rate of change.
        lost: By each time, the probability lost to truncation. `probability` is too low by at most
            this.
        mean: The mean time from the start; infinity if extinction may never come.
        shares: For each of `of`, the probability that it is the first to die out.
        size: How many states the space has.
    """

    model: Model
    of: tuple[str, ...]
    times: Floats
    step: float | None
    size: int
    probability: Floats
    density: Floats
    lost: Floats
    mean: float
    sd: float
    shares: Mapping[str, float]
    warnings: tuple[str, ...]

    def to_frame(self) -> pd.DataFrame:
        """A row for each time."""
        columns = {"probability": self.probability, "density": self.density, "lost": self.lost}
        return pd.DataFrame({"t": self.times} | columns)

    def _summary(self) -> Summary:
        heading = (
            f"Extinction of {' or '.join(self.of)} in {self.model.name} by the master equation, "
            f"{method(self.step, self.size)}"
        )
        notes = [f"Mean time {number(self.mean, 7)}; sd {number(self.sd, 7)}."] * (self.mean > 0)
        notes += [
            f"{name} dies out{' first' * (len(self.of) > 1)} with probability {number(share)}."
            for name, share in self.shares.items()
            if share >= 0
        ]
        table = self.to_frame().iloc[shown_times(self.times)].map(number)
        return Summary(heading, (table,), (*notes, *self.warnings))


def extinction_distribution(
    model: ModelOrFit,
    params: Values | None = None,
    initial: Values | None = None,
    times: ArrayLike | None = None,
    *,
    of: Watched | None = None,
    limits: Mapping[str, int] | None = None,
    step: float | None = None,
) -> ExtinctionDistribution:
    """Solve the master equation of a model that halts at its first extinction.

    Args:
        of: What may die out, as for `extinction`.
        limits: The greatest count of some states, as for `master_equation`.
        step: The step of the transition matrix, as for `master_equation`.
    """
    from fitpop.solvers._master.equation import solve
    from fitpop.solvers._master.state_space import Chain

    job = _setting.one_setting(model, params, initial, times)
    step = None if step is None else positive_number("step", step)
    names = watched(job.model, of)
    found = solve(Chain.of(job, limits, names), step, _extinct)
    mean, sd, shares, doubts = _absorption_moments(found.space, len(names))
    probability, density = found.read.T
    result = ExtinctionDistribution(
        job.model,
        names,
        job.times,
        step,
        found.space.size,
        np.minimum(probability, 1),
        density,
        found.lost,
        mean,
        sd,
        dict(zip(names, shares, strict=True)),
        found.warnings + doubts,
    )
    warn(result.warnings)
    return result


def _extinct(space: "StateSpace", generator: "Generator", p: Floats) -> Floats:
    ended = np.flatnonzero(space.culprits != NONE)
    return np.array([p[ended].sum(), generator(p)[ended].sum()])


def _absorption_moments(
    space: "StateSpace", groups: int
) -> tuple[float, float, list[float], tuple[str, ...]]:
    """The mean and sd of the time, each group's share, and doubts about them."""
    from fitpop.solvers._master.absorption import fate
    from fitpop.solvers._master.equation import DOUBTFUL

    end = "the rates depend on t" if space.chain.model._depends_on_time else fate(space)
    if isinstance(end, str):
        doubt = (
            f"The mean, sd and shares are not given, because {end}. "
            "The probabilities at the given times hold."
        )
        return math.nan, math.nan, [math.nan] * groups, (doubt,)
    p, culprits = end.p[: end.space.size], end.space.culprits
    shares = [min(float(p[culprits == group].sum()), 1.0) for group in range(groups)]
    mean, sd = (math.inf, math.inf) if p[culprits == NONE].any() else (end.mean, end.sd)
    if end.lost <= DOUBTFUL:
        return mean, sd, shares, ()
    doubt = (
        f"In the long run, counts pass the limits before any extinction with probability "
        f"{end.lost:.3g}. So the mean and sd are not given, and each share may be too low by up "
        "to that much. Unless the population can grow for ever, raise limits=."
    )
    return math.nan, math.nan, shares, (doubt,)
