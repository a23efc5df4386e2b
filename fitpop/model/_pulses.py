"""Whether a model's dependence on time could be a pulse, which a long step might pass over."""

from collections.abc import Iterable

from fitpop.model._parser import Node

_TIME = Node("name", leaf="t")


def may_pulse(trees: Iterable[Node]) -> bool:
    """False if the trees are free of time, or all linear in one exp(k t), as a decaying dose is."""
    found = set().union(*map(_inputs, trees))
    return len(found) > 1 or any(
        one.op != "exp" or _inputs(one.args[0]) != {_TIME} for one in found
    )


def _inputs(node: Node) -> set[Node]:
    """The functions of time in which `node` is linear."""
    timed = [found for found in map(_inputs, node.args) if found]
    if node.op in ("sum", "neg") or (node.op == "product" and len(timed) == 1):
        return set().union(*timed)
    return {node} if timed or node == _TIME else set()
