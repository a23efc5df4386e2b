"""The model's reactions, rules and events, and later conditions, as flows or equations."""

import itertools
from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from fitpop._core.errors import ModelError
from fitpop.model import Node
from fitpop.petab import _trees as trees
from fitpop.petab._sbml import Trigger
from fitpop.petab._symbols import Symbols
from fitpop.petab._trees import ONE, TIME, ZERO

# The time of a change, in an experiment that has fewer than another.
_NEVER = 1e100
_HALF = trees.number(0.5)

_Jump = tuple[Node, dict[str, Node]]


class Flow(NamedTuple):
    takes: Mapping[str, float]
    gives: Mapping[str, float]
    rate: Node

    def change(self, state: str) -> float:
        return self.gives.get(state, 0) - self.takes.get(state, 0)


@dataclass(frozen=True)
class Dynamics:
    """It has either `flows` or `equations`. `initial` has every state."""

    initial: dict[str, Node]
    flows: dict[str, Flow]
    equations: dict[str, Node]
    events: dict[str, _Jump]
    resets: dict[str, Node]
    # The formulas of the model's own rates and events, without those of later conditions.
    own: list[Node]

    @property
    def in_model(self) -> list[Node]:
        jumps = (node for test, new in self.events.values() for node in (test, *new.values()))
        return [*(flow.rate for flow in self.flows.values()), *self.equations.values(), *jumps]


def dynamics_of(symbols: Symbols) -> Dynamics:
    sbml = symbols.sbml
    initial = {state: symbols.at_start(trees.name(state)) for state in symbols.states}
    _require_known_sizes(symbols)
    _require_separate_events(sbml.events)
    flows = dict(pair for name in sbml.reactions for pair in _flows(symbols, name))
    rates = {state: symbols.now(rate) for state, rate in sbml.rates.items()}
    own = [*(flow.rate for flow in flows.values()), *rates.values()]
    events = dict(_later_conditions(symbols))
    for name, event in sbml.events.items():
        own.append(symbols.now(event.condition))
        events |= _event(symbols, name, event, initial)
    resets = symbols.resets()
    given = [*initial.items(), *resets.items()]
    given += [pair for _, values in events.values() for pair in values.items()]
    signed = symbols.varying.signed()
    # A species that a formula makes negative is a mistake, but a parameter may be meant to be.
    given = [(s, new) for s, new in given if s not in sbml.species or new.op == "number"]
    may_flow = not (rates or any(trees.may_be_negative(new, signed) for _, new in given))
    if may_flow and (one_way := _one_way(symbols, flows, signed)):
        return Dynamics(initial, one_way, {}, events, resets, own)
    initial = initial or {symbols.names.fresh("constant"): ZERO}
    equations = {
        state: rates.get(state) or _equation(symbols, state, flows, rates) for state in initial
    }
    return Dynamics(initial, {}, equations, events, resets, own)


def _flows(symbols: Symbols, name: str) -> Iterator[tuple[tuple[str, str], Flow]]:
    """One for each compartment, since an amount changes each concentration by its own size."""
    reaction, homes = symbols.sbml.reactions[name], symbols.sbml.homes
    whole = Flow(reaction.takes, reaction.gives, symbols.now(trees.name(name)))
    changed = [species for species in (*whole.takes, *whole.gives) if whole.change(species)]
    for home in dict.fromkeys(homes.get(species, "") for species in changed):
        takes, gives = (
            {species: n for species, n in side.items() if n and homes.get(species, "") == home}
            for side in (whole.takes, whole.gives)
        )
        size = symbols.now(trees.name(home)) if home else ONE
        yield (name, home), Flow(takes, gives, trees.per(whole.rate, size))


def _one_way(
    symbols: Symbols, flows: Mapping[tuple[str, str], Flow], signed: Container[str]
) -> dict[str, Flow] | None:
    """By name, with a flow for each direction. None if a reaction cannot be stated so."""
    found, parts = {}, [name for name, _ in flows]
    for (name, home), flow in flows.items():
        counts = [*flow.takes.values(), *flow.gives.values()]
        if not all(0 < count < 1e9 and count == int(count) for count in counts):
            return None
        is_reversible = symbols.sbml.reactions[name].is_reversible
        forward, back = _directions(flow.rate) if is_reversible else (flow.rate, ZERO)
        if is_reversible and any(trees.may_be_negative(r, signed) for r in (forward, back)):
            return None
        if parts.count(name) > 1:
            name = symbols.names.fresh(f"{name}_{home or 'amounts'}")
        found[name] = flow._replace(rate=forward)
        if back != ZERO:
            found[symbols.names.fresh(f"{name}_back")] = Flow(flow.gives, flow.takes, back)
    return found


def _directions(rate: Node) -> tuple[Node, Node]:
    """Two rates whose difference is this one."""
    factors = list(rate.args) if rate.op == "product" else [rate]
    for at, factor in enumerate(factors):
        if back := [term.args[0] for term in factor.args if (factor.op, term.op) == ("sum", "neg")]:
            forward = [term for term in factor.args if term.op != "neg"]
            before, after = factors[:at], factors[at + 1 :]
            return (
                trees.product(*before, trees.total(*forward), *after),
                trees.product(*before, trees.total(*back), *after),
            )
    return rate, ZERO


def _equation(
    symbols: Symbols, state: str, flows: Mapping[tuple[str, str], Flow], rates: Mapping[str, Node]
) -> Node:
    terms = []
    for flow in flows.values():
        term = trees.product(trees.number(abs(flow.change(state))), flow.rate)
        terms.append(trees.minus(term) if flow.change(state) < 0 else term)
    if (home := symbols.sbml.homes.get(state, "")) in rates:  # A growing compartment dilutes it.
        growth = trees.quotient(rates[home], trees.name(home))
        terms.append(trees.minus(trees.product(trees.name(state), growth)))
    return trees.total(*terms)


def _later_conditions(symbols: Symbols) -> Iterator[tuple[str, _Jump]]:
    """They have conditions on time, and come first, to happen before the model's own events."""
    runs = symbols.experiments
    for at in range(max(len(one.later) for one in runs.values())):
        periods = {
            k: one.later[at] if at < len(one.later) else (_NEVER, {}) for k, one in runs.items()
        }
        times = {label: trees.number(time) for label, (time, _) in periods.items()}
        values = {}
        for state in symbols.states:
            if any(state in changes for _, changes in periods.values()):
                new = {
                    k: symbols.now(c.get(state, trees.name(state))) for k, (_, c) in periods.items()
                }
                values[state] = symbols.varying.node(f"{state}_{at + 2}", new)
        time = symbols.varying.node(f"time_{at + 2}", times)
        yield f"period {at + 2}", (Node(">=", (TIME, time)), values)


def _event(
    symbols: Symbols, name: str, event: Trigger, initial: dict[str, Node]
) -> dict[str, _Jump]:
    """Adds to `initial` a state that is 1 while the event can happen, if it needs one."""
    test = symbols.now(event.condition)
    values = {state: symbols.now(new) for state, new in event.values.items()}
    for species, home in symbols.sbml.homes.items():
        if home in event.values and species in event.values:
            raise ModelError(
                f"{name} sets both the concentration {species} and the size of its compartment, "
                "which is not supported."
            )
        if home in event.values and species in symbols.states:  # Its amount stays as it is.
            amount = trees.product(trees.name(species), trees.name(home))
            values[species] = trees.quotient(amount, values[home])
    latest = max(one.t0 for one in symbols.experiments.values())
    is_later = test.op in (">", ">=") and test.args[0] == TIME and test.args[1].op == "number"
    if (is_later and float(test.args[1].leaf) > latest) or not (event.is_spent or symbols.resting):
        return {name: (test, values)}
    # Ours would happen at the start, or again after rest, wherever its condition holds.
    ready = symbols.names.fresh(f"{name.replace(' ', '_')}_ready")
    initial[ready] = ZERO if event.is_spent else ONE
    is_ready = Node(">", (trees.name(ready), _HALF))
    return {
        name: (Node("and", (test, is_ready)), values | {ready: ZERO}),
        f"{name} again": (trees.negated(Node("or", (test, is_ready))), {ready: ONE}),
    }


def _require_known_sizes(symbols: Symbols) -> None:
    for species, home in symbols.sbml.homes.items():
        if home in symbols.sbml.rules and species not in symbols.sbml.rules:
            size = trees.names_in(symbols.now(trees.name(home)))
            if size.keys() & {TIME.leaf, *symbols.states}:
                raise ModelError(
                    f"The compartment {home} changes by an assignment rule, which is not supported "
                    f"with the concentration {species} in it. Give it a rate rule."
                )


def _require_separate_events(events: Mapping[str, Trigger]) -> None:
    """Ours happen one after another, each on the states that the last one left."""
    for (first, one), (second, other) in itertools.combinations(events.items(), 2):
        used = trees.names_in(*other.values.values())
        if one.condition == other.condition and other.is_settled_early and used.keys() & one.values:
            raise ModelError(
                f"{first} and {second} happen together, and the second uses values from before "
                "the first (useValuesFromTriggerTime), which is not supported. Make them one event."
            )
