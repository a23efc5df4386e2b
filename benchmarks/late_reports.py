"""Late reports: how often 90% bands hold the final counts and the last Rt, and the doubt on them.

Transmission follows a random path that no spline matches, and each case has its own delay.
"""

import functools
import sys
import warnings

import numpy as np
import pandas as pd
from common import Result, show
from scipy import integrate, stats

import fitpop as fp
from fitpop._core.parallel import run_tasks

OUTBREAKS, SERIES, DAYS, N, GAMMA = 200, 1000, 70, 1e8, 1 / 6
LAW = stats.lognorm(0.6, scale=3)
# The share of the cases whose dates of report are known, if the delay is estimated.
SAMPLED = {"known": None, "estimated from all cases": 1.0, "estimated from 1% of them": 0.01}


class AtLeast(Result):
    @property
    def ratio(self) -> float:
        return self.ours / self.theirs


def outbreak(rng: np.random.Generator) -> tuple[np.ndarray, float]:
    """The final daily counts, and Rt on the last day."""
    knots = np.arange(0, DAYS + 10, 10)
    logs = np.log(1.1 * GAMMA) + np.append(0, rng.normal(0, 0.08, len(knots) - 1)).cumsum()

    def slopes(y: np.ndarray, t: float) -> list[float]:
        new = np.exp(np.interp(t, knots, logs)) * y[0] * y[1] / N
        return [-new, new - GAMMA * y[1]]

    left = integrate.odeint(slopes, [N - 2000, 2000], np.arange(DAYS + 1), rtol=1e-11, hmax=1)[:, 0]
    counts = rng.negative_binomial(80, 80 / (80 - np.diff(left)))
    return counts, np.exp(np.interp(DAYS, knots, logs)) / GAMMA * left[-1] / N


def problem_of(counts: np.ndarray, delay: fp.Delay | None = None, gap: int = 1) -> fp.Problem:
    noise = fp.noise.NegativeBinomial("k")
    return fp.Problem(
        fp.models.sir(),
        pd.DataFrame({"day": gap * np.arange(1, len(counts) + 1), "cases": counts}),
        time="day",
        observe=fp.Observe("cases", "incidence(infection)", noise, gap, incomplete=delay),
        params={
            "beta": fp.Smooth(0.17),
            "gamma": GAMMA,
            "N": N,
            "I0": fp.Param(2500, 0),
            "k": fp.Param(20, 0),
        },
        initial={"S": "N - I0", "I": "I0", "R": 0},
    )


def held(sampled: float | None, seed: int) -> tuple[bool, float, bool]:
    """Whether the bands hold the last count, what share of the last 7, and whether they hold Rt."""
    rng = np.random.default_rng(seed)
    final, rt = outbreak(rng)
    onset = np.repeat(np.arange(1, DAYS + 1), final)
    report = np.ceil(onset - rng.random(len(onset)) + LAW.rvs(len(onset), rng))
    cases = pd.DataFrame({"onset": onset, "report": report}).query("report <= @DAYS")
    counts = np.bincount(cases["onset"], minlength=DAYS + 1)[1:]
    with warnings.catch_warnings(action="ignore", category=fp.FitpopWarning):
        try:
            delay = fp.Delay(LAW)
            if sampled:
                some = cases.sample(frac=sampled, random_state=rng)
                delay = fp.tables.reporting_delay(some, event="onset", report="report", as_of=DAYS)
            fit = fp.fit(problem_of(counts, delay))
            band = fp.over_time(fit, "Rt", times=[DAYS], level=0.9).table.iloc[0]
            rows = fp.nowcast(fp.bootstrap(fit, 40), level=0.9).table.tail(7)
        except fp.FitpopError as error:  # A refusal holds nothing.
            print(seed, error, file=sys.stderr)
            return False, 0, False
    within = (rows["low"] <= final[rows["time"].astype(int) - 1]) & (
        final[rows["time"].astype(int) - 1] <= rows["high"]
    )
    return within.iloc[-1], within.mean(), band["low"] <= rt <= band["high"]


def is_doubted(kind: str, seed: int) -> bool:
    """Growth or decline, with or without weekdays; or an epidemic, cut off on any day or week."""
    rng = np.random.default_rng(seed)
    days = np.arange(rng.integers(30, 150))
    mean = np.exp(rng.uniform(-0.02, 0.03) * (days - days[-1]))
    if "epidemic" in kind:
        rates = {"beta": rng.uniform(1.3, 3) / 5, "gamma": 0.2, "N": 1}
        run = fp.simulate(fp.models.sir(), rates, {"S": 1, "I": 1e-4, "R": 0}, range(len(days) + 1))
        mean = run["incidence(infection)"][1:] / run["incidence(infection)"].max()
    pattern = np.roll([1.3, 1.2, 1.1, 1, 1, 0.8, 0.6], rng.integers(7)) ** rng.integers(2)
    mean = mean * 10 ** rng.uniform(1.7, 3.5) * pattern[days % 7]
    if kind.startswith("late"):
        mean[-5:] *= np.array([0.9, 0.75, 0.55, 0.3, 0.1]) ** rng.uniform(0.5, 1.2)
    gap, k = 7 if "weekly" in kind else 1, 10 ** rng.uniform(1.2, 2.3)
    mean = mean[len(mean) % gap :].reshape(-1, gap).sum(axis=1)
    problem = problem_of(rng.negative_binomial(k, k / (k + mean)), gap=gap)
    return any("may be incomplete" in doubt for doubt in problem.warnings)


def doubts() -> list[Result]:
    results: list[Result] = []
    kinds = (
        "late, daily",
        "complete, daily",
        "complete, daily epidemic",
        "complete, weekly epidemic",
    )
    for kind in (*kinds, "late, weekly"):
        share = 100 * np.mean([is_doubted(kind, seed) for seed in range(SERIES)])
        right, aim = (share, 80) if kind.startswith("late") else (100 - share, 95)
        said, target = f"doubted in {share:.1f}% of {SERIES:,}", 1 if kind in kinds else None
        results.append(AtLeast(f"right verdicts: {kind}", "the aim", right, aim, target, said, "%"))
    return results


def coverage() -> list[Result]:
    results: list[Result] = []
    for kind, sampled in SAMPLED.items():
        each = list(run_tasks(functools.partial(held, sampled), range(OUTBREAKS), label=kind))
        names = "the last count", "the last 7 counts", "the last Rt"
        for name, share in zip(names, 100 * np.mean(each, axis=0), strict=True):
            work, said = f"coverage of {name}: delay {kind}", f"90% bands, {OUTBREAKS} outbreaks"
            results.append(AtLeast(work, "the aim", share, 85, 1, said, "%"))
    return results


def run() -> list[Result]:
    return doubts() + coverage()


if __name__ == "__main__":
    show(run())
