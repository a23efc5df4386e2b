"""What the residuals say of the model. Standard errors hold only if they are as it assumes."""

import math

import numpy as np
from scipy import special

from fitpop._arrays import Floats
from fitpop._display import number
from fitpop.fitting import Fit
from fitpop.plot._fits import scaled_residuals
from fitpop.problem._series import Series

# A misfit is named if it is large enough to matter, and chance gives it no more often than this.
_CHANCE = 0.01
_CORRELATED = 0.3
_OVERDISPERSED = 1.5
# Residuals that leave less than this share of the variance are the solver's, not the data's.
_EXACT = 1e-8
_MOST_NAMED = 4


def explained(fit: Fit) -> list[str]:
    """How much of each series' variance the curve accounts for."""
    shares = [
        (series.label, 1 - left)
        for series, left in zip(fit.problem._objective.series, _unexplained(fit), strict=True)
        if math.isfinite(left)
    ]
    if not shares:
        return []
    if len(shares) > _MOST_NAMED:
        shares = [min(shares, key=lambda one: one[1]), max(shares, key=lambda one: one[1])]
        opening, joint = "The curves account for between", " and "
    else:
        opening, joint = "The curve accounts for", ", and "
    parts = [f"{_percent(share)} of the variance of {label}" for label, share in shares]
    return [f"{opening} {joint.join(parts)}."]


def misfits(fit: Fit) -> list[str]:
    """A sentence on residuals that run in stretches, and one on more scatter than is allowed."""
    objective = fit.problem._objective
    in_runs, scattered = {}, {}
    parts = zip(objective.series, scaled_residuals(fit), _unexplained(fit), strict=True)
    for series, residuals, left in parts:
        if left > _EXACT and (correlation := _serial_correlation(series, residuals)):
            in_runs[series.label] = f"{correlation:.2f}"
        # Noise that is estimated, as it is in least squares, takes up any amount of scatter.
        if series.spread is None or set(series.spread.names) & set(objective.names):
            continue
        squares = float(residuals @ residuals)
        freedom = len(residuals) * (1 - len(objective.names) / objective.observations)
        if 0 < _OVERDISPERSED * freedom < squares and special.chdtrc(freedom, squares) < _CHANCE:
            scattered[series.label] = f"{number(round(squares / freedom, 1))} times the variance"
    sentences = []
    if in_runs:
        sentences.append(
            f"The residuals run in stretches above and below the curve. Their correlation from one "
            f"time to the next is {_listed(in_runs)}. The model misses part of the pattern, so "
            "standard errors and intervals are likely to be too narrow."
        )
    if scattered:
        sentences.append(
            f"The data scatter more than the noise model allows: {_listed(scattered)}. Standard "
            "errors and intervals are too narrow. Use noise whose spread is estimated, such as "
            "the negative binomial for counts."
        )
    return sentences


def _unexplained(fit: Fit) -> list[float]:
    """For each series, its sum of squares about the curve over that about its average."""
    objective = fit.problem._objective
    shares = []
    for series, (mean,) in zip(
        objective.series, objective.means(objective.named(fit._x)), strict=True
    ):
        observed, weights = series.observed, series.weights
        about_average, about_curve = (
            np.average((observed - centre) ** 2, weights=weights)
            for centre in (np.average(observed, weights=weights), mean)
        )
        shares.append(about_curve / about_average if np.ptp(observed) else math.nan)
    return shares


def _serial_correlation(series: Series, residuals: Floats) -> float | None:
    """The correlation of neighbours in time, if it is beyond doubt. Replicates are pooled."""
    place = np.unique(series.output.times, return_inverse=True)[1]
    pooled = np.bincount(place, residuals) / np.sqrt(np.bincount(place))
    pooled -= pooled.mean()
    if not pooled.any():
        return None
    correlation = float(pooled[1:] @ pooled[:-1] / (pooled @ pooled))
    by_chance = -special.ndtri(_CHANCE) / math.sqrt(len(pooled))
    return correlation if correlation > max(_CORRELATED, by_chance) else None


def _percent(share: float) -> str:
    return "none" if share <= 0 else "over 99%" if share > 0.99 else f"{share:.0%}"


def _listed(findings: dict[str, str]) -> str:
    named = [f"{finding} in {label}" for label, finding in findings.items()]
    more = [f"likewise in {len(named) - _MOST_NAMED} more"] if len(named) > _MOST_NAMED else []
    return ", ".join(named[:_MOST_NAMED] + more)
