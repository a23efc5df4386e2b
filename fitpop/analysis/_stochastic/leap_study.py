"""How far the step of tau-leaping moves an answer from the exact method's."""

import math
from collections.abc import Iterable
from concurrent.futures import Executor
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from fitpop._core import limits
from fitpop._core.display import Displayed, Summary, number
from fitpop._core.doubts import Doubt, unique, warn
from fitpop._core.errors import SettingError, shorten
from fitpop.analysis import _inputs
from fitpop.analysis._stochastic.ensemble import Ensemble, summarise
from fitpop.analysis._stochastic.extinction import Extinction, first_extinctions
from fitpop.model import Model
from fitpop.solvers import Gillespie, ModelOrFit, TauLeap, Values, Watched, checked_seed


@dataclass(frozen=True, eq=False, repr=False)
class LeapStudy(Displayed):
    """Tau-leaping at several steps, beside the exact method.

    Attributes:
        quantity: What was measured, in words.
        table: A row for each step, in the order given, then the exact method's with step 0. It has
            the quantity's `mean`, `stderr` and `sd`; the `bias` from the exact mean and its
            `bias_stderr`; and the numbers of `limited` draws and `censored` runs.
    """

    model: Model
    quantity: str
    replicates: int
    seed: int
    table: pd.DataFrame
    warnings: tuple[Doubt, ...]

    def _summary(self) -> Summary:
        shown = self.table.astype(float).map(number, digits=4)
        shown[["limited", "censored"]] = self.table[["limited", "censored"]].map("{:,}".format)
        shown.loc[shown.index[-1], "step"] = "exact"
        leaps = self.table[:-1]
        biased = leaps["step"][leaps["bias"].abs() > 3 * leaps["bias_stderr"]]
        verdict = "No step moves the mean by more than 3 Monte Carlo errors."
        if len(biased):
            steps = ", ".join(f"{step:g}" for step in biased)
            verdict = f"Steps that move the mean by more than 3 Monte Carlo errors: {steps}."
        heading = (
            f"{self.model.name}: {self.quantity}, from {self.replicates:,} runs at each step; "
            f"seed {self.seed}"
        )
        return Summary(heading, (shown,), (verdict, *self.warnings))


def leap_study(
    model: ModelOrFit,
    params: Values | None = None,
    initial: Values | None = None,
    *,
    steps: Iterable[float],
    until: float | None = None,
    of: Watched | None = None,
    final: str | None = None,
    replicates: int = 1000,
    seed: int | None = None,
    executor: Executor | None = None,
) -> LeapStudy:
    """Compare `TauLeap` at each step with `Gillespie`, on the time to extinction.

    Args:
        steps: The steps to try.
        until: When runs end. By default, the example's duration.
        of: What may die out, as for `extinction`.
        final: Compare this state or expression at `until`, instead of the time to extinction.
    """
    job = _inputs.single_job(model, params, initial, _inputs.horizon(model, until))
    listed = limits.listed("steps", steps) if isinstance(steps, Iterable) else []
    if isinstance(steps, str) or not listed:
        raise SettingError(f"steps must be a list such as [0.1, 0.01], not {shorten(steps)}.")
    if of is not None and final is not None:
        raise SettingError("Give of= to compare extinction times or final= for a count, not both.")
    leaps = [TauLeap(step) for step in listed]
    job, seed = _inputs.replicated(job, replicates, seed, executor), checked_seed(seed)
    # The errors of the biases assume that the rows are independent.
    seeds = np.random.SeedSequence(seed).generate_state(len(leaps) + 1, np.uint64).tolist()
    rows, doubts = [], list[Doubt]()
    for solver in (*leaps, Gillespie()):
        own = replace(job, seed=seeds.pop())
        found: Extinction | Ensemble
        if final is None:
            found = first_extinctions(own, solver, of)
            mean, sd, censored = found.mean, found.sd, found.censored
            quantity = f"time to the extinction of {' or '.join(found.of)}"
        else:
            found = summarise(own, solver, [final])
            mean, sd, censored = found.mean(final)[-1], math.sqrt(found.variance(final)[-1]), 0
            quantity = f"{final} at t = {job.times[-1]:g}"
        rows.append((mean, sd / math.sqrt(replicates), sd, found.limited, censored))
        doubts += found.warnings
    table = pd.DataFrame(rows, columns=["mean", "stderr", "sd", "limited", "censored"])
    table.insert(0, "step", [*(leap.step for leap in leaps), 0.0])
    exact = table.iloc[-1]
    table.insert(4, "bias", (table["mean"] - exact["mean"])[:-1])
    table.insert(5, "bias_stderr", ((table["stderr"] ** 2 + exact["stderr"] ** 2) ** 0.5)[:-1])
    warn(unique(doubts))
    return LeapStudy(job.model, quantity, int(replicates), seed, table, unique(doubts))
