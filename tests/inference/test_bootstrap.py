import math

import numpy as np
import pandas as pd
import problems
import pytest
import straight_lines as lines
from hypothesis import given, settings
from hypothesis import strategies as st
from straight_lines import said

import fitpop as fp
from fitpop.inference._intervals import bootstrap as _bootstrap

pytestmark = pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning", "error::RuntimeWarning")
METHODS = ["parametric", "residual"]
# With 600 draws a standard deviation is known to 2.9%, and this is 3.5 times that.
REPLICATES, CHANCE = 600, 0.1


@pytest.mark.parametrize("method", METHODS)
def test_a_weighted_line_has_the_covariance_of_regression(method):
    data = lines.table(12).assign(w=lambda rows: 1 / (1 + rows["t"]) ** 2)
    fit = lines.fit(data, observe=[fp.Observe("y", "x", weights="w")])
    result = fp.bootstrap(fit, REPLICATES, method=method)
    estimates, inverse, squares = lines.regression(data, data["w"])
    errors = np.sqrt(inverse.diagonal() * squares / 10)
    assert result.table["stderr"].to_numpy() == pytest.approx(errors, rel=CHANCE)
    assert (abs(result.draws.mean() - estimates) < 3.5 * errors / REPLICATES**0.5).all()
    low, high = result.interval("slope", 0.9)
    assert result.draws["slope"].between(low, high).mean() == pytest.approx(0.9, abs=0.005)


def test_residuals_are_drawn_from_each_series_own_and_in_their_own_shape():
    data = pd.DataFrame({"t": range(10), "y": [0.0] * 9 + [10], "z": [4.99, 5.01] * 5})
    observe = [fp.Observe("y", "x"), fp.Observe("z", "other")]
    fit = lines.fit(data, observe=observe, slope=0, other=fp.Param(1))
    draws = fp.bootstrap(fit, 100, method="residual").draws
    # The mean of ten draws from nine residuals of -1 and one of 9 is a whole number.
    outliers = (draws["level"] - 1) / math.sqrt(20 / 18)
    assert outliers.to_numpy() == pytest.approx(outliers.round().to_numpy(), abs=1e-3)
    assert outliers.round().min() == -1 < 1 < outliers.max()
    assert (draws["other"] - 5).abs().max() < 0.011


@pytest.mark.slow
@pytest.mark.parametrize("method", METHODS)
def test_log_normal_noise_is_resampled_in_logarithms(method):
    y = np.random.default_rng(0).lognormal(2, 1.2, 30)
    observe = [fp.Observe("y", "x", fp.noise.LogNormal("sigma"))]
    data = pd.DataFrame({"t": range(30), "y": y})
    fit = lines.fit(data, observe=observe, slope=0, level=fp.Param(5, 0), sigma=fp.Param(1, 0))
    result = fp.bootstrap(fit, REPLICATES, method=method)
    assert not result.failures
    assert np.log(result.draws["level"]).std() == pytest.approx(
        np.log(y).std() / 30**0.5, rel=CHANCE
    )


def level_counts(y, noise, **params):
    data = pd.DataFrame({"t": range(len(y)), "y": y})
    observe = [fp.Observe("y", "x", noise)]
    return lines.fit(data, observe=observe, slope=0, level=fp.Param(5, 0), **params)


@pytest.mark.slow
def test_only_residuals_carry_scatter_that_poisson_noise_denies():
    y = np.random.default_rng(0).negative_binomial(10, 0.1, 40)
    fit = level_counts(y, fp.noise.Poisson())
    trusting, wary = (fp.bootstrap(fit, REPLICATES, method=method) for method in METHODS)
    assert trusting.draws["level"].std() == pytest.approx((y.mean() / 40) ** 0.5, rel=CHANCE)
    assert wary.draws["level"].std() == pytest.approx(y.std(ddof=1) / 40**0.5, rel=CHANCE)
    assert said(trusting, "times the variance")
    assert not wary.warnings


def test_resampled_counts_that_fall_below_zero_are_reported():
    t = np.arange(30.0)
    y = np.random.default_rng(0).negative_binomial(1, 1 / (1.3 + t))
    observe = [fp.Observe("y", "x", fp.noise.Poisson())]
    fit = lines.fit(
        pd.DataFrame({"t": t, "y": y}), observe=observe, level=0.3, slope=fp.Param(1, 0)
    )
    assert said(fp.bootstrap(fit, 5, method="residual"), "fall below zero")


def test_niamey_draws_follow_the_valley_and_give_r0(reference_data):
    result = fp.bootstrap(fp.fit(problems.weekly(reference_data)), REPLICATES)
    draws = result.draws
    assert draws.std().to_numpy() == pytest.approx([0.022367, 0.021963], rel=CHANCE)
    assert draws.corr().iloc[0, 1] == pytest.approx(0.99901, abs=3e-4)
    r0 = draws["beta"] / (draws["gamma"] + 1 / (15 * 365))
    assert result.derived["R0"].to_numpy() == pytest.approx(r0.to_numpy())
    assert "600 of 600 refits converged" in repr(result)


@settings(max_examples=5)
@given(st.integers(0, 2**70), st.sampled_from(METHODS))
def test_a_seed_fixes_each_replicate(seed, method):
    fit = lines.fit()
    few, more = (fp.bootstrap(fit, count, method=method, seed=seed).draws for count in (3, 6))
    assert few.equals(more.iloc[:3])
    assert not few.equals(fp.bootstrap(fit, 3, method=method, seed=seed + 1).draws)


def test_draws_keep_to_a_bound_and_the_interval_says_so():
    data = lines.table()
    bound = lines.regression(data)[0][1] + 0.01
    result = fp.bootstrap(lines.fit(data, slope=fp.Param(0.1, 0, bound)))
    assert result.draws["slope"].max() == result.interval("slope").high == bound
    assert result.interval("slope").ends == ("data", "bound")
    assert said(result, "slope is cut off by a bound above")


def test_a_level_valley_does_not_pass_for_precision():
    derived = {"derived": {"total": "a + b"}}
    fit = lines.fit(initial="a + b", level=None, a=fp.Param(1), b=fp.Param(2), settings=derived)
    result = fp.bootstrap(fit, 80)
    assert result.interval("a") == (-math.inf, math.inf)
    assert result.interval("total").ends == ("data", "data")
    assert said(result, "open on both sides")


def test_k_that_runs_off_is_open_and_finite_draws_are_found():
    y = np.random.default_rng(0).binomial(100, 0.3, 25)
    fit = level_counts(y, fp.noise.NegativeBinomial("k"), k=fp.Param(5, 0))
    assert fit.params["k"] > 1e4
    result = fp.bootstrap(fit, 80)
    assert result.interval("k").high == math.inf
    assert result.draws["k"].min() < 100


def test_refits_that_do_not_converge_are_counted(monkeypatch):
    monkeypatch.setenv("FITPOP_CORES", "1")
    fit, real = lines.fit(), _bootstrap.refit
    whole = fp.bootstrap(fit, 100).draws
    low, high = whole["slope"].quantile([0.1, 0.8])

    def flaky(target, start):
        outcome = real(target, start)
        slope = outcome.local.x[1]
        return outcome._replace(
            status="failed" if slope < low else "stalled" if slope > high else outcome.status
        )

    monkeypatch.setattr(_bootstrap, "refit", flaky)
    with pytest.warns(fp.FitpopWarning, match="Of 100 bootstrap refits, .*20 stalled"):
        result = fp.bootstrap(fit, 100)
    assert result.failures == {"failed": 10, "stalled": 20}
    assert result.draws.equals(whole[whole["slope"].between(low, high)])
    assert "70 of 100" in repr(result)
    low = math.inf
    with pytest.raises(fp.SolverError, match="100 failed"):
        fp.bootstrap(fit, 100)


def test_too_few_draws_for_a_level_are_a_doubt():
    assert said(fp.bootstrap(lines.fit(), 20), "at least 80 replicates")
    with pytest.warns(fp.FitpopWarning, match="at least 400 replicates"):
        fp.bootstrap(lines.fit(), 80).interval("slope", 0.99)


def test_refusals():
    fit = lines.fit()
    for options, words in [
        ({"replicates": 1}, "replicates"),
        ({"replicates": 2.5}, "replicates"),
        ({"method": "residuals"}, "Did you mean 'residual'"),
        ({"seed": -1}, "seed"),
        ({"executor": 4}, "executor"),
    ]:
        with pytest.raises(fp.SettingError, match=words):
            fp.bootstrap(fit, **options)
    with pytest.raises(fp.SettingError, match="not converged"):
        fp.bootstrap(fp.fit(problems.boarding_school(), max_evaluations=2))
    with pytest.raises(fp.SettingError, match="Did you mean 'slope'"):
        fp.bootstrap(fit, 5).interval("slop")
