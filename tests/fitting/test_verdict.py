import numpy as np
import pandas as pd
import pytest
from problems import biweekly, boarding_school
from scipy.optimize import curve_fit

import fitpop as fp

pytestmark = pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")

TIMES = np.arange(1.0, 9)
COUNTS = np.array([71.0, 55, 34, 30, 17, 15, 7, 8])


def decay(observe, **params):
    return fp.Problem(
        fp.models.death(),
        pd.DataFrame({"t": TIMES, "count": COUNTS}),
        time="t",
        observe=observe,
        params={"d": fp.Param(1, 0), "X0": fp.Param(50, 0)} | params,
        initial={"X": "X0"},
        t0=0,
    )


def said(fit, words):
    return any(words in sentence for sentence in fit.warnings)


def test_weighted_estimates_and_errors_are_those_of_curve_fit():
    fit = fp.fit(decay(fp.Observe("count", "X", weights="1 / count")))
    estimates, covariance = curve_fit(
        lambda t, d, x0: x0 * np.exp(-d * t), TIMES, COUNTS, (0.3, 100), np.sqrt(COUNTS), xtol=1e-14
    )
    assert list(fit.params.values()) == pytest.approx(estimates, rel=1e-5)
    np.testing.assert_allclose(fit.covariance, covariance, rtol=1e-4)
    assert (str(fit.verdict), fit.warnings) == ("converged", ())


def test_a_likelihood_has_the_errors_of_its_closed_form():
    fit = fp.fit(decay(fp.Observe("count", "X", fp.noise.LogNormal("s")), s=fp.Param(1, 0)))
    (slope, intercept), unscaled = np.polyfit(TIMES, np.log(COUNTS), 1, cov="unscaled")
    s = np.std(np.log(COUNTS) - slope * TIMES)
    assert fit.params == pytest.approx({"d": -slope, "X0": np.exp(intercept), "s": s}, rel=1e-5)
    assert fit.stderr["d"] == pytest.approx(s * np.sqrt(unscaled[0, 0]), rel=1e-4)
    assert fit.stderr["s"] == pytest.approx(s / np.sqrt(2 * len(TIMES)), rel=1e-4)


def test_only_a_product_is_determined():
    fit = fp.fit(decay(fp.Observe("count", "rho * X"), rho=fp.Param(0.5, 0)))
    assert said(fit, "only X0 * rho is determined")
    assert fit.stderr["X0"] == fit.stderr["rho"] == np.inf
    assert fit.stderr["d"] < 0.1


def test_a_parameter_without_effect_is_named():
    fit = fp.fit(decay(fp.Observe("count", "X + 0 * idle"), idle=fp.Param(1, 0, 2)))
    assert said(fit, "The data do not determine idle")
    assert fit.stderr["idle"] == np.inf


def test_a_parameter_on_its_bound_has_no_error():
    with pytest.warns(fp.FitpopWarning, match="d is on its lower bound, 0.5.*Widen the bound"):
        fit = fp.fit(decay(fp.Observe("count", "X"), d=fp.Param(1, 0.5)))
    shape = np.exp(-0.5 * TIMES)
    assert fit.params == pytest.approx({"d": 0.5, "X0": shape @ COUNTS / (shape @ shape)})
    assert np.isnan(fit.stderr["d"])


@pytest.mark.parametrize(("step", "sensitive"), [(0.1, True), (0.07, False), (None, False)])
def test_the_step_is_flagged_when_it_moves_an_estimate_by_its_error(step, sensitive):
    fit = fp.fit(biweekly(step))
    assert (abs(fit.params["beta"] - 0.627551) > fit.stderr["beta"]) == sensitive
    assert ("beta" in fit.verdict.step_sensitive) == said(fit, "Shorten the step") == sensitive


def test_a_start_at_which_the_model_fails_says_why():
    with pytest.raises(fp.SolverError, match="fails at the start.*falls below zero"):
        fp.fit(boarding_school(solver=fp.Euler(1)), starts=[{"beta": 50}], max_evaluations=100)


def test_a_seed_repeats_its_starts():
    def starts(seed):
        return [one.start for one in fp.fit(biweekly(), starts=4, seed=seed).starts]

    assert starts(1) == starts(1) != starts(2)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"optimizer": "lbfgs"}, "Did you mean 'l-bfgs-b'"),
        ({"starts": 0}, "at least 1"),
        ({"starts": 10**9}, "above the limit"),
        ({"starts": [{"beta": 2}]}, "beta starts at 2, outside"),
        ({"starts": [{"N": 2}]}, "Unknown parameter to estimate 'N'"),
        ({"max_evaluations": 2.5}, "max_evaluations must be a whole number"),
        ({"starts": 2, "executor": 4}, "executor must be"),
    ],
)
def test_bad_options_are_named(options, cause):
    with pytest.raises(fp.SettingError, match=cause):
        fp.fit(biweekly(), **options)


@pytest.mark.parametrize("optimizer", ["l-bfgs-b", "cobyla", "lmfit"])
@pytest.mark.parametrize("start", [1, 0.3])
def test_a_minimum_where_the_jacobian_vanishes_has_converged(optimizer, start):
    # The curve lies above the counts, and a² can only raise it: SS = Σ(excess + a²)².
    problem = decay(fp.Observe("count", "X + a^2"), d=0.3, X0=110, a=fp.Param(start))
    fit, excess = fp.fit(problem, optimizer), 110 * np.exp(-0.3 * TIMES) - COUNTS
    assert str(fit.verdict) == "converged"
    assert said(fit, "turns back at this value of a")
    assert fit.params["a"] == pytest.approx(0, abs=1e-3)
    variance = excess @ excess / (len(TIMES) - 1)
    assert fit.stderr["a"] == pytest.approx((variance / (2 * excess.sum())) ** 0.5, rel=1e-4)


@pytest.mark.parametrize("added", ["-a^2 - b^2", "a^2 + b^2 + 3 * a * b"])
def test_a_peak_or_a_saddle_where_the_jacobian_vanishes_has_not(added):
    problem = decay(
        fp.Observe("count", f"X + {added}"), d=0.3, X0=110, a=fp.Param(0), b=fp.Param(0)
    )
    fit = fp.fit(problem, max_evaluations=100)  # A budget rules out the second search.
    assert fit.verdict.status == "stalled"
    assert said(fit, "no longer responds")
