"""Where rates jump or may pulse, and which flows run on from an empty state."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import numpy as np

from fitpop._core.errors import ModelError, shorten
from fitpop.model._expression import Expression
from fitpop.model._flow import Flow
from fitpop.model._guard_kinds import ABOVE, AT_LEAST, FLOOR, INSTANT
from fitpop.model._parser import COMPARISONS, Node, walk

_TIME, _HALF = Node("name", (), "t"), Node("number", (), 0.5)
# Solvers try a guard an instant after their time, so this is an instant before it.
_LOOK_BACK = Node("product", (Node("number", (), -2 * INSTANT), Node("abs", (_TIME,))))


class Guard(NamedTuple):
    """A value at whose zeros, or whole numbers, something jumps."""

    kind: int
    value: Expression


class Timer(NamedTuple):
    """It turns from 0 to 1 at a time, or if `is_late` just after that time's outputs."""

    time: Node
    is_late: bool


class Jumps:
    """Finds the jumps in expressions, and rewrites these to be smooth between them.

    `t` compared with numbers and parameters is a switch, whose time is known before a run. Any
    other comparison or floor of what varies is a guard. It gives way to a mode, a name whose value
    solvers hold over a step and change where they find that the guard has crossed.

    An event's condition must also be right at the very instant of a jump. There a switch gives way
    to a timer, and a guard of time turns early or late, as its comparison is strict or not.
    """

    def __init__(self, varying: Collection[str], stepping: Collection[str] = ()) -> None:
        """`varying` names what changes all the time besides `t`, and `stepping` what jumps."""
        self._varying, self._stepping = {"t", *varying}, set(stepping)
        self.switch_times: dict[Node, Expression] = {}
        self.guards: dict[str, Guard] = {}
        self.timers: dict[Timer, str] = {}

    def smoothed(self, expression: Expression, of_event: bool = False) -> Expression:
        text = expression.text
        return Expression(text, self._rewritten(expression.tree, text, of_event))

    def _rewritten(self, node: Node, source: str, of_event: bool) -> Node:
        node = node._replace(args=tuple(self._rewritten(x, source, of_event) for x in node.args))
        if node.op not in (*COMPARISONS, "floor") or not _uses(node, self._varying):
            return node
        if node.op == "floor":
            return self._mode(FLOOR, node.args[0], source, of_event)
        if node.op in ("==", "!="):
            raise ModelError(
                f"In {shorten(source)}: what changes in time is equal to a value only for an "
                "instant. Compare it by < or >, as in `a if t < t1 else b`."
            )
        others = [side for side in node.args if side != _TIME]
        changing = {*self._varying, *self._stepping, *self.guards, *self.timers.values()}
        high, low = node.args if node.op in (">", ">=") else node.args[::-1]
        if len(others) == 1 and not _uses(others[0], changing):
            time = Expression(f"the switch time in {source}", others[0])
            self.switch_times.setdefault(others[0], time)
            if not of_event:
                return node
            timer = Timer(others[0], (high == _TIME) != ("=" in node.op))
            name = self.timers.setdefault(timer, f"`timer {len(self.timers)}")
            return Node(">" if high == _TIME else "<", (Node("name", (), name), _HALF))
        difference = Node("sum", (high, Node("neg", (low,))))
        mode = self._mode(AT_LEAST if "=" in node.op else ABOVE, difference, source, of_event)
        return Node(">", (mode, _HALF))

    def _mode(self, kind: int, value: Node, source: str, of_event: bool) -> Node:
        if of_event and _uses(value, ["t"]):
            value = Node("min" if kind == ABOVE else "max", (value, _just_before(value)))
        same = (n for n, g in self.guards.items() if (g.kind, g.value.tree) == (kind, value))
        name = next(same, f"`mode {len(self.guards)}")  # No user's name holds a backtick.
        self.guards.setdefault(name, Guard(kind, Expression(source, value)))
        return Node("name", (), name)


def _just_before(node: Node) -> Node:
    if node == _TIME:
        return Node("sum", (_TIME, _LOOK_BACK))
    return node._replace(args=tuple(map(_just_before, node.args)))


def _uses(node: Node, names: Collection[str]) -> bool:
    return any(one.op == "name" and one.leaf in names for one in walk(node))


def around(switches: Iterable[Expression], values: Mapping[str, Any], gap: float) -> list[Any]:
    """Times on both sides of each switch, so that a flow is seen however briefly it runs."""
    known = [time.evaluate(values) for time in switches if set(time.names) <= set(values)]
    return [at + side for at in known for side in (-gap, gap)]


def runs_on_empty(flow: Flow, source: str) -> bool:
    """Whether the flow can have a positive rate while `source` is zero."""
    rng = np.random.default_rng(0)
    trials = 64
    values = {name: rng.lognormal(0, 2, trials) for name in flow.rate.names}
    values[source] = np.zeros(trials)
    jumps = Jumps(())
    jumps.smoothed(flow.rate)
    times = [values.get("t"), *around(jumps.switch_times.values(), values, 1e-6)]
    return any(np.any(flow.rate.evaluate({**values, "t": time}) > 0) for time in times)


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
