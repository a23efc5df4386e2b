"""The result of a fit."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fitpop._core.arrays import Floats
from fitpop._core.display import Displayed, Summary, labelled_frame, number, with_uncertainty
from fitpop._core.errors import whole_number
from fitpop.fitting._residuals import misfits
from fitpop.fitting._search import CONVERGED
from fitpop.fitting._verdict import Verdict
from fitpop.problem import Problem
from fitpop.problem._simulated import table_with
from fitpop.solvers._inputs import Inputs


@dataclass(frozen=True)
class Start:
    """One search of a fit. One that failed has an infinite `objective`, and a `reason`."""

    start: Mapping[str, float]
    params: Mapping[str, float]
    objective: float
    status: str
    evaluations: int
    reason: str = ""


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Displayed):
    """The best point that `fit` found, and how far it can be trusted.

    Attributes:
        params: The estimates. The fixed values are in `problem.fixed`.
        stderr: Standard errors: NaN on a bound, infinite for what the data do not determine, and
            absent altogether unless the fit converged.
        derived: The derived quantities at the estimates.
        derived_stderr: Their standard errors, by the delta method.
        objective: The sum of squares, or the negative log-likelihood.
        warnings: A sentence on each doubt, which says what to do.
        evaluations: How often the objective was evaluated, over all starts.
        starts: Each search, in the order of their starts.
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
    _covariance: Floats
    # A row for each improvement in the best search: evaluation, objective, then the parameters.
    _path: Floats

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
        return tuple(misfits(self.problem._objective, self._x)) if is_judged else ()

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
    def path(self) -> pd.DataFrame:
        """Each improvement of the best search: evaluation, objective and the parameters."""
        own = {"evaluation": self._path[:, 0].astype(int), "objective": self._path[:, 1]}
        return labelled_frame(own, dict(zip(self.params, self._path.T[2:], strict=True)))

    @property
    def log_likelihood(self) -> float:
        """For least squares, that of normal noise whose σ is at its best."""
        return float(self.problem._objective.log_likelihood(self.objective))

    @property
    def aic(self) -> float:
        """2 k − 2 log L, for k estimated parameters. The σ of least squares is one of them."""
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
        return table_with(self.problem, self.problem._objective.draw(self._x, rng))

    def _inputs(self) -> Inputs:
        problem = self.problem
        values, times = problem.fixed | dict(self.params), problem._objective.predictor.grid.copy()
        described = problem.solver, problem._timeline, problem._quantities
        curves = functools.partial(problem._objective.layout.curves_at, values)
        return Inputs(problem.model, values, problem.initial, times, *described, curves)

    @property
    def _size(self) -> float:
        """How many parameters were estimated."""
        return len(self.params) + self.problem._objective.is_least_squares

    @property
    def _lack_of_fit(self) -> tuple[str, ...]:
        """The sentence that the model does not describe the data, if it does not."""
        return self.misfits[:1] if self.verdict.undescribed else ()

    @property
    def _caveat(self) -> str:
        """The line that goes before the heading of this fit, and of all that is made from it."""
        line = "The model does not describe the data. Do not rely on what follows.\n"
        return line if self.verdict.undescribed else ""

    @property
    def _estimates(self) -> dict[str, float]:
        return {**self.params, **self.derived}

    @property
    def _errors(self) -> dict[str, float]:
        return {**self.stderr, **self.derived_stderr}

    @property
    def _x(self) -> Floats:
        return np.array(list(self.params.values()))

    def _summary(self) -> Summary:
        problem = self.problem
        heading = (
            f"{problem.title or problem.model.name}, by {problem.solver} and {self.optimizer}\n"
            f"{str(self.verdict).capitalize()}. {problem._objective.description.capitalize()} "
            f"{number(self.objective, 8)} after {self.evaluations:,} evaluations."
        )
        rows = [
            (name, *with_uncertainty(value, error))
            for name, value, error in self.table.itertuples(index=False)
        ]
        tables = [pd.DataFrame(rows, columns=["name", "estimate", "standard error"])]
        if self.converged and 1 < len(self.params) <= 8 and not self.at_bounds:
            correlation = self.correlation.map(lambda value: number(round(value, 4)))
            tables.append(correlation.reset_index(names="correlation", allow_duplicates=True))
        notes = dict.fromkeys(self._lack_of_fit + self.warnings + self.misfits)
        return Summary(self._caveat + heading, tuple(tables), tuple(notes))


class FromFit(Displayed):
    """A result that was made from its `fit`."""

    @property
    def problem(self: Any) -> Problem:
        fit: Fit = self.fit
        return fit.problem
