"""A run that has not converged is noticed, and is never shown as if it had."""

import dataclasses

import numpy as np
import problems
import pytest
from inference.sample_cases import SMALL, TABLE, curve, quietly, sampled
from scipy import signal, stats

import fitpop as fp
from fitpop.inference._mcmc.diagnostics import mixing


@pytest.fixture(scope="module")
def good():
    return sampled(curve(derived={"ratio": "a / b", "$two$": "2"}), ensembles=2)


@pytest.fixture(scope="module")
def short(good):
    return quietly(fp.sample, good.fit, max_steps=40, **SMALL)


def autoregressive(phi, shape=(4000, 4, 16)):
    noise = np.random.default_rng(0).normal(size=shape)
    return signal.lfilter([1], [1, -phi], noise, axis=0)[200:]


@pytest.mark.parametrize("phi", [0, 0.5, 0.9])
def test_the_autocorrelation_time_of_a_known_process(phi):
    # Ranks make it the same for any increasing function of the chain.
    tau, r_hat = mixing(np.exp(autoregressive(phi)))
    assert tau == pytest.approx((1 + phi) / (1 - phi), rel=0.08)
    assert r_hat < 1.002


@pytest.mark.parametrize(
    "spoil",
    [lambda x: x + 0.6, lambda x: 2 * x, lambda x: x + np.linspace(-1, 1, len(x))[:, None]],
    ids=["shifted", "wider", "drifting"],
)
def test_r_hat_sees_one_odd_ensemble(spoil):
    chain = autoregressive(0, (600, 4, 16))
    chain[:, 0] = spoil(chain[:, 0])
    assert mixing(chain).r_hat > 1.01


def test_a_run_stops_when_it_is_long_enough(good):
    tau = good.table["tau"].max()
    assert good.converged
    assert good.stuck == ()
    assert 50 * tau <= len(good.draws) / (good.ensembles * good.walkers) < good.steps < 150 * tau
    assert repr(good).splitlines()[1].startswith("Converged")


def test_one_walker_never_moves_and_two_sit_in_a_far_mode(good):
    points = good._points.copy()
    points[:, 0, 3] = np.median(points, axis=(0, 1, 2))
    one = dataclasses.replace(good, _points=points.copy())
    points[:, 1, [5, 6], 0] += 40
    three = dataclasses.replace(good, _points=points)
    assert (one.converged, one.stuck) == (False, ((0, 3),))
    assert (three.converged, three.stuck) == (False, ((0, 3), (1, 5), (1, 6)))
    assert "1 of 128 walkers never moved" in three.warnings[0]
    assert "2 of 128 walkers kept apart" in three.warnings[1]
    assert "stuck" in [text.get_text() for text in fp.plot.traces(three).legends[0].texts]


def test_chains_without_an_autocorrelation_time_do_not_pass(good):
    frozen = dataclasses.replace(good, _points=np.ones_like(good._points))
    assert frozen.table["tau"].isna().all()
    assert not frozen.converged


def test_two_modes_that_the_fit_found_both_get_ensembles():
    problem = curve("a + b^2 * x", {"a": fp.Param(1), "b": fp.Param(1, -3, 3)})
    posterior = sampled(problem, starts=8, max_steps=300, **SMALL)
    assert not posterior.converged
    assert (posterior.draws["b"] > 0).mean() == pytest.approx(0.5)
    assert "ensembles disagree" in " ".join(posterior.warnings)


def test_a_wide_plateau_that_no_walker_reaches_is_weighed():
    params = {"a": fp.Param(5, 0, 10), "b": fp.Param(5, 0, 300)}
    problem = curve("a * exp(-((b - x) / 0.7)^2)", params, "bump", fp.noise.Normal(1))
    posterior = sampled(problem, **SMALL)
    assert not posterior.converged
    assert "where no walker went" in posterior.warnings[0]


POSITIVE, ANY = fp.Param(1, 0), fp.Param(1)
IMPROPER = {
    "only a product counts": curve("2 + a * b * x", {"a": POSITIVE, "b": POSITIVE}),
    "only a sum counts": curve("a + b", {"a": ANY, "b": ANY}),
    "Poisson counts leave k free": curve(
        "a", {"a": POSITIVE, "k": POSITIVE}, "count", fp.noise.NegativeBinomial("k")
    ),
    "a plateau beyond a gap": curve(
        "a * exp(-((b - x) / 0.7)^2)",
        {"a": fp.Param(5, 0, 10), "b": fp.Param(5, 0)},
        "bump",
        fp.noise.Normal(1),
    ),
    "no residual for sigma": curve(
        "2 + b * x", {"b": ANY, "s": POSITIVE}, "exact", fp.noise.Normal("s")
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("case", IMPROPER)
def test_an_improper_posterior_ends_early_and_unconverged(case):
    posterior = sampled(IMPROPER[case], **SMALL)
    assert not posterior.converged
    assert "improper" in posterior.warnings[0]
    assert posterior.steps < 1000


def test_priors_make_it_proper():
    wide = fp.Param(1, 0, prior=stats.lognorm(1))
    posterior = sampled(curve("2 + a * b * x", {"a": wide, "b": wide}), **SMALL)
    assert posterior.converged
    # The data fix the product, which is independent of the ratio under these priors.
    assert np.log(posterior.draws.eval("a / b")).std() == pytest.approx(2**0.5, rel=0.1)
    assert "owes much to the priors" in " ".join(posterior.warnings)


def test_a_plateau_too_low_to_matter_is_still_mentioned():
    posterior = sampled(problems.boarding_school(), **SMALL)
    assert posterior.converged
    assert "strictly improper" in posterior.warnings[0]


def test_a_posterior_prints_what_is_wrong_with_the_noise_model():
    posterior = sampled(curve(noise=fp.noise.Normal(0.05)), **SMALL)
    assert posterior.fit.misfits[0] in repr(posterior)


def test_least_squares_without_residuals_is_refused():
    with pytest.raises(fp.SettingError, match="improper"):
        sampled(curve(column="exact"))


def test_means_that_do_not_exist_are_not_trusted():
    derived = {"inverse": "1 / (a - 5.25)", "root": "sqrt(a - 5.25)"}
    assert abs(TABLE["y"].mean() - 5.25) < 0.5
    posterior = sampled(curve("a", {"a": ANY}, derived=derived), **SMALL)
    assert "inverse has so long a tail" in posterior.warnings[0]
    assert "root is infinite or undefined" in posterior.warnings[1]


@pytest.mark.parametrize("steps", [1, 5, 40])
def test_a_short_run_warns_and_prints_no_intervals(good, steps):
    with pytest.warns(fp.FitpopWarning, match="Not converged"):
        short = fp.sample(good.fit, max_steps=steps, **SMALL)
    assert (short.converged, short.steps) == (False, steps)
    for text in (repr(short), short._repr_html_()):
        assert "NOT CONVERGED" in text
        assert "97.5%" not in text


def test_its_tables_and_intervals_say_so(good, short):
    assert not short.table["converged"].any()
    assert short.table[["low", "high"]].isna().all(axis=None)
    assert (short.draws.attrs["converged"], good.draws.attrs["converged"]) == (False, True)
    with pytest.warns(fp.FitpopWarning, match="has not converged"):
        assert np.isnan(short.interval("a")).all()
    with pytest.raises(fp.SettingError, match="level"):
        good.interval("a", 95)
    with pytest.raises(fp.SettingError, match="Did you mean 'ratio'"):
        good.interval("ration")


@pytest.mark.parametrize("figure", ["corner", "traces"])
def test_its_figures_say_so(good, short, figure):
    draw = getattr(fp.plot, figure)
    assert "NOT CONVERGED" in draw(short).get_suptitle()
    whole = draw(good, ["a", "$two$"])
    whole.canvas.draw()
    assert "CONVERGED" not in whole.get_suptitle()
    assert r"\$two\$" in [axes.get_ylabel() for axes in whole.axes]
    for wrong in ((good.fit,), (good, ["c"]), (good, [])):
        with pytest.raises(fp.SettingError):
            draw(*wrong)


def test_the_corners_regions_hold_their_shares(good):
    regions = fp.plot.corner(good).axes[1].collections[1].get_paths()
    shares = [region.contains_points(good.draws.to_numpy()).mean() for region in regions]
    assert shares == pytest.approx([0.95, 0.5], abs=0.02)


def test_its_export_says_so(good, short):
    arviz = pytest.importorskip("arviz")
    with pytest.warns(fp.FitpopWarning, match="has not converged"):
        attrs = short.to_arviz().posterior.attrs
    assert attrs["converged"] == 0
    assert "Not converged" in attrs["warnings"]
    data = good.to_arviz()
    assert data.posterior.attrs["converged"] == 1
    assert data.posterior["sigma"].shape == (2, len(good.draws) // 2)
    np.testing.assert_allclose(data.posterior["ratio"], data.posterior["a"] / data.posterior["b"])
    theirs = float(arviz.ess(data, var_names=["a"])["a"])
    assert good.table["ess"][0] == pytest.approx(theirs, rel=0.15)


def test_an_interval_says_which_end_a_bound_sets(good):
    assert good.interval("a").ends == ("data", "data")
    # The mean of y is near 5, so this posterior is a t distribution cut near its centre.
    problem = curve("a", {"a": fp.Param(4, -20, 5)}, derived={"less": "-a"})
    cut, y = sampled(problem, ensembles=2), TABLE["y"]
    uncut = stats.t(len(y) - 1, y.mean(), y.sem())
    interval = cut.interval("a")
    exact = uncut.ppf(uncut.cdf(5) * np.array([0.025, 0.975]))
    assert (interval.low, interval.high) == pytest.approx(exact, abs=0.2 * y.sem())
    assert interval.remark == "cut off by a bound above"
    assert cut.interval("less").ends == ("bound", "data")


def test_a_fit_that_stalled_in_a_valley_can_be_sampled(good):
    verdict = dataclasses.replace(good.fit.verdict, status="stalled", confounded=("a", "b"))
    stalled = dataclasses.replace(good.fit, verdict=verdict, stderr={}, derived_stderr={})
    posterior = quietly(fp.sample, stalled, max_steps=40, **SMALL)
    assert any("The fit had not converged" in sentence for sentence in posterior.warnings)
