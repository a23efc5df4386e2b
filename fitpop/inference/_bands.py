"""Quantiles of the curves of many draws, and of new observations around them."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from fitpop._core.arrays import Floats
from fitpop._core.errors import SettingError
from fitpop.fitting import Fit
from fitpop.inference._assumptions import freedom
from fitpop.inference._horizon import of_rows
from fitpop.inference._projection import Projection
from fitpop.likelihood._predictor import Output
from fitpop.likelihood._series import Series
from fitpop.noise import Normal

_NEW_OBSERVATIONS = 8_000


class Draws(NamedTuple):
    """Parameters by row: the refits of a bootstrap, or else the draws of a posterior."""

    fit: Fit
    points: Floats
    are_refits: bool
    projection: Projection
    seed: int


def _spreads(draws: Draws, series: Series, repeats: int) -> list[tuple[Floats, Floats]]:
    """Each noise parameter before and after the change, by draw and repeat."""
    fit, objective = draws.fit, draws.fit._objective
    if series.noise is None:
        # With p(σ) ∝ 1/σ, the sum of squares over σ² is χ².
        squares, left = np.full(len(draws.points), fit.objective), freedom(objective)
        if not draws.are_refits:
            squares, left = objective.values(draws.points), objective.observations
        chance = np.random.default_rng([draws.seed, 1, 1]).chisquare(left, (len(squares), repeats))
        sigma = np.sqrt(squares[:, None] / chance)
        return [(sigma, sigma)]
    values, pairs = objective.named(draws.points), []
    for spread in series.spreads:
        old, new = (spread.evaluate(v) for v in (values, draws.projection.changed(values)))
        if not np.all(new > 0):
            raise SettingError(f"After the change, {spread.text} must still be positive.")
        factor = np.ones((len(draws.points), repeats))
        if draws.are_refits and not series.noise.counts:
            # A refit's σ is to the fit's as the fit's is to the truth, so the ratio is turned over.
            factor *= (spread.evaluate(objective.named(fit._x)) / old) ** 2
        pairs.append((old * factor, new * factor))
    return pairs


def bands(draws: Draws, series: Series, output: Output, mean: Floats, level: float) -> pd.DataFrame:
    """A row for each time of `output`, from the curves `mean`, which are by draw and time."""
    tails = [0.5 - level / 2, 0.5 + level / 2]
    low, high, median = np.quantile(mean, [*tails, 0.5], axis=0, method="weibull")
    repeats = -(-_NEW_OBSERVATIONS // len(mean))
    spreads = _spreads(draws, series, repeats)
    is_changed = draws.projection.share_changed(output) > 0.5
    noise, weights = series.noise or Normal(1), np.ones(len(output.times))
    if series.weights is not None:
        shared = series.weights[0] if np.ptp(series.weights) == 0 else np.nan
        weights = of_rows(series.output.times, series.weights, output.times, shared)
    new = np.full((len(output.times), 2), np.nan)
    for row in np.flatnonzero(~np.isnan(weights)):
        # The same random numbers at each time keep a band smooth.
        rng = np.random.default_rng([draws.seed, 2, 1])
        centre = np.repeat(mean[:, row : row + 1], repeats, axis=1)
        sizes = [pair[int(is_changed[row])] / np.sqrt(weights[row]) for pair in spreads]
        values = noise._draw(rng, centre.clip(min=0) if noise.counts else centre, *sizes)
        new[row] = np.quantile(values, tails, method="inverted_cdf")
    if not noise.counts:  # Few draws must not make noise seem to narrow a band.
        new = np.column_stack([np.minimum(new[:, 0], low), np.maximum(new[:, 1], high)])
    if draws.fit.problem.model.flows and min(series.observed.min(), mean.min()) >= 0:
        new = new.clip(min=0)  # Normal noise does not know that a population is never negative.
    window = output.times - output.opens if output.flows else np.nan
    curve = {"time": output.times, "median": median, "low": low, "high": high}
    return pd.DataFrame(curve | {"new_low": new[:, 0], "new_high": new[:, 1], "window": window})
