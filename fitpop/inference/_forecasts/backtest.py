"""How good a problem's forecasts would have been."""

import math
import numbers
from collections.abc import Iterable, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fitpop._core import limits
from fitpop._core.arrays import Floats
from fitpop._core.display import Summary, first_few, number
from fitpop._core.doubts import warn
from fitpop._core.errors import (
    FitpopError,
    SettingError,
    SolverError,
    positive_number,
    shorten,
    whole_number,
)
from fitpop._core.parallel import run_tasks
from fitpop.fitting import Fit, FromFit, quiet_fit
from fitpop.inference._draws.horizon import at_times, of_rows
from fitpop.inference._forecasts.forecast import Request, quiet_forecast
from fitpop.inference._forecasts.hubverse import QUANTILES, hub_table
from fitpop.inference._intervals.assumptions import require_estimate, require_whole
from fitpop.inference._intervals.bootstrap import PARAMETRIC, quiet_bootstrap
from fitpop.inference._intervals.interval import checked_level, percent
from fitpop.likelihood import Series
from fitpop.parameters import Covariate, Steps
from fitpop.problem import Problem
from fitpop.solvers import distinct, usual_gap

_MOST_ORIGINS = 10_000
# The default horizon, in the data's usual gaps. It is also at most this share of their span.
_DAYS_AHEAD, _ROWS_AHEAD, _SHARE_AHEAD = 14, 4, 0.25
# Default origins leave this share of the data to the first refit.
_FIRST_SHARE = 1 / 3
_COLUMNS = [
    "origin", "series", "time", "horizon", "observed", "median", "low", "high", "score",
    "baseline", "baseline_low", "baseline_high", "baseline_score",
]  # fmt: skip
WEEK = 7.0


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(FromFit):
    """Forecasts from past times, scored against what followed.

    Attributes:
        baseline: The rule that they are set against, in words.
        table: A row for each `origin`, `series` and later `time`, after any `group`. `horizon`
            counts the data's usual gaps. `median`, `low` and `high` forecast the `observed` value,
            and `score` is their weighted interval score. `baseline`, `baseline_low`,
            `baseline_high` and `baseline_score` are the same of the baseline.
        warnings: A sentence on each doubt.
    """

    fit: Fit
    horizon: float
    level: float
    seed: int
    baseline: str
    table: pd.DataFrame
    warnings: tuple[str, ...]
    # For each row of `table`, the forecast's `QUANTILES`.
    _quantiles: Floats

    @property
    def coverage(self) -> float:
        """The share of the observed values that the bands held."""
        return float(_is_held(self.table).mean())

    @property
    def baseline_coverage(self) -> float:
        return float(_is_held(self.table, "baseline_").mean())

    @property
    def relative_score(self) -> float:
        """The mean score over the baseline's: below 1 is better. Series count equally."""
        return _relative(self.table)

    @property
    def scores(self) -> pd.DataFrame:
        """For each series and horizon: the coverage and the mean score, beside the baseline's."""
        held = self.table.assign(
            coverage=_is_held(self.table), baseline_coverage=_is_held(self.table, "baseline_")
        )
        columns = ["coverage", "baseline_coverage", "score", "baseline_score"]
        means = held.groupby(["series", "horizon"])[columns].mean()
        return means.assign(relative_score=means["score"] / means["baseline_score"]).reset_index()

    def to_hubverse(
        self, *, target: str | None = None, location: str | None = None
    ) -> pd.DataFrame:
        """As `Forecast.to_hubverse`, with each origin as a `reference_date`."""
        rows = self.table.join(pd.DataFrame(self._quantiles, columns=list(QUANTILES)))
        return hub_table(rows.drop_duplicates(list(rows.loc[:, :"time"])), target, location)

    @property
    def _conclusion(self) -> str:
        return (
            f"The forecasts score {number(self.relative_score, 2)} times what {self.baseline} "
            f"does; lower is better. Their {percent(self.level)} bands held {self.coverage:.0%} of "
            f"{len(self.table):,} values, and the baseline's {self.baseline_coverage:.0%}."
        )

    def _summary(self) -> Summary:
        table = self.scores
        for column in table.columns[2:]:
            show: Any = "{:.0%}".format if "coverage" in column else lambda one: number(one, 3)
            table[column] = table[column].map(show)
        table.columns = [column.replace("_", " ") for column in table.columns]
        heading = f"Backtest: forecasts from {self.table['origin'].nunique():,} past times"
        return Summary(self.fit._caveat + heading, (table,), (self._conclusion, *self.warnings))


def backtest(
    fit: Fit,
    horizon: float | None = None,
    *,
    origins: int | Iterable[object] = 10,
    level: float = 0.9,
    replicates: int = 40,
    starts: int = 1,
    seed: int = 0,
    executor: Executor | None = None,
) -> Backtest:
    """Refit to the data as they stood at past times, forecast, and score against what followed.

    Each refit begins at the problem's own start and chooses its own smoothness. It sees no later
    row, value of a covariate or step of `Steps`. Fixed values and events are taken as known.

    Args:
        fit: It gives the problem, the optimiser and whether priors count. No estimate is used.
        horizon: How far ahead, in the model's time. By default 14 days, or else four rows.
        origins: The times to forecast from, as numbers or dates. Or how many at most, evenly
            spaced over the later two thirds of the data.
        level: Of the bands whose coverage is counted. The score uses 23 quantiles.
        replicates: Of the bootstrap behind each forecast.
        starts: How many searches each refit runs.
        seed: The same seed gives the same result.
        executor: Where the origins run, instead of this machine's cores.
    """
    if not isinstance(fit, Fit):
        raise SettingError(f"backtest needs the result of fp.fit(problem), not {shorten(fit)}.")
    require_whole(fit, "backtest")
    if fit.monte_carlo:
        raise SettingError(
            f"A backtest would take too many fits by {fit.problem.solver}: run it on a fit with "
            "fp.LinearNoise()."
        )
    problem, times = fit.problem, _scored_times(fit.problem)
    gap = usual_gap(problem._objective.series[0].output.times)
    if horizon is None:
        usual = _DAYS_AHEAD if is_daily(problem, gap) else _ROWS_AHEAD
        horizon = gap * max(min(usual, math.floor(_SHARE_AHEAD * len(times))), 1)
    trial = Trial(
        problem, fit.optimizer, fit.priors, whole_number("starts", starts),
        positive_number("horizon", horizon), checked_level(level),
        whole_number("replicates", replicates, least=2, most=limits.REPLICATES),
        whole_number("seed", seed, least=0),
    )  # fmt: skip
    chosen = _origins(problem, origins, times, trial.horizon, is_daily(problem, gap))
    found = list(run_tasks(trial.at, chosen.tolist(), label="Backtest", executor=executor))
    reasons = {
        problem._timeline.describe(origin): one
        for origin, one in zip(chosen, found, strict=True)
        if isinstance(one, str)
    }
    first = "At {}: {}".format(*next(iter(reasons.items()))) if reasons else ""
    if len(reasons) == len(found):
        raise SolverError(f"No origin gave a forecast. {first}")
    rows = pd.concat([one for one in found if not isinstance(one, str)], ignore_index=True)
    if rows["score"].isna().any():
        raise SettingError(
            "A series with weights has no band for a new observation, so its forecasts cannot be "
            "scored. Give it a noise model."
        )
    table = rows[["group"] * bool(problem.groups) + _COLUMNS]
    table = table.set_axis(list(table.columns), axis=1)
    baseline = f"repeating the last {'week' if is_daily(problem, gap) else 'value'}"
    doubts = _doubts(table, trial.level, baseline)
    if reasons:
        doubts.append(
            f"{len(reasons):,} of {len(found):,} origins gave no forecast and are not scored, "
            f"which may flatter the result: {first_few(list(reasons))}. {first}"
        )
    warn(doubts)
    quantiles = rows[list(QUANTILES)].to_numpy()
    return Backtest(
        fit, trial.horizon, trial.level, trial.seed, baseline, table, tuple(doubts), quantiles
    )


def _scored_times(problem: Problem) -> Floats:
    """On the clock of the whole table."""
    times = []
    for part in problem._objective.parts:
        timeline = problem._groups.get(part.label, problem)._timeline
        times += [timeline.shown(one.output.times) for one in part.objective.series]
    return distinct(
        problem._timeline.times_of(pd.Series(np.unique(np.concatenate(times))), "A time")
    )


def _origins(problem: Problem, given: Any, times: Floats, horizon: float, daily: bool) -> Floats:
    describe = problem._timeline.describe
    if isinstance(given, numbers.Integral):
        count = whole_number("origins", given, most=_MOST_ORIGINS)
        later = times[int(_FIRST_SHARE * len(times)) :]
        room = later[later + horizon <= times[-1] + 1e-9 * horizon]
        if not room.size:
            raise SettingError(
                f"A horizon of {horizon:g} does not fit into the later two thirds of the data, "
                f"{describe(later[0])} to {describe(times[-1])}. Shorten it, or list the origins."
            )
        stride = math.ceil(len(room) / count)
        stride = math.ceil(stride / WEEK) * int(WEEK) if daily and stride > WEEK / 2 else stride
        return np.asarray(room[::-stride][::-1])
    if isinstance(given, str) or not np.iterable(given) or not len(listed := list(given)):
        raise SettingError(f"origins is a count or a list of times, not {shorten(given)}.")
    chosen = np.unique(problem._timeline.times_of(listed, "One of origins"))
    for origin in chosen[(chosen < times[0]) | (chosen >= times[-1])][:1]:
        raise SettingError(
            f"The origin {describe(origin)} needs data before and after it, and they run from "
            f"{describe(times[0])} to {describe(times[-1])}."
        )
    return np.asarray(chosen)


def _is_held(table: pd.DataFrame, prefix: str = "") -> "pd.Series[bool]":
    return table["observed"].between(table[f"{prefix}low"], table[f"{prefix}high"])


def _relative(table: pd.DataFrame) -> float:
    """The geometric mean over series, whose units differ."""
    sums = table.groupby("series")[["score", "baseline_score"]].sum().to_numpy()
    with np.errstate(all="ignore"):
        return float(np.exp(np.log(sums[:, 0] / sums[:, 1]).mean()))


def _doubts(table: pd.DataFrame, level: float, baseline: str) -> list[str]:
    sentences, coverage = [], _is_held(table).mean()
    losing = {label: _relative(rows) for label, rows in table.groupby("series", sort=False)}
    for label, ratio in losing.items():
        if not ratio < 1:
            sentences.append(
                f"The baseline wins for {shorten(label)}: {baseline} forecast it at least as well "
                f"as the model, whose score is {number(ratio, 3)} times as high."
            )
    if 1 - coverage > 2 * (1 - level):
        sentences.append(
            f"The {percent(level)} bands held only {coverage:.0%} of the values, so this problem's "
            "forecasts are too sure of themselves."
        )
    return sentences


class Trial(NamedTuple):
    """All that the forecasts share. The fit is not here, as nothing of it may be used."""

    problem: Problem
    optimizer: str
    priors: bool
    starts: int
    horizon: float
    level: float
    replicates: int
    seed: int

    def at(self, origin: float) -> pd.DataFrame | str:
        """A row for each value within the horizon, or else why there is no forecast."""
        try:
            return self._scored(origin)
        except FitpopError as error:
            return str(error)

    def _scored(self, origin: float) -> pd.DataFrame:
        problem = as_known_at(self.problem, origin)
        fit = quiet_fit(problem, self.optimizer, self.starts, self.seed, priors=self.priors)
        require_estimate(fit, "the forecast", "The refit")
        requests, targets = [], []
        for part, own in fit._parts:
            whole = self.problem._groups.get(part.label, self.problem)
            now = _own_time(self.problem, whole, origin)
            later = {one.label: one for one in whole._objective.series}
            pairs = [(one, later[one.label]) for one in own._objective.series]
            targets.append([self._targets(whole, past, full, now) for past, full in pairs])
            times = np.unique(np.concatenate([one["t"] for one in targets[-1]]))
            outputs = [_asked(past, full, times) for past, full in pairs if times.size]
            requests.append(Request(outputs, {}, times[-1]) if times.size else None)
        if not any(requests):
            raise SolverError("No value lies within the horizon.")
        refits = quiet_bootstrap(fit, self.replicates, PARAMETRIC, self.seed, None)
        ahead = quiet_forecast(refits, requests, self.level, self.seed)._ahead
        found = pd.concat(
            one.assign(group=part.label)
            for (part, _), each in zip(fit._parts, targets, strict=True)
            for one in each
            if len(one)
        )
        keys = ["group", "series", "time"][0 if problem.groups else 1 :]
        rows = ahead.drop(columns=["low", "high", "horizon"]).merge(found, on=keys)
        return rows.assign(
            origin=self.problem._timeline.shown(np.array([origin]))[0],
            median=rows[0.5],
            score=weighted_interval_score(
                rows[list(QUANTILES)].to_numpy(), rows["observed"].to_numpy()
            ),
        ).rename(columns={"new_low": "low", "new_high": "high"})

    def _targets(self, problem: Problem, past: Series, full: Series, now: float) -> pd.DataFrame:
        """The values to forecast, with the baseline's forecast of them and its score."""
        gap, every = usual_gap(full.output.times), full.output.times
        within = (every > now + 1e-9 * gap) & (every <= now + self.horizon + 1e-9 * gap)
        times, observed = every[within], full.observed[within]
        if not times.size:
            return pd.DataFrame({"t": times})
        shares = [0.5, 0.5 - self.level / 2, 0.5 + self.level / 2, *QUANTILES]
        period = WEEK if is_daily(problem, gap) else gap
        baseline = repeated(past.output.times, past.observed, times, period, shares)
        return pd.DataFrame(
            {
                "series": full.label,
                "t": times,
                "time": problem._timeline.shown(times),
                "horizon": np.ceil((times - now) / gap - 0.25).clip(min=1).astype(int),
                "observed": observed,
                "baseline": baseline[:, 0],
                "baseline_low": baseline[:, 1],
                "baseline_high": baseline[:, 2],
                "baseline_score": weighted_interval_score(baseline[:, 3:], observed),
            }
        )


def is_daily(problem: Problem, gap: float) -> bool:
    has_days = problem._timeline.origin is not None or any(o.weekday for o in problem.observe)
    return has_days and abs(gap - 1) < 0.1


def as_known_at(problem: Problem, origin: float) -> Problem:
    """Without later rows, later values of covariates, and later steps."""
    timeline, slack = problem._timeline, 1e-12 * abs(origin)
    params: dict[str, Any] = {}
    for name, given in problem.params.items():
        if isinstance(given, Covariate) and given.values is not None:
            times = timeline.times_of(given.times, f"A time of {name}")
            kept = np.flatnonzero(times <= max(origin + slack, times.min())).tolist()
            moments, values = [given.times[at] for at in kept], [given.values[at] for at in kept]
            params[name] = Covariate(moments, values, between=given.between)
        elif isinstance(given, Steps):
            times = timeline.times_of([getattr(at, "start", at) for at in given.at], name)
            count = int(np.sum(times < origin))
            levels = given._levels[: count + 1]
            params[name] = Steps(levels, given.at[:count]) if count else levels[0]
    return problem.replace(data=problem.data[timeline.times <= origin + slack], params=params)


def _own_time(whole: Problem, group: Problem, time: float) -> float:
    """Groups with a t0 of their own count their days from it."""
    if whole._timeline.origin is None:
        return time
    return group._timeline.time_of(
        pd.Timestamp(whole._timeline.shown(np.array([time]))[0]), "A time"
    )


def _asked(past: Series, full: Series, times: Floats) -> Any:
    """A row is forecast for its own window."""
    usual = at_times(past.output, times)
    return replace(usual, opens=of_rows(full.output.times, full.output.opens, times, usual.opens))


def weighted_interval_score(quantiles: Floats, observed: Floats) -> Floats:
    """For each row of `QUANTILES`. It is twice their mean pinball loss, and lower is better."""
    miss = observed[:, None] - quantiles
    return np.asarray(2 * np.mean(miss * (np.array(QUANTILES) - (miss < 0)), axis=1))


def repeated(
    known: Floats, values: Floats, times: Floats, period: float, shares: Sequence[float]
) -> Floats:
    """By time and share, the quantiles of repeating the last `period` of `values`.

    Around the repeated value lie the errors that this rule has made so far, with either sign.
    """
    slack = 1e-9 * period

    def latest(moments: Floats) -> Floats:
        return values.take((np.searchsorted(known, moments + slack) - 1).clip(min=0))

    lags = period * np.ceil((times - known[-1] - slack) / period)
    spreads = {}
    for lag in np.unique(lags):
        errors = (values - latest(known - lag))[known - lag > known[0] - slack]
        spreads[lag] = np.quantile([*errors, *-errors] or [0.0], shares)
    quantiles = latest(times - lags)[:, None] + np.array([spreads[lag] for lag in lags])
    return np.asarray(quantiles.clip(min=0) if values.min() >= 0 else quantiles)
