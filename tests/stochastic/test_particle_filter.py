"""The particle filter against exact likelihoods and pomp's, and the faults that it must name."""

import dataclasses
import tracemalloc
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from small_outbreak import (
    DEATH,
    EXACT,
    STEPPED,
    by_every_path,
    deaths,
    outbreak,
    stepped_prevalence,
)

import fitpop as fp
from fitpop.compiler import _cache

POISSON = fp.noise.Poisson()
SEEN = {"t": [1, 2, 4], "y": [14, 12, 5]}
SURVIVALS = np.exp(-0.3 * np.array([1, 1, 2]))
both = pytest.mark.parametrize("solver", [EXACT, STEPPED], ids=str)


def assert_matches(found, value, error=0):
    assert abs(found.log_likelihood - value) < 3 * np.hypot(found.stderr, error) < 1


def quick(problem, params=None):
    return fp.particle_filter(problem, params, particles=1000, replicates=20, seed=1)


def poisson_of(counts, *means):
    return stats.poisson.pmf(counts, np.column_stack(means)).prod(axis=1)


@pytest.mark.parametrize(
    ("kind", "solver", "exact"),
    [
        ("prevalence", EXACT, -31.330230),
        ("prevalence", STEPPED, -31.427889),
        ("incidence", EXACT, -13.302207),
        ("incidence", STEPPED, -13.320813),
    ],
)
def test_it_matches_the_exact_likelihood(kind, solver, exact):
    assert_matches(fp.particle_filter(outbreak(kind, solver), seed=1), exact)


def test_the_forward_algorithm_of_these_tests_gives_that_too():
    assert stepped_prevalence(1, 0.4) == pytest.approx(-31.427889, abs=1e-6)


def test_it_matches_pomp_on_the_boarding_school():
    flows = {"ill": "S -> I: b * S * I / 763", "bed": "I -> B: g * I", "up": "B -> R: d * B"}
    problem = fp.Problem(
        fp.Model(flows=flows),
        fp.load_study("boarding-school").data.assign(day=range(1, 15)),
        time="day",
        observe=fp.Observe("in_bed", "B", POISSON),
        params={"b": 2.8, "g": 1, "d": 0.475},
        initial={"S": 762, "I": 1, "B": 0, "R": 0},
        t0=0,
        solver=fp.EulerMultinomial(1 / 12),
    )
    assert_matches(fp.particle_filter(problem, particles=2000, seed=1), -60.95, 0.04)


def test_it_matches_pomp_on_consett_and_warns_of_heavy_tails(reference_data):
    noise = fp.noise.NegativeBinomial(10)
    problem = fp.Problem(
        fp.models.sir(),
        pd.read_csv(reference_data / "stochastic" / "consett_1948.csv").query("week <= 42"),
        time="week",
        observe=fp.Observe("cases", "rho * incidence(recovery)", noise, window=1),
        params={"beta": 3.63, "gamma": 2, "rho": 0.0557, "eta": 0.6126, "N": 38_000},
        initial={"S": "eta * N", "I": 1, "R": 0},
        t0=0,
        solver=fp.EulerMultinomial(1 / 7),
    )
    assert_matches(fp.particle_filter(problem, particles=2000, seed=1), -104.375, 0.022)
    with pytest.warns(fp.FitpopWarning, match=r"heavy-tailed.* row \d+ of 'cases'"):
        found = fp.particle_filter(problem, {"beta": 15, "gamma": 0.5, "rho": 0.5, "eta": 0.06})
    assert np.isnan(found.stderr)


@pytest.mark.filterwarnings("ignore:A few of the")
@pytest.mark.parametrize(
    ("values", "pomp", "error"),
    [
        ((0.1224, 14760, 8, 3.5, 0), -183.467, 0.012),
        ((0.13, 13300, 12, 20, 1.1), -179.69, 0.14),
        ((0.13, 13300, 12, 1000, 1.1), -177.57, 0.14),
    ],
)
def test_it_matches_pomp_on_niamey(reference_data, values, pomp, error):
    study = fp.load_study("niamey-incidence", data=reference_data / "niamey.csv")
    problem = study.replace(
        model=dataclasses.replace(study.model, white_noise={"infection": "sigma"}),
        params=dict(zip(["beta", "N", "I0", "k", "sigma"], values, strict=True)),
        solver=fp.EulerMultinomial(1),
    )
    found = fp.particle_filter(problem, seed=1)
    assert abs(found.log_likelihood - pomp) < 3 * np.hypot(found.stderr, error)


@pytest.mark.parametrize(
    ("observe", "density"),
    [
        (
            fp.Observe("y", "X", fp.noise.Normal("1 + X / 10")),
            lambda x: stats.norm.pdf(SEEN["y"], x, 1 + x / 10),
        ),
        (
            fp.Observe("y", "0.9", fp.noise.Binomial("X")),
            lambda x: stats.binom.pmf(SEEN["y"], x, 0.9),
        ),
        (
            fp.Observe("y", "X", POISSON, below=8),
            lambda x: np.where([0, 0, 1], stats.poisson.cdf(8, x), stats.poisson.pmf(SEEN["y"], x)),
        ),
    ],
)
def test_any_noise_model_weighs_the_particles(observe, density):
    exact = by_every_path(20, SURVIVALS, lambda _, *x: density(np.column_stack(x)).prod(axis=1))
    assert_matches(quick(deaths(SEEN, observe)), exact)


@both
def test_windows_are_those_of_a_deterministic_fit(solver):
    """Neither an early t0 nor a missing row lengthens one, and they may overlap."""
    table = {"t": [2, 3, 4], "y": [4, np.nan, 2], "z": [np.nan, 6, 5]}
    observe = [
        fp.Observe(name, "incidence(death)", POISSON, window=window)
        for name, window in (("y", 1), ("z", 2))
    ]

    def density(_, a, b, c, d):
        return poisson_of([4, 2, 6, 5], a - b, c - d, a - c, b - d)

    exact = by_every_path(20, np.exp([-0.3] * 4), density)
    assert_matches(quick(deaths(table, observe, solver)), exact)


@both
def test_steps_covariates_and_events_are_followed(solver):
    model = fp.Model(flows=DEATH.flows, events={"restock": fp.Event(2, {"X": 16})})
    params = {"d": fp.Steps([0.2, 0.6], at=[2.5]), "rho": fp.Covariate("share")}
    table, observe = SEEN | {"share": [0.9, 0.8, 0.7]}, fp.Observe("y", "rho * X", POISSON)
    exact = (
        by_every_path(20, np.exp([-0.2]), lambda _, x: poisson_of([14], 0.9 * x))
        + stats.poisson.logpmf(12, 0.8 * 16)
        + by_every_path(16, np.exp([-1.0]), lambda _, x: poisson_of([5], 0.7 * x))
    )
    assert_matches(quick(deaths(table, observe, solver, model, params=params)), exact)


def test_groups_are_filtered_apart():
    table = {"t": [1, 2, 4, 1, 2, 4], "y": [14, 12, 5, 9, 6, 1], "g": list("aaabbb")}
    params = {"d": fp.Param(0.3, 0, each=True)}
    found = quick(
        deaths(table, fp.Observe("y", "X", POISSON), by="g", params=params), {"d[b]": 0.6}
    )
    exact = by_every_path(20, SURVIVALS, lambda _, *x: poisson_of(SEEN["y"], *x))
    exact += by_every_path(20, SURVIVALS**2, lambda _, *x: poisson_of([9, 6, 1], *x))
    assert_matches(found, exact)
    assert list(found.table["group"]) == table["g"]


def test_a_fractional_initial_state_is_rounded_at_random():
    chances = [
        by_every_path(n, SURVIVALS, lambda _, *x: poisson_of(SEEN["y"], *x)) for n in (9, 10)
    ]
    found = quick(deaths(SEEN, fp.Observe("y", "X", POISSON), start=9.25))
    assert_matches(found, special.logsumexp(chances, b=[0.75, 0.25]))
    states = quick(outbreak("incidence", initial={"S": 27.6, "I": 2.4})).states
    np.testing.assert_allclose(states.groupby("time")["mean"].sum(), 30)


def test_rows_and_states_are_those_given_the_data_so_far():
    found = quick(deaths(SEEN, fp.Observe("y", "X", POISSON)))
    x = np.arange(21)
    before = stats.binom.pmf(x, 20, SURVIVALS[0])
    after = before * stats.poisson.pmf(14, x)
    first, state = found.table.iloc[0], found.states.iloc[1]
    assert found.table["log_likelihood"].sum() == pytest.approx(found.log_likelihood)
    assert first["log_likelihood"] == pytest.approx(np.log(after.sum()), abs=0.005)
    assert first["predicted"] == pytest.approx(before @ x, abs=0.05)
    size = 1000 * after.sum() ** 2 / (after @ stats.poisson.pmf(14, x))
    assert first["ess"] == pytest.approx(size, rel=0.01)
    assert state["mean"] == pytest.approx(after @ x / after.sum(), abs=0.05)
    ends = np.searchsorted(after.cumsum() / after.sum(), [0.025, 0.975])
    assert [state["low"], state["high"]] == list(ends)


def test_further_tries_at_a_row_leave_the_estimate_unbiased():
    objective = outbreak()._objective
    tries = np.array([1, 3, 1, 5, 2, 1, 1, 4, 1, 1, 1, 1, 2])
    logs = objective.estimates(objective.named(objective.start), 1500, 60, 1, tries)
    ratios = np.exp(logs + 31.427889)
    assert abs(ratios.mean() - 1) < 3 * stats.sem(ratios) < 0.15


@settings(max_examples=50, deadline=None, derandomize=True)
@given(st.lists(st.sampled_from([0, 1e-9, 0.3, 1, 7]), min_size=2).filter(any), st.floats(0, 0.999))
def test_resampling_gives_each_particle_its_share_to_within_one(weights, lot):
    weights, (copies, parents) = weights / np.mean(weights), np.empty((2, len(weights)), np.int64)
    choose = _cache.driver("solvers._stochastic.drivers.resampling").choose
    choose(weights[None], np.array([lot]), copies, parents)
    assert np.abs(np.bincount(parents, minlength=len(weights)) - weights).max() <= 1
    assert weights[parents].all()
    np.testing.assert_array_equal(parents[parents], parents)


def test_the_result_depends_on_the_seed_alone():
    def run(seed, **options):
        return fp.particle_filter(outbreak("incidence"), particles=300, seed=seed, **options)

    with ThreadPoolExecutor(3) as threads:
        pd.testing.assert_frame_equal(run(1).states, run(1, executor=threads).states)
    assert run(1).log_likelihood != run(2).log_likelihood


def test_memory_grows_with_the_particles_and_not_with_the_steps():
    def peak(rows, step, particles):
        observe = fp.Observe("y", "incidence(death)", fp.noise.Normal(2), window=1)
        problem = deaths({"t": range(1, rows), "y": 1}, observe, fp.EulerMultinomial(step))
        fp.particle_filter(problem, particles=2, replicates=1)
        tracemalloc.start()
        fp.particle_filter(problem, particles=particles, replicates=1)
        used = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return used

    assert peak(60, 0.1, 4000) < 1.2 * peak(6, 1, 4000) < 0.5 * peak(6, 1, 16_000)


@pytest.mark.parametrize(
    ("noise", "params", "message"),
    [
        (POISSON, {"d": 30}, "value 14 in row 1 of 'y'.*X is empty in all.*died out"),
        (
            fp.noise.Binomial(14),
            {"d": 0.1},
            "value 14 in row 1 of 'y'.*Binomial noise cannot reach",
        ),
        (fp.noise.Normal("d - 1"), {"d": 0.5}, "row 1 of 'y' the noise parameter d - 1 is -0.5"),
        (POISSON, {"d": -1}, "flow 'death'.* is -20"),
    ],
)
def test_data_that_no_particle_can_give_are_named(noise, params, message):
    problem = deaths(SEEN, fp.Observe("y", "X", noise))
    for call in (
        lambda: fp.particle_filter(problem, params, particles=100),
        lambda: problem.objective(params),
    ):
        with pytest.raises(fp.SolverError, match=message):
            call()


def test_a_few_particles_with_all_the_weight_are_named_and_give_no_error():
    problem = deaths({"t": [1, 2, 3], "y": [15, 0, 1]}, fp.Observe("y", "X", fp.noise.Normal(0.5)))
    with pytest.warns(fp.FitpopWarning, match="carry all the weight in row 2 of 'y'.*no standard"):
        assert np.isnan(quick(problem).stderr)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: deaths(SEEN, fp.Observe("y", "X")), "'y' has no noise model"),
        (lambda: outbreak(solver=fp.Gillespie(stop_at="I")), "Leave out stop_at"),
        (lambda: outbreak(initial={"S": 0.99, "I": 0.01}), "look like shares"),
        (lambda: outbreak(solver=fp.Ode()), "needs runs by chance.*EulerMultinomial"),
        (
            lambda: deaths(
                SEEN, fp.Observe("y", "X", POISSON), model=fp.Model(equations={"X": "-d * X"})
            ),
            "declared by equations",
        ),
        (
            lambda: deaths(
                SEEN, fp.Observe("y", "incidence(death)", POISSON, 1, delay=fp.Delay(2, 1))
            ),
            "cannot follow the delay of 'y': add states",
        ),
        (
            lambda: outbreak(
                solver=EXACT,
                model=dataclasses.replace(fp.models.sir(), white_noise={"infection": "s"}),
                params={"s": fp.Param(0, 0)},
            ),
            "cannot follow the white noise.*EulerMultinomial",
        ),
    ],
)
def test_what_cannot_be_filtered_is_refused(make, message):
    with pytest.raises(fp.FitpopError, match=message):
        fp.particle_filter(make())
