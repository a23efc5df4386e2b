"""States with gamma waiting times, written out as chains of stages.

A state with n stages is passed through at n times its total rate of exit per head, and left from
the last. So the mean stay, the share that takes each exit and the equilibria are unchanged.
"""

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from fitpop._core.errors import ModelError, shorten, unknown_name
from fitpop.model._derived import Definitions, inlined
from fitpop.model._event import Event
from fitpop.model._flow import Flow, declaration, per_member
from fitpop.model._parser import Node
from fitpop.model._strata import Strata, entry_name, split_entry


def staged_flows(strata: Strata, texts: Mapping[str, str], derived: Definitions) -> dict[str, str]:
    """The flows between stages. Writing them out again changes nothing."""
    flows = [Flow.parse(name, text) for name, text in texts.items()]
    exits: dict[str, list[Flow]] = {}
    for flow in flows:
        if (state := _staged_source(strata, flow)) and not _same_state(flow, state):
            exits.setdefault(state, []).append(flow)
    named = dict.fromkeys(state for flow in flows for state in (*flow.takes, *flow.gives))
    _require_chains(strata, list(named), exits)
    # A chain that is written out has its own pace. A further exit applies to each stage alike.
    exits = {state: own for state, own in exits.items() if strata.stages_of(state)[0] not in named}

    def entries(flow: Flow) -> Iterator[tuple[str, str]]:
        state = _staged_source(strata, flow)
        stages = strata.stages_of(state)
        if not state:
            is_plain = not any(map(strata.stages_of, (*flow.takes, *flow.gives)))
            yield (
                flow.name,
                texts[flow.name] if is_plain else _moved(strata, flow, 0, flow.rate.tree),
            )
        elif flow not in exits.get(state, ()):
            for at, stage in enumerate(stages):
                rate = _rate(flow, state, stage, derived)
                yield strata.of_stage(flow.name, at), _moved(strata, flow, at, rate)
        else:
            base, labels = split_entry(flow.name)
            for at, stage in enumerate(stages[:-1] if flow is exits[state][0] else ()):
                rate = _hastened(exits[state], state, stage, len(stages), derived)
                text = declaration({stage: 1}, {stages[at + 1]: 1}, rate)
                yield entry_name(f"{base}_{at + 1}", labels), text
            rate = _hastened([flow], state, stages[-1], len(stages), derived)
            yield flow.name, _moved(strata, flow, -1, rate)

    found: dict[str, str] = {}
    for name, text in (entry for flow in flows for entry in entries(flow)):
        if found.setdefault(name, text) is not text:
            raise ModelError(f"The stages need the name {name!r} for a flow. Rename yours.")
    return found


def staged_event(strata: Strata, event: Event) -> Event:
    """Those whom an event adds start in stage 1. It removes from all stages in proportion."""
    values: dict[str, Any] = {}
    for state, new in event.values.items():
        if not (stages := strata.stages_of(state)):
            values[state] = new
        for at, stage in enumerate(stages):
            if stage in event.values:
                raise ModelError(f"An event sets both {state} and its stage {stage}.")
            raised = stage if at else f"{stage} + (({new}) - {state})"
            values[stage] = f"{stage} * ({new}) / {state} if ({new}) < {state} else {raised}"
    return Event(event.when, values, **event._options)


def _staged_source(strata: Strata, flow: Flow) -> str:
    taken = {state: -flow.changes[state] for state in flow.sources if strata.stages_of(state)}
    if sum(taken.values()) > 1:
        raise ModelError(
            f"Flow {shorten(flow.name)} takes several at once from {' and '.join(taken)}, so it "
            "gives no one a waiting time of their own. Leave that out of stages."
        )
    return next(iter(taken), "")


def _same_state(flow: Flow, state: str) -> list[str]:
    """Where a flow leads to in another stratum of `state`. Such a move keeps the stage."""
    base = split_entry(state)[0]
    return [
        one for one, change in flow.changes.items() if change > 0 and split_entry(one)[0] == base
    ]


def _require_chains(strata: Strata, named: Sequence[str], exits: Mapping[str, object]) -> None:
    bases = dict.fromkeys(split_entry(state)[0] for state in named)
    for base, stages in strata.stages.items():
        present = [one for one in strata.numbered(base, len(stages) + 1) if one in bases]
        if present and present != stages:
            raise ModelError(
                f"{base} is to have the stages {stages[0]} to {stages[-1]}, but the flows already "
                f"name {', '.join(present)}. Rename those, or declare the model afresh."
            )
        if not present and base not in bases:
            raise ModelError(f"In stages: {unknown_name('state', base, bases)}")
        if not present and all(split_entry(state)[0] != base for state in exits):
            raise ModelError(f"No flow leaves {base}, so it has no waiting time to give stages.")


def _rate(flow: Flow, state: str, stage: str, derived: Definitions) -> Node:
    """The flow's rate per head of `state`, times those in one of its stages."""
    hides = any(state in derived[name].names for name in flow.rate.names if name in derived)
    rate = inlined(flow.rate, derived) if hides else flow.rate
    return per_member(rate.tree, state, Node("name", (), stage))


def _hastened(flows: list[Flow], state: str, stage: str, count: int, derived: Definitions) -> Node:
    rates = tuple(_rate(flow, state, stage, derived) for flow in flows)
    total = rates[0] if len(rates) == 1 else Node("sum", rates)
    factors = total.args if total.op == "product" else (total,)
    return Node("product", (Node("number", (), count), *factors))


def _moved(strata: Strata, flow: Flow, at: int, rate: Node) -> str:
    """The declaration of a flow that leaves the stage `at`, and enters first stages."""
    kept = _same_state(flow, _staged_source(strata, flow))
    takes, gives = (
        {state: count for state, count in side.items() if not strata.stages_of(state)}
        for side in (flow.takes, flow.gives)
    )
    for state, change in flow.changes.items():
        if stages := strata.stages_of(state):
            stage = stages[at if change < 0 or state in kept else 0]
            (takes if change < 0 else gives)[stage] = abs(change)
    return declaration(takes, gives, rate)
