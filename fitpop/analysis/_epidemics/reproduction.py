"""The basic and the effective reproduction number, by the next-generation matrix."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fitpop._core.advice import Text
from fitpop._core.arrays import Floats
from fitpop._core.errors import ModelError, SettingError, require_known
from fitpop.analysis._epidemics.infection import (
    catalysts,
    contact_flows,
    infected_states,
    leading_to,
    reachable,
    sources,
    targets,
    transmitting_states,
)
from fitpop.analysis._field import Field, require_autonomous
from fitpop.analysis._inputs import listed, quantity
from fitpop.analysis._measure import Answer, Measure, unless
from fitpop.analysis._orbits.long_run import FAILS, RESTS, LongRun
from fitpop.model import Expression, Flow, Model, by_entry
from fitpop.solvers import ModelOrFit, Values, member_arrays, unpacked

_Infections = Sequence[str] | Mapping[str, str] | None
_Infected = Sequence[str] | None

_NAME_THE_TERMS = ' For equations, name the terms: infections={"I": "b * S * I"}, infected=["I"].'
_CELLS_AT_ONCE = 1_000_000
# An empty state is given this many, so that it has rates per head.
_HARDLY_ANY = 1e-100


@dataclass(frozen=True, eq=False, repr=False)
class ReproductionNumber(Measure):
    """How many cases one case causes where there are no others."""

    R0: Answer


def reproduction_number(
    model: ModelOrFit,
    params: Values | None = None,
    initial: Values | None = None,
    *,
    infections: Sequence[str] | Mapping[str, str] | None = None,
    infected: Sequence[str] | None = None,
) -> ReproductionNumber:
    """R0: the spectral radius of FV⁻¹ at the disease-free equilibrium.

    That equilibrium is where the model comes to rest after the infected and the recovered in
    `initial` have been made susceptible. The printed result names the infections and the infected
    states that were used.

    Args:
        model, params, initial: As for `simulate`.
        infections: The flows that are new infections. By default, those that move individuals
            at a rate that rises with another state, and the births of infected from infected.
            Equations are read by `as_flows`. If they cannot be, give each rate by the state that
            it adds to, as in {"E": "beta * S * I / N"}, `infected`, and a disease-free `initial`.
        infected: The infected states. By default, those between an infection and a state that
            causes one.
    """
    model, params, initial = unpacked(model, params, initial)
    values, start, has_arrays = member_arrays(model, params, initial)
    require_autonomous(model, "next-generation matrix")
    generation = _next_generation(model, infections, infected)
    sick = generation.infected
    if generation.flows:
        start = _all_susceptible(generation.model, generation.flows, sick, start)
    elif present := [state for state in sick if start[:, model.states.index(state)].any()]:
        raise SettingError(f"The initial {present[0]} must be 0: R0 needs a disease-free state.")

    field, columns = Field(model, values), [model.states.index(state) for state in sick]
    long_run = LongRun(field, start, quantity(model, sick[0], "infected")).finish()
    reasons, rest = long_run.reasons(has_arrays), long_run.solver.states
    new = np.zeros((len(rest), len(sick), len(sick)))
    for rate, state, count in generation.terms:
        new[:, sick.index(state)] += count * field.gradient(rate, rest)[:, columns]
    jacobians = field.jacobian(rest)
    transitions = new - jacobians[:, columns][:, :, columns]

    undefined = ~np.isfinite(transitions).all(axis=(1, 2))
    reasons[undefined & (reasons == "")] = (
        "No R0: the rates have no derivative at the disease-free state."
    )
    for member in np.flatnonzero(long_run.outcome != RESTS):
        why = reasons[member] if long_run.outcome[member] == FAILS else "It cycles."
        reasons[member] = f"No R0: the run finds no disease-free equilibrium to rest at. {why}"
    reasons[(long_run.outcome == RESTS) & rest[:, columns].any(axis=1)] = (
        "No R0: infection arises from none, so the run finds no disease-free equilibrium."
    )
    _require_all_infected_states(model, sick, jacobians[reasons == ""])
    transitions[reasons != ""], new[reasons != ""] = np.eye(len(sick)), 0
    slowest = np.linalg.eigvals(transitions).real.min(axis=1)
    endless = slowest <= 1e-14 * np.abs(new).max(axis=(1, 2))
    reasons[endless], transitions[endless] = "No R0: an infection never ends.", np.eye(len(sick))
    radius = np.abs(np.linalg.eigvals(np.linalg.solve(transitions, new))).max(axis=1)
    causes, carriers = (
        ", ".join(model._strata.brief(names)) for names in (generation.causes, sick)
    )
    heading = f"R0 of {model.name} (infections: {causes}; infected: {carriers})"
    return ReproductionNumber._of(heading, has_arrays, reasons, unless(reasons, radius))


@dataclass(frozen=True)
class NextGeneration:
    """Rt: how many cases one case would cause, if all else stayed as it is now.

    F and V hold rates per head, and not derivatives. The two agree where nobody is infected, but
    with a rate such as `beta * S * I / (S + I + R)` only the first gives 1 where I turns.

    Attributes:
        terms: Each rate of new infections, the infected state that it adds to, and how many.
        flows: The flows that are infections. There are none if the user gave the terms.
    """

    model: Model
    infected: list[str]
    terms: list[tuple[Expression, str, int]]
    flows: list[Flow]

    @staticmethod
    def of(model: Model, infections: _Infections, infected: _Infected) -> "NextGeneration":
        """The arguments are those of `reproduction_number`."""
        found = _next_generation(model, infections, infected)
        if missing := transmitting_states(found.model, found.flows) - set(found.infected):
            needed = [state for state in model.states if state in {*found.infected, *missing}]
            raise SettingError(
                f"Infection also passes through {', '.join(sorted(missing))}, which Rt must count. "
                + Text(f"Give infected={needed}.", f"Set over_time.infected to {needed}.")
            )
        return found

    @property
    def names(self) -> list[str]:
        """What needs a value."""
        rates = [*self.model._rates.values(), *(rate for rate, _, _ in self.terms)]
        return list(dict.fromkeys([*self.infected, *(name for r in rates for name in r.names)]))

    @property
    def causes(self) -> list[str]:
        """The infections, by name or else by rate."""
        return [flow.name for flow in self.flows] or [rate.text for rate, _, _ in self.terms]

    @property
    def description(self) -> str:
        return f"infections: {', '.join(self.causes)}; infected: {', '.join(self.infected)}"

    def radius(self, values: Mapping[str, Any]) -> Floats:
        """Rt, for values that broadcast against each other."""
        arrays = np.broadcast_arrays(*(values[name] for name in self.names))
        found = np.empty(arrays[0].size)
        block = max(_CELLS_AT_ONCE // len(self.infected) ** 2, 1)
        for first in range(0, len(found), block):
            rows = slice(first, first + block)
            part = {name: one.flat[rows] for name, one in zip(self.names, arrays, strict=True)}
            part |= {state: np.maximum(part[state], _HARDLY_ANY) for state in self.infected}
            with np.errstate(all="ignore"):
                found[rows] = self._radius(part)
        return found.reshape(arrays[0].shape)

    def _radius(self, values: Mapping[str, Floats]) -> Floats:
        new, transitions = self._matrices(values)
        undefined = ~np.isfinite(new + transitions).all(axis=(1, 2))
        new[undefined], transitions[undefined] = 0, np.eye(len(self.infected))
        # Only the states that infections enter have a row in FV⁻¹.
        entered = sorted({self.infected.index(state) for _, state, _ in self.terms})
        try:
            stays = np.linalg.solve(transitions, np.eye(len(self.infected))[None, :, entered])
        except np.linalg.LinAlgError:
            stays = -np.ones(1)
        if stays.min() < -1e-9 * np.abs(stays).max():
            raise ModelError(
                f"{self.model.name} has no Rt, as at some time an infection never ends "
                f"({self.description})."
            )
        matrix = new[:, entered] @ stays
        roots = matrix[:, 0] if len(entered) == 1 else np.linalg.eigvals(matrix)
        return np.where(undefined, np.nan, np.abs(roots).max(axis=1))

    def _matrices(self, values: Mapping[str, Floats]) -> tuple[Floats, Floats]:
        """F and V, by row."""
        size, row = len(self.infected), self.infected.index
        new, transitions = np.zeros((2, len(values[self.infected[0]]), size, size))
        for rate, state, count in self.terms:
            new[:, row(state)] += count * self._shared_out(rate, values)
            if not self.flows:
                transitions[:, row(state)] += self._gradient(rate, values)
        for state in self.infected if not self.flows else ():
            transitions[:, row(state)] -= self._gradient(self.model._rates[state], values)
        for flow in self.model._flows:
            changes = {
                state: count
                for state, count in flow.changes.items()
                if state in self.infected and (count < 0 or flow not in self.flows)
            }
            per_head = self._per_head(flow, values) if changes else 0
            for state, count in changes.items():
                transitions[:, row(state)] -= count * per_head
        return new, transitions

    def _per_head(self, flow: Flow, values: Mapping[str, Floats]) -> Floats:
        sources = [state for state in flow.sources if state in self.infected]
        if not sources:
            return self._shared_out(flow.rate, values)
        each = flow.rate.evaluate(values) / values[sources[0]]
        return np.outer(each, [state == sources[0] for state in self.infected])

    def _shared_out(self, rate: Expression, values: Mapping[str, Floats]) -> Floats:
        """What the infected add to a rate, per head of each state that raises it."""
        slopes = self._gradient(rate, values).clip(min=0)
        linear = sum(slopes[:, at] * values[state] for at, state in enumerate(self.infected))
        whole = rate.evaluate(values)
        imported = np.nan_to_num(rate.evaluate({**values, **dict.fromkeys(self.infected, 0.0)}))
        # Where imported infections far outnumber the others, the difference is rounding error.
        factor = np.where(linear > 1e-8 * np.abs(whole), (whole - imported) / linear, 1.0)
        return np.asarray(slopes * factor[:, None])

    def _gradient(self, rate: Expression, values: Mapping[str, Floats]) -> Floats:
        gradient = np.empty((len(values[self.infected[0]]), len(self.infected)))
        for at, state in enumerate(self.infected):
            gradient[:, at] = rate.differentiate(values, {state: 1.0})
        return gradient


def _require_all_infected_states(model: Model, sick: list[str], jacobians: Floats) -> None:
    """Refuse infected states that leave out a way back to them, which would make R0 too low."""
    feeds = np.argwhere((np.abs(jacobians) > 0).any(axis=0))
    links = [(model.states[column], model.states[row]) for row, column in feeds]
    cycle = reachable(sick, links) & leading_to(sick, links)
    if missing := [state for state in model.states if state in cycle and state not in sick]:
        raise SettingError(
            f"Infection also passes through {', '.join(missing)}, which R0 must count. "
            f"Give infected={[state for state in model.states if state in cycle]}."
        )


def _next_generation(model: Model, infections: _Infections, infected: _Infected) -> NextGeneration:
    """Which rates are new infections and which states are infected, for both R0 and Rt."""
    sick = [] if infected is None else model._strata.entries(listed(infected), model.states)
    require_known("state", sick, model.states)
    if model.equations and not isinstance(infections, Mapping):
        try:
            return _next_generation(model.as_flows(), infections, infected)
        except ModelError as error:
            raise SettingError(error.message + _NAME_THE_TERMS) from None
    if model.equations:
        if not isinstance(infections, Mapping) or not infections or not sick:
            raise SettingError("Rates of infection need the infected states." + _NAME_THE_TERMS)
        rates = by_entry(model._strata, infections, model.states)
        require_known("infected state", rates, sick)
        terms = [(quantity(model, text, "infections"), state, 1) for state, text in rates.items()]
        return NextGeneration(model, sick, terms, [])
    if infections is None:
        flows = contact_flows(model)
    else:
        chosen = model._strata.entries(listed(infections), model.flows)
        require_known("flow", chosen, model.flows)
        flows = [flow for flow in model._flows if flow.name in chosen]
    # A tally of cases or of deaths is never left and infects nobody: it is no endless infection.
    active = sources(*model._flows) | {state for flow in flows for state in catalysts(model, flow)}
    sick = sick or [state for state in infected_states(model, flows) if state in active]
    if infections is None:
        # A flow that moves someone who is already infected is not a new infection.
        flows = [f for f in flows if targets(f) & set(sick) and not sources(f) & set(sick)]
        births = [f for f in model._flows if not f.sources and targets(f) & targets(*flows)]
        flows += [flow for flow in births if catalysts(model, flow) & set(sick)]
    terms = [(f.rate, s, n) for f in flows for s, n in f.changes.items() if n > 0 and s in sick]
    if not terms:
        advice = Text(
            "Name the flows in infections= and the states in infected=.",
            "Name the flows in over_time.infections and the states in over_time.infected.",
        )
        raise ModelError(f"No flow of {model.name} is seen to be an infection. " + advice)
    return NextGeneration(model, sick, terms, flows)


def _all_susceptible(model: Model, flows: list[Flow], sick: list[str], start: Floats) -> Floats:
    """`start` with the infected and the immune back among the susceptible of their own kind."""
    susceptible = sources(*flows) - set(sick)
    moves = []
    for flow in model._flows:
        for source in flow.sources:
            # An individual goes to one state. The germs or tallies made beside it are no hosts.
            ends = [end for end, count in flow.changes.items() if count == -flow.changes[source]]
            caught = [end for end in ends if end in sick and flow in flows]
            moves += [(source, end) for end in (caught or ends)[:1]]
    # A state that is reached through infection, such as R, is no destination if there is another.
    onward = reachable(sick, [(source, end) for source, end in moves if source in sick])
    to_empty, disease_free = reachable(sick, moves) - (susceptible - onward), start.copy()
    for column, state in enumerate(model.states):
        origins = leading_to([state], moves) & susceptible
        destinations = [model.states.index(s) for s in sorted(origins - onward or origins)]
        if state in to_empty and column not in destinations:
            are_empty = start[:, destinations].sum(axis=1, keepdims=True) == 0
            weights = start[:, destinations] + are_empty
            moved = start[:, [column]] * weights / weights.sum(axis=1, keepdims=True)
            disease_free[:, column] = 0
            disease_free[:, destinations] += moved
    return disease_free
