"""Lotka-Volterra by ODE at equal error, against odeint and libRoadRunner."""

import antimony
import numpy as np
import roadrunner
from common import Result, one_core, race, show
from scipy.integrate import odeint, solve_ivp

import fitpop as fp

PARAMS = {"alpha": 0.55, "beta": 0.028, "gamma": 0.8, "delta": 0.024}
INITIAL = {"prey": 34.0, "predator": 6.0}
TIMES = np.linspace(0, 100, 101)
ERROR = 1e-6
A, B, C, D = PARAMS.values()


def slopes(_, y):
    prey, predator = y.tolist()
    return prey * (A - B * predator), predator * (D * prey - C)


def by_fitpop(rtol):
    model, solver = fp.models.lotka_volterra(), fp.Ode(rtol=rtol)
    return lambda: fp.simulate(model, PARAMS, INITIAL, TIMES, solver)["prey"]


def by_odeint(rtol):
    start = list(INITIAL.values())
    return lambda: odeint(slopes, start, TIMES, rtol=rtol, atol=rtol, tfirst=True)[:, 0]


def by_roadrunner(rtol):
    antimony.loadAntimonyString(
        f"-> x; {A} * x; x -> ; {B} * x * y; -> y; {D} * x * y; y -> ; {C} * y; "
        f"x = {INITIAL['prey']}; y = {INITIAL['predator']}"
    )
    runner = roadrunner.RoadRunner(antimony.getSBMLString())
    runner.integrator.relative_tolerance = runner.integrator.absolute_tolerance = rtol

    def simulate():
        runner.reset()
        return runner.simulate(TIMES[0], TIMES[-1], len(TIMES))[:, 1]

    return simulate


def loosest(solver, exact):
    """The solver at the loosest tolerance, in half decades, that keeps within ERROR."""
    runs = (solver(rtol) for rtol in 10 ** np.arange(-4, -13, -0.5))
    return next(run for run in runs if np.abs(run() / exact - 1).max() < ERROR)


def run():
    start = list(INITIAL.values())
    exact = solve_ivp(slopes, TIMES[[0, -1]], start, "DOP853", TIMES, rtol=1e-13, atol=1e-13).y[0]
    ours, work = loosest(by_fitpop, exact), "Lotka-Volterra, ten cycles"
    with one_core():
        return [
            Result(work, name, *race(ours, loosest(peer, exact)), 3, "both within 1e-6 of DOP853")
            for name, peer in (("odeint", by_odeint), ("libRoadRunner", by_roadrunner))
        ]


if __name__ == "__main__":
    show(run())
