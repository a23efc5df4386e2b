"""Simulated data, hidden states and forecasts of a fit that follows chance."""

import dataclasses
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from outbreaks import ARRIVALS, TABLE, arrivals, outbreak
from scipy import stats

import fitpop as fp

pytestmark = pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")

SEEN = [430, 420, 455, 470, 452]


def known(problem, **values):
    """As a posterior that leaves the parameters in no doubt."""
    fit = fp.fit(problem)
    return SimpleNamespace(fit=fit, draws=pd.DataFrame([values] * 2000), converged=True)


def counted(values=SEEN, s=0.5, **changes):
    observe = fp.Observe("y", "X", noise=fp.noise.Normal("s * sqrt(X)"))
    return arrivals({"y": values}, observe, s=s, **{"a": fp.Param(100, 0)} | changes)


@pytest.mark.slow
def test_hidden_states_and_forecasts_are_those_of_gaussian_conditioning():
    times = np.array([0.5, 1, 2, 2.5, 3, 4, 5, 6, 8])
    stays = np.exp(-0.2 * times)
    mean, variance = 500 - 100 * stays, (1 - stays) * (400 * stays + 500)
    early = np.minimum.outer(*[range(len(times))] * 2)
    covariance = variance[early] * np.exp(-0.2 * np.abs(times - times[:, None]))
    seen = np.isin(times, [1, 2, 3, 4, 5])
    gains = covariance[:, seen] @ np.linalg.inv(covariance[seen][:, seen] + np.diag(mean[seen]) / 4)
    mean = mean + gains @ (SEEN - mean[seen])
    sd = np.sqrt(np.diag(covariance - gains @ covariance[seen]))
    source = known(counted(), a=100)
    course = fp.over_time(source, "X", times=times).table
    forecast = fp.forecast(source, times=times).table.rename(columns={"median": "estimate"})
    for table in (course, forecast):
        # In 2,000 draws a tail quantile has a standard error of 0.06 sd.
        for column, z in {"estimate": 0, "low": -1.96, "high": 1.96}.items():
            assert np.abs((table[column] - mean) / sd - z).max() < 0.25


def test_paths_keep_totals_and_agree_with_their_counts():
    objective, times = outbreak(beta=fp.Param(0.2))._objective, np.linspace(0, 84, 20)
    values = objective.named(np.full((300, 1), 0.2))
    paths = objective.paths(values, 300, times, ("infection",), np.random.default_rng(0))
    s, i, r, infections = paths.values[0]
    assert paths.values.min() >= 0
    assert np.quantile(np.abs(s + i + r - 2000), 0.99) < 1
    assert np.quantile(np.abs(infections[1:] + np.diff(s, axis=0)), 0.99) < 1


def test_the_probability_of_dying_out_is_that_of_the_state_at_the_last_row():
    source = known(counted([30, 12, 6], s=1e-3, start=60, a=0, d=fp.Param(0.7, 0)), d=0.7)
    forecast = fp.forecast(source, until=9)
    table = forecast.extinction
    exact = (1 - np.exp(-0.7 * (table["time"] - 3))) ** 6
    assert table["time"].tolist() == [3, 4, 5, 6, 7, 8, 9]
    assert np.all(np.abs(table["probability"] - exact) <= 4 * np.sqrt(exact * (1 - exact) / 2000))
    assert "X has died out by the last time is 9" in str(forecast)
    assert "X has died out" in forecast._conclusions[0]


def test_a_change_in_the_past_runs_by_chance_from_the_state_then():
    source = known(counted(s=1e-3), a=100)
    (row,) = fp.forecast(source, times=[4], change={"a": 0}, at=2).table.itertuples()
    survivors = stats.binom(420, np.exp(-0.4)).ppf([0.025, 0.5, 0.975])
    np.testing.assert_allclose([row.low, row.median, row.high], survivors, atol=2.5)


@pytest.mark.slow
@pytest.mark.parametrize("when", [5, "t >= 2"])
def test_a_forecast_does_not_repeat_an_event(when):
    model = dataclasses.replace(ARRIVALS, events={"cull": fp.Event(when, {"X": "X / 2"})})
    values = [430, 420, 455, 470, 240] if when == 5 else [430, 210, 260, 300, 340]
    source = known(counted(values, s=1e-3, model=model), a=100)
    (median,) = fp.forecast(source, times=[6]).table["median"]
    assert median == pytest.approx(500 + (values[-1] - 500) * np.exp(-0.2), abs=2)


def test_a_window_may_open_before_the_last_row_and_close_after_it():
    observe = fp.Observe("y", "incidence(arrival)", window=1, noise=fp.noise.Normal(3))
    source = known(arrivals({"y": [100, 160]}, observe, a=fp.Param(100, 0)), a=100)
    (median,) = fp.forecast(source, times=[2.5]).table["median"]
    assert median == pytest.approx((100 + 60 * 100 / 109) / 2 + 50, abs=1.5)


def test_simulated_data_have_the_variance_of_the_process():
    fit = fp.fit(counted(s=0.1))
    drawn = [fit._objective.draw(fit._x, np.random.default_rng(i))[0][-1] for i in range(200)]
    mean = 400 / np.e + 5 * fit.params["a"] * (1 - 1 / np.e)
    law = stats.norm(mean, np.sqrt(1.01 * mean - 400 / np.e**2))
    assert stats.kstest(drawn, law.cdf).pvalue > 1e-3


def test_a_fractional_start_is_rounded_at_random_and_keeps_its_mean():
    fit = fp.fit(counted([2.3, 2.3], s=fp.Param(1e-3, 1e-3), start=2.3, a=0, d=0))
    drawn = [fit._objective.draw(fit._x, np.random.default_rng(i))[0][0] for i in range(100)]
    assert set(np.round(drawn)) == {2, 3}
    assert stats.binomtest(int(np.sum(np.round(drawn) == 3)), 100, 0.3).pvalue > 1e-3


def test_the_bootstrap_draws_whole_outbreaks_with_their_white_noise():
    fit = fp.fit(outbreak(beta=fp.Param(0.2, 0), rho=fp.Param(0.4, 0, 1)))
    spread = fp.bootstrap(fit, 50).draws["beta"].std()
    deterministic = fp.fit(fit.problem.replace(solver=fp.Ode()))
    assert 0.6 < spread / fit.stderr["beta"] < 1.6
    assert spread > 1.5 * deterministic.stderr["beta"]
    assert fit.simulate_data(3).equals(fit.simulate_data(3))
    assert fit.simulate_data(3)["cases"].sum() > 0.05 * TABLE["cases"].sum()
    with pytest.raises(fp.SettingError, match='use method="parametric"'):
        fp.bootstrap(fit, method="residual")
