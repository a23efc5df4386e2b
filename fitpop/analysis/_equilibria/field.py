"""A model's rates of change and their derivatives, over NumPy arrays of states."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fitpop._core.arrays import Floats
from fitpop._core.errors import ModelError, SettingError, real_number, require_known, shorten
from fitpop.model import Expression, Model
from fitpop.solvers import Values, member_arrays


@dataclass(frozen=True)
class Field:
    """`params` has a row for each row of the states given to it, or one row for all."""

    model: Model
    params: Floats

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


def single_member(
    model: Model, params: Values | None, initial: Values | None
) -> tuple[Field, Floats]:
    """The field and the initial states, where arrays of values make no sense."""
    values, start, has_arrays = member_arrays(model, params, initial)
    if has_arrays:
        raise SettingError("Give one number for each parameter and state here, not an array.")
    return Field(model, values), start[0]


def value_range(what: str, ends: object) -> tuple[float, float]:
    pair = [real_number(what, end) for end in ends] if isinstance(ends, Iterable) else []
    if len(pair) != 2 or pair[0] >= pair[1]:
        raise SettingError(f"{what} needs (low, high), not {shorten(ends)}.")
    return pair[0], pair[1]


def listed(items: Any) -> list[Any]:
    """One item or several, as a list without repeats."""
    several = isinstance(items, Iterable) and not isinstance(items, str)
    given = list(items) if several else [items]
    return [item for index, item in enumerate(given) if item not in given[:index]]


def quantity(model: Model, text: object, what: str) -> Expression:
    """Read an expression of the states and the parameters."""
    expression = model._parse(text, what)
    require_known("state or parameter", expression.names, (*model.states, *model.parameters))
    if not set(expression.names) & set(model.states):
        raise SettingError(f"{what} must involve a state, and {shorten(text)} does not.")
    return expression


def require_no_jumps(model: Model) -> None:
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
