"""Ctrl-C stops every solver. Each run here would take from a minute to days."""

import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

import fitpop as fp

pytestmark = [
    pytest.mark.skipif(not hasattr(signal, "pthread_kill"), reason="needs POSIX signals"),
    pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning"),
]
SIR, START = fp.models.sir(), {"S": 4980, "I": 20, "R": 0}
PARAMS = {"beta": 0.5, "gamma": 0.2, "N": 5000}
VAN_DER_POL = fp.Model(equations={"x": "v", "v": "mu * (1 - x^2) * v - x"})
ENDLESS = fp.Ode(max_steps=10**9)


def simulated(solver, members=None, **more):
    params = PARAMS | ({"beta": np.linspace(0.4, 0.6, members)} if members else {})
    return fp.simulate(SIR, params, START, [0, 50], solver, **more)


def fitted(solver):
    table = pd.DataFrame({"t": [10, 30, 50], "y": [300, 400, 30]})
    observe, params = fp.Observe("y", "I", fp.noise.Poisson()), PARAMS | {"beta": fp.Param(0.5, 0)}
    stated = {"observe": observe, "params": params, "initial": START, "solver": solver}
    return fp.fit(fp.Problem(SIR, table, time="t", t0=0, **stated), max_evaluations=10_000)


def at_rest(is_long):
    table, start = pd.DataFrame({"t": [0, 1e4], "y": [1, 2]}), {"x": 2 * is_long, "v": 0}
    stated = {"params": {"mu": 1}, "initial": start, "solver": ENDLESS, "steady_state": True}
    return fp.Problem(
        VAN_DER_POL, table, time="t", observe=fp.Observe("y", "x"), **stated
    ).predict()


def on_own_threads(solver):
    with ThreadPoolExecutor(2) as executor:
        return simulated(solver, 200, executor=executor)


RUNS = {
    "Ode": lambda h: simulated(fp.Ode(max_step=h, max_steps=10**9)),
    "stiff": lambda h: fp.simulate(
        VAN_DER_POL, {"mu": 1e3}, {"x": 2, "v": 0}, [0, 1e3 / h], ENDLESS
    ),
    "SciPy": lambda h: on_own_threads(fp.Ode("RK45", max_step=20 * h, max_steps=10**9)),
    "RK4": lambda h: simulated(fp.RK4(h)),
    "Mickens": lambda h: simulated(fp.Mickens(h, order=2)),
    "Mickens ensemble": lambda h: simulated(fp.Mickens(h), 200),
    "Ode ensemble": lambda h: on_own_threads(fp.Ode(max_step=h, max_steps=10**9)),
    "fit": lambda h: fitted(fp.Mickens(h)),
    "steady state": lambda h: at_rest(h < 0.1),
    "TauLeap": lambda h: simulated(fp.TauLeap(h), replicates=50),
}


@pytest.mark.slow
@pytest.mark.parametrize("run", RUNS.values(), ids=RUNS)
def test_ctrl_c_stops(run):
    run(0.5)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    ctrl_c = threading.Timer(0.3, signal.pthread_kill, (threading.get_ident(), signal.SIGINT))
    began = time.process_time()
    try:
        ctrl_c.start()
        with pytest.raises(KeyboardInterrupt):
            run(6e-8)
    finally:
        ctrl_c.cancel()
        signal.signal(signal.SIGINT, handler)
    assert time.process_time() - began < 5
