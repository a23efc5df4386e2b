from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import fitpop as fp
from fitpop import models
from fitpop.analysis import critical_immunity, final_size, peak, reproduction_number, sweep

SIR, STAGED = models.sir(), models.staged_sir()
RATES = {"beta": 0.8, "gamma": 0.2, "N": 1}
START = {"S": 0.9, "I": 0.1, "R": 0}


def outbreak(model, infected):
    return dict.fromkeys(model.states, 0) | {"S": 1 - infected, model.states[1]: infected}


def sir_peak(R0, s, i):
    threshold = np.minimum(1 / R0, s)
    return i + s - threshold * (1 + np.log(s / threshold))


@pytest.mark.parametrize(
    ("model", "printed"),
    [
        (SIR, "0.429767 5.48666 0.017693 0.355312 0.302683"),
        (STAGED, "0.261312 7.21942 0.241829 0.126297 0.000000"),
    ],
)
def test_the_reference_epidemics(model, printed):
    top, end = (ask(model, RATES, outbreak(model, 0.1)) for ask in (peak, final_size))
    many, few = (
        critical_immunity(model, RATES, outbreak(model, infected), capacity=0.2).share
        for infected in (0.1, 0.025)
    )
    assert (
        f"{top.height:.6f} {top.time:.5f} {end.never_infected:.6f} {many:.6f} {few:.6f}" == printed
    )


def test_sir_matches_its_closed_forms_at_every_scale():
    rng = np.random.default_rng(1)
    beta, R0, N, i = 10 ** rng.uniform([-2, -1, 0, -8], [2, 2, 9, -0.5], (300, 4)).T
    s = (1 - i) * rng.uniform(0.3, 1, 300)
    args = SIR, {"beta": beta, "gamma": beta / R0, "N": N}
    args += ({"S": s * N, "I": i * N, "R": (1 - s - i) * N},)
    top, end = peak(*args), final_size(*args)
    np.testing.assert_allclose(top.height / N, sir_peak(R0, s, i), rtol=1e-7)
    np.testing.assert_array_equal(top.time > 0, R0 * s > 1)
    np.testing.assert_allclose(reproduction_number(*args).R0, R0, rtol=1e-10)

    def balance(z, R0, s, i):
        return z + s * np.expm1(-R0 * (z + i))

    size = [brentq(balance, 0, 1, each, xtol=1e-18) for each in zip(R0, s, i, strict=True)]
    np.testing.assert_allclose(end.infections / N, size, rtol=1e-7, atol=1e-13)
    np.testing.assert_allclose(end.never_infected / N, s * np.exp(-R0 * (size + i)), rtol=1e-6)


def test_critical_immunity_brings_the_closed_form_to_capacity():
    R0 = np.random.default_rng(2).uniform(2, 15, 40)
    share = critical_immunity(SIR, RATES | {"beta": 0.2 * R0}, START, capacity=0.15).share
    np.testing.assert_allclose(sir_peak(R0, 0.9 - share, 0.1), 0.15, rtol=1e-7)


def test_the_peak_of_an_expression_is_located():
    def rates(t, y):
        return -0.8 * y[0] * y[1], y[1] * (0.8 * y[0] - 0.2)

    def turns(t, y):
        return np.dot(y[::-1], rates(t, y))

    exact = solve_ivp(rates, (0, 20), [0.9, 0.1], "DOP853", events=turns, rtol=1e-12, atol=1e-14)
    top = peak(SIR, RATES, START, of="beta * S * I / N")
    assert top.time == pytest.approx(exact.t_events[0][0], rel=1e-8)
    assert top.height == pytest.approx(0.8 * exact.y_events[0][0].prod(), rel=1e-8)


def test_a_lockdown_makes_the_peak_and_its_end_a_higher_one():
    model = fp.Model(
        flows={
            "infection": "S -> I: (0 if t > 1 and t < lifted else 0.8) * S * I",
            "recovery": "I -> R: 0.2 * I",
        }
    )
    _, s, i, _ = fp.simulate(SIR, RATES, START, [0, 1]).to_frame().iloc[-1]
    during = peak(model, {"lifted": 200}, START, duration=100)
    assert (during.height, during.time) == pytest.approx((i, 1))
    # I is down to 1e-18 when the lockdown ends, and the run looks as if it were over.
    after = peak(model, {"lifted": 200}, START)
    assert after.height == pytest.approx(sir_peak(4, s, 0), rel=1e-6)
    assert after.time > 200


def test_a_stiff_model_has_the_peak_of_its_slow_limit():
    top = peak(models.seir(), RATES | {"sigma": 1e7}, START | {"E": 0})
    assert (top.height, top.time) == pytest.approx((0.429767, 5.48666), rel=2e-6)


@pytest.mark.parametrize(
    ("ask", "reason"),
    [
        (lambda: peak(models.sis()), "rises towards its limit"),
        (lambda: peak(SIR, of="R"), "rises towards its limit"),
        (lambda: peak(SIR, duration=5), "highest at the end"),
        (lambda: peak(models.birth_death(), {"b": 2, "d": 1}, of="X"), "X grows without bound"),
        (lambda: final_size(models.sis()), "S is replenished"),
        (lambda: final_size(models.sir_demography()), "S is replenished"),
        (lambda: critical_immunity(SIR, RATES, START, capacity=0.05), "No immunity is enough"),
        (lambda: reproduction_number(models.si()), "an infection never ends"),
    ],
)
def test_a_question_without_an_answer_gets_the_reason(ask, reason):
    result = ask()
    names = result.to_frame().columns.drop("reason")
    assert [getattr(result, name) for name in names] == [None] * len(names)
    assert reason in result.reason
    assert reason in repr(result)


def test_everyone_is_infected_without_recovery():
    assert final_size(models.si()).never_infected == 0


def test_the_standard_demographic_cases():
    params = {"beta": [0.5, 0.2, 0.8, 0.8], "gamma": [0.8, 0.04, 0.4, 0.7], "N": 1000}
    R0 = reproduction_number(models.sir_demography(), params | {"mu": [0.4, 0.01, 0.01, 0.01]}).R0
    assert R0.round(5).tolist() == [0.41667, 4, 1.95122, 1.12676]


@pytest.mark.parametrize("name", ["sis", "sirs", "seir", "sir_demography", "staged_sir"])
def test_the_next_generation_matrix_gives_the_declared_r0(name):
    model, rng = models.catalogue()[name](), np.random.default_rng(3)
    params = {each: 10 ** rng.uniform(-2, 1, 20) for each in model.parameters}
    expected = model._derived["R0"].evaluate(params)
    np.testing.assert_allclose(reproduction_number(model, params).R0, expected, rtol=1e-7)


def test_r0_of_hosts_and_vectors_far_from_their_equilibrium():
    model = fp.Model(
        flows={
            "bite": "S -> I: a * S * Iv / 1000",
            "recovery": "I -> S: gamma * I",
            "hatching": "-> Sv: lambda",
            "feeding": "Sv -> Iv: β * Sv * I / 1000",
            "death": "Sv ->: E * Sv",
            "death_v": "Iv ->: E * Iv",
        }
    )
    params = {"a": 0.15, "β": 0.12, "gamma": 0.1, "E": 0.12, "lambda": 600}
    found = reproduction_number(model, params, {"S": 990, "I": 10, "Sv": 100, "Iv": 0})
    assert pytest.approx(np.sqrt(0.15 * 0.12 * 5 / (0.1 * 0.12)), rel=1e-7) == found.R0


def test_plain_equations_with_awkward_names():
    model = fp.Model(
        equations={
            "S": "-β * S * I",
            "E": "β * S * I - lambda * E",
            "I": "lambda * E - gamma * I",
            "R": "gamma * I",
        }
    )
    params, start = {"β": 0.8, "lambda": 0.3, "gamma": 0.2}, START | {"E": 0}
    # A latent period changes neither the final size nor the peak of all who are infected.
    assert round(final_size(model, params, start).never_infected, 6) == 0.017693
    assert round(peak(model, params, start, of="E + I").height, 6) == 0.429767
    assert round(critical_immunity(model, params, start, of="E + I", capacity=0.2).share, 6) == (
        0.355312
    )
    healthy = {"S": 1, "E": 0, "I": 0, "R": 0}
    named = {"infections": {"E": "β * S * I"}, "infected": ["E", "I"]}
    assert pytest.approx(4) == reproduction_number(model, params, healthy, **named).R0
    assert pytest.approx(4) == reproduction_number(model, params, start).R0


def test_final_size_counts_every_way_into_infection_and_no_other():
    model = fp.Model(
        flows={
            "contact": "S -> I: beta * S * I",
            "import": "S -> I: imported * S",
            "vaccination": "S -> V: v * S",
            "breakthrough": "V -> I: leak * V * I",
            "loss": "V -> X: 0.05 * V",
            "recovery": "I -> R: 0.2 * I",
        }
    )
    params = {"beta": 0.8, "imported": 0.01, "v": 0.1, "leak": 0.3}
    start = START | {"V": 0, "X": 0}
    end = fp.simulate(model, params, start, [0, 2000]).to_frame().iloc[-1]
    found = final_size(model, params, start)
    assert (found.infections, found.never_infected) == pytest.approx((end.R - 0.1, end.X))
    with pytest.raises(fp.SettingError, match="V can still be infected"):
        final_size(model, params, start, susceptible="S")


def test_a_given_force_of_infection_infects():
    model = fp.Model(flows={"infection": "S -> I: lambda * S"})
    assert final_size(model, {"lambda": 2}, {"S": 9, "I": 1}).infections == 9


def test_a_sweep_is_tidy_and_the_same_on_any_executor():
    over = {"beta": np.linspace(0.1, 1, 40), "S": np.linspace(0.1, 0.9, 30)}
    table = sweep(peak, SIR, over, RATES, START)
    assert list(table) == ["beta", "S", "height", "time", "reason"]
    assert table.S[:30].tolist() == over["S"].tolist()
    np.testing.assert_allclose(table.height, sir_peak(table.beta / 0.2, table.S, 0.1), rtol=1e-8)
    with ThreadPoolExecutor(3) as threads:
        pd.testing.assert_frame_equal(table, sweep(peak, SIR, over, RATES, START, executor=threads))


def test_a_sweep_over_prior_immunity():
    table = sweep(peak, SIR, {"v": [0, 0.3, 0.8]}, RATES, {"S": "0.9 - v", "I": 0.1, "R": "v"})
    np.testing.assert_allclose(table.height, sir_peak(4, 0.9 - table.v, 0.1))


def test_a_sweep_outlives_a_member_that_fails():
    table = sweep(peak, SIR, {"gamma": [0.2, -0.1]}, RATES, START)
    assert table.height.isna().tolist() == [False, True]
    assert "R falls below zero" in table.reason[1]
    with pytest.raises(fp.SolverError, match="R falls below zero"):
        peak(SIR, RATES | {"gamma": -0.1}, START)


def test_a_sweep_takes_a_measure_of_ones_own():
    def left(model, params, initial, *, at):
        return {"left": fp.simulate(model, params, initial, [0, at])["X"][:, -1]}

    table = sweep(left, models.death(), {"d": [0.5, 1]}, at=2)
    np.testing.assert_allclose(table.left, 25 * np.exp(-2 * table.d), rtol=1e-6)


@pytest.mark.parametrize(
    ("ask", "message"),
    [
        (lambda: peak(SIR, of="J"), "Unknown state or parameter 'J'"),
        (lambda: peak(SIR, of="beta"), "must involve a state"),
        (lambda: peak(models.death()), "Say what to measure"),
        (lambda: peak(models.sir), "Call it"),
        (lambda: peak(fp.Model(equations={"I": "sin(t)"}), {}, {"I": 1}), "Give a duration"),
        (lambda: critical_immunity(SIR, capacity=-1), "capacity must be positive"),
        (lambda: final_size(SIR, susceptible="s"), "Did you mean 'S'"),
        (lambda: reproduction_number(models.death()), "No flow of death is seen"),
        (lambda: sweep(peak, SIR, {"bta": [1]}), "Did you mean 'beta'"),
        (lambda: sweep(peak, SIR, {}), "over must name"),
        (lambda: sweep(peak, SIR, {"beta": [1]}, RATES | {"N": [1, 2]}), "N has several values"),
    ],
)
def test_bad_input_is_named(ask, message):
    with pytest.raises(fp.FitpopError, match=message):
        ask()


def declared(*flows):
    return fp.Model(flows={f"f{index}": flow for index, flow in enumerate(flows)})


@pytest.mark.parametrize(
    ("flows", "initial", "expected"),
    [
        (
            ["S -> I: 2e-5 * S * V", "I -> 100 V: I", "V ->: 5 * V"],
            {"S": 10_000, "I": 0, "V": 5000},
            2e-5 * 10_000 * 100 / 5,
        ),
        (
            ["S -> C + I: 3 * S * I / 100", "I -> S: I"],
            {"S": 90, "I": 10, "C": 40},
            3,
        ),
        (
            ["S -> I: 3 * S * I / 100", "I -> R + C: I"],
            {"S": 80, "I": 10, "R": 10, "C": 10},
            3,
        ),
        (
            ["S -> I: 3 * S * I / 100", "S -> V: S * I / 100", "I -> R: I"],
            {"S": 99, "I": 1, "R": 0, "V": 0},
            3,
        ),
    ],
    ids=["virions", "tally of cases", "tally of recoveries", "reactive vaccination"],
)
def test_r0_takes_germs_and_tallies_for_neither_hosts_nor_cases(flows, initial, expected):
    found = reproduction_number(declared(*flows), {}, initial).R0
    assert found == pytest.approx(expected, rel=1e-9)


def test_r0_refuses_to_leave_out_a_state_that_infection_passes_through():
    with pytest.raises(fp.SettingError, match=r"through I.*infected=\['E', 'I'\]"):
        reproduction_number(models.seir(), infected="E")
    relapsing = declared(
        "S -> I: 3 * S * I", "R -> I: R * I", "I -> R: 2 * I", "R -> I: R", "R -> S: 3 * R"
    )
    setting = relapsing, {}, {"S": 0.9, "I": 0.1, "R": 0}
    with pytest.raises(fp.SettingError, match=r"through R.*infected=\['I', 'R'\]"):
        reproduction_number(*setting)
    # Each spell causes 3 / 2 cases, and one in four is followed by another.
    found = reproduction_number(*setting, infected=["I", "R"]).R0
    assert found == pytest.approx(3 / 2 / (1 - 1 / 4))


@pytest.mark.parametrize(
    "flows",
    [
        ["S -> I: 3 * S * I", "S -> R: S * I"],
        ["S -> I: 3 * S * I", "S ->: S * I"],
        ["S -> I: 3 * S", "S -> R: S"],
    ],
)
def test_final_size_warns_of_an_exit_that_may_be_no_infection(flows):
    with pytest.warns(fp.FitpopWarning) as caught:
        result = final_size(declared(*flows, "I -> R: I"), {}, START)
    assert "'f1' as an infection" in str(caught[-1].message)
    assert "f1" in str(result)


@pytest.mark.parametrize(
    ("measure", "option"),
    [
        (final_size, "susceptible"),
        (reproduction_number, "infected"),
        (reproduction_number, "infections"),
    ],
)
@pytest.mark.parametrize("value", [3, [["I"]]])
def test_what_is_no_name_is_refused(measure, option, value):
    with pytest.raises(fp.SettingError, match="Unknown"):
        measure(SIR, **{option: value})


@pytest.mark.parametrize(
    "declaration",
    [
        {"flows": {"in": "D -> S: a * D * S", "out": "S -> I: b * S"}},
        {"equations": {"D": "-a * D * S", "S": "a * D * S - b * S", "I": "b * S"}},
    ],
)
def test_states_are_told_by_their_flows_and_not_by_their_names(declaration):
    given = fp.Model(**declaration), {"a": 0.8, "b": 0.2}, {"D": 0.9, "S": 0.1, "I": 0}
    assert round(peak(*given).height, 6) == 0.429767
    assert round(final_size(*given).never_infected, 6) == 0.017693
    with pytest.warns(fp.FitpopWarning, match="it is D that gets infected"):
        critical_immunity(*given, capacity=0.5, immune="I")
