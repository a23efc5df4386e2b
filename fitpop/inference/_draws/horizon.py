"""The times, the windows and the changes that a user asks a forecast for."""

import itertools
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from fitpop._core.arrays import Floats
from fitpop._core.errors import SettingError, require_known, shorten
from fitpop._core.periods import MOST_ROWS
from fitpop.likelihood import Output
from fitpop.model import Expression, by_entry, named_entries
from fitpop.problem import Problem, is_by_day

# With no end given, a forecast goes on for this share of the time that the data cover.
_FURTHER = 0.25
MOST_TIMES = MOST_ROWS


def last_observed(problem: Problem) -> float:
    return float(problem._objective.predictor.grid[-1])


def wanted_outputs(problem: Problem, until: object, times: object) -> list[Output]:
    """Each series at `times`; or its own rows, carried on by their calendar up to `until`."""
    predictor = problem._objective.predictor
    if times is not None and until is not None:
        raise SettingError("Give until or times, and not both.")
    if times is not None:
        listed = listed_times(problem, times)
        outputs = [at_times(output, _ends_of(output, listed)) for output in predictor.outputs]
    else:
        slowest = max(predictor.outputs, key=lambda output: output.periods.gap).periods
        last = last_observed(problem)
        count = max(1, round(_FURTHER * (last - predictor.grid[0]) / slowest.gap))
        end = last + slowest.gap * count
        if slowest.months:
            end = slowest.following(count)[-1]
        end = end if until is None else time_after_start(problem, until, "until", is_row=True)
        outputs = [at_times(o, times_until(problem, o, end)) for o in predictor.outputs]
    t0, describe = predictor.grid[0], problem._timeline.describe
    for output in outputs:
        if output.opens.min() < t0 - 1e-12 * np.abs(output.times).max():
            raise SettingError(
                f"The window that ends at {describe(output.times[0])} opens before the model "
                f"starts, at {describe(t0)}. Ask for later times."
            )
    return [replace(output, opens=np.maximum(output.opens, t0)) for output in outputs]


def at_times(output: Output, times: Floats) -> Output:
    """Complete rows that end at `times`. One that is not on the calendar gets the usual window."""
    opens, ends = _rows_until(output, times.max())
    windows = of_rows(ends, ends - opens, times, output.periods.width)
    return replace(output.completed(), times=times, opens=times - windows)


def _rows_until(output: Output, until: float) -> tuple[Floats, Floats]:
    """When the data's rows open and end, and then those to come that are dated up to `until`."""
    opens, ends = output.periods.later(until)
    return np.append(output.opens, opens), np.append(output.times, ends)


def _ends_of(output: Output, dated: Floats) -> Floats:
    """The ends of the rows that have these dates."""
    periods, (opens, ends) = output.periods, _rows_until(output, dated.max())
    if periods.lead is None:
        return dated
    return np.unique(
        of_rows(opens + periods.lead, ends, dated, dated - periods.lead + periods.width)
    )


def of_rows(known: Floats, values: Floats, times: Floats, otherwise: float | Floats) -> Floats:
    """For each of `times` the value of the first row at that time, if there is one."""
    slack = 1e-12 * np.abs(known).max()
    rows = np.searchsorted(known, times - slack).clip(max=len(known) - 1)
    return np.where(np.abs(known[rows] - times) <= slack, values[rows], otherwise)


def wanted_change(
    problem: Problem, change: object, at: object, end: float
) -> tuple[dict[str, Expression], float]:
    """Each changed parameter as an expression of the old values, and when the change starts."""
    given = {} if change is None else named_entries("change", change)
    if not given:
        if at is not None:
            raise SettingError('at needs a change to make, such as change={"beta": "0.5 * beta"}.')
        return {}, end
    given = by_entry(problem.model._strata, given, problem.params)
    for name in set(given) & set(problem._derived):
        raise SettingError(
            f"{name} is derived, as {problem._derived[name].text}. Change a parameter in that."
        )
    require_known("parameter to change", given, problem.params)
    parsed = {
        name: new
        if isinstance(new, Expression)
        else Expression.parse(new, f"the new value of {name}")
        for name, new in given.items()
    }
    start = last_observed(problem) if at is None else time_after_start(problem, at, "at")
    _require_effect(problem, parsed, start > problem._objective.predictor.grid[0])
    if start >= end:
        describe = problem._timeline.describe
        raise SettingError(
            f"The change at {describe(start)} would not show in a forecast that ends at "
            f"{describe(end)}. Give an earlier at, or a later end."
        )
    return parsed, start


def _require_effect(problem: Problem, change: Mapping[str, Expression], is_later: bool) -> None:
    acting = set(problem.model.parameters)
    for series in problem._objective.series:
        acting |= set(series.output.names)
    for name, new in change.items():
        require_known(f"parameter in the new value of {name}:", new.names, problem.params)
        for other in (problem._objective.layout.curves.keys() & new.names) - {name}:
            raise SettingError(
                f"The new value of {name} uses {other}, which changes in time. Use numbers, "
                f"constant parameters and {name} itself."
            )
        if name not in acting and is_later:
            raise SettingError(
                f"{name} only sets the initial state, so a later change does nothing."
            )


def time_after_start(problem: Problem, moment: object, what: str, is_row: bool = False) -> float:
    """With `is_row`, a plain date has the time of day of the data's rows."""
    timeline, t0 = problem._timeline, problem._objective.predictor.grid[0]
    time = (timeline.row_time if is_row else timeline.time_of)(moment, what)
    if time < t0:
        raise SettingError(
            f"{what} is {timeline.describe(time)}, before the model starts at "
            f"{timeline.describe(t0)}."
        )
    return time


def listed_times(problem: Problem, times: object) -> Floats:
    if isinstance(times, str) or not np.iterable(times):
        raise SettingError(f"times must be a list of times, not {shorten(times)}.")
    listed = list(itertools.islice(times, MOST_TIMES + 1))
    if not 0 < len(listed) <= MOST_TIMES:
        raise SettingError(f"times must list from 1 to {MOST_TIMES:,} times.")
    is_row = is_by_day(problem) and not problem._timeline.has_plain_dates
    return np.unique([time_after_start(problem, time, "One of times", is_row) for time in listed])


def times_until(problem: Problem, output: Output, end: float) -> Floats:
    """The ends of the rows that are dated up to `end`: the data's own, and those to come."""
    known, gap, later = output.dated, output.periods.gap, output.periods.later(end)[1]
    if len(later) > MOST_TIMES:
        raise SettingError(
            f"until lies {(end - known[-1]) / gap:,.0f} rows past the data, above the limit of "
            f"{MOST_TIMES:,}. End earlier, or list the times."
        )
    times = np.append(np.unique(output.times[known <= end]), later)
    if not output.is_by_row and not (times.size and end - times[-1] < 1e-9 * gap):
        times = np.append(times, end)
    if not times.size:
        describe = problem._timeline.describe
        raise SettingError(
            f"until is {describe(end)}, before the first window closes at {describe(known[0])}."
        )
    return times
