"""Events, thresholds and curves in the deterministic solvers, against closed forms and SciPy."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp
from scipy.interpolate import CubicSpline

import fitpop as fp

pytestmark = pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")
TIGHT = {"method": "DOP853", "rtol": 1e-12, "atol": 1e-12}
ADAPTIVE = [fp.Ode(), fp.Ode("LSODA", rtol=1e-10), fp.Ode("Radau")]
DOSED = fp.Model(
    flows={"absorb": "gut -> blood: ka * gut", "clear": "blood ->: ke * blood"},
    events={"dose": fp.Event([-5, 0, 12, "t3"], {"gut": "gut + amount"})},
)
DOSES = {"ka": 1.1, "ke": 0.2, "amount": 100, "t3": 24.5}
CULLED = fp.Model(
    flows={"birth": "-> X: r * X"}, events={"cull": fp.Event("X > H", {"X": "f * X"})}
)
SIR = fp.models.sir()
START = {"S": 990, "I": 10, "R": 0}


def blood(times, ka, ke, amount, t3):
    since = np.maximum(times[:, None] - [0, 12, t3], 0)
    return amount * ka / (ka - ke) * (np.exp(-ke * since) - np.exp(-ka * since)).sum(axis=1)


def culled(times, r, H, f):
    grown = np.log(10 / H) + r * times
    return H * np.exp(np.where(grown > 0, grown % -np.log(f) + np.log(f), grown))


def problem_of(model, params, initial, times, text, window=None, **more):
    table = pd.DataFrame({"t": times, "y": 20 + 5 * np.cos(times)})
    observe = fp.Observe("y", text, window=window)
    return fp.Problem(
        model, table, time="t", observe=observe, params=params, initial=initial, t0=0, **more
    )


def assert_gradient_is_right(problem, x=None):
    objective = problem._objective
    x = objective.start if x is None else x
    local, steps = objective.linearise(x), 1e-5 * np.maximum(np.abs(x), 0.01) * np.eye(len(x))
    differences = (objective.values(x + steps) - objective.values(x - steps)) / 2
    assert local.value == pytest.approx(objective.value(x), rel=1e-7)
    scale = np.abs(differences).max()
    np.testing.assert_allclose(steps @ local.gradient, differences, rtol=1e-4, atol=1e-5 * scale)


@pytest.mark.parametrize("solver", [*ADAPTIVE, fp.RK4(0.02)], ids=repr)
def test_doses_follow_batemans_curve(solver):
    times = np.arange(0, 37.0)
    run = fp.simulate(DOSED, DOSES, {"gut": 0, "blood": 0}, times, solver)
    np.testing.assert_allclose(run["blood"], blood(times, **DOSES), rtol=1e-6, atol=1e-9)
    assert run["gut"][0] == 100
    assert run["incidence(clear)"].sum() == pytest.approx(300 - run["gut + blood"][-1])


def test_each_member_has_its_own_times():
    times, last = np.arange(0, 37.0), np.linspace(5, 40, 8)
    for solver, error in ((fp.Ode(), 1e-6), (fp.Mickens(0.001), 2e-3)):
        run = fp.simulate(DOSED, DOSES | {"t3": last}, {"gut": 0, "blood": 0}, times, solver)
        expected = [blood(times, **DOSES | {"t3": t3}) for t3 in last]
        np.testing.assert_allclose(run["blood"], expected, rtol=error, atol=1e-9)


@pytest.mark.parametrize("solver", ADAPTIVE, ids=repr)
def test_a_threshold_is_found_each_time(solver):
    times, params = np.linspace(0, 20, 41), {"r": 0.4, "H": 30, "f": 0.5}
    run = fp.simulate(CULLED, params, {"X": 10}, times, solver)
    np.testing.assert_allclose(run["X"], culled(times, **params), rtol=1e-6)


@settings(max_examples=30)
@given(st.floats(0.05, 1), st.floats(11, 500), st.floats(0.1, 0.9))
def test_a_cull_keeps_any_population_under_its_threshold(r, H, f):
    for solver in (fp.Ode(), fp.Euler(0.01), fp.Mickens(0.01)):
        run = fp.simulate(CULLED, {"r": r, "H": H, "f": f}, {"X": 10}, np.arange(40), solver)
        assert min(10, f * H) * (1 - 1e-9) <= run["X"].min() <= run["X"].max() <= H


@pytest.mark.parametrize("solver", ADAPTIVE[:2], ids=repr)
def test_gradients_include_times_sizes_and_thresholds(solver):
    solver, times = fp.Ode(solver.method, rtol=1e-11), np.arange(1, 30.0)
    free = {name: fp.Param(value) for name, value in DOSES.items()}
    for text, window in (("blood", None), ("incidence(clear)", 1)):
        start = {"gut": 0, "blood": 0}
        assert_gradient_is_right(problem_of(DOSED, free, start, times, text, window, solver=solver))
    free = {"r": fp.Param(0.4), "H": fp.Param(30), "f": fp.Param(0.5), "X0": fp.Param(9)}
    assert_gradient_is_right(problem_of(CULLED, free, {"X": "X0"}, times, "X", solver=solver))


BUSY = fp.Model(
    flows={
        "infection": "S -> I: (beta if I < H else c * beta) * (1 if t % 7 < 5 else w) * S * I / "
        "1000",
        "recovery": "I -> R: gamma * I",
    },
    events={"campaign": fp.Event("t >= t1", {"S": "(1 - v) * S", "V": "V + v * S"})},
)
BUSY_PARAMS = {"beta": 0.6, "H": 60, "c": 0.9, "w": 0.8, "gamma": 0.1, "t1": 9.3, "v": 0.3}


def test_conditions_on_states_and_on_the_day_of_the_week_agree_with_scipy():
    def slope(t, y, weekend):
        rate = (0.6 if y[1] < 60 else 0.54) * (0.8 if weekend else 1) * y[0] * y[1] / 1000
        return [-rate, rate - 0.1 * y[1]]

    y, expected = np.array([990, 10.0]), [10]
    for start, end in itertools.pairwise(np.union1d(np.arange(41), [9.3])):
        y[0] *= 0.7 if start == 9.3 else 1
        y = solve_ivp(slope, (start, end), y, args=(start % 7 >= 5,), **TIGHT).y[:, -1]
        expected += [y[1]] * bool(end != 9.3)
    run = fp.simulate(BUSY, BUSY_PARAMS, START | {"V": 0}, [0, 40])
    assert run["I"][-1] == pytest.approx(expected[-1], rel=1e-6)
    for solver, error in (
        (fp.Ode(), 1e-6),
        (fp.Ode("BDF", rtol=1e-10), 1e-6),
        (fp.Mickens(0.001), 2e-3),
    ):
        run = fp.simulate(BUSY, BUSY_PARAMS, START | {"V": 0}, np.arange(41), solver)
        np.testing.assert_allclose(run["I"], expected, rtol=error)
        np.testing.assert_allclose(run["S + I + R + V"], 1000, rtol=1e-9)


def test_the_gradient_of_all_these_with_curves():
    free = {name: fp.Param(value) for name, value in BUSY_PARAMS.items()}
    free["beta"] = fp.Smooth(0.6)
    free["gamma"] = fp.Steps([fp.Param(0.1), fp.Param(0.15)], at=[fp.Param(15.4)])
    free["rho"] = fp.Steps([fp.Param(0.5), 0.8, fp.Param(0.6)], at=[4, fp.Param(12.6)])
    text, times = "rho * beta * incidence(infection)", np.arange(1, 30.0)
    problem = problem_of(BUSY, free, START | {"V": 0}, times, text, 1, solver=fp.Ode(rtol=1e-11))
    start = problem._objective.start
    assert_gradient_is_right(problem, start * (1 + 0.01 * np.sin(np.arange(len(start)))))
    with pytest.raises(fp.SettingError, match=r"fp\.Ode\(\)"):
        fp.fit(problem.replace(solver=fp.Mickens(0.1)))


@pytest.mark.slow
@pytest.mark.parametrize("between", ["step", "linear", "cubic"])
def test_a_covariate_agrees_with_scipy(between):
    knots = np.linspace(0, 30, 14)
    values = 0.4 + 0.2 * np.sin(knots)
    spline = CubicSpline(knots, values)
    beta = {
        "step": lambda t, start: np.interp(start, knots, values),
        "linear": lambda t, _: np.interp(t, knots, values),
        "cubic": lambda t, _: spline(t),
    }[between]

    def slope(t, y, start):
        rate = beta(t, start) * y[0] * y[1] / 1000
        return [-rate, rate - 0.1 * y[1]]

    y = [990, 10]
    for start, end in itertools.pairwise(knots):
        y = solve_ivp(slope, (start, end), y, args=(start,), **TIGHT).y[:, -1]
    params = {"beta": fp.Covariate(knots, values, between=between), "gamma": 0.1, "N": 1000}
    for solver in (*ADAPTIVE[:2], fp.RK4(0.02)):
        assert fp.simulate(SIR, params, START, [0, 30], solver)["I"][-1] == pytest.approx(
            y[1], 1e-6
        )
    block = fp.simulate(SIR, params | {"gamma": [0.1] * 9}, START, [0, 30], fp.Mickens(0.01))
    single = fp.simulate(SIR, params, START, [0, 30], fp.Mickens(0.01))
    np.testing.assert_allclose(block["I"][:, -1], single["I"][-1], rtol=1e-12)
    assert single["I"][-1] == pytest.approx(y[1], rel=5e-3)


def test_other_values_of_a_covariate_compile_nothing():
    from fitpop._core.progress import listening

    def run(count):
        curve = fp.Covariate(np.linspace(0, 10, count), np.linspace(1, 3, count))
        return fp.simulate(fp.models.death(), {"d": curve}, {"X": 1}, [0, 10])["X"][-1]

    run(2)
    work = []
    with listening(lambda label, *_: work.append(label)):
        assert run(5000) == pytest.approx(np.exp(-20), rel=1e-6)
    assert not work


@pytest.mark.parametrize("solver", ADAPTIVE[:2], ids=repr)
def test_chatter_is_an_error(solver):
    model = fp.Model(equations={"x": "1 if x < 1 else -1"})
    with pytest.raises(fp.SolverError, match="t = 1, .*chatters"):
        fp.simulate(model, {}, {"x": 0}, [0, 5], solver)
    flips = {"on": fp.Event("u < 0.5", {"u": 1}), "off": fp.Event("u > 0.5", {"u": 0})}
    with pytest.raises(fp.SolverError, match="chatters"):
        fp.simulate(fp.Model(equations={"u": "0"}, events=flips), {}, {"u": 0}, [0, 1], solver)


def test_a_quick_guard_is_seen_though_the_rates_are_constant():
    model = fp.Model(equations={"x": "1 if sin(2 * pi * t) > 0.5 else 0", "y": "floor(t)"})
    run = fp.simulate(model, {}, {"x": 0, "y": 0}, [0, 300])
    assert [run["x"][-1], run["y"][-1]] == pytest.approx([100, 299 * 150], rel=1e-7)


def test_a_rate_that_is_undefined_past_its_threshold():
    model = fp.Model(equations={"x": "-1", "y": "sqrt(x) if x > 0 else tanh(x) - log10(1 - x) * 0"})
    run = fp.simulate(model, {}, {"x": 1, "y": 0}, [0, 2])
    assert run["y"][-1] == pytest.approx(2 / 3 - np.log(np.cosh(1)), rel=1e-6)


EVERY_KIND = [
    *ADAPTIVE[:2], fp.RK4(0.25), fp.Mickens(0.25), fp.Gillespie(), fp.TauLeap(0.25),
    fp.EulerMultinomial(0.25),
]  # fmt: skip
COUNTED = {
    "t > 0": [0, 1, 1, 1, 1],
    "t >= 2": [0, 0, 1, 1, 1],
    "t > 2": [0, 0, 0, 1, 1],
    "t > 2 or t < 2": [1, 1, 1, 2, 2],
    "t >= 2.5 and t <= 2.5": [0, 0, 0, 1, 1],
    "t / 3 > 1": [0, 0, 0, 0, 1],
    "t % 2 <= 0": [1, 1, 2, 2, 3],
    "t % 2 < 1 and t < 4": [1, 1, 2, 2, 2],
}


@pytest.mark.parametrize("solver", EVERY_KIND, ids=repr)
def test_a_condition_on_time_is_right_at_the_very_instant(solver):
    events = {when: fp.Event(when, {f"n{at}": f"n{at} + 1"}) for at, when in enumerate(COUNTED)}
    model = fp.Model(flows={"none": "X ->: X"}, events=events)
    run = fp.simulate(model, {}, dict.fromkeys(model.states, 0), range(5), solver)
    assert {when: run[f"n{at}"].tolist() for at, when in enumerate(COUNTED)} == COUNTED
    assert not run.warnings


TOGETHER = fp.Model(
    flows={"loss": "A -> B: k * A"},
    events={
        "left": fp.Event("t > when", {"A": "B"}, values_at_trigger=True),
        "right": fp.Event("t > when", {"B": "A"}, values_at_trigger=True),
        "dropped": fp.Event("t > when and A > B", {"B": 0}, persistent=False),
        "spent": fp.Event("t >= 0", {"A": 0}, initially=True),
    },
)


@pytest.mark.parametrize("solver", EVERY_KIND, ids=repr)
def test_events_of_one_instant_may_swap_states_and_be_dropped(solver):
    run = fp.simulate(TOGETHER, {"k": 0, "when": 1}, {"A": 7, "B": 3}, range(3), solver)
    assert [run["A"].tolist(), run["B"].tolist()] == [[7, 7, 3], [3, 3, 7]]


def test_kept_values_have_derivatives_and_are_saved(tmp_path):
    free, times = {"k": fp.Param(0.05), "when": fp.Param(2.4)}, np.arange(1, 9.0)
    problem = problem_of(TOGETHER, free, {"A": 30, "B": 3}, times, "B", solver=fp.Ode(rtol=1e-11))
    assert_gradient_is_right(problem)
    fp.save(fp.fit(problem, max_evaluations=3), tmp_path / "fit.fitpop")
    assert fp.load(tmp_path / "fit.fitpop").problem.model.events == TOGETHER.events


def test_two_estimated_times_that_are_equal_each_have_their_own_derivative():
    events = {name: fp.Event(f"t >= t{name}", {name: f"{name} + 9"}) for name in "AB"}
    model = fp.Model(flows={"a": "A ->: A / 5", "b": "B ->: B / 2"}, events=events)
    free = {"tA": fp.Param(2.5), "tB": fp.Param(2.5)}
    assert_gradient_is_right(problem_of(model, free, {"A": 1, "B": 1}, np.arange(1, 9.0), "A + B"))


def test_a_run_from_rest_knows_what_held_at_rest():
    model = fp.Model(
        flows={"made": "-> X: a", "lost": "X ->: X"},
        events={"high": fp.Event("X > 5", {"n": "n + 1"}, initially=False)},
    )
    times, rest = np.arange(0, 4.0), {"reset": {"X": 6}}
    problem = problem_of(
        model, {"a": fp.Param(20)}, {"X": 0, "n": 0}, times, "X", steady_state=rest
    )
    fit = fp.fit(problem)
    run = fp.simulate(fit, {"a": [4, 9]})
    assert run["n"][:, 0].tolist() == [1, 1]
    assert list(run.to_frame()) == ["member", "t", "X", "n", "a"]


def test_linear_noise_refuses_kept_values_only_where_they_are_overtaken():
    events = {
        name: fp.Event(f"t > {name}", {"A": "A + 20"}, values_at_trigger=True) for name in "ab"
    }
    model = fp.Model(flows={"loss": "A ->: k * A"}, events=events)
    table = pd.DataFrame({"t": [1, 2, 3], "y": [20, 30, 40]})

    def objective(model, b):
        return fp.Problem(
            model, table, time="t", t0=0, observe=fp.Observe("y", "A", fp.noise.Poisson()),
            params={"k": fp.Param(0.2), "a": 1, "b": b}, initial={"A": 25}, solver=fp.LinearNoise(),
        ).objective()  # fmt: skip

    listed = {name: fp.Event([f"{name} + 1e-7"], {"A": "A + 20"}) for name in "ab"}
    assert objective(model, 2) == pytest.approx(objective(replace(model, events=listed), 2))
    with pytest.raises(fp.SolverError, match="values_at_trigger"):
        objective(model, 1)


def test_dates_stand_for_times():
    model = fp.Model(
        flows={"birth": "-> X: b if t < 2021-03-05 else 0"},
        events={"imports": fp.Event(["2021-03-02", pd.Timestamp("2021-03-07")], {"X": "X + 100"})},
    )
    params = {"b": fp.Steps([1, 2], at=["2021-03-03"])}
    run = fp.simulate(model, params, {"X": 0}, pd.date_range("2021-03-01", "2021-03-07"))
    np.testing.assert_allclose(run["X"], [0, 101, 102, 104, 106, 106, 206])
    assert run.dates[-1] == pd.Timestamp("2021-03-07")
    with pytest.raises(fp.SettingError, match="not the date"):
        fp.simulate(model, {"b": 1}, {"X": 0}, [0, 1])


def test_a_new_function_is_one_only_where_it_is_called():
    model = fp.Model(equations={"x": "floor + tanh * log10(100)"})
    assert fp.simulate(model, {"floor": 1, "tanh": 2}, {"x": 0}, [0, 1])["x"][-1] == pytest.approx(
        5
    )


@pytest.mark.parametrize(
    ("event", "cause"),
    [
        (lambda: fp.Event([1], {"beta": 0}), "give it as fp.Steps"),
        (lambda: fp.Event(["2 * I"], {"I": 0}), "uses I, which changes"),
        (lambda: fp.Event("t == 3", {"I": 0}), "only for an instant"),
        (lambda: fp.Event([1], {}), "new values"),
        (lambda: fp.Event([1], {"I": 0}, persistent=False), "one with a condition"),
        (lambda: fp.Event("I > 1", {"I": 0}, initially="yes"), "True or False"),
        (lambda: ([1], {"I": 0}), "must be an fp.Event"),
    ],
)
def test_a_wrong_event_is_refused(event, cause):
    with pytest.raises(fp.ModelError, match=cause):
        fp.Model(flows=SIR.flows, events={"e": event()})
