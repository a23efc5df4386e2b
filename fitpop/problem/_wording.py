"""How figures, tables and sentences name a problem's times and parameters."""

import re

import numpy as np

from fitpop.problem._columns import columns_in, numbers, whole_column
from fitpop.problem._problem import Problem

_MOST_OF_GROUPS = 8
# In days. A fortnight comes before a week, since "biweek" holds both words.
_UNITS = {
    "fortnights": ("biweek|fortnight", 14),
    "weeks": ("week", 7),
    "months": ("month", 365.25 / 12),
    "years": ("year", 365.25),
    "days": ("day", 1),
    "hours": ("hour", 1 / 24),
    "minutes": ("minute", 1 / 1440),
}


def shown_parameters(problem: Problem) -> list[str]:
    """The estimated parameters, less a smooth curve's coefficients and most of many groups' own."""
    layout = problem._objective.layout
    names = [name for name in layout.free if name not in layout.hidden]
    own = {name for family in layout.families.values() for name in family}
    if own and len(names) > _MOST_OF_GROUPS:
        return [name for name in names if name not in own] or names[:_MOST_OF_GROUPS]
    return names


def is_by_day(problem: Problem) -> bool:
    """Whether the times are dates so far apart that the time of day says nothing."""
    gaps = np.diff(np.unique(problem._timeline.times))
    return problem._timeline.origin is not None and not (gaps < 0.5).any()


def moment(problem: Problem, time: float) -> str:
    """A time for a sentence: "on 2020-03-27", or "at t = 98"."""
    if problem._timeline.origin is None:
        return f"at t = {time:g}"
    date = problem._timeline.describe(time)
    return f"on {date.partition(' ')[0]}" if is_by_day(problem) else f"at {date}"


def time_label(problem: Problem) -> str:
    """The word "date", the column of times, or the unit that an expression of columns counts in."""
    if problem._timeline.origin is not None:
        return "date"
    if (column := whole_column(problem.data, problem.time)) is not None:
        return str(column)
    unit = _unit_of_expression(problem)
    return f"time in {unit}" if unit else "time"


def _unit_of_expression(problem: Problem) -> str | None:
    """Days for "7 * week", and months for "12 * year + month": all columns must agree."""
    columns = list(columns_in(problem.data, problem.time, "time").values())
    known = np.isfinite(problem._timeline.times)
    times = problem._timeline.times[known]
    counters = np.transpose([numbers(problem.data, column)[known] for column in columns])
    if not np.isfinite(counters).all():
        return None
    slopes = np.linalg.lstsq(counters - counters[0], times - times[0], rcond=None)[0]
    if not np.allclose((counters - counters[0]) @ slopes, times - times[0]):
        return None
    found = {
        _unit(str(column), slope)
        for column, slope, span in zip(columns, slopes, np.ptp(counters, axis=0), strict=True)
        if span
    }
    return found.pop() if len(found) == 1 else None


def _unit(column: str, slope: float) -> str | None:
    """The unit of which `slope` make up one step of the column."""
    lengths = (days for word, days in _UNITS.values() if re.search(word, column, re.IGNORECASE))
    length = next(lengths, np.nan)
    units = (unit for unit, (_, days) in _UNITS.items() if abs(slope * days / length - 1) < 0.02)
    return next(units, None)


def change_times(problem: Problem) -> list[str]:
    """The estimated parameters that are times at which a curve or a rate jumps, or of events."""
    model = problem.model
    written = [*model._switch_times, *(time for event in model._events for time in event.times)]
    names = []
    for part in problem._objective.parts:
        layout = part.objective.layout
        own = [one.names[0] for one in written if one.tree.op == "name" and one.names]
        own += [n for c in layout.curves.values() if isinstance(c.begins, tuple) for n in c.begins]
        names += [part.names[name] for name in own if name in layout.free]
    return list(dict.fromkeys(names))
