"""Scoring each row given those before it, by the linear-noise approximation."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from fitpop._core.arrays import Floats
from fitpop._core.errors import SolverError, shorten
from fitpop.compiler._moment_layout import LEAST_SPREAD, MEAN, VARIANCE
from fitpop.likelihood._kalman import Filtered, KalmanFilter
from fitpop.likelihood._objective import Local, Objective
from fitpop.likelihood._predictive import Predictive
from fitpop.likelihood._runs import rates_along, runs_by_chance, solver_for
from fitpop.likelihood._series import Series
from fitpop.solvers._deterministic.failures import NOT_FINITE, STEP_COLLAPSED, TOO_MANY_STEPS
from fitpop.solvers._stochastic.replicates import Stochastic

# An outbreak is seen because it took off, so a drawn one must reach this share of the data's total.
_TAKEN_OFF = 0.1
_MOST_RUNS = 1_000


class LinearNoiseLikelihood(Objective):
    """`predictor` gives the mean path from the start, and `means` predicts one step ahead."""

    def __init__(self, along_path: Objective) -> None:
        """`along_path` scores the same problem without the chance in its process."""
        super().__init__(along_path.predictor, along_path.series, along_path.layout)
        self._along_path, self._filter = along_path, KalmanFilter(self.predictor, self.series)

    def filtered(
        self, values: Mapping[str, Any], members: int = 1, seeds: Mapping[str, Floats] | None = None
    ) -> Filtered:
        return self._filter.run([one.observed for one in self.series], values, members, seeds)

    def at(self, values: Mapping[str, Any], members: int) -> Floats:
        solved, records = self.filtered(values, members)
        with np.errstate(all="ignore"):
            pairs = zip(self.series, records, strict=True)
            total = sum(_scores(one, record[:, 0])[1].sum(axis=-1) for one, record in pairs)
        return np.where(np.isfinite(total) & ~solved.failed, total, np.inf)

    def _linearise(self, x: Floats) -> Local:
        solved, records = self.filtered(self.named(x), 1, self.layout.seeds)
        value, gradient, curvature = 0.0, np.zeros(len(x)), np.zeros((len(x), len(x)))
        with np.errstate(all="ignore"):
            for one, (record,) in zip(self.series, records, strict=True):
                law, scores = _scores(one, record[0])
                slope, bend = law.slopes(one.observed, record[..., MEAN], record[..., VARIANCE])
                value, gradient, curvature = (
                    value + scores.sum(),
                    gradient + slope,
                    curvature + bend,
                )
            sound = math.isfinite(value + gradient.sum() + curvature.trace())
        value = float(value) if sound and not solved.failed[0] else math.inf
        return Local(x, value, gradient, curvature)

    def means(self, values: Mapping[str, Any], members: int = 1) -> list[Floats]:
        solved, records = self.filtered(values, members)
        return [np.where(solved.failed[:, None], np.nan, one[:, 0, :, MEAN]) for one in records]

    def of_constants(self, x: Floats) -> float:
        return self._along_path.with_observed([one.observed for one in self.series]).of_constants(x)

    def draw(self, x: Floats, rng: np.random.Generator) -> list[Floats]:
        """From a whole run by chance, which takes off if the data did."""
        values, propagator = self.named(x), self.predictor.propagator
        inputs = self.predictor.inputs(values)
        solver, model = self.solver_by_chance(values), propagator.model
        counts = [at for at, one in enumerate(self.series) if one.observed.min() >= 0]
        least = _TAKEN_OFF * sum(self.series[at].observed.sum() for at in counts)
        for _ in range(_MOST_RUNS):
            solved = runs_by_chance(
                model, solver, propagator.times, propagator.counted, inputs, rng
            )
            means = self.predictor.means(values, solved)
            if sum(means[at].sum() for at in counts) >= least:
                return [
                    one.noise._draw(rng, mean[0], *one.spreads_at(values))
                    for one, mean in zip(self.series, means, strict=True)
                    if one.noise is not None
                ]
        raise SolverError(
            f"None of {_MOST_RUNS:,} runs by chance reached {_TAKEN_OFF:.0%} of the data's total, "
            "so data like these cannot be drawn at these values. Use fp.profile or fp.sample."
        )

    def solver_by_chance(self, values: Mapping[str, Any]) -> Stochastic:
        """What runs the process that this likelihood approximates."""
        model, grid = self._filter.model, self.predictor.grid
        params, _, curves = self.predictor.inputs(values)
        states = self.filtered(values).solved.values[0, : len(model.states), :, 0]
        return solver_for(model, grid, states, rates_along(model, grid, states, params, curves))

    def explain(self, values: Mapping[str, Any]) -> str:
        solved, records = self.filtered(values)
        code, ends, column = solved.failures[0]
        found = []
        for one, record in zip(self.series, records, strict=True):
            with np.errstate(all="ignore"):
                scores = _scores(one, record[0, 0])[1]
            reached = (record[0, 0, :, LEAST_SPREAD] != 0) | (code == 0)
            for at in np.flatnonzero(~np.isfinite(scores) & reached)[:1]:
                found.append((one.output.times[at], _unscored(one, at, record[0, 0, at])))
        if found and not (code and min(found)[0] > ends):
            return min(found)[1]
        if code in (NOT_FINITE, STEP_COLLAPSED, TOO_MANY_STEPS) and column >= len(
            self.predictor.initial
        ):
            return (
                f"The variance of the states cannot be followed past t = {ends:.6g}. Look for a "
                "rate that is negative, undefined or very large there."
            )
        if code:
            return self.predictor.propagator.explain(solved, 0)
        return "The objective or one of its derivatives is infinite or undefined."


def _scores(series: Series, record: Floats) -> tuple[Predictive, Floats]:
    law = Predictive.of(series, record[..., MEAN], record[..., VARIANCE])
    is_sound = (record[..., LEAST_SPREAD] >= 0) & (record[..., VARIANCE] >= 0)
    return law, np.where(is_sound, law.scores(series.observed), np.nan)


def _unscored(series: Series, at: int, record: Floats) -> str:
    if not record[LEAST_SPREAD] > 0:
        spreads = " or ".join(spread.text for spread in series.spreads)
        return f"The noise parameter {spreads} is {record[LEAST_SPREAD]:g}, and must be positive."
    return (
        f"In row {series.rows[at] + 1} the model predicts {record[MEAN]:g} with a variance of "
        f"{record[VARIANCE]:g}, from which the value {series.observed[at]:g} of "
        f"{shorten(series.label)} cannot be scored."
    )
