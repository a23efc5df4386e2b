"""The sections of the page, in order."""

import functools
from collections.abc import Callable
from typing import Any

import pandas as pd

from fitpop import inference, plot
from fitpop._core.display import number
from fitpop.fitting import Comparison, StepStudy
from fitpop.parameters import DELAY_ERROR, Param
from fitpop.plot import (
    data_panels,
    estimate_panels,
    optimizer_panels,
    residual_panels,
    start_panels,
    step_panels,
    valley_panels,
)
from fitpop.problem import shown_parameters
from fitpop.report._blocks import (
    Alert,
    Block,
    Illustration,
    Section,
    Table,
    illustration,
    image,
    table,
)
from fitpop.report._results import REPORTED, Results
from fitpop.report._set_up import set_up

# The results that come before the fit.
_FIRST = ("over_time",)
# A corner plot grows with the square of the parameters.
_MOST_DRAWN = 8


def _fit(results: Results) -> Section:
    fit = results.fit
    objective = f"{fit._minimum[0]} is {number(fit._minimum[1], 8)}"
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
    if "comparison" not in results and not fit.monte_carlo:
        blocks += _valley(results)
    return Section("fit", "Fit" if fit.converged else "Fit (not converged)", blocks)


def _data(results: Results) -> Section:
    problem = results.fit.problem
    blocks = [
        illustration("The data. Empty cells are left out.", lambda: data_panels(problem)),
        illustration("The model at the starting guess.", lambda: start_panels(problem)),
    ]
    return Section("data", "Data and start", blocks)


def _optimizers(results: Results, comparison: Comparison) -> list[Block]:
    caption = "Each optimiser, from the same start. The verdicts are fitpop's own."
    if not comparison.precondition:
        caption += " The libraries ran unaided, on the raw problem with their default settings."
    return [
        *(table(caption, frame) for frame in comparison._summary().tables),
        illustration(
            "Each optimiser's curve, drawn thick to thin so that all show where they agree; and "
            "how far above the lowest objective each was as it went.",
            lambda: optimizer_panels(comparison),
        ),
        *_valley(results),
    ]


def _valley(results: Results) -> list[Block]:
    # The valleys between a curve's coefficients, or among many groups, say nothing of the whole.
    if results.fit.smoothness or not results.fit._objective.layout.is_dense:
        return []
    source = results.get("comparison") or results.fit
    caption = "The objective around the best point. Each search runs from a star to an open mark."
    if len(source.problem.free) > 1:
        caption += " The second view lays the valley level, and magnifies it across."
    if len(source.problem.free) > 2:
        caption += " These are the two parameters that are most confounded."
    return [illustration(caption, lambda: valley_panels(source))]


def _steps(results: Results, study: StepStudy) -> list[Block]:
    captions = (
        "The problem at each step: the objective at fixed parameters, and the refit. The shift is "
        "the refit's largest distance from the ODE fit, in standard errors.",
        "Both orders of the scheme, in error against cost. The curve error is the largest error of "
        "a prediction at fixed parameters, as a share of the largest prediction.",
    )
    return [
        *map(table, captions, study._summary().tables),
        illustration(
            "The objective and the estimates against the step. Where an estimate leaves the band "
            "of one standard error about the ODE fit, the step moves it more than the noise does.",
            lambda: step_panels(study),
        ),
    ]


def _posterior(results: Results, result: "inference.Posterior") -> list[Block]:
    free, shown = result.problem.free, shown_parameters(result.problem)
    priors = [(name, _prior(free[name])) for name in shown]
    pooled = result.problem._objective.layout.pooled
    for name in (name for name in result.fit.smoothness if name not in pooled):
        priors.append((name, f"that of its {'error' if name == DELAY_ERROR else 'smoothness'}"))
    for spread in inference.spreads_of(result.fit):
        own = dict.fromkeys(
            pooled[spread.name], f"normal around {spread.name}{spread.effect.scale}"
        )
        if free[spread.name].prior is None:
            own[spread.name] = f"flat{spread.effect.scale}, within its bounds"
        priors = [(name, own.get(name, prior)) for name, prior in priors]
        priors.append((spread.label, f"flat between 0 and {number(spread.limit, 3)}"))
    blocks: list[Block] = [
        *_tables(result, result._run),
        table("The priors.", pd.DataFrame(priors, columns=["name", "prior"])),
    ]
    subject = "the posterior" if result.converged else "a run that did not converge"
    names = (shown or list(free))[:_MOST_DRAWN]
    cut = f" These are the first {len(names)} parameters." if len(names) < len(shown) else ""
    corner = image(plot.corner(result, names), f"Histograms and pairs of draws from {subject}")
    traces = image(plot.traces(result, names), f"Each parameter against the step, in {subject}")
    caption = "The walkers' traces. Those of a sound run overlap, and neither drift nor stick."
    return [
        *blocks,
        Illustration(f"Draws from {subject}, singly and in pairs.{cut}", [corner]),
        Illustration(caption + cut, [traces]),
    ]


def _prior(param: Param) -> str:
    bounds = f"between {number(param.lower)} and {number(param.upper)}".replace("inf", "∞")
    prior: Any = param.prior
    if prior is None:
        return f"flat {bounds}"
    if not hasattr(prior, "dist"):
        return f"{type(prior).__name__}, {bounds}"
    given = [*map(number, prior.args), *(f"{k}={number(v)}" for k, v in prior.kwds.items())]
    return f"{prior.dist.name}({', '.join(given)}), {bounds}"


def _tables(result: Any, heading: str) -> list[Table]:
    seed = f" The seed was {result.seed}." if hasattr(result, "seed") else ""
    caption = ", with ".join(heading.rstrip(".").splitlines())
    return [table(f"{caption}.{seed}", frame) for frame in result._tables]


def _of_verb(argument: str, results: Results) -> Section:
    """Its figure and its tables, unless it has a section of its own."""
    verb, result = REPORTED[argument], results[argument]
    if argument in _OWN:
        blocks = _OWN[argument](results, result)
    else:
        blocks = [table for one in result._sections for table in _tables(one, one._heading)]
    if verb.figure:
        blocks.insert(0, illustration(verb.caption, lambda: getattr(plot, verb.figure)(result)))
    anchor = "optimizers" if argument == "comparison" else argument
    if getattr(result, "converged", True):
        return Section(anchor, verb.topic, blocks)
    alert = Alert("The MCMC run did not converge. What follows shows the run, and is not a result.")
    return Section(anchor, f"{verb.topic} (not converged)", [alert, *blocks])


_OWN: dict[str, Callable[[Results, Any], list[Block]]] = {
    "comparison": _optimizers,
    "steps": _steps,
    "posterior": _posterior,
}


def sections_of(results: Results) -> list[Callable[[Results], Section]]:
    made = {argument: functools.partial(_of_verb, argument) for argument in results}
    first = [made.pop(argument) for argument in _FIRST if argument in made]
    return [*first, _fit, _data, *made.values(), set_up]
