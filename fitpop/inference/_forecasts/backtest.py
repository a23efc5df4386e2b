"""How good a problem's forecasts would have been."""

import math
import numbers
from collections.abc import Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fitpop._core import limits
from fitpop._core.arrays import Bools, Floats
from fitpop._core.display import first_few, number, percent
from fitpop._core.doubts import Doubt, Heir, warn
from fitpop._core.errors import (
    FitpopError,
    SettingError,
    SolverError,
    positive_number,
    shorten,
    whole_number,
)
from fitpop._core.parallel import run_tasks
from fitpop._core.periods import MONTH, WEEK
from fitpop.fitting import Fit, FromFit, quiet_fit, require_fit, require_for
from fitpop.inference._draws.horizon import at_times, of_rows
from fitpop.inference._draws.points import points_from
from fitpop.inference._forecasts.forecast import Request, quiet_forecast
from fitpop.inference._forecasts.hubverse import QUANTILES, hub_table
from fitpop.inference._intervals.interval import checked_level
from fitpop.likelihood import Output, Series
from fitpop.problem import Problem, is_by_day
from fitpop.solvers import distinct

# The default horizon, in the data's usual gaps. It is also at most this share of their span.
_DAYS_AHEAD, _ROWS_AHEAD, _SHARE_AHEAD = 14, 4, 0.25
# Default origins leave this share of the data to the first refit.
_FIRST_SHARE = 1 / 3
_FINAL = 0.98
_COLUMNS = [
    "origin", "series", "time", "horizon", "observed", "median", "low", "high", "score",
    "baseline", "baseline_low", "baseline_high", "baseline_score",
]  # fmt: skip
# The doubts on a past forecast that its score does not show.
_PASSED_ON = {"undescribed", "local-optimum", "set-up", "held-column", "failed-draws"}


@dataclass(frozen=True, eq=False, repr=False)
class Backtest(FromFit):
    """Forecasts from past times, scored against what followed.

    Attributes:
        baseline: The rule that they are set against, in words.
        table: A row for each `origin`, `series` and later `time`, after any `group`. `horizon`
            counts the data's usual gaps. `median`, `low` and `high` forecast the `observed` value,
            and `score` is their weighted interval score. `baseline`, `baseline_low`,
            `baseline_high` and `baseline_score` are the same of the baseline.
    """

    fit: Fit
    horizon: float
    level: float
    seed: int
    baseline: str
    table: pd.DataFrame
    _own_doubts: tuple[Doubt, ...]
    # For each row of `table`, the forecast's `QUANTILES`.
    _quantiles: Floats
    # For each row of `table`, the end of its period as a number or a date.
    _ends: Any
    _heir = Heir.BACKTEST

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
        rows["end"] = self._ends
        return hub_table(rows.drop_duplicates(list(rows.loc[:, :"time"])), target, location)

    @property
    def _conclusions(self) -> tuple[str, ...]:
        return (
            f"The forecasts score {number(self.relative_score, 2)} times what {self.baseline} "
            f"does; lower is better. Their {percent(self.level)} bands held {self.coverage:.0%} of "
            f"{len(self.table):,} values, and the baseline's {self.baseline_coverage:.0%}.",
        )

    _notes = _conclusions

    @property
    def _heading(self) -> str:
        return f"Backtest: forecasts from {self.table['origin'].nunique():,} past times"

    @property
    def _tables(self) -> tuple[pd.DataFrame, ...]:
        table = self.scores
        for column in table.columns[2:]:
            show: Any = "{:.0%}".format if "coverage" in column else lambda one: number(one, 3)
            table[column] = table[column].map(show)
        table.columns = [column.replace("_", " ") for column in table.columns]
        return (table,)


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
    require_for("backtest", fit)
    problem, final = fit.problem, _final_rows(fit)
    times = _scored_times(problem, final)
    first_series = problem._objective.series[0]
    gap = first_series.output.periods.gap
    if horizon is None:
        usual = _DAYS_AHEAD if is_daily(problem, gap) else _ROWS_AHEAD
        horizon = gap * max(min(usual, math.floor(_SHARE_AHEAD * len(times))), 1)
    trial = Trial(
        problem, final, fit.optimizer, fit.priors, whole_number("starts", starts),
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
    first = next((f" At {origin}: " + reason for origin, reason in reasons.items()), "")
    if len(reasons) == len(found):
        raise SolverError("No origin gave a forecast." + first)
    made = [one for one in found if not isinstance(one, str)]
    rows = pd.concat([table for table, _ in made], ignore_index=True)
    if rows["score"].isna().any():
        raise SettingError(
            "A series with weights has no band for a new observation, so its forecasts cannot be "
            "scored. Give it a noise model."
        )
    table = rows[["group"] * bool(problem.groups) + _COLUMNS]
    table = table.set_axis(list(table.columns), axis=1)
    baseline = f"repeating the last {'week' if _is_weekly(problem, first_series) else 'value'}"
    doubts = [*_on_scores(table, trial.level, baseline), *_on_origins([own for _, own in made])]
    if any(one.incomplete for one in problem.observe):
        finding = (
            f"Only rows that are {_FINAL:.0%} complete are scored. Each refit sees its rows as "
            "they are now, with reports that came later, which flatters both scores."
        )
        doubts.append(Doubt("backtest", finding))
    if reasons:
        finding = (
            f"{len(reasons):,} of {len(found):,} origins gave no forecast and are not scored, "
            f"which may flatter the result: {first_few(list(reasons))}."
        )
        doubts.append(Doubt("backtest", finding + first))
    hidden = tuple(doubts), rows[list(QUANTILES)].to_numpy(), rows["end"].to_numpy()
    result = Backtest(fit, trial.horizon, trial.level, trial.seed, baseline, table, *hidden)
    warn(result.warnings)
    return result


def _final_rows(fit: Fit) -> dict[tuple[str, str], Bools]:
    """By group and series, which rows have nearly all their reports."""
    return {
        (part.label, one.label): one.output.completeness(own._objective.named(own._x)) >= _FINAL
        for part, own in fit._parts
        for one in own._objective.series
    }


def _scored_times(problem: Problem, final: Mapping[tuple[str, str], Bools]) -> Floats:
    """Of the final rows, on the clock of the whole table."""
    times = [
        one.output.times[final[label, one.label]] + group._timeline.lag_behind(problem._timeline)
        for label, group in problem._each_group.items()
        for one in group._objective.series
    ]
    if not any(map(len, times)):
        raise SettingError(f"No row is {_FINAL:.0%} complete yet, so none can be scored.")
    return distinct(np.concatenate(times))


def _origins(problem: Problem, given: Any, times: Floats, horizon: float, daily: bool) -> Floats:
    describe = problem._timeline.describe
    if isinstance(given, numbers.Integral):
        count = whole_number("origins", given, most=limits.ITEMS)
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
    listed = limits.listed("origins", given) if np.iterable(given) else []
    if isinstance(given, str) or not listed:
        raise SettingError(f"origins is a count or a list of times, not {shorten(given)}.")
    time_of = problem._timeline.row_time if is_by_day(problem) else problem._timeline.time_of
    chosen = np.unique([time_of(one, "One of origins") for one in listed])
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


def _on_scores(table: pd.DataFrame, level: float, baseline: str) -> Iterator[Doubt]:
    for label, rows in table.groupby("series", sort=False):
        if not (ratio := _relative(rows)) < 1:
            finding = (
                f"The baseline wins for {shorten(label)}: {baseline} forecast it at least as well "
                f"as the model, whose score is {number(ratio, 3)} times as high."
            )
            yield Doubt("backtest", finding, subject=str(label))
    if 1 - (coverage := _is_held(table).mean()) > 2 * (1 - level):
        yield Doubt(
            "backtest",
            f"The {percent(level)} bands held only {coverage:.0%} of the values, so this problem's "
            "forecasts are too sure of themselves.",
        )


def _on_origins(doubts: Sequence[Mapping[str, Doubt]]) -> Iterator[Doubt]:
    """For each kind of doubt on the past forecasts, how many had it, and the first of them."""
    for code in dict.fromkeys(code for own in doubts for code in own):
        each = [own[code] for own in doubts if code in own]
        yield each[0].after(
            f"At {len(each):,} of {len(doubts):,} origins, as at the first of them: "
        )


class Trial(NamedTuple):
    """All that the forecasts share. The fit is not here, as nothing of it may be used."""

    problem: Problem
    final: Mapping[tuple[str, str], Bools]
    optimizer: str
    priors: bool
    starts: int
    horizon: float
    level: float
    replicates: int
    seed: int

    def at(self, origin: float) -> tuple[pd.DataFrame, dict[str, Doubt]] | str:
        """A row for each value within the horizon, and doubts by code; or why there is neither."""
        try:
            return self._scored(origin)
        except FitpopError as error:
            return error.message

    def _scored(self, origin: float) -> tuple[pd.DataFrame, dict[str, Doubt]]:
        problem = self.problem._as_known_at(origin)
        fit = quiet_fit(problem, self.optimizer, self.starts, self.seed, priors=self.priors)
        require_fit(fit, "the forecast", "The refit")
        requests, targets = [], []
        for part, own in fit._parts:
            whole = self.problem._each_group[part.label]
            now = origin - whole._timeline.lag_behind(self.problem._timeline)
            later = {one.label: one for one in whole._objective.series}
            pairs = [(one, later[one.label]) for one in own._objective.series]
            targets.append([self._targets(part.label, past, full, now) for past, full in pairs])
            times = np.unique(np.concatenate([one["t"] for one in targets[-1]]))
            outputs = [_asked(past, full, times) for past, full in pairs if times.size]
            requests.append(Request(outputs, {}, times[-1]) if times.size else None)
        if not any(requests):
            raise SolverError("No value lies within the horizon.")
        points = points_from(fit, self.replicates, self.seed, None)
        forecast = quiet_forecast(points, requests, self.level, self.seed)
        doubts = {one.code: one for one in forecast.warnings[::-1] if one.code in _PASSED_ON}
        found = pd.concat(
            one.assign(group=part.label)
            for (part, _), each in zip(fit._parts, targets, strict=True)
            for one in each
            if len(one)
        )
        keys = ["group", "series", "end"][0 if problem.groups else 1 :]
        rows = forecast._ahead.drop(columns=["time", "low", "high", "horizon"]).merge(
            found, on=keys
        )
        return rows.assign(
            origin=self.problem._timeline.shown(np.array([origin]))[0],
            median=rows[0.5],
            score=weighted_interval_score(
                rows[list(QUANTILES)].to_numpy(), rows["observed"].to_numpy()
            ),
        ).rename(columns={"new_low": "low", "new_high": "high"}), doubts

    def _targets(self, group: str, past: Series, full: Series, now: float) -> pd.DataFrame:
        """The values to forecast, with the baseline's forecast of them and its score."""
        problem = self.problem._each_group[group]
        gap, every = full.output.periods.gap, full.output.times
        within = (every > now + 1e-9 * gap) & (every <= now + self.horizon + 1e-9 * gap)
        within &= self.final[group, full.label]
        times, observed = every[within], full.observed[within]
        if not times.size:
            return pd.DataFrame({"t": times})
        shares = [0.5, 0.5 - self.level / 2, 0.5 + self.level / 2, *QUANTILES]
        known, wanted, period = past.output.times, times, WEEK if _is_weekly(problem, full) else gap
        if months := full.output.periods.months:
            known, wanted = (((one - every[0]) / MONTH).round() for one in (known, times))
            period = months[0]
        before, ahead = _sizes(past), _sizes(full)[within, None]
        baseline = ahead * repeated(known, past.observed / before, wanted, period, shares)
        baseline = baseline.clip(max=ahead) if full.has_trials and ahead.max() > 1 else baseline
        return pd.DataFrame(
            {
                "series": full.label,
                "t": times,
                "time": full.output.shown()[within],
                "end": problem._timeline.shown(times),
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


def _is_weekly(problem: Problem, series: Series) -> bool:
    """Whether it has several rows in each week, on the same days."""
    periods = series.output.periods
    return periods.rows_a_week > 1 if periods.cycle else is_daily(problem, periods.gap)


def _sizes(series: Series) -> Floats:
    """What a row's value grows with: the trials that the table gives, or its period's length."""
    output, ones = series.output, np.ones(len(series.rows))
    if series.has_trials and output.columns.keys() >= set(series.spreads[0].names):
        return np.asarray(ones * series.spreads[0].evaluate(output.given))
    return output.times - output.opens if output.flows and not series.has_trials else ones


def _asked(past: Series, full: Series, times: Floats) -> Output:
    """A row is forecast for its own window, and for its own trials or other columns."""
    usual = at_times(past.output, times)
    opens = of_rows(full.output.times, full.output.opens, times, usual.opens)
    return replace(usual, opens=opens, columns=full.output.columns)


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
