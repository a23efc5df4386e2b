"""Intervals from fits to data that are simulated around the fitted curve."""

import collections
import copy
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fitpop._core import limits
from fitpop._core.advice import advise
from fitpop._core.arrays import Bools, Floats
from fitpop._core.display import percent
from fitpop._core.doubts import Doubt, Heir, warn
from fitpop._core.errors import SettingError, SolverError, require_known, shorten, whole_number
from fitpop._core.parallel import run_tasks
from fitpop._core.verbs import INDEPENDENT_ROWS
from fitpop.fitting import (
    CONVERGED,
    FAILED,
    Fit,
    FromFit,
    Marginal,
    Outcome,
    diagnose,
    refit,
    require_for,
    require_of,
)
from fitpop.inference._intervals.assumptions import (
    Residuals,
    doubts_on_few_values,
    freedom,
    known_at_bounds,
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
    in_words,
    interval_table,
)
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
    """

    fit: Fit
    method: str
    replicates: int
    seed: int
    draws: pd.DataFrame
    failures: Mapping[str, int]
    _own_doubts: tuple[Doubt, ...]
    # By draw and parameter, whether that refit no longer responded to the parameter.
    _flat: Bools
    # By draw, each spread that is estimated.
    _spreads: Floats
    _heir = Heir.INTERVAL

    @property
    def derived(self) -> pd.DataFrame:
        """The derived quantities of each draw, and spreads such as "sd(ka)"."""
        values = self.problem._derived_at(self.draws.to_numpy())
        values |= dict(zip(self.fit._objective.layout.spreads, self._spreads.T, strict=True))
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
        used = np.isin(
            objective.names, problem._derived[name].names if name in problem._derived else [name]
        )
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

    @property
    def _inherited(self) -> tuple[Doubt, ...]:
        """Resampled residuals bring their own size of noise."""
        ignored = "noise-size" if self.method == RESIDUAL else None
        return tuple(doubt for doubt in super()._inherited if doubt.code != ignored)

    @property
    def _intervals(self) -> dict[str, tuple[float, Interval]]:
        return {name: (value, self.interval(name)) for name, value in self.fit._estimates.items()}

    @property
    def _heading(self) -> str:
        counts = f"{len(self.draws):,} of {self.replicates:,}"
        return f"{self.method.capitalize()} bootstrap: {counts} refits converged"

    @property
    def _tables(self) -> tuple[pd.DataFrame, ...]:
        found = self._intervals
        return (interval_table(found, "name", "estimate", "2.5%", "97.5%"),) if found else ()

    @property
    def _conclusions(self) -> tuple[str, ...]:
        return (f"95% intervals from {len(self.draws):,} refits: {in_words(self._intervals)}.",)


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
    require_for("bootstrap", fit)
    require_known("bootstrap method", [method], (PARAMETRIC, RESIDUAL))
    if method == RESIDUAL:
        refusal = (
            "With {solver} each residual steers the rows after it, so they cannot be resampled: "
            'use method="parametric", which draws whole outbreaks.'
        )
        require_of(fit.problem, INDEPENDENT_ROWS, refusal)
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
    work = functools.partial(
        _refits,
        objective,
        fit._marginal() if fit.smoothness else None,
        here.local,
        start,
        residuals,
        pools,
        seed,
    )
    parts = run_tasks(work, tasks, label="Bootstrap", executor=executor)
    statuses, points, flat = map(np.concatenate, zip(*parts, strict=True))
    kept = statuses == CONVERGED
    failures = dict(collections.Counter(statuses[~kept].tolist()))
    if kept.sum() < 2:
        raise SolverError(
            f"Of {replicates:,} bootstrap refits, {_listed(failures)}. The data hardly determine "
            + advise("this model: fix some parameters, or see {profile}.")
        )
    index = pd.Index(np.flatnonzero(kept), name="replicate")
    size, spreads = len(objective.names), len(objective.layout.spreads)
    draws = pd.DataFrame(points[kept, :size], index, list(objective.names))
    result = Bootstrap(
        fit,
        method,
        replicates,
        seed,
        draws,
        failures,
        (),
        flat[kept],
        points[kept, size : size + spreads],
    )
    doubts = [*_on_few_draws(len(draws), USUAL_LEVEL), *_on_refits(result)]
    for one, pool in zip(residuals, pools, strict=True):
        doubts += [] if pool is None else _on_raised_counts(one, pool)
    return replace(result, _own_doubts=(*doubts, *doubts_on_few_values(objective)))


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
    marginal: Marginal | None,
    fitted: Local,
    start: Floats,
    residuals: Sequence[Residuals],
    pools: Sequence[Floats | None],
    seed: int,
    replicates: range,
) -> tuple[list[str], Floats, Bools]:
    """The status, the estimates and the flat parameters of each replicate."""
    found: list[tuple[str, Floats, Bools]] = []
    if marginal is not None:
        marginal = copy.copy(marginal)
        marginal.linearise(marginal.start)
    for replicate in replicates:
        rng = np.random.default_rng([seed, replicate])
        pairs = zip(residuals, pools, strict=True)
        if objective.has_process_noise:
            simulated = objective.with_observed(objective.draw(fitted.x, rng))
        else:
            simulated = objective.with_observed([_simulated(one, pool, rng) for one, pool in pairs])
        if marginal is not None:
            found.append((*marginal.refitted(simulated, rng), np.zeros(len(start), dtype=bool)))
            continue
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


def _on_few_draws(count: int, level: float) -> Iterator[Doubt]:
    if count < (needed := math.ceil(round(4 / (1 - level), 6))):
        finding = f"{count:,} draws are too few for the ends of a {percent(level)} interval."
        yield Doubt("few-draws", finding, f"Use at least {needed:,} replicates.")


def _on_refits(result: Bootstrap) -> Iterator[Doubt]:
    if result.failures:
        finding = (
            f"Of {result.replicates:,} bootstrap refits, {_listed(result.failures)}, and are not "
            "among the draws. Such refits are often the extreme ones, so intervals may be too "
            "narrow."
        )
        yield Doubt("refits", finding, advise("Compare with {profile}."))
    table = result.table
    for remark, names in table[table["remark"] != ""].groupby("remark", sort=False)["name"]:
        finding = f"The 95% bootstrap interval of {' and of '.join(names)} is {remark}."
        advice = advise("The draws understate how far it could lie; see {profile}.")
        yield Doubt("refits", finding, advice, names)
    if result.fit.priors:
        finding = (
            "Every refit is pulled towards the same priors, so these intervals are narrower than "
            "the posterior's, and off centre."
        )
        yield Doubt("refits", finding, advise("Use {sample}."))


def _on_raised_counts(one: Residuals, pool: Floats) -> Iterator[Doubt]:
    seen = one.deviation > 0
    least = (-0.5 - one.mean[seen]) / one.deviation[seen]
    share = np.searchsorted(np.sort(pool), least).sum() / len(pool) ** 2
    if one.counts and share > _MOST_RAISED:
        finding = (
            f"{share:.0%} of the resampled counts of {shorten(one.series.label)} fall below zero "
            "and are raised to it, which biases the refits."
        )
        yield Doubt("refits", finding, 'Use method="parametric".', one.series.label)
