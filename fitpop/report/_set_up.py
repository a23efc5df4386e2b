"""The section that says what was fitted, and how, well enough to do it again."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from fitpop._core.display import first_few, number
from fitpop._version import __version__
from fitpop.fitting import Fit
from fitpop.likelihood._series import Series
from fitpop.model import Event
from fitpop.parameters import Steps
from fitpop.problem import Observe, Param, Problem
from fitpop.problem._observe import PREVIOUS
from fitpop.report._blocks import Section, Table, table
from fitpop.report._results import Results


def set_up(results: Results) -> Section:
    problem = results.fit.problem
    tables = [_model(problem), _parameters(problem), _series(problem), _method(results.fit)]
    return Section("set-up", "Set-up", tables)


def _model(problem: Problem) -> Table:
    model, predictor = problem.model, problem._objective.predictor
    began = problem._timeline.describe(predictor.grid[0])
    rows = [
        *((f"index {index}", ", ".join(map(str, own))) for index, own in model.strata.items()),
        *model._declared["flows"].items(),
        *((f"d{state}/dt", rate) for state, rate in model._declared["equations"].items()),
        *((f"event {name}", _event(event)) for name, event in model.events.items()),
        *((f"{state} at the start", _exact(problem.initial[state])) for state in model.states),
        *((name, expression.text) for name, expression in problem._quantities.items()),
    ]
    caption = f"The model, {model.name}, from the time {began}."
    return table(caption, pd.DataFrame(rows, columns=["name", "definition"]))


def _parameters(problem: Problem) -> Table:
    layout = problem._objective.layout
    rows = [(name, _curve(problem, name)) for name in layout.curves]
    rows += [
        (name, _role(one)) for name, one in layout.scalars.items() if name not in layout.hidden
    ]
    return table("The parameters.", pd.DataFrame(rows, columns=["name", "role"]))


def _event(event: Event) -> str:
    when: Sequence[object] = event.when if isinstance(event.when, tuple) else [event.when]
    values = ", ".join(f"{state} becomes {_exact(new)}" for state, new in event.values.items())
    return f"when: {first_few(list(map(_exact, when)))}; {values}"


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
    describe = problem._timeline.describe
    rows = [
        (
            series.label,
            f"{observe.data} against {_compared(observe, series)}; {len(series.observed):,} "
            f"values, from {describe(series.output.times[0])} "
            f"to {describe(series.output.times[-1])}",
        )
        for observe, series in zip(problem.observe, problem._objective.series, strict=True)
    ]
    time = problem.time if isinstance(problem.time, str) else ", ".join(map(str, problem.time))
    caption = f"The data: a table of {len(problem.data):,} rows, with the time from {time}."
    if problem._timeline.origin is not None:
        caption += f" The model counts days from {describe(0)}."
    return table(caption, pd.DataFrame(rows, columns=["series", "comparison"]))


def _compared(observe: Observe, series: Series) -> str:
    text = str(observe.model)
    if observe.cumulative:
        text += ", after differencing the running total"
    elif observe.window == PREVIOUS:
        text += " since the row before"
    elif observe.window is not None:
        text += f" in windows of {_exact(observe.window)}"
    if delay := series.output.delay:
        text += f", reported after a gamma delay with mean {delay.mean.text} and sd {delay.sd.text}"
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
