"""Building and rewriting the trees of expressions. Arithmetic with 0 and 1 is left out."""

import itertools
from collections.abc import Callable, Collection, Container, Iterable

from fitpop._core import limits
from fitpop._core.errors import ModelError
from fitpop.model import COMPARISONS, Node, walk

_OPPOSITES = {"<": ">=", "<=": ">", ">": "<=", ">=": "<", "==": "!=", "!=": "=="}
_OPPOSITES |= {"and": "or", "or": "and"}


def number(value: float) -> Node:
    return Node("number", (), float(value))


def name(text: str) -> Node:
    return Node("name", (), text)


# No identifier of SBML or PEtab has a space.
TIME = name("the time")
ZERO, ONE = number(0), number(1)


def total(*terms: Node) -> Node:
    kept = [part for term in terms for part in (term.args if term.op == "sum" else [term])]
    kept = [term for term in kept if term != ZERO]
    return Node("sum", tuple(kept)) if len(kept) > 1 else kept[0] if kept else ZERO


def minus(node: Node) -> Node:
    if node.op == "number":
        return number(0 - float(node.leaf))
    return node.args[0] if node.op == "neg" else Node("neg", (node,))


def product(*factors: Node) -> Node:
    kept = [part for one in factors for part in (one.args if one.op == "product" else [one])]
    if ZERO in kept:
        return ZERO
    kept = [one for one in kept if one not in (ONE, Node("inv", (ONE,)))]
    if not kept or kept[0].op == "inv":
        kept.insert(0, ONE)
    return Node("product", tuple(kept)) if len(kept) > 1 else kept[0]


def quotient(dividend: Node, divisor: Node) -> Node:
    return product(dividend, Node("inv", (divisor,)))


def per(rate: Node, size: Node) -> Node:
    """The quotient, cancelled where the rate has its compartment's size as a factor."""
    factors = list(rate.args) if rate.op == "product" else [rate]
    if size not in factors:
        return quotient(rate, size)
    factors.remove(size)
    return product(*factors)


def choice(test: Node, then: Node, otherwise: Node) -> Node:
    return then if then == otherwise else Node("if", (test, then, otherwise))


def is_condition(node: Node) -> bool:
    return node.op in (*COMPARISONS, "and", "or")


def as_condition(node: Node) -> Node:
    if node.op == "if" and node.args[1:] == (ONE, ZERO):
        return node.args[0]
    return node if is_condition(node) else Node("!=", (node, ZERO))


def as_number(node: Node) -> Node:
    return choice(node, ONE, ZERO) if is_condition(node) else node


def negated(test: Node) -> Node:
    args = test.args if test.op in COMPARISONS else tuple(map(negated, test.args))
    return Node(_OPPOSITES[test.op], args)


def compared(op: str, left: Node, right: Node) -> Node:
    """`time - a < b` becomes `time < b + a`, a switch whose time is known before the run."""
    if left.op == "sum" and TIME in left.args:
        others = list(left.args)
        others.remove(TIME)
        return Node(op, (TIME, total(right, *map(minus, others))))
    return Node(op, (left, right))


def by_inequalities(node: Node, varying: Collection[object], left: Collection[str]) -> Node:
    """Solvers find where what is `varying` passes a value. What uses a name in `left` stays."""

    def rewritten(old: Node) -> Node:
        args = tuple(map(rewritten, old.args))
        used = names_in(old).keys() if old.op in ("==", "!=") else {}.keys()
        if used.isdisjoint(varying) or not used.isdisjoint(left):
            return old._replace(args=args)
        equal = Node("and", (Node(">=", args), Node("<=", args)))
        return equal if old.op == "==" else negated(equal)

    return bounded(rewritten(node))


def names_in(*nodes: Node) -> dict[str, None]:
    return {str(one.leaf): None for node in nodes for one in walk(node) if one.op == "name"}


def substituted(node: Node, value_of: Callable[[str], Node]) -> Node:
    """With `value_of` each name in its place."""
    return bounded(_substituted(node, value_of))


def _substituted(node: Node, value_of: Callable[[str], Node]) -> Node:
    if not node.args:
        return value_of(str(node.leaf)) if node.op == "name" else node
    args = [_substituted(arg, value_of) for arg in node.args]
    build = _BUILDERS.get(node.op)
    return build(*args) if build else Node(node.op, tuple(args))


_BUILDERS: dict[str, Callable[..., Node]] = {
    "sum": total, "product": product, "neg": minus, "if": choice,
}  # fmt: skip


def bounded(node: Node) -> Node:
    """Rules or functions that each use the last one twice would double without end."""
    if next(itertools.islice(walk(node), limits.EXPRESSION_LENGTH, None), None):
        raise ModelError(
            f"A formula has over {limits.EXPRESSION_LENGTH:,} terms once its rules and functions "
            "are written out."
        )
    return node


def may_be_negative(node: Node, signed: Container[str]) -> bool:
    """False only if it is sure not to be, where no name but those in `signed` is."""
    if not node.args:
        return float(node.leaf) < 0 if node.op == "number" else node.leaf in signed
    if node.op in ("exp", "abs", "sqrt"):
        return False
    parts = {"if": node.args[1:], "pow": node.args[:1]}.get(node.op, node.args)
    keeps_sign = node.op in ("sum", "product", "inv", "if", "pow", "min", "max", "floor", "tanh")
    return not keeps_sign or any(may_be_negative(part, signed) for part in parts)


class Names:
    """Hands out names that nothing else has."""

    def __init__(self, taken: Iterable[str]) -> None:
        self._taken = set(taken)

    def fresh(self, wanted: str) -> str:
        while wanted in self._taken:
            wanted += "_"
        self._taken.add(wanted)
        return wanted
