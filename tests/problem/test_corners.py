"""Gradients through corners, powers of zero and overflow, against closed forms."""

import numpy as np
import pandas as pd
import pytest
from scipy.special import expit
from scipy.stats import gamma

import fitpop as fp
from fitpop.model._expression import Expression

DAYS = np.arange(1.0, 21.0)
# By state: its rate, and the derivative by c of its integral from 0.
CASES = {
    "ramp": ("max(0, t - c)", lambda t, c: -np.maximum(0, t - c)),
    "vee": ("abs(t - c)", lambda t, c: c - np.abs(t - c)),
    "root": ("sqrt(max(0, t - c))", lambda t, c: -np.sqrt(np.maximum(0, t - c))),
    "drop": ("1 / (1 + exp(100 * (t - c)))", lambda t, c: expit(100 * (t - c))),
    "power": ("t^(c / 10)", lambda t, c: t ** (n := 1 + c / 10) * (np.log(t) - 1 / n) / n / 10),
    "capped": ("min(clock, c)", lambda t, c: np.maximum(0, t - c)),
}


def slopes(model, state, initial, c, solver):
    objective = fp.Problem(
        model,
        pd.DataFrame({"day": DAYS, "y": 1.0}),
        time="day",
        t0=0,
        observe=[fp.Observe("y", state)],
        params=dict.fromkeys(model.parameters, 0.0)
        | {"c": fp.Param(c)}
        | {name: 1.0 for name in model.parameters if name == f"on_{state}"},
        initial=dict.fromkeys(model.states, 0) | initial,
        solver=solver,
    )._objective
    solved = objective.predictor.solve(
        values := objective.named(objective.start), seeds=objective.layout.seeds
    )
    assert not solved.failed[0]
    return objective.predictor.slopes(0, values, objective.layout.seeds, solved)[1][0]


@pytest.mark.parametrize("solver", [fp.Ode(), fp.Ode(atol=1e-8)], ids=str)
@pytest.mark.parametrize("c", [7.3, 7.0])
@pytest.mark.parametrize("state", CASES)
def test_the_default_solver_carries_a_derivative(state, c, solver):
    # One model serves all cases, and only the one under test is switched on.
    rates = {name: f"on_{name} * {rate}" for name, (rate, _) in CASES.items()}
    model = fp.Model(equations=rates | {"clock": "1"})
    found = slopes(model, state, {}, c, solver)
    assert found == pytest.approx(CASES[state][1](DAYS, c), rel=2e-5, abs=2e-5)


def test_a_power_of_a_state_at_the_end_of_an_empty_chain():
    flows = {f"on{i}": f"E{i} -> E{i + 1}: E{i}" for i in range(7)}
    model = fp.Model(flows=flows | {"made": "-> Z: E6^c"})
    t = np.linspace(0, 20, 200_001)[1:] - 5e-5
    held = gamma.pdf(t, 7)
    right = np.cumsum(held**0.6 * np.log(held))[9_999::10_000] * 1e-4
    assert slopes(model, "Z", {"E0": 1}, 0.6, fp.Ode()) == pytest.approx(right, rel=1e-5)


@pytest.mark.parametrize(
    ("text", "x", "right"),
    [
        ("1 / (1 + exp(x))", 800, 0),
        ("exp(x) / (1 + exp(x))", 400, 0),
        ("(1 + exp(x))^-0.5", 800, 0),
        ("exp(-exp(x))", 800, 0),
        ("1 / (1 + 4 / x)", 0, 0.25),
        ("cos(sqrt(x))", 0, -0.5),
        ("x * sqrt(x)", 0, 0),
        ("0^x", 0.5, 0),
        ("max(0, x) + abs(x) + min(0, x)", 0, 2),
    ],
)
def test_the_derivative_of_an_expression_where_zero_meets_infinity(text, x, right):
    slope = Expression.parse(text, "a test").differentiate({"x": float(x)}, {"x": 1.0})
    assert slope == pytest.approx(right, abs=1e-14)


@pytest.mark.parametrize("solver", [fp.Ode(), fp.RK4(0.5), fp.Mickens(0.5)], ids=str)
def test_a_saturating_rate_has_its_slope_at_an_empty_state(solver):
    model = fp.Model(flows={"still": "X ->: 0 * X", "made": "-> Z: 1 / (1 + 4 / X)"})
    assert slopes(model, "Z", {"X": "c"}, 0.0, solver) == pytest.approx(DAYS / 4)


def test_a_state_in_a_deep_trough_is_fed_from_a_corner():
    model = fp.Model(flows={"out": "X ->: 10 * X", "in": "-> X: max(0, t - 7.3)", "on": "-> Y: 1"})
    run = fp.simulate(model, {}, {"X": 1, "Y": 0}, [0, 7, 8])
    right = [1, np.exp(-70), 0.07 + np.expm1(-7) / 100]
    assert run["X"] == pytest.approx(right, rel=1e-6, abs=0)


def test_a_steep_curve_in_a_logarithm_keeps_its_value():
    model = fp.Model(equations={"X": "1 / (1 + exp(900 * (1 + log(c))))"})
    run = fp.simulate(model, {"c": 0.3}, {"X": 0}, [0, 1])
    assert run["X"][-1] == pytest.approx(1)


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ("x" + "+x" * 4900, 9802),
        ("x" + "*x/x" * 2400, 2),
        ("1 + max(0, -x" + "*x/x" * 900 + "-x*-x^2" * 700 + ") * 2 if 1 < x else 0", 11197),
    ],
    ids=["sum", "product", "mixed"],
)
def test_a_flat_expression_of_any_allowed_length_is_read(text, right):
    assert Expression.parse(text, "a test").evaluate({"x": 2.0}) == right


def test_mickens_refuses_a_step_that_would_take_minutes_to_compile():
    pairs = [(i, j) for i in range(20) for j in range(20) if i != j]
    model = fp.Model(
        flows={f"f{i}_{j}": f"X{i} -> X{j}: {1 + i + 20 * j} * X{i}" for i, j in pairs}
    )
    with pytest.raises(fp.ModelError, match=r"20 states exchange.*Use fp.Ode\(\)"):
        fp.simulate(model, {}, dict.fromkeys(model.states, 1), [0, 1], fp.Mickens(0.1))
