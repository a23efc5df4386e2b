"""Bands for the model's curve and for new observations."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fitpop._core.arrays import Bools, Floats
from fitpop._core.display import Summary, first_few, number
from fitpop._core.doubts import warn
from fitpop._core.errors import SettingError, SolverError, shorten, whole_number
from fitpop.analysis import dying_out
from fitpop.fitting import Fit, FromFit
from fitpop.inference._draws.bands import Draws, bands, noise_inputs, sums_of_squares
from fitpop.inference._draws.by_group import changes_by_group, naming_group, one_group
from fitpop.inference._draws.horizon import (
    MOST_TIMES,
    at_times,
    last_observed,
    wanted_change,
    wanted_outputs,
)
from fitpop.inference._draws.projection import Projection
from fitpop.inference._draws.source import Sampled, fit_of, on_source
from fitpop.inference._forecasts.hubverse import QUANTILES, hub_table
from fitpop.inference._intervals.bootstrap import PARAMETRIC, Bootstrap, quiet_bootstrap
from fitpop.inference._intervals.interval import USUAL_LEVEL, checked_level, percent
from fitpop.inference._mcmc.sample import sample
from fitpop.likelihood import Objective, Output, by_groups
from fitpop.model import Expression, Node
from fitpop.problem import Problem, stacked
from fitpop.solvers import usual_gap

_REFITS = 500
_MOST_DRAWS = 2_000
_FUTURES = 1_000
_CURVE_POINTS = 200
_ENTANGLED = 0.9


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(FromFit):
    """Pointwise bands for each observed series.

    Attributes:
        source: Where the draws came from: "bootstrap" or "posterior".
        table: A row for each series and time. `median`, `low` and `high` are of the model's
            curve; `new_low` and `new_high` are of a new observation. For incidence, `window` is
            the length of time that the row counts. With groups, the first column is `group`.
        change: The new value of each changed parameter, as text.
        at: When the change starts, as a number or a date; None without a change. Where the
            groups differ in it, this is the first group's.
        converged: False if the draws are from a posterior that has not converged.
        warnings: A sentence on each doubt.
        extinction: If the solver follows chance, the `probability` that the states `of` an
            outbreak are all empty at each `time` from the end of the data on. Otherwise None.
    """

    fit: Fit
    source: str
    level: float
    seed: int
    table: pd.DataFrame
    change: Mapping[str, str]
    converged: bool
    warnings: tuple[str, ...]
    _at: float
    # As `table`, at enough times to draw, with the series by their place and in model time.
    _curve: pd.DataFrame
    # For each row of `table`, the `QUANTILES` of a new observation.
    _quantiles: Floats
    # By label, each group's share. The whole then has no `_curve` of its own.
    _groups: Mapping[str, "Forecast"] = field(default_factory=dict)
    extinction: pd.DataFrame | None = None

    @property
    def at(self) -> float | pd.Timestamp | None:
        if not self.change:
            return None
        if self._groups:
            return next(one.at for one in self._groups.values() if one.change)
        shown = self.problem._timeline.shown(np.array([self._at]))[0]
        return self._at if self.problem._timeline.origin is None else pd.Timestamp(shown)

    def group(self, label: object) -> "Forecast":
        """One group's share, to print or draw."""
        return one_group(self._groups, label)

    def to_hubverse(
        self, *, target: str | None = None, location: str | None = None
    ) -> pd.DataFrame:
        """23 quantiles of each new observation after the data, in the forecast hubs' columns.

        `reference_date` is the last date of the data, and `horizon` counts their usual gaps.

        Args:
            target: In place of the series' label.
            location: By default the group. Without either, there is no such column.
        """
        if not self.converged:
            raise SettingError("The posterior has not converged. Sample for longer, then export.")
        return hub_table(self._ahead, target, location)

    @property
    def _ahead(self) -> pd.DataFrame:
        """The rows after the data, with their origin, their horizon and the `QUANTILES`."""
        if self._groups:
            return stacked({label: one._ahead for label, one in self._groups.items()})
        problem, last = self.problem, last_observed(self.problem)
        gaps = {
            one.label: usual_gap(
                np.unique([problem._objective.predictor.grid[0], *one.output.times])
            )
            for one in problem._objective.series
        }
        times = problem._timeline.times_of(self.table["time"].tolist(), "A time")
        steps = (times - last) / self.table["series"].map(gaps).to_numpy(float)
        quantiles = pd.DataFrame(self._quantiles, columns=list(QUANTILES))
        rows = pd.concat([self.table, quantiles], axis=1).assign(
            origin=problem._timeline.shown(np.array([last]))[0],
            horizon=np.ceil(steps - 0.25).clip(min=1).astype(int),
        )
        return rows[steps > 1e-9].reset_index(drop=True)

    @property
    def _scenario(self) -> str:
        if not self.change:
            return ""
        changes = ", ".join(f"{name} → {new}" for name, new in self.change.items())
        changed = [one for one in self._groups.values() if one.change] or [self]
        if len({one.at for one in changed}) > 1:
            at_ends = all(one._at == last_observed(one.problem) for one in changed)
            when = "last observation" if at_ends else f"t = {changed[0]._at:g}"
            return f"{changes}, from each group's {when}"
        timeline = changed[0].problem._timeline
        clock = "t = " if timeline.origin is None else ""
        return f"{changes}, from {clock}{timeline.describe(changed[0]._at)}"

    def _summary(self) -> Summary:
        table = self.table if (ahead := self._ahead).empty else ahead
        ends = {"low": "low", "high": "high", "new, low": "new_low", "new, high": "new_high"}
        numbers = {
            name: table[column].map(lambda value: number(value, 4))
            for name, column in ({"median": "median"} | ends).items()
        }
        table = table.loc[:, :"time"].assign(**numbers)
        heading = f"Forecast with {percent(self.level)} bands, from a {self.source}"
        heading += " that has NOT CONVERGED" * (not self.converged)
        notes = (*on_extinction(self.extinction), *self.warnings)
        return Summary(f"{self.fit._caveat}{heading}\n{self._scenario}".strip(), (table,), notes)


def forecast(
    source: Fit | Bootstrap | Sampled,
    *,
    until: object = None,
    times: Iterable[object] | None = None,
    change: Mapping[str, float | str] | None = None,
    at: object = None,
    level: float = USUAL_LEVEL,
    seed: int = 0,
    executor: Executor | None = None,
) -> Forecast:
    """Run the model at each draw of the parameters, and take quantiles at each time.

    Args:
        source: A bootstrap, a posterior, or a fit, which is first bootstrapped 500 times. A
            fit by particle filters is first sampled.
        until: The last time, as a number or a date. By default, a quarter past the data's span.
        times: The times to report, in place of the data's own carried on to `until`.
        change: New values of parameters: numbers, or expressions of the old values such as
            "0.5 * beta", which each draw works out for itself. "beta[north]" changes one group.
        at: When the change starts. By default, at the last observation. At t0, it changes the
            initial states as well.
        level: The share of the draws that a band holds.
        seed: The same seed gives the same bands.
        executor: Where the refits of a fit run, instead of this machine's cores.
    """
    fit = fit_of(source)
    level, seed = checked_level(level), whole_number("seed", seed, least=0)
    if isinstance(times, Iterator):  # Each group reads them.
        times = list(itertools.islice(times, MOST_TIMES + 1))
    changes, requests = changes_by_group(fit, change), []
    for (part, own), changed in zip(fit._parts, changes, strict=True):
        with naming_group(part.label):
            outputs = wanted_outputs(own.problem, until, times)
            end, start = (
                max(o.times[-1] for o in outputs),
                at if changed or not any(changes) else None,
            )
            requests.append(Request(outputs, *wanted_change(own.problem, changed, start, end)))
    if isinstance(source, Fit):
        source = (
            sample(fit, seed=seed, executor=executor)
            if fit.monte_carlo
            else quiet_bootstrap(fit, _REFITS, PARAMETRIC, seed, executor)
        )
    result = quiet_forecast(source, requests, level, seed)
    if fit.problem.groups and change:
        result = replace(result, change={name: str(new) for name, new in change.items()})
    warn(result.warnings)
    return result


class Request(NamedTuple):
    """What is wanted of one group, or of a problem without groups."""

    outputs: Sequence[Output]
    changes: Mapping[str, Expression]
    at: float


def quiet_forecast(
    source: Bootstrap | Sampled, requests: Sequence[Request | None], level: float, seed: int
) -> Forecast:
    """With a request for each of the fit's parts, or None for one to leave out."""
    fit, rng, are_refits = source.fit, np.random.default_rng(seed), isinstance(source, Bootstrap)
    points = source.draws[list(fit.params)].to_numpy(float)
    if len(points) > _MOST_DRAWS:
        points = rng.choice(points, _MOST_DRAWS, replace=False)
    squares, freedom = sums_of_squares(fit, points, are_refits)
    shared = {
        "source": "bootstrap" if are_refits else "posterior",
        "level": level,
        "seed": seed,
        "converged": isinstance(source, Bootstrap) or bool(source.converged),
    }
    found = {}
    for (part, own), request in zip(fit._parts, requests, strict=True):
        if request is not None:
            with naming_group(part.label):
                projection = _projection(own, request)
                draws = Draws(
                    own, points[:, part.places], are_refits, projection, seed, squares, freedom
                )
                found[part.label] = _of_one(draws, request, rng, shared)
    first, general = next(iter(found.values())), on_source(source)
    warnings = (*general, *by_groups({label: one.warnings for label, one in found.items()}))
    if not fit.problem.groups:
        return replace(first, warnings=warnings)
    ends = {label: one.extinction for label, one in found.items() if one.extinction is not None}
    return replace(
        first,
        fit=fit,
        table=stacked({label: one.table for label, one in found.items()}),
        warnings=warnings,
        extinction=stacked(ends) if ends else None,
        _curve=first._curve[:0],
        _quantiles=np.vstack([one._quantiles for one in found.values()]),
        _groups={k: replace(one, warnings=(*general, *one.warnings)) for k, one in found.items()},
    )


def _projection(fit: Fit, request: Request) -> Projection:
    """After the series come the states and counts that their noise uses, and what may die out."""
    drawn = [_filled_in(output, request.at) for output in request.outputs]
    scalars = fit._objective.layout.scalars
    asked = [*drawn, *(one for output in drawn for one in noise_inputs(output, scalars).values())]
    asked += survivors(fit._objective, request.outputs, request.at)
    return Projection(fit._objective, asked, request.changes, request.at, fit.smoothness)


def _of_one(
    draws: Draws, request: Request, rng: np.random.Generator, shared: Mapping[str, Any]
) -> Forecast:
    fit, projection, objective = draws.fit, draws.projection, draws.fit._objective
    # Few refits need not mean few futures.
    repeats = max(_FUTURES // len(draws.points), 1) if projection.varies else 1
    rows = np.tile(np.arange(len(draws.points)), repeats)
    sound, means, doubts = _solved(projection, projection.extended(draws.points[rows], rng))
    draws = draws._replace(points=draws.points[rows[sound]], squares=draws.squares[rows[sound]])
    doubts += projection.doubts
    curves, tables, inputs = [], [], iter(means[len(objective.series) :])
    for place, (series, wanted) in enumerate(zip(objective.series, request.outputs, strict=True)):
        output = _filled_in(wanted, request.at)
        known = {name: next(inputs) for name in noise_inputs(output, objective.layout.scalars)}
        curve = bands(draws, series, output, means[place], known, shared["level"])
        doubts += on_columns(series.label, output)
        curves.append(curve.drop(columns=list(QUANTILES)).assign(series=place))
        table = curve[np.isin(output.times, wanted.times)]
        table = table.assign(time=fit.problem._timeline.shown(table["time"].to_numpy()))
        tables.append(table.assign(series=series.label)[["series", *curve.columns]])
    table = pd.concat(tables, ignore_index=True)
    named = table.drop(columns=list(QUANTILES))
    watched = survivors(objective, request.outputs, request.at)
    return Forecast(
        fit=fit,
        extinction=extinction_table(watched[0], means[-1], fit.problem) if watched else None,
        table=named.set_axis(list(named.columns), axis=1),
        change={name: new.text for name, new in request.changes.items()},
        warnings=(*doubts, *on_change(draws, request.changes), *on_weights(table)),
        _at=request.at,
        _curve=pd.concat(curves, ignore_index=True),
        _quantiles=table[list(QUANTILES)].to_numpy(),
        **shared,
    )


def _filled_in(output: Output, change_at: float) -> Output:
    """The output at enough times to draw. Incidence is drawn in its own windows."""
    if output.is_by_row:
        return output
    first, last = output.times[[0, -1]]
    between = [*np.linspace(first, last, _CURVE_POINTS), np.clip(change_at, first, last)]
    return at_times(output, np.union1d(output.times, between))


def _solved(projection: Projection, points: Floats) -> tuple[Bools, list[Floats], list[str]]:
    """The draws at which the model runs, their curves, and a sentence on the others."""
    means = projection.means(points)
    sound = np.asarray(np.isfinite(np.hstack(means)).all(axis=1))
    if sound.all():
        return sound, means, []
    failed = f"The model fails for {np.sum(~sound):,} of {len(points):,} draws"
    reason = projection.explain(points[sound.argmin()])
    if sound.mean() < 0.5:
        raise SolverError(f"{failed}. The first: {reason}")
    sentence = (
        f"{failed}, which the bands leave out, so they may be too narrow. The first: {reason}"
    )
    return sound, [mean[sound] for mean in means], [sentence]


def on_change(draws: Draws, changes: Mapping[str, Expression]) -> list[str]:
    """A change may miss the initial states, or undo the correlation of two parameters."""
    table = pd.DataFrame(draws.points, columns=list(draws.fit.params))
    sentences = []
    predictor = draws.fit._objective.predictor
    for name, new in changes.items():
        states = [state for state, start in predictor.initial.items() if name in start.names]
        if states and draws.projection.at > predictor.grid[0]:
            t0 = draws.fit.problem._timeline.describe(predictor.grid[0])
            sentences.append(
                f"{name} changes in the rates, but the initial {', '.join(states)} used its old "
                f"value, and the states go on from there. To change both, give at={t0}."
            )
        if name not in table or set(new.names) & set(table):
            continue
        correlation = table.corr()[name].drop(list(changes), errors="ignore")
        for other in correlation.index[correlation.abs() > _ENTANGLED][:1]:
            sentences.append(
                f"{name} is set to {new.text} in every draw while {other}, which the data tie to "
                f"it (correlation {correlation[other]:.3f}), still varies. That widens the bands. "
                f'For a relative change, give an expression such as "0.5 * {name}".'
            )
    return sentences


def on_columns(label: str, output: Output) -> list[str]:
    return [
        f"{shorten(label)} uses the column {shorten(name)}, which the forecast holds at its last "
        f"value, {column.at(output.times[-1:])[0]:g}. For other values, add rows with later times "
        f"to the table, in which {shorten(label)} is empty."
        for name, column in output.columns.items()
        if np.ptp(column.values) and output.times[-1] > max([*column.times, *column.other_times])
    ]


def on_weights(table: pd.DataFrame) -> list[str]:
    return [
        f"{shorten(label)} has weights, and a time that is not in the data has none, so there is "
        "no band for a new observation there. Give the series a noise model to get one."
        for label in table["series"][table["new_low"].isna()].unique()
    ]


def survivors(objective: Objective, outputs: Sequence[Output], change_at: float) -> list[Output]:
    """The sum of what may die out, at the times that are run by chance; or else nothing."""
    names = dying_out(objective.predictor.model) if objective.has_process_noise else []
    times = np.unique(np.concatenate([one.times for one in outputs]))
    times = times[times >= min(objective.predictor.grid[-1], change_at)]
    if not (names and times.size):
        return []
    text = " + ".join(names) if len(names) < 5 else f"the sum of {first_few(names, 3)}"
    total = Expression(text, Node("sum", tuple(Node("name", (), name) for name in names)))
    return [Output(total, (), times, times)]


def extinction_table(output: Output, counts: Floats, problem: Problem) -> pd.DataFrame:
    """`counts` are by run and time."""
    times, share = problem._timeline.shown(output.times), (counts < 0.5).mean(axis=0)
    return pd.DataFrame({"of": output.expression.text, "time": times, "probability": share})


def on_extinction(table: pd.DataFrame | None) -> tuple[str, ...]:
    if table is None:
        return ()
    if "group" in table:
        rows = table.drop_duplicates("group", keep="last")
        pairs = zip(rows["probability"], rows["group"], strict=True)
        amount = first_few([f"{_percent(share)} in {group}" for share, group in pairs])
    else:
        amount = _percent(table["probability"].iloc[-1])
    return (
        "The bands start from the states given the data, and include the chance in the process. "
        f"The probability that {table['of'].iloc[0]} has died out by the last time is {amount}.",
    )


def _percent(share: float) -> str:
    return "under 1%" if share < 0.01 else "over 99%" if share > 0.99 else f"{share:.0%}"
