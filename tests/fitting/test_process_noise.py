"""A deterministic fit to counts says how much the chance that it leaves out matters."""

import numpy as np
import pytest
from outbreaks import TABLE, arrivals, outbreak

import fitpop as fp

pytestmark = pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")


def plain(problem):
    return fp.fit(problem.replace(solver=fp.Ode()))


@pytest.mark.parametrize("noise", [fp.noise.Normal(5), None])
def test_the_factor_is_that_of_the_exact_covariance(noise):
    values = {"y": [420, 428, 449, 452, 466]}
    fit = fp.fit(arrivals(values, fp.Observe("y", "X", noise), solver=fp.Ode(), a=fp.Param(90)))
    times = np.arange(1, 6)
    stays = np.exp(-0.2 * times)
    variance = (1 - stays) * (400 * stays + 5 * fit.params["a"])
    lags = np.abs(times - times[:, None])
    covariance = variance[np.minimum.outer(times, times) - 1] * np.exp(-0.2 * lags)
    weights = (1 - stays) / (5 * np.sum((1 - stays) ** 2))
    exact = np.sqrt(1 + weights @ covariance @ weights / fit.stderr["a"] ** 2)
    assert fit._widening["a"] == pytest.approx(exact, rel=1e-3)
    assert ("with a noise model" in fit.process_noise[0]) == (noise is None)


def test_poisson_arrivals_reported_with_poisson_noise_have_twice_the_variance():
    observe = fp.Observe("y", "incidence(arrival)", window=1, noise=fp.noise.Poisson())
    fit = plain(arrivals({"y": [95, 108, 101]}, observe, a=fp.Param(90)))
    assert fit._widening["a"] == pytest.approx(np.sqrt(2))


@pytest.mark.slow
def test_it_is_printed_with_intervals_and_its_advice_works():
    problem = outbreak(beta=fp.Param(0.2, 0), rho=fp.Param(0.4, 0, 1))
    fit = plain(problem)
    assert "process_noise" not in vars(fit)  # Fitting does not pay for it.
    for result in (fit, fp.profile(fit, "beta"), fp.profile(fit), fp.bootstrap(fit, 10)):
        assert "for beta. To allow for it, use fp.LinearNoise()." in str(result)
    assert fp.fit(problem).process_noise == ()


@pytest.mark.parametrize(
    "problem",
    [
        lambda: outbreak(beta=fp.Param(0.2, 0), N=2e7, I0=8e4, rho=4e-5, sigma=0),
        lambda: outbreak(beta=fp.Param(0.2, 0), N=1, I0=0.004, rho=800),
        lambda: outbreak(
            TABLE.assign(cases=TABLE["cases"] + 0.5),
            fp.Observe("cases", "rho * incidence(infection)", fp.noise.Normal("k"), window=7),
            beta=fp.Param(0.2, 0),
        ),
    ],
    ids=["a vast population", "shares", "no counts"],
)
def test_it_is_silent_where_chance_does_not_matter_or_is_unknown(problem):
    fit = plain(problem())
    assert fit.describes_data
    assert fit.process_noise == ()


def test_a_step_study_says_that_it_leaves_out_the_problems_chance():
    in_bed = fp.Observe("in_bed", "I", noise=fp.noise.Poisson())
    problem = fp.load_study("boarding-school").replace(observe=in_bed, solver=fp.LinearNoise())
    with pytest.warns(fp.FitpopWarning) as raised:
        fp.step_study(problem, steps=[0.1, 0.05])
    assert any("leave out the chance that LinearNoise" in str(one.message) for one in raised)
