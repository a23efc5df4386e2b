"""Derivatives of random rates from the whole grammar, against differences."""

import numpy as np
import pandas as pd
import pytest
import sympy
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import fitpop as fp
from fitpop.model._expression import Expression
from fitpop.model._parser import UNARY_FUNCTIONS, walk
from fitpop.model._symbolic import to_sympy

PARAMS = {"a": 0.7137, "b": 1.3291, "n": 0.6173, "k": 0.9043}
# Not pi itself: sin(pi) is a hair above zero, where it makes corners too small for differences.
LEAVES = ["B", "C", "B", "C", "t", "a", "b", "n", "2", "0.5", "(pi / 3.3)"]
FORMS = [
    *(f"{name}({{}})" for name in UNARY_FUNCTIONS if name != "floor"),  # It has jumps.
    *(f"({{}} {operator} {{}})" for operator in "+-*/^"),
    "(-{})", "({})^n", "({})^2", "({})^1.5", "min({}, {})", "max({}, {}, {})", "max(0, {} - {})",
    "({} if t < 1.25 else {})", "({} if 0.5 < t <= 1 or t > 1.75 and a < b else {})",
    # These overflow. The 0.1 keeps their tails from making corners too small for differences.
    "(0.1 + 1 / (1 + exp(900 * ({} - {}))))", "(0.1 + exp(-exp(900 * ({} - {}))))",
]  # fmt: skip
RANDOMS = st.randoms(use_true_random=True)


def formula(random, depth=3):
    if depth == 0 or random.random() < 0.15:
        return random.choice(LEAVES)
    return random.choice(FORMS).format(*(formula(random, depth - 1) for _ in range(3)))


def assert_agree(slope, coarse, fine, tolerance, label):
    """Compare where two differences agree with each other, and return on what share that is."""
    allowed = tolerance * (1 + np.abs(fine))
    settled = np.abs(coarse - fine) < allowed / 10
    assert np.all((np.abs(slope - fine) < allowed)[settled]), (label, slope, fine)
    return settled.mean()


def check_expression(text):
    expression = Expression.parse(text, "a test")
    states = {"B": [0, 0, 0.31, 0.43], "C": [0, 0.23, 0, 0.137], "t": [0, 0.6, 1.1, 1.9]}
    values = {name: np.ones(4) * value for name, value in (PARAMS | states).items()}
    value = expression.evaluate(values) + np.zeros(4)
    # 0^0 is 1, and 0 beside it: a jump, even if the rest of the expression hides it.
    for power in (node for node in walk(expression.tree) if node.op == "pow"):
        base, exponent = (Expression("", part).evaluate(values) for part in power.args)
        value = np.where((base == 0) & (exponent == 0), np.nan, value)
    for name in expression.names:
        slope = expression.differentiate(values, {name: 1.0}) + np.zeros(4)
        with np.errstate(all="ignore"):
            ahead = [
                (expression.evaluate(values | {name: values[name] + h}) - value) / h
                for h in (1e-6, 1e-7)
            ]
            # There is no derivative where the value jumps or ends, as (-2)^t does at t = 0.
            continuous = np.abs(ahead[1] * 1e-7) < 0.1
            assert np.isfinite(slope[continuous]).all(), (text, name, slope)
        # Differences of a large value are all rounding, and a root carries a steep curve across
        # its whole range within one difference.
        if not ("900" in text and ("sqrt" in text or "^" in text)):
            resolved = np.where(continuous & (np.abs(value) < 1e3), ahead, np.nan)
            assert_agree(slope, *resolved, 1e-4, (text, name))


@pytest.mark.slow
@settings(max_examples=1500)
@given(RANDOMS)
def test_a_finite_expression_has_a_finite_and_right_derivative(random):
    check_expression(formula(random))


def finite_rates(random, count):
    """Rates that are finite along A -> B -> C, from A = 1, with no pole between the samples."""
    t = np.r_[0, np.geomspace(1e-30, 1e-3, 50), np.linspace(1e-3, 2.2, 4000)]
    kt = PARAMS["k"] * t
    b = kt * np.exp(-kt)
    path = {"t": t, "B": b, "C": np.where(kt < 1e-4, kt**2 / 2, -np.expm1(-kt) - b)}
    # A fixed step strays from the path, and leaves C at zero for a step.
    paths = [path | {"B": b * x, "C": path["C"] * y} for x, y in ((1, 1), (1.1, 0), (0.9, 1.1))]
    rates = []
    while len(rates) < count:
        rate = Expression.parse(formula(random), "a test")
        if rate.names and all(np.all(np.abs(rate.evaluate(PARAMS | p)) < 30) for p in paths):
            try:
                to_sympy(rate, {name: sympy.Symbol(name) for name in rate.names})
            except fp.ModelError:  # A constant part is not a real number.
                continue
            rates.append(rate.text)
    return rates


def check_model(rates, solver):
    flows = {f"f{i}": f"X{i} -> Z{i}: abs({rate}) * X{i}" for i, rate in enumerate(rates)}
    model = fp.Model(flows={"first": "A -> B: k * A", "second": "B -> C: k * B", **flows})
    free = {name: value for name, value in PARAMS.items() if name in model.parameters}
    columns = [f"Z{i}" for i in range(len(rates))]
    objective = fp.Problem(
        model,
        pd.DataFrame({"day": [0.5, 1, 1.5, 2]} | dict.fromkeys(columns, 0.5)),
        time="day",
        t0=0,
        observe=[fp.Observe(column, column) for column in columns],
        params={name: fp.Param(value) for name, value in free.items()},
        initial={state: float(state[0] in "AX") for state in model.states},
        solver=solver,
    )._objective
    x = objective.start
    local = objective.linearise(x)
    assert np.isfinite(objective.value(x)), objective.explain(free)
    assert local.value == pytest.approx(objective.value(x), rel=1e-5)
    assert np.isfinite(local.gradient).all()

    def differences(h):
        means = [
            [np.vstack(objective.means(objective.named(x + side * unit))) for side in (h, -h)]
            for unit in np.eye(len(x))
        ]
        return np.array([(ahead - behind) / (2 * h) for ahead, behind in means])

    # An adaptive solver is noisy at small moves, and a fixed step has many small corners.
    move = 1e-4 if isinstance(solver, fp.Ode) else 1e-6
    coarse, fine = differences(move), differences(0.3 * move)
    solved = objective.predictor.solve(free, seeds=objective.layout.seeds)
    compared = []
    for i, rate in enumerate(rates):
        slopes = objective.predictor.slopes(i, free, objective.layout.seeds, solved)[1]
        compared.append(assert_agree(slopes, coarse[:, i], fine[:, i], 1e-3, rate))
    assert np.mean(compared) > 0.9


@pytest.mark.slow
@settings(max_examples=3, phases=[Phase.generate])
@given(RANDOMS)
def test_a_finite_objective_has_a_finite_and_right_gradient(random):
    rates = finite_rates(random, 14)
    for solver in (fp.Ode(), fp.Euler(0.01), fp.RK4(0.01), fp.Mickens(0.01)):
        check_model(rates, solver)
