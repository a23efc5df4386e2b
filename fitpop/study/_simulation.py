"""The forward run that a study describes."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from fitpop._core.arrays import Floats
from fitpop._core.calendar import is_date
from fitpop._core.errors import SettingError, positive_number
from fitpop._core.limits import require_room
from fitpop.model._expression import Expression
from fitpop.problem import Param
from fitpop.problem._timeline import Timeline
from fitpop.solvers._inputs import parameters_used
from fitpop.solvers._solver import Solver
from fitpop.study._build import kind_from
from fitpop.study._schema import prefix_errors
from fitpop.study._study import Study

_MOST_DEFAULT_GAPS = 400


@dataclass(frozen=True)
class Simulation:
    """The arguments of `simulate`, and the names whose values the model's example supplied."""

    arguments: dict[str, Any]
    from_example: list[str]
    timeline: Timeline


def simulation_of(study: Study, estimates: Mapping[str, float]) -> Simulation:
    """A parameter to estimate has its value in `estimates`, or else its start."""
    table = study.table("simulate")
    problem = study.problem if "observe" in study.tables or study.data is not None else None
    with prefix_errors(study.file.name):
        model, example = study.model, study.model.example
        stated = problem._objective.layout.scalars if problem else study.params
        own = {n: p.start if isinstance(p, Param) else p for n, p in stated.items()}
        initial = study.table("initial") | table.get("initial", {})
        default: dict[str, Any] = {**example.initial, **example.params} if example else {}
        unset = [state for state in model.states if state in default and state not in initial]
        initial |= {state: default[state] for state in unset}
        texts = [text for text in initial.values() if isinstance(text, str)]
        needed = parameters_used(model, [Expression.parse(t, "an initial value") for t in texts])
        if problem is not None:  # Its other parameters belong to the observations.
            own = {name: value for name, value in (own | dict(estimates)).items() if name in needed}
        params = own | table.get("params", {})
        if problem is not None:
            params |= {n: problem._timeline.time_of(v, n) for n, v in params.items() if is_date(v)}
        lacking = [name for name in needed if name in default and name not in params]
        params |= {name: default[name] for name in lacking}
        key = "simulate.solver" if "solver" in table else "solver"
        solver = kind_from(Solver, study.solver_table(key), key)
        timeline = problem._timeline if problem else Timeline(None, np.empty(0))
        span = (0.0, example.duration if example else None)
        if problem is not None:
            span = tuple(problem._objective.predictor.grid[[0, -1]].tolist())
        with prefix_errors("simulate"):
            times = _times(table, timeline, *span, solver._step)
    arguments = {"model": model, "params": params, "initial": initial, "times": times}
    arguments |= {"solver": solver} | {key: table.get(key) for key in ("replicates", "seed")}
    return Simulation(arguments, [*lacking, *unset], timeline)


def _times(
    table: Mapping[str, Any],
    timeline: Timeline,
    start: float,
    end: float | None,
    step: float | None,
) -> Floats:
    if "times" in table:
        if "until" in table or "every" in table:
            raise SettingError("Give times, or until and every, but not both.")
        return np.array(table["times"])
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
