"""The probability of each count over time, from the master equation."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fitpop._core.arrays import Floats
from fitpop._core.display import Displayed, Summary, number, shown_times
from fitpop._core.errors import SettingError, positive_number, shorten, warn
from fitpop.analysis import _setting
from fitpop.model._model import Model
from fitpop.solvers._inputs import Values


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
    warnings: tuple[str, ...]

    @property
    def limits(self) -> dict[str, int]:
        return dict(zip(self.model.states, map(int, self.counts.max(axis=0)), strict=True))

    def mean(self, key: str) -> Floats:
        return np.array([p @ x for p, x in self._weighted(key)])

    def variance(self, key: str) -> Floats:
        return np.array([p @ (x - p @ x) ** 2 for p, x in self._weighted(key)])

    def quantile(self, key: str, level: float) -> Floats:
        """The least value that is not exceeded with the probability `level`."""
        level = _setting.quantile_level(level)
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
        if "t" in _setting.quantity(self.model, key).names:
            raise SettingError(f"{shorten(key)} uses t, so its values differ from time to time.")
        values, which = np.unique(next(self._weighted(key))[1], return_inverse=True)
        labels = values.astype(np.int64) if (values % 1 == 0).all() else values
        rows = np.array([np.bincount(which, p) for p in self.joint])
        return pd.DataFrame(rows, pd.Index(self.times, name="t"), pd.Index(labels, name=key))

    def to_frame(self) -> pd.DataFrame:
        """A row for each time, with each state's mean and sd, and the probability lost."""
        columns = {"t": self.times}
        for state in self.model.states:
            columns[f"mean {state}"] = self.mean(state)
            columns[f"sd {state}"] = np.sqrt(self.variance(state))
        return pd.DataFrame(columns | {"lost": self.lost})

    def _weighted(self, key: str) -> Iterator[tuple[Floats, Floats]]:
        """For each time, probabilities that sum to 1 and the values that they belong to."""
        expression = _setting.quantity(self.model, key)
        values = {**self.params, **dict(zip(self.model.states, self.counts.T, strict=True))}
        x = None
        for t, p in zip(self.times, self.joint, strict=True):
            if x is None or "t" in expression.names:
                x = _setting.measure(expression, values | {"t": t}, p.shape).copy()
            yield p / (p.sum() or np.nan), x

    def _summary(self) -> Summary:
        table = self.to_frame().iloc[shown_times(self.times)].map(number)
        heading = f"The master equation of {self.model.name}, {method(self.step, len(self.counts))}"
        return Summary(heading, (table,), self.warnings)


def method(step: float | None, size: int) -> str:
    return f"{'exact' if step is None else f'in steps of {step:g}'}, on {size:,} states"


def master_equation(
    model: Model,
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
    from fitpop.solvers._master.equation import solve
    from fitpop.solvers._master.state_space import Chain

    job = _setting.one_setting(model, params, initial, times)
    step = None if step is None else positive_number("step", step)
    found = solve(Chain.of(job, limits), step, lambda space, _, p: p[: space.size])
    warn(found.warnings)
    return Distribution(
        model,
        *_setting.named_values(job),
        job.times,
        step,
        found.space.counts,
        found.read,
        found.lost,
        found.warnings,
    )
