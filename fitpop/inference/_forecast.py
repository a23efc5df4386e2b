"""Bands for the model's curve and for new observations."""

from collections.abc import Iterable, Mapping
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
import pandas as pd

from fitpop._core.arrays import Floats
from fitpop._core.display import Summary, number
from fitpop._core.errors import SettingError, SolverError, shorten, warn, whole_number
from fitpop.fitting import Fit
from fitpop.fitting._result import FromFit
from fitpop.inference._assumptions import require_estimate
from fitpop.inference._bands import Draws, bands, noise_inputs
from fitpop.inference._bootstrap import PARAMETRIC, Bootstrap, quiet_bootstrap
from fitpop.inference._horizon import at_times, last_observed, wanted_change, wanted_outputs
from fitpop.inference._interval import USUAL_LEVEL, checked_level, percent
from fitpop.inference._projection import Projection
from fitpop.likelihood._predictor import Output
from fitpop.model._expression import Expression

_REFITS = 500
_MOST_DRAWS = 2_000
_CURVE_POINTS = 200
_ENTANGLED = 0.9


class _Sampled(Protocol):
    """What a forecast needs of a posterior."""

    @property
    def fit(self) -> Fit: ...
    @property
    def draws(self) -> pd.DataFrame: ...
    @property
    def converged(self) -> bool: ...


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(FromFit):
    """Pointwise bands for each observed series.

    Attributes:
        source: Where the draws came from: "bootstrap" or "posterior".
        table: A row for each series and time. `median`, `low` and `high` are of the model's
            curve; `new_low` and `new_high` are of a new observation. For incidence, `window` is
            the length of time that the row counts.
        change: The new value of each changed parameter, as text.
        at: When the change starts, as a number or a date; None without a change.
        converged: False if the draws are from a posterior that has not converged.
        warnings: A sentence on each doubt.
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

    @property
    def at(self) -> float | pd.Timestamp | None:
        if not self.change:
            return None
        shown = self.problem._timeline.shown(np.array([self._at]))[0]
        return self._at if self.problem._timeline.origin is None else pd.Timestamp(shown)

    @property
    def _scenario(self) -> str:
        changes = ", ".join(f"{name} → {new}" for name, new in self.change.items())
        timeline = self.problem._timeline
        clock = "t = " if timeline.origin is None else ""
        return changes and f"{changes}, from {clock}{timeline.describe(self._at)}"

    def _summary(self) -> Summary:
        last = self.problem._timeline.shown(np.array([last_observed(self.problem)]))[0]
        ahead = self.table["time"] > last
        table = (self.table[ahead] if ahead.any() else self.table).drop(columns="window")
        for column in table.columns[2:]:
            table[column] = table[column].map(lambda value: number(value, 4))
        table.columns = ["series", "time", "median", "low", "high", "new, low", "new, high"]
        heading = f"Forecast with {percent(self.level)} bands, from a {self.source}"
        heading += " that has NOT CONVERGED" * (not self.converged)
        return Summary(
            f"{self.fit._caveat}{heading}\n{self._scenario}".strip(), (table,), self.warnings
        )


def forecast(
    source: Fit | Bootstrap | _Sampled,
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
        source: A bootstrap, a posterior, or a fit, which is first bootstrapped 500 times.
        until: The last time, as a number or a date. By default, a quarter past the data's span.
        times: The times to report, in place of the data's own carried on to `until`.
        change: New values of parameters: numbers, or expressions of the old values such as
            "0.5 * beta", which each draw works out for itself.
        at: When the change starts. By default, at the last observation. At t0, it changes the
            initial states as well.
        level: The share of the draws that a band holds.
        seed: The same seed gives the same bands.
        executor: Where the refits of a fit run, instead of this machine's cores.
    """
    fit = _fit_of(source)
    problem, objective = fit.problem, fit._objective
    level, seed = checked_level(level), whole_number("seed", seed, least=0)
    outputs = wanted_outputs(problem, until, times)
    changes, start = wanted_change(problem, change, at, max(o.times[-1] for o in outputs))
    if isinstance(source, Fit):
        source = quiet_bootstrap(fit, _REFITS, PARAMETRIC, seed, executor)
    rng = np.random.default_rng(seed)
    points = source.draws[list(objective.names)].to_numpy(float)
    if len(points) > _MOST_DRAWS:
        points = rng.choice(points, _MOST_DRAWS, replace=False)
    drawn = [_filled_in(output, start) for output in outputs]
    # After the series come the states and counts that their noise uses.
    parts = [noise_inputs(one, objective.layout.scalars) for one in drawn]
    asked = [*drawn, *(one for part in parts for one in part.values())]
    projection = Projection(objective, asked, changes, start, fit.smoothness)
    points, means, doubts = _solved(projection, projection.extended(points, rng))
    doubts += projection.doubts
    points = points[:, : len(objective.names)]
    draws = Draws(fit, points, isinstance(source, Bootstrap), projection, seed)
    curves, tables, inputs = [], [], iter(means[len(drawn) :])
    for place, (series, output) in enumerate(zip(objective.series, drawn, strict=True)):
        known = {name: next(inputs) for name in parts[place]}
        curve = bands(draws, series, output, means[place], known, level)
        doubts += _on_columns(series.label, output)
        curves.append(curve.assign(series=place))
        table = curve[np.isin(output.times, outputs[place].times)]
        table = table.assign(time=problem._timeline.shown(table["time"].to_numpy()))
        tables.append(table.assign(series=series.label)[["series", *curve.columns]])
    table = pd.concat(tables, ignore_index=True)
    doubts = _on_source(source) + doubts + _on_change(draws, changes) + _on_weights(table)
    warn(doubts)
    return Forecast(
        fit=fit,
        source="bootstrap" if isinstance(source, Bootstrap) else "posterior",
        level=level,
        seed=seed,
        table=table,
        change={name: new.text for name, new in changes.items()},
        converged=isinstance(source, Bootstrap) or bool(source.converged),
        warnings=tuple(doubts),
        _at=start,
        _curve=pd.concat(curves, ignore_index=True),
    )


def _fit_of(source: Any, verb: str = "forecast") -> Fit:
    if isinstance(source, Fit):
        require_estimate(source, verb)
        return source
    fit = getattr(source, "fit", None)
    is_posterior = hasattr(source, "draws") and hasattr(source, "converged")
    if not (isinstance(fit, Fit) and (is_posterior or isinstance(source, Bootstrap))):
        raise SettingError(
            f"{verb} needs the result of fp.fit, fp.bootstrap or fp.sample, "
            f"not a {type(source).__name__}."
        )
    if len(source.draws) < 2:
        raise SettingError("The posterior has no draws to forecast from. Sample for longer.")
    return fit


def _filled_in(output: Output, change_at: float) -> Output:
    """The output at enough times to draw. Incidence is drawn in its own windows."""
    if output.is_by_row:
        return output
    first, last = output.times[[0, -1]]
    between = [*np.linspace(first, last, _CURVE_POINTS), np.clip(change_at, first, last)]
    return at_times(output, np.union1d(output.times, between))


def _solved(projection: Projection, points: Floats) -> tuple[Floats, list[Floats], list[str]]:
    """The draws at which the model runs, their curves, and a sentence on the others."""
    means = projection.means(points)
    sound = np.isfinite(np.hstack(means)).all(axis=1)
    if sound.all():
        return points, means, []
    failed = f"The model fails for {np.sum(~sound):,} of {len(points):,} draws"
    reason = projection.explain(points[sound.argmin()])
    if sound.mean() < 0.5:
        raise SolverError(f"{failed}. The first: {reason}")
    sentence = (
        f"{failed}, which the bands leave out, so they may be too narrow. The first: {reason}"
    )
    return points[sound], [mean[sound] for mean in means], [sentence]


def _on_source(source: Bootstrap | _Sampled) -> list[str]:
    if isinstance(source, Bootstrap):
        loose = ", ".join(name for name, error in source.fit.stderr.items() if error == np.inf)
        unexplored = (
            f"The data do not determine {loose}, and refits do not explore that. Where a forecast "
            "depends on it the bands are too narrow. Fix a parameter, or give priors and sample."
        )
        return [*source.warnings, *[unexplored] * bool(loose)]
    unconverged = (
        "The posterior has not converged, so these bands cannot be trusted. Sample for longer."
    )
    return [unconverged] * (not source.converged) + list(source.fit.misfits)


def _on_change(draws: Draws, changes: Mapping[str, Expression]) -> list[str]:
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


def _on_columns(label: str, output: Output) -> list[str]:
    return [
        f"{shorten(label)} uses the column {shorten(name)}, which the forecast holds at its last "
        f"value, {column.at(output.times[-1:])[0]:g}. For other values, add rows with later times "
        f"to the table, in which {shorten(label)} is empty."
        for name, column in output.columns.items()
        if np.ptp(column.values) and output.times[-1] > max([*column.times, *column.other_times])
    ]


def _on_weights(table: pd.DataFrame) -> list[str]:
    return [
        f"{shorten(label)} has weights, and a time that is not in the data has none, so there is "
        "no band for a new observation there. Give the series a noise model to get one."
        for label in table["series"][table["new_low"].isna()].unique()
    ]
