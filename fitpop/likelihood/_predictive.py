"""The law of an observation whose model value is uncertain, from its mean and its variance."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from fitpop._core.arrays import Floats
from fitpop._core.errors import SettingError, shorten
from fitpop.likelihood._series import Series
from fitpop.model._expression import Expression
from fitpop.model._parser import Node
from fitpop.noise import LogNormal, NegativeBinomial, Noise, Normal, Poisson

# By noise model, where the model gives x and the spreads are a and b: the observation's mean, the
# variance of its noise, and the factor by which a variance of that mean adds to it.
_MOMENTS: dict[type[Noise], tuple[str, str, str]] = {
    Normal: ("x", "a**2", "1"),
    LogNormal: ("x * exp(a**2 / 2)", "x**2 * exp(a**2) * expm1(a**2)", "exp(a**2)"),
    Poisson: ("x", "x", "1"),
    NegativeBinomial: ("x", "x + x**2 / a", "1 + 1 / a"),
}
# A negative binomial whose variance is this close to its mean is Poisson, to rounding.
_LEAST_EXCESS = 1e-12
_LEAST_MEAN = 1e-140


class Predictive(NamedTuple):
    """A noise model with its arguments for each row."""

    noise: Noise
    centre: Floats
    spread: Floats

    @classmethod
    def of(cls, series: Series, mean: Floats, variance: Floats) -> "Predictive":
        """Counts are negative binomial, or Poisson if their variance is no more than their mean."""
        assert series.noise is not None
        if series.noise.counts:
            mean = np.where(np.abs(mean) < _LEAST_MEAN, 0.0, mean)
            excess = np.maximum(variance / mean - 1, _LEAST_EXCESS)
            return cls(NegativeBinomial(1), mean, np.where(mean > 0, mean / excess, 1.0))
        if isinstance(series.noise, LogNormal):
            ratio = variance / mean**2
            return cls(LogNormal(1), mean / np.sqrt(1 + ratio), np.sqrt(np.log1p(ratio)))
        return cls(Normal(1), mean, np.sqrt(variance))

    def scores(self, observed: Floats) -> Any:
        return self.noise._score(observed, self.centre, self.spread)

    def slopes(self, observed: Floats, mean: Floats, variance: Floats) -> tuple[Floats, Floats]:
        """The gradient and Fisher's matrix. Rows of the moments after the first are derivatives."""
        (m, dm), (v, dv) = (mean[0], mean[1:]), (variance[0], variance[1:])
        slopes = self.noise._slopes(observed, self.centre, self.spread)
        information = slopes.spread_information
        if self.noise.counts:
            # The spread changes by factors. Its information is exact for large and small means.
            k, is_wider = self.spread, (self.centre > 0) & (v - m > _LEAST_EXCESS * m)
            centre, by_spread = dm, slopes.by_spread * k
            spread = np.where(is_wider, 2 * dm / m - (dv - dm) / (v - m), 0.0)
            information = 0.5 * (m / (m + k)) ** 2 * k * (1 + m) / (k * (1 + m) + 1)
        elif isinstance(self.noise, LogNormal):
            spread = (dv - 2 * v * dm / m) / (m * m + v) / (2 * self.spread)
            centre, by_spread = self.centre * (dm / m - self.spread * spread), slopes.by_spread
        else:
            centre, spread, by_spread = dm, dv / (2 * self.spread), slopes.by_spread
        return (
            centre @ slopes.by_mean + spread @ by_spread,
            (centre * slopes.mean_information) @ centre.T + (spread * information) @ spread.T,
        )


def moment_expressions(series: Series) -> list[Expression]:
    """The three of `_MOMENTS` for a series, and the least of its spreads."""
    if series.noise is None:
        raise SettingError(
            f"fp.LinearNoise() weighs the chance in the process against the noise in the data, and "
            f"{shorten(series.label)} has no noise model. Give it one, such as "
            "fp.noise.Poisson() or fp.noise.Normal('sigma')."
        )
    if type(series.noise) not in _MOMENTS:
        raise SettingError(
            f"fp.LinearNoise() does not know the variance of {type(series.noise).__name__} noise. "
            f"Use one of {', '.join(kind.__name__ for kind in _MOMENTS)}, or fp.Ode()."
        )
    named = zip("xab", (series.output.expression, *series.spreads), strict=False)
    trees = {name: one.tree for name, one in named}
    least = ("1", "a", "min(a, b)")[len(series.spreads)]
    return [
        Expression(series.output.expression.text, _filled(Expression.parse(text, text).tree, trees))
        for text in (*_MOMENTS[type(series.noise)], least)
    ]


def _filled(node: Node, trees: Mapping[str, Node]) -> Node:
    if node.op == "name":
        return trees[str(node.leaf)]
    return node._replace(args=tuple(_filled(arg, trees) for arg in node.args))
