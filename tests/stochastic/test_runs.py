"""Gillespie and TauLeap against closed forms and published tables."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from stochastic.chance import ARRIVALS, DIMERS, SEASONS, assert_follows, assert_near

import fitpop as fp
from fitpop.solvers._stochastic import replicates as _replicates

SIRS = fp.models.sirs()
SMALL = {"beta": 2, "gamma": 1, "omega": 0.3, "N": 103}, {"S": 93, "I": 3, "R": 7}
DSMTS = {
    "birth_death": (fp.models.birth_death(), {"b": 0.1, "d": 0.11}, {"X": 100}),
    "immigration_death": (ARRIVALS, {"a": 1, "d": 0.1}, {"X": 0}),
    "dimerisation": (DIMERS, {"k": 0.001, "r": 0.01}, {"P": 100, "P2": 0}),
}


@pytest.mark.parametrize("case", DSMTS)
def test_exact_runs_agree_with_dsmts(case, reference_data):
    table = pd.read_csv(reference_data / "dsmts" / f"{case}.csv")
    run = fp.simulate(*DSMTS[case], table["time"], fp.Gillespie(), replicates=10_000, seed=1)
    for state in run.states:
        mean, sd = (table[f"{state}-{kind}"].to_numpy()[1:] for kind in ("mean", "sd"))
        assert_near(run[state][:, 1:], mean)
        assert_near((run[state][:, 1:] - mean) ** 2, sd**2)


@pytest.mark.parametrize("case", DSMTS)
def test_the_master_equation_agrees_with_dsmts(case, reference_data):
    table = pd.read_csv(reference_data / "dsmts" / f"{case}.csv")
    found = fp.analysis.master_equation(*DSMTS[case], table["time"])
    for state in found.model.states:
        # The tables have five decimals or more.
        np.testing.assert_allclose(found.mean(state), table[f"{state}-mean"], atol=2e-5)
        np.testing.assert_allclose(found.variance(state) ** 0.5, table[f"{state}-sd"], atol=2e-5)


def test_birth_death_moments_and_extinction_follow_the_closed_forms():
    times = np.array([0, 0.5, 1, 2, 4])
    run = fp.simulate(
        fp.models.birth_death(), times=times, solver=fp.Gillespie(), replicates=20_000, seed=2
    )
    x, g = run["X"][:, 1:], np.exp(-times[1:])
    assert_near(x, 25 * g)
    assert_near((x - 25 * g) ** 2, 25 * g * (1 - g) * 9)
    assert_near(x[:, 1:] == 0, ((5 * (1 - g) / (5 - 4 * g)) ** 25)[1:])


def test_waits_are_exponential_far_into_the_tail():
    found = fp.analysis.extinction(
        fp.models.death(), {"d": 1}, {"X": 1}, until=99, replicates=500_000, seed=3
    )
    assert stats.kstest(found.times, "expon").pvalue > 1e-3
    assert_near(found.times[:, None] > [5, 7.7, 9], np.exp([-5, -7.7, -9]))


@pytest.mark.parametrize("mean", [0.02, 0.9, 7, 23.9, 24, 60, 250, 1e4, 1e13])
def test_a_leap_is_a_poisson_draw(mean):
    setting = ARRIVALS, {"a": mean, "d": 0}, {"X": 0}, [0, 1]
    draws = fp.simulate(*setting, fp.TauLeap(1), replicates=200_000, seed=4)["X"][:, 1]
    assert_follows(draws, stats.poisson(mean) if mean < 1e9 else stats.norm(mean, mean**0.5))


@pytest.mark.parametrize(("solver", "seed"), [(fp.Gillespie(), 5), (fp.TauLeap(0.002), 6)])
def test_rates_may_depend_on_time(solver, seed):
    times = np.array([0, 1, 2.5, 4])
    params = {"a": 6, "c": 40, "t1": 1.2, "t2": 1.3}
    run = fp.simulate(SEASONS, params, {"X": 0, "Y": 0}, times, solver, replicates=5000, seed=seed)
    for index in (1, 2, 3):
        t = times[index]
        assert_follows(run["X"][:, index], stats.poisson(6 * (t + (1 - np.cos(3 * t)) / 3)))
    assert not run["Y"][:, 1].any()
    assert_follows(run["Y"][:, 3], stats.poisson(4))


@pytest.mark.parametrize(
    ("rate", "integral"),
    [
        ("90 * exp(-(40 * (t - 3))^2)", 90 * np.sqrt(np.pi) / 40),
        (
            "sqrt(t) + abs(cos(pi * t)) + min(t, 1) / (1 + t)",
            16 / 3 + 8 / np.pi + 1 + np.log(5 / 4),
        ),
    ],
)
def test_exact_runs_miss_no_part_of_a_varying_rate(rate, integral):
    model = fp.Model(flows={"arrival": f"-> X: {rate}"})
    run = fp.simulate(model, {}, {"X": 0}, [0, 4], fp.Gillespie(), replicates=10_000, seed=7)
    assert_follows(run["X"][:, 1], stats.poisson(integral))


@pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")
@settings(max_examples=60)
@given(
    rates=st.tuples(*[st.floats(0, 1e3)] * 3),
    counts=st.tuples(*[st.integers(0, 10**6)] * 3),
    step=st.floats(0.05, 5),
    seed=st.integers(0, 2**70),
)
def test_leaps_keep_counts_whole_and_totals_fixed(rates, counts, step, seed):
    params = dict(zip(["beta", "gamma", "omega"], rates, strict=True)) | {"N": sum(counts) + 1}
    cases = [
        (SIRS, params, dict(zip("SIR", counts, strict=True)), "S + I + R"),
        (
            DIMERS,
            {"k": rates[0] / 1e3, "r": rates[1]},
            {"P": counts[0], "P2": counts[1]},
            "P + 2 * P2",
        ),
    ]
    for *setting, total in cases:
        run = fp.simulate(*setting, [0, 5, 10], fp.TauLeap(step), replicates=3, seed=seed)
        assert np.ptp(run[total]) == 0
        for state in run.states:
            assert (run[state] >= 0).all()
            assert not (run[state] % 1).any()


def test_limited_draws_are_counted_and_warned_of():
    setting = fp.models.death(), {"d": 1}, {"X": 3}, [0, 1]
    with pytest.warns(fp.FitpopWarning, match="had to limit .* of flow 'death'"):
        run = fp.simulate(*setting, fp.TauLeap(1), replicates=10_000, seed=8)
    assert stats.binomtest(run.limited, 10_000, stats.poisson(3).sf(3)).pvalue > 1e-3
    assert f"{run.limited:,}" in repr(run)


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.mark.parametrize(
    "setting",
    [
        (SIRS, *SMALL, np.arange(9), fp.Gillespie(stop_at="I")),
        (SIRS, *SMALL, np.arange(9), fp.TauLeap(0.05, stop_at="I")),
        (SEASONS, {"a": 6, "c": 4, "t1": 1, "t2": 2}, {"X": 0, "Y": 0}, [0, 3], fp.Gillespie()),
    ],
)
def test_a_seed_gives_the_same_runs_however_they_are_shared(setting, processes, monkeypatch):
    def runs(replicates=40, seed=9, **options):
        run = fp.simulate(*setting, replicates=replicates, seed=seed, **options)
        return np.column_stack([*(run[state] for state in run.states), run.stopped])

    expected = runs()
    assert not np.array_equal(runs(seed=10), expected)
    np.testing.assert_array_equal(runs(replicates=7), expected[:7])
    np.testing.assert_array_equal(runs(executor=processes), expected)
    # Small blocks, and turns that end in the middle of a run.
    monkeypatch.setattr(_replicates, "_VALUES_PER_BLOCK", 1)
    monkeypatch.setattr(_replicates, "_TERMS_PER_TURN", 5000)
    for workers in (1, 5):
        with ThreadPoolExecutor(workers) as threads:
            np.testing.assert_array_equal(runs(executor=threads), expected)


def test_a_run_without_a_seed_reports_one_that_repeats_it():
    run = fp.simulate(SIRS, *SMALL, solver=fp.Gillespie())
    again = fp.simulate(SIRS, *SMALL, solver=fp.Gillespie(), seed=run.seed)
    assert run["I"].shape == run.times.shape
    np.testing.assert_array_equal(run["I"], again["I"])


def test_a_stopped_run_holds_its_counts():
    run = fp.simulate(
        SIRS, *SMALL, np.arange(30), fp.Gillespie(stop_at="I"), replicates=200, seed=1
    )
    after = run.times >= run.stopped[:, None]
    assert 0 < after[:, -1].sum() < 200
    np.testing.assert_array_equal(run["I"] == 0, after)
    assert (run["R"] == run["R"][:, -1:])[after].all()


def test_arrays_give_a_run_each():
    rates = np.repeat([0.5, 2], 2000)
    run = fp.simulate(fp.models.death(), {"d": rates}, {"X": 25}, [0, 1], fp.Gillespie(), seed=1)
    assert_near(run["X"][:, 1].reshape(2, -1).T, 25 * np.exp([-0.5, -2]))
