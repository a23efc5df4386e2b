"""Quotients, logarithms and roots of exponentials, rewritten so that no part overflows early.

Such a part becomes m * exp(e), and a sum takes out its largest e, as log-sum-exp does.
"""

import itertools
import math

from fitpop.model._parser import Node, walk

_ZERO, _ONE, _HUGE = (Node("number", (), value) for value in (0.0, 1.0, 1e300))
# A tree that would grow more than this many times is left as it is.
_MOST_GROWTH = 30


def without_overflow(tree: Node) -> Node:
    """A tree of the same value."""
    new, most = _rewritten(tree), _MOST_GROWTH * sum(1 for _ in walk(tree))
    return tree if next(itertools.islice(walk(new), most, None), None) else new


def _of(op: str, *args: Node) -> Node:
    return Node(op, args)


def _exponent(node: Node) -> Node | None:
    """x, if the node is exp(x) or can be written so."""
    if node.op == "pow" and node.args[0].op == "number" and float(node.args[0].leaf) > 0:
        return _of("product", Node("number", (), math.log(float(node.args[0].leaf))), node.args[1])
    return node.args[0] if node.op == "exp" else None


def _ends(node: Node) -> set[int]:
    """1 if an exponential in it can make the node overflow, and -1 if one can make it vanish."""
    if node.op == "expm1" or _exponent(node):
        return {1} if node.op == "expm1" else {1, -1}
    if node.op in ("sum", "product", "neg", "abs", "sqrt", "inv"):
        each = list(map(_ends, node.args))
        every = {-end if node.op == "inv" else end for own in each for end in own}
        return every - {-1} if node.op == "sum" and not all(-1 in own for own in each) else every
    return {1, -1} if node.op == "pow" and _ends(node.args[0]) else set()


def _rewritten(node: Node) -> Node:
    is_taken_apart = node.op in ("product", "pow", "sqrt", "log", "log10")
    each = [own for own in map(_ends, node.args) if own] if is_taken_apart else []
    if each and node.op in ("log", "log10"):
        m, e = _parts(node.args[0])
        return _of("sum", _of(node.op, m), _of("product", _of(node.op, _of("exp", _ONE)), e))
    may_cancel = len(each) > 1 and set().union(*each) == {1, -1}
    if may_cancel if node.op == "product" else each and _ends(node.args[0]):
        m, e = _parts(node)
        return _of("product", m, _of("exp", e))
    return node._replace(args=tuple(map(_rewritten, node.args)))


def _parts(node: Node) -> tuple[Node, Node]:
    """m and e."""
    if x := _exponent(node):
        return _ONE, _rewritten(x)
    if not _ends(node) and node.op != "inv":
        return _rewritten(node), _ZERO
    if node.op == "expm1":  # This keeps its digits near zero.
        e = _of("max", x := _rewritten(node.args[0]), _ZERO)
        high, low = _of("expm1", _of("sum", x, _of("neg", e))), _of("expm1", _of("neg", e))
        return _of("sum", high, _of("neg", low)), e
    if node.op in ("pow", "sqrt"):
        (m, e), n = _parts(node.args[0]), (*node.args, Node("number", (), 0.5))[1]
        return _of("pow", m, n := _rewritten(n)), _of("product", n, e)
    ms, es = zip(*map(_parts, node.args), strict=True)
    if node.op != "sum":
        return Node(node.op, ms), Node("neg" if node.op == "inv" else "sum", es)
    e = _of("min", _of("max", _of("neg", _HUGE), *es), _HUGE)
    shares = (_of("exp", _of("sum", own, _of("neg", e))) for own in es)
    return Node("sum", tuple(map(_of, itertools.repeat("product"), ms, shares))), e
