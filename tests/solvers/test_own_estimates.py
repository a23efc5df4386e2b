"""A run or an analysis of a fit takes all of the fit's own estimates, or a row of its draws."""

import numpy as np
import pandas as pd
import pytest

import fitpop as fp

pytestmark = pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")

DECAY = fp.Model(flows={"death": "X ->: mu * X"})
DAYS = np.arange(1.0, 29)
TABLE = pd.DataFrame({"day": DAYS, "n": np.random.default_rng(1).poisson(500 * 0.9**DAYS)})
OF_RHO = {"rho": fp.Steps([0.5, fp.Param(0.5, 0)], at=[14])}


def decay_fit(mu, weekday=False, **others):
    noise = fp.noise.NegativeBinomial("k")
    return fp.fit(
        fp.Problem(
            DECAY,
            TABLE,
            time="day",
            t0=0,
            observe=fp.Observe("n", "rho * X", noise, weekday=weekday),
            params={"mu": mu, "X0": fp.Param(900, 0), "k": fp.Param(50, 1, 200), "rho": 0.5}
            | others,
            initial={"X": "X0"},
        )
    )


@pytest.fixture(scope="module")
def constant():
    return decay_fit(fp.Param(0.1, 0), weekday=True, **OF_RHO)


def test_a_row_of_draws_runs_at_its_own_values(constant):
    row = fp.bootstrap(constant, 2, seed=1).draws.iloc[0]
    assert {"k", "rho[1]", "n.day0"} < set(row.index)
    run = fp.simulate(constant, row, times=[0, 20])
    np.testing.assert_allclose(run["X"], row["X0"] * np.exp(-row["mu"] * run.times), rtol=1e-6)
    np.testing.assert_allclose(run["rho"], [0.5, row["rho[1]"]])
    assert run["k"][0] == row["k"]


def test_columns_of_draws_are_an_ensemble(constant):
    draws = {"mu": [0.1, 0.2], "X0": [10, 20], "k": [3, 4], "rho[1]": [0.7, 0.9]}
    run = fp.simulate(constant, draws, times=[0, 20])
    expected = [0.7 * 10 * np.exp(-2), 0.9 * 20 * np.exp(-4)]
    np.testing.assert_allclose(run["rho * X"][:, -1], expected, rtol=1e-6)
    np.testing.assert_array_equal(run["k"][:, 0], [3, 4])


def test_analyses_ignore_what_only_the_observations_use(constant):
    row = {**constant.params, "mu": 1.0, "k": 2, "rho[1]": 9}
    assert fp.analysis.peak(constant, row, of="X").height == pytest.approx(row["X0"])
    (rest,) = fp.analysis.equilibria(constant, row)
    assert rest.eigenvalues == pytest.approx([-1])
    # With a state of its own, X0 is of no use either.
    runs = [
        fp.analysis.ensemble(constant, params, {"X": 50}, [0, 1], replicates=20, seed=1)
        for params in (row, {"mu": 1.0})
    ]
    pd.testing.assert_frame_equal(*(one.to_frame() for one in runs))


@pytest.mark.parametrize("name", ["kk", "rho[2]", "n.day9", "mu[0]"])
@pytest.mark.parametrize("verb", [fp.simulate, fp.analysis.equilibria])
def test_a_name_that_the_fit_lacks_is_refused(constant, verb, name):
    with pytest.raises(fp.SettingError, match="Unknown parameter"):
        verb(constant, {**constant.params, name: 1})


def test_levels_of_steps_change_the_run():
    fit = decay_fit(fp.Steps(fp.Param(0.1, 0), at=[10]))
    row = {**fit.params, "mu[0]": 0.2, "mu[1]": 0.05, "X0": 1}
    assert fp.simulate(fit, row, times=[20])["X"] == pytest.approx(np.exp(-2.5))
    assert fp.simulate(fit, row | {"mu": 0.1}, times=[20])["X"] == pytest.approx(np.exp(-2))
    (rest,) = fp.analysis.equilibria(fit, row | {"mu": 0.3})
    assert rest.eigenvalues == pytest.approx([-0.3])


def test_coefficients_of_a_smooth_curve_change_the_run():
    fit = decay_fit(fp.Smooth(0.1))
    np.testing.assert_array_equal(fp.simulate(fit, fit.params)["X"], fp.simulate(fit)["X"])
    row = {name: np.log(0.2) if "[" in name else one for name, one in fit.params.items()}
    run = fp.simulate(fit, row, times=[5, 20, 35])
    np.testing.assert_allclose(run["mu"], 0.2)
    np.testing.assert_allclose(run["X"], row["X0"] * np.exp(-0.2 * run.times), rtol=1e-6)


def test_a_steady_state_follows_the_row():
    fit = fp.fit(
        fp.Problem(
            fp.Model(flows={"birth": "-> X: a", "death": "X ->: X"}),
            pd.DataFrame({"t": [1, 2, 8, 9], "y": [2.1, 1.9, 4.2, 3.9]}),
            time="t",
            t0=0,
            observe=fp.Observe("y", "X", fp.noise.Normal("sigma")),
            params={"a": fp.Steps(fp.Param(3, 0), at=[3]), "sigma": fp.Param(0.2, 0)},
            initial={"X": 0},
            steady_state=True,
        )
    )
    assert fp.simulate(fit, {**fit.params, "a[0]": 7})["X"][0] == pytest.approx(7)
    assert fp.simulate(fit, {"a": fp.Steps([5, 6], at=[3])})["X"][0] == pytest.approx(5)


def test_a_group_with_strata_takes_its_own_estimates():
    model = fp.Model(flows={"death": "X[a] ->: mu[a] * X[a]"}, strata={"a": ["young", "old"]})
    problem = fp.Problem(
        model,
        pd.concat([TABLE.assign(place="north"), TABLE.assign(place="south")]),
        time="day",
        t0=0,
        by="place",
        observe=fp.Observe("n", "sum(rho[a] * X[a], a)", fp.noise.Normal("sigma")),
        params={"mu": 0.1, "rho[young]": fp.Param(1, 0, each=True), "rho[old]": 1}
        | {"sigma": fp.Param(9, 0)},
        initial={"X": 250},
    )
    north = fp.fit(problem).group("north")
    np.testing.assert_array_equal(fp.simulate(north, north.params)["X"], fp.simulate(north)["X"])
    assert fp.simulate(north, {"rho": [2, 3]})["rho[old]"][0] == 3
