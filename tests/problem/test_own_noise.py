"""A user's noise model gives a density and a draw, and gets everything else."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import fitpop as fp

pytestmark = pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")
TIMES = np.linspace(0, 5, 60)


@dataclass(frozen=True)
class HeavyTails(fp.noise.Noise):
    scale: str | float
    df: str | float

    def log_density(self, observed, mean, scale, df):
        return stats.t.logpdf(observed, df, mean, scale)

    def draw(self, rng, mean, scale, df):
        return mean + scale * rng.standard_t(df, mean.shape)


@dataclass(frozen=True)
class MyPoisson(fp.noise.Noise):
    counts = True

    def log_density(self, observed, mean):
        return stats.poisson.logpmf(observed, mean)

    def draw(self, rng, mean):
        return rng.poisson(mean)


def decay(values, noise, **params):
    return fp.Problem(
        fp.models.death(),
        pd.DataFrame({"t": TIMES, "y": values}),
        time="t",
        observe=[fp.Observe("y", "X", noise)],
        params={"d": fp.Param(0.5, 0), "X0": fp.Param(50, 0), **params},
        initial={"X": "X0"},
    )


@pytest.mark.slow
def test_a_noise_with_two_estimated_fields_reaches_scipys_optimum():
    values = 80 * np.exp(-0.9 * TIMES) + 2 * np.random.default_rng(0).standard_t(3, len(TIMES))
    fit = fp.fit(decay(values, HeavyTails("s", "df"), s=fp.Param(5, 0), df=fp.Param(5, 0)))

    def score(x):
        return -stats.t.logpdf(values, x[3], x[1] * np.exp(-x[0] * TIMES), x[2]).sum()

    options = {"xatol": 1e-8, "fatol": 1e-11, "maxiter": 9000}
    best = optimize.minimize(score, [0.9, 80, 2, 3], method="Nelder-Mead", options=options)
    assert fit.converged
    assert list(fit.params.values()) == pytest.approx(best.x, rel=1e-3)
    assert fit.objective == pytest.approx(best.fun, abs=1e-5)
    for method in ("parametric", "residual"):
        draws = fp.bootstrap(fit, 30, method=method)
        assert draws.draws["d"].std() == pytest.approx(fit.stderr["d"], rel=0.5)
    table = fp.forecast(draws).table
    assert (table["new_high"] > table["high"]).all()


def test_a_noise_for_counts_matches_the_built_in_one():
    values = np.random.default_rng(1).poisson(80 * np.exp(-1.5 * TIMES))
    mine, ours = (fp.fit(decay(values, noise)) for noise in (MyPoisson(), fp.noise.Poisson()))
    assert mine.params == pytest.approx(ours.params, rel=1e-5)
    assert mine.stderr == pytest.approx(ours.stderr, rel=1e-3)
    assert fp.profile(mine, "d").interval() == pytest.approx(fp.profile(ours, "d").interval(), 1e-3)
    with pytest.raises(fp.DataError, match="whole numbers"):
        decay(values + 0.5, MyPoisson())
