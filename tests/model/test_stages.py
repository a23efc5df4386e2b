"""Stages against the gamma law, and together with the other features."""

import dataclasses
import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import fitpop as fp
from fitpop import analysis

SEIR = {
    "infection": "S -> E: beta * S * I / N",
    "onset": "E -> I: sigma * E",
    "recovery": "I -> R: gamma * I",
}
RATES = {"beta": 0.6, "sigma": 0.4, "gamma": 0.25, "N": 1000}
START = {"S": 990, "E": 0, "I": 10, "R": 0}
DAYS = np.arange(0.0, 41)


def seir(**options):
    return fp.Model(flows=SEIR, stages={"E": 2, "I": 3}, derived={"R0": "beta / gamma"}, **options)


def leaving(count, **options):
    return fp.Model(flows={"out": "A -> B: k * A"}, stages={"A": count}, **options)


@pytest.mark.parametrize("count", [1, 2, 5])
@pytest.mark.parametrize(
    ("solver", "tolerance"),
    [(fp.Ode(), 1e-7), (fp.RK4(0.05), 1e-6), (fp.Mickens(0.01, order=2), 1e-4)],
)
def test_the_waiting_time_has_the_gamma_law(count, solver, tolerance):
    run = fp.simulate(leaving(count), {"k": 0.2}, {"A": 1, "B": 0}, DAYS, solver)
    law = stats.gamma(count, scale=5 / count)
    assert run["A"] == pytest.approx(law.sf(DAYS), abs=tolerance)
    assert run["incidence(out)"][1:] == pytest.approx(np.diff(law.cdf(DAYS)), abs=tolerance)


def test_individuals_wait_by_the_gamma_law():
    start = {"A": 20_000, "B": 0}
    run = fp.simulate(leaving(4), {"k": 0.2}, start, DAYS, fp.Gillespie(), seed=1)
    # Kolmogorov's bound, at the level 0.001.
    assert np.abs(run["B"] / 20_000 - stats.gamma.cdf(DAYS, 4, scale=1.25)).max() < 1.95 / 141


@settings(max_examples=20)
@given(st.floats(0.05, 2), st.floats(0.05, 2))
def test_rival_exits_keep_their_shares_and_the_mean_stay(a, b):
    model = fp.Model(flows={"a": "X -> A: a * X", "b": "X -> B: X * b"}, stages={"X": 3})
    run = fp.simulate(model, {"a": a, "b": b}, {"X": 1, "A": 0, "B": 0}, DAYS)
    left = stats.gamma.cdf(DAYS, 3, scale=1 / (3 * (a + b)))
    assert run["A"] == pytest.approx(left * a / (a + b), abs=1e-6)
    assert run["B"] == pytest.approx(left * b / (a + b), abs=1e-6)


@pytest.mark.parametrize("rate", ["min(k * A, 1000)", "k * V * c", "k * A if t >= 0 else 0"])
def test_the_state_need_not_be_a_plain_factor(rate):
    derived = {"c": "A / V"} if "V" in rate else {}
    model = fp.Model(flows={"out": f"A ->: {rate}"}, stages={"A": 3}, derived=derived)
    run = fp.simulate(model, {"k": 0.2} | ({"V": 3} if derived else {}), {"A": 7}, DAYS)
    assert run["A"] == pytest.approx(7 * stats.gamma.sf(DAYS, 3, scale=5 / 3), abs=1e-6)


def test_r0_the_final_size_and_the_endemic_state_are_unchanged():
    plain = fp.Model(flows=SEIR)
    assert (pytest.approx(2.4)) == analysis.reproduction_number(
        seir(), RATES, START, infected=["E", "I"]
    ).R0
    sizes = [analysis.final_size(model, RATES, START).infections for model in (plain, seir())]
    assert sizes[1] == pytest.approx(sizes[0], rel=1e-6)
    vital = dataclasses.replace(fp.models.sir_demography(), stages={"I": 4})
    endemic = analysis.equilibria(vital)[1].state
    assert endemic["S"] == pytest.approx(1000 * 0.41 / 0.8)
    assert sum(endemic[f"I{at}"] for at in (1, 2, 3, 4)) == pytest.approx(10 * (1 / 0.41 - 1.25))


def test_the_peak_and_a_sweep_take_the_state_as_one():
    table = analysis.sweep(analysis.peak, seir(), {"I": [1, 10]}, RATES, START)
    run = fp.simulate(seir(), RATES, START, np.linspace(0, 60, 6001))
    assert table["height"][1] == pytest.approx(run["I1 + I2 + I3"].max(), rel=1e-6)


def test_initial_values_go_to_the_first_stage_unless_the_stages_are_given():
    model, rates = leaving(2), {"k": 1}
    run = fp.simulate(model, rates, {"A": "3 * k", "B": 0}, [0, 1])
    assert run.to_frame().iloc[0].to_dict() == {"t": 0, "A1": 3, "A2": 0, "B": 0}
    run = fp.simulate(model, rates, {"A1": 0, "A2": 1, "B": 0}, [0, 1])
    assert run["A"][1] == pytest.approx(np.exp(-2))
    with pytest.raises(fp.SettingError, match="Both A and its stage A2"):
        fp.simulate(model, rates, {"A": 1, "A2": 1, "B": 0}, [0, 1])


def test_an_event_adds_to_the_first_stage_and_takes_from_all():
    events = {"dose": fp.Event(3, {"A": "A + 2"}), "wash": fp.Event(6, {"A": "A / 4"})}
    run = fp.simulate(leaving(3, events=events), {"k": 0.2}, {"A": 1, "B": 0}, DAYS)
    left = stats.gamma(3, scale=5 / 3).sf
    expected = (left(DAYS) + 2 * (DAYS >= 3) * left(DAYS - 3)) * np.where(DAYS >= 6, 0.25, 1)
    assert run["A"] == pytest.approx(expected, abs=1e-6)


def test_a_stochastic_event_moves_whole_individuals_out_of_the_stages():
    events = {"cure": fp.Event(3, {"A": "A / 2", "B": "B + A / 2"})}
    model, start = leaving(3, events=events), {"A": 101, "B": 0}
    run = fp.simulate(model, {"k": 0.2}, start, [0, 3], fp.Gillespie(), replicates=500, seed=1)
    assert (run["A + B"] == 101).all()
    assert run["A"][:, 1].mean() == pytest.approx(50.5 * stats.gamma.sf(3, 3, scale=5 / 3), abs=0.4)


def test_a_move_between_strata_keeps_the_stage():
    model = fp.Model(
        flows={"out": "A[a] ->: k * A[a]", "move": "A[a] -> A[b]: m * A[a]"},
        strata={"a": ["x", "y"], "b": ["x", "y"]},
        stages={"A": 3},
    )
    run = fp.simulate(model, {"k": 0.2, "m": 0.3}, {"A": [1, 0]}, DAYS)
    left = stats.gamma.sf(DAYS, 3, scale=5 / 3)
    assert run["A"] == pytest.approx(left, abs=1e-7)
    assert run["A[y]"] == pytest.approx(left * (1 - np.exp(-0.6 * DAYS)) / 2, abs=1e-7)
    assert run["incidence(move)"].sum() == pytest.approx(0.3 * 5, rel=1e-6)
    assert run["incidence(out)"].sum() == pytest.approx(1, rel=1e-6)
    assert dataclasses.replace(model) == model
    with pytest.raises(fp.ModelError, match=r"Write A\[a\], or sum"):
        model._with(flows={"in": "-> A[a]: A"})


def test_equations_take_stages_too():
    model = fp.Model(equations={"A": "-k * A", "B": "k * A"}, stages={"A": 3})
    run = fp.simulate(model, {"k": 0.2}, {"A": 1, "B": 0}, DAYS)
    assert run["B"] == pytest.approx(stats.gamma.cdf(DAYS, 3, scale=5 / 3), abs=1e-7)


def test_a_model_can_be_declared_again_with_more():
    added = {"isolation": "I -> Q: q * I"}
    grown = seir()._with(states=["Q"], flows=added)
    assert grown.flows == fp.Model(flows=SEIR | added, stages={"E": 2, "I": 3}).flows
    assert grown._declared["flows"] == SEIR | added
    assert dataclasses.replace(seir()) == seir() == pickle.loads(pickle.dumps(seir()))
    chain = fp.models.staged_sir()._with(flows={"isolation": "I -> R: q * I"})
    run = fp.simulate(chain, {"beta": 0, "gamma": 0, "q": 0.1, "N": 1000}, times=DAYS)
    assert run["I"] == pytest.approx(np.exp(-0.1 * DAYS))


def test_the_catalogue_keeps_its_names():
    assert fp.models.sirs(3).states == ("S", "I", "R1", "R2", "R3")
    assert list(fp.models.sirs(3).flows.items())[2:] == [
        ("waning_1", "R1 -> R2: 3 * omega * R1"),
        ("waning_2", "R2 -> R3: 3 * omega * R2"),
        ("waning", "R3 -> S: 3 * omega * R3"),
    ]
    run = fp.simulate(fp.models.staged_sir())
    assert run["I"] == pytest.approx(run["I1 + I2 + I3"])


@pytest.mark.parametrize(
    ("flows", "stages", "message"),
    [
        (SEIR, {"R": 2}, "No flow leaves R"),
        (SEIR, {"J": 2}, "In stages: Unknown state 'J'"),
        (SEIR, {"I": 0}, "number of stages of I"),
        (SEIR, {"I": 2.5}, "number of stages of I"),
        (SEIR, 3, "stages must be a mapping"),
        (SEIR, {"I": 400, "E": 400}, "above the limit"),
        (SEIR | {"x": "I1 ->: I1"}, {"I": 2}, "already name I1"),
        (SEIR | {"onset_1": "R ->: R"}, {"E": 2}, "need the name 'onset_1'"),
        ({"pair": "2 P -> D: k * P * P"}, {"P": 2}, "takes several at once from P"),
    ],
)
def test_what_cannot_have_stages_is_refused(flows, stages, message):
    with pytest.raises(fp.FitpopError, match=message):
        fp.Model(flows=flows, stages=stages)


@pytest.mark.slow
def test_a_study_with_stages_is_fitted_saved_and_reported(tmp_path):
    events = {"import": fp.Event(10, {"E": "E + 20"})}
    run = fp.simulate(seir(events=events), RATES, START, DAYS)
    cases = run["incidence(onset)"] * (1 + 1e-3 * (-1) ** DAYS)
    pd.DataFrame({"day": DAYS, "cases": cases, "ill": run["I"]})[1:].to_csv(tmp_path / "d.csv")
    (tmp_path / "s.toml").write_text("""
        data = { file = "d.csv", time = "day", t0 = 0 }
        observe = [{ data = "cases", model = "incidence(onset)", window = 1 },
                   { data = "ill", model = "I" }]
        params = { beta = { start = 0.5 }, gamma = { start = 0.2 }, sigma = 0.4, N = 1000 }
        initial = { S = 990, E = 0, I = 10, R = 0 }
        [model]
        name = "seir"
        stages = { E = 2, I = 3 }
        events.import = { when = 10, values = { E = "E + 20" } }
    """)
    fit = fp.fit(fp.load_study(tmp_path / "s.toml"))
    assert fit.params == pytest.approx({"beta": 0.6, "gamma": 0.25}, rel=1e-3)
    loaded = fp.load(fp.save(fit, tmp_path / "fit"))
    assert loaded.problem.model._declared == fit.problem.model._declared
    assert fp.simulate(loaded, initial={"I": 0, "E": 5})["E1"][0] == 5
    rt = fp.over_time(fit, "Rt", infected=["E", "I"]).table
    assert rt["estimate"].to_numpy() == pytest.approx(2.4 * run["S"] / 1000, rel=2e-3)
    page = fp.report.write(tmp_path / "r.html", fit).read_text()
    assert "stages of I" in page
    assert "E + 20" in page


@pytest.mark.parametrize(("mean", "sd"), [(7, 3), (5, 2.5), (4.7, 2.9), (3, 2.4), (12, 2), (15, 9)])
def test_a_generation_interval_gives_the_gamma_laws_rt(mean, sd):
    model = fp.models.seir(generation_interval=(mean, sd))
    (m, n), sigma, gamma = model.stages.values(), *model.defaults.values()
    assert 1 / sigma + (n + 1) / (2 * n * gamma) == pytest.approx(mean)
    assert 1 / (m * sigma**2) + (n + 1) * (n + 5) / (12 * (n * gamma) ** 2) == pytest.approx(sd**2)
    rt = np.array([0.6, 0.9, 1.2, 2, 2.9])
    start = {"S": 1e40, "E": 1, "I": 0, "R": 0}
    run = fp.simulate(model, {"beta": rt * gamma, "N": 1e40}, start, [0, 30 * mean, 31 * mean])
    growth = np.log(run["I"][:, 2] / run["I"][:, 1]) / mean
    assert (1 + growth * sd**2 / mean) ** (mean**2 / sd**2) == pytest.approx(rt, rel=0.02)


def test_a_generation_interval_that_stages_cannot_match_is_doubted_or_refused():
    with pytest.warns(fp.FitpopWarning, match="Rt near 3 is 2.2% higher"):
        model = fp.models.seir(generation_interval=(1.2, 1.2**0.5))
    sigma, gamma = model.defaults.values()
    growth = optimize.brentq(lambda r: (1 + r) ** 1.2 - 3, 0, 9)
    assert (1 + growth / sigma) * (1 + growth / gamma) / 3 == pytest.approx(1.022, abs=5e-4)
    for interval, message in [
        ((5, 5), "as large as its mean"),
        ((7, 0.5), "over 50 stages"),
        ((7, 1e-300), "over 50 stages"),
        ((7, 0), "generation_interval"),
        (7, "a mean and an sd"),
    ]:
        with pytest.raises(fp.SettingError, match=message):
            fp.models.seir(generation_interval=interval)
