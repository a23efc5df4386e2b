"""The compiled stiff method, against published values, closed forms and SciPy."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.linalg import expm

import fitpop as fp
from fitpop.solvers._deterministic.propagator import Propagator

ROBERTSON = fp.Model(
    flows={"a": "A -> B: k1 * A", "b": "B -> C: k2 * B^2", "c": "B -> A: k3 * B * C"}
)
RATES, START = {"k1": 0.04, "k2": 3e7, "k3": 1e4}, {"A": 1, "B": 0, "C": 0}
VAN_DER_POL = fp.Model(equations={"x": "v", "v": "mu * (1 - x^2) * v - x"})
BINDING = {"on": "F -> B: on * F", "off": "B -> F: off * B", "loss": "F -> : k * F"}
DOSED = fp.Model(
    flows=BINDING,
    events={
        "dose": fp.Event(["when"], {"F": "F + 1"}),
        "top_up": fp.Event("F + B < least", {"B": "B + 0.5"}),
    },
)
DOSING = {"on": 3e6, "off": 1e6, "k": 0.4, "when": 4.5, "least": 0.3}
# The explicit method alone would need millions of steps for each of these problems.
FEW_STEPS = fp.Ode(max_steps=30_000)


def derivatives(model, params, initial, times, solver):
    """By the logarithm of each parameter: by parameter, state and time."""
    p = np.array([params[name] for name in model.parameters])
    start = np.zeros((1, 1 + len(p), len(model.states)))
    start[0, 0] = [initial[name] for name in model.states]
    solved = Propagator(model, solver, times).run(np.vstack([p, np.diag(p)])[None], start, {})
    assert not solved.failed.any()
    return solved.values[1:, :, :, 0]


def differences(model, params, initial, times, solver, step=1e-5):
    def run(name, factor):
        moved = params | {name: params[name] * np.exp(factor)}
        run = fp.simulate(model, moved, initial, times, solver)
        return np.array([run[state] for state in model.states])

    return np.array([(run(n, step) - run(n, -step)) / (2 * step) for n in model.parameters])


def test_robertson_has_the_values_of_the_test_set():
    # Mazzia and Magherini, Test Set for Initial Value Problem Solvers.
    run = fp.simulate(ROBERTSON, RATES, START, [0, 1e11], FEW_STEPS)
    published = [0.2083340149701255e-7, 0.8333360770334713e-13, 0.9999999791665050]
    assert [run[state][-1] for state in "ABC"] == pytest.approx(published, rel=1e-6, abs=0)


def test_van_der_pol_changes_method_both_ways_and_has_the_values_of_the_test_set():
    run = fp.simulate(VAN_DER_POL, {"mu": 1000}, {"x": 2, "v": 0}, [0, 2000], FEW_STEPS)
    published = [0.1706167732170469e1, -0.8928097010248125e-3]
    assert [run["x"][-1], run["v"][-1]] == pytest.approx(published, rel=1e-6)


def test_stiff_derivatives_are_those_of_scipys_differences():
    times = np.append(0, np.logspace(-3, 4, 8))
    ours = derivatives(ROBERTSON, RATES, START, times, FEW_STEPS)
    tight = fp.Ode("LSODA", rtol=1e-12, atol=1e-18)
    theirs = differences(ROBERTSON, RATES, START, times, tight, 1e-4)
    scale = np.abs(theirs).max(axis=2, keepdims=True)
    np.testing.assert_allclose(ours / scale, theirs / scale, atol=1e-6)


@pytest.mark.slow
def test_stiff_derivatives_follow_events_whose_times_move():
    given = DOSED, DOSING, {"F": 1, "B": 0}, np.linspace(0, 40, 9)
    tight = fp.Ode("LSODA", rtol=1e-12, atol=1e-14)
    run, reference = fp.simulate(*given, FEW_STEPS), fp.simulate(*given, tight)
    assert np.diff(run["B"][2:]).max() > 0
    np.testing.assert_allclose(run["B"], reference["B"], rtol=1e-7)
    np.testing.assert_allclose(
        derivatives(*given, FEW_STEPS), differences(*given, tight, 1e-4), atol=2e-6
    )


@settings(max_examples=40)
@given(st.floats(-2, 9), st.floats(-2, 9), st.floats(-2, 0))
def test_a_linear_model_follows_its_matrix_exponential_at_any_stiffness(on, off, k):
    on, off, k = 10**on, 10**off, 10**k
    params = {"on": on, "off": off, "k": k, "when": 99, "least": -1}
    run = fp.simulate(DOSED, params, {"F": 1, "B": 0}, [0, 1, 5])
    matrix = np.array([[-on - k, off], [on, -off]])
    for place, t in enumerate(run.times):
        exact = expm(matrix * t)[:, 0]
        # The exponential of a stiff matrix has its own rounding.
        assert [run["F"][place], run["B"][place]] == pytest.approx(exact, rel=1e-5, abs=1e-12)


def test_each_member_of_an_ensemble_is_as_if_alone_whether_stiff_or_not():
    mus, times = [0.5, 1000, 3, 200], np.linspace(0, 500, 11)
    together = fp.simulate(VAN_DER_POL, {"mu": mus}, {"x": 2, "v": 0}, times)["x"]
    for member, mu in enumerate(mus):
        alone = fp.simulate(VAN_DER_POL, {"mu": mu}, {"x": 2, "v": 0}, times)["x"]
        np.testing.assert_array_equal(together[member], alone)


def test_the_first_stiff_run_of_a_process_is_like_the_later_ones(monkeypatch):
    from fitpop.solvers._deterministic import rates

    given = DOSED, DOSING, {"F": 1, "B": 0}, np.linspace(0, 40, 9)
    monkeypatch.setattr(rates, "_loaded", {})
    fp.simulate(VAN_DER_POL, {"mu": 1}, {"x": 2, "v": 0}, [0, 100])
    assert not rates.stiff_method(load=False)
    first = fp.simulate(*given)["B"]
    assert rates.stiff_method(load=False)
    np.testing.assert_array_equal(first, fp.simulate(*given)["B"])


def test_a_curve_may_turn_stiffness_on_and_off():
    params = RATES | {"k2": fp.Steps([3e7, 1e-2, 3e9], at=[30, 60])}
    given = ROBERTSON, params | {"k3": 1e3}, START, np.linspace(0, 1000, 11)
    reference = fp.simulate(*given, fp.Ode("LSODA", rtol=1e-12, atol=1e-18))
    np.testing.assert_allclose(fp.simulate(*given, FEW_STEPS)["B"], reference["B"], rtol=1e-6)


def test_a_saturated_rate_does_not_take_its_source_past_zero():
    model = fp.Model(flows={"use": "S ->: 10 * S / (K + S)", "supply": "-> S: 1"})
    run = fp.simulate(model, {"K": 1e-7}, {"S": 20}, [0, 1, 10], FEW_STEPS)
    assert run["S"] == pytest.approx([20, 11, 1e-7 / 9], rel=1e-6, abs=0)


def test_a_stiff_model_that_runs_out_of_steps_says_so():
    with pytest.raises(fp.SolverError, match="ran out of steps"):
        fp.simulate(VAN_DER_POL, {"mu": 1000}, {"x": 2, "v": 0}, [0, 1e7], FEW_STEPS)


def oscillator_fit(solver):
    times = np.linspace(0, 3000, 101)
    x = fp.simulate(VAN_DER_POL, {"mu": 1000}, {"x": 2, "v": 0}, times, fp.Ode(rtol=1e-12))["x"]
    table = pd.DataFrame({"t": times, "x": x + np.random.default_rng(1).normal(0, 1e-4, len(x))})
    problem = fp.Problem(
        VAN_DER_POL, table, time="t", observe=[fp.Observe("x", "x")], solver=solver,
        params={"mu": fp.Param(999, 1, 1e4)}, initial={"x": 2, "v": 0},
    )  # fmt: skip
    return fp.fit(problem)


@pytest.mark.parametrize("rtol", [1e-8, 1e-6])
def test_a_fit_stops_at_the_minimum_despite_the_solvers_noise(rtol):
    fit = oscillator_fit(fp.Ode(rtol=rtol))
    assert fit.converged
    assert fit.starts[0].evaluations < 200
    assert abs(fit.params["mu"] - 1000) < 3 * fit.stderr["mu"] < 0.02


def test_a_fit_that_the_solvers_noise_defeats_stops_and_says_so():
    with pytest.warns(fp.FitpopWarning) as caught:
        fit = oscillator_fit(fp.Ode(rtol=1e-5))
    assert not fit.converged
    assert fit.starts[0].evaluations < 300
    assert any("Tighten the solver's rtol" in str(one.message) for one in caught)


def test_groups_of_any_stiffness_are_fitted_together():
    times, truth = np.append(0, np.logspace(-3, 4, 15)), {"mild": 30, "stiff": 3e7}
    runs = {n: fp.simulate(ROBERTSON, RATES | {"k2": k2}, START, times) for n, k2 in truth.items()}
    table = pd.concat(
        pd.DataFrame({"t": times, "batch": name, "A": run["A"]}) for name, run in runs.items()
    )
    table["k2"] = table["batch"].map(truth)
    params = {"k1": fp.Param(0.1, 0), "k2": "k2", "k3": fp.Param(5e3, 0)}
    problem = fp.Problem(
        ROBERTSON, table, time="t", by="batch", observe=[fp.Observe("A", "A")], params=params,
        initial=START, solver=FEW_STEPS,
    )  # fmt: skip
    assert fp.fit(problem).params == pytest.approx({"k1": 0.04, "k3": 1e4}, rel=1e-5)


def test_the_linear_noise_likelihood_of_a_fast_stage_is_that_of_its_limit():
    table = pd.DataFrame({"t": [1, 2, 3, 4], "left": [610, 362, 230, 131]})

    def likelihood(flows, initial):
        problem = fp.Problem(
            fp.Model(flows=flows), table, time="t", t0=0, params={"k": fp.Param(0.5, 0)},
            observe=[fp.Observe("left", "A", fp.noise.Normal(5))], initial=initial,
            solver=fp.LinearNoise(),
        )  # fmt: skip
        return problem._objective.linearise(problem._objective.start)

    limit = likelihood({"loss": "A ->: k * A"}, {"A": 1000})
    stiff = likelihood({"loss": "A -> B: k * A", "on": "B ->: 1e9 * B"}, {"A": 1000, "B": 0})
    assert [stiff.value, *stiff.gradient] == pytest.approx([limit.value, *limit.gradient], rel=1e-6)


@pytest.mark.parametrize(
    ("rate", "pulses"),
    [
        ("k * x", False),
        ("x * exp(-k * t) - 2 * exp(-k * t) / x", False),
        ("exp(-(t - 5)^2)", True),
        ("exp(k * t) / (1 + exp(k * t))^2", True),
        ("exp(-k * t) - exp(-2 * k * t)", True),
        ("t * exp(-t)", True),
        ("sin(t)", True),
    ],
)
def test_steps_are_capped_only_where_time_could_make_a_pulse(rate, pulses):
    assert fp.Model(equations={"x": rate})._may_pulse is pulses
