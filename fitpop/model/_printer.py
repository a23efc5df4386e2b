"""A tree as text that the parser reads back to the same value."""

import re

from fitpop._core.calendar import is_date
from fitpop.model._parser import COMPARISONS, INDEXED, KEYWORDS, Node

# How tightly each operation binds. A name, a number or a call binds tighter than all.
_RANKS = {"if": 0, "or": 1, "and": 2, **dict.fromkeys(COMPARISONS, 3)}
_RANKS |= {"sum": 4, "product": 5, "inv": 5, "neg": 6, "pow": 7}
_TIGHTEST = 8
# The sign between two operands, the operation that inverts one, and the sign before that.
_CHAINS = {"sum": (" + ", "neg", " - "), "product": (" * ", "inv", " / ")}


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
