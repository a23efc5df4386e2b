"""What the residuals say of the model. Standard errors hold only if they are as it assumes."""

import collections
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from fitpop._core import kinds
from fitpop._core.advice import Text, advise
from fitpop._core.arrays import Bools, Floats
from fitpop._core.display import first_few, number
from fitpop._core.doubts import Doubt
from fitpop.likelihood import Objective, Series
from fitpop.noise import Laplace, LogLaplace, LogNormal, NegativeBinomial, Normal, Poisson, StudentT

# A misfit is named if it is large enough to matter, and chance gives it no more often than this.
_CHANCE = 0.01
_OVERDISPERSED = 1.5
_UNEQUAL = 3.0  # As a ratio of variances.
# A curve does not describe a series if its lasting misses come to this share of the variance.
GROSS = 0.25
_DRAWS = 200
# Residuals below this share of the data are the solver's, and say nothing of the noise.
_EXACT = 1e-4
_EVEN = Normal, StudentT, Laplace

# The code, the finding and the advice of each doubt.
_UNDESCRIBED = (
    "undescribed",
    "The model does not describe the data: {}. The residuals run in stretches, so this is no "
    "noise, and estimates, intervals and forecasts from this fit cannot be relied on.",
    advise(
        "Look at the curve over the data. Try {more_starts}; if it stays the same, change the "
        "model or its fixed values, or fit a shorter period."
    ),
)
_IN_RUNS = (
    "residuals",
    "The residuals run in stretches above and below the curve: {}. The model misses part of the "
    "pattern, so standard errors and intervals are likely to be too narrow.",
    "",
)
_GROWING = (
    "residuals",
    "The residuals grow with the curve (a rank correlation of {}), but the fit takes them all to "
    "be of one size. The highest values then rule it, and its standard errors are rough.",
    "Use weights, or noise that grows, such as the negative binomial for counts.",
)
_SCATTERED = (
    "noise-size",
    "The data scatter more than the noise model allows: {}. Standard errors and intervals are too "
    "narrow.",
    "Use noise whose spread is estimated, such as the negative binomial for counts.",
)
_ZEROS = (
    "noise-size",
    "Both the data and the model are exactly 0 in {}. Such rows pass for values with very little "
    "noise, so standard errors and intervals are too narrow.",
    "Leave those cells empty.",
)
_CORRELATED = 0.2  # Between neighbours, this already widens a standard error by a fifth.
# A run of one sign matters if it takes up this share of a series.
_LONG = 0.1


def scaled_residuals(objective: Objective, x: Floats) -> list[Floats]:
    """For each series, residuals that the fit takes to be all of one size."""
    return [_scaled(*one) for one in objective.as_independent(x)]


def fitted_means(objective: Objective, x: Floats) -> list[Floats]:
    return [mean[0] for mean in objective.means(objective.named(x))]


def explained(objective: Objective, x: Floats) -> list[str]:
    """How much of each series' variance the curve accounts for."""
    parts = [
        f"{_percent(_share_explained(series, mean))} in {series.label}"
        for series, mean in zip(objective.series, fitted_means(objective, x), strict=True)
        if np.ptp(series.observed)
    ]
    sentence = f"Share of the variance that the curve accounts for: {first_few(parts)}."
    return [sentence] if parts else []


def estimates_noise(objective: Objective, series: Series) -> bool:
    """Noise that is estimated, as it is in least squares, takes up any amount of scatter."""
    return series.noise is None or bool({*series.spread_names} & {*objective.names})


def undescribed(objective: Objective, x: Floats) -> dict[str, str]:
    """By label, the series that the curve misses grossly and not by chance, and by how much."""
    found = {}
    for series, mean, values in objective.as_independent(x):
        share = _share_missed(series, mean)
        if not share > GROSS or _is_exact(series, mean):
            continue
        # Noise alone seldom gives twice the share, so less need be asked of the stretches then.
        chance = _CHANCE * (5 if share > 2 * GROSS else 1) / len(objective.series)
        if _autocorrelation(series, mean, values, chance):
            amount = f"{share:.0%} of" if share < 1 else "more than all"
            found[series.label] = f"the curve misses {amount} the variance of {series.label}"
            total = series.nearest(mean).sum()
            if series.observed.min() >= 0 and total and not 2 / 3 < mean.sum() / total < 1.5:
                found[series.label] += f", and adds up to {mean.sum() / total:.2g} times its total"
    return found


def _doubt(kind: tuple[str, str, str], evidence: Mapping[str, str]) -> list[Doubt]:
    """`evidence` is by the label of each series that has any."""
    code, finding, advice = kind
    found = finding.format(first_few(list(evidence.values())))
    return [Doubt(code, found, advice, evidence)] if evidence else []


def misfits(objective: Objective, x: Floats) -> list[Doubt]:
    """Each way in which the residuals are not as the fit assumes."""
    if gross := _doubt(_UNDESCRIBED, undescribed(objective, x)):
        return gross  # These residuals are no noise, so advice on the noise would mislead.
    free_share = 1 - objective.size / objective.observations
    chance = _CHANCE / len(objective.series)
    in_runs, growing, scattered, zeros = {}, {}, {}, {}
    sharing = collections.defaultdict(list)
    for series, mean, values in objective.as_independent(x):
        is_zero = (series.observed == 0) & (mean == 0) & (series.censored == 0)
        is_fooled = isinstance(series.noise, _EVEN) and estimates_noise(objective, series)
        if is_fooled and is_zero.sum() > max(1, 0.05 * len(mean)):
            zeros[series.label] = f"{is_zero.sum():,} of the {len(mean):,} rows of {series.label}"
        if _is_exact(series, mean):
            continue
        label, residuals = series.label, _scaled(series, mean, values)
        is_even = series.noise is None or isinstance(series.noise, _EVEN)
        is_even &= not any(np.ndim(spread) for spread in series.spreads_at(values))
        if not estimates_noise(objective, series):
            # A 1 where a hundredth was expected is no sign of scatter, but a 20 is.
            is_counts = series.noise is not None and series.noise.counts
            shares = np.minimum(mean, 1) if is_counts else np.ones(len(mean))
            freedom = free_share * shares.sum()
            if ratio := _dispersion(residuals * np.sqrt(shares), freedom, chance):
                scattered[label] = f"{number(round(ratio, 1))} times the variance in {label}"
        elif is_even or isinstance(series.noise, LogNormal):
            kind = type(series.noise or Normal(1)).__name__
            spreads = tuple(one.tree for one in series.spreads)
            sharing[kind, spreads].append((series.label, residuals))
        if evidence := _autocorrelation(series, mean, values, chance):
            in_runs[label] = f"{evidence} in {label}"
        kept = _informative(series, mean) & (series.censored == 0) & ~is_zero
        sizes = np.abs(mean[kept]), np.abs(residuals[kept])
        if is_even and (correlation := clear_correlation(*sizes, chance)):
            growing[label] = f"{correlation:.2f} in {series.label}"
    doubts = _doubt(_IN_RUNS, in_runs) + _doubt(_GROWING, growing) + _doubt(_SCATTERED, scattered)
    doubts += _doubt(_ZEROS, zeros)
    for (kind, _), group in sharing.items():
        if contrast := _unequal_scatter(group, free_share):
            finding = (
                "The series differ in scatter, but the fit takes one size of noise for all: "
                f"{contrast}. The noisier then rules the fit, and standard errors, intervals and "
                "bands are wrong."
            )
            key = "sigma" if kind.endswith("Normal") else "scale"
            in_study = f'noise = {{ name = "{kinds.study_name(kind)}", {key} = "sigma_1" }}'
            advice = advise(
                "Give each series noise with a spread of its own to estimate, such as {noise} for "
                "the first.",
                noise=Text(f"fp.noise.{kind}('sigma_1')", in_study),
            )
            doubts.append(Doubt("noise-size", finding, advice, (label for label, _ in group)))
    return doubts


def needless_dispersion(objective: Objective, x: Floats, suspects: Bools) -> Bools:
    """Those `suspects` that set a negative binomial's k where Poisson noise fits as well."""
    verdicts = collections.defaultdict(list)
    for stated, (series, mean, values) in zip(
        objective.series, objective.as_independent(x), strict=True
    ):
        if isinstance(stated.noise, NegativeBinomial) and objective.has_process_noise:
            # The process has scatter of its own, so the whole is scored again with a vast k.
            k, named = stated.spreads[0].tree, objective.named(x)
            if k.op == "name" and k.leaf in objective.names:
                plain_value = objective.at(named | {str(k.leaf): 1e15}, 1)[0]
                verdicts[str(k.leaf)] = [plain_value - objective.at(named, 1)[0]]
        elif isinstance(stated.noise, NegativeBinomial):
            with np.errstate(all="ignore"):
                plain = replace(series, noise=Poisson(), spreads=())
                loss = np.sum(plain.score(mean, values) - series.score(mean, values))
            for name in series.spread_names:
                verdicts[name].append(loss)
    needless = [name for name, losses in verdicts.items() if sum(losses) < objective.leeway(0)]
    return np.asarray(suspects & np.isin(objective.names, needless))


def _scaled(series: Series, mean: Floats, values: Mapping[str, Any]) -> Floats:
    if series.noise is None:
        weights = 1 if series.weights is None else series.weights
        return np.asarray((series.observed - mean) * np.sqrt(weights))
    if series.limits or isinstance(series.noise, StudentT | Laplace | LogLaplace):
        return series.quantile_residuals(mean, values)
    # The score over the root of its information: Pearson's residual, for any noise model.
    with np.errstate(all="ignore"):
        slopes = series.noise._slopes(series.observed, mean, *series.spreads_at(values))
        root = np.sqrt(slopes.mean_information)
        return np.where(root > 0, -slopes.by_mean / root, 0.0)


def _is_exact(series: Series, mean: Floats) -> bool:
    return bool(np.abs(series.nearest(mean) - mean).max() <= _EXACT * np.abs(series.observed).max())


def _informative(series: Series, mean: Floats) -> Bools:
    """Where less than one count is expected or seen nearby, zeros run in stretches anyway."""
    observed = series.observed
    kept: Bools = (mean >= 1) | (observed % 1).any() | (observed < 0).any()
    kept[1:-1] |= np.minimum(observed[:-2], observed[2:]) >= 3
    return kept


def _share_missed(series: Series, mean: Floats) -> float:
    """The covariance of neighbouring residuals, which noise leaves at 0, over the variance."""
    observed, weights = series.nearest(mean), series.weights
    misses = observed - mean
    if weights is None:
        spread = observed - observed.sum() / len(observed)
    else:
        spread = (observed - np.average(observed, weights=weights)) * np.sqrt(weights)
        misses *= np.sqrt(weights)
    lasting, variance = float(misses[:-1] @ misses[1:]), float(spread @ spread)
    return lasting / variance if variance else math.inf if lasting > 0 else 0.0


def _share_explained(series: Series, mean: Floats) -> float:
    observed, weights = series.nearest(mean), series.weights
    about_average, about_curve = (
        np.average((observed - centre) ** 2, weights=weights)
        for centre in (np.average(observed, weights=weights), mean)
    )
    return float(1 - about_curve / about_average)


def _autocorrelation(series: Series, mean: Floats, values: Mapping[str, Any], chance: float) -> str:
    """The evidence that the residuals run in stretches, if it is beyond doubt."""
    kept = _informative(series, mean)
    if not kept.any():
        return ""
    times = series.output.times[kept]
    residuals = pooled(times, _scaled(series, mean, values)[kept])
    if correlation := clear_correlation(residuals[:-1], residuals[1:], chance):
        return f"their rank correlation from one time to the next is {correlation:.2f}"
    run = longest_run(residuals)
    length, sign, share = run.stop - run.start, np.sign(residuals[run.start]), 0.5
    if not sign or not is_clear_run(length, len(residuals), share, chance):
        return ""
    if series.noise is not None and not series.limits:
        # Skewed noise falls on one side more often than on the other.
        means = np.tile(mean, (_DRAWS, 1))
        drawn = series.noise._draw(np.random.default_rng(0), means, *series.spreads_at(values))
        rows = np.isin(series.output.times, np.unique(times)[run])
        share = max(share, float(np.mean(np.sign(drawn - mean)[:, rows] == sign)))
    if not is_clear_run(length, len(residuals), share, chance):
        return ""
    return f"{length} in a row, of {len(residuals)}, lie {'above' if sign > 0 else 'below'} it"


def _unequal_scatter(group: Sequence[tuple[str, Floats]], free_share: float) -> str:
    """The widest contrast among series that share one size of noise, if it is beyond doubt."""
    sizes = [(float(np.mean(r**2)), free_share * len(r), label) for label, r in group if len(r) > 2]
    if len(sizes) < 2 or free_share <= 0:
        return ""
    (least, few, quiet), (most, many, noisy) = min(sizes), max(sizes)
    chance = _CHANCE / (len(sizes) * (len(sizes) - 1))
    if not (most > _UNEQUAL * least > 0 and special.fdtrc(many, few, most / least) < chance):
        return ""
    ratio = number(math.sqrt(most / least), 2)
    return f"the residuals of {noisy} are {ratio} times as large as those of {quiet}"


def _dispersion(residuals: Floats, freedom: float, chance: float) -> float | None:
    """The variance of standardised residuals, if it is above one beyond doubt."""
    squares = float(residuals @ residuals)
    is_clear = 0 < _OVERDISPERSED * freedom < squares and special.chdtrc(freedom, squares) < chance
    return squares / freedom if is_clear else None


def _percent(share: float) -> str:
    return "none" if share <= 0 else "over 99%" if share > 0.99 else f"{share:.0%}"


def pooled(times: Floats, values: Floats) -> Floats:
    """A value for each time, in which replicates are summed and scaled back to one's noise."""
    place = np.unique(times, return_inverse=True)[1]
    return np.asarray(np.bincount(place, values) / np.sqrt(np.bincount(place)))


def clear_correlation(first: Floats, second: Floats, chance: float) -> float | None:
    """The correlation, if it is positive beyond doubt. Of ranks, so no wild value can hide it."""
    if len(first) < 3 or not (np.ptp(first) and np.ptp(second)):
        return None
    correlation = float(pd.Series(first).rank().corr(pd.Series(second).rank()))
    by_chance = -special.ndtri(chance) / math.sqrt(len(first) - 1)
    return correlation if correlation > max(_CORRELATED, by_chance) else None


def longest_run(residuals: Floats) -> slice:
    """The longest stretch of one sign."""
    signs = np.sign(residuals)
    edges = np.r_[0, np.flatnonzero(np.diff(signs)) + 1, len(signs)]
    at = (np.diff(edges) * np.abs(signs[edges[:-1]])).argmax()
    return slice(edges[at], edges[at + 1])


def is_clear_run(length: int, count: int, share: float, chance: float) -> bool:
    """Whether such a run among `count` is beyond doubt, where its sign has the chance `share`."""
    expected = 2 * (1 + (count - length) * (1 - share)) * share**length
    return length >= _LONG * count and expected < chance
