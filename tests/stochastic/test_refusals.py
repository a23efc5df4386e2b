"""Input that cannot be used, and Ctrl-C."""

import signal
import subprocess
import sys
import threading
import time

import pytest
from stochastic.chance import ARRIVALS, SEASONS

import fitpop as fp
from fitpop.analysis import (
    ensemble,
    extinction,
    extinction_distribution,
    leap_study,
    master_equation,
)

DEATH, BIRTH_DEATH, SIRS = fp.models.death(), fp.models.birth_death(), fp.models.sirs()
METHODS = {
    "exact": lambda *setting: fp.simulate(*setting, fp.Gillespie(max_events=10**6), seed=1),
    "leaps": lambda *setting: fp.simulate(*setting, fp.TauLeap(0.1), seed=1),
    "master": master_equation,
}
LEAK = fp.Model(flows={"leak": "X ->: 5"})
BAD_SEASON = {"a": 1, "w": 2, "c": 0, "t1": 0, "t2": 0}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ((DEATH, {"d": 1}, {"X": 2.5}), "initial X is 2.5.*whole number"),
        ((DEATH, {"d": 1}, {"X": -1}), "initial X is -1"),
        ((DEATH, {"d": 1}, {"X": 1e17}), "whole number, up to 1e"),
        ((DEATH, {"d": -1}, {"X": 5}), "flow 'death'.* is -5 where d = -1, X = 5"),
        ((SEASONS, BAD_SEASON, {"X": 0, "Y": 0}), "flow 'season'.* is -"),
        ((LEAK, {}, {"X": 3}), "'leak' goes on when X is empty"),
        ((BIRTH_DEATH, {"b": 9, "d": 1}, {"X": 50}), "rowth has run away"),
        ((fp.Model(equations={"x": "-x"}), {}, {"x": 1}), "Declare it as flows"),
    ],
)
def test_every_method_names_the_fault(method, setting, message):
    with pytest.raises(fp.FitpopError, match=message):
        METHODS[method](*setting, [0, 10])


def test_a_state_space_too_large_is_refused():
    params = {"beta": 2, "gamma": 1, "omega": 1, "N": 1e6}
    with pytest.raises(fp.SettingError, match=r"more than 2,000,000 states.*limits="):
        master_equation(SIRS, params, {"S": "N - 10", "I": 10, "R": 0})
    with pytest.raises(fp.SettingError, match=r"operations, above the limit"):
        master_equation(ARRIVALS, {"a": 1e12, "d": 1e12}, {"X": 1}, [0, 1], limits={"X": 99})
    with pytest.raises(fp.SettingError, match="too many probabilities to hold"):
        master_equation(DEATH, initial={"X": 10**5}, times=range(10**4))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fp.TauLeap(0), "must be positive"),
        (lambda: fp.Gillespie(stop_at=3), "What may die out"),
        (lambda: fp.simulate(DEATH, solver=fp.TauLeap(1e-12)), "longer step"),
        (lambda: fp.simulate(DEATH, solver=fp.Gillespie(), seed=-1), "seed must be"),
        (lambda: fp.simulate(DEATH, solver=fp.Gillespie(), replicates=10**7), "would hold"),
        (lambda: ensemble(DEATH, solver=fp.Ode()), "solver must be fp.Gillespie"),
        (lambda: ensemble(DEATH, {"d": [1, 2]}), "once for each value"),
        (lambda: ensemble(DEATH, replicates=1), "at least 2"),
        (lambda: ensemble(DEATH, quantities=["Y"]), "Unknown state or parameter 'Y'"),
        (lambda: ensemble(DEATH, quantities="1 / X", seed=1), "not finite"),
        (lambda: ensemble(DEATH).mean("2 * X"), "name any other in quantities="),
        (lambda: ensemble(DEATH).quantile("X", 95), "between 0 and 1"),
        (lambda: extinction(fp.models.death), "Call it"),
        (lambda: extinction(fp.models.seir()), "Say what dies out"),
        (lambda: extinction(SIRS, of="R"), "R starts at 0"),
        (lambda: extinction(SIRS, of="J"), "Unknown state 'J'"),
        (lambda: extinction(SIRS, of=[]), "of is empty"),
        (lambda: extinction(SIRS, of="I", solver=fp.Gillespie(stop_at="S")), "only one list"),
        (lambda: extinction(LEAK, {}, {"X": 1}), "until must be"),
        (lambda: leap_study(DEATH, steps=0.1), "steps must be a list"),
        (lambda: leap_study(DEATH, steps=[0.1], of="X", final="X"), "not both"),
        (lambda: master_equation(DEATH, limits={"X": 10}), "limit of X .* at least 25"),
        (lambda: master_equation(DEATH, limits={"Y": 10}), "Unknown state in limits"),
        (lambda: master_equation(DEATH, limits=100), "limits must be a mapping"),
        (lambda: extinction_distribution(DEATH, step=-1), "must be positive"),
    ],
)
def test_bad_settings(call, message):
    with pytest.raises(fp.FitpopError, match=message):
        call()


# Each piece of work would take minutes or more. A short one first has its code compiled.
LONG_WORK = """
import signal
import fitpop as fp

signal.signal(signal.SIGINT, signal.default_int_handler)
setting = fp.models.sis(), {"beta": 2, "gamma": 1, "N": 10_000}, {"S": 5000, "I": 5000}
for work in (
    lambda end: fp.simulate(*setting, [0, 100 * end], fp.Gillespie(max_events=10**15)),
    lambda end: fp.simulate(*setting, [0, end], fp.TauLeap(1e-4), replicates=100),
    lambda end: fp.analysis.master_equation(*setting, [0, end / 100]),
):
    work(0.01)
    try:
        print("working", flush=True)
        work(1e5)
    except KeyboardInterrupt:
        print("stopped", flush=True)
"""


@pytest.mark.slow
@pytest.mark.skipif(sys.platform == "win32", reason="Windows cannot send SIGINT to one child")
def test_ctrl_c_stops_long_work():
    with subprocess.Popen([sys.executable, "-c", LONG_WORK], stdout=subprocess.PIPE) as child:
        watchdog = threading.Timer(120, child.kill)
        watchdog.start()
        try:
            for _ in range(3):
                assert child.stdout.readline() == b"working\n"
                time.sleep(0.3)
                child.send_signal(signal.SIGINT)
                assert child.stdout.readline() == b"stopped\n"
        finally:
            watchdog.cancel()
            child.kill()
