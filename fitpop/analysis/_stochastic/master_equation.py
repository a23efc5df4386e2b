"""The distribution of each count, and of the time to extinction, from the master equation."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fitpop import solvers  # Its master equation loads SciPy, and so only when it is used.
from fitpop._core.arrays import Floats
from fitpop._core.display import Displayed, Summary, number, shown_times
from fitpop._core.doubts import Doubt, warn
from fitpop._core.errors import SettingError, positive_number, real_number, shorten
from fitpop.analysis import _inputs
from fitpop.analysis._stochastic.extinction import watched
from fitpop.model import Model
from fitpop.solvers import NONE, ModelOrFit, Values, Watched

_MOST_DENSE = 3000


@dataclass(frozen=True, eq=False, repr=False)
class Distribution(Displayed):
    """The solution of a master equation.

    A `key` is a state, or an expression of the states, the parameters and `t`. Means, variances
    and quantiles have a value for each time, and describe the probability that was not lost.

    Attributes:
        counts: A row for each state of the space, and a column for each state of the model.
        joint: The probability of each row of `counts`, with a row for each time.
        limits: The greatest count of each state in the space.
        lost: By each time, the probability of having left the space. No probability is too low by
            more than this, and none is too high.
    """

    model: Model
    params: Mapping[str, float]
    initial: Mapping[str, float]
    times: Floats
    step: float | None
    counts: Floats
    joint: Floats
    lost: Floats
    warnings: tuple[Doubt, ...]
    _chain: "solvers.Chain"

    @property
    def limits(self) -> dict[str, int]:
        return dict(zip(self.model.states, map(int, self.counts.max(axis=0)), strict=True))

    def mean(self, key: str) -> Floats:
        return np.array([p @ x for p, x in self._weighted(key)])

    def variance(self, key: str) -> Floats:
        return np.array([p @ (x - p @ x) ** 2 for p, x in self._weighted(key)])

    def quantile(self, key: str, level: float) -> Floats:
        """The least value that is not exceeded with the probability `level`."""
        level = _inputs.quantile_level(level)
        found = np.full(len(self.times), np.nan)
        order = np.arange(len(self.counts))
        for index, (p, x) in enumerate(self._weighted(key)):
            order = order[np.argsort(x[order], kind="stable")]  # Quick when already in order.
            reached = np.cumsum(p[order])
            if reached[-1] > 0:
                found[index] = x[order[np.searchsorted(reached, level * reached[-1])]]
        return found

    def probabilities(self, key: str) -> pd.DataFrame:
        """The probability of each value, with a row for each time and a column for each value."""
        if "t" in _inputs.summarised_quantity(self.model, key).names:
            raise SettingError(f"{shorten(key)} uses t, so its values differ from time to time.")
        values, which = np.unique(next(self._weighted(key))[1], return_inverse=True)
        labels = values.astype(np.int64) if (values % 1 == 0).all() else values
        rows = np.array([np.bincount(which, p) for p in self.joint])
        return pd.DataFrame(rows, pd.Index(self.times, name="t"), pd.Index(labels, name=key))

    def generator(self, t: float | None = None) -> Any:
        """Q of p′ = Qp, as a sparse matrix: the rate to each row of `counts` from each (column).

        A column falls short of summing to 0 by the rate of passing the limits. Rates that change
        need the time `t`.
        """
        from scipy import sparse

        first, last = self.times[[0, -1]]
        if t is None and self.model._depends_on_time:
            raise SettingError(f"The rates of {self.model.name} change with time. Give t=.")
        moment = first if t is None else real_number("t", t)
        if not first <= moment <= last:
            raise SettingError(f"t must lie between {first:g} and {last:g}, not {moment:g}.")
        space, size = solvers.StateSpace(self._chain), len(self.counts)
        rates = space.generator(moment, self._chain.schedule.phase(moment))
        return (rates.moves[:size, :size] - sparse.diags_array(rates.exit[:size])).tocsc()

    def transition_matrix(
        self, step: float | None = None, *, exact: bool = False, t: float | None = None
    ) -> pd.DataFrame:
        """The probability of moving to each count (row) from each (column) in one `step`.

        Args:
            step: By default that of the solution.
            exact: Give exp(step × Q) instead of I + step × Q.
            t: When the rates are taken, if they change. They are held for the step.
        """
        from scipy.linalg import expm

        length = positive_number("step", self.step if step is None else step)
        if len(self.counts) > _MOST_DENSE:
            raise SettingError(
                f"{len(self.counts):,} states are too many for a table, which holds "
                f"{_MOST_DENSE:,}. Give lower limits=, or use the sparse generator()."
            )
        order = np.lexsort(self.counts.T[::-1])
        rates = self.generator(t).toarray()[np.ix_(order, order)]
        fastest = -rates.diagonal().min()
        if not exact and length * fastest > 1 + 1e-12:
            raise SettingError(
                f"A step of {length:g} makes a probability negative. Use a step of at most "
                f"1 / {fastest:g}, or exact=True."
            )
        matrix = expm(length * rates) if exact else np.eye(len(rates)) + length * rates
        counts = pd.DataFrame(self.counts[order].astype(np.int64), columns=[*self.model.states])
        labels = counts.set_index([*self.model.states]).index
        return pd.DataFrame(np.maximum(matrix, 0), labels, labels)

    def to_frame(self) -> pd.DataFrame:
        """A row for each time, with each state's mean and sd, and the probability lost."""
        columns = {"t": self.times}
        for state in self.model.states:
            columns[f"mean {state}"] = self.mean(state)
            columns[f"sd {state}"] = np.sqrt(self.variance(state))
        return pd.DataFrame(columns | {"lost": self.lost})

    def _weighted(self, key: str) -> Iterator[tuple[Floats, Floats]]:
        """For each time, probabilities that sum to 1 and the values that they belong to."""
        expression = _inputs.summarised_quantity(self.model, key)
        values = {**self.params, **dict(zip(self.model.states, self.counts.T, strict=True))}
        x = None
        for t, p in zip(self.times, self.joint, strict=True):
            if x is None or "t" in expression.names:
                x = _inputs.finite_values(expression, values | {"t": t}, p.shape).copy()
            yield p / (p.sum() or np.nan), x

    def _summary(self) -> Summary:
        return _summary(self, f"The master equation of {self.model.name}", len(self.counts))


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
    warnings: tuple[Doubt, ...]

    def to_frame(self) -> pd.DataFrame:
        """A row for each time."""
        columns = {"probability": self.probability, "density": self.density, "lost": self.lost}
        return pd.DataFrame({"t": self.times} | columns)

    def _summary(self) -> Summary:
        title = f"Extinction of {' or '.join(self.of)} in {self.model.name} by the master equation"
        notes = [f"Mean time {number(self.mean, 7)}; sd {number(self.sd, 7)}."] * (self.mean > 0)
        notes += [
            f"{name} dies out{' first' * (len(self.of) > 1)} with probability {number(share)}."
            for name, share in self.shares.items()
            if share >= 0
        ]
        return _summary(self, title, self.size, *notes)


def master_equation(
    model: ModelOrFit,
    params: Values | None = None,
    initial: Values | None = None,
    times: ArrayLike | None = None,
    *,
    limits: Mapping[str, int] | None = None,
    step: float | None = None,
) -> Distribution:
    """Solve p′ = Qp for the probability p of each set of counts, where Q holds the flows' rates.

    Args:
        limits: The greatest count of some states. Probability that passes one is lost, and
            reported. The other states' limits are raised until they lose less than 1e-12.
        step: Multiply by the transition matrix I + step × Q, whose error is of first order,
            instead of taking the exact exponential of Q.
    """
    job = _inputs.single_job(model, params, initial, times)
    step = None if step is None else positive_number("step", step)
    found = solvers.solve(solvers.Chain.of(job, limits), step, lambda space, _, p: p[: space.size])
    warn(found.warnings)
    return Distribution(
        job.model,
        *_inputs.named_values(job),
        job.times,
        step,
        found.space.counts,
        found.read,
        found.lost,
        found.warnings,
        found.space.chain,
    )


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
    job = _inputs.single_job(model, params, initial, times)
    step = None if step is None else positive_number("step", step)
    names = watched(job.model, of)
    found = solvers.solve(solvers.Chain.of(job, limits, names), step, _extinct)
    mean, sd, shares, doubts = _absorption_moments(found.space, names)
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


def _extinct(space: "solvers.StateSpace", generator: "solvers.Generator", p: Floats) -> Floats:
    ended = np.flatnonzero(space.causes != NONE)
    return np.array([p[ended].sum(), generator(p)[ended].sum()])


def _absorption_moments(
    space: "solvers.StateSpace", names: tuple[str, ...]
) -> tuple[float, float, list[float], tuple[Doubt, ...]]:
    """The mean and sd of the time, the share of each of `names`, and doubts about them."""
    is_timed = space.chain.model._depends_on_time
    end = "the rates depend on t" if is_timed else solvers.absorption(space)
    if isinstance(end, str):
        finding = (
            f"The mean, sd and shares are not given, because {end}. "
            "The probabilities at the given times hold."
        )
        doubt = Doubt("no-moments", finding, subject=names)
        return math.nan, math.nan, [math.nan] * len(names), (doubt,)
    p, causes = end.p[: end.space.size], end.space.causes
    shares = [min(float(p[causes == cause].sum()), 1.0) for cause in range(len(names))]
    mean, sd = (math.inf, math.inf) if p[causes == NONE].any() else (end.mean, end.sd)
    if end.lost <= solvers.DOUBTFUL:
        return mean, sd, shares, ()
    finding = (
        f"In the long run, counts pass the limits before any extinction with probability "
        f"{end.lost:.3g}. So the mean and sd are not given, and each share may be too low by up "
        "to that much."
    )
    advice = "Unless the population can grow for ever, raise limits=."
    return math.nan, math.nan, shares, (Doubt("no-moments", finding, advice, names),)


def _summary(
    result: Distribution | ExtinctionDistribution, title: str, size: int, *notes: str
) -> Summary:
    method = "exact" if result.step is None else f"in steps of {result.step:g}"
    table = result.to_frame().iloc[shown_times(result.times)].map(number)
    return Summary(f"{title}, {method}, on {size:,} states", (table,), (*notes, *result.warnings))
