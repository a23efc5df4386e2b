"""Fitting curves in time, and the mode of the posterior."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from scipy.interpolate import BSpline

import fitpop as fp

pytestmark = pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")
DAYS = np.arange(1, 141.0)
ARRIVALS = fp.Model(flows={"arrival": "-> X: b"})


def rate(t):
    return 50 * np.exp(np.sin(t / 15))


def observed(values, b, noise=None, text="b", window=None, **params):
    observe = fp.Observe("y", text, noise, window)
    table = pd.DataFrame({"day": DAYS, "y": values})
    return fp.Problem(
        ARRIVALS,
        table,
        time="day",
        observe=observe,
        params={"b": b, **params},
        initial={"X": 0},
        t0=0,
    )


@pytest.fixture(scope="module")
def smooth():
    values = rate(DAYS) * np.exp(0.2 * np.random.default_rng(0).standard_normal(len(DAYS)))
    return fp.fit(observed(values, fp.Smooth(30), fp.noise.LogNormal(0.2)))


@pytest.mark.slow
def test_a_linear_smoother_has_the_exact_smoothness_and_degrees_of_freedom(smooth):
    """In logarithms this is a linear mixed model, whose restricted likelihood has a closed form."""
    basis = BSpline.design_matrix(DAYS, np.arange(-21, 162.0, 7), 3).toarray()
    logs, steps = np.log(smooth.problem.data["y"].to_numpy()), np.diff(np.eye(23), axis=0)
    data = basis.T @ basis / 0.04

    def solved(sd):
        precision = data + steps.T @ steps / sd**2
        return precision, np.linalg.solve(precision, basis.T @ logs / 0.04)

    def deviance(sd):
        precision, best = solved(sd)
        squares = np.sum((logs - basis @ best) ** 2) / 0.04 + np.sum((steps @ best / sd) ** 2)
        return squares + np.linalg.slogdet(precision)[1] + 2 * len(steps) * np.log(sd)

    sd = optimize.minimize_scalar(deviance, bounds=(0.01, 3)).x
    precision, best = solved(sd)
    assert smooth.smoothness["b"] == pytest.approx(sd, rel=0.01)
    np.testing.assert_allclose(np.log(smooth.predict()["predicted"]), basis @ best, atol=2e-3)
    freedom = np.trace(np.linalg.solve(precision, data))
    assert smooth.degrees_of_freedom == pytest.approx(freedom, abs=0.05)
    likelihood = stats.lognorm.logpdf(np.exp(logs), 0.2, scale=np.exp(basis @ best)).sum()
    assert smooth.aic == pytest.approx(2 * freedom - 2 * likelihood, abs=0.1)
    errors = np.sqrt(np.linalg.inv(precision).diagonal())
    known = fp.fit(smooth.problem.replace(params={"b": fp.Smooth(30, smoothness=sd)}))
    np.testing.assert_allclose(list(known.stderr.values()), errors, rtol=1e-3)
    assert all(1 < ratio < 1.1 for ratio in list(smooth.stderr.values()) / errors)
    # Four standard errors of an sd from 200 draws.
    np.testing.assert_allclose(fp.bootstrap(smooth, 200).draws.std(), errors, rtol=0.2)


def test_coefficients_stay_out_of_the_tables(smooth):
    assert smooth.table.empty
    assert "b[" not in repr(smooth) + repr(smooth.problem)
    assert "effective degrees of freedom" in repr(smooth)


@pytest.mark.slow
def test_a_forecast_goes_on_from_the_last_level_and_widens(smooth):
    draws = fp.bootstrap(smooth, 400)
    table = fp.forecast(draws, times=[140, 147, 168]).table
    last = smooth.predict()["predicted"].iloc[-1]
    np.testing.assert_allclose(table["median"], last, rtol=0.15)
    widths = np.log(table["high"] / table["low"]) / (2 * 1.96)
    expected = np.hypot(widths[0], smooth.smoothness["b"] * np.sqrt([0, 1, 4]))
    np.testing.assert_allclose(widths, expected, rtol=0.2)
    assert fp.simulate(smooth, times=[140, 200])["b"] == pytest.approx(last)


@pytest.mark.parametrize(
    "curve", [fp.Smooth(30), fp.Steps(fp.Param(30, 0), at=[50, fp.Param(90.5)])]
)
def test_a_forecast_can_scale_a_curve(curve):
    counts = np.random.default_rng(1).poisson(np.where(DAYS > 80, 60, 30))
    fit = fp.fit(observed(counts, curve, fp.noise.Poisson(), "incidence(arrival)", 1))
    draws, times = fp.bootstrap(fit, 20), [30, 70, 135]
    plain = fp.forecast(draws, times=times).table["median"]
    halved = fp.forecast(draws, times=times, change={"b": "b / 2"}, at=45.5).table["median"]
    np.testing.assert_allclose(halved / plain, [1, 0.5, 0.5], rtol=1e-6)
    held = fp.forecast(draws, times=times, change={"b": 7}, at=45.5).table["median"]
    np.testing.assert_allclose(held, [plain[0], 7, 7], rtol=1e-6)
    with pytest.raises(fp.SettingError, match="a multiple of it"):
        fp.forecast(draws, times=times, change={"b": "b^2"}, at=45.5)


def test_a_constant_rate_is_within_its_band_and_a_seasonal_one_repeats():
    rng = np.random.default_rng(2)
    flat = fp.fit(observed(rng.poisson(40, len(DAYS)), fp.Smooth(9), fp.noise.Poisson()))
    band = fp.over_time(flat, "b").table
    assert ((band["low"] < 40) & (band["high"] > 40)).mean() > 0.9
    period = 30 * np.pi
    fit = fp.fit(observed(rng.poisson(rate(DAYS)), fp.Smooth(9, period), fp.noise.Poisson()))
    times = np.linspace(0, 1000, 301)
    assert np.log(fp.simulate(fit, times=times)["b"] / rate(times)).std() < 0.07


def test_the_time_of_a_step_is_found_as_a_date():
    dates = pd.date_range("2021-01-02", periods=60)
    counts = np.where(dates > "2021-02-01", 80, 20)
    counts[30] = 35  # A quarter of this day is at the later rate.
    problem = fp.Problem(
        ARRIVALS,
        pd.DataFrame({"date": dates, "y": counts}),
        time="date",
        observe=fp.Observe("y", "incidence(arrival)", fp.noise.Poisson(), 1),
        params={
            "b": fp.Steps(fp.Param(30, 0), at=[fp.Param("2021-01-25", "2021-01-05", "2021-02-25")])
        },
        initial={"X": 0},
        t0="2021-01-01",
    )
    fit = fp.fit(problem)
    assert fit.params == pytest.approx({"b[0]": 20, "b[1]": 80, "b.at[0]": 30.75}, rel=1e-5)
    assert fp.profile(fit, "b[1]").interval() == pytest.approx((76.79, 83.30), abs=0.02)


def test_a_covariate_is_read_from_the_table():
    doses = np.where(DAYS % 10 == 5, np.nan, DAYS)
    problem = observed(DAYS**2, 1.0, text="c * X", c=fp.Param(1))
    problem = problem.replace(
        data=problem.data.assign(doses=doses), params={"b": fp.Covariate("doses")}
    )
    np.testing.assert_allclose(problem.predict()["predicted"], 0.5 + DAYS**2 / 2, rtol=1e-8)
    assert not problem.warnings
    short = problem.replace(data=problem.data.assign(doses=np.where(DAYS > 100, np.nan, DAYS)))
    assert "b is known from 1 to 100" in short.warnings[0]
    ahead = fp.forecast(fp.bootstrap(fp.fit(problem), 5), until=160)
    assert any("nearest value is held" in doubt for doubt in ahead.warnings)


def test_the_mode_of_a_conjugate_posterior():
    counts = np.random.default_rng(3).poisson(2, len(DAYS))
    problem = observed(
        counts, fp.Param(1, 0, prior=stats.gamma(300, scale=1 / 100)), fp.noise.Poisson()
    )
    fit, shape, rate = fp.fit(problem, priors=True), 300 + counts.sum(), 100 + len(DAYS)
    assert fit.params["b"] == pytest.approx((shape - 1) / rate, rel=1e-6)
    assert fit.stderr["b"] == pytest.approx(np.sqrt(shape - 1) / rate, rel=1e-3)
    assert fit.log_likelihood == pytest.approx(stats.poisson.logpmf(counts, fit.params["b"]).sum())
    assert fp.fit(problem).params["b"] == pytest.approx(counts.mean())


def test_the_mode_under_least_squares_integrates_sigma_out():
    values, prior = np.random.default_rng(4).normal(5, 2, len(DAYS)), stats.norm(3, 0.2)
    fit = fp.fit(observed(values, fp.Param(9, 0, prior=prior)), priors=True)
    mode = optimize.minimize_scalar(
        lambda b: len(DAYS) / 2 * np.log(np.sum((values - b) ** 2)) - prior.logpdf(b), (3, 5)
    ).x
    assert fit.params["b"] == pytest.approx(mode, rel=1e-6)
    assert fit.objective == pytest.approx(np.sum((values - mode) ** 2), rel=1e-6)
    with pytest.raises(fp.SettingError, match="needs a prior"):
        fp.fit(observed(values, fp.Param(9, 0)), priors=True)
