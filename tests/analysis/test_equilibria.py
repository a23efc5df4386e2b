import time

import numpy as np
import pytest
import sympy
from hypothesis import assume, given, settings
from hypothesis import strategies as st

import fitpop as fp
from fitpop import models
from fitpop.analysis import equilibria, equilibrium_formulas, linearise
from fitpop.analysis._equilibria.formulas import _OutOfTime, _time_limit

VITAL = models.sir_demography()


def sizes(low, high):
    return st.floats(low, high).map(lambda exponent: 10**exponent)


def plain(**equations):
    return fp.Model(equations=equations)


def points(found):
    return np.array([list(each.state.values()) for each in found])


def kinds(found):
    return [(each.kind, each.stable) for each in found]


@pytest.mark.slow
@settings(max_examples=30)
@given(sizes(-2, 1), sizes(-2, 0), sizes(-5, 0), sizes(0, 9))
def test_demography_has_its_closed_forms(beta, gamma, mu, N):
    R0 = beta / (gamma + mu)
    assume(abs(R0 - 1) > 1e-3)
    found = equilibria(VITAL, {"beta": beta, "gamma": gamma, "mu": mu, "N": N})
    endemic = [N / R0, mu * N * (R0 - 1) / beta, gamma * N * (R0 - 1) / beta]
    np.testing.assert_allclose(points(found), [[N, 0, 0], endemic][: 1 + (R0 > 1)], rtol=1e-9)
    assert [each.stable for each in found] == ([False, True] if R0 > 1 else [True])


@pytest.mark.parametrize(
    "rates", [(0.5, 0.8, 0.4), (0.2, 0.04, 0.01), (0.8, 0.4, 0.01), (0.8, 0.7, 0.01)]
)
def test_the_standard_cases_end_at_their_stable_equilibrium(rates):
    params = dict(zip(["beta", "gamma", "mu", "N"], [*rates, 1000], strict=True))
    (stable,) = [each for each in equilibria(VITAL, params) if each.stable]
    run = fp.simulate(VITAL, params, {"S": 999, "I": 1, "R": 0}, [0, 5000])
    assert {state: run[state][-1] for state in "SIR"} == pytest.approx(stable.state, abs=1e-4)


@settings(max_examples=15)
@given(st.floats(0.3, 5), sizes(0, 7))
def test_sis_keeps_its_total(beta, N):
    found = equilibria(models.sis(), {"beta": beta, "gamma": 0.2, "N": N})
    assert found.conserved == pytest.approx({"S + I": N})
    assert found[1].state["I"] / N == pytest.approx(1 - 0.2 / beta)
    assert found[1].eigenvalues == pytest.approx([0.2 - beta])
    assert kinds(found) == [("node", False), ("node", True)]


def test_sir_rests_on_a_line_that_is_unstable_above_the_threshold():
    found = equilibria(models.sir())
    assert kinds(found) == [("line", None)]
    assert found[0].state == {"S": 1000, "I": 0, "R": 0}
    assert "form a line, along which S, R can vary" in repr(found)
    for S, stable in ((249, None), (251, False)):
        point = linearise(models.sir(), None, {"S": S, "I": 0, "R": 1000 - S})
        assert (point.kind, point.stable) == ("degenerate", stable)
        assert point.eigenvalues.sum() == pytest.approx(0.8 * S / 1000 - 0.2)


@settings(max_examples=15)
@given(sizes(-1, 1), sizes(-2, 1))
def test_predators(p, q):
    found = equilibria(models.lotka_volterra_scaled(), {"p": p})
    np.testing.assert_allclose(points(found), [[0, 0], [1, 1]])
    assert kinds(found) == [("saddle", False), ("centre", None)]
    np.testing.assert_allclose(found[1].jacobian, [[0, -p], [1 / p, 0]], atol=1e-12)
    assume(abs(q - 1) > 1e-3)
    found = equilibria(models.lotka_volterra_logistic(), {"p": p, "q": q})
    stable = points(each for each in found if each.stable)
    np.testing.assert_allclose(stable, [[1, 1 - q] if q < 1 else [1 / q, 0]])


@settings(max_examples=25)
@given(sizes(-3, 0.5), sizes(-2, 1.5))
def test_the_laser(p, r):
    square = r**2 / 4 - r / p + 1
    assume(abs(r / p - 1) > 1e-3 and abs(square) > 1e-3)
    dark, *lasing = equilibria(models.laser_scaled(), {"p": p, "r": r})
    assert dark.state == pytest.approx({"A": r / p, "F": 0})
    assert (dark.stable, len(lasing)) == (r < p, r > p)
    for each in lasing:
        assert each.state == pytest.approx({"A": 1, "F": r / p - 1})
        assert each.eigenvalues == pytest.approx(-r / 2 + np.emath.sqrt(square) * np.array([1, -1]))
        assert (each.kind, each.stable) == ("focus" if square < 0 else "node", True)


@pytest.mark.parametrize(
    ("model", "params"),
    [
        (models.sis(), {"beta": 1, "gamma": 1, "N": 1}),
        (VITAL, {"beta": 0.5, "gamma": 0.4, "mu": 0.1, "N": 1000}),
        (models.laser_scaled(), {"p": 0.1, "r": 0.1}),
        (plain(x="(x - 1)^2"), {}),
    ],
)
def test_a_threshold_is_degenerate(model, params):
    assert kinds(equilibria(model, params)) == [("degenerate", None)]


def test_plain_equations_may_rest_below_zero():
    lorenz = plain(E="lambda * (I - E)", I="E * (gamma - S) - I", S="E * I - β * S")
    found = equilibria(lorenz, {"lambda": 10, "gamma": 28, "β": 8 / 3})
    arm = np.sqrt(72)
    np.testing.assert_allclose(points(found), [[0, 0, 0], [-arm, -arm, 27], [arm, arm, 27]])
    assert list(found.to_frame()) == ["E", "I", "S", "kind", "stable", "eigenvalues"]


@pytest.mark.parametrize(
    "rate", ["1", "1 + x^2", "exp(-x)", "exp(-x / 1e6)", "1 / (1 + exp(x / 1e6))"]
)
def test_a_rate_that_never_vanishes_has_no_equilibrium(rate):
    found = equilibria(plain(x=rate))
    assert not found
    assert "None was found" in repr(found)


def test_an_endless_row_of_equilibria_needs_a_region():
    pendulum = plain(x="v", v="-sin(x)")
    with pytest.warns(fp.FitpopWarning, match="probably has more"):
        assert equilibria(pendulum).warnings
    found = equilibria(pendulum, within={"x": (-4, 7)})
    assert sorted(points(found)[:, 0] / np.pi) == pytest.approx([-1, 0, 1, 2])
    assert "may be more" in equilibrium_formulas(pendulum).reason


def test_formulas_keep_the_users_names():
    model = fp.Model(flows={"infection": "S -> I: lambda * S * I", "recovery": "I -> S: E * I"})
    found = equilibrium_formulas(model)
    rate, recovery, total, S, infected = sympy.symbols("lambda E total S I")
    assert found.conserved == {"total": S + infected}
    assert {each["S"] for each in found.solutions} == {total, recovery / rate}
    assert all((each["S"] + each["I"] - total).simplify() == 0 for each in found.solutions)


def test_formulas_agree_with_the_numbers():
    params = {sympy.Symbol(name): value for name, value in VITAL.example.params.items()}
    solutions = equilibrium_formulas(VITAL).solutions
    values = [[float(formula.subs(params)) for formula in each.values()] for each in solutions]
    np.testing.assert_allclose(sorted(values, reverse=True), points(equilibria(VITAL)))


def test_formulas_give_up_in_time():
    found = equilibrium_formulas(models.sirs(30), seconds=0.001)
    assert found.solutions is None
    assert "no formulas in 0.001 s" in found.reason


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: equilibria(plain(x="t - x")), "change with t"),
        (lambda: equilibria(plain(x="-x * y", y="x * y")), r"x \+ y is conserved"),
        (lambda: equilibria(VITAL, within={"S": (2, 1)}), r"needs \(low, high\)"),
        (lambda: equilibria(models.death(), {"d": [1, 2]}), "not an array"),
        (lambda: linearise(VITAL, None, {"S": 500, "I": 10, "R": 490}), "not at rest"),
    ],
)
def test_bad_input_is_named(ask, message):
    with pytest.raises(fp.FitpopError, match=message):
        ask()


@pytest.mark.parametrize(
    ("rate", "params", "capacity"),
    [
        ("x * (1 - x / 1000)", {}, 1e3),
        ("x * log(1e9 / x)", {}, 1e9),
        ("x * (1 - x / (area * density))", {"area": 1e3, "density": 1e3}, 1e6),
        ("x * (1 - x / 10^k)", {"k": 9}, 1e9),
        ("x * (r - c * x)", {"r": 1e3, "c": 1e-6}, 1e9),
    ],
)
def test_a_capacity_is_found_however_it_is_written(rate, params, capacity):
    found = equilibria(plain(x=rate), params, {"x": 1})
    assert [each.state["x"] for each in found if each.stable] == pytest.approx([capacity])


def test_the_time_limit_outlives_a_finaliser():
    class Litter:
        def __del__(self):
            pass

    def work(litter):
        time.sleep(0.2)
        litter.clear()
        sympy.sympify("x + 1")

    litter = [Litter()]
    with pytest.raises(_OutOfTime), _time_limit(0.1):
        work(litter)
