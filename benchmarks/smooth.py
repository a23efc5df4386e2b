"""How well `Smooth` recovers a changing transmission rate, and what that costs."""

import time
import warnings

import numba.core.event
import numpy as np
import pandas as pd
from common import Result, one_core, show

import fitpop as fp

SEIR = fp.models.seir()
FIXED = {"N": 5e6, "sigma": 1 / 3, "gamma": 1 / 5}
INITIAL = {"S": "N - 40", "E": 20, "I": 20, "R": 0}
DATA_SETS = 40


def logistic(x):
    return 1 / (1 + np.exp(-x))


# By name: the true rate, the days, the days between reports, and the negative binomial's k.
DESIGNS = {
    "lockdown and second wave": (
        lambda t: 0.2 * (0.75 + 1.45 * logistic((40 - t) / 4) + 0.85 * logistic((t - 105) / 6) *
        logistic((160 - t) / 5)), 210, 1, 10,
    ),
    "seasons, counted weekly": (lambda t: 0.22 * np.exp(0.3 * np.cos(2 * np.pi * t / 180)), 364, 7,
    30), "slow decline, noisy counts": (lambda t: 0.15 + 0.3 * np.exp(-t / 45), 150, 1, 4),
    "constant": (lambda t: 0.28 + 0 * t, 150, 1, 10),
}  # fmt: skip


def outbreak(beta, days, every, k, seed):
    fine = np.linspace(0, days, 4 * days + 1)
    params = FIXED | {"beta": fp.Covariate(fine, beta(fine), between="cubic")}
    times = np.arange(0, days + 1, every)
    mean = 0.3 * fp.simulate(SEIR, params, INITIAL, times)["incidence(onset)"][1:]
    cases = np.random.default_rng(seed).negative_binomial(k, k / (k + mean))
    return fp.Problem(
        SEIR,
        pd.DataFrame({"day": times[1:], "cases": cases}),
        time="day",
        observe=fp.Observe(
            "cases", "0.3 * incidence(onset)", fp.noise.NegativeBinomial("k"), every
        ),
        params=FIXED | {"beta": fp.Smooth(0.3), "k": fp.Param(5, 0)},
        initial=INITIAL,
        t0=0,
    )


def recovery(beta, days, every, k):
    """The share of days covered, the root mean square error in log β, and the curve's range."""
    found = []
    for seed in range(DATA_SETS):
        table = fp.over_time(
            fp.fit(outbreak(beta, days, every, k, seed)), "beta", times=range(days + 1)
        ).table
        truth, logs = beta(table["time"]), np.log(table["estimate"])
        covered = (table["low"] <= truth) & (truth <= table["high"])
        found.append((covered.mean(), np.mean((logs - np.log(truth)) ** 2), np.ptp(logs)))
    covered, squares, ranges = np.array(found).T
    return covered.mean(), np.sqrt(squares.mean()), np.median(ranges)


def waves(t):
    return 0.2 * np.exp(0.25 * np.cos(2 * np.pi * t / 150) + 0.9 * np.exp(-t / 20))


def seconds(problem):
    times = []
    for _ in range(4):
        began = time.process_time()
        fit = fp.fit(problem)
        times.append(time.process_time() - began)
    assert fit.converged
    assert fit.describes_data
    return min(times)


def changed_covariate():
    """The cost of a fit with new values of a covariate, and of the same fit again."""
    problem = outbreak(*DESIGNS["lockdown and second wave"], 0)
    beta = DESIGNS["lockdown and second wave"][0]

    def cost(factor):
        days = np.linspace(0, 210, 2000)
        params = {"beta": fp.Covariate(days, factor * beta(days)), "k": fp.Param(5, 0)}
        began = time.process_time()
        assert fp.fit(problem.replace(params=params)).converged
        return time.process_time() - began

    cost(1)
    again = min(cost(1) for _ in range(3))
    with numba.core.event.install_recorder("numba:compile") as compiled:
        first = min(cost(factor) for factor in (0.9999, 1.0001, 1.0002))
    assert not compiled.buffer
    return first, again


def posterior_seconds():
    problem = outbreak(DESIGNS["lockdown and second wave"][0], 259, 1, 10, 0)
    fit = fp.fit(problem.replace(params={"k": fp.Param(5, 0, 200)}))
    began = time.process_time()
    assert fp.sample(fit).converged
    return time.process_time() - began


def run():
    warnings.simplefilter("ignore", fp.FitpopWarning)
    sound = "converged, and describes the data"
    with one_core():
        first = seconds(outbreak(*DESIGNS["lockdown and second wave"], 0))
        short, long = (seconds(outbreak(waves, days, 1, 10, 0)) for days in (274, 1096))
        changed = changed_covariate()
        sampled = posterior_seconds()
    return [
        Result("a smooth β on 210 days, smoothness included", "the limit", first, 0.3, 1, sound),
        Result("the same on 1,096 days", "the limit", long, 5, 1, sound),
        Result("the same on 1,096 days", "16 × that on 274 days", long, 16 * short, 1, sound),
        Result(
            "a fit with 2,000 new values of a covariate", "the old values again", *changed, None,
            "nothing was compiled",
        ),
        Result("the posterior of 40 coefficients and k", "the limit", sampled, 60, 1, "converged"),
    ]  # fmt: skip


def show_recovery():
    print("| design | days covered by 95% bands | error in log β | median range of log β |")
    print("| --- | --- | --- | --- |")
    for name, design in DESIGNS.items():
        covered, error, spread = recovery(*design)
        print(f"| {name} | {covered:.1%} | {error:.3f} | {spread:.3f} |", flush=True)


if __name__ == "__main__":
    show(run())
    print()
    show_recovery()
