"""A flow: what it takes, what it gives and how fast."""

import functools
import re
from collections.abc import Mapping
from dataclasses import dataclass

from fitpop._core.errors import ModelError, shorten
from fitpop.model._derived import substituted
from fitpop.model._expression import Expression
from fitpop.model._parser import INDEXED, Node, tidy_name, written

_ARROW = re.compile("->|→")
_TERM = re.compile(rf"(?:([1-9][0-9]{{0,8}})\s*\*?\s*)?({INDEXED})")
# Not the + of a label such as 75+.
_PLUS = re.compile(r"\+(?![^\[]*\])")
_ALMOST_EMPTY = Node("number", (), 1e-100)


@dataclass(frozen=True)
class Flow:
    """`takes` and `gives` count individuals by state, per event; `rate` is events per time."""

    name: str
    takes: Mapping[str, int]
    gives: Mapping[str, int]
    rate: Expression

    @classmethod
    def parse(cls, name: str, text: object) -> "Flow":
        """Read a declaration such as "S -> I: beta * S * I / N"."""
        takes, gives = read_route(name, text)
        rate = str(text).partition(":")[2]
        flow = cls(name, takes, gives, Expression.parse(rate.strip(), f"flow {shorten(name)}"))
        if not flow.changes:
            raise ModelError(f"Flow {shorten(name)}, {shorten(text)}, changes no state.")
        return flow

    @functools.cached_property
    def changes(self) -> dict[str, int]:
        """The net change of each state that an event changes."""
        states = {**self.takes, **self.gives}
        net = {state: self.gives.get(state, 0) - self.takes.get(state, 0) for state in states}
        return {state: change for state, change in net.items() if change}

    @property
    def sources(self) -> list[str]:
        """The states that the flow depletes."""
        return [state for state, change in self.changes.items() if change < 0]


def read_route(name: str, text: object) -> tuple[dict[str, int], dict[str, int]]:
    """What a declared flow takes and what it gives."""
    route, colon, _ = text.partition(":") if isinstance(text, str) else ("", "", "")
    sides = _ARROW.split(route)
    if not colon or len(sides) != 2:
        raise ModelError(
            f"Cannot read flow {shorten(name)}, {shorten(text)}. "
            "Write it as 'source -> target: rate'."
        )
    return _read_side(name, sides[0]), _read_side(name, sides[1])


def declaration(takes: Mapping[str, int], gives: Mapping[str, int], rate: Node) -> str:
    """The text that `Flow.parse` reads."""
    sides = (
        " + ".join(state if count == 1 else f"{count} {state}" for state, count in side.items())
        for side in (takes, gives)
    )
    return f"{' -> '.join(sides).strip()}: {written(rate)}"


def per_member(rate: Node, state: str, members: Node) -> Node:
    """`rate / state * members`, with the state cancelled where it is a factor."""
    if cancelled := _cancelled(rate, Node("name", (), state), members):
        return cancelled
    # The state hides in a function, as in min(gamma * I, beds): keep clear of 0 / 0.
    held = Node("max", (Node("name", (), state), _ALMOST_EMPTY))
    return Node("product", (substituted(rate, {state: held}), Node("inv", (held,)), members))


def _cancelled(node: Node, state: Node, members: Node) -> Node | None:
    if node in (state, Node("number", (), 0)):
        return members if node == state else node
    for at, arg in enumerate(node.args if node.op == "product" else ()):
        if new := _cancelled(arg, state, members):
            return node._replace(args=(*node.args[:at], new, *node.args[at + 1 :]))
    if node == Node("pow", (state, Node("number", (), 2))):
        return Node("product", (state, members))
    if node.op not in ("sum", "neg", "if"):
        return None
    tests = node.args[: node.op == "if"]
    parts = [new for arg in node.args[len(tests) :] if (new := _cancelled(arg, state, members))]
    return node._replace(args=args) if len(args := (*tests, *parts)) == len(node.args) else None


def summands(text: str) -> list[str]:
    """The parts of "S[a] + I[75+]"."""
    return [tidy_name(part.strip()) for part in _PLUS.split(text)]


def _read_side(flow: str, side: str) -> dict[str, int]:
    counts: dict[str, int] = {}
    for term in summands(side) if side.strip() else ():
        match = _TERM.fullmatch(term)
        if match is None:
            raise ModelError(
                f"Cannot read {shorten(term)} in flow {shorten(flow)}. "
                "Each side of the arrow is empty, or states such as 'S', '2 P' or 'S + I'."
            )
        counts[match[2]] = counts.get(match[2], 0) + int(match[1] or 1)
    return counts
