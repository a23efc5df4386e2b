"""Scoring each row given those before it, by the linear-noise approximation."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fitpop._core.advice import advise
from fitpop._core.arrays import Floats
from fitpop._core.display import first_few, number
from fitpop._core.doubts import Doubt
from fitpop._core.errors import shorten
from fitpop.analysis import dying_out
from fitpop.compiler import LEAST_SPREAD, MEAN, VARIANCE
from fitpop.likelihood._kalman import Filtered, KalmanFilter, smoothed_paths
from fitpop.likelihood._objective import Local, Objective
from fitpop.likelihood._path import PathLikelihood
from fitpop.likelihood._predictive import Predictive
from fitpop.likelihood._predictor import Predictor
from fitpop.likelihood._runs import simulated_outbreak, solver_for
from fitpop.likelihood._series import Series
from fitpop.model import Model
from fitpop.noise import StudentT
from fitpop.parameters import Layout
from fitpop.solvers import NOT_FINITE, STEP_COLLAPSED, Solved, Stochastic

# Nearly every outbreak begins and ends with a few cases, which does little harm. One that never
# reaches the first number does, and so does a fall to the second from which it must recover.
_LEAST_PEAK, _LEAST_TROUGH = 20, 3


class LinearNoiseLikelihood(Objective):
    """`predictor` gives the mean path from the start, and `means` predicts one row ahead."""

    has_process_noise = True

    def __init__(self, predictor: Predictor, series: Sequence[Series], layout: Layout) -> None:
        super().__init__(predictor, series, layout)
        self._along_path = PathLikelihood(predictor, series, layout)
        self._laws = [Predictive(one, predictor.model.states) for one in series]
        self._filter = KalmanFilter(predictor, [law.moments for law in self._laws])

    def at(self, values: Mapping[str, Any], members: int) -> Floats:
        solved, records = self._filter.run(self.series, values, members)
        total = sum(scores.sum(axis=1) for scores in self._scored(records))
        return np.where(np.isfinite(total) & ~solved.failed, total, np.inf)

    def _linearise(self, x: Floats) -> Local:
        solved, records = self._filter.run(self.series, self.named(x), 1, self.layout.seeds)
        value, gradient, curvature = 0.0, np.zeros(len(x)), np.zeros((len(x), len(x)))
        with np.errstate(all="ignore"):
            for one, law, (own,) in zip(self.series, self._laws, records, strict=True):
                value += self._along_path._add(
                    law.series(one), law.linear(own), gradient, curvature
                )
                value += 0 if _is_sound(own[0]).all() else math.inf
            sound = math.isfinite(value + gradient.sum() + curvature.trace())
        value = float(value) if sound and not solved.failed[0] else math.inf
        return Local(x, value, gradient, curvature)

    def means(self, values: Mapping[str, Any], members: int = 1) -> list[Floats]:
        solved, records = self._filter.run(self.series, values, members)
        return [
            np.where(solved.failed[:, None], np.nan, law.predicted(own[:, 0])[0])
            for law, own in zip(self._laws, records, strict=True)
        ]

    def of_constants(self, x: Floats) -> float:
        return self._along_path.with_observed([one.observed for one in self.series]).of_constants(x)

    def as_independent(self, x: Floats) -> list[tuple[Series, Floats, Mapping[str, Any]]]:
        each = self.series, self._laws, self._filter.run(self.series, self.named(x)).records
        return [
            (law.series(one), *law.predicted(own[0, 0]))
            for one, law, own in zip(*each, strict=True)
        ]

    def draw(self, x: Floats, rng: np.random.Generator) -> list[Floats]:
        values = self.named(x)
        return simulated_outbreak(self.predictor, self.series, self.process(values), values, rng)

    def paths(
        self, values: Mapping[str, Any], members: int, times: Floats, counted: tuple[str, ...],
        rng: np.random.Generator,
    ) -> Solved:  # fmt: skip
        return smoothed_paths(self._filter, self.series, values, members, times, counted, rng)

    def process(self, values: Mapping[str, Any]) -> Stochastic:
        return solver_for(self.predictor, values, self._states(values))

    def doubts(self, x: Floats) -> tuple[Doubt, ...]:
        return _doubts_on_counts(self.predictor.model, self._states(self.named(x)))

    def explain(self, values: Mapping[str, Any]) -> str:
        if why := self.predictor.why_no_start(values):
            return why
        filtered = self._filter.run(self.series, values)
        solved = filtered.solved
        code, ends, column = solved.failures[0]
        if unscored := min(self._unscored(filtered), default=None):
            return unscored[1]
        if code == NOT_FINITE and self.predictor.model._system.kept:
            return (
                f"A state is undefined at t = {ends:.6g}. LinearNoise cannot follow an event with "
                "values_at_trigger that another goes before. " + advise("Use {ode}.")
            )
        is_variance = column >= len(self.predictor.initial)
        if code in (NOT_FINITE, STEP_COLLAPSED) and is_variance:
            return (
                f"The variance of the states cannot be followed past t = {ends:.6g}. Look for a "
                "rate that is negative, undefined or very large there."
            )
        if code:
            return self.predictor.propagator.explain(solved, 0, "the variance" * int(is_variance))
        return "The objective or one of its derivatives is infinite or undefined."

    def _states(self, values: Mapping[str, Any]) -> Floats:
        """The filtered mean of each state, at the predictor's times."""
        solved = self._filter.run(self.series, values).solved
        return solved.values[0, : len(self.predictor.initial), :, 0]

    def _scored(self, records: Sequence[Floats]) -> list[Floats]:
        """For each series, the scores by member and row."""
        with np.errstate(all="ignore"):
            return [
                np.where(_is_sound(own), law.series(one).score(*law.predicted(own)), np.nan)
                for one, law, own in zip(
                    self.series, self._laws, (own[:, 0] for own in records), strict=True
                )
            ]

    def _unscored(self, filtered: Filtered) -> list[tuple[float, str]]:
        """The time of each series' first row that was reached and has no score, and why."""
        (code, ends, _), found = filtered.solved.failures[0], []
        each = self.series, filtered.records, self._scored(filtered.records)
        for one, records, (scores,) in zip(*each, strict=True):
            times, own = one.output.times, records[0, 0]
            is_reached = (times < ends) | (times == ends) & own[:, MEAN:].any(axis=1) | (code == 0)
            for at in np.flatnonzero(~np.isfinite(scores) & is_reached)[:1]:
                found.append((times[at], _why_unscored(one, at, own[at])))
        return found


def _is_sound(records: Floats) -> Any:
    return (records[..., LEAST_SPREAD] >= 0) & (records[..., VARIANCE] >= 0)


def _why_unscored(series: Series, at: int, record: Floats) -> str:
    row, label = f"row {series.rows[at] + 1}", shorten(series.label)
    if not record[LEAST_SPREAD] > 0:
        needs = [f"{spread.text} must be positive" for spread in series.spreads]
        if series.has_trials:
            needs[0] = "the chance of each trial must be at most 1"
        if isinstance(series.noise, StudentT):
            needs[1] = "df must be above 2, as linear noise needs a variance"
        return f"In {row} of {label}, {' and '.join(needs)}."
    return (
        f"In {row} the model predicts {record[MEAN]:g} with a variance of {record[VARIANCE]:g}, "
        f"from which the value {series.observed[at]:g} of {label} cannot be scored."
    )


def _doubts_on_counts(model: Model, states: Floats) -> tuple[Doubt, ...]:
    """`states` holds the filtered means, by state and time."""
    names = dying_out(model) or list(model.states)
    counts = states[[model.states.index(name) for name in names]].sum(axis=0)
    what = " + ".join(names) if len(names) < 5 else f"the sum of {first_few(names, 3)}"
    is_large = counts >= _LEAST_PEAK
    if not is_large.any():
        fault = f"{what} never passes {number(counts.max(), 2)}"
        units = " If the states are shares or amounts, state them as numbers of individuals."
    else:
        first, last = np.flatnonzero(is_large)[[0, -1]]
        if (least := counts[first : last + 1].min()) >= _LEAST_TROUGH:
            return ()
        fault, units = f"{what} falls to {number(least, 2)} between two peaks", ""
    finding = (
        f"The counts are too small for the linear-noise approximation: {fault}, where single "
        "events and extinction matter. The estimates and intervals are rough."
    )
    advice = advise("Fit with {gillespie} or {euler_multinomial}, which follow each individual.")
    return (Doubt("approximation", finding, advice + units, names),)
