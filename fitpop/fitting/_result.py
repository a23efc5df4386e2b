"""The result of a fit."""

import functools
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, ClassVar, TypeVar

import numpy as np
import pandas as pd

from fitpop._core.advice import advise
from fitpop._core.arrays import Floats
from fitpop._core.display import (
    Displayed,
    Summary,
    first_few,
    labelled_frame,
    number,
    with_error,
    with_uncertainty,
)
from fitpop._core.doubts import HEIRS, Doubt, Heir, inherited, unique
from fitpop._core.errors import SettingError, require_known, whole_number
from fitpop._core.labels import group_label
from fitpop.fitting._effects import effective_freedoms, marginal_log_likelihood, with_new_groups
from fitpop.fitting._marginal import Marginal
from fitpop.fitting._process_noise import can_widen, on_process_noise, widening
from fitpop.fitting._residuals import misfits
from fitpop.fitting._search import CONVERGED
from fitpop.fitting._uncertainty import Covariance, gradients_of
from fitpop.fitting._verdict import Judgement, Verdict
from fitpop.likelihood import Objective, Part, is_dense
from fitpop.parameters import DELAY_ERROR, Penalty, PriorTerm, has_date, in_group
from fitpop.problem import Problem, change_times, table_with
from fitpop.solvers import Inputs

_MOST_CORRELATED = 8


@dataclass(frozen=True)
class Start:
    """One search of a fit. One that failed has an infinite `objective`, and a `reason`."""

    start: Mapping[str, float]
    params: Mapping[str, float]
    objective: float
    status: str
    evaluations: int
    reason: str = ""


@dataclass(frozen=True)
class MonteCarlo:
    """What a fit by particle filters chose, and how exact its log-likelihood is.

    Attributes:
        stderr: The Monte Carlo error of the log-likelihood, or NaN if it cannot be trusted.
        particles: How many the filters of the last search had.
        iterations: How many passes iterated filtering made.
        perturbations: About the sd by which each parameter was moved over the first of them.
        cooling: The factor by which those shrank from pass to pass.
    """

    stderr: float
    particles: int
    iterations: int
    perturbations: Mapping[str, float]
    cooling: float


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Displayed):
    """The best point that `fit` found, and how far it can be trusted.

    Attributes:
        params: The estimates. The fixed values are in `problem.fixed`.
        stderr: Standard errors: NaN on a bound, infinite for what the data do not determine, and
            absent altogether unless the fit converged.
        derived: The derived quantities at the estimates, and spreads such as "sd(ka)".
        derived_stderr: Their standard errors, by the delta method.
        objective: The sum of squares, or the negative log-likelihood, with the penalty of any
            `Smooth` curve or pooled parameter. Priors are not in it.
        warnings: A sentence on each doubt, which says what to do.
        evaluations: How often the objective was evaluated, over all starts.
        starts: Each search, in the order of their starts.
        priors: Whether the estimates are the mode of the posterior.
        smoothness: For each `Smooth` curve, the sd of the step in its logarithm from knot to knot.
            It also holds the `spread` of each pooled parameter.
        monte_carlo: For a fit by particle filters, what it chose and its Monte Carlo error.
    """

    problem: Problem
    optimizer: str
    params: Mapping[str, float]
    stderr: Mapping[str, float]
    derived: Mapping[str, float]
    derived_stderr: Mapping[str, float]
    objective: float
    verdict: Verdict
    warnings: tuple[Doubt, ...]
    evaluations: int
    seconds: float
    seed: int
    starts: tuple[Start, ...]
    # NaN in the rows of parameters without a finite standard error.
    _covariances: Floats | Covariance
    # A row for each improvement in the best search: evaluation, objective, then the parameters.
    _path: Floats
    priors: bool = False
    smoothness: Mapping[str, float] = field(default_factory=dict)
    monte_carlo: MonteCarlo | None = None
    # With random effects, what a unit of log-likelihood is worth in the objective. It is None for a
    # fit that a release stored before there was a marginal likelihood.
    _unit: float | None = None

    @classmethod
    def _judged(cls, problem: Problem, x: Floats, judgement: Judgement, **more: Any) -> "Fit":
        """The fit at the point where a search ended."""
        objective, (verdict, uncertainty, doubts) = problem._objective, judgement
        values, formulas = objective.named(x), problem._derived
        errors, derived_errors = np.empty((2, 0))
        covariance: Floats | Covariance = np.broadcast_to(np.nan, (len(x), len(x)))
        if uncertainty is not None:
            errors = uncertainty.stderr()
            derived_errors = uncertainty.stderr(gradients_of(objective, formulas.values(), values))
            sparse = Covariance(uncertainty.root, np.isfinite(errors))
            covariance = sparse.of(slice(None)) if is_dense(uncertainty.root) else sparse
        return cls(
            problem=problem,
            params=dict(zip(objective.names, x.tolist(), strict=True)),
            stderr=dict(zip(objective.names, errors.tolist(), strict=False)),
            derived={name: float(one.evaluate(values)) for name, one in formulas.items()},
            derived_stderr=dict(zip(formulas, derived_errors.tolist(), strict=False)),
            verdict=verdict,
            warnings=(*problem.warnings, *doubts, *objective.doubts(x)),
            _covariances=covariance,
            **more,
        )

    @property
    def converged(self) -> bool:
        return self.verdict.status == CONVERGED

    @property
    def describes_data(self) -> bool | None:
        """False if the curve misses the data grossly. Otherwise None, unless the fit converged."""
        return False if self.verdict.undescribed else self.converged or None

    @property
    def at_bounds(self) -> tuple[str, ...]:
        """The parameters that ended on a bound."""
        return self.verdict.at_bounds

    @functools.cached_property
    def misfits(self) -> tuple[Doubt, ...]:
        """A sentence on each way in which the residuals are not as the standard errors assume."""
        is_judged = self.converged or self.verdict.undescribed
        return tuple(misfits(self._objective, self._x)) if is_judged else ()

    @functools.cached_property
    def process_noise(self) -> tuple[Doubt, ...]:
        """A sentence, if the chance that this fit leaves out would widen its intervals much."""
        is_judged = self.describes_data and can_widen(self._objective)
        return on_process_noise(self._objective, self._widening) if is_judged else ()

    @property
    def doubts(self) -> tuple[Doubt, ...]:
        """`warnings`, `misfits` and `process_noise`, each with a `code`, `subject` and `advice`."""
        return unique(self._lack_of_fit, self.warnings, self.misfits, self.process_noise)

    @property
    def covariance(self) -> pd.DataFrame:
        return pd.DataFrame(self._covariance.copy(), list(self.params), list(self.params))

    @property
    def correlation(self) -> pd.DataFrame:
        errors = np.sqrt(self._covariance.diagonal())
        with np.errstate(invalid="ignore"):
            matrix = self._covariance / np.outer(errors, errors)
        return pd.DataFrame(matrix, list(self.params), list(self.params))

    @property
    def table(self) -> pd.DataFrame:
        """A row for each parameter and derived quantity: name, estimate and stderr."""
        errors = self._errors
        rows = [(name, value, errors.get(name, np.nan)) for name, value in self._estimates.items()]
        return pd.DataFrame(rows, columns=["name", "estimate", "stderr"])

    @property
    def spread(self) -> dict[str, float]:
        """For each pooled parameter, its sd between groups, on the scale where it is normal."""
        return {name: self.smoothness[name] for name in self._objective.layout.pooled}

    @property
    def by_group(self) -> pd.DataFrame:
        """A row for each group, and a column for each estimate that is a group's own."""
        self._require_groups()
        return self.problem._keys.side_by_side(self.problem.groups, self._estimates)

    def group(self, label: object) -> "Fit":
        """One group's share of the fit, to simulate, analyse or draw, under the model's own names.

        Intervals and forecasts come from the whole fit.
        """
        groups = self.problem.groups
        return self._of_part(self._objective.parts[groups.index(self._label(label, groups))])

    @property
    def path(self) -> pd.DataFrame:
        """Each improvement of the best search: evaluation, objective and the parameters."""
        own = {"evaluation": self._path[:, 0].astype(int), "objective": self._path[:, 1]}
        return labelled_frame(own, dict(zip(self.params, self._path.T[2:], strict=True)))

    @property
    def log_likelihood(self) -> float:
        """The marginal one if a parameter is pooled. A curve is taken as fitted, with no penalty.

        For least squares it is that of normal noise whose σ is at its best.
        """
        objective = self._objective
        if self._is_marginal:
            return marginal_log_likelihood(objective, self._x, list(self.smoothness.values()))
        penalty = objective.penalty.value(self._x) if objective.penalty else 0
        return float(objective.log_likelihood(self.objective - penalty))

    @property
    def degrees_of_freedom(self) -> float:
        """How many parameters were estimated. A curve counts for what its penalty leaves free.

        A pooled parameter counts for its centre and its spread.
        """
        freedoms = self._freedoms | (dict.fromkeys(self.spread, 1) if self._is_marginal else {})
        return self._objective.size + sum(freedoms.values())

    @property
    def aic(self) -> float:
        """2 k − 2 log L. k is `degrees_of_freedom`, and one more for the σ of least squares."""
        return 2 * self._size - 2 * self.log_likelihood

    def predict(self) -> pd.DataFrame:
        """A row for each scored value: series, time, observed, predicted and residual."""
        return self.problem.predict(self.params)

    def curve(self) -> pd.DataFrame:
        """The fitted line for each series, to draw: series, time and predicted."""
        return self.problem.curve(self.params)

    def simulate_data(self, seed: int = 0, *, new_groups: bool = False) -> pd.DataFrame:
        """A table like the data, with each scored value drawn from the noise around the fit.

        A sum of columns is shared out among them in each row's observed proportions. For another
        expression of columns, the first is changed. With `new_groups`, each pooled parameter is
        first drawn afresh for each group.
        """
        rng = np.random.default_rng(whole_number("seed", seed, least=0))
        if new_groups and not self.spread:
            raise SettingError('New groups need a parameter with each="pooled" to draw them from.')
        x = (
            with_new_groups(self._objective.layout, self._x, self.spread, rng)
            if new_groups
            else self._x
        )
        return table_with(self.problem, self._objective.draw(x, rng))

    def _label(self, label: object, groups: Collection[str]) -> str:
        self._require_groups()
        return group_label(label, groups)

    def _require_groups(self) -> None:
        if not self.problem.groups:
            raise SettingError(advise("This fit has no groups. Name their column, as in {by}."))

    @functools.cached_property
    def _parts(self) -> list[tuple[Part, "Fit"]]:
        """Each group with its share of the fit, or else the whole with this fit."""
        return [(p, self._of_part(p) if p.label else self) for p in self._objective.parts]

    def _of_part(self, part: Part) -> "Fit":
        problem, objective, x = (
            self.problem._groups[part.label],
            part.objective,
            self._x[part.places],
        )
        names = {name: part.names[name] for name in objective.names}
        derived = {name: self.problem._keys.show(name, part.label) for name in problem._derived}
        derived = {name: own if own in self.derived else name for name, own in derived.items()}

        def own(values: Mapping[str, float], names: Mapping[str, str]) -> dict[str, float]:
            return {name: values[whole] for name, whole in names.items() if whole in values}

        missed = [
            s.label
            for s in objective.series
            if in_group(s.label, part.label) in self.verdict.undescribed
        ]
        flagged = (self.verdict.at_bounds, self.verdict.confounded, self.verdict.step_sensitive)
        bound, confounded, sensitive = (
            tuple(n for n, whole in names.items() if whole in one) for one in flagged
        )
        verdict = Verdict(self.verdict.status, bound, confounded, sensitive, tuple(missed))
        return GroupFit(
            problem, self.optimizer, own(self.params, names), own(self.stderr, names),
            own(self.derived, derived), own(self.derived_stderr, derived), objective.value(x),
            verdict, (), self.evaluations, self.seconds, self.seed,
            (), self._covariance_of(part.places), np.empty((0, len(x) + 2)),
            smoothness={name: self.smoothness[name] for name in objective.layout.effects},
            _unit=self._unit,
        )  # fmt: skip

    def _covariance_of(self, places: Any) -> Floats:
        held = self._covariances
        return held.of(places) if isinstance(held, Covariance) else held[places][:, places]

    @property
    def _covariance(self) -> Floats:
        return self._covariance_of(slice(None))

    def _inputs(self) -> Inputs:
        problem = self.problem
        if problem.groups:
            raise SettingError(
                f"This takes one group at a time. Give it fit.group({problem.groups[0]!r})."
            )
        values, times = problem.fixed | dict(self.params), problem._objective.predictor.grid.copy()
        described = problem.solver, problem._timeline, problem._quantities
        curves = functools.partial(problem._objective.layout.curves_at, values)
        return Inputs(
            problem.model, values, problem.initial, times, *described, curves, self._doubts,
            problem._objective.predictor.steady,
        )  # fmt: skip

    @property
    def _size(self) -> float:
        """How many parameters were estimated."""
        return self.degrees_of_freedom + self._objective.is_least_squares

    @functools.cached_property
    def _objective(self) -> Objective:
        """What was minimised: the problem's objective, with the penalty and the priors."""
        objective = self.problem._objective
        layout = objective.layout
        if effects := list(layout.effects.values()):
            sds = [self.smoothness[name] for name in layout.effects]
            plain = objective.with_terms(Penalty.of(effects, sds, 1.0))
            penalty = Penalty.of(effects, sds, self._unit or plain.unit(self.objective))
            objective = objective.for_marginal() if self._unit else objective
            objective = objective.with_terms(replace(penalty, unit=self._unit))
        if self.priors:
            objective = objective.with_terms(objective.penalty, PriorTerm(layout.priors, self._x))
        return objective

    @property
    def _is_marginal(self) -> bool:
        return bool(self._unit and self.spread)

    def _marginal(self, objective: Objective | None = None) -> Marginal:
        """The marginal likelihood, of this objective or of one like it, from the estimates."""
        unit = self._objective.unit(self.objective)
        return Marginal(objective or self._objective, self._x, self.smoothness, unit)

    @functools.cached_property
    def _freedoms(self) -> dict[str, float]:
        """The effective degrees of freedom of each random effect."""
        objective = self._objective
        return dict(
            zip(objective.layout.effects, effective_freedoms(objective, self._x), strict=True)
        )

    @property
    def _lack_of_fit(self) -> tuple[Doubt, ...]:
        """The doubt that the model does not describe the data, if it does not."""
        return self.misfits[:1] if self.verdict.undescribed else ()

    @property
    def _widening(self) -> dict[str, float]:
        errors = np.array(list(self.stderr.values()))
        return widening(self._objective, self._x, errors, self._covariance_of)

    def _passed_on(self, heir: Heir) -> tuple[Doubt, ...]:
        """The doubts that a result inherits from this fit, but for that on process noise."""
        doubts = [*self._lack_of_fit, *self.warnings]
        if (
            heir & HEIRS["residuals"]
        ):  # They cost a run of the model, which others need not wait for.
            doubts += self.misfits
        if not self.converged:
            finding = (
                "The fit has not converged, so its values are the best seen, and no estimates."
            )
            doubts.append(Doubt("unconverged", finding))
        if self.priors:
            finding = "The fit is the mode of a posterior, so its priors are part of this result."
            names = (self._objective.names[at] for at in self._objective.layout.priors)
            doubts.append(Doubt("prior", finding, advise("{sample} gives the posterior."), names))
        return inherited(unique(doubts), heir)

    @property
    def _doubts(self) -> tuple[Doubt, ...]:
        return self._passed_on(Heir.RUN)

    @property
    def _failure(self) -> str:
        return "" if self.converged else f"The fit did not converge: it is {self.verdict.status}."

    @property
    def _caveat(self) -> str:
        """The line that goes before the heading of this fit, and of all that is made from it."""
        line = "The model does not describe the data. Do not rely on what follows.\n"
        return line if self.verdict.undescribed else ""

    @property
    def _estimates(self) -> dict[str, float]:
        layout = self.problem._objective.layout
        hidden = layout.hidden | {
            n for n, own in layout.spreads.items() if own not in layout.pooled
        }
        return {n: value for n, value in {**self.params, **self.derived}.items() if n not in hidden}

    @property
    def _errors(self) -> dict[str, float]:
        return {**self.stderr, **self.derived_stderr}

    @property
    def _x(self) -> Floats:
        return np.array(list(self.params.values()))

    @property
    def _minimum(self) -> tuple[str, float]:
        """The objective as it is printed, after words that say which it is."""
        description = self._objective.description
        if self._is_marginal:
            curves = ", given the curve," * (len(self.smoothness) > len(self.spread))
            return f"marginal negative log-likelihood{curves}", -self.log_likelihood
        return f"penalised {description}" if self.smoothness else description, self.objective

    def _summary(self) -> Summary:
        problem = self.problem
        (kind, least), work = self._minimum, "evaluations"
        value = number(least, 8)
        if self.monte_carlo:
            value, work = with_error(self.objective, self.monte_carlo.stderr), "filters"
        heading = (
            f"{problem.title or problem.model.name}, by {problem.solver} and {self.optimizer}\n"
            f"{str(self.verdict).capitalize()}. {kind.capitalize()} "
            f"{value} after {self.evaluations:,} {work}."
        )
        tables = self._estimate_tables()
        shown = [name for name in self._estimates if name in self.params]
        if self.converged and 1 < len(shown) <= _MOST_CORRELATED and not self.at_bounds:
            correlation = self.correlation.loc[shown, shown].map(lambda r: number(round(r, 4) + 0))
            tables.append(correlation.reset_index(names="correlation", allow_duplicates=True))
        notes = dict.fromkeys(
            (*self._lack_of_fit, *self._on_terms(), *self._on_curves, *self.doubts)
        )
        return Summary(self._caveat + heading, tuple(tables), tuple(notes))

    def _estimate_tables(self) -> list[pd.DataFrame]:
        """As text: what is shared, and then each group's own estimates side by side."""
        texts = {
            n: with_uncertainty(value, e) for n, value, e in self.table.itertuples(index=False)
        }
        own = set(filter(self.problem._keys.group_of, texts))
        rows = [(name, *pair) for name, pair in texts.items() if name not in own]
        tables = [pd.DataFrame(rows, columns=["name", "estimate", "standard error"])] * bool(rows)
        if own:
            cells = {name: " ± ".join(pair).removesuffix(" ± -") for name, pair in texts.items()}
            groups = self.problem._keys.side_by_side(self.problem.groups, cells).fillna("")
            tables.append(groups.reset_index(allow_duplicates=True))
        return tables

    def _on_terms(self) -> Iterator[str]:
        """A sentence on the priors, on estimated dates, and on each pooled or smooth parameter."""
        if self.priors:
            yield "These estimates are the mode of the posterior, so the priors are part of them."
        if chosen := self.monte_carlo:
            sizes = [f"{name} by {number(size, 2)}" for name, size in chosen.perturbations.items()]
            yield (
                f"fitpop chose {chosen.iterations} passes of iterated filtering, which first "
                f"perturbed {first_few(sizes, 8)}, and cooled by a factor of {chosen.cooling:.2f} "
                f"a pass; and then {chosen.particles:,} particles for the finish. The likelihood "
                "is that of fresh filters."
            )
        layout, timeline = self._objective.layout, self.problem._timeline
        if timeline.origin is not None:
            dated = [name for name, one in self.problem.params.items() if has_date(one)]
            names = [
                n for n in dict.fromkeys([*dated, *change_times(self.problem)]) if n in self.params
            ]
            if dates := [f"{n} is {timeline.describe(self.params[n])[:16]}" for n in names]:
                yield f"Times are in days since {timeline.describe(0)}, so {first_few(dates)}."
        if self.spread and not self._is_marginal:
            yield (
                "An earlier fitpop made this fit at the modes of the groups' values, which finds "
                "too little noise. Fit its problem again."
            )
        for name, freedom in self._freedoms.items():
            if name == DELAY_ERROR:
                yield "Standard errors and bands allow for the error of the estimated delay."
                continue
            if name in layout.pooled:
                sd, count = self.smoothness[name], len(layout.pooled[name])
                yield (
                    f"{name} is the centre of {count:,} pooled values, whose sd is {number(sd, 3)}"
                    f"{layout.effects[name].scale}. They have {1 + freedom:.1f} effective degrees "
                    "of freedom."
                )
                continue
            low, high = self._range_of_curve(name)
            count = sum(spline.name == name for spline in layout.splines.values())
            where = "" if name in layout.splines else " in each group,"
            yield (
                f"{name} is a smooth curve{where} between "
                f"{number(low, 3)} and {number(high, 3)}, with {count + freedom:.1f} effective "
                "degrees of freedom."
            )

    @property
    def _on_curves(self) -> tuple[str, ...]:
        curves = first_few(
            [name for name in self.smoothness if name not in (*self.spread, DELAY_ERROR)]
        )
        return (advise("{over_time} gives {curves}, with bands.", curves=curves),) if curves else ()

    def _range_of_curve(self, name: str) -> tuple[float, float]:
        values, curves = self._objective.named(self._x), []
        for part in self._objective.parts:
            if spline := part.objective.layout.splines.get(name):
                grid = part.objective.predictor.grid
                curves.append(
                    spline.pieces(part.own(values)).at(np.linspace(grid[0], grid[-1], 1000))
                )
        return float(np.min(curves)), float(np.max(curves))


class GroupFit(Fit):
    """One group's share of a fit. Its `objective` is that of its own data, with no penalty."""

    @property
    def log_likelihood(self) -> float:
        return float(self._objective.log_likelihood(self.objective))

    @property
    def _minimum(self) -> tuple[str, float]:
        return self._objective.description, self.objective

    @property
    def aic(self) -> float:
        raise SettingError("A group shares parameters with the others. Take the whole fit's AIC.")


class FromFit(Displayed):
    """A result that was made from its `fit`, whose doubts it inherits.

    A subclass gives its `_heading`, its `_tables` and its `_own_doubts`.
    """

    _heir: ClassVar[Heir]
    if TYPE_CHECKING:

        @property
        def fit(self) -> Fit: ...
        @property
        def _own_doubts(self) -> tuple[Doubt, ...]: ...

    @property
    def problem(self) -> Problem:
        return self.fit.problem

    @property
    def warnings(self) -> tuple[Doubt, ...]:
        """The `doubts` that were raised as warnings. Each is a sentence that says what to do."""
        passed = self._inherited
        if self._heir == Heir.INTERVAL:  # The fit has just warned that the step moves it.
            passed = tuple(doubt for doubt in passed if doubt.code != "step")
        return unique(self._own_doubts, passed)

    @property
    def doubts(self) -> tuple[Doubt, ...]:
        """Its own and the fit's that bear on it, each with a `code`, `subject` and `advice`."""
        passed = self._inherited + inherited(self.fit.process_noise, self._heir)
        return unique(self.fit._lack_of_fit, self._own_doubts, passed)

    @property
    def _inherited(self) -> tuple[Doubt, ...]:
        return self.fit._passed_on(self._heir)

    @property
    def _heading(self) -> str:
        raise NotImplementedError

    @property
    def _tables(self) -> tuple[pd.DataFrame, ...]:
        raise NotImplementedError

    @property
    def _conclusions(self) -> tuple[str, ...]:
        """What the result comes to, for the top of a report."""
        return ()

    @property
    def _notes(self) -> tuple[str, ...]:
        """What is printed below the tables, before the doubts."""
        return ()

    @property
    def _basis(self) -> Fit:
        return self.fit

    def _summary(self) -> Summary:
        return Summary(self.fit._caveat + self._heading, self._tables, self._notes + self.doubts)


_Item = TypeVar("_Item", bound=FromFit)


class Several(tuple[_Item, ...], FromFit):
    """Results of one verb on one fit, each with a `name`. Index them by place or by name."""

    __repr__ = Displayed.__repr__

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return super().__getitem__(key)
        by_name = {vars(one)["name"]: one for one in self}
        require_known(type(next(iter(self))).__name__.lower(), [key], by_name)
        return by_name[key]

    @property
    def fit(self) -> Fit:
        return next(iter(self)).fit

    @property
    def warnings(self) -> tuple[Doubt, ...]:
        return unique(*(one.warnings for one in self))

    @property
    def doubts(self) -> tuple[Doubt, ...]:
        return unique(*(one.doubts for one in self))
