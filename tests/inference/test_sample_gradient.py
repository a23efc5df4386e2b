"""Hamiltonian moves, and the posteriors of smooth curves and pooled parameters."""

import numpy as np
import pandas as pd
import pytest
from inference.test_sample_resume import Pickling
from scipy import stats
from scipy.interpolate import BSpline

import fitpop as fp

pytestmark = pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")
ARRIVALS = fp.Model(flows={"arrival": "-> X: b"})
DAYS = np.arange(1, 21.0)
# Rubin's eight schools, whose posterior is a funnel.
EFFECTS = np.array([28, 8, -3, 7, -1, 1, 18, 12.0])
ERRORS = np.array([15, 10, 16, 11, 9, 11, 10, 18.0])


def problem_of(table, params, noise, text="b", **more):
    observe = fp.Observe("y", text, noise)
    return fp.Problem(
        ARRIVALS, table, time="day", observe=observe, params=params, initial={"X": 0}, t0=0, **more
    )


def agree(posterior, name, mean, sd):
    """Within four Monte Carlo errors."""
    draws = posterior._chains[name]
    error = 4 * np.sqrt(posterior._mixing[name].tau / draws.size)
    assert draws.mean() == pytest.approx(mean, abs=error * sd), name
    assert draws.std() == pytest.approx(sd, rel=error), name


@pytest.fixture(scope="module")
def smooth():
    noise = 0.2 * np.random.default_rng(0).standard_normal(len(DAYS))
    table = pd.DataFrame({"day": DAYS, "y": 50 * np.exp(np.sin(DAYS / 3) + noise)})
    return fp.fit(problem_of(table, {"b": fp.Smooth(30)}, fp.noise.LogNormal(0.2)))


@pytest.mark.slow
def test_a_smooth_curve_has_the_normal_posterior_of_its_linear_model(smooth, tmp_path):
    """There are more coefficients than values, so without the penalty it would be improper."""
    basis = BSpline.design_matrix(DAYS, np.arange(-3, 24.0), 3).toarray()
    steps = np.diff(np.eye(23), axis=0) / smooth.smoothness["b"]
    covariance = np.linalg.inv(basis.T @ basis / 0.04 + steps.T @ steps)
    means = covariance @ basis.T @ np.log(smooth.problem.data["y"]) / 0.04
    posterior = fp.sample(smooth, ensembles=2)
    assert posterior.converged
    for name, mean, variance in zip(smooth.params, means, covariance.diagonal(), strict=True):
        agree(posterior, name, mean, np.sqrt(variance))
    assert posterior.table.empty
    assert "b[" not in repr(posterior)
    assert fp.load(fp.save(posterior, tmp_path / "saved")).draws.equals(posterior.draws)
    band = fp.over_time(posterior, "b", times=DAYS).table
    widths = 2 * 1.96 * np.sqrt((basis @ covariance @ basis.T).diagonal())
    assert np.mean(np.log(band["high"] / band["low"]) / widths) == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_a_resumed_run_keeps_its_moves_and_their_tuning(smooth, tmp_path):
    settings, path = {"ensembles": 2, "seed": 2}, tmp_path / "run"
    fp.sample(smooth, max_steps=32, checkpoint=path, **settings)
    resumed = fp.sample(smooth, max_steps=40, checkpoint=path, executor=Pickling(), **settings)
    assert resumed.draws.equals(fp.sample(smooth, max_steps=40, **settings).draws)
    with pytest.raises(fp.SettingError, match="hamiltonian there, ensemble here"):
        fp.sample(smooth, checkpoint=path, moves="ensemble", **settings)
    with pytest.raises(fp.SettingError, match="kind of moves"):
        fp.sample(smooth, moves="nuts")


def test_a_skewed_posterior_with_a_prior_is_its_conjugate_gamma():
    table = pd.DataFrame({"day": [1, 2, 3], "y": [0, 1, 0]})
    rate = fp.Param(1, 0, prior=stats.gamma(1.5))
    fit = fp.fit(problem_of(table, {"b": rate}, fp.noise.Poisson()))
    posterior = fp.sample(fit, moves="hamiltonian", ensembles=2, min_steps=200)
    assert posterior.converged
    agree(posterior, "b", 2.5 / 4, np.sqrt(2.5) / 4)


@pytest.mark.slow
def test_pooled_groups_and_their_spread_agree_with_quadrature():
    """Given the spread all is normal, so one integral over the spread gives the posterior."""
    values, errors = EFFECTS / 20, ERRORS / 20
    table = pd.DataFrame({"school": [*"ABCDEFGH"], "day": 1, "error": errors})
    table["y"] = np.exp(values)
    noise = fp.noise.LogNormal("error")
    pooled = fp.Param(1, 0, each="pooled")
    fit = fp.fit(
        problem_of(table, {"b": 1, "m": pooled, "error": "error"}, noise, "m", by="school")
    )
    posterior = fp.sample(fit, ensembles=2, min_steps=160, max_steps=160)
    sds = np.linspace(0, 2, 4001)[1:, None]
    weights = 1 / (sds**2 + errors**2)
    precision = weights.sum(axis=1, keepdims=True)
    centres = (weights * values).sum(axis=1, keepdims=True) / precision
    logs = (np.log(weights) - weights * (values - centres) ** 2).sum(axis=1, keepdims=True)
    mass = np.exp((logs - np.log(precision)) / 2)
    mass /= mass.sum()
    pull = errors[0] ** 2 * weights[:, :1]
    given_sd = {
        "sd(m)": (sds, 0),
        "m": (centres, 1 / precision),
        "m[A]": (values[0] + pull * (centres - values[0]), pull * sds**2 + pull**2 / precision),
    }
    for name, (means, variances) in given_sd.items():
        if name != "sd(m)":
            posterior._chains[name] = np.log(posterior._chains[name])
        mean = (mass * means).sum()
        agree(posterior, name, mean, np.sqrt((mass * (variances + (means - mean) ** 2)).sum()))
