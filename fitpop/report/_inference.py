"""The sections on profiles, the bootstrap, the posterior and forecasts, and what each concludes."""

from collections.abc import Mapping
from functools import partial
from typing import TYPE_CHECKING, Any

import pandas as pd
from matplotlib.axes import Axes

from fitpop import plot
from fitpop._core.display import Displayed, first_few, number
from fitpop.inference import Interval, percent, rounded, spreads_of
from fitpop.plot import Panel, appearances
from fitpop.problem import Param, shown_parameters
from fitpop.report._blocks import (
    Alert,
    Block,
    Illustration,
    Section,
    Table,
    cell,
    illustration,
    image,
    table,
)
from fitpop.report._results import TOPICS, Results

if TYPE_CHECKING:
    from fitpop.inference import Bootstrap, Forecast, Profile

# A corner plot grows with the square of the parameters.
_MOST_DRAWN = 8
# In inches. At this width a figure can be read on a phone without scrolling.
_NARROW = 5.6


def interval_conclusions(results: Results) -> dict[str, list[str]]:
    """By topic, a sentence on each result that was given."""
    findings = {}
    if results.profiles:
        found = {one.name: (one.estimate, one.interval()) for one in results.profiles}
        findings[TOPICS["profiles"]] = [f"95% intervals by likelihood ratio: {_ranges(found)}."]
    if (bootstrap := results.bootstrap) is not None:
        estimates = bootstrap.fit._estimates
        found = {name: (value, bootstrap.interval(name)) for name, value in estimates.items()}
        opening = f"95% intervals from {len(bootstrap.draws):,} refits"
        findings[TOPICS["bootstrap"]] = [f"{opening}: {_ranges(found)}."]
    if (posterior := results.posterior) is not None:
        sentence = "The run did not converge, so it gives no intervals."
        if posterior.converged:
            rows = posterior.table[["name", "mean"]].itertuples(index=False)
            found = {name: (mean, posterior.interval(name)) for name, mean in rows}
            sentence = f"95% credible intervals: {_ranges(found)}."
        findings[TOPICS["posterior"]] = [sentence]
    if results.forecast is not None:
        findings[TOPICS["forecast"]] = [_forecast_conclusion(results.forecast)]
    if results.backtest is not None:
        findings[TOPICS["backtest"]] = [results.backtest._conclusion]
    return findings


def profiles(results: Results) -> Section | None:
    if not results.profiles:
        return None
    from fitpop.inference import intervals

    (frame,) = intervals(results.profiles)[1].tables
    parts = [
        Panel(f"The profile likelihood of {one.name}", partial(_draw_profile, one))
        for one in results.profiles
    ]
    blocks = [
        table("95% intervals.", frame),
        illustration(
            "How much worse the best fit gets as a quantity is held away from its estimate. The "
            "interval is where the curve lies below the dashed line.",
            lambda: parts,
        ),
    ]
    return _section("profiles", blocks)


def bootstrap(results: Results) -> Section | None:
    if (result := results.bootstrap) is None:
        return None
    more = f"Each is a fit to data simulated from the estimates, with the seed {result.seed}."
    return _section("bootstrap", [*_tables(result, _heading(result), more)])


def posterior(results: Results) -> Section | None:
    if (result := results.posterior) is None:
        return None
    free, shown = result.problem.free, shown_parameters(result.problem)
    priors = [(name, _prior(free[name])) for name in shown]
    pooled = result.problem._objective.layout.pooled
    priors += [(n, "that of its smoothness") for n in result.fit.smoothness if n not in pooled]
    for spread in spreads_of(result.fit):
        own = dict.fromkeys(
            pooled[spread.name], f"normal around {spread.name}{spread.effect.scale}"
        )
        if free[spread.name].prior is None:
            own[spread.name] = f"flat{spread.effect.scale}, within its bounds"
        priors = [(name, own.get(name, prior)) for name, prior in priors]
        priors.append((spread.label, f"flat between 0 and {number(spread.limit, 3)}"))
    run = result._summary().heading.rpartition("\n")[2]
    blocks: list[Block] = [
        *_tables(result, run, f"The seed was {result.seed}."),
        table("The priors.", pd.DataFrame(priors, columns=["name", "prior"])),
    ]
    subject = "the posterior" if result.converged else "a run that did not converge"
    names = (shown or list(free))[:_MOST_DRAWN]
    cut = f" These are the first {len(names)} parameters." if len(names) < len(shown) else ""
    corner = image(plot.corner(result, names), f"Histograms and pairs of draws from {subject}")
    traces = image(plot.traces(result, names), f"Each parameter against the step, in {subject}")
    caption = "The walkers' traces. Those of a sound run overlap, and neither drift nor stick."
    blocks += [
        Illustration(f"Draws from {subject}, singly and in pairs.{cut}", [corner]),
        Illustration(caption + cut, [traces]),
    ]
    return _section("posterior", blocks, result.converged)


def forecast(results: Results) -> Section | None:
    if (result := results.forecast) is None:
        return None
    description = f"The forecast's median and {percent(result.level)} bands over the data"
    caption = (
        "The narrow band is for the model's curve, and the wide one for a new observation. Both "
        "take the model to be right."
    )
    if result._groups:
        from fitpop.plot import forecast_panels

        figure = illustration(
            caption, lambda: forecast_panels(result, *appearances(["median"], None, None))
        )
    else:
        drawn = plot.forecast(result)
        drawn.set_figwidth(_NARROW)
        figure = Illustration(caption, [image(drawn, description)])
    heading = _heading(result).replace("\n", ", with ")
    blocks: list[Block] = [figure, *_tables(result, heading, f"The seed was {result.seed}.")]
    return _section("forecast", blocks, result.converged)


def _section(argument: str, blocks: list[Block], converged: bool = True) -> Section:
    if converged:
        return Section(argument, TOPICS[argument], blocks)
    alert = Alert("The MCMC run did not converge. What follows shows the run, and is not a result.")
    return Section(argument, f"{TOPICS[argument]} (not converged)", [alert, *blocks])


def _heading(result: "Bootstrap | Forecast") -> str:
    return result._summary().heading.removeprefix(result.fit._caveat)


def _tables(result: Displayed, heading: str, more: str) -> list[Table]:
    return [table(f"{heading.rstrip('.')}. {more}", frame) for frame in result._summary().tables]


def _draw_profile(result: "Profile", axes: Axes) -> None:
    plot.profile(result, ax=axes)


def _ranges(found: Mapping[str, tuple[float, Interval]]) -> str:
    parts = []
    for name, (estimate, interval) in found.items():
        _, low, high = rounded(estimate, interval)
        remark = f" ({interval.remark})" if interval.remark else ""
        parts.append(f"{name} from {low} to {high}{remark}")
    return first_few(parts)


def _forecast_conclusion(result: "Forecast") -> str:
    if not result.converged:
        return "It rests on an MCMC run that did not converge. Do not use it."
    from fitpop.inference import on_extinction

    last = result.table
    if result._groups:
        last = last.assign(series=last["series"] + " in " + last["group"])
    last = last.groupby("series", sort=False).tail(1)
    parts = []
    for label, time, *values in last[["series", "time", "median", "low", "high"]].to_numpy():
        median, low, high = (number(value, 3) for value in values)
        when = cell(time) if isinstance(time, pd.Timestamp) else f"t = {cell(time)}"
        parts.append(
            f"{label} at {when} is {median} ({percent(result.level)} band {low} to {high})"
        )
    opening = f"With {result._scenario}, the" if result.change else "The"
    return " ".join([f"{opening} curve of {first_few(parts)}.", *on_extinction(result.extinction)])


def _prior(param: Param) -> str:
    bounds = f"between {number(param.lower)} and {number(param.upper)}".replace("inf", "∞")
    prior: Any = param.prior
    if prior is None:
        return f"flat {bounds}"
    if not hasattr(prior, "dist"):
        return f"{type(prior).__name__}, {bounds}"
    given = [*map(number, prior.args), *(f"{k}={number(v)}" for k, v in prior.kwds.items())]
    return f"{prior.dist.name}({', '.join(given)}), {bounds}"
