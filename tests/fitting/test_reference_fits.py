"""The expected values were computed apart from fitpop, with SciPy at a tolerance of 1e-12."""

import numpy as np
import pytest
from problems import biweekly, boarding_school, weekly, weekly_incidence

import fitpop as fp

pytestmark = pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")
each_optimizer = pytest.mark.parametrize("optimizer", ["l-bfgs-b", "cobyla", "lmfit"])

WEEKLY = {
    7: (1, 0.846405, 5_617_405.18),
    3.5: (1, 0.903645, 5_359_822.70),
    1: (1, 0.924936, 2_492_745.74),
    0.5: (1, 0.938649, 686_450.98),
    0.25: (0.967225, 0.915366, 544_135.42),
    0.1: (0.907308, 0.861581, 545_163.16),
    0.01: (0.873043, 0.830653, 545_816.43),
    None: (0.869314, 0.827280, 545_890.73),
}
UNBOUNDED = {
    7: (5.37376, 3.97549, 533_687.87),
    3.5: (2.85829, 2.43081, 534_535.54),
    1: (1.31631, 1.22133, 540_065.90),
    0.5: (1.07472, 1.01092, 542_587.96),
}
BIWEEKLY = {
    2: (1, 0.879650, 1_166_088.61),
    1: (0.848486, 0.771203, 709_769.99),
    0.1: (0.647109, 0.601591, 720_687.11),
    None: (0.627551, 0.584688, 722_141.19),
}


def assert_reaches(fit, beta, gamma, minimum):
    assert fit.converged
    assert fit.objective == pytest.approx(minimum, rel=1e-6)
    assert fit.params == pytest.approx({"beta": beta, "gamma": gamma}, rel=1e-5)
    assert fit.at_bounds == (("beta",) if beta == 1 else ())


@each_optimizer
@pytest.mark.parametrize("step", WEEKLY)
def test_weekly(reference_data, optimizer, step):
    assert_reaches(fp.fit(weekly(reference_data, step), optimizer), *WEEKLY[step])


@each_optimizer
@pytest.mark.parametrize("step", UNBOUNDED)
def test_weekly_without_the_upper_bound(reference_data, optimizer, step):
    assert_reaches(fp.fit(weekly(reference_data, step, upper=None), optimizer), *UNBOUNDED[step])


@each_optimizer
@pytest.mark.parametrize("step", BIWEEKLY)
def test_biweekly(optimizer, step):
    assert_reaches(fp.fit(biweekly(step), optimizer), *BIWEEKLY[step])


@each_optimizer
def test_boarding_school(optimizer):
    assert_reaches(fp.fit(boarding_school(), optimizer), 1.663663, 0.444342, 4_209.613)


@each_optimizer
def test_weekly_incidence(reference_data, optimizer):
    noise = fp.noise.NegativeBinomial("k")
    fit = fp.fit(weekly_incidence(reference_data, noise, k=fp.Param(1, 0)), optimizer)
    assert fit.converged
    assert fit.objective == pytest.approx(182.48676, abs=1e-5)
    assert list(fit.params.values()) == pytest.approx([0.119390, 15_325.5, 5.8645, 3.0413], 3e-5)

    fit = fp.fit(weekly_incidence(reference_data, fp.noise.Poisson()), optimizer)
    assert fit.converged
    assert fit.objective == pytest.approx(706.56233, abs=1e-5)
    assert list(fit.params.values()) == pytest.approx([0.128933, 15_415.2, 1.6018], 4e-5)


def test_what_comes_with_the_weekly_fit(reference_data):
    fit = fp.fit(weekly(reference_data))
    assert fit.stderr == pytest.approx({"beta": 0.022367, "gamma": 0.021963}, abs=1e-6)
    assert fit.correlation.loc["beta", "gamma"] == pytest.approx(0.99901, abs=1e-5)
    assert fit.derived["R0"] == pytest.approx(1.052850, abs=1e-6)
    # The posterior's standard deviation, by quadrature.
    assert fit.derived_stderr["R0"] == pytest.approx(0.0015, abs=1e-4)
    assert fit.verdict.confounded == fit.verdict.step_sensitive == ("beta", "gamma")


def test_cobyla_needs_few_evaluations(reference_data):
    assert fp.fit(weekly(reference_data), "cobyla").evaluations < 500


@pytest.mark.slow
@each_optimizer
def test_no_random_start_converges_at_a_wrong_point(reference_data, optimizer):
    problem = weekly(reference_data)
    starts = [{"beta": b, "gamma": g} for b, g in np.random.default_rng(0).random((200, 2))]
    fits = [fp.fit(problem, optimizer, starts=[start]) for start in starts]
    converged = [fit.objective for fit in fits if fit.converged]
    assert len(converged) > 180
    np.testing.assert_allclose(converged, 545_163.16, rtol=1e-6)


@pytest.mark.slow
def test_sixteen_starts_find_the_minimum_for_every_seed(reference_data):
    # The first start lies where no epidemic begins, so the scattered ones must do the work.
    problem = weekly(reference_data, start=(0.01, 0.99))
    minima = [fp.fit(problem, starts=16, seed=seed).objective for seed in range(50)]
    np.testing.assert_allclose(minima, 545_163.16, rtol=1e-6)
