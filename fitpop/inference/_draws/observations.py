"""Quantiles of the curves of many draws, and of new observations around them."""

from collections.abc import Collection, Mapping
from dataclasses import replace

import numpy as np
import pandas as pd

from fitpop._core.arrays import Floats
from fitpop._core.errors import SettingError
from fitpop.inference._draws.horizon import of_rows
from fitpop.inference._draws.paths import Projection
from fitpop.inference._draws.points import BOOTSTRAP, Points
from fitpop.inference._forecasts.hubverse import QUANTILES
from fitpop.likelihood import Output, Series
from fitpop.model import Expression, Node
from fitpop.noise import Normal

_NEW_OBSERVATIONS = 8_000
_LEAST_SPREAD = 1e-100


def noise_inputs(output: Output, scalars: Collection[str]) -> dict[str, Output]:
    """By name, an output for each state, count or curve that the noise uses."""
    return {
        name: replace(output, expression=Expression(name, Node("name", (), name)), in_noise=())
        for name in output.in_noise
        if name not in scalars and name != "t"
    }


def _sigma(draws: Points, repeats: int, seed: int) -> Floats:
    """By draw and repeat, with p(σ) ∝ 1/σ."""
    assert draws.squares is not None
    rng = np.random.default_rng([seed, 1, 1])
    chance = rng.chisquare(draws.freedom, (len(draws.squares), repeats))
    return np.asarray(np.sqrt(draws.squares[:, None] / chance))


def _spreads(
    draws: Points,
    projection: Projection,
    series: Series,
    output: Output,
    known: Mapping[str, Floats],
) -> list[Floats]:
    """Each noise parameter by draw and time."""
    assert series.noise is not None
    objective, is_changed = draws.fit._objective, projection.share_changed(output) > 0.5
    values, found = objective.named(draws.values), []
    each = values, projection.changed(values), objective.named(draws.fit._x)
    for at, spread in enumerate(series.spreads):
        old, new, fitted = (spread.evaluate(output.with_given({**v, **known})) for v in each)
        if np.any(is_changed & (old > 0) & ~(new > 0)):
            raise SettingError(f"After the change, {spread.text} must still be positive.")
        # Where a spread follows the model down to zero, so does the noise.
        size = np.fmax(np.where(is_changed, new, old), _LEAST_SPREAD)
        if draws.kind == BOOTSTRAP and not series.noise.counts and not at:
            # A refit's σ is to the fit's as the fit's is to the truth, so the ratio is turned over.
            size = size * (np.fmax(fitted, _LEAST_SPREAD) / np.fmax(old, _LEAST_SPREAD)) ** 2
        found.append(np.broadcast_to(size, (len(draws.values), len(output.times))))
    return found


def bands(
    draws: Points,
    projection: Projection,
    series: Series,
    output: Output,
    mean: Floats,
    known: Mapping[str, Floats],
    level: float,
    seed: int,
) -> pd.DataFrame:
    """A row for each time of `output`, from the curves `mean`, which are by draw and time.

    `known` has the `noise_inputs` likewise. The last columns are the `QUANTILES` of a new value.
    """
    tails = [0.5 - level / 2, 0.5 + level / 2]
    low, high, median = np.quantile(mean, [*tails, 0.5], axis=0, method="weibull")
    repeats = -(-_NEW_OBSERVATIONS // len(mean))
    sigma = [] if series.noise else [_sigma(draws, repeats, seed)]
    spreads = _spreads(draws, projection, series, output, known) if series.noise else []
    noise, weights = series.noise or Normal(1), np.ones(len(output.times))
    if series.weights is not None:
        shared = series.weights[0] if np.ptp(series.weights) == 0 else np.nan
        weights = of_rows(series.output.times, series.weights, output.times, shared)
    new = np.full((len(output.times), 2 + len(QUANTILES)), np.nan)
    for row in np.flatnonzero(~np.isnan(weights)):
        # The same random numbers at each time keep a band smooth.
        rng = np.random.default_rng([seed, 2, 1])
        centre = np.repeat(mean[:, row : row + 1], repeats, axis=1)
        sizes = [one / np.sqrt(weights[row]) for one in sigma]
        sizes += [np.repeat(one[:, row : row + 1], repeats, axis=1) for one in spreads]
        values = noise._draw(rng, centre.clip(min=0) if noise.counts else centre, *sizes)
        new[row] = np.quantile(np.sort(values, None), [*tails, *QUANTILES], method="inverted_cdf")
    if not noise.counts:  # Few draws must not make noise seem to narrow a band.
        new[:, 0], new[:, 1] = np.minimum(new[:, 0], low), np.maximum(new[:, 1], high)
    if draws.fit.problem.model.flows and min(series.observed.min(), mean.min()) >= 0:
        new = new.clip(min=0)  # Normal noise does not know that a population is never negative.
    for side, limit in series.limits.items():  # A new value is reported as the old ones were.
        new = side * np.minimum(side * new, side * limit.at(output.times)[:, None])
    window = output.times - output.opens if output.flows else np.nan
    curve = {"time": output.times, "median": median, "low": low, "high": high}
    curve |= {"new_low": new[:, 0], "new_high": new[:, 1], "window": window}
    return pd.DataFrame(curve).join(pd.DataFrame(new[:, 2:], columns=list(QUANTILES)))
