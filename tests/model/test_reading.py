"""Equations read as flows."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import fitpop as fp
from fitpop import analysis
from fitpop.analysis import Field

NIAMEY = {"S": "mu*N - (beta/N)*S*I - mu*S", "I": "(beta/N)*S*I - gamma*I - mu*I"}
STATES = "ABCD"
# What a rate may have besides its parameter and its source.
FACTORS = ["1", "{}", "{}^2", "1 / (1 + {})", "(1 - exp(-{}))", "({} + 2 * q)", "(1 - q)", "0.3"]
FACTORS += ["(1 + q * cos(t))", "min({}, 2)", "(q if t < 1 else 2)"]


@st.composite
def flow_models(draw):
    flows = {}
    for at in range(draw(st.integers(1, 7))):
        source, target = draw(st.permutations([*STATES, ""]))[:2]
        factors = [
            draw(st.sampled_from(FACTORS)).format(draw(st.sampled_from(STATES)))
            for _ in range(draw(st.integers(0, 2)))
        ]
        factors += [f"k{draw(st.integers(0, 5))}", *filter(None, [source])]
        flows[f"f{at}"] = source, target, factors
    equations = {state: ["0"] for state in STATES}
    for source, target, factors in flows.values():
        for state, sign in ((source, "-"), (target, "+")):
            if state:
                equations[state].append(f"{sign} {' * '.join(draw(st.permutations(factors)))}")
    declared = {name: f"{a} -> {b}: {' * '.join(rate)}" for name, (a, b, rate) in flows.items()}
    return fp.Model([*STATES], declared), {state: " ".join(own) for state, own in equations.items()}


def slopes(model, values, states, time):
    return Field(model, np.array([[values[n] for n in model.parameters]])).slopes(states, time)


@settings(max_examples=100)
@given(flow_models())
def test_a_flow_model_written_as_equations_reads_back(case):
    (model, equations), rng = case, np.random.default_rng(0)
    values = {name: rng.uniform(0.1, 0.9) for name in model.parameters}
    states, times = rng.lognormal(0, 1, (20, 4)), rng.uniform(0, 3, 20)
    expected = slopes(model, values, states, times)
    if np.abs(expected).max() < 1e-12:
        return
    read = fp.Model(equations=equations).as_flows()
    assert slopes(read, values, states, times) == pytest.approx(expected, rel=1e-9, abs=1e-9)
    for flow in read._flows:
        known = values | dict(zip(STATES, states.T, strict=True)) | {"t": times}
        assert np.all(flow.rate.evaluate(known) >= 0)
        assert not any(np.any(flow.rate.evaluate(known | {state: 0})) for state in flow.sources)


@pytest.mark.slow
@settings(max_examples=12, phases=[Phase.generate])
@given(flow_models(), st.sampled_from([1, 2]))
def test_it_stays_positive_at_any_step(case, order):
    model, equations = case
    params = dict.fromkeys(model.parameters, 0.7)
    start = {"A": 5, "B": 0, "C": 1, "D": 0.1}
    solver = fp.Mickens(20, order=order)
    run = fp.simulate(fp.Model(equations=equations), params, start, [0, 20], solver)
    assert run._values.min() >= 0


@pytest.mark.parametrize(
    ("equations", "flows"),
    [
        (
            NIAMEY,
            ["S -> I: beta * S * I / N", "S ->: mu * S", "I ->: gamma * I", "I ->: mu * I",
             "-> S: mu * N"],
        ),
        ({"X": "r * X * (1 - X / K)"}, ["X ->: r * X * X / K", "-> X: r * X"]),
        ({"I": "-(g + m) * I", "R": "I * g"}, ["I -> R: g * I", "I ->: m * I"]),
        (
            {"E": "-s * E", "I": "p * s * E", "A": "(1 - p) * s * E"},
            ["E -> I: p * s * E", "E -> A: (1 - p) * s * E"],
        ),
        (
            {"E": "-s * E", "I": "0.3 * s * E", "A": "E * s / 2"},
            ["E -> I: 0.3 * s * E", "E -> A: 0.5 * s * E", "E ->: 0.2 * s * E"],
        ),
        ({"S": "-b * S", "I": "b * S", "C": "S * b"}, ["S -> I + C: b * S"]),
        ({"I": "-g * I", "W": "x * I"}, ["I ->: g * I", "-> W: x * I"]),
        ({"A": "-k * A * B", "B": "-k * B * A", "C": "k * A * B"}, ["A + B -> C: k * A * B"]),
        ({"X": "log(1 - p) * X"}, ["X ->: -log(1 - p) * X"]),
    ],
)  # fmt: skip
def test_the_reading(equations, flows):
    assert list(fp.Model(equations=equations).as_flows().flows.values()) == flows


@pytest.mark.parametrize(
    ("equations", "message"),
    [
        ({"x": "v", "v": "-k * x"}, r"of v, the term 'k \* x' takes from v even when v is empty"),
        ({"X": "r * X - 5"}, "the term '5' takes from X"),
        ({"X": "X * sin(t)"}, r"the term '.*sin\(t\)' has no fixed sign"),
        ({"X": "r * X * log(K / X)"}, r"log\(K / X\)' has no fixed sign"),
        ({"X": "r * X if 10 < t < 10.01 else -X"}, "has no fixed sign"),
        ({"X": "X / (1 - X)"}, "has no fixed sign"),
        ({"S": "w * (N - S - I)", "I": "-I"}, r"the term 'w \* I' takes from S"),
        ({"X": " * ".join(["(a + X)"] * 40)}, "multiplies out into over"),
    ],
)
def test_what_is_no_flow_is_refused_by_its_term(equations, message):
    model = fp.Model(equations=equations)
    with pytest.raises(fp.ModelError, match=message):
        model.as_flows()
    values = dict.fromkeys(model.parameters, 1), dict.fromkeys(model.states, 1)
    with pytest.raises(fp.ModelError, match=f"{message}.* Use fp.Ode"):
        fp.simulate(model, *values, [0, 1], fp.Mickens(1))


@pytest.mark.parametrize(
    ("order", "beta", "gamma", "least"),
    [(1, 0.907308, 0.861581, 545_163.16), (2, 0.872009, 0.829717, 545_744.63)],
)
def test_the_two_equations_give_the_weekly_niamey_minimum(
    reference_data, order, beta, gamma, least
):
    study = fp.load_study("niamey-weekly", data=reference_data / "niamey.csv")
    problem = study.replace(
        model=fp.Model(equations=NIAMEY), initial={"R": None}, solver=fp.Mickens(0.1, order=order)
    )
    fit = fp.fit(problem)
    assert fit.objective == pytest.approx(least, rel=1e-6)
    assert fit.params == pytest.approx({"beta": beta, "gamma": gamma}, abs=2e-5)


def test_mickens_follows_switches_curves_and_events_as_it_does_for_flows():
    rate = "(b if B < 0.5 else b / 2) * A * (2 if t < 3 else 1)"
    events = {"more": fp.Event("A < 0.2", {"A": 1})}
    equations = fp.Model(equations={"B": rate, "A": f"-{rate} - d * A"}, events=events)
    flows = fp.Model(["B", "A"], {"on": f"A -> B: {rate}", "off": "A ->: d * A"}, events=events)
    given = {"b": 0.3, "d": fp.Covariate([0, 9], [0.1, 0.5])}, {"A": 1, "B": 0}, np.arange(10)
    first, second = (fp.simulate(one, *given, fp.Mickens(0.25)) for one in (equations, flows))
    pd.testing.assert_frame_equal(first.to_frame(), second.to_frame(), rtol=1e-12)


def test_mickens_refuses_a_negative_start():
    model = fp.Model(equations={"X": "-k * X"})
    for start in (-1, [1] * 9 + [-1]):
        with pytest.raises(fp.SolverError, match="X starts below zero"):
            fp.simulate(model, {"k": 1}, {"X": start}, [0, 1], fp.Mickens(1))


def test_mickens_notices_a_negative_rate_between_outputs():
    with pytest.raises(fp.SolverError, match="Look for a negative rate"):
        fp.simulate(fp.Model(equations={"X": "r * X"}), {"r": -3}, {"X": 1}, [0, 2], fp.Mickens(1))


def test_r0_asks_for_the_terms_where_the_susceptible_have_no_equation():
    given = fp.Model(equations={"I": "b * I * (1 - I) - g * I"}), {"b": 3, "g": 2}, {"I": 0}
    with pytest.raises(fp.SettingError, match=r"infections=\{"):
        analysis.reproduction_number(*given)
    found = analysis.reproduction_number(*given, infections={"I": "b * I * (1 - I)"}, infected="I")
    assert pytest.approx(1.5) == found.R0


def test_r0_and_rt_need_no_help():
    model, rates = fp.Model(equations=NIAMEY), {"beta": 0.8, "gamma": 0.4, "mu": 0.01, "N": 1000}
    start = {"S": 999, "I": 1}
    assert pytest.approx(0.8 / 0.41) == analysis.reproduction_number(model, rates, start).R0
    run = fp.simulate(model, rates, start, np.arange(30))
    data = pd.DataFrame({"t": run.times, "I": run["I"].round()})
    problem = fp.Problem(
        model, data, time="t", observe=fp.Observe("I", "I"), initial=start,
        params=rates | {"beta": fp.Param(0.7)},
    )  # fmt: skip
    found = fp.over_time(fp.fit(problem), "Rt").table["estimate"].to_numpy()
    assert found == pytest.approx(0.8 / 0.41 * run["S"] / 1000, rel=1e-3)


def test_strata_are_read_and_run_by_chance():
    force = "S[a] * sum(C[a, b] * I[b], b)"
    model = fp.Model(
        equations={"S[a]": f"-{force}", "I[a]": f"{force} - g * I[a]"},
        strata={"a": ["x", "y"], "b": ["x", "y"]},
    )
    assert list(model.as_flows().flows) == ["S_to_I[x]", "S_to_I[y]", "from_I[x]", "from_I[y]"]
    given = {"C": [[0.02, 0.01], [0.01, 0.03]], "g": 0.5}, {"S": [30, 70], "I": 2}
    largest = max(np.linalg.eigvals(np.multiply([[0.04, 0.02], [0.02, 0.06]], [[32], [72]])))
    assert pytest.approx(largest) == analysis.reproduction_number(model, *given).R0
    with pytest.raises(fp.ModelError, match=r"model.as_flows\(\)"):
        fp.simulate(model, *given, [0, 5], fp.Gillespie())
    run = fp.simulate(model.as_flows(), *given, [0, 5], fp.Gillespie(), seed=1)
    assert run["incidence(S_to_I)"][1] == 100 - run["S"][1] > 0
