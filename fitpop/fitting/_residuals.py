"""What the residuals say of the model. Standard errors hold only if they are as it assumes."""

import math

import numpy as np
import pandas as pd
from scipy import special

from fitpop._core.arrays import Floats
from fitpop._core.display import first_few, number
from fitpop.likelihood._objective import Objective
from fitpop.likelihood._series import Series
from fitpop.noise import Normal

# A misfit is named if it is large enough to matter, and chance gives it no more often than this.
_CHANCE = 0.01
_CORRELATED = 0.2  # Between neighbours, this already widens a standard error by a fifth.
_OVERDISPERSED = 1.5
# Residuals below this share of the data are the solver's, and say nothing of the noise.
_EXACT = 1e-4

_IN_RUNS = (
    "The residuals run in stretches above and below the curve: their rank correlation from one "
    "time to the next is {}. The model misses part of the pattern, so standard errors and "
    "intervals are likely to be too narrow."
)
_GROWING = (
    "The residuals grow with the curve (a rank correlation of {}), but the fit takes them all to "
    "be of one size. The highest values then rule it, and its standard errors are rough. Use "
    "weights, or noise that grows, such as the negative binomial for counts."
)
_SCATTERED = (
    "The data scatter more than the noise model allows: {}. Standard errors and intervals are too "
    "narrow. Use noise whose spread is estimated, such as the negative binomial for counts."
)


def scaled_residuals(objective: Objective, x: Floats) -> list[Floats]:
    """For each series, residuals that the fit takes to be all of one size."""
    values = objective.named(x)
    scaled = []
    for series, (mean,) in zip(objective.series, objective.means(values), strict=True):
        if series.noise is None:
            weights = 1 if series.weights is None else series.weights
            scaled.append((series.observed - mean) * np.sqrt(weights))
            continue
        # The score over the root of its information: Pearson's residual, for any noise model.
        with np.errstate(all="ignore"):
            slopes = series.noise._slopes(series.observed, mean, *series.spreads_at(values))
            root = np.sqrt(slopes.mean_information)
            scaled.append(np.where(root > 0, -slopes.by_mean / root, 0.0))
    return scaled


def explained(objective: Objective, x: Floats) -> list[str]:
    """How much of each series' variance the curve accounts for."""
    parts = [
        f"{_percent(_share_explained(series, mean))} in {series.label}"
        for series, mean in zip(objective.series, _means(objective, x), strict=True)
        if np.ptp(series.observed)
    ]
    sentence = f"Share of the variance that the curve accounts for: {first_few(parts)}."
    return [sentence] if parts else []


def estimates_noise(objective: Objective, series: Series) -> bool:
    """Noise that is estimated, as it is in least squares, takes up any amount of scatter."""
    return series.noise is None or bool({*series.spread_names} & {*objective.names})


def misfits(objective: Objective, x: Floats, *, trusts_spread: bool = True) -> list[str]:
    """A sentence on each way in which the residuals are not as the fit assumes.

    `trusts_spread` is false for a method that takes the size of the noise from the residuals.
    """
    free_share = 1 - len(objective.names) / objective.observations
    in_runs, growing, scattered = [], [], []
    for series, mean, residuals in zip(
        objective.series, _means(objective, x), scaled_residuals(objective, x), strict=True
    ):
        if np.abs(series.observed - mean).max() <= _EXACT * np.abs(series.observed).max():
            continue
        if trusts_spread and not estimates_noise(objective, series):
            # A 1 where a hundredth was expected is no sign of scatter, but a 20 is.
            is_counts = series.noise is not None and series.noise.counts
            shares = np.minimum(mean, 1) if is_counts else np.ones(len(mean))
            if ratio := _dispersion(residuals * np.sqrt(shares), free_share * shares.sum()):
                scattered.append(f"{number(round(ratio, 1))} times the variance in {series.label}")
        # Where less than one count is expected, zeros run in stretches and a 1 is far out.
        kept = (mean >= 1) | (series.observed % 1).any()
        times, mean, residuals = series.output.times[kept], mean[kept], residuals[kept]
        if not kept.any():
            continue
        if correlation := _serial_correlation(times, residuals):
            in_runs.append(f"{correlation:.2f} in {series.label}")
        is_even = series.noise is None or isinstance(series.noise, Normal)
        if is_even and (correlation := _clear_correlation(np.abs(mean), np.abs(residuals))):
            growing.append(f"{correlation:.2f} in {series.label}")
    findings = {_IN_RUNS: in_runs, _GROWING: growing, _SCATTERED: scattered}
    return [sentence.format(first_few(found)) for sentence, found in findings.items() if found]


def _means(objective: Objective, x: Floats) -> list[Floats]:
    return [mean[0] for mean in objective.means(objective.named(x))]


def _share_explained(series: Series, mean: Floats) -> float:
    observed, weights = series.observed, series.weights
    about_average, about_curve = (
        np.average((observed - centre) ** 2, weights=weights)
        for centre in (np.average(observed, weights=weights), mean)
    )
    return float(1 - about_curve / about_average)


def _serial_correlation(times: Floats, residuals: Floats) -> float | None:
    """Of neighbours in time. Replicates are pooled."""
    place = np.unique(times, return_inverse=True)[1]
    pooled = np.bincount(place, residuals) / np.sqrt(np.bincount(place))
    return _clear_correlation(pooled[:-1], pooled[1:])


def _clear_correlation(first: Floats, second: Floats) -> float | None:
    """The correlation, if it is positive beyond doubt. Of ranks, so no wild value can hide it."""
    if len(first) < 3 or not (np.ptp(first) and np.ptp(second)):
        return None
    correlation = float(pd.Series(first).rank().corr(pd.Series(second).rank()))
    by_chance = -special.ndtri(_CHANCE) / math.sqrt(len(first) - 1)
    return correlation if correlation > max(_CORRELATED, by_chance) else None


def _dispersion(residuals: Floats, freedom: float) -> float | None:
    """The variance of standardised residuals, if it is above one beyond doubt."""
    squares = float(residuals @ residuals)
    is_clear = 0 < _OVERDISPERSED * freedom < squares and special.chdtrc(freedom, squares) < _CHANCE
    return squares / freedom if is_clear else None


def _percent(share: float) -> str:
    return "none" if share <= 0 else "over 99%" if share > 0.99 else f"{share:.0%}"
