"""Ensembles, extinction times and the study of steps."""

import tracemalloc

import numpy as np
import pytest
from scipy import stats
from stochastic.chance import assert_near

import fitpop as fp
from fitpop.analysis import ensemble, extinction, leap_study
from fitpop.solvers._stochastic import replicates as _replicates

DEATH, BIRTH_DEATH, SIRS = fp.models.death(), fp.models.birth_death(), fp.models.sirs()


@pytest.mark.parametrize("replicates", [2, 100, 4096, 10_001])
def test_summaries_are_those_of_the_paths(replicates, monkeypatch):
    monkeypatch.setattr(_replicates, "_VALUES_PER_BLOCK", 50_000)
    params = {"beta": 2, "gamma": 1, "omega": 0.3, "N": 1e12}
    setting = SIRS, params, {"S": "N - 1000", "I": 1000, "R": 0}, [0, 1, 3], fp.TauLeap(0.5)
    keys = ["S", "I + R", "I / N"]
    run = fp.simulate(*setting, replicates=replicates, seed=1)
    found = ensemble(*setting, quantities=keys, replicates=replicates, seed=1)
    for key in keys:
        x = run[key]
        np.testing.assert_allclose(found.mean(key), x.mean(axis=0), rtol=1e-12)
        np.testing.assert_allclose(found.variance(key), (x - x[0]).var(axis=0, ddof=1))
        np.testing.assert_allclose(found.stderr(key), stats.sem(x - x[0]))
        slack = replicates // 500 if replicates > 4096 else 0
        for percent in (1, 7, 50, 95):
            at = (percent * replicates - 1) // 100
            least, most = np.sort(x, axis=0)[[at, at + slack]]
            quantile = found.quantile(key, percent / 100)
            assert ((least <= quantile) & (quantile <= most)).all()
        np.testing.assert_array_equal(found.quantile(key, 1 - 1e-9), x.max(axis=0))
    assert found.to_frame().shape == (9, 8)
    assert "mean I + R" in repr(found)


@pytest.mark.slow
def test_large_ensembles_keep_no_paths():
    ensemble(DEATH, replicates=2)
    tracemalloc.start()
    found = ensemble(DEATH, replicates=100_000, seed=1)
    times = extinction(DEATH, until=50, replicates=1_000_000, seed=1).times
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 100e6 < 8 * 100_000 * len(found.times)
    assert (abs(found.mean("X") - 25 * np.exp(-found.times)) <= 4 * found.stderr("X")).all()
    assert_near(times, 3.815958)


@pytest.mark.parametrize(
    ("model", "size", "mean"),
    [(DEATH, 250, 6.100675), (BIRTH_DEATH, 25, 2.342287), (BIRTH_DEATH, 250, 4.506928)],
)
def test_mean_extinction_times(model, size, mean):
    found = extinction(model, initial={"X": size}, until=60, replicates=10_000, seed=1)
    assert found.censored == 0
    assert found.stderr == pytest.approx(stats.sem(found.times))
    assert abs(found.mean - mean) < 4 * found.stderr


@pytest.mark.slow
@pytest.mark.parametrize(
    ("beta", "share", "mean"), [(1, 0.765, 13.9), (0.72, 0.567, 17.5), (0.5, 0.329, 21.2)]
)
def test_which_of_prey_and_predators_dies_out_first(beta, share, mean):
    model = fp.models.lotka_volterra_stochastic()
    found = extinction(model, {"alpha": 1, "beta": beta}, until=1000, replicates=1000, seed=1)
    assert found.of == ("prey", "predator")
    row = found.table.set_index("first").loc["predator"]
    assert row["share"] == found.shares["predator"]
    assert row["share_stderr"] == pytest.approx(stats.sem(found.first == "predator", ddof=0))
    assert abs(row["share"] - share) < 4 * row["share_stderr"]
    assert abs(found.mean - mean) < 4 * found.stderr


def test_runs_that_outlast_the_horizon_are_censored():
    with pytest.warns(fp.FitpopWarning, match="outlasted t = 1.*lower bound"):
        found = extinction(DEATH, {"d": 1}, {"X": 1}, until=1, replicates=20_000, seed=1)
    frame = found.to_frame()
    assert len(frame) == found.table["runs"].sum() == 20_000
    assert found.censored == frame["censored"].sum() == found.table["runs"].iloc[-1]
    assert_near(frame["censored"], np.exp(-1))
    assert abs(found.mean - (1 - np.exp(-1))) < 4 * found.stderr
    np.testing.assert_allclose(
        found.probability([0, 0.5, 1]), stats.expon.cdf([0, 0.5, 1]), atol=0.014
    )
    assert found.quantile(0.5) == pytest.approx(np.log(2), abs=0.03)
    assert found.quantile(0.7) == np.inf
    assert "at least" in repr(found)
    with pytest.raises(fp.SettingError, match="The runs end at t = 1"):
        found.probability(2)


@pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")
def test_groups_that_die_out_in_one_step_are_told_apart():
    setting = SIRS, {"beta": 0, "gamma": 1, "omega": 0, "N": 1}, {"S": 0, "I": 1, "R": 0}
    found = extinction(*setting, until=50, of=["I", "S + I"], solver=fp.TauLeap(0.5), seed=1)
    assert set(found.first) == {"several at once"}
    assert found.shares == {"I": 0, "S + I": 0}


def leaping_mean(step, size=25):
    """The mean extinction time of the chain that tau-leaping makes of the death process."""
    counts = np.arange(1, size + 1)
    moves = stats.poisson.pmf(counts[:, None] - counts, step * counts[:, None])
    return np.linalg.solve(np.eye(size) - moves, np.full(size, step))[-1]


def test_the_study_of_steps_finds_the_bias_of_leaping():
    with pytest.warns(fp.FitpopWarning, match="had to limit"):
        study = leap_study(DEATH, steps=[0.5, 0.02, 0.1], until=50, replicates=20_000, seed=1)
    table = study.table
    assert table["step"].tolist() == [0.5, 0.02, 0.1, 0]
    expected = np.array([*map(leaping_mean, [0.5, 0.02, 0.1]), 3.815958])
    assert (abs(table["mean"] - expected) < 4 * table["stderr"]).all()
    assert (abs(table["bias"] - (expected - expected[-1])) < 4 * table["bias_stderr"])[:-1].all()
    assert table["limited"].iloc[0] > table["limited"].iloc[1] > table["limited"].iloc[3] == 0
    assert "errors: 0.5" in repr(study)


def test_the_study_of_steps_can_compare_a_final_count():
    study = leap_study(DEATH, initial={"X": 1000}, steps=[0.2, 0.1], until=1, final="X", seed=1)
    expected = 1000 * np.array([0.8**5, 0.9**10, np.exp(-1)])
    assert (abs(study.table["mean"] - expected) < 4 * study.table["stderr"]).all()
