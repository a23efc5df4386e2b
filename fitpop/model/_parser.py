"""Users' text to a tree of allowed operations, and back. No text is ever run."""

import ast
import math
import re
from collections.abc import Iterator
from typing import NamedTuple

from fitpop._core import limits
from fitpop._core.calendar import ISO_DATE, is_date
from fitpop._core.errors import ModelError, shorten, unknown_name

NAME = r"[^\W\d]\w*"
BRACKET = r"\[[^\[\]`]+\]"
# Also an entry such as C[child,adult], or a curve's scalar such as beta.at[0].
INDEXED = rf"{NAME}(?:(?:\.{NAME})?{BRACKET})*"
UNARY_FUNCTIONS = ("exp", "expm1", "log", "sqrt", "sin", "cos", "abs", "floor", "tanh", "log10")
_FUNCTIONS = (*UNARY_FUNCTIONS, "min", "max", "incidence")
_TOKEN = re.compile(
    rf"""\s*(?:
      ['"]?(?P<date>{ISO_DATE})(?![\w.])['"]?
    | (?P<number>(?:[0-9][0-9_]*\.?[0-9_]*|\.[0-9]+)(?:[eE][-+]?[0-9]+)?)
    | (?P<name>{INDEXED})
    | `(?P<quoted>[^`]+)`
    | (?P<operator>\*\*|[<>=!]=|[-+*/%^(),<>])
    | (?P<other>\S)
    )""",
    re.VERBOSE,
)
KEYWORDS = ("if", "else", "and", "or")
# A word processor's minus. In a name or a label, such as `0–4`, it stays.
_EN_DASH = re.compile(r"(`[^`]*`?|\[[^\]]*\]?)|–")
_LOOKALIKES = str.maketrans({"−": "-", "×": "*", "·": "*", "≤": "<=", "≥": ">="})
_COMPARISONS = {
    ast.Lt: "<", ast.LtE: "<=", ast.Gt: ">", ast.GtE: ">=", ast.Eq: "==", ast.NotEq: "!=",
}  # fmt: skip
COMPARISONS = tuple(_COMPARISONS.values())
# Python nests a level for each term of a sum or product, so it is given this many words at a time.
_LONGEST_CHAIN = 30
_LARGEST_REMAINDER = 500
# How tightly each operation binds. A name, a number or a call binds tighter than all.
_RANKS = {"if": 0, "or": 1, "and": 2, **dict.fromkeys(COMPARISONS, 3)}
_RANKS |= {"sum": 4, "product": 5, "inv": 5, "neg": 6, "pow": 7}
_TIGHTEST = 8
# The sign between two operands, the operation that inverts one, and the sign before that.
_CHAINS = {"sum": (" + ", "neg", " - "), "product": (" * ", "inv", " / ")}


class Node(NamedTuple):
    """An operation and its operands. A "name" or a "number" has a `leaf` instead.

    Sums and products have any number of operands, among which "neg" subtracts and "inv" divides.
    An "if" has a condition and its two values.
    """

    op: str
    args: tuple["Node", ...] = ()
    leaf: str | float = ""


def incidence_name(flow: str) -> str:
    """The name under which `incidence(flow)` stands in a tree."""
    return f"incidence({flow})"


def subscripts(bracket: str) -> tuple[str, ...]:
    """The indices or labels in "[a, child]"."""
    return tuple(part.strip().strip("'\"") for part in bracket[1:-1].split(","))


def tidy_name(name: str) -> str:
    """The one spelling of a name: C[a,b] for C[a, b]."""
    if "[" not in name:
        return name
    return re.sub(BRACKET, lambda match: f"[{','.join(subscripts(match[0]))}]", name)


def walk(node: Node) -> Iterator[Node]:
    """The node and all below it."""
    yield node
    for arg in node.args:
        yield from walk(arg)


def parse(text: str, where: str, or_condition: bool = False) -> Node:
    """Read `text`. `where` says in an error what the text was for.

    A date such as 2021-03-25 is a name, whose value comes from the calendar of a run.
    """
    return _Parser(text, where).parse(or_condition)


def _read(words: list[str]) -> ast.expr:
    return ast.parse(" ".join(words), mode="eval").body


class _Parser:
    def __init__(self, text: str, where: str) -> None:
        self.text = text
        self.where = where
        self.leaves: dict[str, Node] = {}
        self.beginnings: dict[str, ast.expr] = {}

    def refuse(self, reason: str) -> ModelError:
        return ModelError(f"Cannot read {shorten(self.text)} in {self.where}: {reason}")

    def parse(self, or_condition: bool) -> Node:
        if len(self.text) > limits.EXPRESSION_LENGTH:
            raise self.refuse(f"it is longer than {limits.EXPRESSION_LENGTH:,} characters.")
        try:
            body = _read(self.shorten_chains(self.disguise()))
            is_condition = or_condition and isinstance(body, ast.Compare | ast.BoolOp)
            return self.condition(body, 0) if is_condition else self.value(body, 0)
        except SyntaxError as error:
            if "nested" in error.msg:
                raise self.too_deep() from None
            raise self.refuse("an operator, a value or a bracket is missing.") from None
        except (RecursionError, MemoryError):
            raise self.too_deep() from None

    def too_deep(self) -> ModelError:
        return self.refuse(f"it nests deeper than {limits.EXPRESSION_DEPTH} levels.")

    def disguise(self) -> list[str]:
        """The words, with a placeholder for each name and number, so that `lambda` is a name."""
        words: list[str] = []
        previous = ""
        text = _EN_DASH.sub(lambda found: found[1] or "-", self.text.translate(_LOOKALIKES))
        for token in _TOKEN.finditer(text.strip()):
            kind = str(token.lastgroup)
            word = tidy_name(token[kind]) if kind == "name" else token[kind]
            if kind == "other":
                raise self.refuse(
                    f"{word!r} is not allowed. Put a name with odd characters in `backticks`."
                )
            if kind == "operator" or (kind == "name" and word in KEYWORDS):
                words.append("**" if word == "^" else word)
            elif words and words[-1] in self.leaves:
                raise self.refuse(
                    f"an operator is missing between {shorten(previous)} and {shorten(word)}. "
                    "Write * to multiply, and put a name with spaces in `backticks`."
                )
            else:
                words.append(f"n{len(words)}")
                is_number = kind == "number"
                self.leaves[words[-1]] = self.number(word) if is_number else Node("name", (), word)
            previous = word
        if not words:
            raise self.refuse("it is empty.")
        return words

    def shorten_chains(self, words: list[str]) -> list[str]:
        """The words, with the beginning of each long sum or product read and set aside."""
        kept: list[str] = []
        # For each open bracket, where its current sum and its current product begin.
        starts = [[0, 0]]
        for previous, word in zip(["", *words], words, strict=False):
            binary = previous == ")" or previous in self.leaves
            if binary and word in ("+", "-", "*", "/"):
                start = starts[-1][word in "*/"]
                if len(kept) - start > _LONGEST_CHAIN:
                    name = f"b{len(self.beginnings)}"
                    self.beginnings[name], kept[start:] = _read(kept[start:]), [name]
                if word in "+-":
                    starts[-1][1] = len(kept) + 1
            kept.append(word)
            if word == "(":
                starts.append([len(kept)] * 2)
            elif word == ")" and len(starts) > 1:
                starts.pop()
            elif word in (",", *COMPARISONS, *KEYWORDS):
                starts[-1] = [len(kept)] * 2
        return kept

    def number(self, word: str) -> Node:
        try:
            value = float(word)
        except ValueError:
            value = math.nan
        if not math.isfinite(value):
            raise self.refuse(f"{shorten(word)} is not a finite number.")
        return Node("number", (), value)

    def value(self, node: ast.expr, depth: int) -> Node:
        if depth > limits.EXPRESSION_DEPTH:
            raise self.too_deep()
        depth += 1
        match node:
            case ast.Name(id=placeholder):
                return self.leaves[placeholder]
            case ast.UnaryOp(op=ast.UAdd(), operand=operand):
                return self.value(operand, depth)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return Node("neg", (self.value(operand, depth),))
            case ast.BinOp(op=ast.Add() | ast.Sub()):
                return self.chain(node, "sum", ast.Add, ast.Sub, "neg", depth)
            case ast.BinOp(op=ast.Mult() | ast.Div()):
                return self.chain(node, "product", ast.Mult, ast.Div, "inv", depth)
            case ast.BinOp(op=ast.Mod(), left=dividend, right=divisor):
                return self.remainder(self.value(dividend, depth), self.value(divisor, depth))
            case ast.BinOp(op=ast.Pow(), left=base, right=exponent):
                return Node("pow", (self.value(base, depth), self.value(exponent, depth)))
            case ast.IfExp(test=test, body=then, orelse=otherwise):
                values = (self.value(then, depth), self.value(otherwise, depth))
                return Node("if", (self.condition(test, depth), *values))
            case ast.Call(func=ast.Name(id=placeholder), args=args, keywords=[]):
                return self.call(self.leaves[placeholder], [self.value(a, depth) for a in args])
            case ast.Compare() | ast.BoolOp():
                raise self.refuse("a comparison is no number. Write `a if t < t1 else b`.")
        raise self.refuse("only arithmetic, functions and `a if t < t1 else b` are allowed.")

    def chain(
        self, node: ast.expr, op: str, plain: type, inverse: type, inverted: str, depth: int
    ) -> Node:
        """Flatten a + b - c, so that a long sum does not count as deep."""
        operands = []
        while isinstance(node, ast.BinOp) and isinstance(node.op, (plain, inverse)):
            operand = self.value(node.right, depth)
            operands.append(Node(inverted, (operand,)) if isinstance(node.op, inverse) else operand)
            node = node.left
            if isinstance(node, ast.Name):
                node = self.beginnings.get(node.id, node)
        return Node(op, (self.value(node, depth), *reversed(operands)))

    def remainder(self, dividend: Node, divisor: Node) -> Node:
        """a % b is a - b * floor(a / b), so that every jump is that of a floor."""
        if sum(1 for side in (dividend, divisor) for _ in walk(side)) > _LARGEST_REMAINDER:
            raise self.refuse(f"the two sides of a % have over {_LARGEST_REMAINDER} terms.")
        whole = Node("floor", (Node("product", (dividend, Node("inv", (divisor,)))),))
        return Node("sum", (dividend, Node("neg", (Node("product", (divisor, whole)),))))

    def call(self, function: Node, args: list[Node]) -> Node:
        name = str(function.leaf)
        if name not in _FUNCTIONS:
            hint = unknown_name("function", function.leaf, _FUNCTIONS)
            if name == "sum":
                hint += " sum(term, index) is for a model with strata."
            raise self.refuse(f"write * before a bracket to multiply. {hint}")
        if name == "incidence":
            if [arg.op for arg in args] != ["name"]:
                raise self.refuse("incidence takes the name of one flow.")
            return Node("name", (), incidence_name(str(args[0].leaf)))
        if name in UNARY_FUNCTIONS and len(args) != 1:
            raise self.refuse(f"{name} takes one value, not {len(args)}.")
        if name not in UNARY_FUNCTIONS and len(args) < 2:
            raise self.refuse(f"{name} takes two values or more.")
        return Node(name, tuple(args))

    def condition(self, node: ast.expr, depth: int) -> Node:
        if depth > limits.EXPRESSION_DEPTH:
            raise self.too_deep()
        if isinstance(node, ast.BoolOp):
            op = "and" if isinstance(node.op, ast.And) else "or"
            return Node(op, tuple(self.condition(part, depth + 1) for part in node.values))
        if not isinstance(node, ast.Compare):
            raise self.refuse("`if` needs a comparison, such as t < 10.")
        sides = [self.value(side, depth) for side in (node.left, *node.comparators)]
        tests = tuple(
            Node(_COMPARISONS[type(op)], (left, right))
            for op, left, right in zip(node.ops, sides, sides[1:], strict=False)
        )
        return tests[0] if len(tests) == 1 else Node("and", tests)


def written(node: Node, least: int = 0) -> str:
    """The text, in brackets if it binds less tightly than `least`."""
    rank = _RANKS.get(node.op, _TIGHTEST)
    if node.op == "number" and float(node.leaf) < 0:
        rank = _RANKS["neg"]
    text = _bare(node, rank)
    return f"({text})" if rank < least else text


def _bare(node: Node, rank: int) -> str:
    op, args = node.op, node.args
    if op == "number":
        return repr(float(node.leaf)).removesuffix(".0")
    if op == "name":
        name = str(node.leaf)
        is_plain = is_date(name) or (re.fullmatch(INDEXED, name) and name not in KEYWORDS)
        return name if is_plain else f"`{name}`"
    if op in _CHAINS:
        plain, inverse, inverted = _CHAINS[op]
        return written(args[0], rank) + "".join(
            inverted + written(arg.args[0], rank + 1)
            if arg.op == inverse
            else plain + written(arg, rank + 1)
            for arg in args[1:]
        )
    if op in ("neg", "inv"):
        return ("-" if op == "neg" else "1 / ") + written(args[0], rank + 1)
    if op == "if":
        return f"{written(args[1], 1)} if {written(args[0], 1)} else {written(args[2])}"
    if op in _RANKS:
        return ("^" if op == "pow" else f" {op} ").join(written(arg, rank + 1) for arg in args)
    return f"{op}({', '.join(map(written, args))})"
