"""Groups that do not mix: how the cost grows with their number."""

import time
import tracemalloc
import warnings

import numpy as np
import pandas as pd
from common import LINEAR, Result, show

import fitpop as fp

DAYS = np.arange(1.0, 41.0)
CENTRE, SPREAD, GAMMA, SIZE = 0.5, 0.15, 0.2, 5000.0
LIMIT = 2.0


def outbreaks(count, seed):
    """Daily Poisson counts of SIR outbreaks, each with its own beta and first cases."""
    rng = np.random.default_rng(seed)
    beta, first = CENTRE * np.exp(SPREAD * rng.normal(size=count)), rng.uniform(2, 20, count)
    run = fp.simulate(
        fp.models.sir(), {"beta": beta, "gamma": GAMMA, "N": SIZE},
        {"S": SIZE - first, "I": first, "R": 0}, np.append(0, DAYS),
    )  # fmt: skip
    cases = rng.poisson(-np.diff(run["S"], axis=-1))
    columns = {"town": np.repeat(np.arange(count), len(DAYS)), "day": np.tile(DAYS, count)}
    return pd.DataFrame(columns | {"cases": cases.ravel()}), beta


def problem_of(table):
    return fp.Problem(
        fp.models.sir(), table, by="town", time="day", t0=0,
        observe=fp.Observe("cases", "incidence(infection)", window=1, noise=fp.noise.Poisson()),
        params={"beta": fp.Param(0.45, 0, each=True), "I0": fp.Param(8, 0, each=True),
                "gamma": fp.Param(0.25, 0), "N": SIZE},
        initial={"S": "N - I0", "I": "I0", "R": 0},
    )  # fmt: skip


def cost(count):
    """The seconds of a warm fit, with the building of its problem, and its peak of memory in MB."""
    table, beta = outbreaks(count, seed=count)
    began = time.process_time()
    fit = fp.fit(problem_of(table))
    seconds = time.process_time() - began
    assert fit.converged
    np.testing.assert_allclose(fit.by_group["beta"], beta, rtol=0.1)
    tracemalloc.start()
    fp.fit(problem_of(table))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return seconds, peak / 1e6


def run():
    cost(10)
    costs = {count: cost(count) for count in (10, 100, 1000)}
    same = "each beta within 10% of its truth"
    results = [Result("fit of 100 groups", "the limit", costs[100][0], LIMIT, 1, same)]
    for few, many in ((10, 100), (100, 1000)):
        for at, (what, unit) in enumerate((("fit", "s"), ("memory", "MB"))):
            results.append(
                Result(f"{what} of {many:,} groups", f"10 × that of {few}", costs[many][at],
                       10 * costs[few][at], LINEAR, same, unit)
            )  # fmt: skip
    return results


if __name__ == "__main__":
    warnings.simplefilter("ignore", fp.FitpopWarning)
    show(run())
