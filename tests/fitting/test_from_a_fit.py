"""What users do with a fit, and set-ups that are probably not meant."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import fitpop as fp

pytestmark = pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")


@pytest.fixture(scope="module")
def school():
    return fp.fit(fp.load_study("boarding-school"))


def sir_by_scipy(beta, gamma, size, times):
    def slope(t, y):
        return [-beta * y[0] * y[1] / size, beta * y[0] * y[1] / size - gamma * y[1]]

    return solve_ivp(slope, (0, times[-1]), [size - 1, 1], t_eval=times, rtol=1e-11, atol=1e-11).y


def test_predictions_likelihood_and_aic(school):
    table = school.predict()
    ill = sir_by_scipy(*school.params.values(), 763, np.arange(1, 15))[1]
    np.testing.assert_allclose(table["predicted"], ill, rtol=1e-6)
    expected = stats.norm.logpdf(table["residual"], 0, np.sqrt(school.objective / 14)).sum()
    assert school.log_likelihood == pytest.approx(expected)
    assert school.aic == pytest.approx(6 - 2 * expected)


def test_a_run_from_a_fit_starts_at_its_t0(school):
    times = np.array([3.0, 5, 20])
    run = fp.simulate(school, {"gamma": 0.3}, times=times)
    susceptible, ill = sir_by_scipy(school.params["beta"], 0.3, 763, times)
    np.testing.assert_allclose(run["I"], ill, rtol=1e-6)
    np.testing.assert_allclose(run["incidence(infection)"], [0, *-np.diff(susceptible)], rtol=1e-6)
    assert run["R0"][0] == pytest.approx(school.params["beta"] / 0.3)
    np.testing.assert_allclose(fp.simulate(school)["I"][1:], school.predict()["predicted"], 1e-7)
    with pytest.raises(fp.SettingError, match="before the fitted model starts"):
        fp.simulate(school, times=[-1, 2])


@pytest.mark.parametrize("solver", [fp.Mickens(0.5), fp.Gillespie(), fp.TauLeap(0.25)], ids=repr)
def test_incidence_is_what_left_the_susceptibles(school, solver):
    run = fp.simulate(school, {"beta": [1.5, 2.0, 2.5]}, {"I": 5}, solver=solver)
    assert run["S"][:, -1].max() < 700
    np.testing.assert_allclose(run["incidence(infection)"][:, 1:], -np.diff(run["S"]), atol=1e-9)


def test_replace_and_fix(school):
    problem = school.problem.fix(gamma=0.5).replace(solver=fp.RK4(0.05), initial={"I": 1})
    assert list(problem.free) == ["beta"]
    ill = sir_by_scipy(1.7, 0.5, 763, np.arange(1, 15))[1]
    np.testing.assert_allclose(problem.predict({"beta": 1.7})["predicted"], ill, rtol=1e-5)
    assert list(school.problem.free) == ["beta", "gamma"]
    with pytest.raises(fp.SettingError, match="Did you mean 'gamma'"):
        problem.fix(gama=1)
    with pytest.raises(fp.SettingError, match="Did you mean 'solver'"):
        problem.replace(solvers=fp.Ode())


@pytest.mark.parametrize(
    ("text", "cumulative"), [("a", False), ("a + b", False), ("exp(log(a))", False), ("a", True)]
)
def test_simulated_data_scatter_as_the_noise_says(text, cumulative):
    days = np.arange(1, 401)
    table = pd.DataFrame({"day": days, "a": 20 * (days if cumulative else 1), "b": 10})
    table.loc[7, "a"] = np.nan
    window = None if cumulative else 1
    observe = fp.Observe(
        text, "incidence(birth)", fp.noise.Poisson(), window, cumulative=cumulative
    )
    settings = {"params": {"b": fp.Param(5, 0)}, "initial": {"X": 0}, "t0": 0}
    model = fp.Model(flows={"birth": "-> X: b"})
    fit = fp.fit(fp.Problem(model, table, time="day", observe=observe, **settings))
    new = fit.simulate_data(seed=1)
    assert new.equals(fit.simulate_data(seed=1))
    assert np.isnan(new.loc[7, "a"])
    drawn = fit.problem.replace(data=new).predict(fit.params)
    pearson = drawn["residual"] / np.sqrt(drawn["predicted"])
    assert abs(pearson.mean()) < 0.2  # Four standard errors.
    assert pearson.var() == pytest.approx(1, abs=0.3)


def weekly_births(window, every=1):
    table = pd.DataFrame({"day": np.arange(1, 43)})
    table["n"] = np.where(table["day"] % 7 == 0, 21, np.nan)
    return fp.Problem(
        fp.Model(flows={"birth": "-> X: b"}),
        table[every - 1 :: every],
        time="day",
        observe=fp.Observe("n", "incidence(birth)", fp.noise.Poisson(), window),
        params={"b": fp.Param(1, 0)},
        initial={"X": 0},
        t0=-7 if window == 14 else 0,
    )


@pytest.mark.parametrize(
    ("window", "every", "advised"), [("previous", 1, "last value"), (1, 7, 7), (14, 7, "previous")]
)
def test_a_doubtful_window_is_named_and_the_advice_works(window, every, advised):
    with pytest.warns(fp.FitpopWarning, match=f"write window={advised!r}"):
        fp.fit(weekly_births(window, every))
    fit = fp.fit(weekly_births(advised, every))
    assert fit.params["b"] == pytest.approx(3)
    assert not fit.problem.warnings


def test_a_rate_that_is_also_the_noise_is_named(school):
    problem = school.problem.replace(observe=fp.Observe("in_bed", "I", fp.noise.Normal("gamma")))
    assert "one number serves as both" in problem.warnings[0]


def test_a_change_at_t0_reaches_the_initial_state(school):
    draws = fp.bootstrap(school, 80, seed=1)
    table = fp.forecast(draws, times=[6], change={"N": 1526}, at=0).table
    assert table["median"][0] == pytest.approx(
        sir_by_scipy(*school.params.values(), 1526, [6])[1, 0], 0.02
    )
    later = fp.forecast(draws, times=[6], change={"N": 1526}, at=1)
    assert any("initial S used its old value" in doubt for doubt in later.warnings)
