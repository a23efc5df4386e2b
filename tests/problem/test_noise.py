import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import fitpop as fp

LAWS = {
    fp.noise.Normal("s"): lambda mean, s: stats.norm(mean, s),
    fp.noise.LogNormal("s"): lambda mean, s: stats.lognorm(s, scale=mean),
    fp.noise.Poisson(): lambda mean, s: stats.poisson(mean),
    fp.noise.NegativeBinomial("s"): lambda mean, k: stats.nbinom(k, k / (k + mean)),
}
each_noise = pytest.mark.parametrize("noise", LAWS, ids=lambda noise: type(noise).__name__)


@each_noise
@given(st.integers(1, 2000), st.floats(0.1, 2000), st.floats(-1, 5))
def test_scores_and_slopes_agree_with_scipy(noise, count, mean, exponent):
    def expected(mean, spread):
        law = LAWS[noise](mean, spread)
        return -(law.logpmf if hasattr(law, "logpmf") else law.logpdf)(count)

    spread, up, down = 10**exponent, 1 + 1e-4, 1 - 1e-4
    arguments = np.array([float(count)]), np.array([mean]), spread
    assert noise._score(*arguments)[0] == pytest.approx(expected(mean, spread), rel=1e-9, abs=1e-8)
    slopes = noise._slopes(*arguments)
    by_mean = (expected(mean * up, spread) - expected(mean * down, spread)) / 2e-4
    by_spread = (expected(mean, spread * up) - expected(mean, spread * down)) / 2e-4
    assert slopes.by_mean * mean == pytest.approx(by_mean, rel=1e-5, abs=1e-4)
    assert slopes.by_spread * spread == pytest.approx(by_spread, rel=1e-5, abs=1e-4)


@each_noise
def test_draws_follow_the_law_that_is_scored(noise):
    draws = noise._draw(np.random.default_rng(0), np.full(40_000, 12.0), 0.8)
    law = LAWS[noise](12, 0.8)
    points = law.ppf([0.05, 0.25, 0.5, 0.75, 0.95])
    # Four standard errors of a share.
    np.testing.assert_allclose((draws[:, None] <= points).mean(axis=0), law.cdf(points), atol=0.01)


def test_the_negative_binomial_tends_to_the_poisson():
    counts, means = np.array([0.0, 3, 500]), np.array([0.0, 5, 450])
    score = fp.noise.NegativeBinomial("k")._score(counts, means, 1e15)
    np.testing.assert_allclose(score, -stats.poisson(means).logpmf(counts), atol=1e-9)
