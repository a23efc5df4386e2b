"""Random effects: the coverage of pooled fits and of a curve's last day, and the speed beside nlme.

Run it with the names of the studies wanted, or with none for all.
"""

import itertools
import os
import shutil
import subprocess
import sys
import time
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import LINEAR, Result, one_core, show
from scipy import stats

import fitpop as fp
from fitpop.fitting import Joint, refit

TRUTH = {"d": 0.2, "X0": 20.0, "sd(X0)": 0.4}
NOISES = {
    "normal": (fp.noise.Normal("s"), {"s": 1.5}),
    "counts": (fp.noise.NegativeBinomial("k"), {"k": 10.0}),
}
STUDIES = int(os.environ.get("STUDIES", "200"))

# By name: the days, the days between reports, the negative binomial's k, and Rt.
LAST_DAYS = {
    "58 days, falling at the end": (58, 1, 10, lambda t: np.interp(t, [36, 57], [1.15, 0.9])),
    "58 days, constant": (58, 1, 10, lambda t: 1.15 + 0 * t),
    "21 days, constant": (21, 1, 25, lambda t: 1.12 + 0 * t),
    "16 weeks, a wave": (112, 7, 25, lambda t: 1 + 0.2 * np.cos(2 * np.pi * t / 112)),
}

NLME = """
library(nlme)
model <- conc ~ SSfol(Dose, Time, lKe, lKa, lCl)
once <- function() nlme(model, Theoph, lKe + lKa + lCl ~ 1, pdDiag(lKa + lCl ~ 1),
                        start = c(-2.3, 0, -3))
cat(min(replicate(10, sum(system.time(once())[1:2]))), logLik(once()))
"""


def decays(groups, samples, kind, seed):
    """Each group decays from a level of its own. Gives the problem and the true values."""
    rng, (noise, size) = np.random.default_rng([groups, samples, seed]), NOISES[kind]
    levels = TRUTH["X0"] * np.exp(rng.normal(0, TRUTH["sd(X0)"], groups))
    times = np.linspace(1, 8, samples)
    mean = np.outer(levels, np.exp(-TRUTH["d"] * times)).ravel()
    if kind == "normal":
        values = rng.normal(mean, size["s"])
    else:
        values = rng.negative_binomial(size["k"], size["k"] / (size["k"] + mean))
    columns = {"id": np.repeat(range(groups), samples), "t": np.tile(times, groups), "y": values}
    problem = fp.Problem(
        fp.models.death(), pd.DataFrame(columns), by="id", time="t", t0=0,
        observe=fp.Observe("y", "X", noise), initial={"X": "X0"},
        params={"d": fp.Param(0.1, 0), "X0": fp.Param(10, 0, each="pooled")}
        | {name: fp.Param(3, 0) for name in size},
    )  # fmt: skip
    return problem, size | TRUTH | {"X0[0]": levels[0]}


def holds(fit, name, value):
    """One point within the threshold proves that the interval holds it. Else profile in full."""
    marginal = fit._marginal()
    least, joint = marginal.value(marginal.start), Joint(marginal)
    limits = np.array([joint.lower, joint.upper])
    limits[:, joint.names.index(name)] = value
    there = refit(joint, marginal.found.joint.x, tuple(limits)).local.value
    if 0 <= 2 * (there - least) <= stats.chi2.ppf(0.95, 1):
        return True
    low, high = fp.profile(fit, name).interval()
    return low <= value <= high


def pooled():
    print("| noise | groups | samples | noise's size | rate | centre | spread | a group's own |")
    print("| --- " * 8 + "|")
    designs = [(10, 2), (10, 3), (10, 8), (30, 2), (30, 3), (30, 8), (100, 2), (100, 3), (100, 8)]
    for kind, (groups, samples) in itertools.product(NOISES, designs):
        held = []
        for seed in range(STUDIES):
            problem, truth = decays(groups, samples, kind, seed)
            fit = fp.fit(problem)
            held.append([holds(fit, *one) for one in truth.items()])
        shares = " | ".join(f"{share:.1%}" for share in np.mean(held, axis=0))
        print(f"| {kind} | {groups} | {samples} | {shares} |", flush=True)


def outbreak(days, every, k, rt, seed):
    fine, times = np.arange(days + 1.0), np.arange(0, days + 1, every)
    fixed, initial = {"gamma": 1 / 6, "N": 1e9}, {"S": "N - I0", "I": "I0", "R": 0}
    params = fixed | {"beta": fp.Covariate(fine, rt(fine - 1) / 6), "I0": 3000}
    mean = fp.simulate(fp.models.sir(), params, initial, times)["incidence(infection)"][1:]
    cases = np.random.default_rng(seed).negative_binomial(k, k / (k + mean))
    return fp.Problem(
        fp.models.sir(), pd.DataFrame({"day": times[1:], "cases": cases}), time="day", t0=0,
        observe=fp.Observe("cases", "incidence(infection)", fp.noise.NegativeBinomial("k"), every),
        params=fixed | {"beta": fp.Smooth(0.167), "I0": fp.Param(1000, 0), "k": fp.Param(5, 0)},
        initial=initial,
    )  # fmt: skip


def last_day():
    print("| design | the last day's band held Rt | its width | most degrees of freedom |")
    print("| --- " * 4 + "|")
    for name, design in LAST_DAYS.items():
        found, truth = [], design[3](design[0] - 1)
        for seed in range(STUDIES):
            fit = fp.fit(outbreak(*design, seed))
            last = fp.over_time(fit, "Rt").table.iloc[-1]
            found.append(
                (last.low <= truth <= last.high, last.high - last.low, fit.degrees_of_freedom)
            )
        held, widths, freedoms = np.transpose(found)
        most = f"{freedoms.max():.1f} of {design[0] // design[1]}"
        print(f"| {name} | {held.mean():.1%} | {np.median(widths):.2f} | {most} |", flush=True)


def timed(problem, repeats=5):
    """The least CPU time of a warm fit, and the fit."""
    times = []
    for _ in range(repeats):
        began = time.process_time()
        fit = fp.fit(problem)
        times.append(time.process_time() - began)
    assert fit.converged
    return min(times), fit


def theophylline():
    table = pd.read_csv(Path(os.environ["FITPOP_REFERENCE_DATA"]) / "theophylline.csv")
    own = {"ka": fp.Param(1, 0, each="pooled"), "Cl": fp.Param(0.05, 0, each="pooled")}
    problem = fp.Problem(
        fp.Model(flows={"absorption": "G -> A: ka * G", "clearance": "A -> : ke * A"}),
        table, by="Subject", time="Time", t0=0, initial={"G": "D", "A": 0},
        observe=fp.Observe("conc", "A * ke / Cl", fp.noise.Normal("s")),
        params=own | {"ke": fp.Param(0.1, 0), "s": fp.Param(1, 0), "D": "Dose"},
    )  # fmt: skip
    (seconds, fit), work = timed(problem), "theophylline, two pooled parameters"
    yield Result(work, "the limit", seconds, 0.5, 1, f"log-likelihood {fit.log_likelihood:.2f}")
    if shutil.which("Rscript"):
        said = subprocess.check_output(["Rscript", "-e", NLME], text=True)
        theirs, likelihood = map(float, said.split())
        assert abs(likelihood - fit.log_likelihood) < 0.1
        yield Result(work, "nlme, in closed form", seconds, theirs, None, f"and {likelihood:.2f}")


def run():
    warnings.simplefilter("ignore", fp.FitpopWarning)
    with one_core():
        results = list(theophylline()) if "FITPOP_REFERENCE_DATA" in os.environ else []
        few, many = (timed(decays(count, 3, "normal", 0)[0], 3)[0] for count in (100, 1000))
    return [
        *results,
        Result("1,000 pooled groups", "10 × 100", many, 10 * few, LINEAR, "converged"),
    ]


if __name__ == "__main__":
    warnings.simplefilter("ignore", fp.FitpopWarning)
    studies = {"speed": lambda: show(run()), "last-day": last_day, "pooled": pooled}
    for name in sys.argv[1:] or studies:
        studies[name]()
        print()
