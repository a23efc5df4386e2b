"""The likelihood of a stochastic model, as particle filters estimate it."""

import copy
import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from fitpop._core.advice import advise
from fitpop._core.arrays import Floats, Ints
from fitpop._core.doubts import Doubt
from fitpop._core.errors import SettingError, shorten
from fitpop.likelihood._objective import Local, Objective
from fitpop.likelihood._particle_filter import (
    ParticleFilter,
    Pass,
    Row,
    Weighed,
    as_independent,
    traced,
)
from fitpop.likelihood._path import PathLikelihood
from fitpop.likelihood._predictor import Predictor
from fitpop.likelihood._runs import simulated_outbreak
from fitpop.likelihood._series import Series
from fitpop.parameters import Layout
from fitpop.solvers import (
    NOT_FINITE,
    Job,
    Solved,
    Stochastic,
    describe,
    distinct,
    divide_gaps,
    stops_between,
    whole_counts,
)

# Members share a pass up to this many particles in all: enough to hide Python's share of the work,
# and few enough for the processor's cache.
PARTICLES_IN_A_PASS = 8192
# For a value or a prediction that is asked for without a number of particles or a seed.
_USUAL_PARTICLES = 10_000
_PILOT, _IN_QUANTILES = 4000, 1000


class Record(NamedTuple):
    """Of one filter. Rows are in the order in which they were weighed.

    Attributes:
        states: By time and state: the filtered mean, and the 2.5% and 97.5% quantiles.
        fault: Why the likelihood is zero, if it is.
        has_failed: Whether that is because a run could not go on.
    """

    shares: Floats
    sizes: Floats
    predicted: Floats
    states: Floats
    fault: str
    has_failed: bool


class ParticleLikelihood(Objective):
    """`predictor` gives the path without chance, and `means` predicts one row ahead."""

    has_process_noise = True

    def __init__(
        self, predictor: Predictor, series: Sequence[Series], layout: Layout, solver: Stochastic
    ) -> None:
        super().__init__(predictor, series, layout)
        _require_filterable(self, solver)
        self.filter = ParticleFilter(predictor, solver)

    @property
    def solver(self) -> Stochastic:
        return self.filter.solver

    @property
    def rows(self) -> list[Row]:
        return [row for rows in self.filter.rows for row in rows]

    def at(self, values: Mapping[str, Any], members: int) -> Floats:
        return -self.estimates(values, members, _USUAL_PARTICLES, 0)

    def estimates(
        self, values: Mapping[str, Any], members: int, particles: int, seed: int,
        tries: Ints | None = None,
    ) -> Floats:  # fmt: skip
        """For each member, the log of an unbiased estimate of the likelihood."""
        totals = np.zeros(members)
        for block, run in self.passes(self.filter, values, members, particles, seed):
            run.tries = tries
            for index in run:
                totals[block] += run.weigh_all(index)
                if run.is_lost.all():
                    break
                run.resample()
            totals[block][run.is_lost] = -np.inf
        return totals

    def tries(self, values: Mapping[str, Any], seed: int) -> Ints:
        """For each time, the tries that give the least variance for their cost, from one filter."""
        sizes, hardest = self.record(values, _PILOT, seed).sizes, np.ones(len(self.filter.grid))
        if sizes.any():
            places = [index for index, rows in enumerate(self.filter.rows) for _ in rows]
            is_reached = np.arange(len(sizes)) <= np.count_nonzero(sizes)
            ratios = np.median(sizes[sizes > 0]) / np.maximum(sizes, 0.5) * is_reached
            np.maximum.at(hardest, places, np.sqrt(ratios))
        extra = np.where(hardest < 2.5, 0, hardest - 1)
        return 1 + (extra * min(len(extra) / max(extra.sum(), 1), 1)).astype(np.int64)

    def passes(
        self, plan: ParticleFilter, values: Mapping[str, Any], members: int, particles: int,
        seed: int,
    ) -> Iterator[tuple[slice, Pass]]:  # fmt: skip
        rng, size = np.random.default_rng(seed), max(PARTICLES_IN_A_PASS // particles, 1)
        for first in range(0, members, size):
            block = slice(first, min(first + size, members))
            own = {name: v[block] if np.ndim(v) else v for name, v in values.items()}
            shape = block.stop - first, particles
            yield block, Pass(plan, self.series, own, *shape, int(rng.integers(2**63)))

    def record(self, values: Mapping[str, Any], particles: int, seed: int) -> Record:
        run, states = Pass(self.filter, self.series, values, 1, particles, seed), self._states
        rows, fault = np.zeros((3, self.observations)), _on_initial(states, run)
        rows[0], rows[2] = -np.inf, np.nan
        filtered, done = np.full((len(self.filter.grid), len(states), 3), np.nan), 0
        for index in () if fault else run:
            fault = run.runs.failure
            for row in () if fault else self.filter.rows[index]:
                weighed = run.weigh(row)
                if run.is_lost[0]:
                    fault = _on_impossible(self.series[row.series], row, weighed, run, states)
                    break
                assert run.weights is not None
                size = particles**2 / np.vdot(run.weights, run.weights)
                means = weighed.mean if weighed.before is None else weighed.mean * weighed.before
                rows[:, done], done = (weighed.share[0], size, means.mean()), done + 1
            if fault:
                break
            run.resample()
            counts = run.counts[0, :, : len(states)]
            some = np.sort(counts[:: -(-particles // _IN_QUANTILES)].T)
            tail = int(0.025 * some.shape[1])
            filtered[index, :, 0] = np.ones(particles) @ counts / particles
            filtered[index, :, 1:] = some[:, [tail, -1 - tail]]
        return Record(rows[0], rows[1], rows[2], filtered, fault, bool(run.runs.failure))

    def means(self, values: Mapping[str, Any], members: int = 1) -> list[Floats]:
        owners, found = np.array([row.series for row in self.rows]), []
        for member in range(members):
            own = {name: v[member, 0] if np.ndim(v) else v for name, v in values.items()}
            found.append(self.record(own, _USUAL_PARTICLES, 0).predicted)
        return [np.array(found)[:, owners == index] for index in range(len(self.series))]

    def as_independent(self, x: Floats) -> list[tuple[Series, Floats, Mapping[str, Any]]]:
        return [
            *as_independent(Pass(self.filter, self.series, self.named(x), 1, _USUAL_PARTICLES, 0))
        ]

    def paths(
        self, values: Mapping[str, Any], members: int, times: Floats, counted: tuple[str, ...],
        rng: np.random.Generator,
    ) -> Solved:  # fmt: skip
        flows = (*counted, *(flow for flow in self.filter.counted if flow not in counted))
        plan = self.filter.over(distinct(np.concatenate([self.filter.grid, times])), flows)
        places, kept = np.searchsorted(plan.grid, times, "right") - 1, len(self._states + counted)
        # A filter whose log-likelihood has an sd near 1 draws a path from nearly the right law.
        typical = {name: np.median(value) for name, value in values.items()}
        trials = self.estimates(typical, 16, 250, 0)
        wanted = 500 * trials.var() if np.isfinite(trials).all() else math.inf
        shape = members, int(np.clip(wanted, 100, 2000)), int(rng.integers(2**63))
        runs = self.passes(plan, values, *shape)
        found = np.concatenate([traced(run, places)[:kept] for _, run in runs], axis=2)
        failures = np.where(np.isnan(found[0, 0])[:, None], [NOT_FINITE, times[0], 0], 0.0)
        return Solved(found[None], failures)

    def process(self, values: Mapping[str, Any]) -> Stochastic:
        return self.solver

    def draw(self, x: Floats, rng: np.random.Generator) -> list[Floats]:
        return simulated_outbreak(self.predictor, self.series, self.solver, self.named(x), rng)

    def of_constants(self, x: Floats) -> float:
        return PathLikelihood(self.predictor, self.series, self.layout).of_constants(x)

    def explain(self, values: Mapping[str, Any]) -> str:
        fault = (
            self.predictor.why_no_start(values) or self.record(values, _USUAL_PARTICLES, 0).fault
        )
        return (
            fault or "At some row, so few particles can give the data that a filter may have none."
        )

    def _linearise(self, x: Floats) -> Local:
        raise SettingError(
            f"This needs a gradient, which a particle filter for {self.solver} does not give: "
            + advise("use {profile} or {sample}, or {linear_noise}.")
        )

    def with_solver(self, solver: Any) -> Self:
        changed = copy.copy(self)
        changed.filter = ParticleFilter(self.predictor, solver)
        return changed

    def at_half_step(self) -> Self | None:
        solver: Any = self.solver
        if solver._step is None or len(self.filter.grid) == 1:
            return None
        longest = divide_gaps(self.filter.grid, solver._step)[1].max()
        return self.with_solver(replace(solver, step=longest / 2))

    def doubts(self, x: Floats) -> tuple[Doubt, ...]:
        return self.doubts_at(self.named(x))

    def doubts_at(self, values: Mapping[str, Any]) -> tuple[Doubt, ...]:
        params, _, curves = self.predictor.inputs(values)
        grid, model = self.filter.grid, self.filter.model
        return self.solver._doubts(stops_between(model, grid, params[:, 0], curves).among(grid))

    @property
    def _states(self) -> tuple[str, ...]:
        return tuple(self.predictor.model.states)


def _require_filterable(objective: ParticleLikelihood, solver: Stochastic) -> None:
    predictor = objective.predictor
    for one in objective.series:
        if one.noise is None:
            raise SettingError(
                f"{solver} weighs each particle by the noise in the data, and {shorten(one.label)} "
                "has no noise model. " + advise("Give it one, such as {poisson}.")
            )
        if one.output.delay:
            raise SettingError(
                f"{solver} cannot follow the delay of {shorten(one.label)}: add states for those "
                "who wait to be reported and count the flow out of them, " + advise("or use {ode}.")
            )
    if solver.stop_at:
        raise SettingError(f"A particle of {solver} must reach the last row. Leave out stop_at.")
    with np.errstate(all="ignore"):
        initial = predictor.inputs(objective.named(objective.start))[1][:, 0]
        # NaN stands for whatever value an estimate may take.
        params, _, curves = predictor.inputs(objective.named(objective.start * math.nan))
    model = predictor.propagator.model
    whole_counts(model, 0 * params[:, 0, :0])
    solver._require_suitable(
        Job(model, params[:, 0], initial, predictor.grid, False, None, None, None, curves=curves)
    )
    if initial.sum() < 1.001 and np.count_nonzero(initial % 1) > 1:
        raise SettingError(
            f"The initial states, {describe(model.states, initial[0])}, look like shares, but "
            f"{solver} counts individuals. " + advise("Give counts, or use {ode}.")
        )


def _on_initial(states: Sequence[str], run: Pass) -> str:
    if not run.is_lost[0]:
        return ""
    return (
        f"The initial states are {describe(states, run.initial[0])}, and must be counts from 0 up."
    )


def _on_impossible(series: Series, row: Row, weighed: Weighed, run: Pass, states: Any) -> str:
    where, mean = f"row {series.rows[row.at] + 1} of {shorten(series.label)}", weighed.mean
    spreads = zip(series.spreads, series.spreads_at(weighed.known, row.at), strict=True)
    for spread, size in [*spreads][series.has_trials :]:
        if not np.any(size > 0):
            return (
                f"In {where} the noise parameter {spread.text} is {np.max(size):g}, and must be "
                "positive."
            )
    start = f"No particle can give the value {series.observed[row.at]:g} in {where}"
    if not np.any(mean):
        empty = [state for at, state in enumerate(states) if not run.counts[0, :, at].any()]
        cause = f"{' and '.join(empty)} {'are' if empty[1:] else 'is'} empty in all of them"
        return (
            f"{start}: the model gives 0 in each, "
            f"{f'and {cause}' if empty else 'by chance or not'}. The outbreak has probably died "
            "out or not begun: try more particles, more first cases or an earlier t0, or add a "
            "flow of imported cases."
        )
    low, high = np.fmin.reduce(mean, axis=None), np.fmax.reduce(mean, axis=None)
    return (
        f"{start}: the model gives {low:g} to {high:g}, from which {type(series.noise).__name__} "
        "noise cannot reach it. Check that value and the parameters, or choose a wider noise model."
    )
