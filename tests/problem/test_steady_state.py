"""A start from the steady state, against closed forms."""

import json

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import fitpop as fp
from fitpop.cli import main

TURNOVER = fp.Model(flows={"made": " -> X: a + dose", "lost": "X -> : d * X"})
TIMES = np.array([0.0, 1, 2, 4, 8])
MISSES = np.array([0.1, -0.1, 0.2, 0, -0.1])
PARAMS = {"a": fp.Param(2, 0), "d": fp.Param(0.5, 0), "dose": 3}


def course(first, a=2, d=0.5, dose=3):
    return (a + dose) / d + (first - (a + dose) / d) * np.exp(-d * TIMES)


def problem_of(steady_state, model=TURNOVER, params=PARAMS, **more):
    table = pd.DataFrame({"time": TIMES, "y": course(4) + MISSES, "before": 1})
    arguments = {"time": "time", "observe": fp.Observe("y", "X"), "initial": {"X": 0}} | more
    return fp.Problem(model, table, params=params, steady_state=steady_state, **arguments)


def predicted(problem, params=None):
    return problem.predict(params)["predicted"].to_numpy()


@settings(max_examples=25)
@given(st.floats(-8, 8), st.floats(-8, 5))
def test_rest_is_reached_at_any_scale(size, speed):
    a, d = 10.0**size, 10.0**speed
    found = predicted(problem_of({"params": {"dose": 0}}), {"a": a, "d": d})
    assert found[0] == pytest.approx(a / d, rel=1e-6)


@pytest.mark.parametrize(
    ("steady_state", "first"),
    [
        (True, 10),
        (False, 0),
        ({"params": {"dose": 0}}, 4),
        ({"params": {"dose": "before", "d": "2 * d"}}, 3),
        ({"params": {"dose": 0}, "reset": {"X": "X / 2 + dose + before"}}, 6),
    ],
)
def test_the_run_goes_on_from_rest(steady_state, first):
    problem = problem_of(steady_state)
    np.testing.assert_allclose(predicted(problem), course(first), rtol=1e-6)
    assert problem.curve()["predicted"][0] == pytest.approx(first)


@pytest.mark.parametrize("solver", [fp.Ode(), fp.Mickens(0.01)], ids=str)
@pytest.mark.parametrize("initial", [0, 5.4], ids=["from afar", "from rest"])
def test_gradients_are_exact(solver, initial):
    steady_state = {"params": {"dose": "basal"}, "reset": {"X": "kept * X"}}
    params = PARAMS | {"basal": fp.Param(0.7), "kept": fp.Param(0.8)}
    objective = problem_of(
        steady_state, params=params, solver=solver, initial={"X": initial}
    )._objective
    steps = 1e-4 * np.eye(4)
    slopes = (
        objective.values(objective.start + steps) - objective.values(objective.start - steps)
    ) / 2e-4
    np.testing.assert_allclose(objective.linearise(objective.start).gradient, slopes, rtol=1e-4)


def test_a_conserved_total_and_a_tiny_seed_decide_where_it_rests():
    model = fp.Model(flows={"in": "S -> X: b * S * X / N", "out": "X -> S: X"})
    params = {"b": fp.Param(1.001), "N": fp.Param(100)}
    problem = problem_of(True, model, params, initial={"S": "N", "X": 1e-30})
    assert predicted(problem)[0] == pytest.approx(100 * (1 - 1 / 1.001), rel=1e-5)
    assert predicted(problem, {"b": 0.9})[0] < 1e-30


def test_the_clock_stands_still_until_rest():
    model = fp.Model(
        flows={"made": " -> X: a + (dose if t > 0.5 else 0)", "lost": "X -> : d * X"},
        events={"shot": fp.Event(6, {"X": "X + 1"})},
    )
    params = PARAMS | {"a": fp.Steps(fp.Param(2, 0), at=[3])}
    problem = problem_of(True, model, params)
    assert predicted(problem, {"a[1]": 50})[:2] == pytest.approx([4, 10 - 6 * np.exp(-0.25)])


@pytest.mark.parametrize(
    ("model", "initial", "params"),
    [
        (TURNOVER, {"X": 0}, PARAMS | {"d": 0}),
        (TURNOVER, {"X": 1}, {"a": fp.Param(1e-12), "d": 0, "dose": 0}),
        (fp.Model(equations={"X": "a * V", "V": "-X"}), {"X": 1, "V": 0}, {"a": fp.Param(1)}),
    ],
    ids=["growth", "slow drift", "cycle"],
)
def test_a_model_that_never_rests_is_refused(model, initial, params):
    problem = problem_of(True, model, params, initial=initial, solver=fp.Ode(max_steps=20_000))
    for call in (problem.objective, problem.predict, lambda: fp.fit(problem)):
        with pytest.raises(fp.SolverError, match="no steady state.*still changes"):
            call()


@pytest.mark.parametrize(
    ("steady_state", "message"),
    [
        ({"dose": 0}, "key of steady_state 'dose'"),
        ("yes", "steady_state is True"),
        ({"params": {"does": 0}}, "Did you mean 'dose'"),
        ({"params": {"dose": "X"}}, "Unknown name in dose"),
        ({"params": {"dose": "time"}}, "has both 0 and 1"),
        ({"reset": {"Y": 0}}, "state to reset"),
        ({"groups": ["a"]}, "group in steady_state"),
    ],
)
def test_a_wrong_statement_is_refused(steady_state, message):
    with pytest.raises(fp.FitpopError, match=message):
        problem_of(steady_state)


def test_groups_rest_under_their_own_columns_or_not_at_all(tmp_path):
    firsts = {"low": 4, "high": 14, "fresh": 0}
    table = pd.concat(
        pd.DataFrame({"arm": arm, "time": TIMES, "y": course(first), "before": first / 2 - 2})
        for arm, first in firsts.items()
    )
    problem = fp.Problem(
        TURNOVER, table, by="arm", time="time", observe=fp.Observe("y", "X"), initial={"X": 0},
        params={"a": fp.Param(1, 0), "d": fp.Param(1, 0), "dose": 3},
        steady_state={"params": {"dose": "before"}, "groups": ["low", "high"]},
    )  # fmt: skip
    fit = fp.load(fp.save(fp.fit(problem), tmp_path / "fit.fitpop"))
    assert fit.params == pytest.approx({"a": 2, "d": 0.5}, rel=1e-5)
    for arm, first in firsts.items():
        np.testing.assert_allclose(fp.simulate(fit.group(arm))["X"], course(first), rtol=1e-5)


@pytest.mark.slow
def test_what_follows_a_fit_starts_from_rest_too(tmp_path):
    observe = fp.Observe("y", "X", fp.noise.Normal(0.1))
    params = PARAMS | {"basal": 0}
    fit = fp.fit(problem_of({"params": {"dose": "basal"}}, params=params, observe=observe))
    a, d = fit.params.values()
    assert fp.simulate(fit, {"basal": [0, 1]})["X"][:, 0] == pytest.approx([a / d, (a + 1) / d])
    assert fp.simulate(fit, {"d": 1})["X"][0] == pytest.approx(a)
    assert fp.simulate(fit, initial={"X": 7})["X"][0] == 7
    with pytest.raises(fp.SolverError, match="Member 1: .*no steady state"):
        fp.simulate(fit, {"d": [1, 0]})
    assert fp.over_time(fit, "X").table["estimate"][0] == pytest.approx(a / d)
    ahead = fp.forecast(fit, times=[1, 9], seed=1).table
    assert ahead["median"].iloc[0] == pytest.approx(course(a / d, a, d)[1], rel=0.01)
    expected = stats.norm(course(a / d, a, d), 0.1).logpdf(fit.problem.data["y"]).sum()
    assert fit.log_likelihood == pytest.approx(expected)
    assert "dose until rest" in fp.report.write(tmp_path / "page.html", fit).read_text("utf-8")


def test_a_study_file_states_it(tmp_path, capsys):
    problem_of(True).data.to_csv(tmp_path / "x.csv", index=False)
    (study := tmp_path / "x.toml").write_text(
        """
        data = { file = "x.csv", time = "time" }
        model.flows = { made = " -> X: a + dose", lost = "X -> : d * X" }
        params = { a = { start = 2 }, d = 0.5, dose = 3 }
        initial = { X = 0 }
        steady_state = { params = { dose = "before" }, reset = { X = "X + 1" } }
        observe = { data = "y", model = "X" }
        """
    )
    np.testing.assert_allclose(predicted(fp.load_study(study)), course(7), rtol=1e-6)
    assert main(["simulate", str(study), "-p", "a=4", "--json"]) == 0
    assert json.loads(capsys.readouterr().out)["initial"]["X"] == pytest.approx(11)
