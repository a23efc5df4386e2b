"""A parsed expression, and its value and derivatives over NumPy arrays."""

import functools
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fitpop._core.errors import real_number
from fitpop.model._exponentials import without_overflow
from fitpop.model._parser import COMPARISONS, Node, parse, walk

# A function with a smaller slope has saturated: it does not pass on an overflow in its operand.
FLAT = 1e-150
# Stands for an infinite slope, as of a root at zero. It keeps the sign, and a gradient finite.
STEEPEST = 1e15
# A move that takes a value off zero, and leaves any other as it is.
_OFF_ZERO = 1e-100

_COMPARE: dict[str, Callable[[Any, Any], Any]] = {
    "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge,
    "==": operator.eq, "!=": operator.ne,
}  # fmt: skip


def chain(slope: Any, change: Any) -> Any:
    """The product, but 0 with no change, or where a flat function meets an overflow."""
    saturated = (np.abs(slope) < FLAT) & ~np.isfinite(change)
    capped = np.where(np.isinf(slope), np.sign(slope) * STEEPEST, slope)
    return np.where((change == 0) | saturated, 0.0, capped * change)


def _power_by_base(times: Any, d: Any, v: Any, x: Any, n: Any) -> Any:
    # The slope at a large base can underflow, while the relative change cannot.
    large = times(v, times(n, times(np.divide(1.0, x), d)))
    return np.where(np.abs(x) > 1, large, times(n, times(np.float_power(x, n - 1), d)))


# By name: the value, then for each operand the change that its own change `d` makes in the value
# `v`. A slope that can be zero or infinite multiplies `d` by `times`, which may be `chain`.
_FUNCTIONS: dict[str, tuple[Callable[..., Any], ...]] = {
    "neg": (operator.neg, lambda times, d, v, x: -d),
    "pow": (
        np.float_power,
        _power_by_base,
        lambda times, d, v, x, n: times(v, times(np.log(np.where(x == 0, 1.0, x)), d)),
    ),
    "abs": (np.abs, lambda times, d, v, x: np.where(x == 0, np.abs(d), np.sign(x) * d)),
    "exp": (np.exp, lambda times, d, v, x: times(v, d)),
    "expm1": (np.expm1, lambda times, d, v, x: times(np.exp(x), d)),
    "log": (np.log, lambda times, d, v, x: np.where(d == 0, 0.0, np.divide(d, x))),
    "sqrt": (np.sqrt, lambda times, d, v, x: times(0.5 / v, d)),
    "sin": (np.sin, lambda times, d, v, x: np.cos(x) * d),
    "cos": (np.cos, lambda times, d, v, x: -np.sin(x) * d),
    "tanh": (np.tanh, lambda times, d, v, x: times(np.cosh(x) ** -2.0, d)),
    "log10": (np.log10, lambda times, d, v, x: np.where(d == 0, 0.0, np.divide(d, x * np.log(10)))),
    "floor": (np.floor, lambda times, d, v, x: 0.0 * v),
}
# The derivative of what does not move. It is told from any other zero by identity.
_CONSTANT = np.float64(0.0)
_REDUCTIONS: dict[str, Callable[[Any, Any], Any]] = {
    "sum": operator.add,
    "min": np.minimum,
    "max": np.maximum,
    "and": np.minimum,
    "or": np.maximum,
}


@dataclass(frozen=True)
class Expression:
    """Arithmetic over names, as a user wrote it and as a tree."""

    text: str
    tree: Node

    @classmethod
    def parse(cls, source: object, where: str) -> "Expression":
        """Read a text or a number. `where` says in an error what it was for."""
        if isinstance(source, str):
            return cls(source.strip(), parse(source, where))
        value = real_number(where[0].upper() + where[1:], source)
        return cls(repr(value), Node("number", (), value))

    @functools.cached_property
    def mentioned(self) -> tuple[str, ...]:
        """Every name, in order of first use."""
        return tuple(dict.fromkeys(str(n.leaf) for n in walk(self.tree) if n.op == "name"))

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """The names that need a value: all but `pi`."""
        return tuple(name for name in self.mentioned if name != "pi")

    @functools.cached_property
    def computed(self) -> Node:
        """The tree from which numbers are worked out."""
        return without_overflow(self.tree)

    def renamed(self, names: Mapping[str, str]) -> "Expression":
        """With other names in its tree. The text stays as the user wrote it."""

        def changed(node: Node) -> Node:
            leaf = names.get(str(node.leaf), node.leaf) if node.op == "name" else node.leaf
            return Node(node.op, tuple(map(changed, node.args)), leaf)

        return Expression(self.text, changed(self.tree))

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        """The value, broadcast over arrays. What is undefined is NaN, and NaN spreads."""
        if self.tree.op == "name" and self.tree.leaf in values:
            return values[str(self.tree.leaf)]
        if self.tree.op == "number":
            return np.float64(self.tree.leaf)
        with np.errstate(all="ignore"):
            return _evaluate(self.computed, values)

    def differentiate(self, values: Mapping[str, Any], tangents: Mapping[str, Any]) -> Any:
        """The derivative when each name in `tangents` changes at the rate given there.

        Tangents broadcast against values, so a leading axis can hold several directions.
        At a corner it is the derivative on the side that the direction leads to.
        """
        if tangents.keys().isdisjoint(self.names):
            return 0.0
        if self.tree.op == "name":
            return tangents[self.names[0]]
        moving = [name for name in self.names if name in tangents]
        with np.errstate(all="ignore"):
            value, change = _forward(self.computed, values, tangents, operator.mul)
            change = change + 0.0 * value
            # Zero met infinity. Take the limit along the direction, or else the point itself.
            for step in (_OFF_ZERO, 0.0):
                if np.isfinite(change).all():
                    break
                moved = {name: values[name] + step * tangents[name] for name in moving}
                value, careful = _forward(self.computed, {**values, **moved}, tangents, chain)
                change = np.where(np.isfinite(change), change, careful + 0.0 * value)
        return change


def _evaluate(node: Node, values: Mapping[str, Any]) -> Any:
    op = node.op
    if op == "number":
        return np.float64(node.leaf)
    if op == "name":
        return values.get("pi", np.float64(np.pi)) if node.leaf == "pi" else values[str(node.leaf)]
    if op == "product":
        result = _evaluate(node.args[0], values)
        for arg in node.args[1:]:
            if arg.op == "inv":
                result = np.divide(result, _evaluate(arg.args[0], values))
            else:
                result = result * _evaluate(arg, values)
        return result
    args = [_evaluate(arg, values) for arg in node.args]
    if op in COMPARISONS:
        # 1 for true and 0 for false, so that an unknown side can give NaN.
        left, right = args
        return np.where(np.isnan(left) | np.isnan(right), np.nan, _COMPARE[op](left, right))
    if op in _REDUCTIONS:
        return functools.reduce(_REDUCTIONS[op], args)
    return _choose(*args) if op == "if" else _FUNCTIONS[op][0](*args)


def _choose(test: Any, then: Any, otherwise: Any) -> Any:
    return np.where(np.isnan(test), np.nan, np.where(test > 0, then, otherwise))


def _forward(
    node: Node, values: Mapping[str, Any], tangents: Mapping[str, Any], times: Any
) -> tuple[Any, Any]:
    """The value and its derivative, which is `_CONSTANT` itself where no name below moves."""
    op = node.op
    if not node.args:
        return _evaluate(node, values), tangents.get(str(node.leaf), _CONSTANT)
    if op == "if":
        test = _evaluate(node.args[0], values)
        (a, da), (b, db) = (_forward(arg, values, tangents, times) for arg in node.args[1:])
        return _choose(test, a, b), _choose(test, da, db)
    if op in _FUNCTIONS:
        function, *rules = _FUNCTIONS[op]
        args, changes = zip(*(_forward(a, values, tangents, times) for a in node.args), strict=True)
        value = function(*args)
        moving = [(rule, d) for rule, d in zip(rules, changes, strict=True) if d is not _CONSTANT]
        return value, sum((rule(times, d, value, *args) for rule, d in moving), _CONSTANT)
    value, change = _forward(node.args[0], values, tangents, times)
    for arg in node.args[1:]:
        x, d = _forward(arg.args[0] if arg.op == "inv" else arg, values, tangents, times)
        is_constant = change is _CONSTANT and d is _CONSTANT
        if arg.op == "inv":
            value, inverse = np.divide(value, x), np.divide(1.0, x)
            change = times(inverse, change) - times(value, times(inverse, d))
        elif op == "product":
            value, change = value * x, times(x, change) + times(value, d)
        elif op == "sum":
            value, change = value + x, change + d
        else:
            extreme = _REDUCTIONS[op](value, x)
            tied = _REDUCTIONS[op](change, d)
            value, change = extreme, np.where(value == x, tied, np.where(extreme == x, d, change))
        change = _CONSTANT if is_constant else change
    return value, change
