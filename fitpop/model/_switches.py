"""Where rates jump in time, and which flows run on from an empty state."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from fitpop._core.errors import ModelError, shorten
from fitpop.model._expression import Expression, walk
from fitpop.model._flow import Flow
from fitpop.model._parser import COMPARISONS, Node

_TIME = Node("name", (), "t")


def switch_times(rates: Iterable[Expression], states: Sequence[str]) -> tuple[Expression, ...]:
    """The expressions that `t` is compared with. Solvers stop at each, so none may be hidden."""
    found: dict[Node, Expression] = {}
    for rate in rates:
        for test in (node for node in walk(rate.tree) if node.op in COMPARISONS):
            others = [side for side in test.args if side != _TIME]
            if any(
                node.op == "if" or (node.op == "name" and node.leaf in ("t", *states))
                for side in others
                for node in walk(side)
            ) or (len(others) < 2 and test.op in ("==", "!=")):
                raise ModelError(
                    f"In {shorten(rate.text)}: a condition compares `t` alone, by < or >, with "
                    "numbers and parameters, as in `a if t < t1 + 7 else b`. "
                    "For a rate that saturates with a state, use min or max."
                )
            if len(others) == 1:
                found[others[0]] = Expression(f"the switch time in {rate.text}", others[0])
    return tuple(found.values())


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
    times = [values.get("t"), *around(switch_times([flow.rate], ()), values, 1e-6)]
    return any(np.any(flow.rate.evaluate({**values, "t": time}) > 0) for time in times)
