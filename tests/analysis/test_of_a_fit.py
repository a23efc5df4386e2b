"""Analyses and figures that are given a fit in place of the model."""

import inspect

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import brentq

import fitpop as fp
from fitpop import analysis, models, plot

YEARS = np.arange(1990, 2000)


@pytest.fixture(scope="module")
def school():
    return fp.fit(fp.load_study("boarding-school"))


def decay(model=None, time=YEARS, **more):
    """A fit of exactly 20 exp(-t/2), with the start and the rate estimated."""
    table = pd.DataFrame({"when": time, "n": 20 * np.exp(-0.5 * np.arange(10))})
    params = {"d": fp.Param(0.4, 0), "X0": fp.Param(15, 0)} | more.pop("params", {})
    problem = fp.Problem(
        model or models.death(), table, time="when", observe=fp.Observe("n", "X"),
        params=params, initial={"X": "X0"}, **more,
    )  # fmt: skip
    return fp.fit(problem)


def test_an_epidemic_has_the_closed_forms_of_its_estimates(school):
    R0, N = 1.663663 / 0.444342, 763
    assert pytest.approx(R0, rel=1e-5) == analysis.reproduction_number(school).R0
    height = N - N / R0 * (1 + np.log(762 * R0 / N))
    assert analysis.peak(school).height == pytest.approx(height, rel=1e-5)
    assert analysis.maxima(school).heights == pytest.approx([height], rel=1e-5)
    left = brentq(lambda s: np.log(s / 762) + (N - s) / 0.444342 / N, 1, 700)
    assert analysis.final_size(school, {"beta": 1}).never_infected == pytest.approx(left, rel=1e-4)
    assert analysis.peak(school, initial={"S": 100}).time == 0


OPTIONS = {
    "critical_immunity": {"capacity": 100},
    "invariant_drift": {"invariant": "S + I + R", "solvers": fp.Ode()},
    "linearise": {"params": None, "state": {"S": 763, "I": 0}},
    "leap_study": {"steps": [0.1], "replicates": 5, "seed": 1},
    "sweep": {"measure": analysis.peak, "over": {"beta": [1, 2]}},
    **{name: {"replicates": 5, "seed": 1} for name in ("ensemble", "extinction")},
    **{name: {"initial": {"S": 9}} for name in ("master_equation", "extinction_distribution")},
}


@pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")
@pytest.mark.parametrize("name", [name for name in analysis.__all__ if name.islower()])
def test_each_analysis_answers_as_for_the_model_with_those_values(school, name):
    function, options = getattr(analysis, name), OPTIONS.get(name, {})
    start, times = {"S": 762, "I": 1, "R": 0}, fp.simulate(school).times
    values = {"params": {**school.params, "N": 763}, "times": times, "until": times[-1]}
    values |= {key: start | options.get(key, {}) for key in ("initial", "state")}
    takes = inspect.signature(function).parameters
    by_hand = options | {key: value for key, value in values.items() if key in takes}
    expected = function(model=school.problem.model, **by_hand)
    assert repr(function(model=school, **options)) == repr(expected)


def test_times_count_from_t0():
    fit = decay()
    found = analysis.master_equation(fit, initial={"X": 20})
    np.testing.assert_array_equal(found.times, range(10))
    np.testing.assert_allclose(found.mean("X"), 20 * np.exp(-found.times / 2), rtol=1e-5)
    with pytest.raises(fp.SettingError, match=r"begin at 0, not 1990"):
        analysis.ensemble(fit, initial={"X": 20}, times=YEARS)


def test_a_sweep_takes_a_fitted_start_or_the_state_itself():
    fit = decay()
    for name in ("X0", "X"):
        assert list(analysis.sweep(analysis.peak, fit, {name: [1, 2]}, of="X").height) == [1, 2]
        table = analysis.sweep(analysis.extinction_distribution, fit, {name: [1, 2]})
        np.testing.assert_allclose(table["mean"], [2, 3], rtol=1e-5)


def test_rates_that_change_need_t0_at_zero_and_then_take_dates():
    model = fp.Model(equations={"X": "(d if t < turn else -d) * X"})
    with pytest.raises(fp.SettingError, match="the fit starts at t = 1990"):
        analysis.peak(decay(model, params={"turn": 0}), of="X")
    fit = decay(model, pd.date_range("2020-03-01", periods=10), params={"turn": 0})
    found = analysis.peak(fit, {"turn": "2020-03-03"}, of="X")
    assert (found.time, found.height) == pytest.approx((2, 20 * np.e), rel=1e-5)
    assert plot.trajectory(fp.simulate(fit)).axes[0].get_xlabel() == "date"


@pytest.mark.filterwarnings("ignore:.*step")
def test_a_fit_by_a_fixed_step_is_doubted_by_analyses_and_kept_by_figures(school):
    fit = fp.fit(school.problem.replace(solver=fp.Mickens(1)))
    with pytest.warns(fp.FitpopWarning, match=r"made with Mickens\(1\)"):
        analysis.peak(fit)
    (orbit,) = [x for x in plot.phase_portrait(fit).axes[0].lines if x.get_label() == "Mickens(1)"]
    np.testing.assert_allclose(orbit.get_ydata(), fp.simulate(fit)["I"])


def test_sliders_start_at_the_estimates():
    figure = plot.explore(decay(), sliders={"d": (0, 1), "X": (0, 50)})
    assert figure.sliders["d"].val == pytest.approx(0.5, rel=1e-5)
    figure.sliders["X"].set_val(40)
    years, sizes = figure.axes[0].lines[0].get_data()
    np.testing.assert_allclose(sizes, 40 * np.exp((1990 - years) / 2), rtol=1e-4)
