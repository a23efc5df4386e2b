"""The law of an observation whose model value is uncertain, from its mean and its variance."""

import functools
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from fitpop._core.advice import advise
from fitpop._core.arrays import Floats
from fitpop._core.errors import SettingError, shorten
from fitpop.compiler import MEAN, SHAPE, VARIANCE
from fitpop.likelihood._predictor import Linear
from fitpop.likelihood._series import Series
from fitpop.model import Expression, Node
from fitpop.noise import (
    BetaBinomial,
    Binomial,
    Laplace,
    LogNormal,
    NegativeBinomial,
    Noise,
    Normal,
    Poisson,
    Slopes,
    StudentT,
)


class _WiderCounts(NegativeBinomial):
    def _slopes(self, observed: Floats, mean: Floats, k: Any) -> Slopes:
        """The information on k is exact for large and for small means."""
        information = 0.5 * (mean / (mean + k) / k) ** 2 / (1 + 1 / (k * (1 + mean)))
        return super()._slopes(observed, mean, k)._replace(spread_information=information)


class _Rule(NamedTuple):
    """How to score one kind of noise.

    Attributes:
        moments: Where the model gives x, the spreads are a and b, and a trial's chance is p: the
            observation's mean, its noise's variance, the factor by which a variance of that mean
            adds to it, the least of what must be positive, and a number s to pass on.
        arguments: Those of `law`, from the mean m, the whole variance v, and s.
    """

    moments: tuple[str, str, str, str, str]
    law: Noise
    arguments: tuple[str, ...]


# Where counts vary no more than Poisson or binomial ones, k is so large that they are scored so.
_COUNTS = _WiderCounts(1), ("m", "max(m, 1e-100) / max(v / max(m, 1e-100) - 1, 1e-12)")
_TRIALS = (
    BetaBinomial(1, 1),
    ("m", "s", "max(max(s - 1, 1) / max(v / max(m - m**2 / s, 1e-100) - 1, 1e-12) - 1, 1e-3)"),
)
_BETA = "x * (1 - p) * (a + b) / (1 + b)"
_RULES: dict[type[Noise], _Rule] = {
    Poisson: _Rule(("x", "x", "1", "1", "0"), *_COUNTS),
    NegativeBinomial: _Rule(("x", "x + x**2 / a", "1 + 1 / a", "a", "0"), *_COUNTS),
    Binomial: _Rule(("x", "x * (1 - p)", "1 - 1 / a", "1", "a"), *_TRIALS),
    BetaBinomial: _Rule(("x", _BETA, "1 - (1 + b / a) / (1 + b)", "b", "a"), *_TRIALS),
    Normal: _Rule(("x", "a**2", "1", "a", "0"), Normal(1), ("m", "sqrt(v)")),
    Laplace: _Rule(("x", "2 * a**2", "1", "a", "0"), Laplace(1), ("m", "sqrt(v / 2)")),
    StudentT: _Rule(
        ("x", "a**2 * b / (b - 2)", "1", "min(a, b - 2)", "b"),
        StudentT(1),
        ("m", "sqrt(v * (s - 2) / s)", "s"),
    ),
    LogNormal: _Rule(
        ("x * exp(a**2 / 2)", "x**2 * exp(a**2) * expm1(a**2)", "exp(a**2)", "a", "0"),
        LogNormal(1),
        ("m / sqrt(1 + v / m**2)", "sqrt(log(1 + v / m**2))"),
    ),
}
# Trials that the model counts are uncertain themselves, so their successes are scored as counts.
_WITH_HIDDEN_TRIALS: dict[type[Noise], _Rule] = {
    Binomial: _Rule(("x", "x * (1 - p)", "1", "1 - p", "0"), *_COUNTS),
    BetaBinomial: _Rule(("x", _BETA, "1 + (1 - p) / p / (1 + b)", "min(b, 1 - p)", "0"), *_COUNTS),
}
# Names that no parameter has, and where their values are in a record.
_FIELDS = {"`m": MEAN, "`v": VARIANCE, "`s": SHAPE}


class Predictive:
    """How one series is predicted and scored.

    Attributes:
        moments: The five expressions of its rule, in the problem's own names.
    """

    def __init__(self, series: Series, states: Sequence[str]) -> None:
        rule, model_side = _rule_for(series, states), series.output.expression
        trees = dict(zip("xab", (one.tree for one in (model_side, *series.spreads)), strict=False))
        if series.has_trials:  # The trials are the last factor.
            trees["p"] = Node("product", model_side.tree.args[:-1])
        self.moments = [filled(text, trees, model_side.text) for text in rule.moments]
        names = {name[1:]: Node("name", (), name) for name in _FIELDS}
        self._centre, *spreads = (filled(text, names, text) for text in rule.arguments)
        self._spreads, self._law = tuple(spreads), rule.law

    def series(self, series: Series) -> Series:
        """The same rows, with the noise that they have given the rows before them."""
        return replace(series, noise=self._law, spreads=self._spreads)

    def predicted(self, records: Floats) -> tuple[Floats, dict[str, Any]]:
        """What `Series.score` takes. A record lies along the last axis."""
        known = {name: records[..., at] for name, at in _FIELDS.items()}
        return self._centre.evaluate(known), known

    def linear(self, records: Floats) -> Linear:
        """The same for one member, whose rows of records after the first are derivatives."""
        centre, known = self.predicted(records[0])
        tangents = {name: records[1:, :, at] for name, at in _FIELDS.items()}
        if not tangents["`s"].any():
            del tangents["`s"]
        return Linear(centre, self._centre.differentiate(known, tangents), known, tangents)


def _rule_for(series: Series, states: Sequence[str]) -> _Rule:
    kind, label = type(series.noise), shorten(series.label)
    if series.noise is None:
        raise SettingError(
            "Linear noise weighs the chance in the process against the noise in the data, so "
            f"{label} needs a noise model, " + advise("such as {poisson} or {normal}.")
        )
    if kind not in _RULES:
        raise SettingError(
            f"Linear noise does not know the variance of {kind.__name__} noise: use one of "
            f"{', '.join(one.__name__ for one in _RULES)}, " + advise("or {ode}.")
        )
    if series.output.delay is not None:
        raise SettingError(
            f"Linear noise cannot follow the delay of {label}: add a state in which cases "
            "await their report and observe the flow out of it, " + advise("or use {ode}.")
        )
    trials = series.spreads[0].names if series.has_trials else ()
    is_hidden = any(name in states or name.startswith("incidence(") for name in trials)
    return (_WITH_HIDDEN_TRIALS if is_hidden else _RULES)[kind]


def filled(formula: str, trees: Mapping[str, Node], text: str) -> Expression:
    def within(node: Node) -> Node:
        if node.op == "name":
            return trees[str(node.leaf)]
        return node._replace(args=tuple(map(within, node.args)))

    return Expression(text, within(_tree(formula)))


@functools.cache
def _tree(formula: str) -> Node:
    return Expression.parse(formula, formula).tree
