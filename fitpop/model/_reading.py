"""Differential equations read as flows.

Each equation is multiplied out into terms. A term that leaves one equation and enters another is
a flow between the two states, and any other is a birth or a death.
"""

import itertools
from collections import Counter
from collections.abc import Collection, Iterator, Mapping
from fractions import Fraction
from typing import NamedTuple

import numpy as np

from fitpop._core import limits
from fitpop._core.advice import advise
from fitpop._core.errors import ModelError, shorten
from fitpop.model._expression import Expression
from fitpop.model._flow import Flow
from fitpop.model._parser import Node, walk, written
from fitpop.model._strata import entry_name, split_entry
from fitpop.model._switches import runs_on_empty

_TRIALS = 256
_Key = frozenset[tuple[Node, int]]


class _Term(NamedTuple):
    """A number times a product of factors, each with its power."""

    size: Fraction
    factors: tuple[tuple[Node, int], ...] = ()

    @property
    def key(self) -> _Key:
        """Equal for terms that differ only in their number and in the order of their parts."""
        powers: Counter[Node] = Counter()
        for factor, power in self.factors:
            powers[_sorted(factor)] += power
        return frozenset(entry for entry in powers.items() if entry[1])

    @property
    def tree(self) -> Node:
        """Without the sign."""
        parts = [one if power > 0 else Node("inv", (one,)) for one, power in self.factors]
        parts.sort(key=lambda part: part.op == "inv")
        if abs(self.size) != 1 or not parts or parts[0].op == "inv":
            parts.insert(0, Node("number", (), float(abs(self.size))))
        return parts[0] if len(parts) == 1 else Node("product", tuple(parts))


def read_as_flows(equations: Mapping[str, Expression]) -> tuple[Flow, ...]:
    """Flows with the same rates of change. An error names any term that is no flow."""
    # The rates by what they take, what they give, and which written term they are part of.
    routes: dict[tuple[tuple[str, ...], tuple[str, ...], int], list[Node]] = {}
    for takes, gives, place, term in _paired(equations):
        for state in takes:
            if runs_on_empty(Flow("", {}, {}, Expression("", term.tree)), state):
                raise _refusal(state, term.tree, f"takes from {state} even when {state} is empty")
        routes.setdefault((takes, gives, place), []).append(term.tree)
    flows, count = [], Counter[str]()
    for (takes, gives, _), rates in routes.items():
        (first, before), (last, after) = (split_entry((*one, "")[0]) for one in (takes, gives))
        base = (
            f"{first}_to_{last}" if first and last else f"from_{first}" if first else f"to_{last}"
        )
        labels = before if before == after else before + after
        count[name := entry_name(base, labels)] += 1
        name = entry_name(f"{base}_{count[name]}", labels) if count[name] > 1 else name
        tree = rates[0] if len(rates) == 1 else Node("sum", tuple(rates))
        sides = dict.fromkeys(takes, 1), dict.fromkeys(gives, 1)
        flows.append(Flow(name, *sides, Expression(written(tree), tree)))
    return tuple(flows)


def source_of(flow: Flow) -> str | None:
    """The state that the Mickens scheme takes the flow from, if there is one."""
    name = flow.name.lstrip("`")
    if len(flow.sources) > 1:
        raise ModelError(
            f"Flow {name!r} consumes both {' and '.join(flow.sources)}, so Mickens cannot "
            "keep them positive and their totals constant. " + advise("Use {ode}.")
        )
    for source in flow.sources:
        if runs_on_empty(flow, source):
            raise ModelError(
                f"Flow {name!r} goes on when {source} is empty, so Mickens cannot keep "
                f"{source} positive. "
                + advise("Make its rate vanish with {source}, or use {ode}.", source=source)
            )
        return source
    return None


def _refusal(state: str, term: Node, reason: str) -> ModelError:
    return ModelError(
        f"The equations cannot be read as flows: in that of {state}, the term "
        f"{shorten(written(term))} {reason}."
    )


def _paired(
    equations: Mapping[str, Expression],
) -> Iterator[tuple[tuple[str, ...], tuple[str, ...], int, _Term]]:
    """Each term with the states that it leaves and enters, and its place in its equation."""
    varying = {"t", *equations}
    sizes: dict[_Key, dict[str, Fraction]] = {}
    seen: dict[tuple[_Key, str], tuple[int, _Term]] = {}
    for state, equation in equations.items():
        tree = equation.tree
        for place, part in enumerate(tree.args if tree.op == "sum" else [tree]):
            for term in _terms(part, varying, state):
                own = sizes.setdefault(key := term.key, {})
                own[state] = own.get(state, 0) + term.size
                seen.setdefault((key, state), (place, term))
    leaving = [(key, state) for key, state in seen if sizes[key][state] < 0]
    for key, state in leaving:
        own, (place, term) = sizes[key], seen[key, state]
        while own[state] < 0 and (gives := [one for one in own if own[one] > 0]):
            takes = [one for one in own if own[one] < 0]
            if len(takes) == 1 and sum(own.values()) <= 0:  # The loss divides among the gains.
                gives = gives[:1]
            size = min(abs(own[one]) for one in (*takes, *gives))
            own |= {one: own[one] + size for one in takes} | {one: own[one] - size for one in gives}
            yield tuple(takes), tuple(gives), place, term._replace(size=size)
    for key, state in (one for one in leaving if sizes[one[0]][one[1]] < 0):
        place, term = seen[key, state]
        term = term._replace(size=sizes[key][state])
        gains = {
            (other, end): one._replace(size=sizes[other][end])
            for (other, end), (_, one) in seen.items()
            if end != state and sizes[other][end] > 0 and term.key < one.key
        }
        if not _cancel([term, *gains.values()]):
            yield (state,), (), place, term
            continue
        for (other, end), gain in gains.items():  # Such as p * k * E and (1 - p) * k * E.
            sizes[other][end] = Fraction(0)
            yield (state,), (end,), place, gain
    for (key, state), (place, term) in seen.items():
        if sizes[key][state] > 0:
            yield (), (state,), place, term._replace(size=sizes[key][state])


def _cancel(terms: list[_Term]) -> bool:
    total: dict[_Key, Fraction] = {}
    for term in terms if len(terms) > 1 else ():
        for one in _terms(term.tree, None, ""):
            total[one.key] = total.get(one.key, 0) + one.size * (1 if term.size > 0 else -1)
    return bool(total) and not any(total.values())


def _terms(node: Node, varying: Collection[str] | None, state: str) -> list[_Term]:
    """The node multiplied out. A share such as (1 - p) stays whole, unless `varying` is None."""
    if node.op == "number":
        return [_Term(Fraction(repr(node.leaf)))]
    if node.op == "neg":
        return [one._replace(size=-one.size) for one in _terms(node.args[0], varying, state)]
    is_whole_power = node.op == "pow" and node.args[1] in [Node("number", (), n) for n in (2, 3, 4)]
    if is_whole_power and node.args[0].op in ("name", "product"):
        node = Node("product", node.args[:1] * int(node.args[1].leaf))
    if node.op == "product":
        found = [_Term(Fraction(1))]
        for parts in (_terms(arg, varying, state) for arg in node.args):
            if len(found) * len(parts) > limits.FLOWS:
                raise _refusal(state, node, f"multiplies out into over {limits.FLOWS:,} terms")
            pairs = itertools.product(found, parts)
            found = [_Term(a.size * b.size, a.factors + b.factors) for a, b in pairs]
        return found
    if node.op == "sum" and not (varying and _is_share(node, varying)):
        return [one for arg in node.args for one in _terms(arg, varying, state)]
    if node.op == "inv" and node.args[0].op != "sum":
        below = _terms(node.args[0], varying, state)
        if len(below) == 1 and below[0].size:
            return [_Term(1 / below[0].size, tuple((x, -power) for x, power in below[0].factors))]
    factor, power = (node.args[0], -1) if node.op == "inv" else (node, 1)
    if not (sign := _sign(factor, varying) if varying else 1):
        raise _refusal(state, factor, "has no fixed sign")
    return [_Term(Fraction(sign), ((factor if sign > 0 else Node("neg", (factor,)), power),))]


def _is_share(total: Node, varying: Collection[str]) -> bool:
    """Whether a sum has a fixed sign that not all its terms have."""
    return bool(sign := _sign(total, varying)) and any(
        _sign(x, varying) != sign for x in total.args
    )


def _sign(node: Node, varying: Collection[str]) -> int:
    """1 or -1 if the value has that sign at all states and times, and else 0.

    Parameters are positive. One that is a share, as in 1 + a * cos(t), is taken to be small enough.
    """
    if node.op == "name":
        return 1
    if node.op == "if":
        signs = {_sign(arg, varying) for arg in node.args[1:] if arg != Node("number", (), 0)}
        return signs.pop() if len(signs) == 1 else 0
    expression, rng = Expression("", node), np.random.default_rng(0)
    has_number = any(one.op == "number" for one in walk(node))
    for least, most in [(-3, 3), (-3, -1)][: 1 + has_number]:
        ranges = {n: (-12, 12) if n in varying else (least, most) for n in expression.names}
        found = expression.evaluate({n: 10 ** rng.uniform(*r, _TRIALS) for n, r in ranges.items()})
        if not np.any(found < 0):
            return 1
        if most > 0 and not np.any(found > 0):
            return -1
    return 0


def _sorted(node: Node) -> Node:
    args = tuple(map(_sorted, node.args))
    is_unordered = node.op in ("sum", "product", "min", "max")
    return node._replace(args=tuple(sorted(args, key=repr)) if is_unordered else args)
