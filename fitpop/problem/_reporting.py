"""Delays and weekday factors, and the parameters that they add to a problem."""

import bisect
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from fitpop._core.arrays import Floats, Ints
from fitpop._core.calendar import DAY, Calendar
from fitpop._core.errors import SettingError, shorten
from fitpop.likelihood import Days, GammaDelay, Reporting, Series, weekday_at
from fitpop.model import Expression, Node, parse
from fitpop.parameters import Param
from fitpop.problem._observe import Observe, PlainWeekdays

_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
# The cells of a delay divide a window at least this many times, and the whole run this many.
_CELLS_IN_WINDOW, _CELLS_IN_RUN = 4, 500
_ONE = Node("number", (), 1.0)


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


def reported(
    observe: Observe, model_side: Expression, trials: Expression | None, opens: Floats,
    ends: Floats, calendar: Calendar,
) -> tuple[Expression, Reporting | None]:  # fmt: skip
    """The mean of a report: the model's side with its weekday factors, times any trials."""
    terms, reporting, is_plain = [model_side.tree], None, isinstance(observe, PlainWeekdays)
    if observe.weekday:
        trees = {day: tree for day, (_, tree) in _factors(observe._label, ends, calendar).items()}
        reporting = Reporting(_offset(calendar), tuple(range(7)))
        # A day that ends no row is reported with the next that does, if any row covers it.
        covered, following = Days(reporting, opens, ends).slots, [*trees, min(trees)]
        slots = [
            following[bisect.bisect_left([*trees], d)] if d in covered else 7 for d in range(7)
        ]
        reporting = replace(reporting, slots=tuple(slots), by_day=not is_plain)
        parts = reporting.parts.items()
        each = (Node("product", (_name(name), trees.get(day, _ONE))) for name, day in parts)
        terms.append(Node("sum", tuple(each)))
    if trials and observe.weekday:
        form = "min(p * f, 1)" if is_plain else "p * f / (1 - p + p * f)"
        terms = [_filled(parse(form, form), dict(zip("pf", terms, strict=True)))]
    terms += [trials.tree] if trials else []
    tree = Node("product", tuple(terms)) if len(terms) > 1 else terms[0]
    return Expression(model_side.text, tree), reporting


def _filled(node: Node, trees: Mapping[str, Node]) -> Node:
    if node.op == "name":
        return trees[str(node.leaf)]
    return node._replace(args=tuple(_filled(arg, trees) for arg in node.args))


def weekdays(times: Floats, calendar: Calendar) -> Ints:
    """From 0 for a Monday; or without dates, for the day that begins at t = 0."""
    return weekday_at(times, _offset(calendar))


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
    last = Node("product", (_ONE, *(Node("inv", (one,)) for one in trees)))
    return dict(zip(days, zip(names, [*trees, last], strict=True), strict=True))


def _delay_name(observe: Observe, key: str) -> str:
    return f"{observe._label}.delay_{key}"


def _name(name: str) -> Node:
    return Node("name", (), name)
