"""Strata that mix, against the same model written out by hand."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fitpop as fp

AGES = ["child", "adult"]
MODEL = fp.Model(
    strata={"a": AGES, "b": AGES},
    flows={
        "infection": "S[a] -> I[a]: beta * S[a] * sum(C[a, b] * I[b] / N[b], b)",
        "recovery": "I[a] -> R[a]: gamma[a] * I[a]",
    },
)
C, N, GAMMA = np.array([[8.0, 3.0], [1.0, 5.0]]), np.array([2000, 8000]), np.array([0.2, 0.3])
PARAMS = {"beta": 0.06, "C": C, "N": N, "gamma": GAMMA}
INITIAL = {"S": "N[a] - I0[a]", "I": "I0[a]", "R": 0}
START = {"S": [1990, 8000], "I": [10, 0], "R": 0}
BY_HAND = fp.Model(
    ["S1", "S2", "I1", "I2", "R1", "R2"],
    {
        "in1": "S1 -> I1: beta * S1 * (8 * I1 / 2000 + 3 * I2 / 8000)",
        "in2": "S2 -> I2: beta * S2 * (1 * I1 / 2000 + 5 * I2 / 8000)",
        "out1": "I1 -> R1: 0.2 * I1",
        "out2": "I2 -> R2: 0.3 * I2",
    },
)
HAND_START = dict(zip(BY_HAND.states, [1990, 8000, 10, 0, 0, 0], strict=True))
DAYS = np.arange(61.0)


def problem(**params):
    run = fp.simulate(BY_HAND, {"beta": 0.06}, HAND_START, DAYS)
    young = run["incidence(in1)"]
    table = pd.DataFrame({"t": DAYS, "young": young, "all": young + run["incidence(in2)"]})[1:]
    return fp.Problem(
        MODEL,
        table,
        time="t",
        observe=[
            fp.Observe("all", "sum(rho[a] * incidence(infection[a]), a)", window=1),
            fp.Observe("young", "incidence(infection[child])", window=1),
        ],
        params=PARAMS | {"I0": [10, 0], "rho": 1} | params,
        initial=INITIAL,
        derived={"stay[a]": "1 / gamma[a]"},
    )


@pytest.mark.slow
@pytest.mark.parametrize("solver", [fp.Ode(), fp.Mickens(0.25), fp.Gillespie()])
def test_a_run_is_that_of_the_model_written_out(solver):
    chance = {"seed": 1} if isinstance(solver, fp.Gillespie) else {}
    run = fp.simulate(MODEL, PARAMS, START, DAYS, solver=solver, **chance)
    twin = fp.simulate(BY_HAND, {"beta": 0.06}, HAND_START, DAYS, solver=solver, **chance)
    assert twin["R2"].max() > 1000
    for ours, theirs in [
        *zip(MODEL.states, BY_HAND.states, strict=True),
        ("I", "I1 + I2"),
        ("sum(I[a] / N[a], a)", "I1 / 2000 + I2 / 8000"),
        ("incidence(infection)", "incidence(in1) + incidence(in2)"),
    ]:
        assert run[ours] == pytest.approx(twin[theirs], rel=1e-9, abs=1e-9)


def test_r0_is_the_leading_eigenvalue():
    generations = 0.06 * N[:, None] * C / (N * GAMMA)
    expected = np.linalg.eigvals(generations).real.max()
    for named in ({}, {"infections": "infection", "infected": "I"}):
        found = fp.analysis.reproduction_number(MODEL, PARAMS, START, **named)
        assert pytest.approx(expected, rel=1e-9) == found.R0


def test_a_sweep_gives_its_value_to_every_stratum():
    others = {name: value for name, value in PARAMS.items() if name != "gamma"}
    table = fp.analysis.sweep(
        fp.analysis.reproduction_number, MODEL, {"gamma": [0.1, 0.4]}, others, START
    )
    radius = np.linalg.eigvals(0.06 * C).real.max()
    assert list(table["R0"]) == pytest.approx([radius / 0.1, radius / 0.4])


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.permutations(AGES), st.permutations(AGES), st.integers(0, 3))
def test_labels_and_not_their_order_place_the_values(rows, columns, form):
    table = pd.DataFrame(C, AGES, AGES).loc[rows, columns]
    matrix = [table, table.stack(), table.to_dict("index"), table.stack().to_dict()][form]
    sizes = pd.Series(N, AGES)[rows]
    run = fp.simulate(MODEL, PARAMS | {"C": matrix, "N": sizes}, START, [0, 1])
    assert [run.params[name] for name in ("C[child,adult]", "C[adult,child]")] == [3, 1]
    assert run.params["N[child]"] == 2000


@pytest.mark.parametrize(
    ("wrong", "message"),
    [
        ({"C": np.ones((3, 2))}, "C needs 2 × 2 values"),
        ({"C": np.ones((2, 3))}, "C needs 2 × 2 values"),
        ({"C": [1, 2]}, "C needs 2 × 2 values"),
        ({"N": C}, "N needs 2 values"),
        ({"C": pd.DataFrame(C)}, "C has the unknown label '0'"),
        ({"C": pd.DataFrame(C, AGES, ["child", "old"])}, "label 'old' and lacks the label 'adult'"),
        ({"N": {"child": 1}}, "N lacks the label 'adult'"),
        ({"N[old]": 1}, r"N\[old\]"),
    ],
)
def test_values_of_the_wrong_shape_or_labels_are_refused_by_name(wrong, message):
    with pytest.raises(fp.FitpopError, match=message):
        fp.simulate(MODEL, PARAMS | wrong, START, DAYS)


@pytest.mark.parametrize(
    ("rate", "message"),
    [
        ("C[a, b] * I[b]", "leaves the index b open"),
        ("S[a] * I", "also used without an index"),
        ("sum(I[b])", "does not end in an index"),
        ("I[chld]", "chld"),
    ],
)
def test_a_declaration_with_a_loose_index_is_refused(rate, message):
    with pytest.raises(fp.FitpopError, match=message):
        fp.Model(strata={"a": AGES, "b": AGES}, flows={"f": f"S[a] -> I[a]: {rate}"})


def test_two_kinds_of_strata_with_travel_and_an_event():
    model = fp.Model(
        strata={"a": ["0-4", "5+"], "p": [1, 2], "q": [1, 2]},
        flows={"travel": "X[a, p] -> X[a, q]: m[p, q] * X[a, p]"},
        events={"cull": fp.Event([1], {"X[a, p]": "keep[a] * X[a, p]"})},
    )
    params = {"m": [[0, 0.3], [0.1, 0]], "keep": {"0-4": 0.5, "5+": 1}}
    run = fp.simulate(model, params, {"X": [[100, 0], [0, 40]]}, [0, 2])
    mixed = 1 - np.exp(-0.4 * 2)
    assert run["X[0-4, 2]"][-1] == pytest.approx(50 * 0.75 * mixed, rel=1e-6)
    assert run["X[5+, 1]"][-1] == pytest.approx(40 * 0.25 * mixed, rel=1e-6)


def test_a_fit_estimates_whole_parameters_and_single_entries(tmp_path):
    stated = problem(gamma=fp.Param(0.25, 0), **{"C[child,adult]": fp.Param(2, 0)})
    fit = fp.fit(stated)
    truth = {"C[child,adult]": 3, "gamma[child]": 0.2, "gamma[adult]": 0.3}
    assert dict(fit.params) == pytest.approx(truth, rel=1e-4)
    assert fit.derived["stay[child]"] == pytest.approx(5, rel=1e-4)
    assert list(stated.fix(gamma=GAMMA).free) == ["C[child,adult]"]
    assert stated.objective({"gamma": GAMMA, "C": C}) < 1e-6 < stated.objective()
    fp.save(fit, tmp_path / "ages.fit")
    assert fp.load(tmp_path / "ages.fit").predict().equals(fit.predict())

    slower = fp.simulate(fit, {"gamma": [0.1, 0.15]})["incidence(infection)"][1:]
    ahead = fp.forecast(fit, until=60, change={"gamma": "gamma / 2"}, at=0, seed=1).table
    assert list(ahead.query("series == 'all'")["median"]) == pytest.approx(slower, rel=1e-3)


def test_an_entry_may_be_a_curve():
    closed = {"C[child,child]": fp.Steps([8, 2], at=[20])}
    run = fp.simulate(MODEL, PARAMS | closed, START, DAYS)
    before = fp.simulate(MODEL, PARAMS, START, [0, 20])
    then = {state: before[state][-1] for state in MODEL.states}
    after = fp.simulate(MODEL, PARAMS | {"C[child,child]": 2}, then, DAYS[20:])
    assert run["I[adult]"][20:] == pytest.approx(after["I[adult]"], rel=1e-5)
    stepped = problem(gamma=fp.Steps(fp.Param(0.25, 0), at=[30]))
    assert list(fp.fit(stepped).params.values()) == pytest.approx([0.2, 0.2, 0.3, 0.3], rel=1e-4)
