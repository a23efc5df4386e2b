"""Curves and events in stochastic runs, and what the analyses do with them."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from stochastic.chance import ARRIVALS, DIMERS, assert_follows, assert_near

import fitpop as fp
from fitpop.solvers._stochastic import replicates as _replicates

SOLVERS = [fp.Gillespie(), fp.TauLeap(0.01), fp.EulerMultinomial(0.01)]


def with_event(model, when, values):
    return fp.Model(flows=model.flows, events={"reset": fp.Event(when, values)})


IMMIGRATION, PAIRS = ({"a": 1, "d": 0.1}, {"X": 0}), ({"k": 0.001, "r": 0.01}, {"P": 100, "P2": 0})
DSMTS = {
    "immigration_reset": (with_event(ARRIVALS, 25, {"X": 50}), *IMMIGRATION),
    "immigration_reset_between": (with_event(ARRIVALS, "t >= 22.5", {"X": 20}), *IMMIGRATION),
    "dimerisation_reset": (with_event(DIMERS, 25, {"P": 100, "P2": 0}), *PAIRS),
    "dimerisation_threshold": (with_event(DIMERS, "P2 > 30", {"P": 100, "P2": 0}), *PAIRS),
}
RESET = DSMTS["immigration_reset"][0]
CAMPAIGN = fp.Model(
    flows=fp.models.sir().flows,
    events={"campaign": fp.Event(1, {"S": "0.65 * S", "R": "R + 0.35 * S"})},
)
OUTBREAK = {"beta": 2, "gamma": 1, "N": 103}, {"S": 93, "I": 3, "R": 7}


@pytest.mark.slow
@pytest.mark.parametrize("case", DSMTS)
def test_exact_runs_with_events_agree_with_dsmts(case, reference_data):
    table = pd.read_csv(reference_data / "dsmts" / f"{case}.csv")
    run = fp.simulate(*DSMTS[case], table["time"], fp.Gillespie(), replicates=10_000, seed=1)
    for state in run.states:
        mean, sd = (table[f"{state}-{kind}"].to_numpy() for kind in ("mean", "sd"))
        assert (run[state][:, sd == 0] == mean[sd == 0]).all()
        assert_near(run[state][:, sd > 0], mean[sd > 0])
        assert_near((run[state] - mean)[:, sd > 0] ** 2, sd[sd > 0] ** 2)


@pytest.mark.parametrize("solver", SOLVERS, ids=str)
@pytest.mark.parametrize(
    ("curve", "integral"),
    [
        (fp.Steps([2, 30, 0], at=[1.5, 2]), 3 + 15),
        (fp.Covariate([0, 1, 3], [0, 10, 0]), 15),
        (fp.Covariate([0, 1, 2, 3], [1, 4, 2, 2], between="step"), 7),
    ],
)
def test_arrivals_follow_a_curve(solver, curve, integral):
    setting = ARRIVALS, {"a": curve, "d": 0}, {"X": 0}, [0, 3]
    run = fp.simulate(*setting, solver, replicates=5000, seed=2)
    assert_follows(run["X"][:, 1], stats.poisson(integral))
    np.testing.assert_array_equal(run["incidence(arrival)"], run["X"])


@pytest.mark.parametrize("solver", SOLVERS, ids=str)
def test_a_rate_may_repeat_in_time_and_stop_at_a_threshold(solver):
    flows = {"weekly": "-> X: 9 if t % 1 < 0.25 else 0", "filling": "-> Y: 50 if Y < 5 else 0"}
    run = fp.simulate(fp.Model(flows=flows), {}, {"X": 0, "Y": 0}, [0, 4], solver, replicates=4000,
                      seed=3)  # fmt: skip
    assert_follows(run["X"][:, 1], stats.poisson(9))
    assert run["Y"][:, 1].min() == 5
    assert run["Y"].max() == 5 or solver != fp.Gillespie()


@pytest.mark.parametrize("solver", SOLVERS, ids=str)
def test_an_event_keeps_counts_whole_and_means_and_totals_right(solver):
    still = {"beta": 0, "gamma": 0, "N": 103}
    run = fp.simulate(CAMPAIGN, still, OUTBREAK[1], [0, 1], solver, replicates=4000, seed=4)
    assert set(run["S"][:, 1]) == {60, 61}
    assert_near(run["S"][:, 1], 0.65 * 93)
    assert (run["S + I + R"] == 103).all()


@pytest.mark.parametrize("solver", SOLVERS, ids=str)
def test_pauses_and_blocks_change_no_draw(solver, monkeypatch):
    def runs():
        params = {"beta": fp.Covariate([0, 1.5, 4], [2, 3, 1]), "gamma": np.linspace(0.5, 1, 40)}
        setting = CAMPAIGN, OUTBREAK[0] | params, OUTBREAK[1], np.arange(5)
        return fp.simulate(*setting, solver, seed=5)["I"]

    expected = runs()
    monkeypatch.setattr(_replicates, "_VALUES_PER_BLOCK", 1)
    monkeypatch.setattr(_replicates, "_TERMS_PER_TURN", 50_000)
    np.testing.assert_array_equal(runs(), expected)


@pytest.mark.parametrize("solver", SOLVERS, ids=str)
def test_an_event_that_overdraws_is_named(solver):
    model = with_event(ARRIVALS, 1, {"X": "X - 50"})
    with pytest.raises(fp.FitpopError, match="at t = 1. Event 'reset' gives X = -"):
        fp.simulate(model, *IMMIGRATION, [0, 2], solver, seed=1)


def test_summaries_and_their_figures_follow_curves_and_events():
    setting = RESET, {"a": fp.Steps([0, 4], at=[26]), "d": 0}, {"X": 3}, [0, 25, 27]
    many = fp.analysis.ensemble(*setting, replicates=4000, seed=6, quantities=["X", "a * X"])
    np.testing.assert_allclose(many.mean("X"), [3, 50, 54], atol=4 * 2 / 4000**0.5)
    np.testing.assert_allclose(many.mean("a * X"), [0, 0, 4] * many.mean("X"))
    for source in (many, fp.simulate(*setting, fp.Gillespie(), replicates=9, seed=6)):
        lines = fp.plot.bands(source, "X").axes[0].lines
        (curve,) = (line for line in lines if line.get_label() == "deterministic")
        assert curve.get_ydata()[[0, -1]] == pytest.approx([3, 54])
    wiped = with_event(ARRIVALS, 25, {"X": 0}), {"a": 1, "d": 0}, {"X": 3}
    assert (fp.analysis.extinction(*wiped, of="X", until=30, seed=6).times == 25).all()


@pytest.mark.parametrize(
    "analysis",
    [
        fp.analysis.equilibria,
        fp.analysis.reproduction_number,
        fp.analysis.final_size,
        fp.analysis.peak,
        fp.analysis.period,
        fp.analysis.ringing,
        fp.analysis.maxima,
        lambda *setting: fp.analysis.critical_immunity(*setting, capacity=5),
        fp.analysis.linearise,
        lambda *setting: fp.analysis.master_equation(*setting, [0, 2]),
        lambda *setting: fp.analysis.extinction_distribution(*setting, [0, 2]),
        lambda m, *values: fp.analysis.sweep(fp.analysis.peak, m, {"gamma": [1, 2]}, *values),
    ],
)
def test_an_analysis_that_cannot_follow_them_refuses(analysis):
    with pytest.raises(fp.FitpopError, match="events"):
        analysis(CAMPAIGN, *OUTBREAK)
    stepped = OUTBREAK[0] | {"beta": fp.Steps([2, 1], at=[1])}
    with pytest.raises(fp.FitpopError, match=r"curves|changes in time"):
        analysis(fp.models.sir(), stepped, OUTBREAK[1])


@pytest.mark.parametrize(
    "analysis", [fp.analysis.equilibrium_formulas, fp.analysis.jacobian_formulas]
)
def test_formulas_refuse_events(analysis):
    with pytest.raises(fp.FitpopError, match="events"):
        analysis(CAMPAIGN)
