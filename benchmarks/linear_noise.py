"""Intervals and forecasts by the linear-noise likelihood, on exact stochastic outbreaks.

Each infects at least 10%, and is seen as 30 weekly counts whose reporting share is estimated.
A profile interval holds the truth if the best fit with β held there is within the χ² threshold of
the best fit of all, so that is what is counted. On some outbreaks `fp.profile` is seen to agree.
"""

import functools
import sys
import time
import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd
from common import Result, show
from scipy import stats

import fitpop as fp
from fitpop._core.parallel import run_tasks

OUTBREAKS, PROFILED = 500, 25
WEEKS = 7.0 * np.arange(31)
GAMMA = 0.1
THRESHOLD = stats.chi2.ppf(0.95, 1)
# By whether γ is free. If so, there is often a second mode: a long illness, with fewer reported.
STARTS = {
    False: [{"beta": 0.25}, {"beta": 0.15}],
    True: [
        {"beta": 0.25, "gamma": 0.15},
        {"beta": 0.13, "gamma": 0.017, "rho": 0.4},
        {"beta": 0.11, "gamma": 0.005, "rho": 0.4},
    ],
}


class Design(NamedTuple):
    size: int
    beta: float
    first: int
    rho: float
    # None for binomial reports.
    k: float | None


DESIGNS = {"A": Design(5_000, 0.2, 5, 0.5, None), "B": Design(20_000, 0.18, 10, 0.4, 10)}


def outbreak(design: Design, seed: int) -> fp.Problem:
    rng, sir = np.random.default_rng(seed), fp.models.sir()
    rates = {"beta": design.beta, "gamma": GAMMA, "N": design.size}
    initial = {"S": design.size - design.first, "I": design.first, "R": 0}
    infections = np.zeros(1)
    while infections.sum() < 0.1 * design.size:
        run = fp.simulate(sir, rates, initial, WEEKS, fp.Gillespie(), seed=int(rng.integers(2**31)))
        infections = -np.diff(run["S"]).astype(int)
    params = rates | {"beta": fp.Param(0.25, 0, 5), "rho": fp.Param(0.6, 0, 1)}
    if design.k is None:
        cases = rng.binomial(infections, design.rho)
        observe = fp.Observe("cases", "rho", fp.noise.Binomial("incidence(infection)"), window=7)
    else:
        cases = rng.negative_binomial(design.k, design.k / (design.k + design.rho * infections))
        noise = fp.noise.NegativeBinomial("k")
        observe = fp.Observe("cases", "rho * incidence(infection)", noise, window=7)
        params["k"] = fp.Param(5, 0, 1000)
    table = pd.DataFrame({"day": WEEKS[1:], "cases": cases})
    return fp.Problem(
        sir, table, time="day", t0=0, observe=observe, params=params, initial=initial,
        solver=fp.LinearNoise(),
    )  # fmt: skip


def deterministic(problem: fp.Problem) -> fp.Problem:
    """A mean path may have fewer infections than were reported, so its counts are not binomial."""
    noise = fp.noise.NegativeBinomial("k") if "k" in problem.params else fp.noise.Poisson()
    observe = fp.Observe("cases", "rho * incidence(infection)", noise, window=7)
    return problem.replace(solver=fp.Ode(), observe=observe)


def holds(problem: fp.Problem, beta: float, is_free: bool) -> tuple[fp.Fit, bool]:
    """The fit, and whether its interval holds `beta`. One that does not converge holds nothing."""
    fit = fp.fit(problem, starts=STARTS[is_free])
    others = {name: value for name, value in fit.params.items() if name != "beta"}
    starts = [others, *[{"gamma": beta - 0.07}] * is_free]
    held = fp.fit(problem.fix(beta=beta), starts=starts)
    return fit, fit.converged and 2 * (held.objective - fit.objective) <= THRESHOLD


def outcomes(design: Design, is_free: bool, seed: int) -> dict[str, int]:
    problem = outbreak(design, seed)
    if is_free:
        problem = problem.replace(params={"gamma": fp.Param(0.15, 0, 5)})
    with warnings.catch_warnings(action="ignore", category=fp.FitpopWarning):
        fit, is_held = holds(problem, design.beta, is_free)
        plain, plain_held = holds(deterministic(problem), design.beta, is_free)
        found = {"ours": is_held, "plain": plain_held, "failed": not fit.converged}
        found["told"] = bool(plain.process_noise or not plain.describes_data)
        found["small"] = any("too small" in one for one in fit.warnings)
        if seed < PROFILED and fit.converged:
            low, high = fp.profile(fit, "beta").interval()
            found["agrees"] = int((low <= design.beta <= high) == is_held)
    return found


class Coverage(Result):
    """`target` is the least share. With γ known, the share must not pass 98% either."""

    @property
    def met(self) -> bool:
        return self.target is None or self.target <= self.ours <= (98 if self.target > 90 else 100)


def coverage(name: str, is_free: bool, count: int) -> Result:
    work = f"coverage of β, design {name}, γ {'free' if is_free else 'known'}"
    task = functools.partial(outcomes, DESIGNS[name], is_free)
    table = pd.DataFrame(run_tasks(task, range(count), label=work))
    total = table.sum().astype(int)
    return Coverage(
        work, "Ode()", 100 * total["ours"] / count, 100 * total["plain"] / count,
        82 if is_free else 92,
        f"of {count} outbreaks, {total['failed']} fits did not converge, {total['small']} said "
        f"that counts are too small, and {total['told']} deterministic ones warned; fp.profile "
        f"agrees on {total['agrees']} of {table['agrees'].count()}",
        "%",
    )  # fmt: skip


def foreseen(seed: int) -> list[float]:
    """For each solver, the share of weeks 11 to 14 that a forecast from week 10 holds."""
    whole, shares = outbreak(DESIGNS["A"], seed), []
    known, later = whole.replace(data=whole.data[:10]), whole.data[10:14]
    for problem in (known, deterministic(known)):
        with warnings.catch_warnings(action="ignore", category=fp.FitpopWarning):
            fit = fp.fit(problem, starts=STARTS[False])
            if not fit.converged:
                shares.append(0.0)
                continue
            bands = fp.forecast(fp.bootstrap(fit, 80, seed=seed), times=later["day"]).table
        shares.append(later["cases"].between(*bands[["new_low", "new_high"]].to_numpy().T).mean())
    return shares


def forecasts(count: int) -> Result:
    work = "coverage of the next four counts from week 10, design A, γ known"
    ours, plain = 100 * np.mean(list(run_tasks(foreseen, range(count), label=work)), axis=0)
    return Coverage(work, "Ode()", ours, plain, None, f"{count} outbreaks", "%")


def speed(name: str) -> Result:
    """The median processor time over 20 outbreaks, from one start and with γ free."""
    times = []
    for seed in range(20):
        problem = outbreak(DESIGNS[name], seed).replace(params={"gamma": fp.Param(0.15, 0, 5)})
        with warnings.catch_warnings(action="ignore", category=fp.FitpopWarning):
            fp.fit(problem)
            began = time.process_time()
            fp.fit(problem)
        times.append(time.process_time() - began)
    work = f"a warm linear-noise fit, design {name}, γ free"
    return Result(work, "the limit", float(np.median(times)), 0.05, 1, "")


def run(count: int = OUTBREAKS) -> list[Result]:
    covered = [coverage(name, is_free, count) for is_free in (False, True) for name in DESIGNS]
    return [*map(speed, DESIGNS), *covered, forecasts(count // 10)]


if __name__ == "__main__":
    show(run(*map(int, sys.argv[1:])))
