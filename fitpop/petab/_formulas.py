"""The operators of MathML and of PEtab's formulas in terms of fitpop's, and formulas to trees."""

import functools
import itertools
import math
import re
from collections.abc import Callable, Sequence

from fitpop._core import limits
from fitpop._core.errors import ModelError, errors_after, shorten
from fitpop.model import COMPARISONS, UNARY_FUNCTIONS, Node
from fitpop.petab import _trees as trees
from fitpop.petab._trees import ONE, ZERO, minus, number, product, quotient, total

_TWO = number(2)


def _call(op: str, *args: Node) -> Node:
    return Node(op, args)


def _sinh(x: Node) -> Node:
    return quotient(total(_call("expm1", x), minus(_call("expm1", minus(x)))), _TWO)


def _cosh(x: Node) -> Node:
    return quotient(total(_call("exp", x), _call("exp", minus(x))), _TWO)


def _ceiling(x: Node) -> Node:
    return minus(_call("floor", minus(x)))


def _truncated(x: Node) -> Node:
    return trees.choice(_call("<", x, ZERO), _ceiling(x), _call("floor", x))


def _logarithm(x: Node, base: Node) -> Node:
    return (
        _call("log10", x) if base == number(10) else quotient(_call("log", x), _call("log", base))
    )


def _either(a: Node, b: Node) -> Node:
    return _call("or", _call("and", a, trees.negated(b)), _call("and", trees.negated(a), b))


# By name and number of operands.
_NUMERIC: dict[tuple[str, int], Callable[..., Node]] = {
    **{(op, 1): functools.partial(_call, op) for op in UNARY_FUNCTIONS},
    ("-", 1): minus,
    ("-", 2): lambda a, b: total(a, minus(b)),
    ("/", 2): quotient,
    ("pow", 2): functools.partial(_call, "pow"),
    ("root", 2): lambda n, x: _call("sqrt", x) if n == _TWO else _call("pow", x, quotient(ONE, n)),
    ("ln", 1): functools.partial(_call, "log"),
    ("log", 2): _logarithm,
    ("log2", 1): lambda x: _logarithm(x, _TWO),
    ("tan", 1): lambda x: quotient(_call("sin", x), _call("cos", x)),
    ("cot", 1): lambda x: quotient(_call("cos", x), _call("sin", x)),
    ("sec", 1): lambda x: quotient(ONE, _call("cos", x)),
    ("csc", 1): lambda x: quotient(ONE, _call("sin", x)),
    ("sinh", 1): _sinh,
    ("cosh", 1): _cosh,
    ("coth", 1): lambda x: quotient(ONE, _call("tanh", x)),
    ("sech", 1): lambda x: quotient(ONE, _cosh(x)),
    ("csch", 1): lambda x: quotient(ONE, _sinh(x)),
    ("ceiling", 1): _ceiling,
    ("quotient", 2): lambda a, b: _truncated(quotient(a, b)),
    ("rem", 2): lambda a, b: total(a, minus(product(b, _truncated(quotient(a, b))))),
    ("sign", 1): lambda x: trees.choice(
        _call(">", x, ZERO), ONE, trees.choice(_call("<", x, ZERO), minus(ONE), ZERO)
    ),
}
_LOGICAL: dict[tuple[str, int], Callable[..., Node]] = {
    ("not", 1): trees.negated,
    ("xor", 2): _either,
    ("implies", 2): lambda a, b: _call("or", trees.negated(a), b),
}


def applied(op: str, args: Sequence[Node]) -> Node:
    """A condition counts as 1 or 0 where a number is needed, and a number as true unless 0."""
    # Some functions repeat an operand, which would double a tree at each level.
    return _applied(op, args) if op in "+-*/" else trees.bounded(_applied(op, args))


def _applied(op: str, args: Sequence[Node]) -> Node:
    values, key = [trees.as_number(arg) for arg in args], (op, len(args))
    if op in ("+", "*"):
        return (total if op == "+" else product)(*values)
    if key in _NUMERIC:
        return _NUMERIC[key](*values)
    if key in _LOGICAL:
        return _LOGICAL[key](*map(trees.as_condition, args))
    if op in ("min", "max", "and", "or") and args:
        parts = values if op in ("min", "max") else [*map(trees.as_condition, args)]
        return Node(op, tuple(parts)) if len(parts) > 1 else parts[0]
    if op in COMPARISONS and len(args) > 1:
        return applied("and", [trees.compared(op, *pair) for pair in itertools.pairwise(values)])
    if op == "piecewise" and args:
        # With no last value, it is undefined where no condition holds.
        result = values[-1] if len(args) % 2 else _call("log", minus(ONE))
        for at in reversed(range(0, len(args) - 1, 2)):
            result = trees.choice(trees.as_condition(args[at + 1]), values[at], result)
        return result
    raise ModelError(
        f"The function {shorten(op)} of {len(args)} value{'s' * (len(args) != 1)} is not supported."
    )


IDENTIFIER = r"[A-Za-z_][A-Za-z0-9_]*"
_NUMBER = r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?"
_TOKEN = re.compile(rf"{_NUMBER}|{IDENTIFIER}|\*\*|&&|\|\||[<>=!]=|\S")
_RANKS = {"||": 1, "&&": 1, **dict.fromkeys(["<", "<=", ">", ">=", "==", "!="], 2)}
_RANKS |= {"+": 3, "-": 3, "*": 4, "/": 4, "^": 6, "**": 6}
_PREFIX_RANK = 5
_SPELLINGS = {"||": "or", "&&": "and", "!": "not", "^": "pow", "**": "pow"}
_WORDS = {"time": trees.TIME, "true": trees.ONE, "false": trees.ZERO}


def formula(text: str, where: str) -> Node:
    """`where` says in an error what the text was for."""
    with errors_after(f"Cannot read {shorten(text)} in {where}. ", ModelError):
        if len(text) > limits.EXPRESSION_LENGTH:
            raise ModelError(f"It is longer than {limits.EXPRESSION_LENGTH:,} characters.")
        words = ["", *reversed(_TOKEN.findall(text))]
        tree = _expression(words, 0, 0)
        _expect(words, "")
    return trees.as_number(tree)


def _expression(words: list[str], least: int, depth: int) -> Node:
    """Take from the end of `words` all that binds at least as tightly as `least`."""
    if depth > limits.EXPRESSION_DEPTH:
        raise ModelError(f"It nests deeper than {limits.EXPRESSION_DEPTH} levels.")
    left = _operand(words, depth + 1)
    while (rank := _RANKS.get(words[-1], -1)) >= least:
        op = _SPELLINGS.get(word := words.pop(), word)
        depth += op not in "+-*/"
        left = applied(op, [left, _expression(words, rank + (op != "pow"), depth + 1)])
    return left


def _operand(words: list[str], depth: int) -> Node:
    word = words.pop()
    if word in ("+", "-", "!"):
        return applied(_SPELLINGS.get(word, word), [_expression(words, _PREFIX_RANK, depth)])
    if word == "(":
        inner = _expression(words, 0, depth)
        _expect(words, ")")
        return inner
    if re.fullmatch(_NUMBER, word) and math.isfinite(float(word)):
        return trees.number(float(word))
    if not re.fullmatch(IDENTIFIER, word):
        raise ModelError(f"Expected a finite number or a name, and found {_shown(word)}.")
    if words[-1] != "(":
        return _WORDS.get(word, trees.name(word))
    args: list[Node] = []
    while words[-1] == ("," if args else "("):
        words.pop()
        args.append(_expression(words, 0, depth))
    _expect(words, ")")
    return applied(word, args)


def _expect(words: list[str], wanted: str) -> None:
    if (word := words.pop()) != wanted:
        raise ModelError(f"Expected {_shown(wanted)}, and found {_shown(word)}.")


def _shown(word: str) -> str:
    return shorten(word) if word else "the end"
