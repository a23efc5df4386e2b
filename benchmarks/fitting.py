"""The weekly Niamey fit, warm, against what people use today."""

import math
import warnings

import casadi
import lmfit
import numpy as np
import plain
from common import Result, one_core, race, show, weekly_table
from scipy.optimize import minimize

import fitpop as fp


def by_lmfit(cases):
    params = lmfit.Parameters()
    for name, start in zip(("beta", "gamma"), plain.START, strict=True):
        params.add(name, start, min=0, max=1)
    return lambda: lmfit.minimize(lambda p: cases - plain.infected(*p.values()), params).chisqr


def by_casadi(cases):
    """The scheme as one expression graph with its exact gradient, built before the clock starts."""
    x = casadi.SX.sym("x", 2)
    phi, n, mu = math.expm1(plain.MU * plain.STEP) / plain.MU, plain.N, plain.MU
    s, i, squares = n - cases[0], cases[0], 0
    for count in cases[1:]:
        for _ in range(70):
            s = (s + phi * mu * n) / (1 + phi * (x[0] * i / n + mu))
            i = (i + phi * x[0] * s * i / n) / (1 + phi * (x[1] + mu))
        squares += (count - i) ** 2
    function = casadi.Function("f", [x], [squares, casadi.gradient(squares, x)])

    def objective(point):
        value, gradient = function(point)
        return float(value), gradient.full().ravel()

    options = {"jac": True, "method": "L-BFGS-B", "bounds": [(0, 1), (0, 1)]}
    return lambda: minimize(objective, plain.START, **options).fun


def run():
    problem = fp.load_study("niamey-weekly", data=weekly_table())
    cases = problem.predict()["observed"].to_numpy()
    peers = [
        ("a Python loop under L-BFGS-B", lambda: plain.fit(cases).fun, 20),
        ("lmfit over a Python loop", by_lmfit(cases), 8),
        ("CasADi under L-BFGS-B", by_casadi(cases), 8),
    ]
    results = []
    with warnings.catch_warnings(action="ignore", category=fp.FitpopWarning), one_core():
        minimum = fp.fit(problem).objective
        for name, peer, target in peers:
            np.testing.assert_allclose(peer(), minimum, rtol=1e-6)
            times = race(lambda: fp.fit(problem), peer, repeats=10)
            work = "weekly Niamey fit, with its verdict"
            results.append(Result(work, name, *times, target, "minimum to 1e-6"))
    return results


if __name__ == "__main__":
    show(run())
