"""The default tolerances give up on rounding, and never on a trough."""

import re

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import solve_ivp

import fitpop as fp

FEW_STEPS = fp.Ode(max_steps=30_000)


def flows(*declarations, **more):
    return fp.Model(flows={f"f{at}": one for at, one in enumerate(declarations)}, **more)


# In each, M is fed by a difference that ends in rounding, and F magnifies that.
FADING = ("M ->: b * M", "-> F: 1e5 * M", "F ->: 25 * F")
ROUGH = {
    "total": (["-> X: 4 * (1 - X - Y) * (X + Y)", "Y -> X: Y", "-> M: 1 - X - Y"], 0.5, 0.1),
    "exponential": (["X -> Y: X / 10", "-> M: 1 - exp(-X)"], 1, 0),
    "saturation": (["X -> Y: X / 10", "-> M: 5 - 10 / (2 + X)"], 1, 0),
    "balance": (["X -> Y: X", "Y -> X: Y", "-> M: abs(X - Y)"], 1, 0.3),
}


@pytest.mark.parametrize("b", [3, 3000])
@pytest.mark.parametrize(("own", "x", "y"), ROUGH.values(), ids=ROUGH)
def test_a_state_that_fades_into_rounding_stalls_neither_a_run_nor_rest(own, x, y, b):
    model, start = flows(*own, *FADING), {"X": x, "Y": y, "M": 0, "F": 0}
    given = model, {"b": b}, start, [0, 1, 3, 10, 100, 1000]
    run, reference = (
        fp.simulate(*given, s) for s in (FEW_STEPS, fp.Ode("LSODA", rtol=1e-10, atol=1e-11))
    )
    np.testing.assert_allclose(run["F"], reference["F"], rtol=1e-6, atol=1e-7)
    rested = fp.Problem(
        model, pd.DataFrame({"t": [0, 10], "y": 0}), time="t", observe=fp.Observe("y", "X + F"),
        params={"b": b}, initial=start, steady_state=True,
    )  # fmt: skip
    assert rested.predict()["predicted"][0] == pytest.approx(reference["X"][-1], abs=1e-6)


@pytest.mark.parametrize("season", ["sin(t)", "tanh(300 * sin(t))", "abs(sin(t))"])
def test_an_epidemic_returns_on_time_from_a_trough_beside_rounding_and_stiffness(season):
    model = flows(
        f"S -> I: 5 * (1 + 0.2 * {season}) * S * I", "I -> R: I", "R -> S: R / 1000",
        "A -> B: 1e5 * A", "B -> A: 1e5 * B * (1 + S)", "-> M: abs(1 - S - R)", "M ->: 5 * M",
    )  # fmt: skip
    start, times = {"S": 0.999, "I": 1e-3, "R": 0, "A": 1, "B": 0, "M": 0}, [0, 220, 440]
    forcing = fp.Model(derived={"x": season})._derived["x"]

    def in_logarithms(t, y):
        s, i, r = y[0], np.exp(y[1]), y[2]
        force = 5 * (1 + 0.2 * forcing.evaluate({"t": t})) * s
        return [r / 1000 - force * i, force - 1, i - r / 1000]

    first = [0.999, np.log(1e-3), 0]
    tight = {"rtol": 1e-11, "atol": 1e-11, "max_step": 0.3}
    exact = solve_ivp(in_logarithms, (0, 440), first, "LSODA", times, **tight).y[1]
    assert exact[1] < np.log(1e-30) < exact[2]
    np.testing.assert_allclose(np.log(fp.simulate(model, {}, start, times)["I"]), exact, atol=1e-4)


def test_a_tiny_seed_from_an_event_is_followed():
    model = flows("-> I: I * (1 - I)", events={"seed": fp.Event(10, {"I": 1e-30})})
    assert fp.simulate(model, {}, {"I": 0}, [0, 70])["I"][-1] == pytest.approx(
        1e-30 * np.exp(60) / (1 + 1e-30 * np.exp(60)), rel=1e-5
    )


def test_what_is_empty_stays_so_under_the_stiff_method():
    model = flows("-> S: 1", "S ->: S", "S -> I: 3 * S * I", "I ->: I", "-> X: 1e6 * (S - X)")
    run = fp.simulate(model, {}, {"S": 0.2, "I": 0, "X": 0}, [0, 1, 100, 1e4], FEW_STEPS)
    assert not run["I"].any()


def test_a_decay_is_followed_as_far_as_an_output_can_show():
    model, solver = flows("X -> Y: k * X", "Y ->: Y"), fp.Ode(max_steps=3000)
    run = fp.simulate(model, {"k": [100, 1e5]}, {"X": 1, "Y": 0}, [0, 1], solver)
    assert run["X"][0, -1] == pytest.approx(np.exp(-100), rel=1e-5, abs=0)
    assert run["Y"][1, -1] == pytest.approx(np.exp(-1) / (1 - 1e-5), rel=1e-6)


@pytest.mark.slow
def test_a_large_model_that_cannot_arrive_gives_up_before_its_steps_are_spent():
    equations = {"x[a]": "v[a]", "v[a]": "-x[a]", "z[a]": "1e6 * (x[a] - z[a])"}
    given = fp.Model(strata={"a": range(25)}, equations=equations), {}, {"x": 1, "v": 0, "z": 1}
    with pytest.raises(fp.SolverError, match="raise max_steps") as failure:
        fp.simulate(*given, [0, 1e9])
    further = 1.2 * float(re.search("t = ([^,]+)", str(failure.value))[1])
    last = fp.simulate(*given, [0, further])["x[0]"][-1]
    assert last == pytest.approx(np.cos(further), abs=1e-4)


def test_too_short_a_max_step_is_named():
    table = pd.DataFrame({"t": [2, 4], "y": [35, 70]})
    observe = fp.Observe("y", "X", fp.noise.Poisson())
    for solver in (fp.Ode(max_step=1e-6), fp.LinearNoise(max_step=1e-6)):
        problem = fp.Problem(
            fp.models.death(), table, time="t", t0=0, observe=observe,
            params={"d": fp.Param(0.1)}, initial={"X": 80}, solver=solver,
        )  # fmt: skip
        with pytest.raises(fp.SolverError, match="Raise max_step, .* 4,000,000 steps"):
            problem.objective()
