"""A problem as a function of a vector, with its gradient and curvature."""

import copy
import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from fitpop._core.arrays import Bools, Floats
from fitpop._core.errors import shorten
from fitpop.likelihood._predictor import Predictor
from fitpop.likelihood._series import Series
from fitpop.parameters._param import Param
from fitpop.solvers._deterministic.propagator import Deterministic

# Residuals below this share of the data count as none, when a search asks how close is enough.
_NOISELESS = 1e-5
# Two searches within this much log-likelihood of each other found the same optimum.
_SAME_OPTIMUM = 1e-3


class Local(NamedTuple):
    """The objective around `x`. `curvature` is the Gauss-Newton or Fisher matrix."""

    x: Floats
    value: float
    gradient: Floats
    curvature: Floats


class Objective:
    """The sum of squares, or the negative log-likelihood. It is infinite where the model fails.

    A vector `x` holds the estimated parameters in the order of `names`.
    """

    def __init__(
        self,
        predictor: Predictor,
        series: Sequence[Series],
        free: Mapping[str, Param],
        fixed: Mapping[str, float],
    ) -> None:
        self.predictor, self.series = predictor, tuple(series)
        self.names = tuple(free)
        self.fixed = {name: np.float64(value) for name, value in fixed.items()}
        self.start = np.array([param.start for param in free.values()])
        self.lower = np.array([param.lower for param in free.values()])
        self.upper = np.array([param.upper for param in free.values()])
        self.is_least_squares = series[0].noise is None
        self.description = "sum of squares" if self.is_least_squares else "negative log-likelihood"
        self.observations = sum(len(one.observed) for one in series)
        self.seeds = dict(zip(self.names, np.eye(len(free))[:, :, None], strict=True))
        squares = sum(_sum_of_squares(one, 0.0) for one in series)
        self._least_variance = _NOISELESS**2 * (float(squares) or 1.0) / self.observations

    def with_observed(self, observed: Sequence[Floats]) -> "Objective":
        """The same objective with other values in each series."""
        changed = copy.copy(self)
        changed.series = tuple(
            dataclasses.replace(one, observed=values)
            for one, values in zip(self.series, observed, strict=True)
        )
        return changed

    def with_solver(self, solver: Deterministic) -> "Objective":
        changed = copy.copy(self)
        changed.predictor = copy.copy(self.predictor)
        changed.predictor.propagator = self.predictor.propagator.with_solver(solver)
        return changed

    def named(self, x: Floats) -> dict[str, Any]:
        """All parameters by name: numbers for a vector, and columns for a vector in each row."""
        columns = x if x.ndim == 1 else x.T[:, :, None]
        return {**self.fixed, **dict(zip(self.names, columns, strict=True))}

    def unit(self, value: float) -> float:
        """The change of the objective, near `value`, that is worth one unit of log-likelihood."""
        return 2 * max(self.variance(value), self._least_variance) if self.is_least_squares else 1

    def leeway(self, value: float) -> float:
        """How far the objective may lie from `value` and still be at the same optimum."""
        return _SAME_OPTIMUM * self.unit(value)

    def on_bound(self, x: Floats) -> Bools:
        """Which parameters lie on a bound, for a vector or for a vector in each row."""
        return (x <= self.lower) | (x >= self.upper)

    def variance(self, value: float) -> float:
        """For least squares, the variance of the noise that a sum of squares implies."""
        return value / max(self.observations - len(self.names), 1)

    def value(self, x: Floats) -> float:
        return float(self.at(self.named(x), 1)[0])

    def values(self, points: Floats) -> Floats:
        """The objective at each row of `points`, on the ensemble path."""
        return self.at(self.named(points), len(points))

    def at(self, values: Mapping[str, Any], members: int) -> Floats:
        return self.score(values, self.means(values, members))

    def means(self, values: Mapping[str, Any], members: int = 1) -> list[Floats]:
        """For each series, the model's values by member and scored row."""
        return self.predictor.means(values, self.predictor.solve(values, members))

    def score(self, values: Mapping[str, Any], means: Sequence[Floats]) -> Floats:
        """The objective of each member's `means`."""
        with np.errstate(all="ignore"):
            total = sum(
                _score(one, mean, values) for one, mean in zip(self.series, means, strict=True)
            )
        return np.where(np.isfinite(total), total, np.inf)

    def of_constants(self, x: Floats) -> float:
        """The objective if each series were predicted by its own average."""
        averages = [
            np.full((1, len(one.observed)), np.average(one.observed, weights=one.weights))
            for one in self.series
        ]
        return float(self.score(self.named(x), averages)[0])

    def linearise(self, x: Floats) -> Local:
        """The value, the exact gradient and the curvature."""
        values = self.named(x)
        solved = self.predictor.solve(values, seeds=self.seeds)
        value, gradient, curvature = 0.0, np.zeros(len(x)), np.zeros((len(x), len(x)))
        with np.errstate(all="ignore"):
            for index, one in enumerate(self.series):
                mean, jacobian = self.predictor.slopes(index, values, self.seeds, solved)
                if one.noise is None or one.spread is None:
                    weighted = jacobian if one.weights is None else jacobian * one.weights
                    value += _sum_of_squares(one, mean)
                    gradient += 2 * (weighted @ (mean - one.observed))
                    curvature += 2 * (weighted @ jacobian.T)
                    continue
                slopes = one.noise._slopes(one.observed, mean, one.spread.evaluate(values))
                of_spread = one.spread.differentiate(values, self.seeds) + np.zeros((len(x), 1))
                rows = np.ones(len(mean))
                value += _score(one, mean, values)
                gradient += jacobian @ slopes.by_mean
                gradient += of_spread[:, 0] * np.sum(slopes.by_spread * rows)
                curvature += (jacobian * slopes.mean_information) @ jacobian.T
                curvature += of_spread @ of_spread.T * np.sum(slopes.spread_information * rows)
            sound = math.isfinite(value + gradient.sum() + curvature.trace())
        return Local(
            x, float(value) if sound and not solved.failed[0] else math.inf, gradient, curvature
        )

    def explain(self, values: Mapping[str, Any]) -> str:
        """Why the objective, or its gradient, is not finite at one set of values."""
        solved = self.predictor.solve(values)
        if solved.failed[0]:
            return self.predictor.propagator.explain(solved, 0)
        for one, mean in zip(self.series, self.predictor.means(values, solved), strict=True):
            if one.spread is not None and not (spread := one.spread.evaluate(values)) > 0:
                return f"The noise parameter {one.spread.text} is {spread:g}, and must be positive."
            with np.errstate(all="ignore"):
                scores = _scores(one, mean[0], values)
            for at in np.flatnonzero(~np.isfinite(scores))[:1]:
                return (
                    f"In row {one.rows[at] + 1} the model gives {mean[0, at]:g}, from which the "
                    f"value {one.observed[at]:g} of {shorten(one.label)} cannot be scored."
                )
        return "The objective or one of its derivatives is infinite or undefined."


def _sum_of_squares(series: Series, mean: Any) -> Any:
    residuals = mean - series.observed
    return residuals @ (residuals if series.weights is None else residuals * series.weights)


def _scores(series: Series, mean: Floats, values: Mapping[str, Any]) -> Any:
    if series.noise is None or series.spread is None:
        squares = (mean - series.observed) ** 2
        return squares if series.weights is None else squares * series.weights
    spread = series.spread.evaluate(values)
    return series.noise._score(series.observed, mean, np.where(spread > 0, spread, np.nan))


def _score(series: Series, mean: Floats, values: Mapping[str, Any]) -> Any:
    return _scores(series, mean, values).sum(axis=-1)
