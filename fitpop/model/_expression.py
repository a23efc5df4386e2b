"""A parsed expression, and its value and derivatives over NumPy arrays."""

import functools
import operator
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fitpop._core.errors import real_number
from fitpop.model._parser import COMPARISONS, Node, parse

# A complex step this small gives derivatives exact to rounding, with no cancellation.
_COMPLEX_STEP = 1e-100

_COMPARE: dict[str, Callable[[Any, Any], Any]] = {
    "<": operator.lt, "<=": operator.le, ">": operator.gt, ">=": operator.ge,
    "==": operator.eq, "!=": operator.ne,
}  # fmt: skip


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

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        """The value, broadcast over arrays. What is undefined is NaN, and NaN spreads."""
        if self.tree.op == "name" and self.tree.leaf in values:
            return values[str(self.tree.leaf)]
        with np.errstate(all="ignore"):
            return _evaluate(self.tree, values)

    def differentiate(self, values: Mapping[str, Any], tangents: Mapping[str, Any]) -> Any:
        """The derivative when each name in `tangents` changes at the rate given there.

        Tangents broadcast against values, so a leading axis can hold several directions.
        """
        moving = [name for name in self.names if name in tangents]
        if not moving:
            return 0.0
        if self.tree.op == "name":
            return tangents[moving[0]]
        stepped = {name: values[name] + 1j * _COMPLEX_STEP * tangents[name] for name in moving}
        return np.imag(self.evaluate({**values, **stepped})) / _COMPLEX_STEP


def walk(node: Node) -> Iterator[Node]:
    """The node and all below it."""
    yield node
    for arg in node.args:
        yield from walk(arg)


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
        left, right = np.real(args[0]), np.real(args[1])
        return np.where(np.isnan(left) | np.isnan(right), np.nan, _COMPARE[op](left, right))
    if op in _REDUCTIONS:
        return functools.reduce(_REDUCTIONS[op], args)
    return _FUNCTIONS[op](*args)


def _power(base: Any, exponent: Any) -> Any:
    """A power whose complex step stays exact for a negative or a zero base."""
    if not (np.iscomplexobj(base) or np.iscomplexobj(exponent)):
        return np.float_power(base, exponent)
    x, n = np.real(base), np.real(exponent)
    value = np.float_power(x, n)
    by_base = np.where(np.imag(base) != 0, n * np.float_power(x, n - 1) * np.imag(base), 0)
    moves = (np.imag(exponent) != 0) & (value != 0)
    return value + 1j * (by_base + np.where(moves, value * np.log(x) * np.imag(exponent), 0))


_REDUCTIONS: dict[str, Callable[[Any, Any], Any]] = {
    "sum": operator.add,
    # NumPy orders complex numbers by their real parts first.
    "min": np.minimum,
    "max": np.maximum,
    "and": np.minimum,
    "or": np.maximum,
}
_FUNCTIONS: dict[str, Callable[..., Any]] = {
    "neg": operator.neg,
    "pow": _power,
    "if": lambda test, a, b: np.where(np.isnan(test), np.nan, np.where(test > 0, a, b)),
    "abs": lambda x: np.where(np.real(x) < 0, -x, x),
    "exp": np.exp,
    "expm1": np.expm1,
    "log": np.log,
    "sqrt": np.sqrt,
    "sin": np.sin,
    "cos": np.cos,
}
