"""A problem as a function of a vector: all that a verb may ask of it, however it is scored."""

import abc
import copy
import dataclasses
import functools
import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self

import numpy as np

from fitpop._core.arrays import Bools, Floats, Ints
from fitpop._core.doubts import Doubt
from fitpop._core.verbs import GRADIENT, INDEPENDENT_ROWS, PARTICLES
from fitpop.likelihood._curvature import is_dense, plus_diagonal
from fitpop.likelihood._predictor import Predictor
from fitpop.likelihood._series import Series
from fitpop.parameters import Layout, Penalty, PriorTerm
from fitpop.solvers import Deterministic, FixedStep, Propagator, Solved, Stochastic

# Two searches within this much log-likelihood of each other found the same optimum.
_SAME_OPTIMUM = 1e-3


class Local(NamedTuple):
    """The objective around `x`. `curvature` is the Gauss-Newton or Fisher matrix, maybe sparse."""

    x: Floats
    value: float
    gradient: Floats
    curvature: Any


class Objective(abc.ABC):
    """What a fit minimises: by default a negative log-likelihood. It is infinite on failure."""

    description = "negative log-likelihood"
    is_least_squares = False
    # Whether the process has chance of its own. If so, `paths` and `process` are there too.
    has_process_noise = False
    # What `value`, `values` and `linearise` add to `at`, in the copy that a fit makes.
    penalty: Penalty | None = None
    prior: PriorTerm | None = None

    def __init__(self, predictor: Predictor, series: Sequence[Series], layout: Layout) -> None:
        self.predictor = predictor
        self._lay_out(series, layout)

    def _lay_out(self, series: Sequence[Series], layout: Layout) -> None:
        self.series, self.layout = tuple(series), layout
        self.names, self.named = layout.names, layout.named
        self.start, self.lower, self.upper = layout.start, layout.lower, layout.upper
        self.least_scale = layout.least_scale

    @functools.cached_property
    def observations(self) -> int:
        return sum(len(one.observed) for one in self.series)

    @abc.abstractmethod
    def at(self, values: Mapping[str, Any], members: int) -> Floats:
        """The objective of each member, from its parameters by name."""

    @abc.abstractmethod
    def _linearise(self, x: Floats) -> Local:
        """The value, the exact gradient and the curvature, of the data's part alone."""

    @abc.abstractmethod
    def explain(self, values: Mapping[str, Any]) -> str:
        """Why the objective, or its gradient, is not finite at one set of values."""

    @abc.abstractmethod
    def of_constants(self, x: Floats) -> float:
        """The objective if each series were predicted by its own average."""

    @abc.abstractmethod
    def draw(self, x: Floats, rng: np.random.Generator) -> list[Floats]:
        """New values for each series, as the model at `x` would give them."""

    @classmethod
    def _linearise_each(cls, objectives: Sequence[Self], points: Sequence[Floats]) -> list[Local]:
        """Several groups of one model, each at its own point."""
        return [one._linearise(x) for one, x in zip(objectives, points, strict=True)]

    def value(self, x: Floats) -> float:
        return float(self._penalised(self.at(self.named(x), 1)[0], x))

    def values(self, points: Floats) -> Floats:
        """The objective at each row of `points`, on the ensemble path."""
        return np.asarray(self._penalised(self.at(self.named(points), len(points)), points))

    def linearise(self, x: Floats) -> Local:
        """The value, the exact gradient and the curvature."""
        local = self._linearise(x)
        return local if self.penalty is None and self.prior is None else self.penalised(local)

    def penalised(self, data: Local) -> Local:
        """The data's part with the penalty and the priors."""
        x, value, gradient, curvature = data
        whole = float(self._penalised(value, x))
        if whole == math.inf:
            return data._replace(value=whole)
        if self.penalty is not None:
            slope, bend = self.penalty.slopes(x, is_dense(curvature))
            value, gradient, curvature = (
                value + self.penalty.value(x),
                gradient + slope,
                curvature + bend,
            )
            if self.penalty.tilt:
                curvature = plus_diagonal(curvature, self.penalty.tilt.stiffness)
        if self.prior is not None:
            slope, bend = self.prior.slopes(x)
            by_value, by_prior = self._posterior(value, self.prior.value(x))[1:]
            gradient = by_value * gradient + by_prior * slope
            curvature = plus_diagonal(by_value * curvature, by_prior * bend)
        return Local(x, whole if np.isfinite(gradient).all() else math.inf, gradient, curvature)

    def with_terms(self, penalty: Penalty | None, prior: PriorTerm | None = None) -> Self:
        changed = copy.copy(self)
        changed.penalty, changed.prior = penalty, prior
        if prior is not None:
            changed.lower, changed.upper = self.lower.copy(), self.upper.copy()
            for at, one in prior.priors.items():
                changed.lower[at], changed.upper[at] = one.lower, one.upper
        return changed

    def on_bound(self, x: Floats) -> Bools:
        """Which parameters lie on a bound, for a vector or for a vector in each row."""
        return (x <= self.lower) | (x >= self.upper)

    @property
    def size(self) -> int:
        """How many parameters no penalty holds."""
        return len(self.names) - (self.penalty.rank if self.penalty else 0)

    def _penalised(self, value: Any, x: Floats) -> Any:
        if self.penalty is None and self.prior is None:
            return value
        with np.errstate(all="ignore"):
            value = value + (self.penalty.value(x) if self.penalty else 0)
            value = self._posterior(value, self.prior.value(x))[0] if self.prior else value
        return np.where(np.isfinite(value), value, np.inf)

    def _posterior(self, value: Any, prior: Any) -> tuple[Any, Any, Any]:
        """The objective that has the posterior's mode, and its slopes by these two terms."""
        return value + prior, 1.0, 1.0

    def means(self, values: Mapping[str, Any], members: int = 1) -> list[Floats]:
        """For each series, the model's values by member and scored row."""
        return self.predictor.means(values, self.predictor.solve(values, members))

    def for_noise(self, values: Mapping[str, Any]) -> list[Mapping[str, Any]]:
        """For one member and each series, `values` with what its noise uses of the model."""
        if all(name in values for one in self.series for name in one.spread_names):
            return [values] * len(self.series)
        return [
            {name: one[0] if np.ndim(one) == 2 else one for name, one in known.items()}
            for _, known in self.predictor.predicted(values, self.predictor.solve(values))
        ]

    def as_independent(self, x: Floats) -> list[tuple[Series, Floats, Mapping[str, Any]]]:
        """Each series, its means and the values that its noise uses, as residuals are judged.

        With chance in the process, these state the law of each row given the rows before it.
        """
        values = self.named(x)
        means = [mean[0] for mean in self.means(values)]
        return list(zip(self.series, means, self.for_noise(values), strict=True))

    def paths(
        self, values: Mapping[str, Any], members: int, times: Floats, counted: tuple[str, ...],
        rng: np.random.Generator,
    ) -> Solved:  # fmt: skip
        """For each member one path of the process, drawn given all the data.

        It is laid out as a `Propagator` over `times` and `counted` would, and is NaN for a member
        that fails. The times run from the start to the last row at most.
        """
        raise NotImplementedError

    def process(self, values: Mapping[str, Any]) -> Stochastic:
        """The solver that carries such a path on, for values like these."""
        raise NotImplementedError

    def with_observed(self, observed: Sequence[Floats]) -> Self:
        """The same objective with other values in each series."""
        changed = copy.copy(self)
        pairs = zip(self.series, observed, strict=True)
        changed.series = tuple(dataclasses.replace(one, observed=new) for one, new in pairs)
        return changed

    def for_marginal(self) -> Self:
        """With each noise as Laplace's approximation needs it."""
        changed = copy.copy(self)
        changed.series = tuple(
            dataclasses.replace(one, noise=one.noise and one.noise._for_marginal())
            for one in self.series
        )
        return changed

    def with_solver(self, solver: Deterministic) -> Self:
        changed = copy.copy(self)
        changed.predictor, old = copy.copy(self.predictor), self.predictor.propagator
        changed.predictor.propagator = Propagator(old.model, solver, old.times, old.counted)
        return changed

    def at_half_step(self) -> Self | None:
        """None, unless the solver takes fixed steps."""
        solver, times = self.solver, self.predictor.grid
        is_stepped = isinstance(solver, FixedStep) and len(times) > 1
        return self.with_solver(solver._halved(times)) if is_stepped else None

    @property
    def solver(self) -> Any:
        return self.predictor.propagator.solver

    @property
    def by_particles(self) -> bool:
        """Whether each value is an estimate, with Monte Carlo error and no gradient."""
        return isinstance(self.solver, Stochastic)

    @property
    def offers(self) -> set[str]:
        """What a verb may need of a likelihood, if this one has it."""
        has = {
            GRADIENT: not self.by_particles,
            PARTICLES: self.by_particles,
            INDEPENDENT_ROWS: not self.has_process_noise,
        }
        return {name for name, is_offered in has.items() if is_offered}

    def doubts(self, x: Floats) -> tuple[Doubt, ...]:
        """What a user should know of how the model was solved at `x`."""
        return self.predictor.doubts(self.named(x))

    @property
    def parts(self) -> tuple["Part", ...]:
        """The groups, or else the whole as the only one."""
        return (Part("", self, np.arange(len(self.names)), {n: n for n in self.layout.scalars}),)

    @property
    def grids(self) -> list[Floats]:
        """For each group, the times at which the model is solved."""
        return [part.objective.predictor.grid for part in self.parts]

    def unit(self, value: float) -> float:
        """The change of the objective, near `value`, that is worth one unit of log-likelihood."""
        return 1

    def leeway(self, value: float) -> float:
        """How far the objective may lie from `value` and still be at the same optimum."""
        return _SAME_OPTIMUM * self.unit(value)

    def variance(self, value: float) -> float:
        """For least squares, the variance of the noise that a sum of squares implies."""
        if self.penalty and self.penalty.unit:
            return self.penalty.unit / 2
        return value / max(self.observations - self.size, 1)

    def deviance(self, value: float, least: float) -> float:
        """Twice the log of the likelihood ratio between two values of the objective."""
        return 2 * (value - least)

    def log_likelihood(self, value: Any) -> Any:
        """From values of the objective. It is infinite for a fit without noise."""
        return -value

    def log_marginal(self, value: Any) -> Any:
        """The likelihood's factor in the posterior of `x`, as a log, up to a constant."""
        return -value


class Part(NamedTuple):
    """One group's objective. Its vector is `x[places]`, and `names` has the whole's for its own."""

    label: str
    objective: Objective
    places: Ints
    names: Mapping[str, str]

    def own(self, values: Mapping[str, Any]) -> dict[str, Any]:
        """The whole's values, under the group's names."""
        return {name: values[whole] for name, whole in self.names.items()}
