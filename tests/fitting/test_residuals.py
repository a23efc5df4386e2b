"""The checks of the residuals, on data with a known fault and with none."""

import numpy as np
import pandas as pd
import problems
import pytest

import fitpop as fp
from fitpop.fitting._residuals import explained

pytestmark = pytest.mark.filterwarnings("error", "ignore::fitpop.FitpopWarning")

DAYS = np.linspace(1, 14, 131)


@pytest.fixture(scope="module")
def truth():
    problem = problems.boarding_school(data=pd.DataFrame({"day": DAYS, "in_bed": 0}))
    return problem.predict({"beta": 1.6, "gamma": 0.45})["predicted"].to_numpy()


def fitted(values, noise=None, days=DAYS):
    table = pd.DataFrame({"day": days, "y": values})
    return fp.fit(problems.boarding_school(data=table, observe=[fp.Observe("y", "I", noise)]))


@pytest.mark.slow
def test_sound_data_seldom_raise_a_doubt(truth):
    rng = np.random.default_rng(0)
    fits = [fitted(rng.normal(truth, 10)) for _ in range(25)]
    fits += [fitted(rng.poisson(truth), fp.noise.Poisson()) for _ in range(25)]
    # Each of two checks errs at most once in a hundred.
    assert sum(not fit.misfits + fit.warnings for fit in fits) >= 46


def test_a_long_tail_of_zeros_is_no_fault():
    days = np.linspace(1, 60, 120)
    table = pd.DataFrame({"day": days, "in_bed": 0})
    mean = problems.boarding_school(data=table).predict({"beta": 1.6, "gamma": 0.45})["predicted"]
    rng = np.random.default_rng(0)
    fits = [fitted(rng.poisson(mean), fp.noise.Poisson(), days) for _ in range(20)]
    assert sum(bool(fit.misfits) for fit in fits) <= 2


def test_a_wave_that_the_model_lacks_is_named(truth):
    rng = np.random.default_rng(0)
    (doubt,) = fitted(rng.normal(truth + 15 * np.sin(3 * DAYS), 5)).misfits
    assert "run in stretches" in doubt


def test_one_wild_value_does_not_hide_the_wave(truth):
    values = np.random.default_rng(0).normal(truth + 15 * np.sin(3 * DAYS), 5)
    values[100] += 400
    assert "run in stretches" in fitted(values).misfits[0]


def test_least_squares_on_proportional_noise_is_named(truth):
    rng = np.random.default_rng(0)
    assert any("grow with the curve" in one for one in fitted(rng.normal(truth, truth / 5)).misfits)


def test_overdispersion_is_measured(truth):
    counts = 5 * np.random.default_rng(0).poisson(truth / 5)
    fit = fitted(counts, fp.noise.Poisson())
    mean = fit.problem.predict(fit.params)["predicted"]
    pearson = ((counts - mean) ** 2 / mean).sum() / (len(DAYS) - 2)
    assert pearson == pytest.approx(5, rel=0.35)
    (doubt,) = fit.misfits
    assert f"{round(pearson, 1):g} times the variance in y" in doubt
    assert doubt in repr(fit)


def test_many_cases_where_none_is_expected_are_scatter():
    days = np.arange(1.0, 41)
    table = pd.DataFrame({"day": days, "in_bed": 0})
    mean = problems.boarding_school(data=table).predict({"beta": 1.6, "gamma": 0.45})["predicted"]
    counts = mean.round().to_numpy(copy=True)
    counts[29] = 1
    assert not any("scatter" in one for one in fitted(counts, fp.noise.Poisson(), days).misfits)
    counts[29] = 12
    assert any("scatter" in one for one in fitted(counts, fp.noise.Poisson(), days).misfits)


def test_exact_data_and_two_values_raise_none(truth):
    assert fitted(truth).misfits == ()
    assert fitted([20, 300], days=[3, 6]).misfits == ()


def test_the_share_of_variance():
    fit = fp.fit(problems.boarding_school())
    counts = fit.problem.data["in_bed"]
    share = 1 - 4209.613 / ((counts - counts.mean()) ** 2).sum()
    assert explained(fit.problem._objective, fit._x)[0].endswith(f"{share:.0%} in in_bed.")
