"""The sections of the page, in order. One whose result was not given is None."""

from collections.abc import Callable

from fitpop._core.display import number
from fitpop.plot import (
    data_panels,
    estimate_panels,
    optimizer_panels,
    residual_panels,
    start_panels,
    step_panels,
    valley_panels,
)
from fitpop.report import _inference
from fitpop.report._backtest import backtest
from fitpop.report._blocks import Block, Section, illustration, table
from fitpop.report._over_time import over_time
from fitpop.report._results import TOPICS, Results
from fitpop.report._set_up import set_up


def _fit(results: Results) -> Section:
    fit = results.fit
    objective = f"{fit.problem._objective.description} is {number(fit.objective, 8)}"
    tables = []
    for frame in fit._summary().tables:
        if frame.columns[0] == "correlation":
            caption = "Correlations. Near ±1, one estimate can make up for another."
        elif frame.columns[0] == "group":
            caption = "Each group's own estimates, with one standard error."
            caption = caption if fit.converged else "Each group's values. They are no estimates."
        elif fit.converged:
            caption = f"The estimates, at which the {objective}."
        else:
            caption = f"These are not estimates. The {objective} here."
            frame = frame.drop(columns="standard error", errors="ignore")
            frame = frame.rename(columns={"estimate": "best value seen"})
        tables.append(table(caption, frame))
    blocks = [
        illustration(
            "The residuals. Those of a good model scatter evenly about zero, with no pattern.",
            lambda: residual_panels(fit),
        ),
        *tables,
    ]
    if fit.problem.groups and fit.by_group.size:
        blocks.append(illustration("The groups side by side.", lambda: estimate_panels(fit)))
    if results.comparison is None and not fit.monte_carlo:
        blocks += _valley(results)
    return Section("fit", "Fit" if fit.converged else "Fit (not converged)", blocks)


def _data(results: Results) -> Section:
    problem = results.fit.problem
    blocks = [
        illustration("The data. Empty cells are left out.", lambda: data_panels(problem)),
        illustration("The model at the starting guess.", lambda: start_panels(problem)),
    ]
    return Section("data", "Data and start", blocks)


def _optimizers(results: Results) -> Section | None:
    if (comparison := results.comparison) is None:
        return None
    caption = "Each optimiser, from the same start. The verdicts are fitpop's own."
    if not comparison.precondition:
        caption += " The libraries ran unaided, on the raw problem with their default settings."
    blocks = [
        *(table(caption, frame) for frame in comparison._summary().tables),
        illustration(
            "Each optimiser's curve, drawn thick to thin so that all show where they agree; and "
            "how far above the lowest objective each was as it went.",
            lambda: optimizer_panels(comparison),
        ),
        *_valley(results),
    ]
    return Section("optimizers", TOPICS["comparison"], blocks)


def _valley(results: Results) -> list[Block]:
    # The valleys between a curve's coefficients, or among many groups, say nothing of the whole.
    if results.fit.smoothness or not results.fit._objective.layout.is_dense:
        return []
    source = results.comparison or results.fit
    caption = "The objective around the best point. Each search runs from a star to an open mark."
    if len(source.problem.free) > 1:
        caption += " The second view lays the valley level, and magnifies it across."
    if len(source.problem.free) > 2:
        caption += " These are the two parameters that are most confounded."
    return [illustration(caption, lambda: valley_panels(source))]


def _steps(results: Results) -> Section | None:
    if (study := results.steps) is None:
        return None
    captions = (
        "The problem at each step: the objective at fixed parameters, and the refit. The shift is "
        "the refit's largest distance from the ODE fit, in standard errors.",
        "Both orders of the scheme, in error against cost. The curve error is the largest error of "
        "a prediction at fixed parameters, as a share of the largest prediction.",
    )
    blocks = [
        *map(table, captions, study._summary().tables),
        illustration(
            "The objective and the estimates against the step. Where an estimate leaves the band "
            "of one standard error about the ODE fit, the step moves it more than the noise does.",
            lambda: step_panels(study),
        ),
    ]
    return Section("steps", TOPICS["steps"], blocks)


SECTIONS: tuple[Callable[[Results], Section | None], ...] = (
    over_time,
    _fit,
    _data,
    _optimizers,
    _steps,
    _inference.profiles,
    _inference.bootstrap,
    _inference.posterior,
    _inference.forecast,
    backtest,
    set_up,
)
