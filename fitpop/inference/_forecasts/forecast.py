"""Bands for the model's curve and for new observations."""

import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from fitpop._core.arrays import Floats
from fitpop._core.display import first_few, number, percent
from fitpop._core.doubts import Doubt, warn
from fitpop._core.errors import SettingError, shorten, whole_number
from fitpop.analysis import dying_out
from fitpop.inference._draws.by_group import Banded, changes_by_group, naming_group
from fitpop.inference._draws.horizon import (
    MOST_TIMES,
    at_times,
    last_observed,
    wanted_change,
    wanted_outputs,
)
from fitpop.inference._draws.observations import bands, noise_inputs
from fitpop.inference._draws.paths import Projection
from fitpop.inference._draws.points import Points, Source, fit_of, points_from
from fitpop.inference._forecasts.hubverse import QUANTILES, hub_table
from fitpop.inference._intervals.interval import USUAL_LEVEL, checked_level
from fitpop.likelihood import Objective, Output
from fitpop.model import Expression, Node
from fitpop.problem import stacked
from fitpop.solvers import usual_gap

_REFITS = 500
_FUTURES = 1_000
_CURVE_POINTS = 200
_ENTANGLED = 0.9


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class Forecast(Banded):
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
        extinction: If the solver follows chance, the `probability` that the states `of` an
            outbreak are all empty at each `time` from the end of the data on. Otherwise None.
    """

    change: Mapping[str, str]
    _at: float
    # For each row of `table`, the `QUANTILES` of a new observation.
    _quantiles: Floats
    # For each row of a group's `table`, the end of its period in model time.
    _ends: Floats
    extinction: pd.DataFrame | None = None

    @property
    def at(self) -> float | pd.Timestamp | None:
        if not self.change:
            return None
        if self._groups:
            return next(one.at for one in self._groups.values() if one.change)
        shown = self.problem._timeline.shown(np.array([self._at]))[0]
        return self._at if self.problem._timeline.origin is None else pd.Timestamp(shown)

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
        """The rows after the data, with their origin, `end`, horizon and the `QUANTILES`."""
        if self._groups:
            return stacked({label: one._ahead for label, one in self._groups.items()})
        problem, last = self.problem, last_observed(self.problem)
        gaps = {
            one.label: usual_gap(
                np.unique([problem._objective.predictor.grid[0], *one.output.times])
            )
            for one in problem._objective.series
        }
        steps = (self._ends - last) / self.table["series"].map(gaps).to_numpy(float)
        quantiles = pd.DataFrame(self._quantiles, columns=list(QUANTILES))
        rows = pd.concat([self.table, quantiles], axis=1).assign(
            origin=problem._timeline.shown(np.array([last]))[0],
            end=problem._timeline.shown(self._ends),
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

    @property
    def _heading(self) -> str:
        heading = f"Forecast with {percent(self.level)} bands, from a {self.source}"
        heading += "" if self.converged else " that has NOT CONVERGED"
        return f"{heading}\n{self._scenario}".strip()

    @property
    def _tables(self) -> tuple[pd.DataFrame, ...]:
        table = self.table if (ahead := self._ahead).empty else ahead
        ends = {"low": "low", "high": "high", "new, low": "new_low", "new, high": "new_high"}
        numbers = {
            name: table[column].map(lambda value: number(value, 4))
            for name, column in ({"median": "median"} | ends).items()
        }
        return (table.loc[:, :"time"].assign(**numbers),)

    @property
    def _notes(self) -> tuple[str, ...]:
        if (table := self.extinction) is None:
            return ()
        amount = _percent(table["probability"].iloc[-1])
        if self._groups:
            rows = table.drop_duplicates("group", keep="last")
            pairs = zip(rows["probability"], rows["group"], strict=True)
            amount = first_few([f"{_percent(share)} in {group}" for share, group in pairs])
        return (
            "The bands start from the states given the data, and include the chance in the "
            f"process. The probability that {table['of'].iloc[0]} has died out by the last time is "
            f"{amount}.",
        )

    @property
    def _conclusions(self) -> tuple[str, ...]:
        if not self.converged:
            return ("It rests on an MCMC run that did not converge. Do not use it.",)
        parts = []
        for group, one in self._each_group.items():
            last = one.table.groupby("series", sort=False).tail(1)
            for label, time, *values in last[
                ["series", "time", "median", "low", "high"]
            ].to_numpy():
                median, low, high = (number(value, 3) for value in values)
                is_date = isinstance(time, pd.Timestamp)
                when = str(time).removesuffix(" 00:00:00") if is_date else f"t = {time:.10g}"
                series = f"{label} in {group}" if group else label
                band = f"{percent(self.level)} band {low} to {high}"
                parts.append(f"{series} at {when} is {median} ({band})")
        opening = f"With {self._scenario}, the" if self.change else "The"
        return (" ".join([f"{opening} curve of {first_few(parts)}.", *self._notes]),)


def forecast(
    source: Source,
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
    fit = fit_of(source, "forecast")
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
    result = quiet_forecast(points_from(source, _REFITS, seed, executor), requests, level, seed)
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
    points: Points, requests: Sequence[Request | None], level: float, seed: int
) -> Forecast:
    """With a request for each group, or None for one to leave out."""
    rng, shares = np.random.default_rng(seed), {}
    points = points.at_most(rng).with_squares()
    for (label, own), request in zip(points.by_group(), requests, strict=True):
        if request is not None:
            with naming_group(label):
                shares[label] = _of_group(own, request, rng, level, seed)
    ends = {label: one.extinction for label, one in shares.items() if one.extinction is not None}
    quantiles = np.vstack([one._quantiles for one in shares.values()])
    extinction = stacked(ends) if ends else None
    return Forecast._joined(
        points.fit, shares, points.doubts, extinction=extinction, _quantiles=quantiles
    )


def _of_group(
    points: Points, request: Request, rng: np.random.Generator, level: float, seed: int
) -> Forecast:
    fit, objective, shown = points.fit, points.fit._objective, points.fit.problem._timeline.shown
    drawn = [_filled_in(output, request.at) for output in request.outputs]
    in_noise = [noise_inputs(output, objective.layout.scalars) for output in drawn]
    watched = _survivors(objective, request.outputs, request.at)
    asked = [*drawn, *(one for inputs in in_noise for one in inputs.values()), *watched]
    projection = Projection(objective, asked, request.changes, request.at, fit.smoothness)
    points, means, doubts = projection.paths(points, rng, _FUTURES)
    curves, tables, rest = [], [], iter(means[len(drawn) :])
    for place, (series, output) in enumerate(zip(objective.series, drawn, strict=True)):
        known = {name: next(rest) for name in in_noise[place]}
        curve = bands(points, projection, series, output, means[place], known, level, seed)
        doubts += _on_columns(series.label, output)
        curves.append(curve.drop(columns=list(QUANTILES)).assign(time=output.dated, series=place))
        table = curve[np.isin(output.times, request.outputs[place].times)]
        table = table.assign(time=request.outputs[place].shown(), series=series.label)
        tables.append(table[["series", *curve.columns]])
    table = pd.concat(tables, ignore_index=True)
    named, extinction = table.drop(columns=list(QUANTILES)), None
    for output in watched:
        ends = {"time": shown(output.times), "probability": (means[-1] < 0.5).mean(axis=0)}
        extinction = pd.DataFrame({"of": output.expression.text, **ends})
    return Forecast(
        fit=fit,
        source=points.kind,
        level=level,
        seed=seed,
        converged=points.converged,
        extinction=extinction,
        table=named.set_axis(list(named.columns), axis=1),
        change={name: new.text for name, new in request.changes.items()},
        _own_doubts=(*doubts, *_on_change(points, request), *_on_weights(table)),
        _at=request.at,
        _curve=pd.concat(curves, ignore_index=True),
        _quantiles=table[list(QUANTILES)].to_numpy(),
        _ends=np.concatenate([output.times for output in request.outputs]),
    )


def _filled_in(output: Output, change_at: float) -> Output:
    """The output at enough times to draw. Incidence is drawn in its own windows."""
    if output.is_by_row:
        return output
    first, last = output.times[[0, -1]]
    between = [*np.linspace(first, last, _CURVE_POINTS), np.clip(change_at, first, last)]
    return at_times(output, np.union1d(output.times, between))


def _on_change(points: Points, request: Request) -> Iterator[Doubt]:
    """A change may miss the initial states, or undo the correlation of two parameters."""
    table = pd.DataFrame(points.values, columns=list(points.fit.params))
    predictor = points.fit._objective.predictor
    for name, new in request.changes.items():
        states = [state for state, start in predictor.initial.items() if name in start.names]
        if states and request.at > predictor.grid[0]:
            finding = (
                f"{name} changes in the rates, but the initial {', '.join(states)} used its old "
                "value, and the states go on from there."
            )
            t0 = points.fit.problem._timeline.describe(predictor.grid[0])
            yield Doubt("change", finding, f"To change both, give at={t0}.", name)
        if name not in table or set(new.names) & set(table):
            continue
        correlation = table.corr()[name].drop(list(request.changes), errors="ignore")
        for other in correlation.index[correlation.abs() > _ENTANGLED][:1]:
            finding = (
                f"{name} is set to {new.text} in every draw while {other}, which the data tie to "
                f"it (correlation {correlation[other]:.3f}), still varies. That widens the bands."
            )
            advice = f'For a relative change, give an expression such as "0.5 * {name}".'
            yield Doubt("change", finding, advice, name)


def _on_columns(label: str, output: Output) -> Iterator[Doubt]:
    for name, column in output.columns.items():
        if np.ptp(column.values) and output.times[-1] > max([*column.times, *column.other_times]):
            yield Doubt(
                "held-column",
                f"{shorten(label)} uses the column {shorten(name)}, which the forecast holds at "
                f"its last value, {column.at(output.times[-1:])[0]:g}.",
                "For other values, add rows with later times to the table, in which "
                f"{shorten(label)} is empty.",
                label,
            )


def _on_weights(table: pd.DataFrame) -> Iterator[Doubt]:
    for label in table["series"][table["new_low"].isna()].unique():
        finding = (
            f"{shorten(label)} has weights, and a time that is not in the data has none, so there "
            "is no band for a new observation there."
        )
        yield Doubt("weights", finding, "Give the series a noise model to get one.", label)


def _survivors(objective: Objective, outputs: Sequence[Output], change_at: float) -> list[Output]:
    """The sum of what may die out, at the times that are run by chance; or else nothing."""
    names = dying_out(objective.predictor.model) if objective.has_process_noise else []
    times = np.unique(np.concatenate([one.times for one in outputs]))
    times = times[times >= min(objective.predictor.grid[-1], change_at)]
    if not (names and times.size):
        return []
    text = " + ".join(names) if len(names) < 5 else f"the sum of {first_few(names, 3)}"
    total = Expression(text, Node("sum", tuple(Node("name", (), name) for name in names)))
    return [Output(total, (), times, times)]


def _percent(share: float) -> str:
    return "under 1%" if share < 0.01 else "over 99%" if share > 0.99 else f"{share:.0%}"
