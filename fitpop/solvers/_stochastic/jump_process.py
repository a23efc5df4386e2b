"""A flow model read as a jump process on whole numbers, with its stops and events."""

from collections.abc import Iterable, Mapping, Sequence
from types import ModuleType
from typing import Any

import numpy as np

from fitpop import compiler
from fitpop._core import limits
from fitpop._core.advice import advise
from fitpop._core.arrays import Floats, Ints
from fitpop._core.display import number
from fitpop._core.errors import ModelError, SettingError, require_known, shorten
from fitpop.compiler import cache
from fitpop.model import Model, ParsedEvent, runs_on_empty, summands
from fitpop.parameters import Pieces
from fitpop.solvers._schedule import actions
from fitpop.solvers._schedule.stops import Schedule, Stops, jump_code
from fitpop.solvers._solver import CHATTERING, SET_INITIAL, Job
from fitpop.solvers._stochastic.run_table import LARGEST_COUNT

# What may die out: a state, a sum of states such as "E + I", or several of either.
Watched = str | Sequence[str]
# As a share of the run, the briefest that a condition on time may hold and be sure to be seen.
_BRIEFEST = 1e-6


def whole_counts(model: Model, initial: Floats) -> Floats:
    """The initial states, which must count the individuals of a flow model."""
    if not model.flows:
        raise ModelError(
            f"{model.name} is declared by equations, which do not say what the events are. "
            + advise("Declare it as flows to run it by chance, or use {ode}.")
            + advise(" {as_flows} reads them as flows.") * bool(model.states)
        )
    counts = np.rint(initial)
    # An expression such as 0.07 * N can miss a whole number by rounding.
    wrong = (np.abs(initial - counts) > 1e-14 * counts) | (counts > LARGEST_COUNT)
    if wrong.any():
        member, state = np.argwhere(wrong)[0]
        raise SettingError(
            f"The initial {model.states[state]} is {initial[member, state]:.15g}, but a stochastic "
            f"model counts individuals. Give a whole number, up to {LARGEST_COUNT:g}."
            # A count that is too large may also be one that a forecast has reached.
            + SET_INITIAL
            * bool(counts[member, state] <= LARGEST_COUNT)
        )
    return counts


def rounded_at_random(states: Floats, lots: Floats) -> Floats:
    """Whole counts by run and state, with the same means. A whole total stays as it is."""
    running = np.floor(states.cumsum(axis=1).round(6) + lots[:, None])
    return np.asarray(np.diff(running, axis=1, prepend=0))


def require_no_white_noise(job: Job, who: object) -> None:
    """Refuse white noise, unless its σ is zero."""
    values = dict(zip(job.model.parameters, job.params.T, strict=True))
    for flow, sigma in job.model._white_noise.items():
        if job.curves.keys() & sigma.names or np.any(sigma.evaluate(values)):
            raise SettingError(
                f"{who} cannot follow the white noise on flow {shorten(flow)}: "
                + advise("use {euler_multinomial}, ")
                + f"or make its σ, {shorten(sigma.text)}, zero."
            )


def compiled_propensities(model: Model) -> ModuleType:
    """The module of `compiler._propensities.propensities_source`."""
    key = "propensities", model._key
    return cache.generated(key, lambda: compiler.propensities_source(model))


def changes_by_flow(model: Model) -> Floats:
    """What one event of each flow adds to each state."""
    rows = [[flow.changes.get(state, 0) for state in model.states] for flow in model._flows]
    return np.array(rows, float)


def watched_names(watched: Watched) -> tuple[str, ...]:
    several = isinstance(watched, Iterable) and not isinstance(watched, str)
    names: list[Any] = limits.listed("states", watched) if several else [watched]
    if not all(isinstance(name, str) for name in names):
        raise SettingError(
            f"What may die out is a state, a sum such as 'E + I', or a list of these, "
            f"not {shorten(watched)}."
        )
    return tuple(dict.fromkeys(names))


def watched_groups(model: Model, names: Sequence[str], initial: Floats) -> Floats:
    """For each name a row, with 1 for the states that it sums."""
    groups = np.zeros((len(names), len(model.states)))
    for group, name in zip(groups, names, strict=True):
        states = model._strata.entries(summands(name), model.states)
        require_known("state", states, model.states)
        group[[model.states.index(state) for state in states]] = 1
        if not (initial @ group).all():
            raise SettingError(
                f"{name} starts at 0, so it cannot die out. Start it above zero, or watch a sum "
                "of states such as 'E + I'."
            )
    return groups


def mortal_states(model: Model) -> tuple[str, ...]:
    """What to watch by default: a lone state, or the states that only their own members refill."""
    found = []
    for state in model.states:
        inflows = [flow for flow in model._flows if flow.changes.get(state, 0) > 0]
        if len(model.states) == 1 or (
            inflows and not any(runs_on_empty(flow, state) for flow in inflows)
        ):
            found.append(state)
    if not found:
        raise SettingError(
            f"Say what dies out in {model.name}: give of= a state, a sum such as 'E + I', "
            f"or a list of these. The states are {', '.join(model.states)}."
        )
    return tuple(found)


def stops_between(
    model: Model, times: Floats, params: Floats, curves: Mapping[str, Pieces]
) -> Stops:
    """The stops that are no outputs, and one at infinity. `params` is by member and name."""
    stops = Stops.of(model, times, params[:, None], curves)
    if stops.undefined.any():
        Schedule(model, times, params).defined()
        raise SettingError("These parameters leave the time of an event undefined.")
    kept = stops.actions[stops.order, actions.KIND] != actions.OUTPUT
    at = np.full((len(kept), kept[0].sum() + 1), np.inf)
    order = np.zeros(at.shape, np.int64)
    at[:, :-1], order[:, :-1] = (x[kept].reshape(len(kept), -1) for x in stops[:2])
    return stops._replace(times=at, order=order)


def jumps_of(model: Model, stops: Stops, span: float) -> tuple[Any, ...]:
    """It holds addresses, so it is made in the process that uses it."""
    code = compiled_propensities(model)
    orders = np.full((len(model._events), len(model.states)), -1)
    for order, event in zip(orders, model._events, strict=True):
        order[: len(event.values)] = _rounding_order(model, event)
    steady = code.steady.address if code.GUARDS_TIME else 0
    return jump_code(model), writable(stops), orders, steady, _BRIEFEST * span


def writable(arrays: Iterable[Any]) -> tuple[Any, ...]:
    """Arrays that arrive from another process may be read-only, which kernels do not accept."""
    return tuple(np.require(array, None, ("C", "W")) for array in arrays)


def _rounding_order(model: Model, event: ParsedEvent) -> Ints:
    """States whose new values use one another are neighbours, so that each such sum is kept."""
    groups: list[list[str]] = []
    for state, new in event.values.items():
        linked = [name for name in event.values if name == state or name in new.names]
        joined = [name for group in groups if set(group) & set(linked) for name in group]
        groups = [group for group in groups if not set(group) & set(linked)]
        groups.append(list(dict.fromkeys(joined + linked)))
    return np.array([model.states.index(state) for group in groups for state in group])


def describe(names: Sequence[str], values: Floats) -> str:
    pairs = [f"{name} = {number(value)}" for name, value in zip(names, values, strict=True)]
    return ", ".join(pairs[:12]) + ", …" * (len(pairs) > 12)


def explain_bad_rate(model: Model, flow: int, t: float, y: Floats, params: Floats) -> str:
    """Why a flow's rate cannot be used at these counts."""
    rate = model._flows[flow].rate
    values = dict(zip((*model.states, *model.parameters, "t"), (*y, *params, t), strict=True))
    value = float(rate.evaluate(values | {"t": np.nextafter(t, np.inf)}))
    used = describe(rate.names, np.array([values[name] for name in rate.names]))
    return (
        f"The rate of flow {model._flows[flow].name!r}, {shorten(rate.text)}, is {value:g}"
        f"{f' where {used}' * bool(used)}. A rate must be finite and not negative: check the "
        "parameters, write max(0, ...), or declare the reverse as a flow of its own."
    )


def explain_event(model: Model, event: int, y: Floats, chatters: bool) -> str:
    """Why a run cannot go on from an event, which has left these counts."""
    name, values = shorten(model._events[event].name), model._events[event].values
    if chatters:
        return f"Event {name} {CHATTERING}"
    made = describe(list(values), y[[model.states.index(state) for state in values]])
    return (
        f"Event {name} gives {made}, but a count must lie between 0 and {LARGEST_COUNT:g}. "
        "Limit what it takes, as in max(X - 10, 0)."
    )


def explain_overdrawn(model: Model, flow: int, y: Floats) -> str:
    """Why an event cannot happen at these counts."""
    changes, counts = model._flows[flow].changes, dict(zip(model.states, y, strict=True))
    state = next(state for state, change in changes.items() if counts[state] + change < 0)
    start = f"Flow {model._flows[flow].name!r} goes on when {state} is"
    if counts[state] == 0:
        return f"{start} empty: make its rate vanish with {state}."
    return (
        f"{start} {counts[state]:g}, and each event takes {-changes[state]}: make its rate vanish "
        f"there, as {state} * ({state} - 1) does for pairs."
    )
