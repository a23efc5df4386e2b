"""Symbolic Jacobians, successive maxima, transition matrices and sweeps of stochastic measures."""

import pickle

import numpy as np
import pytest
import sympy
from scipy import stats
from scipy.integrate import solve_ivp

import fitpop as fp
from fitpop import analysis, models

SPRING = fp.Model(equations={"E": "I", "I": "-lambda * E - gamma * I"})
DEATH, SCALED = models.death(), models.lotka_volterra_scaled()


def numbers(formulas, values):
    named = {sympy.Symbol(name): value for name, value in values.items()}
    return np.sort_complex([complex(each.subs(named)) for each in formulas])


def test_the_lasers_jacobian_and_eigenvalues():
    found = analysis.jacobian_formulas(models.laser_scaled())
    F, A, p, r = sympy.symbols("F A p r")
    by_hand = sympy.Matrix([[(A - 1) / p, F / p], [-p * A, -p * (F + 1)]])
    assert sympy.simplify(found.jacobian - by_hand).is_zero_matrix
    dark, lasing = sorted(found.equilibria, key=lambda each: each.state["F"] != 0)
    assert set(map(sympy.expand, dark.eigenvalues)) == {-p, r / p**2 - 1 / p}
    ringing = -1 + np.array([-1j, 1j]) * np.sqrt(18)
    np.testing.assert_allclose(numbers(lasing.eigenvalues, {"p": 0.1, "r": 2}), ringing)


@pytest.mark.slow
@pytest.mark.parametrize("model", [models.sirs(), models.sir_demography(), models.logistic()])
def test_formulas_give_the_eigenvalues_that_are_found_in_numbers(model):
    values = model.example.params | {"total": 1000}
    found = analysis.jacobian_formulas(model).equilibria
    assert len(found) == 2
    for each in found:
        state = {name: numbers([x], values)[0].real for name, x in each.state.items()}
        expected = np.sort_complex(analysis.linearise(model, None, state).eigenvalues)
        np.testing.assert_allclose(numbers(each.eigenvalues, values), expected)


def test_a_cubic_is_left_as_a_polynomial():
    ring = fp.Model(equations={"x": "y", "y": "z", "z": "-λ * x - y"})
    (only,) = analysis.jacobian_formulas(ring).equilibria
    root, rate = sympy.symbols("λ_ λ")
    assert (only.eigenvalues, only.polynomial) == ((), root**3 + root + rate)


def test_rates_that_change_have_a_jacobian_and_no_equilibria():
    found = analysis.jacobian_formulas(fp.Model(equations={"x": "sin(t) * x"}))
    assert found.jacobian[0] == sympy.sin(sympy.Symbol("t"))
    assert not found.equilibria
    assert "change with t" in repr(found)


def test_the_maxima_of_a_damped_spring_by_model_and_by_run():
    setting = SPRING, {"lambda": 4, "gamma": np.array([0.2, 1])}, {"E": 1, "I": 0}
    found = analysis.maxima(*setting, of="E", duration=10)
    times = np.outer(2 * np.pi / np.sqrt([3.99, 3.75]), [1, 2, 3])
    np.testing.assert_allclose(found.times, times, rtol=1e-8)
    np.testing.assert_allclose(found.heights, np.exp(-times * [[0.1], [0.5]]), rtol=1e-7)
    read = analysis.maxima(fp.simulate(*setting, np.linspace(0, 10, 1001)), of="E")
    np.testing.assert_allclose(read.times, times, atol=0.005)
    assert list(found.to_frame()["member"]) == [0, 0, 0, 1, 1, 1]


def test_a_closed_orbit_has_maxima_for_as_long_as_asked():
    found = analysis.maxima(SCALED, duration=100)
    np.testing.assert_allclose(found.times, 6.608483 * np.arange(1, 16), rtol=1e-6)
    np.testing.assert_allclose(found.intervals, 6.608483, rtol=1e-6)
    assert "repeats itself" in analysis.maxima(SCALED).reason


def test_a_switch_is_a_maximum_only_where_the_quantity_turns():
    model = fp.Model(equations={"x": "2 if t < 1 else (1 if t < 3 else -x)"})
    found = analysis.maxima(model, {}, {"x": 0})
    assert (found.times.tolist(), found.heights.tolist()) == ([3], [pytest.approx(4)])
    assert not analysis.maxima(DEATH).times.size


def test_prominence_picks_the_wave_out_of_a_stochastic_run():
    start = {"S": 950, "I": 50, "R": 0}
    run = fp.simulate(models.sir(), None, start, np.linspace(0, 40, 2001), fp.Gillespie(), seed=1)
    assert len(analysis.maxima(run).times) > 5
    assert set(analysis.maxima(run, prominence=100).heights) == {run["I"].max()}


def test_the_transition_matrix_of_deaths():
    solution = analysis.master_equation(DEATH, {"d": 2}, {"X": 5}, [0, 1], step=0.05)
    counts, matrix = np.arange(6), pickle.loads(pickle.dumps(solution)).transition_matrix()
    assert list(matrix.index) == list(matrix.columns) == list(counts)
    np.testing.assert_allclose(matrix, np.diag(1 - 0.1 * counts) + np.diag(0.1 * counts[1:], 1))
    twenty = np.linalg.matrix_power(matrix.to_numpy(), 20)
    np.testing.assert_allclose(twenty[:, 5], solution.probabilities("X").iloc[-1])
    binomial = stats.binom.pmf(counts[:, None], counts, np.exp(-1))
    np.testing.assert_allclose(solution.transition_matrix(0.5, exact=True), binomial, atol=1e-14)
    with pytest.raises(fp.SettingError, match="at most 1 / 10"):
        solution.transition_matrix(0.5)


def test_the_matrices_of_two_states_with_a_switch():
    model = fp.Model(flows={"move": "A -> B: (1 if t < 1 else 3) * A"})
    solution = analysis.master_equation(model, {}, {"A": 2, "B": 0}, [0, 2])
    assert solution.transition_matrix(0.1, t=1.5).loc[(1, 1), (2, 0)] == pytest.approx(0.6)
    np.testing.assert_allclose(solution.generator(0).diagonal(), -solution.counts[:, 0])
    with pytest.raises(fp.SettingError, match="Give t="):
        solution.generator()


def test_sweeps_of_the_time_to_extinction():
    over, harmonic = {"d": [1, 2], "X": [1, 25]}, np.array([1, 3.815958, 0.5, 1.907979])
    exact = analysis.sweep(analysis.extinction_distribution, DEATH, over)
    np.testing.assert_allclose(exact["mean"], harmonic, rtol=1e-6)
    drawn = analysis.sweep(analysis.extinction, DEATH, over, until=60, seed=1)
    assert (abs(drawn["mean"] - harmonic) < 4 * drawn["stderr"]).all()
    assert drawn["seed"].is_unique
    again = analysis.extinction(DEATH, {"d": 2}, until=60, seed=drawn["seed"][3])
    assert again.mean == drawn["mean"][3]


def test_sweeps_of_the_final_counts():
    over, times, mean = {"d": [1, 2]}, [0, 1], 25 * np.exp([-1, -2])
    exact = analysis.sweep(analysis.master_equation, DEATH, over, times=times)
    np.testing.assert_allclose(exact["mean X"], mean)
    drawn = analysis.sweep(analysis.ensemble, DEATH, over, times=times, seed=1)
    assert (abs(drawn["mean X"] - mean) < 4 * drawn["stderr X"]).all()


def test_a_sweep_says_which_points_are_censored_or_fail():
    with pytest.warns(fp.FitpopWarning, match="2 of 3 points") as caught:
        table = analysis.sweep(analysis.extinction, DEATH, {"d": [-1, 0.1, 9]}, seed=1)
    assert len(caught) == 1
    assert np.isnan(table["mean"][0])
    assert "lower bound" in table["reason"][1]
    assert (table["censored"][2], table["reason"][2]) == (0, "")


def period_in_logs(p, prey):
    def slopes(t, y):
        return p * (1 - np.exp(y[1])), (np.exp(y[0]) - 1) / p

    def lap(t, y):
        return y[1]

    lap.direction = 1
    with np.errstate(all="ignore"):
        run = solve_ivp(
            slopes, (0, 500), [np.log(prey), 0], "DOP853", events=lap, rtol=1e-11, atol=1e-12
        )
    return np.diff(run.t_events[0])[-1]


@pytest.mark.parametrize("of", ["prey", "predator"])
def test_an_orbit_beyond_the_range_of_floats_has_its_period(of):
    p, prey = [0.1, 1, 0.05], [10, 2, 10]
    found = analysis.period(SCALED, {"p": p}, {"prey": prey, "predator": 1}, of=of)
    np.testing.assert_allclose(found.period, [*map(period_in_logs, p, prey)], rtol=1e-6)
    assert set(found.reason) == {""}


@pytest.mark.parametrize("ask", [analysis.ringing, analysis.maxima, analysis.peak])
def test_growth_that_follows_an_underflow_is_not_called_unbounded(ask):
    found = ask(SCALED, {"p": 0.1}, {"prey": 10, "predator": 1}, of="prey")
    assert "predator falls too close to zero" in found.reason


def test_a_slow_drift_is_not_said_to_swing():
    found = analysis.period(fp.Model(equations={"x": "exp(-x)"}), {}, {"x": 1})
    assert "after 0 maxima" in found.reason


def test_a_rate_that_is_undefined_is_not_blamed_on_growth():
    with pytest.raises(fp.SolverError, match="shrinks to nothing") as caught:
        analysis.period(fp.Model(equations={"x": "-1 / x"}), {}, {"x": 1})
    assert "grows" not in str(caught.value)


def test_logistic_growth_from_a_study_file(tmp_path):
    days = np.arange(20)
    rows = [f"{day},{300 / (1 + 59 * np.exp(-0.4 * day)):.4f}" for day in days]
    (tmp_path / "yeast.csv").write_text("\n".join(["day,cells", *rows]))
    (tmp_path / "yeast.toml").write_text(
        'format = 1\n[data]\nfile = "yeast.csv"\ntime = "day"\n[model]\nname = "logistic"\n'
        "[params]\nr = { start = 0.3 }\nK = { start = 200 }\n[initial]\nX = 5\n"
        '[[observe]]\ndata = "cells"\nmodel = "X"\n'
    )
    fit = fp.fit(fp.load_study(tmp_path / "yeast.toml"))
    assert dict(fit.params) == pytest.approx({"r": 0.4, "K": 300}, rel=1e-5)
