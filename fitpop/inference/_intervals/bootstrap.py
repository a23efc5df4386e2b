"""Intervals from fits to data that are simulated around the fitted curve."""

import collections
import functools
import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fitpop._core import limits
from fitpop._core.arrays import Bools, Floats
from fitpop._core.display import Summary
from fitpop._core.doubts import warn
from fitpop._core.errors import SettingError, SolverError, require_known, shorten, whole_number
from fitpop._core.parallel import run_tasks
from fitpop.fitting import CONVERGED, FAILED, Fit, FromFit, Outcome, diagnose, misfits
from fitpop.inference._intervals.assumptions import (
    Residuals,
    doubts_on_few_groups,
    doubts_on_few_values,
    freedom,
    known_at_bounds,
    require_estimate,
    require_quantity,
    residuals_of,
)
from fitpop.inference._intervals.interval import (
    BOUND,
    DATA,
    OPEN,
    USUAL_LEVEL,
    Interval,
    checked_level,
    percent,
    rounded,
    without_empty_remarks,
)
from fitpop.inference._intervals.refit import refit
from fitpop.likelihood import Local, Objective
from fitpop.noise import Normal

PARAMETRIC = "parametric"
RESIDUAL = "residual"

_MOST_TASKS = 250
# Past this share of resampled counts below zero, raising them to zero biases the fits.
_MOST_RAISED = 0.05


@dataclass(frozen=True, eq=False, repr=False)
class Bootstrap(FromFit):
    """The estimates from many simulated data sets.

    Attributes:
        replicates: How many data sets were simulated.
        draws: A row for each refit that converged, by replicate, and a column for each parameter.
        failures: How many of the others "failed", "stalled" or ran "out of budget".
        warnings: A sentence on each doubt.
    """

    fit: Fit
    method: str
    replicates: int
    seed: int
    draws: pd.DataFrame
    failures: Mapping[str, int]
    warnings: tuple[str, ...]
    # By draw and parameter, whether that refit no longer responded to the parameter.
    _flat: Bools

    @property
    def derived(self) -> pd.DataFrame:
        """The derived quantities of each draw."""
        values = self.problem._derived_at(self.draws.to_numpy())
        return pd.DataFrame(values, self.draws.index)

    @property
    def table(self) -> pd.DataFrame:
        """A row for each quantity: name, estimate, stderr, the 95% low and high, and a remark."""
        rows = []
        for name, estimate in self.fit._estimates.items():
            interval = self._interval(name, USUAL_LEVEL)
            with np.errstate(all="ignore"):
                error = math.inf if OPEN in interval.ends else self._column(name).std()
            rows.append((name, estimate, error, *interval, interval.remark))
        return pd.DataFrame(rows, columns=["name", "estimate", "stderr", "low", "high", "remark"])

    def interval(self, name: str, level: float = USUAL_LEVEL) -> Interval:
        """The central share `level` of the draws of a parameter or a derived quantity."""
        require_quantity(self.fit, name)
        if checked_level(level) > USUAL_LEVEL:  # Up to there, `warnings` has said it.
            warn(_on_few_draws(len(self.draws), level))
        return self._interval(name, level)

    def _column(self, name: str) -> "pd.Series[float]":
        return (self.draws if name in self.draws else self.derived)[name]

    def _interval(self, name: str, level: float) -> Interval:
        problem, objective = self.problem, self.fit._objective
        param = problem.free.get(name)
        limits = (-math.inf, math.inf) if param is None else (param.lower, param.upper)
        if _is_undetermined(self.fit, name):
            return Interval(*limits, (OPEN, OPEN))
        values, x = self._column(name).to_numpy(), self.draws.to_numpy()
        used = np.isin(objective.names, problem._derived[name].names if param is None else [name])
        cutting = used | ~np.isin(objective.names, known_at_bounds(self.fit))
        on_bound = objective.on_bound(x) & used.any() & cutting
        flat = self._flat[:, used]
        found = []
        for sign, limit in zip((-1, 1), limits, strict=True):
            with np.errstate(invalid="ignore"):
                value = float(np.quantile(values, 0.5 + sign * level / 2, method="weibull"))
            tail = sign * values >= sign * value
            # A quantile between infinite draws, or among undefined ones, is NaN.
            if math.isnan(value) or (value != limit and flat[tail].any(axis=1).mean() > 0.5):
                found.append((limit if param or math.isnan(value) else value, OPEN))
            else:
                found.append((value, BOUND if on_bound[tail].any(axis=1).mean() > 0.5 else DATA))
        (low, below), (high, above) = found
        return Interval(low, high, (below, above))

    def _summary(self) -> Summary:
        rows = [
            (name, *rounded(estimate, Interval(low, high)), remark)
            for name, estimate, _, low, high, remark in self.table.itertuples(index=False)
        ]
        table = pd.DataFrame(rows, columns=["name", "estimate", "2.5%", "97.5%", "remark"])
        return Summary(
            f"{self.fit._caveat}{self.method.capitalize()} bootstrap: {len(self.draws):,} of "
            f"{self.replicates:,} refits converged",
            (without_empty_remarks(table),) * bool(rows),
            self.warnings + self.fit.process_noise,
        )


def bootstrap(
    fit: Fit,
    replicates: int = 200,
    *,
    method: str = PARAMETRIC,
    seed: int = 0,
    executor: Executor | None = None,
) -> Bootstrap:
    """Simulate data sets around the fitted curve, and fit each.

    Args:
        fit: A converged fit.
        replicates: How many data sets.
        method: "parametric" draws from the noise model, which for least squares is normal,
            around a whole new run if the solver follows chance.
            "residual" draws from each series' own residuals, scaled to the noise of each row.
        seed: The same seed gives the same draws, wherever they are computed.
        executor: Where the refits run, instead of this machine's cores.
    """
    require_estimate(fit, "bootstrap")
    if fit.monte_carlo:
        raise SettingError(
            f"Hundreds of fits by {fit.problem.solver} would take too long for a bootstrap: use "
            "fp.profile or fp.sample, or fp.LinearNoise()."
        )
    require_known("bootstrap method", [method], (PARAMETRIC, RESIDUAL))
    if method == RESIDUAL and fit._objective.has_process_noise:
        raise SettingError(
            f"With {fit.problem.solver} each residual steers the rows after it, so they cannot be "
            'resampled: use method="parametric", which draws whole outbreaks.'
        )
    replicates = whole_number("replicates", replicates, least=2, most=limits.REPLICATES)
    result = quiet_bootstrap(fit, replicates, method, whole_number("seed", seed, least=0), executor)
    warn(result.warnings)
    return result


def quiet_bootstrap(
    fit: Fit, replicates: int, method: str, seed: int, executor: Executor | None
) -> Bootstrap:
    """`bootstrap` with checked arguments, for callers that report its warnings themselves."""
    objective, residuals = fit._objective, residuals_of(fit)
    pools = [_pool(one, objective) if method == RESIDUAL else None for one in residuals]
    # A refit would never leave a value at which the fit has stopped responding.
    here = Outcome(objective.linearise(fit._x), CONVERGED, 0, [])
    diagnosis = diagnose(objective, here)
    start = np.where(diagnosis.flat | diagnosis.turning, objective.start, fit._x)
    size = -(-replicates // _MOST_TASKS)
    tasks = [range(replicates)[first : first + size] for first in range(0, replicates, size)]
    work = functools.partial(_refits, objective, here.local, start, residuals, pools, seed)
    parts = run_tasks(work, tasks, label="Bootstrap", executor=executor)
    statuses, points, flat = map(np.concatenate, zip(*parts, strict=True))
    kept = statuses == CONVERGED
    failures = dict(collections.Counter(statuses[~kept].tolist()))
    if kept.sum() < 2:
        raise SolverError(
            f"Of {replicates:,} bootstrap refits, {_listed(failures)}. The data hardly determine "
            "this model: fix some parameters, or see fp.profile."
        )
    index = pd.Index(np.flatnonzero(kept), name="replicate")
    draws = pd.DataFrame(points[kept], index, list(objective.names))
    result = Bootstrap(fit, method, replicates, seed, draws, failures, (), flat[kept])
    doubts = _on_refits(result) + _on_ends(result)
    for one, pool in zip(residuals, pools, strict=True):
        doubts += [] if pool is None else _on_raised_counts(one, pool)
    doubts += misfits(objective, fit._x, trusts_spread=method == PARAMETRIC)
    doubts += doubts_on_few_values(objective) + doubts_on_few_groups(objective)
    if fit.priors:
        doubts.append(
            "Every refit is pulled towards the same priors, so these intervals are narrower than "
            "the posterior's, and off centre. Use fp.sample."
        )
    return replace(result, warnings=tuple(doubts))


def _pool(one: Residuals, objective: Objective) -> Floats:
    """Residuals to draw from: centred, and widened by as much as fitting has shrunk them."""
    if one.series.limits:
        raise SettingError(
            f"{shorten(one.series.label)} has censored values, whose residuals are not known. "
            'Use method="parametric".'
        )
    widening = math.sqrt(objective.observations / max(freedom(objective), 1))
    return np.asarray((one.standard - one.standard.mean()) * widening)


def _simulated(one: Residuals, pool: Floats | None, rng: np.random.Generator) -> Floats:
    if pool is not None:
        values = one.with_standard(rng.choice(pool, len(pool)))
        most = one.spreads[0] if one.series.has_trials else np.inf
        return values.round().clip(0, most) if one.counts else values
    return one.series.reported((one.series.noise or Normal(1))._draw(rng, one.mean, *one.spreads))


def _refits(
    objective: Objective,
    fitted: Local,
    start: Floats,
    residuals: Sequence[Residuals],
    pools: Sequence[Floats | None],
    seed: int,
    replicates: range,
) -> tuple[list[str], Floats, Bools]:
    """The status, the estimates and the flat parameters of each replicate."""
    found = []
    for replicate in replicates:
        rng = np.random.default_rng([seed, replicate])
        pairs = zip(residuals, pools, strict=True)
        if objective.has_process_noise:
            simulated = objective.with_observed(objective.draw(fitted.x, rng))
        else:
            simulated = objective.with_observed([_simulated(one, pool, rng) for one, pool in pairs])
        if objective.penalty is not None:
            penalty = objective.penalty.perturbed(fitted.x, objective.unit(fitted.value), rng)
            simulated = simulated.with_terms(penalty, objective.prior)
        for point in (start, objective.start):
            outcome = refit(simulated, point)
            status, flat = FAILED, np.zeros(len(start), dtype=bool)
            if outcome.status != FAILED:
                diagnosis = diagnose(simulated, outcome)
                status, flat = diagnosis.status, diagnosis.flat
            if status == CONVERGED:
                break
        found.append((status, outcome.local.x, flat))
    statuses, points, flats = zip(*found, strict=True)
    return list(statuses), np.array(points), np.array(flats)


def _is_undetermined(fit: Fit, name: str) -> bool:
    """Refits stay where they start along a level valley, which would pass for precision."""
    return math.isinf(fit._errors[name])


def _listed(failures: Mapping[str, int]) -> str:
    return " and ".join(
        f"{count:,} {'ran ' * status.startswith('out')}{status}"
        for status, count in failures.items()
    )


def _on_few_draws(count: int, level: float) -> list[str]:
    needed = math.ceil(round(4 / (1 - level), 6))
    if count >= needed:
        return []
    return [
        f"{count:,} draws are too few for the ends of a {percent(level)} interval. "
        f"Use at least {needed:,} replicates."
    ]


def _on_refits(result: Bootstrap) -> list[str]:
    sentences = _on_few_draws(len(result.draws), USUAL_LEVEL)
    if result.failures:
        sentences.append(
            f"Of {result.replicates:,} bootstrap refits, {_listed(result.failures)}, and are not "
            "among the draws. Such refits are often the extreme ones, so intervals may be too "
            "narrow. Compare with fp.profile."
        )
    return sentences


def _on_ends(result: Bootstrap) -> list[str]:
    names = collections.defaultdict(list)
    for name, remark in result.table[["name", "remark"]].itertuples(index=False):
        names[remark].append(name)
    return [
        f"The {percent(USUAL_LEVEL)} bootstrap interval of {' and of '.join(listed)} is {remark}. "
        "The draws understate how far it could lie; see fp.profile."
        for remark, listed in names.items()
        if remark
    ]


def _on_raised_counts(one: Residuals, pool: Floats) -> list[str]:
    seen = one.deviation > 0
    least = (-0.5 - one.mean[seen]) / one.deviation[seen]
    share = np.searchsorted(np.sort(pool), least).sum() / len(pool) ** 2
    if not one.counts or share <= _MOST_RAISED:
        return []
    return [
        f"{share:.0%} of the resampled counts of {shorten(one.series.label)} fall below zero and "
        'are raised to it, which biases the refits. Use method="parametric".'
    ]
