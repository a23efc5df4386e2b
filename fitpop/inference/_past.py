"""A forecast as it could have been made at a past time, beside what was then observed."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fitpop._core.arrays import Floats
from fitpop._core.errors import FitpopError, SolverError
from fitpop.fitting._fit import quiet_fit
from fitpop.inference._assumptions import require_estimate
from fitpop.inference._bootstrap import PARAMETRIC, quiet_bootstrap
from fitpop.inference._forecast import Request, quiet_forecast
from fitpop.inference._horizon import at_times, of_rows
from fitpop.inference._hubverse import QUANTILES
from fitpop.inference._scores import repeated, weighted_interval_score
from fitpop.likelihood._series import Series
from fitpop.parameters import Covariate, Steps
from fitpop.problem import Problem
from fitpop.solvers._schedule import usual_gap

WEEK = 7.0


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
