"""How many an epidemic infects in all."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from fitpop._core.arrays import Bools, Floats
from fitpop._core.doubts import Doubt, warn
from fitpop._core.errors import ModelError, SettingError, require_known
from fitpop.analysis._epidemics.infection import (
    catalysts,
    contact_flows,
    exposed_states,
    infected_states,
    reachable,
    sources,
    targets,
    transmitting_states,
)
from fitpop.analysis._field import Field, effects, require_no_jumps
from fitpop.analysis._inputs import from_t0, listed, quantity
from fitpop.analysis._measure import Answer, Measure, no_reasons
from fitpop.analysis._orbits.long_run import RESTS, LongRun, is_forced
from fitpop.model import Model
from fitpop.solvers import ModelOrFit, Values, member_arrays


@dataclass(frozen=True, eq=False, repr=False)
class FinalSize(Measure):
    """How those who were susceptible at the start divide in the end, in the states' units."""

    infections: Answer
    never_infected: Answer


def final_size(
    model: ModelOrFit,
    params: Values | None = None,
    initial: Values | None = None,
    *,
    susceptible: str | Sequence[str] | None = None,
) -> FinalSize:
    """Run an epidemic to its end, and count the infections and those who escape.

    There is no final size where births or lost immunity replenish the susceptible. Those whom a
    flow such as vaccination takes out of reach count as never infected. In plain equations,
    every loss of susceptibles counts as an infection.

    Args:
        model, params, initial: As for `simulate`.
        susceptible: A state or several. By default those that contact depletes, or else S.
    """
    model, params, initial = from_t0(model, params, initial)
    values, start, has_arrays = member_arrays(model, params, initial)
    require_no_jumps(model)
    if is_forced(model):
        raise ModelError(
            f"The rates of {model.name} never stop changing, so its end cannot be recognised. "
            "Use fp.simulate up to a time of your choice."
        )
    pool = _susceptible_states(model, susceptible)
    inside = np.isin(model.states, pool)
    net = {name: sum(each.get(s, 0) for s in pool) for name, each in effects(model).items()}
    other_exits, label = _other_exits(model, net, pool), " + ".join(pool)
    reasons, never_infected = no_reasons(len(start)), np.full(len(start), np.nan)
    replenished = _replenished(Field(model, values), start, net, inside)
    reasons[replenished] = f"No final size: {label} is replenished."
    if (closed := ~replenished).any():
        watched = quantity(model, label, "susceptible")
        long_run = LongRun(Field(model, values[closed]), start[closed], watched, None, other_exits)
        reasons[closed] = long_run.finish().reasons(has_arrays)
        ends = long_run.solver.states
        # A state that still falls by orders of magnitude when the run is at rest tends to zero.
        ends = np.where(long_run.moved > 100 * np.abs(ends), 0, ends)
        uninfected = ends @ np.array([*inside, *(-net[name] for name in other_exits)], dtype=float)
        never_infected[closed] = np.where(long_run.outcome == RESTS, uninfected, np.nan)
    reasons[np.isnan(never_infected) & (reasons == "")] = "No final size: the run cycles for ever."
    heading = f"Final size in {model.name}, among {label}"
    if unclear := _unclear_exits(model, net, other_exits):
        heading += f" (counted, though in doubt: {', '.join(unclear)})"
    for name in unclear:
        finding = (
            f"The final size counts flow {name!r} as an infection, which the declaration leaves "
            "in doubt."
        )
        advice = "If it is none, read the final states from fp.simulate instead."
        warn([Doubt("unclear-flow", finding, advice, name)])
    infections = start @ inside - never_infected
    return FinalSize._of(heading, has_arrays, reasons, infections, never_infected)


def _susceptible_states(model: Model, susceptible: str | Sequence[str] | None) -> list[str]:
    if susceptible is None:
        susceptible = exposed_states(model) or "S"
        # In equations any loss counts as an infection, so S stands alone where it is at risk.
        susceptible = "S" if model.equations and "S" in susceptible else susceptible
    pool = model._strata.entries(listed(susceptible), model.states)
    require_known("susceptible state", pool or [susceptible], model.states)
    return pool


def _other_exits(model: Model, net: dict[str, int], pool: list[str]) -> tuple[str, ...]:
    """The flows that leave the pool without an infection."""
    exits = [flow for flow in model._flows if net[flow.name] < 0]
    if not any(catalysts(model, flow) for flow in exits):
        return ()  # A given force of infection: nothing tells it from any other exit.
    infections = contact_flows(model)
    sick = set(infected_states(model, infections))
    others = [flow for flow in exits if not catalysts(model, flow) and not targets(flow) & sick]
    moves = [(state, end) for f in model._flows for state in f.sources for end in targets(f)]
    if at_risk := reachable(targets(*others), moves) & sources(*infections) - sick - set(pool):
        raise SettingError(
            f"Those who move on to {min(at_risk)} can still be infected. Add it to susceptible=."
        )
    return tuple(flow.name for flow in others)


def _unclear_exits(model: Model, net: dict[str, int], other_exits: tuple[str, ...]) -> list[str]:
    """The flows counted as infections that could as well be vaccination or death."""
    counted = [flow for flow in model._flows if net[flow.name] < 0 and flow.name not in other_exits]
    if len({frozenset(targets(flow)) for flow in counted}) < 2:
        return []
    spreading = transmitting_states(model, contact_flows(model))
    return [flow.name for flow in counted if not targets(flow) & spreading]


def _replenished(field: Field, start: Floats, net: dict[str, int], inside: Bools) -> Bools:
    """Whether anything adds to the pool, when it or the other states are full or nearly empty."""
    model = field.model
    gains = [model._rates[name] for name, change in net.items() if change > 0]
    switches = [time.evaluate(field.named(start)) for time in model._switch_times]
    times = [0.0, *(np.nextafter(at, side) for at in switches for side in (-np.inf, np.inf))]
    share = start.sum(axis=1, keepdims=True) / len(model.states)
    found = np.zeros(len(start), dtype=bool)
    for own, others in ((0, 1), (1e-9, 1e-9), (1e-9, 1), (1, 0), (1, 1)):
        for time in times:
            values = field.named(share * np.where(inside, own, others), time)
            rates = [gain.evaluate(values) for gain in gains]
            # Equations hold the moves within the pool too, which cancel in their sum.
            for rate in [sum(rates) - 1e-12 * sum(map(abs, rates))] if model.equations else rates:
                found |= rate > 0
    return found
