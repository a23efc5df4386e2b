"""Scoring the data along the one path of a deterministic model."""

import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, Self

import numpy as np

from fitpop._core.arrays import Floats
from fitpop._core.errors import shorten
from fitpop.likelihood._delay import Tabled
from fitpop.likelihood._objective import Local, Objective
from fitpop.likelihood._predictor import Linear, solve_each
from fitpop.likelihood._series import Series
from fitpop.solvers import Solved

# Residuals below this share of the data count as none, when a search asks how close is enough.
_NOISELESS = 1e-5


class PathLikelihood(Objective):
    """Each value is independent of the others, with its series' noise around the path."""

    def at(self, values: Mapping[str, Any], members: int) -> Floats:
        return self._total(self.predictor.predicted(values, self.predictor.solve(values, members)))

    def of_constants(self, x: Floats) -> float:
        constants = []
        for one, known in zip(self.series, self.for_noise(self.named(x)), strict=True):
            average = np.full((1, 1), np.average(one.observed, weights=one.weights))
            if one.has_trials:
                trials = one.spreads_at(known)[0]
                average = average * trials / np.mean(trials)
            constants.append((average, known))
        return float(self._total(constants)[0])

    def _linearise(self, x: Floats) -> Local:
        values = self.named(x)
        return self._local(x, values, self.predictor.solve(values, seeds=self.layout.seeds))

    @classmethod
    def _linearise_each(cls, objectives: Sequence[Self], points: Sequence[Floats]) -> list[Local]:
        values = [one.named(x) for one, x in zip(objectives, points, strict=True)]
        seeds = [one.layout.seeds for one in objectives]
        solved = solve_each([one.predictor for one in objectives], values, seeds)
        return list(map(cls._local, objectives, points, values, solved))

    def _local(self, x: Floats, values: Mapping[str, Any], solved: Solved) -> Local:
        seeds = self.layout.seeds
        value, gradient, curvature = 0.0, np.zeros(len(x)), np.zeros((len(x), len(x)))
        with np.errstate(all="ignore"):
            for index, one in enumerate(self.series):
                linear = self.predictor.slopes(index, values, seeds, solved)
                value += self._add(one, linear, gradient, curvature)
            sound = math.isfinite(value + np.add.reduce(gradient + curvature.diagonal()))
        value = float(value) if sound and not solved.failures[0, 0] else math.inf
        return Local(x, value, gradient, curvature)

    def draw(self, x: Floats, rng: np.random.Generator) -> list[Floats]:
        values, drawn = self.named(x), []
        each = self.series, self.means(values), self.for_noise(values)
        for one, (mean,), known in zip(*each, strict=True):
            if one.noise is None:
                weights = 1.0 if one.weights is None else one.weights
                drawn.append(rng.normal(mean, np.sqrt(self.variance(self.value(x)) / weights)))
            else:
                drawn.append(one.draw(rng, mean, known))
        return drawn

    def explain(self, values: Mapping[str, Any]) -> str:
        solved = self.predictor.solve(values)
        if solved.failed[0]:
            return self.predictor.explain(values, solved)
        each = self.series, self.predictor.means(values, solved), self.for_noise(values)
        for one, (mean,), known in zip(*each, strict=True):
            with np.errstate(all="ignore"):
                scores = self._scores(one, mean, known)
                for at in np.flatnonzero(~np.isfinite(scores))[:1]:
                    return _why_unscored(one, at, mean, known)
        return "The objective or one of its derivatives is infinite or undefined."

    def _total(self, predicted: Sequence[tuple[Floats, Mapping[str, Any]]]) -> Floats:
        with np.errstate(all="ignore"):
            pairs = zip(self.series, predicted, strict=True)
            total = sum(self._scores(one, *both).sum(axis=-1) for one, both in pairs)
        return np.where(np.isfinite(total), total, np.inf)

    def _scores(self, one: Series, mean: Floats, values: Mapping[str, Any]) -> Any:
        return one.score(mean, values)

    def _add(self, one: Series, linear: Linear, gradient: Floats, curvature: Floats) -> Any:
        """Add a series' terms to the gradient and the curvature, and return its value."""
        assert one.noise is not None
        mean, jacobian, known, tangents = linear
        value = np.add.reduce(one.score(mean, known))
        if not math.isfinite(value):
            return value
        spreads = one.spreads_at(known)
        own = one.noise._slopes(one.observed, mean, *spreads)
        # By the mean and then by each spread, for each row.
        both = np.empty((2, 1 + len(spreads), len(mean)))
        slopes, information = both[0], both[1]
        slopes[0], slopes[1:], information[0], information[1:] = own
        jacobians = {0: jacobian} | {
            at: spread.differentiate(known, tangents)
            for at, spread in enumerate(one.spreads, 1)
            if not tangents.keys().isdisjoint(spread.names)
        }
        for side, rows, arguments in one.tails(mean, spreads) if one.limits else ():
            of_tail, weights = one.noise._tail_slopes(side, *arguments)
            slopes[:, rows] = information[:, rows] = 0
            by_row: Any = sum(
                np.broadcast_to(moves, jacobian.shape)[:, rows] * of_tail[at]
                for at, moves in jacobians.items()
            )
            gradient += by_row.sum(axis=1)
            curvature += (by_row * weights) @ by_row.T
        for at, moves in jacobians.items():
            if moves.shape[1] == 1:  # The same in every row.
                slope, bend = np.add.reduce(both[:, at], axis=1).tolist()
                gradient += moves[:, 0] * slope
                curvature += (moves * bend) @ moves.T
            else:
                gradient += moves @ slopes[at]
                curvature += (moves * information[at]) @ moves.T
        return value


def _why_unscored(one: Series, at: int, mean: Floats, known: Mapping[str, Any]) -> str:
    row, label = f"row {one.rows[at] + 1}", shorten(one.label)
    for delay in (lag for lag in one.output.lags if not isinstance(lag, Tabled)):
        centre, sd = (part.evaluate(known) for part in delay.parts)
        if not (centre > 0 and sd >= 0):
            return f"The delay of {label} needs a positive mean and sd, not {centre:g} and {sd:g}."
    sizes = one.spreads_at(known)
    for spread, size in [*zip(one.spreads, sizes, strict=True)][one.has_trials :]:
        if not (here := np.broadcast_to(size, len(mean))[at]) > 0:
            where = f" in {row}" * np.ndim(size)
            return f"The noise parameter {spread.text} is {here:g}{where}, and must be positive."
    gives = f"{mean[at]:g}"
    if one.has_trials:
        trials = np.broadcast_to(sizes[0], len(mean))[at]
        gives = f"a chance of {mean[at] / trials:g} for each of {trials:g} trials"
    return (
        f"In {row} the model gives {gives}, from which the "
        f"value {one.observed[at]:g} of {label} cannot be scored."
    )


class SumOfSquares(PathLikelihood):
    """As a likelihood, this is normal noise with one unknown σ for all series."""

    description = "sum of squares"
    is_least_squares = True

    @functools.cached_property
    def observations(self) -> int:
        """But for zeros that the model gives whatever the estimates, which say nothing of σ."""
        zeros = [one.observed == 0 for one in self.series]
        if any(map(np.any, zeros)):
            moves = np.outer([0, 1, -1], 0.1 * np.abs(self.start) + 1e-3)
            means = self.means(self.named(np.clip(self.start + moves, self.lower, self.upper)), 3)
            zeros = [own & (mean == 0).all(axis=0) for own, mean in zip(zeros, means, strict=True)]
        return max(sum(int(np.count_nonzero(~own)) for own in zeros), 1)

    @functools.cached_property
    def least_variance(self) -> float:
        squares = sum(self._scores(one, np.zeros(1), {}).sum() for one in self.series)
        return _NOISELESS**2 * (float(squares) or 1.0) / self.observations

    def unit(self, value: float) -> float:
        return 2 * max(self.variance(value), self.least_variance)

    def deviance(self, value: float, least: float) -> float:
        """With σ at its best in each."""
        # The least sum of squares, but no less than rounding leaves of data without noise.
        squares = self.unit(least) / 2 * max(self.observations - self.size, 1)
        return self.observations * math.log(max(1 + (value - least) / squares, 1e-300))

    def log_likelihood(self, value: Any) -> Any:
        if value / max(self.observations - self.size, 1) < self.least_variance:
            return math.inf
        count = sum(len(one.observed) for one in self.series)  # As for any other model of them.
        weights = sum(np.log(one.weights).sum() for one in self.series if one.weights is not None)
        return weights / 2 - count / 2 * (math.log(2 * math.pi * value / count) + 1)

    def log_marginal(self, value: Any) -> Any:
        """With p(σ) ∝ 1/σ integrated out."""
        return -self._terms / 2 * np.log(value)

    @property
    def _terms(self) -> int:
        """How many squares are summed, a penalty's included."""
        return self.observations + len(self.names) - self.size

    def _posterior(self, value: Any, prior: Any) -> tuple[Any, Any, Any]:
        """Still a sum of squares in its units, whose `log_marginal` is the posterior's."""
        if self.penalty and self.penalty.unit:
            return value + self.penalty.unit * prior, 1.0, self.penalty.unit
        factor = np.exp(2 * prior / self._terms)
        return value * factor, factor, 2 * value * factor / self._terms

    def _scores(self, one: Series, mean: Floats, values: Mapping[str, Any]) -> Any:
        squares = (mean - one.observed) ** 2
        return squares if one.weights is None else squares * one.weights

    def _add(self, one: Series, linear: Linear, gradient: Floats, curvature: Floats) -> Any:
        mean, jacobian = linear[:2]
        residuals = mean - one.observed
        weighted = jacobian if one.weights is None else jacobian * one.weights
        gradient += 2 * (weighted @ residuals)
        curvature += 2 * (weighted @ jacobian.T)
        return residuals @ (residuals if one.weights is None else residuals * one.weights)
