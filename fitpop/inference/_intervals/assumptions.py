"""What intervals take for granted: a converged fit, and noise that is as the problem says."""

import math
from typing import Any

import numpy as np
from scipy import special

from fitpop._core.advice import advise
from fitpop._core.arrays import Floats
from fitpop._core.doubts import Doubt
from fitpop._core.errors import SettingError, require_known
from fitpop.fitting import Fit, estimates_noise
from fitpop.inference._intervals.interval import USUAL_LEVEL
from fitpop.likelihood import Objective, Series
from fitpop.noise import LogNormal

_LEAST_COVERAGE = 0.92
# With fewer, 1.96 standard errors of a mean with an estimated sd cover less than that.
_ENOUGH_GROUPS = 12


def require_constant(fit: Fit, name: str) -> None:
    """Refuse a name that stands for many values: in time, or by group."""
    if name in fit._objective.layout.scalars or name in fit.derived:
        return
    for label, problem in fit.problem._each_group.items():
        if name in problem._derived or name in problem._objective.layout.scalars:
            own = fit.problem._keys.show(name, label)
            raise SettingError(
                f"{name} has a value in each group. Name one, such as {own}, "
                "in backticks if it is part of an expression."
            )
        if name in problem._objective.layout.curves or name in problem._quantities:
            raise SettingError(
                f"{name} changes in time, so it has no one interval. "
                + advise("{over_time} gives its band.")
            )


def require_quantity(fit: Fit, name: str) -> None:
    """Refuse a name that is neither estimated nor derived."""
    if isinstance(name, str):
        require_constant(fit, name)
    if isinstance(name, str) and name in fit.problem.fixed:
        raise SettingError(
            f"{name} is fixed at {fit.problem.fixed[name]:g}, so it has no interval. "
            + advise("To estimate it, give it as {param}.")
        )
    require_known("estimate or derived quantity", [name], [*fit.params, *fit.derived])


def known_at_bounds(fit: Fit) -> list[str]:
    """The parameters that the data press against a bound, so that it cuts off no other interval."""
    return [name for name in fit.at_bounds if name not in fit.verdict.confounded]


def freedom(objective: Objective) -> int:
    """How many values are left over once the parameters of the curve are fitted."""
    used = set(objective.layout.pooled)
    for part in objective.parts:
        predictor = part.objective.predictor
        own = {*predictor.model.parameters, *predictor.initial_names}
        own |= {name for output in predictor.outputs for name in output.expression.names}
        own |= {name for curve in predictor.curves.values() for name in curve.scalars}
        used |= {part.names[name] for name in own & part.names.keys()}
    penalised = len(objective.names) - objective.size
    return objective.observations - len(used & set(objective.names)) + penalised


class Residuals:
    """One series around its fitted curve, on the scale where its noise is even.

    Attributes:
        spreads: The noise model's parameters, or for least squares the σ of each row.
        standard: Each residual over its standard deviation.
    """

    def __init__(self, series: Series, mean: Floats, spreads: list[Any]) -> None:
        self.series, self.mean, self.spreads = series, mean, spreads
        self.logged = isinstance(series.noise, LogNormal)
        self.counts = series.noise is not None and series.noise.counts
        with np.errstate(all="ignore"):
            if series.noise is None or self.logged:
                self.deviation = spreads[0] * np.ones(len(mean))
            else:
                information = series.noise._slopes(series.observed, mean, *spreads).mean_information
                self.deviation = np.where(information > 0, information**-0.5, 0 * mean)
            self.raw = np.log(series.observed / mean) if self.logged else series.observed - mean
            self.standard = np.where(self.deviation > 0, self.raw / self.deviation, 0.0)

    def with_standard(self, standard: Floats) -> Floats:
        """The values that would have these standard residuals."""
        raw = standard * self.deviation
        return np.asarray(self.mean * np.exp(raw) if self.logged else self.mean + raw)


def residuals_of(fit: Fit) -> list[Residuals]:
    objective = fit._objective
    values = objective.named(fit._x)
    found = []
    each = objective.series, objective.means(values), objective.for_noise(values)
    for series, (mean,), known in zip(*each, strict=True):
        weights = 1.0 if series.weights is None else series.weights
        sigma = [] if series.noise else [np.sqrt(objective.variance(fit.objective) / weights)]
        found.append(Residuals(series, mean, sigma or series.spreads_at(known)))
    return found


def doubts_on_few_values(objective: Objective) -> list[Doubt]:
    """What the χ² threshold would cover in a linear model with normal noise of unknown size."""
    doubts = []
    count, left = objective.observations, max(freedom(objective), 1)
    coverage = special.fdtr(1, left, left * math.expm1(special.chdtri(1, 1 - USUAL_LEVEL) / count))
    if coverage < _LEAST_COVERAGE and any(estimates_noise(objective, s) for s in objective.series):
        finding = (
            f"{count} values say little about the size of the noise, so a 95% interval holds the "
            f"truth only about {coverage:.0%} of the time, or less."
        )
        doubts.append(Doubt("few-values", finding, "Raise the level, or add data."))
    for name, own in objective.layout.pooled.items():
        if len(own) < _ENOUGH_GROUPS:
            finding = (
                f"{len(own)} groups say little about the spread of {name}, so the intervals of it "
                "and of the centre may be too narrow."
            )
            doubts.append(Doubt("few-values", finding, advise("{sample} allows for that."), name))
    return doubts
