"""Replicate particle filters at one set of parameters, and what they say together."""

import functools
import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any, cast

import numpy as np
import pandas as pd
from scipy import special

from fitpop._core.arrays import Floats
from fitpop._core.display import Displayed, Summary, first_few, with_error
from fitpop._core.doubts import Doubt, by_groups, warn
from fitpop._core.errors import SolverError, shorten, whole_number
from fitpop._core.parallel import run_tasks
from fitpop.fitting._needs import require_for
from fitpop.fitting._result import Fit
from fitpop.likelihood import Record
from fitpop.problem import Problem, stacked

_MOST_PARTICLES, _MOST_REPLICATES = 10_000_000, 100_000
# Under `_FEW` effective particles in a row there is a warning. Under `_FEWEST`, or with a wider sd
# between the filters' log-likelihoods, the mean rests on draws that are too rare to have been seen.
_FEW, _FEWEST, _WIDEST = 10, 2, 1.2
_MORE_PARTICLES = (
    "Use more particles. If that does not help, these values can hardly give the data."
)


@dataclass(frozen=True, eq=False, repr=False)
class Filtered(Displayed):
    """The result of `particle_filter`. With groups, each table's first column is the group.

    Attributes:
        log_likelihood: The log of the filters' mean likelihood.
        stderr: Its Monte Carlo error, by the jackknife. It is NaN for one filter, and where the
            weights are so uneven that it would mislead.
        replicates: Each filter's own log-likelihood.
        table: For each scored value: series, time, observed, predicted from the rows before it, its
            share of the log_likelihood, and ess, the median effective number of particles.
        states: For each time and state, given the rows up to then: mean, and low and high (95%).
        warnings: A sentence on each doubt, which says what to do.
    """

    problem: Problem
    log_likelihood: float
    stderr: float
    particles: int
    seed: int
    replicates: Floats
    table: pd.DataFrame
    states: pd.DataFrame
    warnings: tuple[Doubt, ...]

    def _summary(self) -> Summary:
        problem, count = self.problem, len(self.replicates)
        heading = (
            f"{problem.title or problem.model.name}, by {problem.solver} and {count:,} "
            f"filter{'s' * (count > 1)} of {self.particles:,} particles; seed {self.seed}\n"
            f"Log-likelihood {with_error(self.log_likelihood, self.stderr)}. The hardest row "
            f"leaves {self.table['ess'].min():,.0f} effective particles."
        )
        return Summary(heading, (), self.warnings)


def particle_filter(
    problem: Problem | Fit,
    params: Mapping[str, float] | None = None,
    *,
    particles: int = 5000,
    replicates: int = 10,
    seed: int = 0,
    executor: Executor | None = None,
) -> Filtered:
    """Estimate the log-likelihood of a stochastic model, and its states given the data so far.

    An initial state that is not whole is rounded up or down at random in each particle, so that
    its mean is right and a whole total stays as it is.

    Args:
        problem: One whose solver is `EulerMultinomial`, `Gillespie` or `TauLeap`; or a fit of one.
        params: A parameter left out has its estimate, its start or its fixed value.
        particles: How many each filter has.
        replicates: How many separate filters to run. Their spread gives the standard error.
        seed: The same seed gives the same result, on any number of workers.
        executor: Where the filters run, instead of this machine's cores.
    """
    estimates = None
    if isinstance(problem, Fit):
        estimates, problem = problem._x, problem.problem
    require_for("filter", problem)
    result = quiet_filter(
        problem,
        problem._values(params, estimates),
        whole_number("particles", particles, least=2, most=_MOST_PARTICLES),
        whole_number("replicates", replicates, most=_MOST_REPLICATES),
        whole_number("seed", seed, least=0),
        executor,
    )
    warn(result.warnings)
    return result


def quiet_filter(
    problem: Problem, values: Mapping[str, Any], particles: int, replicates: int, seed: int,
    executor: Executor | None,
) -> Filtered:  # fmt: skip
    parts = problem._objective.parts
    seeds = np.random.default_rng(seed).integers(2**63, size=(replicates, len(parts))).tolist()
    work = functools.partial(_records, [(p.objective, p.own(values)) for p in parts], particles)
    by_part = zip(*run_tasks(work, seeds, label="Particle filters", executor=executor), strict=True)
    totals, rows, states, doubts, errors = [], {}, {}, {}, []
    for part, records in zip(parts, by_part, strict=True):
        own, label = problem._each_group[part.label], part.label
        totals.append(np.array([record.shares.sum() for record in records]))
        _require_likelihood(label, records)
        rows[label], states[label] = _tables(own, records)
        uneven, is_severe = _on_weights(own, records, particles)
        errors.append(math.nan if is_severe else _jackknife(totals[-1]))
        doubts[label] = (
            *[Doubt("weights", uneven, _MORE_PARTICLES)] * bool(uneven),
            *cast("Any", part.objective).doubts_at(part.own(values)),
        )
    total = float(sum(map(log_mean, totals)))
    return Filtered(
        problem, total, math.hypot(*errors), particles, seed, np.sum(totals, axis=0),
        stacked(rows), stacked(states), by_groups(doubts),
    )  # fmt: skip


def log_mean(logs: Floats) -> Any:
    """Over the first axis."""
    return np.logaddexp.reduce(logs, axis=0) - math.log(len(logs))


def _records(parts: Sequence[Any], particles: int, seeds: Sequence[int]) -> list[Record]:
    pairs = zip(parts, seeds, strict=True)
    return [objective.record(values, particles, seed) for (objective, values), seed in pairs]


def _require_likelihood(label: str, records: Sequence[Record]) -> None:
    """A run that fails is the model's fault, however rare. An impossible row may be bad luck."""
    faulty = [record for record in records if record.has_failed]
    if faulty or all(record.fault for record in records):
        furthest = max(faulty or records, key=lambda record: np.isfinite(record.shares).sum())
        raise SolverError(
            f"In group {label!r}, counting its own rows: " * bool(label) + furthest.fault
        )


def _jackknife(logs: Floats) -> float:
    if len(logs) < 2:
        return math.nan
    shares = special.softmax(logs).clip(max=1 - 1e-15)
    return float(np.log1p(-shares).std() * math.sqrt(len(logs) - 1))


def _tables(problem: Problem, records: Sequence[Record]) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Each filter counts by its likelihood so far, so that the shares add up to the whole."""
    objective: Any = problem._objective
    shares, sizes, predicted, states = (np.array([r[at] for r in records]) for at in range(4))
    so_far = np.pad(shares.cumsum(axis=1), ((0, 0), (1, 0)))
    weights, series, listed = special.softmax(so_far, axis=0), objective.series, objective.rows
    times = np.array([series[row.series].output.dated[row.at] for row in listed])
    rows = {
        "series": [series[row.series].label for row in listed],
        "time": problem._timeline.shown(times),
        "observed": [series[row.series].observed[row.at] for row in listed],
        "predicted": np.nansum(weights[:, :-1] * predicted, axis=0),
        "log_likelihood": np.diff(log_mean(so_far)),
        "ess": np.median(sizes, axis=0),
    }
    weighed = np.cumsum([len(own) for own in objective.filter.rows])
    means = np.nansum(weights[:, weighed, None] * states[..., 0], axis=0)
    low, high = np.nanmedian(states[..., 1:], axis=0).reshape(-1, 2).T
    names, grid = problem.model.states, objective.filter.grid
    filtered = {
        "time": problem._timeline.shown(grid.repeat(len(names))),
        "state": list(names) * len(grid),
    }
    return pd.DataFrame(rows), pd.DataFrame(filtered).assign(mean=means.ravel(), low=low, high=high)


def _on_weights(problem: Problem, records: Sequence[Record], particles: int) -> tuple[str, bool]:
    """A sentence if the weights are uneven, and whether they are too uneven for an error."""
    objective: Any = problem._objective
    severe = "so the log-likelihood is likely too low, and has no standard error."
    if lost := [record.fault for record in records if record.fault]:
        return (
            f"{len(lost)} of {len(records)} filters lost every particle, {severe} {lost[0]}",
            True,
        )

    def named(places: Any) -> str:
        rows = [
            (objective.series[objective.rows[at].series], objective.rows[at].at) for at in places
        ]
        return first_few([f"row {one.rows[at] + 1} of {shorten(one.label)}" for one, at in rows])

    shares = np.array([record.shares for record in records])
    sizes, totals = np.median([record.sizes for record in records], axis=0), shares.sum(axis=1)
    is_wide = len(totals) > 1 and (totals.std(ddof=1) > _WIDEST or _jackknife(totals) > _WIDEST / 2)
    if (few := np.sum(sizes < min(_FEW, particles / 4))) > 0:
        is_severe = is_wide or sizes.min() < _FEWEST
        return (
            f"A few of the {particles:,} particles, as few as {sizes.min():.0f}, carry all the "
            f"weight in {named(sizes.argsort(kind='stable')[:few])}, "
            + (severe if is_severe else "so the standard error may be too small.")
        ), is_severe
    if not is_wide:
        return "", False
    return (
        f"The weights are heavy-tailed: the filters' log-likelihoods run from {totals.min():.1f} "
        f"to {totals.max():.1f}, and differ most in {named(shares.var(axis=0).argsort()[:-4:-1])}, "
        f"{severe}"
    ), True
