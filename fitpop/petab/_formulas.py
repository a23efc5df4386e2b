"""The formulas in PEtab's tables, to trees. Their syntax is not quite that of our own."""

import math
import re

from fitpop._core import limits
from fitpop._core.errors import ModelError, shorten
from fitpop.model._parser import Node
from fitpop.petab import _trees as trees
from fitpop.petab._functions import applied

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
    try:
        if len(text) > limits.EXPRESSION_LENGTH:
            raise ModelError(f"It is longer than {limits.EXPRESSION_LENGTH:,} characters.")
        words = ["", *reversed(_TOKEN.findall(text))]
        tree = _expression(words, 0, 0)
        _expect(words, "")
    except ModelError as error:
        raise ModelError(f"Cannot read {shorten(text)} in {where}. {error}") from None
    return trees.as_number(tree)


def _expression(words: list[str], least: int, depth: int) -> Node:
    """Take from the end of `words` all that binds at least as tightly as `least`."""
    if depth > limits.EXPRESSION_DEPTH:
        raise ModelError(f"It nests deeper than {limits.EXPRESSION_DEPTH} levels.")
    left = _operand(words, depth + 1)
    while (rank := _RANKS.get(words[-1], -1)) >= least:
        op = _SPELLINGS.get(word := words.pop(), word)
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
