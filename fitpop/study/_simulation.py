"""The forward run that a study describes."""

import functools
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fitpop._core.arrays import Floats
from fitpop._core.calendar import Calendar, as_timestamp, is_date
from fitpop._core.display import first_few
from fitpop._core.errors import SettingError, positive_number
from fitpop._core.labels import group_label
from fitpop._core.limits import require_room
from fitpop.model import Expression, by_entry, merged
from fitpop.parameters import Curve, Layout, Setting
from fitpop.problem import Param, Problem
from fitpop.solvers import Inputs, Solver, parameters_used
from fitpop.study._build import kind_from
from fitpop.study._schema import prefix_errors
from fitpop.study._study import Study

_MOST_DEFAULT_GAPS = 400


@dataclass(frozen=True)
class Simulation:
    """What `simulate` takes in place of a fit, and its other arguments.

    Attributes:
        from_example: The names whose values the model's example supplied.
        shown: The parameters for a reader: a curve by its levels and times, or else by its kind.
    """

    inputs: Inputs
    arguments: dict[str, Any]
    from_example: list[str]
    shown: dict[str, Any]

    def _inputs(self) -> Inputs:
        return self.inputs


def simulation_of(study: Study, estimates: Mapping[str, float]) -> Simulation:
    """A parameter to estimate has its value in `estimates`, or else its start."""
    table = study.table("simulate")
    problem = study.problem if "observe" in study.tables or study.data is not None else None
    with prefix_errors(study.file.name):
        with prefix_errors("simulate"):
            problem, estimates = _of_group(problem, table.get("group"), estimates)
        steady = problem._objective.predictor.steady if problem else None
        if problem is None and "steady_state" in study.tables:
            raise SettingError("[steady_state] is for a study with data. Add [data], or remove it.")
        model, example = study.model, study.model.example
        key = "simulate.solver" if "solver" in table else "solver"
        solver = kind_from(Solver, study.solver_table(key), key)
        with prefix_errors("simulate"):
            calendar, start, end = _span(table, problem, example.duration if example else None)
            times = _times(table, calendar, start, end, solver._step)
        is_tied = estimates or steady or "t0" in table or any(map(is_date, table.get("times", ())))
        grid = np.append(start, times[times > start]) if is_tied else times
        strata = model._strata
        initial = merged(strata, study.table("initial"), table.get("initial", {}))
        initial = by_entry(strata, initial, model.states)
        default: dict[str, Any] = {**example.initial, **example.params} if example else {}
        unset = [state for state in model.states if state in default and state not in initial]
        initial |= {state: default[state] for state in unset}
        texts = [text for text in initial.values() if isinstance(text, str)]
        needed = parameters_used(model, [Expression.parse(t, "an initial value") for t in texts])
        given = by_entry(
            strata, study.params_in("simulate.params", table.get("params", {})), needed
        )
        if problem is None:
            stated = by_entry(strata, study.params, needed)
            stated = {name: one for name, one in stated.items() if name not in given}
            curves = {name: one for name, one in stated.items() if isinstance(one, Curve)}
            layout = Layout(curves, Setting(calendar, grid[0], grid), ())
            own = {name: one for name, one in stated.items() if name not in curves}
        else:  # Its other parameters belong to the observations.
            layout = problem._objective.layout
            own = {name: one for name, one in layout.scalars.items() if name in needed}
        values = _starts(layout.scalars) | dict(estimates)
        own = {name: values.get(name, value) for name, value in _starts(own).items()}
        used = {n: one for n, one in layout.curves.items() if n in needed or not problem}
        used = {name: one for name, one in used.items() if name not in given}
        lacking = [name for name in needed if name in default and name not in own | given | used]
        params = own | given | {name: default[name] for name in lacking}
    shown = {n: values[n] for one in used.values() for n in one.scalars if n not in layout.hidden}
    shown |= {n: layout.given[n] for n, one in used.items() if not one.scalars.keys() & shown}
    shown = {n: str(v) if isinstance(v, Curve) else v for n, v in (shown | params).items()}
    curves_until = functools.partial(layout.curves_at, values)
    inputs = Inputs(model, {}, initial, grid, solver, calendar, {}, curves_until, ())
    inputs = inputs._replace(is_fitted=bool(estimates))
    arguments = {"params": params, "times": times}
    if steady:  # States given for the run replace those at rest.
        inputs = inputs._replace(params=values, steady=steady)
        arguments["initial"] = table.get("initial")
    arguments |= {key: table.get(key) for key in ("replicates", "seed")}
    return Simulation(inputs, arguments, [*lacking, *unset], shown)


def _of_group(
    problem: Problem | None, label: object, estimates: Mapping[str, float]
) -> tuple[Problem | None, Mapping[str, float]]:
    """The problem of the chosen group, and the estimates under its names."""
    if problem is None or not problem.groups:
        if label is not None:
            raise SettingError("group is given, but [data] has no by, so there are no groups.")
        return problem, estimates
    if label is None:
        raise SettingError(
            "Say which group to run, with group (--group on the command line): "
            f"{first_few(list(map(repr, problem.groups)))}."
        )
    part = problem._objective.parts[problem.groups.index(group_label(label, problem.groups))]
    own = {name: estimates[whole] for name, whole in part.names.items() if whole in estimates}
    return problem._groups[part.label], own


def _starts(params: Mapping[str, Any]) -> dict[str, Any]:
    return {name: one.start if isinstance(one, Param) else one for name, one in params.items()}


def _span(
    table: Mapping[str, Any], problem: Problem | None, duration: float | None
) -> tuple[Calendar, float, float | None]:
    """The calendar, the start, and the end unless the table gives another."""
    if problem is not None:
        if "t0" in table:
            raise SettingError("A study with data starts at the t0 of [data]. Give it there.")
        grid = problem._objective.predictor.grid
        return problem._timeline, float(grid[0]), float(grid[-1])
    first = table.get("t0", (table.get("times") or [0.0])[0])
    if is_date(table.get("until")) and not is_date(first):
        raise SettingError(
            "until is a date, so say on which date the run starts, with t0 (--t0 on the command "
            "line)."
        )
    calendar = Calendar(as_timestamp(first))
    start = calendar.time_of(first, "t0")
    return calendar, start, duration and start + duration


def _times(
    table: Mapping[str, Any],
    timeline: Calendar,
    start: float,
    end: float | None,
    step: float | None,
) -> Floats:
    if "times" in table:
        if "until" in table or "every" in table:
            raise SettingError("Give times, or until and every, but not both.")
        if not table["times"]:
            raise SettingError("times is empty. List a time, or give until.")
        return timeline.times_of(table["times"], "One of times")
    if "until" in table:
        end = timeline.time_of(table["until"], "until")
    if end is None:
        raise SettingError("Say how long to run, with until (--until on the command line).")
    if end <= start:
        raise SettingError(f"until must come after the start, {timeline.describe(start)}.")
    span = positive_number("The length of the run", end - start)
    every = positive_number("every", table.get("every", _round_gap(span, step)))
    gaps = math.ceil(min(span / every, 1e18) * (1 - 1e-12))
    require_room(gaps)
    return np.append(start + every * np.arange(max(gaps, 1)), end)


def _round_gap(span: float, step: float | None) -> float:
    """A round gap between outputs that a fixed step divides."""
    least = max(span / _MOST_DEFAULT_GAPS / (step or 1), 1 if step else 1e-300)
    power = 10.0 ** math.floor(math.log10(min(least, 1e300)))
    return (step or 1) * next((power * m for m in (1, 2, 5) if power * m >= least), 10 * power)
