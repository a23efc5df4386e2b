"""How good a problem's forecasts would have been."""

import math
import numbers
from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fitpop._core import limits
from fitpop._core.arrays import Floats
from fitpop._core.display import Summary, first_few, number
from fitpop._core.errors import (
    SettingError,
    SolverError,
    positive_number,
    shorten,
    warn,
    whole_number,
)
from fitpop._core.parallel import run_tasks
from fitpop.fitting import Fit
from fitpop.fitting._result import FromFit
from fitpop.inference._assumptions import require_whole
from fitpop.inference._hubverse import QUANTILES, hub_table
from fitpop.inference._interval import checked_level, percent
from fitpop.inference._past import WEEK, Trial, is_daily
from fitpop.problem import Problem
from fitpop.solvers._schedule import distinct, usual_gap

_MOST_ORIGINS = 10_000
# The default horizon, in the data's usual gaps. It is also at most this share of their span.
_DAYS_AHEAD, _ROWS_AHEAD, _SHARE_AHEAD = 14, 4, 0.25
# Default origins leave this share of the data to the first refit.
_FIRST_SHARE = 1 / 3
_COLUMNS = [
    "origin", "series", "time", "horizon", "observed", "median", "low", "high", "score",
    "baseline", "baseline_low", "baseline_high", "baseline_score",
]  # fmt: skip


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
