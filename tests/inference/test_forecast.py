import dataclasses
import math
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import problems
import pytest
import straight_lines as lines
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, stats
from straight_lines import quietly, said

import fitpop as fp

pytestmark = pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning", "error::RuntimeWarning")
BANDS = ["median", "low", "high", "new_low", "new_high"]


def certain(fit):
    """A posterior that is all at the estimates."""
    return SimpleNamespace(fit=fit, draws=pd.DataFrame([fit.params] * 2), converged=True)


@pytest.fixture(scope="module")
def school():
    return quietly(fp.bootstrap, fp.fit(problems.boarding_school()), 100)


@pytest.fixture(scope="module")
def reported():
    """Weekly counts of a share of the infections, by date."""
    data = pd.DataFrame(
        {
            "date": pd.date_range("2024-01-08", periods=8, freq="7D"),
            "cases": [9, 12, 33, 49, 104, 160, 270, 331],
        }
    )
    problem = problems.boarding_school(
        data=data,
        time="date",
        observe=[fp.Observe("cases", "rho * incidence(infection)", fp.noise.Poisson(), window=7)],
        params={"beta": fp.Param(0.3, 0), "gamma": 0.2, "N": 10_000, "rho": 0.5, "I0": 5},
        initial={"S": "N - I0", "I": "I0", "R": 0},
        t0="2024-01-01",
    )
    return quietly(fp.fit, problem)


def sir(times, size, first, gamma, beta, new_beta, at):
    """S and I by SciPy, in two stretches."""

    def solve(rate, span, start):
        def slopes(_, y):
            return [-rate * y[0] * y[1] / size, rate * y[0] * y[1] / size - gamma * y[1]]

        return integrate.solve_ivp(
            slopes, span, start, dense_output=True, rtol=1e-11, atol=1e-11
        ).sol

    before = solve(beta, (0, at), [size - first, first])
    after = solve(new_beta, (at, max(times)), before(at))
    return np.array([before(t) if t <= at else after(t) for t in times]).T


def test_a_line_has_the_bands_of_regression():
    data, times = lines.table(), np.array([3.5, 19, 40])
    table = fp.forecast(lines.fit(data), times=times, level=0.9).table
    estimates, inverse, squares = lines.regression(data)
    rows = np.column_stack([np.ones(3), times])
    centre, leverage = rows @ estimates, np.einsum("ij,jk,ik->i", rows, inverse, rows)
    curve = stats.norm.ppf(0.95) * np.sqrt(squares / 18 * leverage)
    new = stats.t(18).ppf(0.95) * np.sqrt(squares / 18 * (1 + leverage))
    # An end is known to 6% of an arm from 500 draws.
    for column, arm in {"low": -curve, "high": curve, "new_low": -new, "new_high": new}.items():
        assert (table[column] - centre).to_numpy() == pytest.approx(arm, rel=0.2)
    assert table["new_high"][0] - table["new_low"][0] == pytest.approx(2 * new[0], rel=0.04)


def test_a_posterior_of_a_line_predicts_by_students_t():
    data, rng = lines.table(6), np.random.default_rng(0)
    estimates, inverse, squares = lines.regression(data)
    exact = stats.multivariate_t(estimates, inverse * squares / 4, df=4, seed=rng)
    draws = pd.DataFrame(exact.rvs(5000), columns=["level", "slope"])[["slope", "level"]]
    posterior = SimpleNamespace(fit=lines.fit(data), draws=draws, converged=True)
    (row,) = fp.forecast(posterior, times=[2.5], level=0.9).table.itertuples()
    arm = stats.t(4).ppf(0.95) * math.sqrt(squares / 4 * (1 + 1 / 6))
    assert row.new_high - row.new_low == pytest.approx(2 * arm, rel=0.06)


def test_a_small_sample_with_an_estimated_sigma_predicts_as_widely_as_least_squares():
    data = lines.table(8)
    observe = [fp.Observe("y", "x", fp.noise.Normal("sigma"))]
    fit = lines.fit(data, observe=observe, sigma=fp.Param(1, 0))
    (row,) = fp.forecast(fit, times=[3.5], level=0.9).table.itertuples()
    arm = stats.t(6).ppf(0.95) * math.sqrt(lines.regression(data)[2] / 6 * (1 + 1 / 8))
    assert row.new_high - row.new_low == pytest.approx(2 * arm, rel=0.1)


def test_bands_from_a_fit_stay_in_the_valley_and_the_bounds(reference_data):
    fit = fp.fit(problems.weekly(reference_data, step=0.25))
    table = fp.forecast(fit, until=210).table
    fitted = fit.problem.predict(fit.params)["predicted"]
    assert ((table["low"] <= fitted) & (fitted <= table["high"])).all()
    # The squared errors of the fitted values add up to σ² for each parameter.
    errors = (table["high"] - table["low"]) / (2 * 1.96)
    assert (errors**2).sum() == pytest.approx(2 * fit.objective / 29, rel=0.3)


@pytest.mark.parametrize("step", [1, 0.9, 20])
def test_a_fixed_step_falls_where_it_did_in_the_fit(step):
    fit = fp.fit(problems.biweekly(step, upper=20, start=(0.85, 0.77)))
    fitted = fit.problem.predict(fit.params).set_index("time")["predicted"]
    times = [0.3, 14, 100.37, 140, 210, 238]
    table = fp.forecast(certain(fit), times=times).table.set_index("time")
    assert table["median"][[14, 140, 210]].tolist() == pytest.approx(
        fitted[[14, 140, 210]].tolist()
    )
    params, initial = fit.params | fit.problem.fixed, fit.problem.initial
    run = fp.simulate(fit.problem.model, params, initial, np.arange(0, 239, 14), fp.Mickens(step))
    if step < 14:  # A longer step crosses the missing row in another way.
        assert table["median"][238] == pytest.approx(run["I"][-1], rel=0.02 * (step != 1) + 1e-9)


@settings(max_examples=10)
@given(st.floats(0.1, 15), st.floats(0, 2))
def test_a_change_agrees_with_scipy(school, at, factor):
    fit, times = school.fit, [0, 3, 7.5, 16]
    change = {"beta": f"{factor!r} * beta"}
    result = fp.forecast(certain(fit), times=times, change=change, at=at)
    beta, gamma = fit.params.values()
    expected = sir(times, 763, 1, gamma, beta, factor * beta, at)[1]
    assert result.table["median"].to_numpy() == pytest.approx(expected, rel=1e-6)
    assert result.at == at


def test_each_draw_is_changed_for_itself_and_the_past_stays(school):
    usual, cut = (
        fp.forecast(school, until=12, **options).table.set_index("time")
        for options in ({}, {"change": {"beta": "beta / 2"}, "at": 4})
    )
    assert cut.loc[:4, BANDS].to_numpy() == pytest.approx(usual.loc[:4, BANDS].to_numpy(), rel=1e-6)
    peaks = [sir([7], 763, 1, g, b, b / 2, 4)[1, 0] for b, g in school.draws.to_numpy()]
    expected = np.quantile(peaks, [0.5, 0.025, 0.975], method="weibull")
    assert cut.loc[7, BANDS[:3]].tolist() == pytest.approx(expected, rel=1e-6)


def test_a_number_in_place_of_an_entangled_parameter_is_a_doubt():
    draws = fp.bootstrap(fp.fit(problems.biweekly()), 80)
    assert said(fp.forecast(draws, change={"beta": 0.6}), "0.5 * beta")
    assert not said(fp.forecast(draws, change={"beta": "0.9 * beta"}), "0.5 * beta")


def test_incidence_by_date_with_a_change_inside_a_window(reported):
    result = fp.forecast(
        certain(reported), until="2024-03-20", change={"beta": 0.1}, at="2024-02-28"
    )
    table = result.table
    assert table["time"].tolist() == list(pd.date_range("2024-01-08", "2024-03-18", freq="7D"))
    assert result.at == pd.Timestamp("2024-02-28")
    assert (table["window"] == 7).all()
    susceptible = sir(np.arange(0, 78, 7), 10_000, 5, 0.2, reported.params["beta"], 0.1, 58)[0]
    expected = -0.5 * np.diff(susceptible)
    assert table["median"].to_numpy() == pytest.approx(expected, rel=1e-6)
    for column, share in {"new_low": 0.025, "new_high": 0.975}.items():
        assert (table[column] == table[column].round()).all()
        assert (
            abs(table[column] - stats.poisson(expected).ppf(share)) <= 1 + expected**0.5 / 9
        ).all()


def test_overlapping_windows_and_a_change_in_reporting(reported):
    dates = pd.date_range("2024-02-26", periods=8)
    usual = fp.forecast(certain(reported), times=dates).table["median"].to_numpy()
    beta, days = reported.params["beta"], np.arange(56, 64)
    opens, closes = (sir(t, 10_000, 5, 0.2, beta, beta, 1)[0] for t in (days - 7, days))
    assert usual == pytest.approx(0.5 * (opens - closes), rel=1e-6)
    full = fp.forecast(certain(reported), times=dates, change={"rho": 1}).table["median"]
    assert (full / usual)[[0, 7]].tolist() == pytest.approx([1, 2])


def test_running_totals_are_forecast_as_increases_by_a_fixed_step(reported):
    data = reported.problem.data.assign(total=lambda rows: rows["cases"].cumsum()).drop(index=3)
    observe = [fp.Observe("total", "rho * incidence(infection)", cumulative=True)]
    problem = dataclasses.replace(reported.problem, data=data, observe=observe, solver=fp.RK4(1))
    fit = fp.fit(problem)
    table = fp.forecast(certain(fit)).table
    assert table["window"].tolist() == [7, 7, 7, 14, 7, 7, 7, 7, 7]
    assert table["median"][:7].tolist() == pytest.approx(problem.predict(fit.params)["predicted"])


def test_each_series_keeps_its_own_times_and_noise():
    data = lines.table(12).assign(z=lambda rows: (2 * rows["y"]).round().where(rows["t"] % 3 == 0))
    observe = [
        fp.Observe("y", "x", fp.noise.LogNormal("s")),
        fp.Observe("z", "2 * x", fp.noise.NegativeBinomial(4)),
    ]
    fit = lines.fit(data, observe=observe, s=0.1)
    result = fp.forecast(certain(fit), until=15, change={"s": 0.3}, at=13.5)
    y, z = (rows.set_index("time") for _, rows in result.table.groupby("series"))
    assert (list(y.index), list(z.index)) == (list(range(16)), [0, 3, 6, 9, 12, 15])
    spread = np.log(y["new_high"] / y["median"])[[13, 14]] / 1.96
    assert spread.tolist() == pytest.approx([0.1, 0.3], rel=0.05)
    expected = stats.nbinom(4, 4 / (4 + z["median"])).ppf(0.975)
    assert z["new_high"].to_numpy() == pytest.approx(expected, rel=0.06)
    figure = fp.plot.forecast(result)
    assert [ax.get_ylabel() for ax in figure.axes] == ["y", "z"]
    plt.close(figure)


def test_weights_give_no_band_for_a_row_that_has_none():
    fit = lines.fit(lines.table().eval("w = 1 + t"), observe=[fp.Observe("y", "x", weights="w")])
    result = fp.forecast(certain(fit), times=[0, 3, 25])
    widths = result.table["new_high"] - result.table["new_low"]
    assert widths[0] / widths[1] == pytest.approx(2)
    assert math.isnan(widths[2])
    assert said(result, "no band for a new observation")


def test_what_the_data_do_not_determine_is_a_doubt():
    fit = lines.fit(initial="a + b", level=None, a=fp.Param(1), b=fp.Param(2))
    assert said(fp.forecast(fp.bootstrap(fit, 10)), "do not determine a, b")


def test_a_posterior_that_has_not_converged_stays_flagged(school):
    with pytest.warns(fp.FitpopWarning, match="posterior has not converged"):
        result = fp.forecast(quietly(fp.sample, school.fit, seed=1, max_steps=20))
    assert (result.converged, result.source) == (False, "posterior")
    assert "NOT CONVERGED" in repr(result)
    figure = fp.plot.forecast(result)
    assert "NOT CONVERGED" in figure.axes[0].get_title()
    plt.close(figure)


def test_draws_at_which_the_model_fails_are_counted(school):
    edge = school.draws["beta"].quantile(0.1)
    result = fp.forecast(school, change={"gamma": f"sqrt(beta - {edge})"})
    assert said(result, "fails for 10 of 100 draws")
    assert result.table[BANDS].notna().all(axis=None)
    with pytest.raises(fp.SolverError, match="fails for 100 of 100 draws"):
        fp.forecast(school, change={"gamma": "sqrt(-beta)"})


def test_bands_are_nested_repeatable_and_drawn(school):
    result = fp.forecast(school, seed=3)
    table = result.table
    assert table["time"].tolist() == list(range(1, 19))
    ordered = table[["new_low", "low", "median", "high", "new_high"]].to_numpy()
    assert (np.diff(ordered) >= 0).all()
    assert ordered.min() == 0
    assert table.equals(fp.forecast(school, seed=3).table)
    figure = fp.plot.forecast(result)
    outline = figure.axes[0].collections[1].get_paths()[0].vertices
    assert outline[outline[:, 0] == 18, 1].max() == table["high"].iloc[-1]
    plt.close(figure)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"until": "2023-01-01"}, "before the model starts at 2024-01-01"),
        ({"until": "2024-01-03"}, "before the first window closes"),
        ({"until": "soon"}, "must be a date or a number"),
        ({"times": [1e12]}, "dates reach only"),
        ({"times": [[7, 14], [21]]}, "must be a date or a number"),
        ({"until": 70, "times": [70]}, "not both"),
        ({"times": 70}, "list of times"),
        ({"times": []}, "from 1 to"),
        ({"times": [math.nan]}, "finite"),
        ({"times": ["2024-01-03"]}, "opens before the model starts"),
        ({"at": 50}, "needs a change"),
        ({"change": {"beta": 0.1}, "at": "2030-01-01"}, "would not show"),
        ({"change": {"betta": 0.1}}, "Did you mean 'beta'"),
        ({"change": {"beta": "0.1 * S"}}, "new value of beta"),
        ({"change": {"R0": 0.9}}, "derived, as beta / gamma"),
        ({"change": {"I0": 1}}, "only sets the initial state"),
        ({"level": 95}, "level"),
        ({"seed": 0.5}, "seed"),
    ],
)
def test_refusals(reported, options, words):
    with pytest.raises(fp.SettingError, match=words):
        fp.forecast(reported, **options)


def test_too_many_rows_are_refused(school):
    with pytest.raises(fp.SettingError, match="above the limit"):
        fp.forecast(school, until=1e12)


def test_a_source_must_hold_an_estimate(school):
    with pytest.raises(fp.SettingError, match="not a Problem"):
        fp.forecast(school.problem)
    with pytest.raises(fp.SettingError, match="not converged"):
        fp.forecast(fp.fit(school.problem, max_evaluations=2))
