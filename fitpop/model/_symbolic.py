"""Models as SymPy expressions, built from the tree. Import this only where it is needed."""

import math
from collections.abc import Mapping
from typing import Any

import sympy
from sympy.codegen.cfunctions import expm1

from fitpop._core.errors import ModelError, shorten
from fitpop.model._expression import Expression
from fitpop.model._model import Model
from fitpop.model._parser import COMPARISONS, Node

# Exact powers beyond this could take SymPy for ever to write out.
_LARGEST_EXACT_EXPONENT = 64
_LARGEST_BITS = 4096
# A logarithm that SymPy leaves alone. It would turn exp(900 * (x - log(y))) into a product of
# two factors, of which one overflows and the other vanishes.
_KEPT_LOG = sympy.Function("log")


def to_sympy(expression: Expression, symbols: Mapping[str, Any], as_written: bool = False) -> Any:
    """The expression with each name replaced by its entry in `symbols`."""
    try:
        return _build(expression.tree if as_written else expression.computed, symbols)
    except (ArithmeticError, TypeError, ValueError):
        raise ModelError(
            f"{shorten(expression.text)} has a part that is not a finite real number."
        ) from None


def derivatives(model: Model, symbols: Mapping[str, Any]) -> list[Any]:
    """The rate of change of each state, in order."""
    rates = model._rates.items()
    by_name = {n: to_sympy(x, symbols, True).replace(_KEPT_LOG, sympy.log) for n, x in rates}
    if model.equations:
        return [by_name[state] for state in model.states]
    terms: dict[str, list[Any]] = {state: [] for state in model.states}
    for flow in model._flows:
        for state, change in flow.changes.items():
            terms[state].append(change * by_name[flow.name])
    return [sympy.Add(*terms[state]) for state in model.states]


def per_head(rate: Any, state: Any) -> Any | None:
    """`rate / state` with the state cancelled, or None where it is no factor of the rate."""
    if rate == state:
        return sympy.S.One
    if rate.is_zero:
        return rate
    if rate.is_Pow and rate.exp.is_number and rate.exp >= 1:
        inner = per_head(rate.base, state)
        return None if inner is None else inner * rate.base ** (rate.exp - 1)
    if rate.is_Mul:
        for index, factor in enumerate(rate.args):
            if (inner := per_head(factor, state)) is not None:
                return sympy.Mul(*rate.args[:index], inner, *rate.args[index + 1 :])
    if rate.is_Add:
        terms = [per_head(term, state) for term in rate.args]
        return None if None in terms else sympy.Add(*terms)
    if rate.is_Piecewise:
        pieces = [(per_head(value, state), test) for value, test in rate.args]
        return None if any(value is None for value, _ in pieces) else sympy.Piecewise(*pieces)
    return None


def _build(node: Node, symbols: Mapping[str, Any]) -> Any:
    if node.op == "number":
        exact = sympy.Rational(repr(node.leaf))
        return exact if max(abs(exact.p), exact.q) < 10**15 else sympy.Float(node.leaf)
    if node.op == "name":
        return sympy.pi if node.leaf == "pi" else symbols[str(node.leaf)]
    args = [
        _branch(arg, symbols) if node.op == "if" and at else _build(arg, symbols)
        for at, arg in enumerate(node.args)
    ]
    if node.op in COMPARISONS:
        return sympy.Rel(*args, node.op)
    result = _OPERATIONS[node.op](*args)
    if node.op not in ("and", "or"):
        _require_finite(result)
    return result


def _branch(node: Node, symbols: Mapping[str, Any]) -> Any:
    """A value that is not a finite real number does no harm unless it is chosen."""
    try:
        return _build(node, symbols)
    except (ArithmeticError, TypeError):
        return sympy.Symbol("nan")


def _require_finite(result: Any) -> None:
    for part in sympy.Mul.make_args(result):
        too_long = part.is_Rational and (abs(part.p) * part.q).bit_length() > _LARGEST_BITS
        if too_long or (part.is_number and not math.isfinite(float(part))):
            raise OverflowError


def _power(base: Any, exponent: Any) -> Any:
    if exponent.is_Rational and max(abs(exponent.p), exponent.q) > _LARGEST_EXACT_EXPONENT:
        exponent = sympy.Float(exponent)
    return base**exponent


def _exp(x: Any) -> Any:
    number, rest = x.as_coeff_Add()
    x = sympy.Rational(number) + rest  # SymPy would take out a float, which might overflow.
    logs = (log for log in x.atoms(sympy.log) if not log.is_number)
    return sympy.exp(x.xreplace({log: _KEPT_LOG(*log.args) for log in logs}))


_OPERATIONS: dict[str, Any] = {
    "sum": sympy.Add,
    "product": sympy.Mul,
    "neg": lambda x: -x,
    "inv": lambda x: 1 / x,
    "pow": _power,
    "if": lambda test, a, b: sympy.Piecewise((a, test), (b, True)),
    "and": sympy.And,
    "or": sympy.Or,
    "min": lambda *args: sympy.Min(*args, evaluate=False),
    "max": lambda *args: sympy.Max(*args, evaluate=False),
    "abs": lambda x: sympy.Abs(x, evaluate=bool(x.is_number)),
    "exp": _exp,
    "expm1": lambda x: sympy.exp(x) - 1 if x.is_number else expm1(x),
    "log": sympy.log,
    "sqrt": sympy.sqrt,
    "sin": sympy.sin,
    "cos": sympy.cos,
    "tanh": sympy.tanh,
    "log10": lambda x: sympy.log(x) / sympy.log(10),
    "floor": sympy.floor,
}
