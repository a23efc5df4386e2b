"""The result of a fit."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fitpop._core.arrays import Floats
from fitpop._core.display import Displayed, Summary, labelled_frame
from fitpop._core.errors import SettingError, whole_number
from fitpop._core.labels import group_label
from fitpop.fitting._process_noise import on_process_noise
from fitpop.fitting._residuals import misfits
from fitpop.fitting._search import CONVERGED
from fitpop.fitting._smoothness import effective_freedoms
from fitpop.fitting._summary import on_terms, summary_of
from fitpop.fitting._uncertainty import Covariance
from fitpop.fitting._verdict import Verdict
from fitpop.likelihood import Objective, Part
from fitpop.parameters import Penalty, PriorTerm, in_group, side_by_side
from fitpop.problem import Problem, table_with
from fitpop.solvers import Inputs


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
        derived: The derived quantities at the estimates.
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
    warnings: tuple[str, ...]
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
    def misfits(self) -> tuple[str, ...]:
        """A sentence on each way in which the residuals are not as the standard errors assume."""
        is_judged = self.converged or self.verdict.undescribed
        return tuple(misfits(self._objective, self._x)) if is_judged else ()

    @functools.cached_property
    def process_noise(self) -> tuple[str, ...]:
        """A sentence, if the chance that this fit leaves out would widen its intervals much."""
        return on_process_noise(self)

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
        return side_by_side(self.problem.groups, self._estimates)

    def group(self, label: object) -> "Fit":
        """One group's share of the fit, to simulate, analyse or draw, under the model's own names.

        Intervals and forecasts come from the whole fit.
        """
        self._require_groups()
        label = group_label(label, self.problem.groups)
        return self._of_part(self._objective.parts[self.problem.groups.index(label)])

    @property
    def path(self) -> pd.DataFrame:
        """Each improvement of the best search: evaluation, objective and the parameters."""
        own = {"evaluation": self._path[:, 0].astype(int), "objective": self._path[:, 1]}
        return labelled_frame(own, dict(zip(self.params, self._path.T[2:], strict=True)))

    @property
    def log_likelihood(self) -> float:
        """For least squares, that of normal noise whose σ is at its best."""
        objective = self._objective
        penalty = objective.penalty.value(self._x) if objective.penalty else 0
        return float(objective.log_likelihood(self.objective - penalty))

    @property
    def degrees_of_freedom(self) -> float:
        """How many parameters were estimated. A curve counts for what its penalty leaves free."""
        return self._objective.size + sum(self._freedoms.values())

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

    def simulate_data(self, seed: int = 0) -> pd.DataFrame:
        """A table like the data, with each scored value drawn from the noise around the fit.

        A sum of columns is shared out among them in each row's observed proportions. For another
        expression of columns, the first is changed.
        """
        rng = np.random.default_rng(whole_number("seed", seed, least=0))
        return table_with(self.problem, self._objective.draw(self._x, rng))

    def _require_groups(self) -> None:
        if not self.problem.groups:
            raise SettingError('This fit has no groups. Name their column, as in by="district".')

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
        derived = {name: in_group(name, part.label) for name in problem._derived}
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
        if layout.effects:
            effects, sds = (
                list(layout.effects.values()),
                [self.smoothness[n] for n in layout.effects],
            )
            objective = objective.with_terms(Penalty.of(effects, sds, 1.0))
            objective = objective.with_terms(
                Penalty.of(effects, sds, objective.unit(self.objective))
            )
        if self.priors:
            objective = objective.with_terms(objective.penalty, PriorTerm(layout.priors, self._x))
        return objective

    @functools.cached_property
    def _freedoms(self) -> dict[str, float]:
        """The effective degrees of freedom of each random effect."""
        objective = self._objective
        return dict(
            zip(objective.layout.effects, effective_freedoms(objective, self._x), strict=True)
        )

    @property
    def _lack_of_fit(self) -> tuple[str, ...]:
        """The sentence that the model does not describe the data, if it does not."""
        return self.misfits[:1] if self.verdict.undescribed else ()

    @property
    def _doubts(self) -> tuple[str, ...]:
        """What a run or an analysis of this fit must pass on."""
        unconverged = (
            "The fit has not converged, so its values are the best seen, and no estimates."
        )
        return self._lack_of_fit + (unconverged,) * (not self.converged)

    @property
    def _caveat(self) -> str:
        """The line that goes before the heading of this fit, and of all that is made from it."""
        line = "The model does not describe the data. Do not rely on what follows.\n"
        return line if self.verdict.undescribed else ""

    @property
    def _estimates(self) -> dict[str, float]:
        hidden = self.problem._objective.layout.hidden
        return {n: value for n, value in self.params.items() if n not in hidden} | dict(
            self.derived
        )

    @property
    def _errors(self) -> dict[str, float]:
        return {**self.stderr, **self.derived_stderr}

    @property
    def _x(self) -> Floats:
        return np.array(list(self.params.values()))

    def _on_terms(self) -> Iterator[str]:
        return on_terms(self)

    def _summary(self) -> Summary:
        return summary_of(self)


class GroupFit(Fit):
    """One group's share of a fit. Its `objective` is that of its own data, with no penalty."""

    @property
    def log_likelihood(self) -> float:
        return float(self._objective.log_likelihood(self.objective))

    @property
    def aic(self) -> float:
        raise SettingError("A group shares parameters with the others. Take the whole fit's AIC.")


class FromFit(Displayed):
    """A result that was made from its `fit`."""

    @property
    def problem(self: Any) -> Problem:
        fit: Fit = self.fit
        return fit.problem
