"""The section that says what was fitted, and how, well enough to do it again."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from fitpop._core.display import first_few, number
from fitpop._version import __version__
from fitpop.fitting import Fit
from fitpop.likelihood import Series
from fitpop.model import Event
from fitpop.parameters import Steps, in_group
from fitpop.problem import PREVIOUS, START, Observe, Param, Problem
from fitpop.report._blocks import Section, Table, table
from fitpop.report._results import Results


def set_up(results: Results) -> Section:
    problem = results.fit.problem
    tables = [_model(problem), _parameters(problem), _series(problem), _method(results.fit)]
    return Section("set-up", "Set-up", tables)


def _model(problem: Problem) -> Table:
    model, each = problem.model, list(problem._each_group.values())
    starts = {one._timeline.describe(one._objective.grids[0][0]) for one in each}
    began = f"the time {starts.pop()}" if len(starts) == 1 else "each group's own start"
    rows = [
        *((f"index {index}", ", ".join(map(str, own))) for index, own in model.strata.items()),
        *((f"stages of {state}", str(count)) for state, count in model.stages.items()),
        *model._declared["flows"].items(),
        *((f"d{state}/dt", rate) for state, rate in model._declared["equations"].items()),
        *((f"white noise on {flow}", _exact(sd)) for flow, sd in model.white_noise.items()),
        *((f"event {name}", _event(event)) for name, event in model._declared["events"].items()),
        *((f"{state} at the start", _exact(problem.initial[state])) for state in model.states),
        *_steady_state(problem),
        *((name, expression.text) for name, expression in each[0]._quantities.items()),
    ]
    caption = f"The model, {model.name}, from {began}."
    return table(caption, pd.DataFrame(rows, columns=["name", "definition"]))


def _steady_state(problem: Problem) -> list[tuple[str, str]]:
    if not isinstance(stated := problem.steady_state, Mapping):
        return []
    which = f", in {first_few(stated['groups'], 10)}" if "groups" in stated else ""
    return [
        ("steady state", f"the model first runs from those states to rest{which}"),
        *((f"{name} until rest", _exact(one)) for name, one in stated.get("params", {}).items()),
        *((f"{state} after rest", _exact(one)) for state, one in stated.get("reset", {}).items()),
    ]


def _parameters(problem: Problem) -> Table:
    layout, first = problem._objective.layout, next(iter(problem._each_group.values()))
    rows = [(name, _curve(first, name)) for name in first._objective.layout.curves]
    roles = {name: _role(one) for name, one in layout.scalars.items() if name not in layout.hidden}
    for name, own in layout.families.items():
        if len(alike := {roles.get(one) for one in own}) == 1 and None not in alike:
            how = "pooled around a centre" if name in layout.pooled else "on its own"
            roles = {n: role for n, role in roles.items() if n not in own}
            roles[name] = f"for each of {len(own):,} groups, {how}: {alike.pop()}"
    rows += roles.items()
    return table("The parameters.", pd.DataFrame(rows, columns=["name", "role"]))


def _event(event: Event) -> str:
    when: Sequence[object] = event.when if isinstance(event.when, tuple) else [event.when]
    values = ", ".join(f"{state} becomes {_exact(new)}" for state, new in event.values.items())
    options = "".join(f"; {name}: {value}" for name, value in event._options.items())
    return f"when: {first_few(list(map(_exact, when)))}; {values}{options}"


def _curve(problem: Problem, name: str) -> str:
    given = problem._objective.layout.given.get(name)
    if isinstance(given, Steps):
        return "a level for each stretch of time, as below"
    return f"a curve in time: {given!r}"


def _role(param: Param | float) -> str:
    if not isinstance(param, Param):
        return f"fixed at {_exact(param)}"
    return (
        f"estimated between {_exact(param.lower)} and {_exact(param.upper)}, "
        f"from a start of {_exact(param.start)}"
    )


def _series(problem: Problem) -> Table:
    rows = [
        (
            in_group(series.label, label) if label else series.label,
            f"{observe.data} against {_compared(observe, series)}; {len(series.observed):,} "
            f"values, from {one._timeline.describe(series.output.dated[0])} "
            f"to {one._timeline.describe(series.output.dated[-1])}",
        )
        for label, one in problem._each_group.items()
        for observe, series in zip(one.observe, one._objective.series, strict=True)
    ]
    time = problem.time if isinstance(problem.time, str) else ", ".join(map(str, problem.time))
    caption = f"The data: a table of {len(problem.data):,} rows, with the time from {time}."
    if problem.by:
        by = problem.by if isinstance(problem.by, str) else ", ".join(problem.by)
        caption += f" Its {len(problem.groups):,} groups, by {by}, do not mix."
    origins = {one._timeline.origin for one in problem._each_group.values()}
    if None not in origins:
        first = next(iter(problem._each_group.values()))._timeline.describe(0)
        since = first if len(origins) == 1 else "each group's own start"
        caption += f" The model counts days from {since}."
    return table(caption, pd.DataFrame(rows, columns=["series", "comparison"]))


def _compared(observe: Observe, series: Series) -> str:
    text = str(observe.model)
    if observe.cumulative:
        text += ", after differencing the running total" + " within each year" * bool(
            observe.resets
        )
    elif observe.window is not None and not observe._has_width:
        row = "row" if observe.window == PREVIOUS else "value"
        text += f" until the next {row}" if observe.dated == START else f" since the {row} before"
    elif observe.window is not None:
        text += (
            f" in windows of {'a month' if observe.window == 'month' else _exact(observe.window)}"
        )
    text += ", each dated by its start" * (observe.dated == START)
    if delay := series.output.delay:
        text += f", reported after {delay.text}"
    if (reporting := series.output.reporting) and reporting.late:
        as_of = series.output.periods.calendar.describe(reporting.as_of)
        text += f", as far as it was reported by {as_of} after {reporting.late.text}"
    text += ", with a factor for each day of the week" * observe.weekday
    text += f", by {observe.noise or 'least squares'}"
    for side in series.limits:
        count, where = np.sum(series.censored == side), "below" if side < 0 else "above"
        text += f", with {count:,} censored {where} a limit"
    return text if observe.weights is None else f"{text} with the weights {observe.weights}"


def _method(fit: Fit) -> Table:
    rows = {
        "solver": fit.problem.solver,
        "optimiser": fit.optimizer,
        **({"estimates": "the mode of the posterior"} if fit.priors else {}),
        "searches": f"{len(fit.starts):,}",
        "evaluations": f"{fit.evaluations:,}",
        "seed": fit.seed,
        "fitpop": __version__,
    }
    return table(
        "The method.", pd.DataFrame(rows.items(), columns=["setting", "value"], dtype=object)
    )


def _exact(value: object) -> str:
    return number(value, 9).replace("inf", "∞") if isinstance(value, int | float) else str(value)
