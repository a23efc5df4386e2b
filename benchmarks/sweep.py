"""A 100 × 100 sweep of the SIR peak, against a loop over `solve_ivp`.

The loop has every advantage: two equations, a stop at the first maximum, no solving where I only
falls, and its quickest method at the loosest tolerance that matches fitpop's error.
"""

import itertools
import time

import numpy as np
from common import Result, one_core, race, show
from scipy.integrate import solve_ivp

import fitpop as fp

OVER = {"beta": np.linspace(0.1, 1, 100), "gamma": np.linspace(0.05, 0.5, 100)}
S0, I0 = 0.99, 0.01
# The loop's method is chosen on every 49th point.
STRIDE = 49


def ours():
    start = {"S": S0, "I": I0, "R": 0}
    return fp.analysis.sweep(fp.analysis.peak, fp.models.sir(), OVER, {"N": 1}, start)


def loop(points, method, rtol):
    def rates(t, y, beta, gamma):
        infection = beta * y[0] * y[1]
        return -infection, infection - gamma * y[1]

    def turns(t, y, beta, gamma):
        return beta * y[0] - gamma

    turns.terminal = True
    options = {"events": turns, "rtol": rtol, "atol": rtol * I0 / 100}
    return np.array(
        [
            solve_ivp(rates, (0, 1e4), [S0, I0], method, args=point, **options).y[1, -1]
            if point[0] * S0 > point[1]
            else I0
            for point in points
        ]
    )


def error(heights, points):
    """The greatest relative distance from the closed form."""
    threshold = np.minimum(points[:, 1] / points[:, 0], S0)
    exact = I0 + S0 - threshold * (1 + np.log(S0 / threshold))
    return np.abs(heights / exact - 1).max()


def quickest_loop(points, allowed):
    """The time, method and tolerance of the best loop that is accurate enough."""
    found = []
    for method in ("RK45", "DOP853", "LSODA"):
        for rtol in 10.0 ** np.arange(-6, -14, -1):
            start = time.process_time()
            reached = error(loop(points, method, rtol), points)
            if reached <= allowed:
                found.append((time.process_time() - start, method, rtol))
                break
    return min(found)


def run() -> list[Result]:
    points = np.array(list(itertools.product(*OVER.values())))
    sample = points[::STRIDE]
    with one_core():
        own = error(ours()["height"].to_numpy(), points)
        assert own < 1e-8, own
        _, method, rtol = quickest_loop(sample, own)
        errors = []
        times = race(ours, lambda: errors.append(error(loop(points, method, rtol), points)), 2)
        assert errors[0] < 1e-8, errors
    return [
        Result(
            "SIR peak on a 100 × 100 grid",
            f"loop over solve_ivp ({method}, rtol {rtol:g})",
            *times,
            30,
            f"closed form to {own:.0e}; the loop to {errors[0]:.0e}",
        )
    ]


if __name__ == "__main__":
    show(run())
