"""When populations die out, and which goes first, from stochastic runs."""

import math
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fitpop._core.arrays import Floats
from fitpop._core.display import Displayed, Summary, number, with_uncertainty
from fitpop._core.doubts import Doubt, warn
from fitpop._core.errors import SettingError, shorten
from fitpop.analysis import _inputs
from fitpop.model import Model
from fitpop.solvers import (
    Job,
    ModelOrFit,
    Replicates,
    Solver,
    Stochastic,
    Values,
    Watched,
    mortal_states,
    watched_names,
)
from fitpop.solvers import run_table as table

# The outcome of a run in which several of `of` die out in one event or step.
_TOGETHER = "several at once"
_CENSORED = "none (censored)"


@dataclass(frozen=True, eq=False, repr=False)
class Extinction(Displayed):
    """The first extinction in each of many runs.

    Attributes:
        of: The states, or sums of states, that were watched.
        times: Each run's time of extinction, or infinity if it outlasted `until`.
        first: For each run what died out first, "several at once", or "none (censored)".
        seed: The seed, given or drawn, that repeats the runs.
        limited: How many draws tau-leaping cut back to keep a state from going below zero.
    """

    model: Model
    solver: Stochastic
    of: tuple[str, ...]
    until: float
    times: Floats
    first: "pd.Categorical[str]"
    seed: int
    limited: int
    warnings: tuple[Doubt, ...]

    @property
    def censored(self) -> int:
        """How many runs outlasted `until`."""
        return int(np.isinf(self.times).sum())

    @property
    def mean(self) -> float:
        """The mean time. Censored runs count as `until`, which makes it a lower bound."""
        return float(np.minimum(self.times, self.until).mean())

    @property
    def sd(self) -> float:
        """The standard deviation of the times, with censored runs counted as `until`."""
        return float(np.minimum(self.times, self.until).std(ddof=1))

    @property
    def stderr(self) -> float:
        """The Monte Carlo error of `mean`."""
        return self.sd / math.sqrt(len(self.times))

    @property
    def shares(self) -> dict[str, float]:
        """For each of `of`, the share of all runs in which it died out first."""
        return {name: float((self.first == name).mean()) for name in self.of}

    @property
    def table(self) -> pd.DataFrame:
        """A row for each outcome: its share and mean time, with their Monte Carlo errors."""
        ended = pd.Series(np.where(np.isinf(self.times), np.nan, self.times))
        groups = ended.groupby(pd.Series(self.first), observed=False)
        share = groups.size() / len(self.times)
        columns = {
            "runs": groups.size(),
            "share": share,
            "share_stderr": np.sqrt(share * (1 - share) / len(self.times)),
            "mean": groups.mean(),
            "mean_stderr": groups.sem(),
        }
        rows = pd.DataFrame(columns).rename_axis("first").reset_index().astype({"first": str})
        return rows[(rows["runs"] > 0) | rows["first"].isin(self.of)].reset_index(drop=True)

    def probability(self, by: ArrayLike) -> Any:
        """The share of runs with an extinction by a time, or by each of several."""
        moments = np.asarray(by)
        if moments.dtype.kind not in "iuf" or not (moments <= self.until).all():
            raise SettingError(
                f"The runs end at t = {self.until:g}. Ask about times up to then, "
                f"not {shorten(by)}."
            )
        return np.searchsorted(np.sort(self.times), moments, "right") / len(self.times)

    def quantile(self, level: float) -> float:
        """The time by which the share `level` of the runs had ended; infinity if after `until`."""
        at = _inputs.rank(level, len(self.times)) - 1
        return float(np.partition(self.times, at)[at])

    def to_frame(self) -> pd.DataFrame:
        """A row for each run, as for survival analysis: censored runs have the time `until`."""
        times, censored = np.minimum(self.times, self.until), np.isinf(self.times)
        return pd.DataFrame({"time": times, "censored": censored, "first": self.first})

    def _summary(self) -> Summary:
        def estimate(value: float, error: float) -> str:
            return " ± ".join(with_uncertainty(value, error)) if error > 0 else number(value)

        def time(level: float) -> str:
            value = self.quantile(level)
            return f"over {self.until:g}" if math.isinf(value) else number(value, 4)

        rows = self.table
        outcomes = {
            "first to die out": rows["first"],
            "runs": rows["runs"].map("{:,}".format),
            "share": list(map(estimate, rows["share"], rows["share_stderr"])),
            "mean time": list(map(estimate, rows["mean"], rows["mean_stderr"])),
        }
        heading = (
            f"Extinction of {' or '.join(self.of)} in {len(self.times):,} runs of "
            f"{self.model.name} by {self.solver}; seed {self.seed}"
        )
        overall = (
            f"Mean time {'at least ' * bool(self.censored)}{estimate(self.mean, self.stderr)}; "
            f"median {time(0.5)}; 5% {time(0.05)}; 95% {time(0.95)}."
        )
        notes = (overall, *self.solver._notes(self.limited), *self.warnings)
        return Summary(heading, (pd.DataFrame(outcomes),), notes)


def extinction(
    model: ModelOrFit,
    params: Values | None = None,
    initial: Values | None = None,
    *,
    until: float | None = None,
    of: Watched | None = None,
    solver: Solver | None = None,
    replicates: int = 1000,
    seed: int | None = None,
    executor: Executor | None = None,
) -> Extinction:
    """Run a model from t = 0 to its first extinction, many times, keeping no paths.

    Args:
        until: Runs that last this long are censored. By default, the example's duration.
        of: A state, a sum such as "E + I", or a list of these. By default the solver's `stop_at`,
            or else the states that only their own members refill.
        solver: `Gillespie()`, the default, `TauLeap(step)` or `EulerMultinomial(step)`.
    """
    job = _inputs.single_job(model, params, initial, _inputs.horizon(model, until))
    job = _inputs.replicated(job, replicates, seed, executor)
    result = first_extinctions(job, _inputs.stochastic_solver(solver), of)
    warn(result.warnings)
    return result


def watched(model: Model, of: Watched | None) -> tuple[str, ...]:
    names = mortal_states(model) if of is None else watched_names(of)
    if not names:
        raise SettingError("of is empty. Name a state that may die out, or leave it out.")
    return names


def first_extinctions(job: Job, solver: Stochastic, of: Watched | None) -> Extinction:
    names = watched(job.model, (solver.stop_at or None) if of is None else of)
    if solver.stop_at and set(solver.stop_at) != set(names):
        raise SettingError(f"of is {list(names)}, but the solver is {solver}. Give only one list.")
    replicates, until = Replicates(job, replace(solver, stop_at=names)), float(job.times[-1])
    times, codes = np.empty(replicates.count), np.empty(replicates.count, np.int32)
    for block, runs in replicates.blocks():
        times[block] = runs.extinct_at
        codes[block] = runs.places[:, table.CAUSE]
    # TOGETHER and NONE count from the end.
    outcomes = pd.Index([*names, _TOGETHER, _CENSORED])
    first = pd.Categorical.from_codes(codes % len(outcomes), outcomes)
    doubts = job.doubts + replicates.doubts()
    if censored := np.isinf(times).sum():
        finding = (
            f"{censored:,} of {len(times):,} runs by {solver} outlasted t = {until:g}. They count "
            "as censored there, so the mean time is a lower bound."
        )
        doubts += (Doubt("censored-runs", finding, "Raise until to see them end.", names),)
    return Extinction(
        job.model, solver, names, until, times, first, replicates.seed, replicates.limited, doubts
    )
