"""The bootstrap particle filter (Gordon, Salmond and Smith 1993), and the paths that it draws."""

import copy
import functools
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from fitpop._core.arrays import Bools, Floats, Ints
from fitpop._core.limits import require_room
from fitpop.likelihood._predictor import Predictor
from fitpop.likelihood._series import Series
from fitpop.model import Expression, Node, incidence_name
from fitpop.noise import LogNormal, NegativeBinomial, Normal
from fitpop.solvers import LARGEST_COUNT, Job, Particles, Stochastic, rounded_at_random

_SPREAD = Expression("the predicted spread", Node("name", (), "`spread"))


class Row(NamedTuple):
    """A scored value: its series, its place in that, and where in the grid its window opens."""

    series: int
    at: int
    opens: int


class Weighed(NamedTuple):
    """What the particles made of a row. Arrays are by member, or by member and particle.

    Attributes:
        share: The log-likelihood of the row, given those before it.
        mean, known: The model's value, and the values of all names that it and the noise use.
        before: The weights before this row, or None if they were equal.
    """

    share: Floats
    mean: Floats
    known: dict[str, Any]
    before: Floats | None


class ParticleFilter:
    """What all passes share. `model` has a further state for each counted flow.

    Attributes:
        rows: For each time of `grid`, what is scored there.
    """

    def __init__(self, predictor: Predictor, solver: Stochastic) -> None:
        self.predictor, self.solver = predictor, solver
        self._lay_out(predictor.grid, predictor.propagator.counted)

    def _lay_out(self, grid: Floats, counted: tuple[str, ...]) -> None:
        model = self.predictor.propagator.model
        self.grid, self.counted, self.model = grid, counted, model._counting(counted)
        self.columns = {
            n: at for at, n in enumerate([*model.states, *map(incidence_name, counted)])
        }
        self.rows: list[list[Row]] = [[] for _ in grid]
        # By the place where a window opens, the last place where one from there closes.
        self.needed_until: dict[int, int] = {}
        for index, output in enumerate(self.predictor.outputs):
            ends = (np.searchsorted(grid, t, "right") - 1 for t in (output.opens, output.times))
            for at, (opens, closes) in enumerate(zip(*ends, strict=True)):
                self.rows[closes].append(Row(index, at, opens))
                if output.flows:
                    self.needed_until[opens] = max(closes, self.needed_until.get(opens, 0))

    def over(self, grid: Floats, counted: tuple[str, ...]) -> Self:
        """The filter that stops at more times, or counts more flows."""
        changed = copy.copy(self)
        changed._lay_out(grid, counted)
        return changed


class Pass:
    """One pass through the data, for members that each have their own particles.

    For each index that iteration gives, `weigh_all` or `weigh` each row there, and `resample`.
    `values` holds numbers, or columns with a row for each member. With `is_perturbed` there is one
    member, and they have a row for each particle.

    Attributes:
        is_lost: By member, whether the model has failed or the data have proved impossible.
        tries: For each time, how often `weigh_all` runs each particle there from the time before.
    """

    tries: Ints | None = None

    def __init__(
        self, plan: ParticleFilter, series: Sequence[Series], values: Mapping[str, Any],
        members: int, particles: int, seed: int, is_perturbed: bool = False,
    ) -> None:  # fmt: skip
        self.plan, self.series, self.shape = plan, series, (members, particles)
        self.rng, self.is_perturbed = np.random.default_rng(seed), is_perturbed
        sets, copies = (particles, 1) if is_perturbed else self.shape
        with np.errstate(all="ignore"):
            params, initial, curves = plan.predictor.inputs(values, sets)
        self.initial = initial = initial[:, 0]
        self.is_lost: Bools = ~np.all((initial > -1e-9) & (initial <= LARGEST_COUNT), axis=1)
        sound = np.where(self.is_lost[:, None], 0, initial.clip(min=0))
        counts = np.zeros((sets * copies, len(plan.columns)))
        start = sound.repeat(copies, axis=0)
        if (sound % 1).any():
            start = rounded_at_random(start, self.rng.random(len(start)))
        counts[:, : sound.shape[1]] = start
        job = Job(plan.model, params[:, 0], sound, plan.grid, True, None, None, None, curves=curves)
        self.runs = Particles(job, plan.solver, copies, counts, int(self.rng.integers(2**63)))
        self.counts = counts.reshape(members, particles, -1)
        self.values = {n: np.transpose(v) if is_perturbed else v for n, v in values.items()}
        self._curves = [plan.predictor._curves_in(one.output, values) for one in series]
        self.weights: Floats | None = None
        self._marks: dict[int, Floats] = {}

    def __iter__(self) -> Iterator[int]:
        states, needed_until = self.initial.shape[1], self.plan.needed_until
        for index in range(len(self.plan.grid)):
            if self.tries is not None and self.tries[index] > 1:
                self._before = [rows.copy() for rows in self.runs.state]
            self.runs.advance(index, self.is_lost)
            yield index
            self._marks = {at: m for at, m in self._marks.items() if needed_until[at] > index}
            if index in needed_until:
                self._marks[index] = self.runs.runs.counts[:, states:].copy()

    def weigh(self, row: Row) -> Weighed:
        known, before = self._known(row), self.weights
        with np.errstate(all="ignore"):
            mean = np.broadcast_to(self.series[row.series].output.mean(known, row.at), self.shape)
            scores = self._scores(row, known)
            share = self._share(scores if before is None else scores - np.log(before))
        return Weighed(share, mean, known, before)

    def weigh_all(self, index: int) -> Floats:
        """Each member's log-likelihood of the rows at this time, given those before.

        With several tries, a particle keeps one of them in proportion to its weight, and takes
        their mean weight. That leaves the estimate unbiased (Naesseth, Lindsten and Schön 2015).
        """
        rows, tries = self.plan.rows[index], 1 if self.tries is None else self.tries[index]
        if not rows:
            return np.zeros(self.shape[0])

        def scores() -> Any:
            return functools.reduce(np.add, (self._scores(row, self._known(row)) for row in rows))

        with np.errstate(all="ignore"):
            if tries == 1:
                return self._share(scores())
            total, state = -scores(), self.runs.state
            kept = [one.copy() for one in state]
            for _ in range(tries - 1):
                for one, before in zip(state, self._before, strict=True):
                    one[:] = before
                self.runs.advance(index, self.is_lost)
                total = np.logaddexp(total, new := -scores())
                taken = np.flatnonzero(self.rng.random(self.shape) < np.exp(new - total))
                for one, best in zip(state, kept, strict=True):
                    best[taken] = one[taken]
            for one, best in zip(state, kept, strict=True):
                one[:] = best
            return self._share(np.log(tries) - total)

    def _scores(self, row: Row, known: dict[str, Any]) -> Floats:
        """By member and particle. What is undefined is impossible."""
        series, (members, particles) = self.series[row.series], self.shape
        counted = [name for name in series.output.names if name in self.plan.columns]
        places = None
        if len(counted) == 1 and not self.is_perturbed:
            counts = known[counted[0]]
            least, most = counts.min(), counts.max()
            if most - least < particles / 2:  # Each distinct count is scored once.
                known = known | {counted[0]: np.arange(least, most + 1)[None]}
                particles = int(most - least) + 1
                places = (counts + (particles * np.arange(members) - least)[:, None]).astype(int)
        scores = series.score(series.output.mean(known, row.at), known, row.at)
        scores = np.fmin(scores, np.full((members, particles), np.inf))
        return np.asarray(scores if places is None else scores.take(places))

    def _share(self, scores: Floats) -> Floats:
        """Set the weights, and return the log of their mean."""
        if self.is_lost.any():
            scores.reshape(len(self.is_lost), -1)[self.is_lost] = np.inf
        least = scores.min(axis=1, keepdims=True)
        self.weights = weights = np.exp(least - scores)
        average = weights.sum(axis=1, keepdims=True) / self.shape[1]
        weights *= 1 / average
        share: Floats = (np.log(average) - least)[:, 0]
        if (is_impossible := ~np.isfinite(share)).any():
            share[is_impossible], weights[is_impossible] = -np.inf, 1
            if not self.is_perturbed:  # Perturbed parameters may yet find their way.
                self.is_lost |= is_impossible
        return share

    def resample(self, *also: Floats) -> Ints | None:
        """Each particle's parent, if any row was weighed. `also` has rows that go with them."""
        if self.weights is None:
            return None
        lots, kept = self.rng.random(self.shape[0]), [*self._marks.values(), *also]
        parents, self.weights = self.runs.resample(self.weights, lots, kept), None
        if self.is_perturbed:
            self.is_lost = self.is_lost[parents]
        return parents

    def renew(self, values: Mapping[str, Floats]) -> None:
        """Give each particle of a perturbed pass its own value of these parameters."""
        parameters = self.plan.model.parameters
        for name, own in values.items():
            self.values[name] = own[None]
            if name in parameters:
                self.runs.runs.params[:, 0, parameters.index(name)] = own

    def _known(self, row: Row) -> dict[str, Any]:
        known, states = dict(self.values), self.initial.shape[1]
        for name in self.series[row.series].output.names:
            if (column := self.plan.columns.get(name)) is None:
                continue
            known[name] = self.counts[..., column]
            if column >= states and row.opens in self._marks:
                at_opening = self._marks[row.opens][:, column - states]
                known[name] = known[name] - at_opening.reshape(self.shape)
            elif column >= states:  # The window is too short to tell from none.
                known[name] = 0 * known[name]
        for name, curve in self._curves[row.series].items():
            known[name] = curve[:, :, row.at]
            if self.is_perturbed and len(curve) > 1:
                known[name] = known[name][self.runs.members].T
        return known


def traced(run: Pass, places: Ints) -> Floats:
    """For each member, the ancestors of one last particle, by column, place and member.

    The counts of flows are since the place before.
    """
    (members, particles), wanted = run.shape, set(places.tolist())
    require_room(members * particles * (len(run.plan.grid) + len(places) * run.counts.shape[2]))
    history: list[tuple[Ints | None, Floats | None]] = []
    for index in run:
        run.weigh_all(index)
        parents = run.resample()
        history.append((parents, run.runs.runs.counts.copy() if index in wanted else None))
    chosen, found = particles * np.arange(members) + run.rng.integers(particles, size=members), []
    for parents, counts in reversed(history):
        if counts is not None:
            found.append(counts[chosen])
        chosen = chosen if parents is None else parents[chosen]
    path, states = np.array(found[::-1]).transpose(2, 0, 1), run.initial.shape[1]
    path[states:] = np.diff(path[states:], axis=1, prepend=0)
    return np.where(run.is_lost, np.nan, path)


def as_independent(run: Pass) -> list[tuple[Series, Floats, dict[str, Any]]]:
    """Each series with a noise model that has the mean and variance that the particles predict."""
    moments = [np.full((2, len(one.observed)), np.nan) for one in run.series]
    for index in run:
        for row in run.plan.rows[index]:
            weighed = run.weigh(row)
            if not run.is_lost[0]:
                moments[row.series][:, row.at] = _moments(run, row, weighed)
        run.resample()
    return [_with_law(one, *own) for one, own in zip(run.series, moments, strict=True)]


def _moments(run: Pass, row: Row, weighed: Weighed) -> Sequence[float]:
    series = run.series[row.series]
    assert series.noise is not None
    with np.errstate(all="ignore"):
        arguments = np.broadcast_arrays(weighed.mean, *series.spreads_at(weighed.known, row.at))
        # Some particles may give no observation at all, as one with no spread.
        is_sound = np.isfinite(series.noise._valid((*arguments[1:],))).all(axis=0) & (
            (arguments[0] >= 0) | (not series.noise.counts)
        )
        centres, *spreads = (argument[is_sound] for argument in arguments)
        drawn = series.noise._draw(run.rng, centres, *spreads)
        if isinstance(series.noise, LogNormal):
            centres, drawn = np.log(centres), np.log(drawn)
    weights = np.isfinite(drawn) * (1 if weighed.before is None else weighed.before[is_sound])
    mean = np.average(np.where(weights > 0, centres, 0), weights=weights)
    return mean, np.average(np.where(weights > 0, drawn - mean, 0) ** 2, weights=weights)


def _with_law(series: Series, mean: Floats, variance: Floats) -> tuple[Series, Floats, Any]:
    assert series.noise is not None
    law: Any = Normal(1)
    spread = np.sqrt(variance)
    if series.noise.counts:
        excess = np.maximum(variance - mean, 1e-12 * mean)
        law, spread = NegativeBinomial(1), np.where(mean > 0, mean**2 / (excess + 1e-300), 1.0)
    elif isinstance(series.noise, LogNormal):
        law, mean = LogNormal(1), np.exp(mean)
    return replace(series, noise=law, spreads=(_SPREAD,)), mean, {"`spread": spread}
