"""Delays of any shape and incomplete rows, against convolutions and integrals written out."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, stats

import fitpop as fp
from fitpop.storage._problem import build_problem, describe_problem

pytestmark = pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")

DAYS, X0, RATE = np.arange(1, 36), 1e6, 0.05
DIED = -X0 * np.diff(np.exp(-RATE * np.arange(71)))
WEIGHTS = [0.2, 0.5, 0.0, 0.3]
LOGNORMAL = stats.lognorm(0.5, scale=5)


def problem_of(y, days=DAYS, window=1, noise=None, more=(), **stated):
    observe = fp.Observe("y", "incidence(death)", noise or fp.noise.Poisson(), window, **stated)
    return fp.Problem(
        fp.models.death(), pd.DataFrame({"day": days, "y": np.round(y)}), time="day", t0=0,
        observe=observe, params={"d": fp.Param(RATE, 0)}, initial={"X": X0},
    ).replace(**dict(more))  # fmt: skip


def predicted(problem, **params):
    return problem.predict(params)["predicted"].to_numpy()


def convolved(law, count=42):
    def reported_by(day):
        return integrate.quad(lambda s: X0 * RATE * np.exp(-RATE * s) * law.cdf(day - s), 0, day)[0]

    return np.diff([reported_by(day) for day in range(count + 1)])


def assert_exact_gradient(problem):
    objective = problem._objective
    x = objective.start + 0.1 * np.maximum(objective.start, 0.1)
    slopes = [
        (objective.value(x + h) - objective.value(x - h)) / 2e-6 for h in 1e-6 * np.eye(len(x))
    ]
    np.testing.assert_allclose(objective.linearise(x).gradient, slopes, rtol=1e-4, atol=1e-2)
    np.testing.assert_allclose(
        objective.values(np.array([x, 1.1 * x]))[0], objective.value(x), 1e-6
    )


SHAPES = {
    "weights": (fp.Delay(weights=[2, 5, 0, 3]), np.convolve(DIED, WEIGHTS), 1e-6),
    "discrete": (
        fp.Delay(stats.poisson(3)),
        np.convolve(DIED, stats.poisson.pmf(range(70), 3)),
        1e-6,
    ),
    "lognormal": (fp.Delay(LOGNORMAL), convolved(LOGNORMAL), 2e-3),
    "uniform": (fp.Delay(stats.Uniform(a=1, b=4.5)), convolved(stats.uniform(1, 3.5)), 2e-3),
}


@pytest.mark.parametrize("window", [1, 7])
@pytest.mark.parametrize("name", SHAPES)
def test_a_delay_is_the_convolution_in_the_fit_and_the_forecast(name, window, tmp_path):
    delay, daily, tolerance = SHAPES[name]
    exact, count = daily[:42].reshape(-1, window).sum(axis=1), 35 // window
    problem = problem_of(exact[:count], DAYS[window - 1 :: window], window, delay=delay)
    np.testing.assert_allclose(predicted(problem), exact[:count], rtol=tolerance, atol=0.05)
    assert_exact_gradient(problem)
    fit = pickle.loads(pickle.dumps(fp.load(fp.save(fp.fit(problem), tmp_path / "f.fitpop"))))
    ahead = fp.forecast(fp.bootstrap(fit, 5), until=42).table
    np.testing.assert_allclose(ahead["median"][count:], exact[count:], rtol=3e-3)


def test_a_delay_of_another_shape_knows_its_mean_and_sd():
    delay = fp.Delay(LOGNORMAL)
    assert (delay.mean, delay.sd) == pytest.approx((LOGNORMAL.mean(), LOGNORMAL.std()), rel=1e-5)
    assert dataclasses.replace(delay) == delay


def steady(delay, **rest):
    model = fp.Model(flows={"infection": " -> I: a", "recovery": "I -> : 0.2 * I"})
    return fp.Problem(
        model, pd.DataFrame({"day": DAYS, "y": 5}), time="day", t0=0, steady_state=rest or True,
        observe=fp.Observe("y", "incidence(recovery)", fp.noise.Poisson(), 1, delay=delay),
        params={"a": fp.Param(5, 0)}, initial={"I": 0},
    )  # fmt: skip


@pytest.mark.parametrize(
    "delay", [fp.Delay(fp.Param(6, 0), 3), *(one[0] for one in SHAPES.values())]
)
def test_a_steady_start_has_a_steady_past(delay):
    np.testing.assert_allclose(predicted(steady(delay)), 5, rtol=1e-6)
    assert_exact_gradient(steady(delay, params={"a": "2 * a"}, reset={"I": "I / 4"}))


def test_the_past_is_that_of_the_values_until_rest_and_a_later_change_leaves_it():
    delay = fp.Delay(weights=[0] * 10 + [1])
    np.testing.assert_allclose(
        predicted(steady(delay, params={"a": 8}, reset={"I": 25})), [8] * 10 + [5] * 25, 1e-6
    )
    draws = fp.bootstrap(fp.fit(steady(delay)), 5)
    changed = fp.forecast(draws, until=12, change={"a": 0}, at=2).table["median"]
    np.testing.assert_allclose(changed, fp.forecast(draws, until=12).table["median"], rtol=1e-6)


def test_a_steady_start_saved_before_version_3_keeps_its_empty_past():
    description = describe_problem(steady(fp.Delay(3, 0)))
    del description["observe"][0]["rules_of_version_2"]
    np.testing.assert_allclose(
        predicted(build_problem(description))[:5], [0, 0, 0, 5, 5], atol=1e-4
    )


@pytest.mark.parametrize("later", [0, 2])
def test_the_last_row_holds_what_came_with_no_delay(later):
    shares = np.cumsum(WEIGHTS)[(35 + later - DAYS).clip(max=3)]
    stated = {"as_of": 35 + later} if later else {}
    problem = problem_of(DIED[:35] * shares, incomplete=fp.Delay(weights=WEIGHTS), **stated)
    np.testing.assert_allclose(predicted(problem), DIED[:35] * shares, rtol=1e-6)
    assert not problem.warnings
    ahead = fp.forecast(fp.bootstrap(fp.fit(problem), 5), until=40).table
    np.testing.assert_allclose(ahead["median"], DIED[:40], rtol=3e-3)


def test_a_continuous_delay_runs_from_any_time_of_the_day():
    law = stats.gamma(2.25, scale=4 / 3)
    shares = np.array([integrate.quad(law.cdf, 35 - day, 36 - day)[0] for day in DAYS])
    for delay in (fp.Delay(3, 2), fp.Delay(law), fp.Delay(fp.Param(3, 0), fp.Param(2, 0))):
        problem = problem_of(DIED[:35], incomplete=delay)
        np.testing.assert_allclose(predicted(problem), DIED[:35] * shares, rtol=2e-5)
    assert_exact_gradient(problem)


def test_each_day_of_a_week_has_its_own_share_after_any_delay():
    daily = (
        np.convolve(DIED, [0.5, 0.5])[:35]
        * np.cumsum(WEIGHTS)[(33 - DAYS).clip(0, 3)]
        * (DAYS <= 33)
    )
    weeks, late = (
        daily.reshape(5, 7).sum(axis=1),
        fp.Delay(weights=WEIGHTS, stderr=[0.03, 0.02, 0.02, 0]),
    )
    stated = {"delay": fp.Delay(weights=[1, 1]), "incomplete": late, "as_of": 33}
    problem = problem_of(weeks.round().cumsum(), DAYS[6::7], None, cumulative=True, **stated)
    np.testing.assert_allclose(predicted(problem), weeks, rtol=1e-6)
    assert_exact_gradient(problem)


@pytest.mark.parametrize("solver", [fp.Ode(), fp.LinearNoise(), fp.EulerMultinomial(0.5)])
def test_weekday_factors_and_process_noise_combine_with_it(solver):
    exact = (
        DIED[:35]
        * np.cumsum(WEIGHTS)[(35 - DAYS).clip(max=3)]
        * np.array([2, 1, 1, 1, 1, 1, 0.5])[DAYS % 7]
    )
    stated = {"incomplete": fp.Delay(weights=WEIGHTS), "weekday": True}
    problem = problem_of(exact, more={"solver": solver}, **stated)
    np.testing.assert_allclose(predicted(problem, **{"y.day0": 2}), exact, rtol=2e-3)


def test_a_group_that_ends_earlier_is_more_complete():
    table = pd.DataFrame({"day": [*DAYS, *DAYS[:-1]], "y": 1000, "place": ["a"] * 35 + ["b"] * 34})
    problem = problem_of(
        DIED[:35], incomplete=fp.Delay(weights=WEIGHTS), more={"data": table, "by": "place"}
    )
    last = problem.predict().groupby("group")["predicted"].last()
    np.testing.assert_allclose(last, [0.2 * DIED[34], 0.7 * DIED[33]], rtol=1e-6)


def test_a_sudden_fall_is_doubted_until_its_delay_is_given():
    late = DIED[:35] * np.r_[np.ones(30), 0.9, 0.75, 0.55, 0.3, 0.1]
    (doubt,) = problem_of(late).warnings
    assert "is 10% of what" in doubt
    assert "incomplete=fp.Delay" in doubt
    delay = fp.Delay(weights=[0.1, 0.2, 0.25, 0.2, 0.15, 0.1])
    assert not problem_of(late, incomplete=delay).warnings
    assert not problem_of(DIED[:35]).warnings
    assert "Check incomplete and as_of" in problem_of(DIED[:35], incomplete=delay).warnings[0]


def test_the_tail_of_a_wave_is_doubted_only_where_a_curve_would_follow_it():
    tail = 1e4 * np.exp(-0.12 * DAYS) * np.r_[np.ones(34), 0.1]
    assert not problem_of(tail).warnings
    assert (
        "may be incomplete" in problem_of(tail, more={"params": {"d": fp.Smooth(0.1)}}).warnings[0]
    )


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: fp.Delay(stats.norm(2, 2)), "no values below 0"),
        (lambda: fp.Delay(stats.gamma), "all its parameters"),
        (lambda: fp.Delay(LOGNORMAL, 2), "or a distribution, or weights"),
        (lambda: fp.Delay(3, weights=[1, 1]), "or a distribution, or weights"),
        (lambda: fp.Delay(weights=[0.5, -0.1]), "from 0 up"),
        (lambda: fp.Delay(weights=[]), "from 0 up"),
        (lambda: fp.Delay(weights=3), "from 0 up"),
        (lambda: fp.Delay(weights=[1, 1], stderr=[0.1]), "one value for each"),
        (lambda: fp.Delay(3), "The sd of a delay"),
        (lambda: problem_of(DAYS, delay=fp.Delay("1 + t", 1)), "uses t, but"),
        (lambda: problem_of(DAYS, incomplete=fp.Delay("X", 1)), "uses X, but"),
        (lambda: problem_of(DAYS, incomplete=fp.Delay(3, "day")), "uses day, but"),
        (lambda: problem_of(DAYS, incomplete=3), "such as fp.Delay"),
        (lambda: problem_of(DAYS, as_of=40), "as_of is for late reports"),
        (lambda: problem_of(DAYS, incomplete=fp.Delay(3, 2), as_of=30), "Row 31 has a count"),
        (
            lambda: problem_of(DAYS, incomplete=fp.Delay(3, 2), noise=fp.noise.Binomial(99)),
            "trials",
        ),
        (lambda: problem_of(DAYS, incomplete=fp.Delay(weights=[0, 1], stderr=[0, 0])), "as as_of"),
    ],
)
def test_what_is_no_delay_is_refused(make, message):
    with pytest.raises(fp.FitpopError, match=message):
        make()
