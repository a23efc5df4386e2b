"""A model's rates of change and their derivatives, over NumPy arrays of states."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fitpop._core.arrays import Bools, Floats, Ints
from fitpop._core.errors import ModelError
from fitpop.model import Expression, Model


@dataclass(frozen=True)
class Field:
    """`params` has a row for each row of the states given to it, or one row for all."""

    model: Model
    params: Floats

    def of(self, members: Ints | Bools) -> "Field":
        return Field(self.model, self.params[members])

    def named(self, states: Floats, time: Floats | float = 0.0) -> dict[str, Any]:
        names = (*self.model.parameters, *self.model.states, "t")
        return dict(zip(names, (*self.params.T, *states.T, time), strict=True))

    def slopes(self, states: Floats, time: Floats | float = 0.0) -> Floats:
        """The rates of change, by row and state."""
        values = self.named(states, time)
        return self._net(lambda rate: rate.evaluate(values), (len(states),))

    def jacobian(self, states: Floats, time: Floats | float = 0.0) -> Floats:
        """By row, the derivative of each state's rate of change by each state."""
        values, tangents = self.named(states, time), self._directions()
        by_direction = self._net(lambda rate: rate.differentiate(values, tangents), states.T.shape)
        return by_direction.transpose(1, 2, 0)

    def gradient(self, expression: Expression, states: Floats) -> Floats:
        """By row, the derivative of `expression` by each state."""
        slopes = expression.differentiate(self.named(states), self._directions())
        return np.broadcast_to(slopes, states.T.shape).T

    def _directions(self) -> dict[str, Floats]:
        units = np.eye(len(self.model.states))[:, :, None]
        return dict(zip(self.model.states, units, strict=True))

    def _net(self, measure: Callable[[Expression], Any], shape: tuple[int, ...]) -> Floats:
        """Add up what each flow or equation does to each state, along a last axis."""
        net = np.zeros((*shape, len(self.model.states)))
        with np.errstate(all="ignore"):
            for name, changes in effects(self.model).items():
                rate = measure(self.model._rates[name])
                for state, change in changes.items():
                    net[..., self.model.states.index(state)] += change * rate
        return net


def effects(model: Model) -> dict[str, Mapping[str, int]]:
    """How each rate changes the states."""
    flows: dict[str, Mapping[str, int]] = {flow.name: flow.changes for flow in model._flows}
    return flows | {state: {state: 1} for state in model.equations}


def require_states(model: Model) -> None:
    if not model.states:
        raise ModelError(
            f"{model.name} is a closed form, with no states to follow: run it with fp.simulate, "
            "and measure the run."
        )


def require_no_jumps(model: Model) -> None:
    require_states(model)
    if model._system.has_jumps:
        raise ModelError(
            f"{model.name} has events or thresholds, which this analysis cannot follow: run it "
            "with fp.simulate, and measure the run."
        )


def has_one_field(model: Model) -> bool:
    """Whether the states alone decide where a run of this model goes next."""
    return not (model._depends_on_time or model._system.shapes or model._events)


def require_autonomous(model: Model, question: str) -> None:
    require_no_jumps(model)
    if model._depends_on_time:
        raise ModelError(
            f"The rates of {model.name} change with t, so it has no {question}. "
            "Replace what varies by a parameter."
        )
