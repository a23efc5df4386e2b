"""The linear-noise likelihood, against closed forms and a filter written with SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp

import fitpop as fp

SIR = fp.Model(
    flows={"infection": "S -> I: beta * S * I / N", "recovery": "I -> R: gamma * I"},
    white_noise={"infection": "sigma"},
)
CASES = [6, 11, 30, 52, 101, 130, 118, 85, 41, 22, 9, 4]
TABLE = pd.DataFrame({"t": 7.0 * np.arange(1, 13), "cases": CASES})
START = {"beta": 0.2, "gamma": 0.1, "N": 2000, "I0": 8, "rho": 0.4, "k": 30, "sigma": 0.3}
WEEKLY = fp.Observe(
    "cases", "rho * incidence(infection)", window=7, noise=fp.noise.NegativeBinomial("k")
)


def outbreak(data=TABLE, observe=WEEKLY, model=SIR, **params):
    return fp.Problem(
        model, data, time="t", t0=0, observe=observe, params=START | params,
        initial={"S": "N - I0", "I": "I0", "R": 0}, solver=fp.LinearNoise(),
    )  # fmt: skip


def assert_exact_gradient(problem):
    objective = problem._objective
    x = objective.start
    steps = np.diag(1e-5 * np.maximum(np.abs(x), 0.01))
    differences = (objective.values(x + steps) - objective.values(x - steps)) / (2 * steps.sum(0))
    local = objective.linearise(x)
    assert local.value == pytest.approx(objective.value(x))
    np.testing.assert_allclose(local.gradient, differences, rtol=2e-4, atol=1e-6)


def by_scipy(table, beta, gamma, N, I0, rho, k, sigma):
    """Over S, I and the week's infections."""
    changes = np.array([[-1, 1, 1], [0, -1, 0]])

    def slopes(_, y):
        (s, i, _), v = y[:3], y[3:].reshape(3, 3)
        rates = np.array([beta * s * i / N, gamma * i])
        jacobian = changes.T @ [[beta * i / N, beta * s / N, 0], [0, gamma, 0]]
        added = changes.T * (rates + (np.array([sigma, 0]) * rates) ** 2) @ changes
        return np.append(rates @ changes, jacobian @ v + v @ jacobian.T + added)

    mean, v, total = np.array([N - I0, I0, 0.0]), np.zeros((3, 3)), 0
    for cases in table["cases"]:
        mean[2] = v[2] = v[:, 2] = 0
        y = solve_ivp(slopes, (0, 7), np.append(mean, v), rtol=1e-11, atol=1e-11).y[:, -1]
        mean, v = y[:3], y[3:].reshape(3, 3)
        if np.isnan(cases):
            continue
        m, process = rho * mean[2], rho**2 * v[2, 2]
        variance = process + m + (m**2 + process) / k
        total -= stats.nbinom.logpmf(cases, m**2 / (variance - m), m / variance)
        gain = rho * v[2] / variance
        mean, v = mean + gain * (cases - m), v - variance * np.outer(gain, gain)
    return total


@pytest.mark.parametrize("sigma", [0, 0.3])
def test_it_agrees_with_a_filter_written_with_scipy(sigma):
    expected = by_scipy(TABLE, **START | {"sigma": sigma})
    assert outbreak(sigma=sigma).objective() == pytest.approx(expected, rel=1e-7)


def test_a_missing_row_does_not_lengthen_a_window():
    table = TABLE.assign(cases=TABLE["cases"].mask(TABLE.index.isin([0, 4])))
    expected = by_scipy(table, **START)
    assert outbreak(table).objective() == pytest.approx(expected, rel=1e-7)
    assert outbreak(table.dropna()).objective() == pytest.approx(expected, rel=1e-7)


def test_the_gradient_is_exact():
    assert_exact_gradient(outbreak(**{name: fp.Param(x, 0) for name, x in START.items()}))
