"""SEIR in 16 age groups with a full contact matrix: the first run and the first fit, compiled."""

import os
import subprocess
import sys
import tempfile
import time

import numpy as np
import pandas as pd
from common import Result, show
from scipy.integrate import solve_ivp

import fitpop as fp

AGES = [*(f"{age}-{age + 4}" for age in range(0, 75, 5)), "75+"]
SIZES = np.linspace(4e5, 2e5, 16)
CONTACTS = 0.3 + 4 * np.exp(-np.abs(np.subtract.outer(range(16), range(16))) / 1.5) * SIZES / 3e5
PARAMS = {"beta": 0.03, "C": CONTACTS, "N": SIZES, "sigma": 1 / 3, "gamma": 1 / 5}
INITIAL = {"S": "N[a] - 10", "E": 0, "I": 10, "R": 0}
DAYS = np.arange(151.0)
SOLVERS = {"Ode": (fp.Ode(), 1e-5), "Mickens": (fp.Mickens(0.01), 2e-2)}
LIMIT = 10


def seir():
    flows = {
        "infection": "S[a] -> E[a]: beta * S[a] * sum(C[a, b] * I[b] / N[b], b)",
        "onset": "E[a] -> I[a]: sigma * E[a]",
        "recovery": "I[a] -> R[a]: gamma * I[a]",
    }
    return fp.Model(strata={"a": AGES, "b": AGES}, flows=flows)


def by_scipy():
    def slopes(_, y):
        s, e, i = y.reshape(3, 16)
        new = 0.03 * s * (CONTACTS @ (i / SIZES))
        return np.concatenate([-new, new - e / 3, e / 3 - i / 5])

    start = np.concatenate([SIZES - 10, np.zeros(16), np.full(16, 10)])
    solved = solve_ivp(slopes, (0, 150), start, "DOP853", DAYS, rtol=1e-10, atol=1e-8)
    return solved.y[32:].sum(axis=0)


def first_run(name):
    solver, tolerance = SOLVERS[name]
    began = time.process_time()
    run = fp.simulate(seir(), PARAMS, INITIAL, DAYS, solver)
    seconds, expected = time.process_time() - began, by_scipy()
    np.testing.assert_allclose(run["I"], expected, atol=tolerance * expected.max())
    return seconds


def first_fit(name):
    table = pd.DataFrame({"day": DAYS, "ill": by_scipy()})
    free = {"beta": fp.Param(0.035, 0), "gamma": fp.Param(0.25, 0)}
    began = time.process_time()
    problem = fp.Problem(
        seir(), table, time="day", observe=fp.Observe("ill", "I"), params=PARAMS | free,
        initial=INITIAL, solver=SOLVERS[name][0],
    )  # fmt: skip
    found = fp.fit(problem).params
    np.testing.assert_allclose([found["beta"], found["gamma"]], [0.03, 0.2], rtol=SOLVERS[name][1])
    return time.process_time() - began


def cold(work, name):
    with tempfile.TemporaryDirectory() as cache:
        command = [sys.executable, __file__, work.__name__, name]
        environment = os.environ | {"FITPOP_CACHE_DIR": cache}
        return float(subprocess.check_output(command, env=environment))


def run():
    works = {first_run: ("run", LIMIT), first_fit: ("fit", None)}
    return [
        Result(
            f"first {what} of SEIR in 16 age groups by {name}, cache empty",
            "the limit", cold(work, name), LIMIT, limit and 1, f"DOP853 to {tolerance:g}",
        )
        for work, (what, limit) in works.items()
        for name, (_, tolerance) in SOLVERS.items()
    ]  # fmt: skip


if __name__ == "__main__":
    if sys.argv[1:]:
        print({"first_run": first_run, "first_fit": first_fit}[sys.argv[1]](sys.argv[2]))
    else:
        show(run())
