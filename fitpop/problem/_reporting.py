"""Delays and weekday factors, and the parameters that they add to a problem."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fitpop._core.arrays import Floats, Ints
from fitpop._core.calendar import DAY, Calendar
from fitpop._core.errors import SettingError, shorten
from fitpop.likelihood import GammaDelay, Series
from fitpop.model import Expression, Node, parse
from fitpop.parameters import Param
from fitpop.problem._observe import Observe

_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
# The cells of a delay divide a window at least this many times, and the whole run this many.
_CELLS_IN_WINDOW, _CELLS_IN_RUN = 4, 500


class Added(NamedTuple):
    """What the observations add to a problem's parameters and to its derived quantities."""

    params: dict[str, Param]
    derived: dict[str, Expression]


def added_by(observe: Sequence[Observe], series: Sequence[Series], calendar: Calendar) -> Added:
    added = Added({}, {})
    for stated, one in zip(observe, series, strict=True):
        parts = vars(stated.delay).items() if stated.delay else ()
        own = {_delay_name(stated, key): part for key, part in parts if isinstance(part, Param)}
        if stated.weekday:
            *free, (last, tree) = _factors(one.label, one.output.times, calendar).values()
            own |= {name: Param(1, 0) for name, _ in free}
            added.derived[last] = Expression("1 / the product of the other days' factors", tree)
        for name in own.keys() & added.params.keys():
            raise SettingError(
                f"Two series would each add the parameter {name}. Give each a label of its own."
            )
        added.params.update(own)
    return added


def gamma_delay(
    observe: Observe, times: Floats, opens: Floats, t0: float | None
) -> GammaDelay | None:
    if observe.delay is None:
        return None
    mean, sd = (
        Expression(_delay_name(observe, key), _name(_delay_name(observe, key)))
        if isinstance(part, Param)
        else Expression.parse(part, f"the {key} of the delay of {shorten(observe._label)}")
        for key, part in vars(observe.delay).items()
    )
    window = float(np.sort(times - opens)[len(times) // 2])
    run = times[-1] - min(opens[0], math.inf if t0 is None else t0)
    cells = max(_CELLS_IN_WINDOW, math.ceil(_CELLS_IN_RUN * window / run))
    return GammaDelay(mean, sd, window / cells)


def weekday_factor(label: str, times: Floats, calendar: Calendar) -> Node:
    """The factor as an expression of `t`. It is 1 on a day of the week that has no data."""
    tree = Node("number", (), 1.0)
    for day, (_, factor) in _factors(label, times, calendar).items():
        text = f"floor(t + {_offset(calendar)!r}) % 7 == {day}"
        is_day = parse(text, "a weekday", or_condition=True)
        tree = Node("if", (is_day, factor, tree))
    return tree


def weekdays(times: Floats, calendar: Calendar) -> Ints:
    """From 0 for a Monday; or without dates, for the day that begins at t = 0."""
    return np.floor(times + _offset(calendar)).astype(np.int64) % 7


def weekday_name(label: str, day: int, calendar: Calendar) -> str:
    return f"{label}.day{day}" if calendar.origin is None else f"{label}.{_WEEKDAYS[day]}"


def _offset(calendar: Calendar) -> float:
    """A hair is added, so that rounding never puts midnight into the day before."""
    origin = calendar.origin
    return 1e-7 + (0 if origin is None else origin.weekday() + (origin - origin.normalize()) / DAY)


def _factors(label: str, times: Floats, calendar: Calendar) -> dict[int, tuple[str, Node]]:
    """By day, the factor's name and its value. The last makes their product 1."""
    days = np.unique(weekdays(times, calendar)).tolist()
    if len(days) < 2 or np.ptp(times) < 7:
        raise SettingError(
            f"{shorten(label)} has values on one day of the week or for under eight days, which "
            "shows no weekly pattern. Leave out weekday, or give daily values with time in days."
        )
    names = [weekday_name(label, day, calendar) for day in days]
    trees = [_name(name) for name in names[:-1]]
    last = Node("product", (Node("number", (), 1.0), *(Node("inv", (one,)) for one in trees)))
    return dict(zip(days, zip(names, [*trees, last], strict=True), strict=True))


def _delay_name(observe: Observe, key: str) -> str:
    return f"{observe._label}.delay_{key}"


def _name(name: str) -> Node:
    return Node("name", (), name)
