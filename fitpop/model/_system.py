"""A model as solvers see it: smooth between jumps, with a column for what a step holds fixed."""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

from fitpop._core.errors import ModelError, errors_after, shorten
from fitpop.model._event import ParsedEvent
from fitpop.model._expression import Expression
from fitpop.model._switches import Jumps, Timer


class Shape(NamedTuple):
    """Between two knots a curve is a polynomial of this degree, or if `logged` its exponential."""

    degree: int
    logged: bool = False


class System:
    """Compiled code reads a row of `columns`, which the schedule changes at its stops.

    The row has the parameters. Then, for each curve that is not flat between knots, the time at
    which its piece begins and that piece's coefficients. Then each guard's mode, whether each
    event's condition held, whether each event waits for its turn, the timers, the kept values and
    the phase.

    Attributes:
        blocks: For each of those curves, its first column.
        coefficients: The columns that have derivatives: all before the modes.
        timers: By event, those that it is the first to use, with their columns.
        kept: By event, the columns that keep its new values from the trigger until its turn. It
            has them only if another event can change what those use.
    """

    def __init__(
        self,
        states: Sequence[str],
        parameters: Sequence[str],
        rates: Mapping[str, Expression],
        events: Sequence[ParsedEvent],
        shapes: Mapping[str, Shape],
        white_noise: Mapping[str, Expression],
    ) -> None:
        self.shapes = dict(shapes)
        columns, self.blocks = list(parameters), {}
        for name, shape in shapes.items():
            if shape.degree:
                self.blocks[name] = len(columns)
                columns += [f"`{name} {part}" for part in ("begins", *range(shape.degree + 1))]
        self.coefficients = tuple(columns)
        jumps = Jumps([*states, *(name for name, shape in shapes.items() if shape.degree)], shapes)
        self.rates = {name: jumps.smoothed(rate) for name, rate in rates.items()}
        self.white_noise = {flow: jumps.smoothed(sigma) for flow, sigma in white_noise.items()}
        self.events: list[ParsedEvent] = []
        self.kept: dict[int, list[str]] = {}
        self.timers: list[list[tuple[Timer, str]]] = []
        setters = Counter(state for one in events for state in one.values)
        for at, one in enumerate(events):
            with errors_after(f"Event {shorten(one.name)}: "):
                condition = one.condition and jumps.smoothed(one.condition, of_event=True)
            self.timers.append([*jumps.timers.items()][sum(map(len, self.timers)) :])
            self.events.append(replace(one, condition=condition))
            used = (name for new in one.values.values() for name in new.names)
            if one.declared.values_at_trigger and any(setters[n] > (n in one.values) for n in used):
                self.kept[at] = [f"`kept {at} {state}" for state in one.values]
        self.switch_times, self.guards = tuple(jumps.switch_times.values()), jumps.guards
        marks = [f"`{mark} {at}" for mark in ("held", "waits") for at in range(len(events))]
        kept = [column for own in self.kept.values() for column in own]
        self.columns = (*columns, *self.guards, *marks, *jumps.timers.values(), *kept, "`phase")
        for event in events:
            for time in event.times:
                for name in {"t", *states, *shapes}.intersection(time.names):
                    raise ModelError(
                        f"The time {shorten(time.text)} of event {shorten(event.name)} uses "
                        f"{name}, which changes. Give a condition, such as 't >= {time.text}'."
                    )

    @property
    def has_jumps(self) -> bool:
        """Whether anything jumps other than rates at their switch times."""
        return bool(self.guards or self.events)
