"""The master equation against closed forms and dense linear algebra."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import linalg, stats
from stochastic.chance import ARRIVALS, SEASONS, assert_near

import fitpop as fp
from fitpop.analysis import extinction_distribution, master_equation

DEATH, BIRTH_DEATH, SIRS = fp.models.death(), fp.models.birth_death(), fp.models.sirs()
TIMES = np.linspace(0, 6, 13)


@pytest.mark.parametrize(
    ("model", "size", "mean"),
    [
        (DEATH, 25, 3.815958),
        (DEATH, 250, 6.100675),
        (BIRTH_DEATH, 25, 2.342287),
        (BIRTH_DEATH, 250, 4.506928),
    ],
)
def test_mean_extinction_times_do_not_depend_on_the_horizon(model, size, mean):
    for times in ([0], TIMES):
        found = extinction_distribution(model, initial={"X": size}, times=times)
        assert found.mean == pytest.approx(mean, abs=1e-6)
        assert found.shares == {"X": pytest.approx(1, abs=1e-9)}
        assert found.warnings == ()


@pytest.mark.parametrize("size", [25, 250])
def test_birth_death_follows_the_closed_forms(size):
    g = np.exp(-TIMES)
    found = master_equation(BIRTH_DEATH, initial={"X": size}, times=TIMES)
    np.testing.assert_allclose(found.mean("X"), size * g, rtol=0, atol=1e-6)
    np.testing.assert_allclose(found.variance("X"), 9 * size * g * (1 - g), rtol=0, atol=1e-6)
    one = 5 * (1 - g) / (5 - 4 * g)
    np.testing.assert_allclose(found.probabilities("X")[0], one**size, atol=1e-10)
    ends = extinction_distribution(BIRTH_DEATH, initial={"X": size}, times=TIMES)
    np.testing.assert_allclose(ends.probability, one**size, atol=1e-10)
    density = size * one ** (size - 1) * 5 * g / (5 - 4 * g) ** 2
    np.testing.assert_allclose(ends.density, density, atol=1e-10)


def test_survivors_are_binomial():
    found = master_equation(DEATH, times=TIMES + 1950)
    law = stats.binom(25, np.exp(-TIMES)[:, None])
    np.testing.assert_allclose(found.probabilities("X"), law.pmf(np.arange(26)), atol=1e-13)
    for level in (0.05, 0.5, 0.9):
        np.testing.assert_array_equal(found.quantile("X", level), law.ppf(level)[:, 0])
    np.testing.assert_allclose(found.mean("X * exp(d * (t - 1950))"), 25)
    assert found.limits == {"X": 25}
    assert not found.lost.any()
    assert extinction_distribution(DEATH).sd == pytest.approx(
        sum(n**-2 for n in range(1, 26)) ** 0.5
    )


@pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")
@settings(max_examples=30)
@given(a=st.floats(0.01, 30), d=st.floats(0.01, 5), start=st.integers(0, 12), t=st.floats(0.01, 20))
def test_both_methods_match_dense_matrices_and_account_for_all_probability(a, d, start, t):
    counts = np.arange(13)
    q = np.diag(np.full(12, a), -1) + np.diag(d * counts[1:], 1) - np.diag(a + d * counts)
    steps = int(100 * t) + 1
    matrices = {
        None: linalg.expm(q * t),
        t / steps: np.linalg.matrix_power(np.eye(13) + q * t / steps, steps),
    }
    for step, matrix in matrices.items():
        found = master_equation(
            ARRIVALS, {"a": a, "d": d}, {"X": start}, [0, t], limits={"X": 12}, step=step
        )
        np.testing.assert_allclose(found.probabilities("X").iloc[1], matrix[:, start], atol=1e-11)
        np.testing.assert_allclose(found.joint.sum(axis=1) + found.lost, 1, atol=1e-11)
        assert found.joint.min() >= 0


def test_loss_is_reported_and_warned_of():
    with pytest.warns(
        fp.FitpopWarning, match="0.0839 was lost to truncation.*X passed its limit of 5"
    ):
        found = master_equation(ARRIVALS, {"a": 1, "d": 0}, {"X": 0}, [0, 1, 3], limits={"X": 5})
    np.testing.assert_allclose(found.lost, stats.poisson([0, 1, 3]).sf(5), atol=1e-13)
    assert found.warnings[0] in repr(found)


def test_a_step_that_makes_a_probability_negative_is_refused():
    with pytest.raises(
        fp.SettingError, match=r"0.05 makes a probability negative.*X = 25.*at most 0.04,"
    ):
        master_equation(DEATH, times=[0, 1], step=0.05)
    assert master_equation(DEATH, times=[0, 1], step=0.04).mean("X")[1] == pytest.approx(
        25 * 0.96**25
    )


def test_rates_may_depend_on_time():
    times = np.array([0, 1, 1.25, 2])
    setting = SEASONS, {"a": 1, "c": 10, "t1": 1.2, "t2": 1.3}, {"X": 0, "Y": 0}, times
    x, y = times + (1 - np.cos(3 * times)) / 3, [0, 0, 0.5, 1]
    exact, stepped = master_equation(*setting), master_equation(*setting, step=0.01)
    for moment in (exact.mean, exact.variance):
        np.testing.assert_allclose([moment("X"), moment("Y")], [x, y], atol=1e-8)
    left_sums = np.cumsum([0, *(0.01 * (1 + np.sin(3 * np.arange(200) * 0.01)))])
    np.testing.assert_allclose(stepped.mean("X"), left_sums[[0, 100, 125, 200]], atol=1e-8)
    np.testing.assert_allclose(stepped.mean("Y"), y, atol=1e-8)


def test_a_rate_may_be_negative_where_no_probability_is():
    crowded = fp.Model(flows={"birth": "-> X: 0.7 - 0.1 * X if t < 1 else 2"})
    found = master_equation(crowded, {}, {"X": 0}, [0, 1, 3])
    early = 7 * (1 - np.exp(-0.1))
    np.testing.assert_allclose(found.mean("X"), [0, early, early + 4], atol=1e-9)
    with pytest.warns(fp.FitpopWarning, match="depend on t"):
        assert np.isnan(extinction_distribution(crowded, {}, {"X": 1}, [0, 2]).mean)


def test_elimination_in_sirs_agrees_with_exact_runs():
    setting = SIRS, {"beta": 2, "gamma": 1, "omega": 0.1, "N": 103}, {"S": 93, "I": 3, "R": 7}
    exact = extinction_distribution(*setting, [0, 2, 10])
    runs = fp.analysis.extinction(*setting, until=1e4, replicates=10_000, seed=1)
    assert exact.of == runs.of == ("I",)
    assert_near(runs.times, exact.mean)
    assert_near((runs.times - exact.mean) ** 2, exact.sd**2)
    assert_near(runs.times[:, None] <= [2, 10], exact.probability[1:])


def test_which_dies_out_first():
    # With one of each and no infection, the first event decides.
    setting = SIRS, {"beta": 0, "gamma": 3, "omega": 1, "N": 2}, {"S": 0, "I": 1, "R": 1}
    found = extinction_distribution(*setting, [0, 1], of=["I", "R"])
    assert found.shares == pytest.approx({"I": 0.75, "R": 0.25})
    assert (found.mean, found.sd) == pytest.approx((0.25, 0.25))
    assert "I dies out first with probability 0.75" in repr(found)


def test_extinction_that_may_never_come_has_no_finite_mean():
    setting = SIRS, {"beta": 2, "gamma": 3, "omega": 0, "N": 2}, {"S": 1, "I": 1, "R": 0}
    found = extinction_distribution(*setting, [0, 1], of="S")
    assert (found.mean, found.shares["S"]) == (np.inf, pytest.approx(0.25))
    with pytest.warns(fp.FitpopWarning, match="pass the limits .* probability 0.875"):
        growing = extinction_distribution(BIRTH_DEATH, {"b": 2, "d": 1}, {"X": 3}, [0, 1])
    assert np.isnan(growing.mean)
    assert growing.shares["X"] == pytest.approx(1 / 8, abs=1e-9)


@pytest.mark.parametrize("size", [20, 60, 85, 120, 200, 1000])
def test_a_very_long_persistence_is_right_or_withheld(size):
    counts = np.arange(1, size + 1)
    births = 2 * counts * (size - counts) / size
    expected = np.sum(np.cumprod([1, *(births / counts)[:-1]]) / counts)
    setting = fp.models.sis(), {"beta": 2, "gamma": 1, "N": size}, {"S": size - 1, "I": 1}, [0]
    if size < 100:
        assert extinction_distribution(*setting).mean == pytest.approx(expected, rel=1e-6)
    else:
        with pytest.warns(fp.FitpopWarning, match="rounding would swamp"):
            assert np.isnan(extinction_distribution(*setting).mean)
