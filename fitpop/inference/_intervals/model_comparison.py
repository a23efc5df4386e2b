"""Ranking models of the same data by Akaike's information criterion."""

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from fitpop._core.advice import advise
from fitpop._core.arrays import Floats, Ints
from fitpop._core.display import first_few
from fitpop._core.doubts import Doubt, Heir, warn
from fitpop._core.errors import SettingError, shorten
from fitpop.fitting import Fit, FromFit, require_fit

# Models closer than this in AIC are supported about equally.
_CLOSE = 2.0


@dataclass(frozen=True, eq=False, repr=False)
class ModelComparison(FromFit):
    """Models in order of AIC.

    Attributes:
        fits: The fits by name, best first.
        table: A row for each, best first: model, parameters, log_likelihood, aic, delta (the
            excess over the least AIC), weight (Akaike's) and aicc (corrected for few values).
    """

    fits: Mapping[str, Fit]
    table: pd.DataFrame
    _own_doubts: tuple[Doubt, ...]
    _heir = Heir.RANKING

    @property
    def warnings(self) -> tuple[Doubt, ...]:
        """A sentence on each doubt. Those of a fit follow the name of its model."""
        return self._own_doubts

    doubts = warnings

    @property
    def best(self) -> str:
        """The name of the model with the least AIC."""
        return next(iter(self.fits))

    @property
    def fit(self) -> Fit:
        """The fit of the best model."""
        return self.fits[self.best]

    @property
    def _heading(self) -> str:
        count = self.problem._objective.observations
        return f"{len(self.table)} models of {count:,} values, by AIC"

    @property
    def _tables(self) -> tuple[pd.DataFrame, ...]:
        table = self.table.copy()
        for column in table.columns[2:]:
            table[column] = table[column].map(
                ("{:.3f}" if column == "weight" else "{:,.2f}").format
            )
        table["parameters"] = table["parameters"].map(lambda size: f"{round(size, 1):g}")
        table.columns = ["model", "parameters", "log-likelihood", "AIC", "ΔAIC", "weight", "AICc"]
        return (table,)


def compare_models(fits: Sequence[Fit] | Mapping[str, Fit]) -> ModelComparison:
    """Rank fits of the same data by AIC = 2 k − 2 log L, with k estimated parameters.

    Least squares counts as normal noise whose σ is one more parameter. A pooled parameter counts
    for its centre and its spread, in the marginal likelihood. A smooth curve counts for its
    effective degrees of freedom.

    Args:
        fits: Two or more converged fits: a list, or a mapping from the names to show.
    """
    named = _named(fits)
    for name, fit in named.items():
        require_fit(fit, "compare_models", f"The fit {shorten(name)}")
    first, *others = named
    for other in others:
        ours, theirs = _scored(named[first]), _scored(named[other])
        if named[first].problem.groups or named[other].problem.groups:
            ours, theirs = _as_one(ours), _as_one(theirs)
        if reason := _difference(ours, theirs):
            raise SettingError(
                f"{shorten(first)} and {shorten(other)} cannot be compared: {reason}"
            )
    rows = [(name, *_size_and_likelihood(name, fit)) for name, fit in named.items()]
    table = pd.DataFrame(rows, columns=["model", "parameters", "log_likelihood"])
    size, count = table["parameters"], named[first].problem._objective.observations
    table["aic"] = 2 * size - 2 * table["log_likelihood"]
    table["delta"] = table["aic"] - table["aic"].min()
    support = np.exp(-table["delta"] / 2)
    table["weight"] = support / support.sum()
    table["aicc"] = table["aic"] + 2 * size * (size + 1) / (count - size - 1).clip(lower=0)
    table = table.sort_values("aic", kind="stable", ignore_index=True)
    ranked = {name: named[name] for name in table["model"]}
    doubts = [*_on_ranking(table), *(d for pair in ranked.items() for d in _on_fit(*pair))]
    warn(doubts)
    return ModelComparison(ranked, table, tuple(doubts))


def _named(fits: Sequence[Fit] | Mapping[str, Fit]) -> dict[str, Fit]:
    if not isinstance(fits, (Mapping, list, tuple)) or len(fits) < 2:
        raise SettingError(
            f"compare_models needs a list or a mapping of two or more fits, not {shorten(fits)}."
        )
    if isinstance(fits, Mapping):
        names, listed = [str(name) for name in fits], list(fits.values())
    else:
        listed = list(fits)
        names = [
            (fit.problem.title or fit.problem.model.name) if isinstance(fit, Fit) else ""
            for fit in listed
        ]
    if len(set(names)) < len(names):
        names = [f"{place}: {name}" for place, name in enumerate(names, start=1)]
    return dict(zip(names, listed, strict=True))


class _Scored(NamedTuple):
    """What a likelihood is the likelihood of."""

    label: str
    observed: Floats
    weights: Floats
    counts: bool
    censored: Ints


def _scored(fit: Fit) -> list[_Scored]:
    """Each series in order of time. Labels, the origin of time and its unit do not matter."""
    found = []
    for series in fit.problem._objective.series:
        weights = np.ones(len(series.rows)) if series.weights is None else series.weights
        order = np.lexsort((weights, series.observed, series.output.times))
        counts = series.noise is not None and series.noise.counts
        found.append(
            _Scored(
                series.label, series.observed[order], weights[order], counts, series.censored[order]
            )
        )
    return sorted(found, key=lambda one: (one.observed.astype(np.float32).tolist(), one.counts))


def _as_one(series: Sequence[_Scored]) -> list[_Scored]:
    """The counts, and the other values, however they are split into groups and series."""
    joined = []
    for counts in sorted({one.counts for one in series}):
        parts = [(s.observed, s.weights, s.censored) for s in series if s.counts == counts]
        observed, weights, censored = map(np.concatenate, zip(*parts, strict=True))
        order = np.lexsort((censored, weights, observed))
        joined.append(_Scored("the data", observed[order], weights[order], counts, censored[order]))
    return joined


def _difference(ours: Sequence[_Scored], theirs: Sequence[_Scored]) -> str:
    """Why two likelihoods are not of the same thing, if they are not."""
    sizes = [" + ".join(f"{len(one.observed):,}" for one in side) for side in (ours, theirs)]
    if sorted(sizes[0].split()) != sorted(sizes[1].split()):
        return f"they score {sizes[0]} and {sizes[1]} values. Fit both to the same rows and series."
    for one, other in zip(ours, theirs, strict=True):
        if len(one.observed) != len(other.observed) or not _same(one.observed, other.observed):
            return (
                f"{shorten(one.label)} in the first and {shorten(other.label)} in the second hold "
                "different values. Fit both to the same data, on the same scale: in place of "
                "taking logarithms, use fp.noise.LogNormal."
            )
        if one.counts != other.counts:
            return (
                f"one gives {shorten(one.label)} a probability (as Poisson does) and the "
                "other a density (as least squares and Normal do). Use one kind for both."
            )
        if not np.array_equal(one.censored, other.censored):
            return f"they censor different values of {shorten(one.label)}. Use the same limits."
        if not _same(one.weights, other.weights):
            return (
                f"they weight the rows of {shorten(one.label)} differently. Use the same weights."
            )
    return ""


def _same(ours: Floats, theirs: Floats) -> bool:
    return np.allclose(ours, theirs, rtol=1e-12, atol=0)


def _size_and_likelihood(name: str, fit: Fit) -> tuple[float, float]:
    if math.isinf(fit.log_likelihood):
        raise SettingError(
            f"{shorten(name)} passes through the data but for rounding, so it has no likelihood to "
            "compare. AIC needs data with noise."
        )
    return fit._size, fit.log_likelihood


def _on_ranking(table: pd.DataFrame) -> Iterator[Doubt]:
    close = list(table["model"][table["delta"] < _CLOSE])
    if len(close) > 1:
        names = " and ".join(map(shorten, close))
        finding = f"{names} lie within {_CLOSE:g} in AIC: the data support them alike."
        yield Doubt("ranking", finding, subject=close)
    if corrected := int(table["aicc"].argmin()):
        yield Doubt(
            "ranking",
            "With so few values AIC favours large models. AICc, which corrects for that, prefers "
            f"{shorten(table['model'][corrected])}.",
        )


def _on_fit(name: str, fit: Fit) -> Iterator[Doubt]:
    model = shorten(name)
    if fit.monte_carlo and fit.monte_carlo.stderr > 0.1:
        finding = (
            f"The AIC of {model} has a Monte Carlo error of {2 * fit.monte_carlo.stderr:.1f}, so "
            "trust no difference under a few times that."
        )
        yield Doubt("monte-carlo", finding, subject=name)
    if fit.spread and not fit._is_marginal:
        finding = f"{model} was stored by an earlier fitpop, so its likelihood is not the marginal."
        yield Doubt("ranking", finding, "Fit its problem again.", name)
    if fit.verdict.undescribed:
        finding = (
            f"{model} does not describe the data, whatever its rank. AIC says which model is "
            "better, and not that one is good."
        )
        yield Doubt("undescribed", finding, "Its fit says how it misses.", name)
    names = (param for param, error in fit.stderr.items() if not math.isfinite(error))
    if loose := fit._objective.layout.shown(names):
        finding = (
            f"In {model}, AIC counts {first_few(loose)} in full, though on a bound or not "
            "determined by the data. Its rank is rough."
        )
        yield Doubt("bound", finding, subject=name)
    if fit.verdict.step_sensitive:
        finding = (
            f"{model} depends on the step of {fit.problem.solver}, so its AIC judges the step as "
            "well as the model."
        )
        yield Doubt("step", finding, advise("Shorten the step, or use {ode}."), name)
    for doubt in fit._passed_on(Heir.RANKING):
        if doubt.code != "undescribed":
            yield doubt.after(f"In {model}: ", [name])
