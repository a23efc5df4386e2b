"""Reading from a declaration which flows are infections, and which states are infected."""

import contextlib
from collections.abc import Iterable

import numpy as np

from fitpop._core.errors import ModelError
from fitpop.model import Flow, Model, around


def catalysts(model: Model, flow: Flow) -> set[str]:
    """The states that speed a flow up without being used up by it."""
    rng = np.random.default_rng(0)
    values = {name: rng.uniform(0.05, 0.95, 16) for name in flow.rate.names}
    times = [np.full(16, 0.5), *around(model._switch_times, values, 1e-3)]
    return {
        state
        for state in model.states
        if state not in flow.sources
        and any(
            np.any(flow.rate.differentiate({**values, "t": t}, {state: 1.0}) > 0) for t in times
        )
    }


def sources(*flows: Flow) -> set[str]:
    return {state for flow in flows for state in flow.sources}


def targets(*flows: Flow) -> set[str]:
    return {state for flow in flows for state, change in flow.changes.items() if change > 0}


def contact_flows(model: Model) -> list[Flow]:
    """The flows that move individuals on at a rate that rises with some other state."""
    return [
        flow for flow in model._flows if flow.sources and targets(flow) and catalysts(model, flow)
    ]


def _read(model: Model) -> Model:
    with contextlib.suppress(ModelError):
        return model.as_flows()
    return model


def exposed_states(model: Model) -> list[str]:
    """The states that contact depletes."""
    flows = contact_flows(model := _read(model))
    exposed = sources(*flows) - set(infected_states(model, flows))
    return [state for state in model.states if state in exposed]


def prevalence(model: Model) -> str:
    """I unless it is seen not to be infected, or else the sum of the states that infect, if any."""
    called_i = set(model._strata.entries(["I"], model.states)).intersection(model.states)
    model = _read(model) if called_i else model
    causes = {state for flow in contact_flows(model) for state in catalysts(model, flow)}
    is_infected = not causes or called_i & {*causes, *infected_states(model, contact_flows(model))}
    return "I" if called_i and is_infected else " + ".join(s for s in model.states if s in causes)


def dying_out(model: Model) -> list[str]:
    """The states that are all empty once an outbreak is over, or a lone population is gone."""
    carriers = transmitting_states(model, contact_flows(model))
    # A tally of cases passes nothing on, so it is not among the carriers.
    return [state for state in model.states if state in carriers or len(model._stated) == 1]


def infected_states(model: Model, infections: list[Flow]) -> list[str]:
    """The states that an infection enters, and those through which it is passed on."""
    found = targets(*infections) | transmitting_states(model, infections)
    return [state for state in model.states if state in found]


def transmitting_states(model: Model, infections: list[Flow]) -> set[str]:
    """The states on the way from an infection to a state that causes one."""
    links = [
        (source, target)
        for flow in model._flows
        if flow not in infections
        # Shedding, as into a reservoir of germs, has no source. It leads on from what drives it.
        for source in flow.sources or catalysts(model, flow)
        for target in targets(flow)
    ]
    susceptible = sources(*infections) - targets(*infections)
    links = [link for link in links if not susceptible & set(link)]
    infectious = {state for flow in infections for state in catalysts(model, flow)}
    return reachable(targets(*infections), links) & leading_to(infectious, links)


def reachable(starts: Iterable[str], links: list[tuple[str, str]]) -> set[str]:
    found = set(starts)
    while new := {end for start, end in links if start in found} - found:
        found |= new
    return found


def leading_to(ends: Iterable[str], links: list[tuple[str, str]]) -> set[str]:
    return reachable(ends, [(end, start) for start, end in links])
