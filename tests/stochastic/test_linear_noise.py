"""The linear-noise likelihood, against closed forms and a filter written with SciPy."""

import dataclasses
import pickle
import re

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from outbreaks import ARRIVALS, CASES, START, TABLE, WEEKLY, arrivals, outbreak
from scipy import stats
from scipy.integrate import solve_ivp

import fitpop as fp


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


def moments_after(t, start=400, a=100, d=0.2):
    """Survivors are binomial, and arrivals Poisson."""
    stays = np.exp(-d * t)
    return start * stays + a / d * (1 - stays), start * stays * (1 - stays) + a / d * (1 - stays)


def matched(law, mean, variance):
    assert (law.mean(), law.var()) == pytest.approx((mean, variance))
    return law


M, V = moments_after(1)
P, W = M / 1000, V / 1e6
# The variance of a share of 900 trials, as a multiple of a binomial's, is (900 + k) / (1 + k).
WIDER = 1 + 899 * W / (P * (1 - P))
K = (900 - WIDER) / (WIDER - 1)
LOGS = np.log(1 + V / M**2) + 0.1**2
NOISES = {
    "normal": ("X", fp.noise.Normal("s * sqrt(X)"), stats.norm(M, np.sqrt(V + 0.01 * M))),
    "student": (
        "X", fp.noise.StudentT("100 * s", "50 * s"),
        matched(stats.t(5, M, np.sqrt(100 + 0.6 * V)), M, V + 100 * 5 / 3),
    ),
    "lognormal": (
        "X", fp.noise.LogNormal("s"),
        stats.lognorm(np.sqrt(LOGS), scale=M / np.sqrt(1 + V / M**2)),
    ),
    "trials": ("X / 1000", fp.noise.Binomial("n"), stats.betabinom(900, K * P, K * (1 - P))),
}  # fmt: skip


@pytest.mark.parametrize("name", NOISES)
def test_a_first_row_has_the_law_that_the_exact_moments_give(name):
    model, noise, law = NOISES[name]
    own = {} if name == "trials" else {"s": fp.Param(0.1, 0)}
    observe = fp.Observe("y", model, noise=noise)
    log_density = law.logpmf if noise.counts else law.logpdf
    first = arrivals({"y": [400], "n": 900}, observe, **own)
    assert first.objective() == pytest.approx(-log_density(400), rel=1e-7)
    values = {"y": [400, 420, 415, 450], "n": [900, 950, 900, 1000]}
    assert_exact_gradient(arrivals(values, observe, a=fp.Param(100), d=fp.Param(0.2), **own))


@pytest.mark.parametrize(("side", "limit"), [("below", 410), ("above", 430)])
def test_a_censored_row_moves_the_state_to_the_mean_of_its_tail(side, limit):
    observe = fp.Observe("y", "X", noise=NOISES["normal"][1], **{side: limit})
    law = NOISES["normal"][2]
    ends = {"ub" if side == "below" else "lb": limit}
    first = arrivals({"y": [limit]}, observe, s=0.1)
    assert first.objective() == pytest.approx(-np.log(law.expect(lambda _: 1, **ends)), rel=1e-6)
    state = M + V / law.var() * (law.expect(conditional=True, **ends) - M)
    both = arrivals({"y": [limit, 420]}, observe, s=fp.Param(0.1), a=fp.Param(100))
    assert both.predict()["predicted"][1] == pytest.approx(moments_after(1, state)[0], rel=1e-6)
    assert_exact_gradient(both)


def test_an_event_scales_the_mean_and_the_variance():
    model = dataclasses.replace(ARRIVALS, events={"cull": fp.Event("when", {"X": "left * X"})})
    observe = fp.Observe("y", "X", noise=NOISES["normal"][1])
    free = {"s": 0.1, "left": fp.Param(0.5), "when": fp.Param(0.4)}
    mean, variance = moments_after(0.4)
    mean, later = moments_after(0.6, mean / 2)
    sd = np.sqrt(later + variance / 4 * np.exp(-0.4 * 0.6) + 0.01 * mean)
    problem = arrivals({"y": [240]}, observe, model, **free)
    assert problem.objective() == pytest.approx(-stats.norm.logpdf(240, mean, sd), rel=1e-7)
    assert_exact_gradient(arrivals({"y": [240, 300, 330]}, observe, model, **free))


def test_a_stiff_model_is_scored():
    problem = arrivals({"y": [510]}, fp.Observe("y", "X", noise=NOISES["normal"][1]), s=0.1)
    expected = -stats.norm.logpdf(510, 500, np.sqrt(505))
    assert problem.objective({"a": 5e8, "d": 1e6}) == pytest.approx(expected, rel=1e-5)


def test_steps_and_covariates_are_followed():
    steps = fp.Steps(fp.Param(0.2, 0), at=[fp.Param(40, 20, 60)])
    changing = outbreak(beta=steps, rho=fp.Covariate([0, 100], [0.4, 0.4]))
    assert changing.objective() == pytest.approx(outbreak().objective(), rel=1e-7)
    assert_exact_gradient(changing.replace(params={"rho": fp.Steps(fp.Param(0.4), at=[30])}))


def test_overlapping_windows_have_a_counter_each():
    """Arrivals are Poisson, so two windows covary by what they share."""
    observe = fp.Observe("y", "incidence(arrival)", window=2, noise=fp.noise.Normal(3))
    y = [np.nan, 190, 215, 204]
    covariance = 100 * np.array([[2, 1, 0], [1, 2, 1], [0, 1, 2]]) + 9 * np.eye(3)
    expected = -stats.multivariate_normal.logpdf(y[1:], [200] * 3, covariance)
    assert arrivals({"y": y}, observe).objective() == pytest.approx(expected, rel=1e-7)


def test_groups_add_up():
    other = TABLE.assign(cases=np.roll(CASES, 1))
    both = pd.concat([TABLE.assign(town="a"), other.assign(town="b")], ignore_index=True)
    problem = outbreak(beta=fp.Param(0.2, 0)).replace(data=both, by="town")
    assert problem.objective() == pytest.approx(by_scipy(TABLE, **START) + by_scipy(other, **START))
    fit = fp.fit(problem)
    assert fit.converged
    assert "town" in fit.simulate_data()
    assert "LinearNoise" in str(fit)


@settings(max_examples=25)
@given(st.lists(st.integers(0, 3000), min_size=12, max_size=12))
def test_no_data_break_a_total_or_empty_a_state(cases):
    objective = outbreak(TABLE.assign(cases=cases))._objective
    states = objective._states(objective.named(objective.start))
    assert states.min() >= -1e-6
    np.testing.assert_allclose(states.sum(axis=0), 2000, rtol=1e-6)


@dataclasses.dataclass(frozen=True)
class Cauchy(fp.noise.Noise):
    def log_density(self, observed, mean):
        return stats.cauchy.logpdf(observed, mean)

    def draw(self, rng, mean):
        return mean + rng.standard_cauchy(np.shape(mean))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"noise": None}, "needs a noise model"),
        ({"noise": Cauchy()}, "variance of Cauchy noise: use one of Poisson"),
        ({"delay": fp.Delay(3, 1)}, "cannot follow the delay of 'cases': add a state"),
    ],
)
def test_what_it_cannot_score_is_refused(change, message):
    observe = dataclasses.replace(WEEKLY, model="rho * k * incidence(infection)", **change)
    with pytest.raises(fp.SettingError, match=message):
        outbreak(observe=observe)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (fp.Model(equations={"X": "a - d * X"}), "Declare it as flows"),
        (fp.Model(flows={"death": "X ->: d * X if X > a else 0"}), "Smooth it with tanh"),
    ],
)
def test_a_model_without_the_approximation_is_refused(model, message):
    with pytest.raises(fp.ModelError, match=message):
        arrivals({"y": [1]}, fp.Observe("y", "X", noise=fp.noise.Poisson()), model)


def test_an_impossible_row_is_named():
    with pytest.raises(fp.SolverError, match="In row 1 the model predicts 0 .* value 6 of 'cases'"):
        fp.fit(outbreak(I0=0, beta=fp.Param(0.2, 0)))


@pytest.mark.parametrize(
    ("cases", "params", "fault"),
    [
        (CASES, {}, None),
        ([0, 2, 3, 2, 1, 1, 0, 0, 0, 0, 0, 0], {"N": 30, "I0": 2}, "I never passes"),
        (
            [40, 5, 0, 0, 0, 0, 1, 3, 12, 40, 90, 130],
            {"I0": 200, "gamma": 0.3, "beta": fp.Steps([0.1, fp.Param(0.5, 0)], at=[35])},
            "I falls to .* between two peaks",
        ),
    ],
)
def test_it_says_when_counts_are_too_small(cases, params, fault, recwarn):
    fit = fp.fit(outbreak(TABLE.assign(cases=cases), **{"beta": fp.Param(0.2, 0)} | params))
    said = [one for one in fit.warnings if "too small" in one]
    assert len(said) == bool(fault)
    assert not fault or re.search(fault, said[0])


def test_a_fit_is_saved_and_sent_to_other_processes(tmp_path):
    fit = fp.fit(outbreak(beta=fp.Param(0.2, 0)))
    fp.save(fit, tmp_path / "fit.fitpop")
    for again in (fp.load(tmp_path / "fit.fitpop"), pickle.loads(pickle.dumps(fit))):
        assert again.problem.solver == fp.LinearNoise()
        assert again.problem.objective(fit.params) == pytest.approx(fit.objective)


def test_a_study_file_states_the_solver_and_white_noise(tmp_path):
    TABLE.to_csv(tmp_path / "cases.csv")
    params = "\n".join(f"{name} = {value}" for name, value in START.items())
    (tmp_path / "study.toml").write_text(f"""
        format = 2
        data = {{ file = "cases.csv", time = "t", t0 = 0 }}
        model = {{ name = "sir", white_noise = {{ infection = "sigma" }} }}
        solver = {{ name = "linear-noise" }}
        initial = {{ S = "N - I0", I = "I0", R = 0 }}
        [params]
        {params}
        [[observe]]
        data = "cases"
        model = "rho * incidence(infection)"
        window = 7
        noise = {{ name = "negative-binomial", k = "k" }}
    """)
    problem = fp.load_study(tmp_path / "study.toml")
    assert problem.objective() == pytest.approx(by_scipy(TABLE, **START), rel=1e-7)
