"""Expressions built from exp have their values and derivatives where exp itself overflows."""

import mpmath
import numpy as np
import pytest

import fitpop as fp
from fitpop.model import Expression
from fitpop.solvers import Propagator

FORMS = [
    "exp(x) / (1 + exp(x))",
    "1 / (1 + exp(-x)) - exp(-x) / (2 + exp(-x))",
    "log(1 + exp(x)) / 3",
    "log10(exp(x) + 2 * exp(x / 2) + exp(-x))",
    "exp(x) / (exp(x) + exp(x - 1) + exp(0.9 * x))",
    "(exp(2 * x) - 1) / (exp(2 * x) + 1)",
    "(exp(x) - exp(-x)) / (exp(x) + exp(-x))",
    "exp(x / 2) / (1 + exp(x / 2))^2",
    "9 * 2 * exp(x) / (9 + 2 * (exp(x) - 1))",
    "x * exp(x) / expm1(x)",
    "(1 + exp(x))^(-1 / 200)",
    "sqrt(1 + exp(2 * x)) / (1 + exp(x))",
    "exp(x - 800.1234567890123) * exp(801 - x)",
    "exp(x) * exp(-exp(x))",
    "10^x / (1 + 10^x)",
    "exp(x)^3 / (5 + exp(x)^3)",
    "1 / (1 + exp(x)) / (1 + exp(-x - 2000))",
]
POINTS = np.array([-5000, -800, -400, -30, -0.3, 1e-3, 2, 400, 720, 5000])


def exact(text):
    """The values and the slopes, in arithmetic that cannot overflow."""
    names = {name: getattr(mpmath, name) for name in ("expm1", "log", "log10", "sqrt")}
    names["exp"] = lambda x: mpmath.exp(max(x, -1e9))
    function = eval("lambda x: " + text.replace("^", "**"), names)
    with mpmath.workdps(60):
        pairs = [mpmath.diffs(function, mpmath.mpf(x), 1) for x in POINTS]
        return np.array([[float(one) for one in pair] for pair in pairs]).T


@pytest.mark.parametrize("text", FORMS)
def test_over_arrays(text):
    expression, at = Expression.parse(text, "it"), {"x": POINTS}
    values, slopes = exact(text)
    np.testing.assert_allclose(expression.evaluate(at), values, rtol=1e-11, atol=1e-13)
    np.testing.assert_allclose(expression.differentiate(at, {"x": 1.0}), slopes, 1e-9, 1e-12)


def test_in_compiled_code():
    model = fp.Model(equations={f"y{at}": text for at, text in enumerate(FORMS)})
    params = np.stack([POINTS, np.ones(len(POINTS))], axis=1)[..., None]
    propagator = Propagator(model, fp.Euler(1), np.array([0.0, 1]))
    solved = propagator.run(params, np.zeros((len(POINTS), 2, len(FORMS))), {})
    expected = np.stack(list(map(exact, FORMS)), axis=1)
    np.testing.assert_allclose(solved.values[:, :, 1], expected, rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize(
    ("solver", "error"),
    [(fp.Ode(), 1e-6), (fp.Mickens(0.01), 5e-3), (fp.Gillespie(), 0.05)],
    ids=str,
)
def test_a_soft_switch_in_a_run(solver, error):
    model = fp.Model(flows={"out": "X ->: 0.1 * X * exp(k * (t - 10)) / (1 + exp(k * (t - 10)))"})
    run = fp.simulate(model, {"k": 400}, {"X": 100_000}, [0, 30], solver, **_seed(solver))
    assert run["X"][-1] == pytest.approx(100_000 * np.exp(-2), rel=error)


def _seed(solver):
    return {"seed": 0} if isinstance(solver, fp.Gillespie) else {}


def test_nested_forms_are_rewritten_quickly_or_not_at_all():
    text = "x"
    for _ in range(15):
        text = f"log(1 + exp({text}) + exp(-x))"
    assert np.isfinite(Expression.parse(text, "it").evaluate({"x": np.float64(1)}))
