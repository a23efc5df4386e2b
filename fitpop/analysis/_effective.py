"""The effective reproduction number, by the next-generation matrix at the current state."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fitpop._core.arrays import Floats
from fitpop._core.errors import ModelError, SettingError, require_known
from fitpop.analysis._field import listed
from fitpop.analysis._infection import transmitting_states
from fitpop.analysis._reproduction import _infection_flows, _infection_terms
from fitpop.model._expression import Expression
from fitpop.model._flow import Flow
from fitpop.model._model import Model

_CELLS_AT_ONCE = 1_000_000
# An empty state is given this many, so that it has rates per head.
_HARDLY_ANY = 1e-100


@dataclass(frozen=True)
class NextGeneration:
    """Rt: how many cases one case would cause, if all else stayed as it is now.

    F and V hold rates per head, and not derivatives. The two agree where nobody is infected, but
    with a rate such as `beta * S * I / (S + I + R)` only the first gives 1 where I turns.

    Attributes:
        terms: Each rate of new infections, the infected state that it adds to, and how many.
        flows: The flows that are infections. Plain equations have none.
    """

    model: Model
    infected: list[str]
    terms: list[tuple[Expression, str, int]]
    flows: list[Flow]

    @classmethod
    def of(
        cls,
        model: Model,
        infections: Sequence[str] | Mapping[str, str] | None,
        infected: Sequence[str] | None,
    ) -> "NextGeneration":
        """The arguments are those of `reproduction_number`."""
        if infected is not None:
            infected = listed(infected)
            require_known("state", infected, model.states)
        if not model.flows:
            nobody = np.zeros((1, len(model.states)))
            terms, sick = _infection_terms(model, infections, infected, nobody)
            return cls(model, sick, terms, [])
        flows, sick = _infection_flows(model, infections, infected)
        if missing := transmitting_states(model, flows) - set(sick):
            raise SettingError(
                f"Infection also passes through {', '.join(sorted(missing))}, which Rt must count. "
                f"Give infected={[state for state in model.states if state in {*sick, *missing}]}."
            )
        terms = [(f.rate, s, n) for f in flows for s, n in f.changes.items() if n > 0 and s in sick]
        return cls(model, sick, terms, flows)

    @property
    def names(self) -> list[str]:
        """What needs a value."""
        rates = [*self.model._rates.values(), *(rate for rate, _, _ in self.terms)]
        return list(dict.fromkeys([*self.infected, *(name for r in rates for name in r.names)]))

    @property
    def description(self) -> str:
        named = [flow.name for flow in self.flows] or [rate.text for rate, _, _ in self.terms]
        return f"infections: {', '.join(named)}; infected: {', '.join(self.infected)}"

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
        # Beside far more imports, the difference would be rounding.
        factor = np.where(linear > 1e-8 * np.abs(whole), (whole - imported) / linear, 1.0)
        return np.asarray(slopes * factor[:, None])

    def _gradient(self, rate: Expression, values: Mapping[str, Floats]) -> Floats:
        gradient = np.empty((len(values[self.infected[0]]), len(self.infected)))
        for at, state in enumerate(self.infected):
            gradient[:, at] = rate.differentiate(values, {state: 1.0})
        return gradient
