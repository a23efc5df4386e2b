"""An event: when it happens, and the values that it gives to states."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, fields
from typing import Any

import numpy as np

from fitpop._core import limits
from fitpop._core.calendar import as_timestamp, is_date
from fitpop._core.display import first_few
from fitpop._core.errors import ModelError, real_number, shorten
from fitpop.model._expression import Expression
from fitpop.model._parser import COMPARISONS, Node, parse


@dataclass(frozen=True)
class Event:
    """A jump in the states, such as a dose, a pulse of vaccination, an import or a cull.

    An output at the time of an event shows the states after it, though "t > 2" turns true only
    after an output at 2. Events at one time happen in the order of their declaration.

    Args:
        when: A time or a list of times, each a number, a date or an expression of the parameters;
            those before the start are skipped. Or a condition such as "X > 30" or "t >= t1": the
            event happens whenever that turns true, and at the start if it holds there.
        values: The new value of each state that changes, as an expression of the old states, the
            parameters and `t`.
        initially: Whether the condition counts as having held before the start. If this is given,
            a run from the steady state goes on from what the condition was at rest.
        persistent: If False, it is dropped when an earlier event makes its condition false.
        values_at_trigger: If True, the old states are those at which its condition turned true,
            and not those that earlier events have left.
    """

    when: float | str | datetime.date | Sequence[float | str | datetime.date]
    values: Mapping[str, float | str]
    _: KW_ONLY
    initially: bool | None = None
    persistent: bool = True
    values_at_trigger: bool = False

    def __post_init__(self) -> None:
        if np.iterable(self.when) and not isinstance(self.when, str):
            times = limits.listed("times of an event", self.when, limits.MODEL_TERMS)
            object.__setattr__(self, "when", tuple(map(_plain, times)))
        else:
            object.__setattr__(self, "when", _plain(self.when))
        if not isinstance(self.values, Mapping) or not self.values:
            raise ModelError(
                f"An event needs the new values of states, such as {{'X': 'X / 2'}}, not "
                f"{shorten(self.values)}."
            )
        object.__setattr__(self, "values", dict(self.values))
        for name, value in self._options.items():
            if not isinstance(value, bool):
                raise ModelError(f"{name} must be True or False, not {shorten(value)}.")

    @property
    def _options(self) -> dict[str, Any]:
        """The keyword arguments that are not at their defaults."""
        own = {one: getattr(self, one.name) for one in fields(self) if one.kw_only}
        return {one.name: value for one, value in own.items() if value is not one.default}


def _plain(time: Any) -> float | str:
    if is_date(time) and (date := as_timestamp(time)) is not None:
        return str(date).removesuffix(" 00:00:00")
    return time if isinstance(time, str) else real_number("The time of an event", time)


@dataclass(frozen=True)
class ParsedEvent:
    """It has either a `condition` or `times`."""

    name: str
    condition: Expression | None
    times: tuple[Expression, ...]
    values: Mapping[str, Expression]
    declared: Event

    @classmethod
    def of(cls, name: str, event: object) -> "ParsedEvent":
        where = f"event {shorten(name)}"
        if not isinstance(event, Event):
            raise ModelError(
                f"The {where} must be an fp.Event(when, values), not {shorten(event)}."
            )
        values = {
            state: Expression.parse(text, f"the new {state} of {where}")
            for state, text in event.values.items()
        }
        if isinstance(event.when, str) and not is_date(event.when):
            tree = parse(event.when, where, or_condition=True)
            if tree.op in (*COMPARISONS, "and", "or"):
                return cls(name, Expression(event.when, tree), (), values, event)
        for option in event._options:
            raise ModelError(f"The {where} has times, and {option} is for one with a condition.")
        listed = event.when if isinstance(event.when, tuple) else [event.when]
        times = [
            Expression(str(time), Node("name", (), str(time)))
            if is_date(time)
            else Expression.parse(time, f"a time of {where}")
            for time in listed
        ]
        return cls(name, None, tuple(times), values, event)

    @property
    def expressions(self) -> list[Expression]:
        return [*([self.condition] if self.condition else self.times), *self.values.values()]

    def __str__(self) -> str:
        times = first_few([time.text.removesuffix(".0") for time in self.times])
        changes = first_few([f"{name} → {new.text}" for name, new in self.values.items()])
        changes = changes.replace("; ", ", ")
        when = f"when {self.condition.text}" if self.condition else f"at {times}"
        options = "".join(f"; {name}={value}" for name, value in self.declared._options.items())
        return f"{self.name}, {when}: {changes}{options}"
