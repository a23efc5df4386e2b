"""Posteriors against references that were worked out in other ways."""

import subprocess
import sys

import numpy as np
import problems
import pytest
from hypothesis import given
from hypothesis import strategies as st
from inference.sample_cases import SMALL, TABLE, TIMES, curve, quietly, sampled
from scipy import stats

import fitpop as fp
from fitpop.inference._mcmc.density import most_normal
from fitpop.parameters._coordinates import Coordinates
from fitpop.parameters._priors import Prior


def assert_moments(posterior, reference):
    assert posterior.converged
    table = posterior.table.set_index("name")
    for name, (mean, sd) in reference.items():
        assert table["mean"][name] == pytest.approx(mean, abs=0.1 * sd), name
        assert table["sd"][name] == pytest.approx(sd, rel=0.1), name


def assert_follows(draws, distribution, ess):
    """The Kolmogorov distance stays below its 0.01% point for that many independent draws."""
    assert stats.ks_1samp(draws, distribution.cdf).statistic < 2.23 / np.sqrt(ess)


@pytest.mark.slow
def test_weekly_niamey_matches_the_quadrature(reference_data):
    posterior = sampled(problems.weekly(reference_data), seed=1)
    reference = {"beta": (0.9100, 0.0226), "gamma": (0.8643, 0.0223), "R0": (1.0527, 0.0015)}
    assert_moments(posterior, reference)
    assert "step of Mickens(0.1)" in posterior.warnings[0]


@pytest.mark.slow
def test_hare_and_lynx_match_stan():
    reference = {
        "alpha": (0.5469, 0.0631), "beta": (0.02775, 0.00415), "gamma": (0.8001, 0.0894),
        "delta": (0.02409, 0.00353), "hare0": (34.04, 2.92), "lynx0": (5.936, 0.531),
        "sigma_hare": (0.2481, 0.0433), "sigma_lynx": (0.2510, 0.0436),
    }  # fmt: skip
    posterior = sampled(fp.load_study("hare-lynx"), seed=1, ensembles=2)
    assert_moments(posterior, reference)
    assert posterior.warnings == ()
    assert posterior.sigma is None


def test_a_weighted_line_has_students_posterior_and_sigma_its_own():
    posterior = sampled(curve(weights="weight", derived={"at_five": "a + 5 * b"}))
    root = np.sqrt(TABLE["weight"].to_numpy())
    design = np.column_stack([root, root * TIMES])
    centre, (squares,), *_ = np.linalg.lstsq(design, root * TABLE["y"])
    covariance = squares / 10 * np.linalg.inv(design.T @ design)
    ess, draws = posterior.table["ess"].min(), posterior.draws.join(posterior.derived)
    for name, row in {"a": [1, 0], "b": [0, 1], "at_five": [1, 5]}.items():
        exact = stats.t(10, centre @ row, np.sqrt(row @ covariance @ row))
        assert_follows(draws[name], exact, ess)
        assert posterior.interval(name, 0.9) == pytest.approx(
            exact.interval(0.9), abs=0.1 * exact.std()
        )
    assert_follows(squares / posterior.sigma**2, stats.chi2(10), ess)
    assert posterior.warnings == ()
    assert list(posterior.draws) == ["a", "b"]


@pytest.mark.slow
def test_every_kind_of_bound_keeps_its_jacobian():
    """The counts inform `rate` alone, so each of the others must come back as its prior."""
    priors = {
        "skewed": stats.lognorm(0.8, scale=3),
        "negative": stats.weibull_max(1.3),
        "share": stats.beta(0.7, 2),
        "new_style": stats.Normal(mu=2, sigma=3),
    }
    params = {name: fp.Param(0.5, prior=prior) for name, prior in priors.items()} | {
        "flat": fp.Param(3, 2, 7),
        "cut": fp.Param(1, 0, prior=stats.norm(0, 2)),
    }
    model = f"rate + 0 * ({' + '.join(params)})"
    params["rate"] = fp.Param(1, 0, prior=stats.gamma(2, scale=1 / 4))
    posterior = sampled(curve(model, params, "count", fp.noise.Poisson()), ensembles=2)
    exact = priors | {
        "flat": stats.uniform(2, 5),
        "cut": stats.halfnorm(0, 2),
        "rate": stats.gamma(2 + TABLE["count"].sum(), scale=1 / (4 + 12)),
    }
    assert posterior.converged
    for name, ess in posterior.table[["name", "ess"]].itertuples(index=False):
        assert_follows(posterior.draws[name], exact[name], ess)


def test_priors_far_from_the_fit_move_the_start():
    params = {
        "a": fp.Param(1, prior=stats.uniform(5, 1)),
        "b": fp.Param(1, prior=stats.norm(30, 1e-3)),
    }
    posterior = sampled(curve(params=params), **SMALL)
    assert_moments(posterior, {"a": (5.5, 12**-0.5), "b": (30, 1e-3)})


def test_a_fit_on_a_bound_is_sampled_and_the_bound_is_named():
    problem = curve("a", {"a": fp.Param(1, 0, 5)}, noise=fp.noise.Normal(1))
    posterior = sampled(problem, **SMALL)
    mean, sd = TABLE["y"].mean(), 12**-0.5
    exact = stats.truncnorm(-mean / sd, (5 - mean) / sd, mean, sd)
    assert posterior.fit.at_bounds == ("a",)
    assert_follows(posterior.draws["a"], exact, posterior.table["ess"][0])
    assert "reaches its upper bound, 5" in posterior.warnings[0]


def test_an_estimate_of_zero_from_a_tiny_start_is_no_runaway():
    problem = curve("6 + a", {"a": fp.Param(1e-9, 0)}, noise=fp.noise.Normal(1))
    mean, sd = TABLE["y"].mean() - 6, 12**-0.5
    exact = stats.truncnorm(-mean / sd, np.inf, mean, sd)
    assert_moments(sampled(problem), {"a": (exact.mean(), exact.std())})


def test_a_fit_left_on_a_plateau_does_not_hide_the_peak():
    fit = quietly(fp.fit, problems.biweekly(start=(0.1, 0.9)), max_evaluations=3)
    posterior = quietly(fp.sample, fit, **SMALL)
    assert posterior.draws["beta"].median() == pytest.approx(0.647109, abs=0.01)
    assert any("fit had not converged" in doubt for doubt in posterior.warnings)


@pytest.mark.parametrize(
    "prior",
    [
        stats.norm(1, 0.5), stats.lognorm(0.7, 0.2, 3), stats.truncnorm(-1, 4, loc=1, scale=2),
        stats.gamma(a=2.5, scale=3), stats.beta(2, b=5), stats.uniform(2, 3), stats.t(3),
        stats.loguniform(0.1, 10), stats.triang(0.3), stats.halfcauchy(), stats.Uniform(a=0, b=2),
    ],
)  # fmt: skip
def test_the_quick_prior_is_scipys(prior):
    x = (prior.ppf if hasattr(prior, "ppf") else prior.icdf)(np.linspace(0.001, 0.999, 9))
    quick = Prior("a", fp.Param(0.5, prior=prior))
    np.testing.assert_allclose(quick(x), prior.logpdf(x), rtol=1e-11, atol=1e-12)
    assert bool(quick._arguments) == hasattr(prior, "dist")


@given(st.floats(-8, 8), st.sampled_from([-np.inf, -3.0, 0.0]), st.sampled_from([np.inf, 0.5, 40]))
def test_coordinates_invert_and_report_their_slope(u, lower, upper):
    coordinates = Coordinates(np.array([lower]), np.array([upper], dtype=float))
    x, log_slopes = coordinates.natural(np.array([[u - 1e-4], [u], [u + 1e-4]]))
    assert lower < x[1, 0] < upper
    assert coordinates.free(x)[1, 0] == pytest.approx(u, abs=1e-8)
    assert (x[2, 0] - x[0, 0]) / 2e-4 == pytest.approx(np.exp(log_slopes[1, 0]), rel=1e-6)


def test_the_draws_choose_coordinates_that_straighten_their_ridge():
    along, across = np.random.default_rng(0).normal(size=(2, 2000)) * [[0.2], [1e-4]]
    bounds = np.zeros(2), np.full(2, np.inf)
    product = np.exp(np.column_stack([along, across - along]))
    difference = np.column_stack([2 + along, 1 + along + across])
    assert most_normal(product, *bounds).warped.all()
    assert not most_normal(difference, *bounds).warped.any()


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        (stats.norm(0, -1), "valid values"),
        (stats.gamma, "valid values"),
        (stats.norm([0, 1], 1), "one number"),
        (stats.multivariate_normal([0, 0]), "one number"),
        (stats.uniform(20, 1), r"covers \[20, 21\], which lies outside"),
    ],
)
def test_a_bad_prior_is_refused(prior, message):
    with pytest.raises(fp.SettingError, match=message):
        sampled(curve("a", {"a": fp.Param(1, 0, 10, prior)}))


@pytest.mark.parametrize(
    "options",
    [
        {"seed": -1}, {"seed": 1.5}, {"max_steps": 0}, {"min_steps": 20_000}, {"ensembles": 1},
        {"ensembles": 10**6}, {"walkers": 3}, {"checkpoint": 3}, {"executor": 4},
    ],
)  # fmt: skip
def test_a_bad_setting_is_named(options):
    with pytest.raises(fp.SettingError, match=next(iter(options))):
        sampled(curve(), **options)


def test_a_problem_is_no_fit():
    with pytest.raises(fp.SettingError, match=r"fp\.fit\(problem\)"):
        fp.sample(curve())


@pytest.mark.slow
def test_only_sampling_imports_emcee():
    code = "import sys, fitpop as fp; fp.fit, fp.sample, fp.load; assert 'emcee' not in sys.modules"
    subprocess.run([sys.executable, "-c", code], check=True)
