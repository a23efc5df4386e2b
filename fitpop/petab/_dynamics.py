"""The model's reactions, rules and events, and later conditions, as flows or equations."""

from collections.abc import Container, Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

from fitpop._core.errors import ModelError, shorten
from fitpop.model import Expression, Node
from fitpop.petab import _trees as trees
from fitpop.petab._sbml import Trigger
from fitpop.petab._symbols import Symbols
from fitpop.petab._trees import ONE, TIME, ZERO

# The time of a change, in an experiment that has fewer than another.
_NEVER = 1e100


class Jump(NamedTuple):
    """The arguments of an `Event`."""

    when: Node
    values: dict[str, Node]
    options: Mapping[str, bool]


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
    events: dict[str, Jump]
    resets: dict[str, Node]
    # The formulas of the model's own rates and events, without those of later conditions.
    own: list[Node]

    @property
    def in_model(self) -> list[Node]:
        jumps = (node for when, new, _ in self.events.values() for node in (when, *new.values()))
        return [*(flow.rate for flow in self.flows.values()), *self.equations.values(), *jumps]


def dynamics_of(symbols: Symbols) -> Dynamics:
    sbml = symbols.sbml
    initial = {state: symbols.at_start(trees.name(state)) for state in symbols.states}
    _require_known_sizes(symbols)
    flows = dict(pair for name in sbml.reactions for pair in _flows(symbols, name))
    rates = {state: _rate(symbols, rate) for state, rate in sbml.rates.items()}
    own = [*(flow.rate for flow in flows.values()), *rates.values()]
    events = dict(_later_conditions(symbols))
    for name, event in sbml.events.items():
        events[name] = _event(symbols, name, event)
        own.append(events[name].when)
    for name, event in sbml.events.items():
        _require_no_delay(symbols, name, symbols.now(event.delay), own)
    resets = symbols.resets()
    given = [*initial.items(), *resets.items()]
    given += [pair for one in events.values() for pair in one.values.items()]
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


def _rate(symbols: Symbols, rate: Node) -> Node:
    return trees.by_inequalities(symbols.now(rate), {TIME.leaf, *symbols.states}, ())


def _flows(symbols: Symbols, name: str) -> Iterator[tuple[tuple[str, str], Flow]]:
    """One for each compartment, since an amount changes each concentration by its own size."""
    reaction, homes = symbols.sbml.reactions[name], symbols.sbml.homes
    whole = Flow(reaction.takes, reaction.gives, _rate(symbols, trees.name(name)))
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


def _later_conditions(symbols: Symbols) -> Iterator[tuple[str, Jump]]:
    """They come first, to happen before the model's own events."""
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
        yield f"period {at + 2}", Jump(time, values, {})


def _event(symbols: Symbols, name: str, event: Trigger) -> Jump:
    sbml = symbols.sbml
    # What only events change can stay equal to a value. The rest would pass it unseen.
    reacting = {state for one in sbml.reactions.values() for state in (*one.takes, *one.gives)}
    flowing = {*reacting, *sbml.rates, *(s for s, home in sbml.homes.items() if home in sbml.rates)}
    test = trees.by_inequalities(
        symbols.now(event.condition), {TIME.leaf, *symbols.states}, flowing
    )
    values = {state: symbols.now(new) for state, new in event.values.items()}
    others = {state for one in sbml.events.values() if one is not event for state in one.values}
    uses_others = any({n, sbml.homes.get(n)} & others for n in trees.names_in(*values.values()))
    options = dict(event.options)
    for species, home in sbml.homes.items():
        if home in event.values and species in symbols.states:
            # Its amount stays as it is at the event's turn, whatever it was at the trigger.
            options["values_at_trigger"] &= uses_others
            if species in event.values or (options["values_at_trigger"] and species in others):
                raise ModelError(
                    f"{name} sets the size of a compartment, and the concentration {species} in it "
                    "can be set at the same moment, which is not supported."
                )
            amount = trees.product(trees.name(species), trees.name(home))
            values[species] = trees.quotient(amount, values[home])
    return Jump(test, values, options)


def _require_no_delay(symbols: Symbols, name: str, delay: Node, own: list[Node]) -> None:
    """A parameter that the dynamics use could later be given another value."""
    fixed = {n: one for n, one in symbols.varying.shared.items() if isinstance(one, float)}
    used = trees.names_in(delay).keys()
    is_fixed = used <= fixed.keys() and not (used and used & trees.names_in(*own).keys())
    if not is_fixed or Expression("", delay).evaluate(fixed) != 0:
        raise ModelError(f"The delay of event {shorten(name)} is not supported, unless it is 0.")


def _require_known_sizes(symbols: Symbols) -> None:
    for species, home in symbols.sbml.homes.items():
        if home in symbols.sbml.rules and species not in symbols.sbml.rules:
            size = trees.names_in(symbols.now(trees.name(home)))
            if size.keys() & {TIME.leaf, *symbols.states}:
                raise ModelError(
                    f"The compartment {home} changes by an assignment rule, which is not supported "
                    f"with the concentration {species} in it. Give it a rate rule."
                )
