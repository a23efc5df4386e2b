import math
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import fitpop as fp

PARAMS = {"beta": 0.8, "gamma": 0.2, "N": 1}
INITIAL = {"S": 0.9, "I": 0.1, "R": 0}
TIMES = np.linspace(0, 20, 11)
SPRING = fp.Model(equations={"x": "v", "v": "-k * x"})
# The rate steps down at t1, and a season drives the arrivals.
FORCED = fp.Model(flows={"loss": "X ->: (a if t < t1 else b) * X", "gain": "-> Y: 1 + cos(t)"})


def sir(**changes):
    settings = {"params": PARAMS, "initial": INITIAL, "times": TIMES}
    return fp.simulate(fp.models.sir(), **(settings | changes))


@pytest.fixture(scope="module")
def exact():
    def slopes(_, y):
        return [-0.8 * y[0] * y[1], 0.8 * y[0] * y[1] - 0.2 * y[1]]

    return solve_ivp(slopes, (0, 20), [0.9, 0.1], "DOP853", TIMES, rtol=1e-13, atol=1e-14).y[1]


@pytest.mark.parametrize("method", [None, "RK45", "RK23", "DOP853", "Radau", "BDF", "LSODA"])
def test_each_adaptive_method(exact, method):
    np.testing.assert_allclose(sir(solver=fp.Ode(method))["I"], exact, rtol=1e-6)


def test_a_tighter_tolerance_gives_a_smaller_error(exact):
    np.testing.assert_allclose(sir(solver=fp.Ode(rtol=1e-12))["I"], exact, rtol=1e-10)


@pytest.mark.parametrize(("scheme", "step"), [(fp.Mickens, 0.01), (fp.Euler, 0.01), (fp.RK4, 0.05)])
def test_each_scheme_has_its_declared_order(exact, scheme, step):
    coarse, fine = (np.abs(sir(solver=scheme(h))["I"] - exact).max() for h in (step, step / 2))
    assert math.log2(coarse / fine) == pytest.approx(scheme.order, abs=0.05)


def test_plain_equations_may_go_negative():
    run = fp.simulate(SPRING, {"k": 4}, {"x": 1, "v": 0}, TIMES)
    np.testing.assert_allclose(run["x"], np.cos(2 * TIMES), atol=1e-6)
    np.testing.assert_allclose(run["v^2 + k * x^2"], 4, rtol=1e-6)


def test_a_deep_trough_keeps_its_relative_accuracy():
    run = sir(params=PARAMS | {"beta": 0}, times=[0, 500])
    assert run["I"][-1] == pytest.approx(0.1 * math.exp(-100), rel=1e-5, abs=0)


def test_a_stiff_problem_is_solved_in_few_steps():
    # Robertson's reactions, with the values of Hairer and Wanner at t = 40.
    flows = {"slow": "A -> B: 0.04 * A", "fast": "B -> C: 3e7 * B^2", "back": "B -> A: 1e4 * B * C"}
    solver = fp.Ode(max_steps=50_000)
    run = fp.simulate(fp.Model(flows=flows), {}, {"A": 1, "B": 0, "C": 0}, [0, 40, 1e5], solver)
    assert [run[s][1] for s in "ABC"] == pytest.approx([0.7158271, 9.185535e-6, 0.2841637], 1e-6)


@pytest.mark.parametrize(
    ("solver", "tolerance"),
    [
        (fp.Ode(), 1e-7),
        (fp.Ode("LSODA"), 1e-6),
        (fp.RK4(0.01), 1e-9),
        (fp.Mickens(1e-4), 2e-4),
        (fp.Mickens(1e-3, order=2), 1e-6),
    ],
    ids=str,
)
def test_rates_that_depend_on_time(solver, tolerance):
    switch = np.array([-1, 0, 3.3, 4, 4, 20, 25])
    run = fp.simulate(FORCED, {"a": 0.3, "b": 0.1, "t1": switch}, {"X": 1, "Y": 0}, TIMES, solver)
    before = np.clip(switch[:, None], 0, TIMES)
    np.testing.assert_allclose(run["X"], np.exp(-0.3 * before - 0.1 * (TIMES - before)), tolerance)
    np.testing.assert_allclose(run["Y"][0], TIMES + np.sin(TIMES), tolerance)


def test_a_large_ensemble_is_the_same_wherever_it_runs():
    settings = {"params": PARAMS | {"beta": np.linspace(0.3, 1, 700)}, "solver": fp.Mickens(5e-4)}
    run = sir(**settings)
    with ThreadPoolExecutor(3) as executor:
        assert np.array_equal(sir(**settings, executor=executor)["I"], run["I"])
    last = sir(params=PARAMS | {"beta": 1}, solver=settings["solver"])
    np.testing.assert_allclose(run["I"][-1], last["I"], rtol=1e-10)


def test_a_frame_has_a_row_for_each_member_and_time():
    run = sir(initial={"S": "N - I0", "I": "I0", "R": 0}, params=PARAMS | {"I0": [0.1, 0.2]})
    frame = run.to_frame()
    assert list(frame) == ["member", "t", "S", "I", "R"]
    assert frame.loc[len(TIMES)].tolist() == [1, 0, 0.8, 0.2, 0]


def test_the_member_that_fails_is_named():
    with pytest.raises(fp.SolverError, match=r"Member 1 \(beta = 50, .*S falls below zero"):
        sir(params=PARAMS | {"beta": [0.8, 50]}, solver=fp.Euler(1))


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"params": {"beta": 1, "gama": 1, "N": 1}}, "'gama'. Did you mean 'gamma'"),
        ({"params": {"beta": 1, "N": 1}}, "No value is given for the parameter 'gamma'"),
        ({"params": PARAMS | {"beta": math.nan}}, "beta must be finite"),
        ({"params": PARAMS | {"beta": "0.8"}}, "beta must be a number"),
        ({"params": PARAMS | {"beta": [1, 2], "N": [1, 2, 3]}}, "beta has 2, N has 3"),
        ({"initial": {"S": 1, "i": 1, "R": 0}}, "Did you mean 'I'"),
        ({"initial": INITIAL | {"S": -1}}, "initial S is -1"),
        ({"initial": INITIAL | {"S": "N - I"}}, "parameters only, not 'I'"),
        ({"times": [0, 2, 1]}, "1 follows 2"),
        ({"times": 10}, "list or an array"),
        ({"solver": "mickens"}, "solver must be"),
        ({"solver": fp.Mickens(1e-12)}, "more than the limit"),
        ({"replicates": 5}, "same run every time"),
        (
            {"params": PARAMS | {"N": np.ones(20_000)}, "times": np.arange(20_000)},
            "above the limit",
        ),
    ],
)
def test_bad_input_is_named(changes, cause):
    with pytest.raises(fp.SettingError, match=cause):
        sir(**changes)


@pytest.mark.parametrize("scheme", [fp.Mickens, fp.Euler, fp.RK4])
@pytest.mark.parametrize("step", [0, -0.1, math.nan, math.inf, "0.1", None])
def test_a_step_must_be_a_positive_number(scheme, step):
    with pytest.raises(fp.SettingError, match=f"The step of {scheme.__name__} must be"):
        scheme(step)


def test_an_unknown_method_gives_the_nearest():
    with pytest.raises(fp.SettingError, match="Did you mean 'Radau'"):
        fp.Ode("radau")


@pytest.mark.parametrize("solver", [fp.Euler(0.5), fp.Mickens(0.5), fp.TauLeap(0.5)], ids=repr)
def test_a_switch_that_shortens_steps_is_warned_of(solver):
    model = fp.Model(flows={"birth": "-> X: 0 if t < opening else 1"})
    # The first member's switch cuts nothing, and the second's leaves 0.25 and 2 × 0.375.
    with pytest.warns(fp.FitpopWarning, match="steps of 0.25 to 0.5"):
        fp.simulate(model, {"opening": [1, 1.25]}, {"X": 0}, [0, 1, 2], solver)
    for opening in (-1, 0, 1 + 1e-15, 1.5, 2, 7):
        assert not fp.simulate(model, {"opening": opening}, {"X": 0}, [0, 1, 2], solver).warnings
