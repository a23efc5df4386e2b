"""Delays and weekday factors, and the parameters that they add to a problem."""

import bisect
import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from fitpop._core.arrays import Floats, Ints
from fitpop._core.calendar import DAY, Calendar
from fitpop._core.errors import SettingError, shorten
from fitpop.likelihood import Days, Lag, Reporting, Series, Tabled, filled, weekday_at
from fitpop.model import Expression, Node
from fitpop.parameters import Delay, DelayError, Param
from fitpop.problem._observe import Observe, Version2
from fitpop.problem._timeline import Timeline

_WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
# The cells of a delay divide a window at least this many times, and the whole run this many.
_CELLS_IN_WINDOW, _CELLS_IN_RUN = 4, 500
# The most parameters that stand for the error of an estimated delay.
_ERRORS = 4
_ONE = Node("number", (), 1.0)


class Added(NamedTuple):
    """What the observations add to a problem's parameters and to its derived quantities."""

    params: dict[str, Param]
    derived: dict[str, Expression]


def added_by(observe: Sequence[Observe], series: Sequence[Series], calendar: Calendar) -> Added:
    added = Added({}, {})
    for stated, one in zip(observe, series, strict=True):
        own = {
            name: part
            for key in ("delay", "incomplete")
            for name, part in _parts(stated, key).items()
            if isinstance(part, Param)
        }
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


def lag_of(observe: Observe, key: str, cell: float, has_past: bool = False) -> Lag | None:
    """Of the series' "delay", or of the one that makes it "incomplete"."""
    if (delay := getattr(observe, key)) is None:
        return None
    whose = f"the delay of {shorten(observe._label)}"
    parts = tuple(
        Expression(name, _name(name))
        if isinstance(part, Param)
        else Expression.parse(part, f"the {name.rpartition('_')[2]} of {whose}")
        for name, part in _parts(observe, key).items()
    )
    if delay.weights is None and delay.distribution is None:
        text = f"a gamma delay with mean {parts[0].text} and sd {parts[1].text}"
        return Lag(parts, text, cell, has_past)
    family = getattr(getattr(delay.distribution, "dist", None), "name", "given")
    kind = "an estimated" if parts else "a tabled" if delay.weights else f"a {family}"
    text = f"{kind} delay with mean {delay.mean:.3g} and sd {delay.sd:.3g}"
    # Cells that divide the unit of time shift whole units exactly.
    cell = 1 / math.ceil(1 / cell) if delay.weights else cell
    lags, masses = delay._table
    kept = masses.cumsum() > 0
    return Tabled(parts, text, cell, has_past, lags[kept], masses[kept], _loadings(delay))


def usual_cell(times: Floats, opens: Floats, t0: float | None) -> float:
    window = float(np.sort(times - opens)[len(times) // 2])
    run = times[-1] - min(opens[0], math.inf if t0 is None else t0)
    return window / max(_CELLS_IN_WINDOW, math.ceil(_CELLS_IN_RUN * window / (run or 1)))


def _parts(observe: Observe, key: str) -> dict[str, Any]:
    """What a delay depends on, by the name that it has if it is a parameter."""
    delay, start = getattr(observe, key), f"{observe._label}.{key}"
    if delay is None or (delay.weights is None and delay.distribution is None):
        return {f"{start}_mean": delay.mean, f"{start}_sd": delay.sd} if delay else {}
    return {f"{start}_error{at + 1}": DelayError(0.0) for at in range(len(_loadings(delay)))}


def _loadings(delay: Delay) -> Floats:
    """Those of `Tabled`. The steps of the log of the reported share have independent errors.

    Neighbouring steps share one error, in a few blocks of about equal variance.
    """
    if not any(delay.stderr or ()):
        return np.empty((0, 0))
    shares = delay._table[1].cumsum()
    stderr, shares = np.array(delay.stderr)[shares > 0], shares[shares > 0]
    steps = np.diff(np.log(shares))
    variances = np.diff(-((stderr / shares) ** 2)).clip(min=0) * (steps > 0)
    blocks = _ERRORS * (variances.cumsum() - variances) // (variances.sum() or 1)
    each = variances * (blocks == np.unique(blocks[variances > 0])[:, None])
    return np.asarray(each / np.sqrt(each.sum(axis=1, keepdims=True)) / steps.clip(min=1e-300))


def reported(
    observe: Observe, model_side: Expression, trials: Expression | None, opens: Floats,
    ends: Floats, calendar: Timeline,
) -> tuple[Expression, Reporting | None]:  # fmt: skip
    """The mean of a report: the model's side with weekday factors and lateness, times trials."""
    terms, reporting, is_plain = [model_side.tree], None, isinstance(observe, Version2)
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
    if late := lag_of(observe, "incomplete", float(np.min(ends - opens))):
        as_of = ends[-1] if observe.as_of is None else calendar.row_time(observe.as_of, "as_of")
        reporting = replace(reporting or Reporting(), late=late, as_of=float(as_of))
        terms += [] if observe.weekday else map(_name, reporting.parts)
    if trials and observe.weekday:
        form = "min(p * f, 1)" if is_plain else "p * f / (1 - p + p * f)"
        terms = [filled(form, dict(zip("pf", terms, strict=True)), form).tree]
    terms += [trials.tree] if trials else []
    tree = Node("product", tuple(terms)) if len(terms) > 1 else terms[0]
    return Expression(model_side.text, tree), reporting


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


def _name(name: str) -> Node:
    return Node("name", (), name)
