import functools
import math
import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import fitpop as fp

CITY = {"beta": 0.9, "gamma": 0.86, "mu": 1 / 5475, "N": 769_454}
OUTBREAK = {"S": 769_443, "I": 11, "R": 0}


def by_hand(step, steps, beta, gamma, mu, N):
    phi = math.expm1(mu * step) / mu if mu else step
    s, i, r = OUTBREAK.values()
    for _ in range(steps):
        s = (s + phi * mu * N) / (1 + phi * (beta * i / N + mu))
        i = (i + phi * beta * s * i / N) / (1 + phi * (gamma + mu))
        r = (r + phi * gamma * i) / (1 + phi * mu)
    return [s, i, r]


def ends(run):
    return np.array([run[state][..., -1] for state in run.states])


@pytest.mark.parametrize("mu", [1 / 5475, 0.3, 0])
@pytest.mark.parametrize("step", [7, 0.1])
def test_the_generated_step_is_the_published_scheme(step, mu):
    params = CITY | {"mu": mu}
    run = fp.simulate(fp.models.sir_demography(), params, OUTBREAK, [0, 70, 210], fp.Mickens(step))
    assert ends(run) == pytest.approx(by_hand(step, round(210 / step), **params), rel=1e-10)


@pytest.mark.parametrize("members", [1, 3, 70])
def test_each_member_of_an_ensemble_is_its_own_run(members):
    betas = np.linspace(0.5, 2, members)
    model, params = fp.models.sir_demography(), CITY | {"beta": betas}
    run = fp.simulate(model, params, OUTBREAK, [0, 7, 21], fp.Mickens(0.1))
    assert run["I"].shape == (members, 3)
    expected = [by_hand(0.1, 210, **CITY | {"beta": beta}) for beta in betas]
    np.testing.assert_allclose(ends(run).T, expected, rtol=1e-11)


def second_order_by_hand(h, steps, beta, gamma, mu, N):
    s, i, r = OUTBREAK.values()
    for _ in range(steps):
        s1 = (s + h * mu * N) / (1 + h * (beta * i / N + mu))
        i1 = (i + h * beta * s1 * i / N) / (1 + h * (gamma + mu))
        r1 = (r + h * gamma * i1) / (1 + h * mu)
        infection = h * beta * (s * i + s1 * i1) / (2 * N * s1)
        of_s, of_i, of_r = (h * (y + y1) / (2 * y1) for y, y1 in ((s, s1), (i, i1), (r, r1)))
        s = (s + h * mu * N) / (1 + infection + mu * of_s)
        i = (i + infection * s) / (1 + (gamma + mu) * of_i)
        r = (r + gamma * of_i * i) / (1 + mu * of_r)
    return [s, i, r]


@pytest.mark.parametrize("members", [1, 70])
def test_the_second_order_step_is_the_published_scheme(members):
    betas = np.linspace(0.5, 2, members)
    model, params = fp.models.sir_demography(), CITY | {"beta": betas}
    run = fp.simulate(model, params, OUTBREAK, [0, 7, 21], fp.Mickens(0.5, order=2))
    expected = [second_order_by_hand(0.5, 42, **CITY | {"beta": beta}) for beta in betas]
    np.testing.assert_allclose(ends(run).T, expected, rtol=1e-11)


def test_the_second_order_holds_from_empty_states_with_time_in_a_rate_and_for_counts():
    flows = {"in": "-> A: 1 + sin(t)", "on": "A -> B: k * A", "out": "B -> C: B^2 if t > 1 else 0"}
    model, times = fp.Model(flows=flows), [0, 1, 2, 3]
    given = (
        model,
        {"k": fp.Covariate([0, 3], [1, 2], between="linear")},
        dict.fromkeys("ABC", 0),
        times,
    )
    exact = fp.simulate(*given, fp.Ode("DOP853", rtol=1e-12))["C"]
    coarse, fine = (fp.simulate(*given, fp.Mickens(step, order=2)) for step in (2e-3, 1e-3))
    errors = [np.abs(run["C"] - exact).max() for run in (coarse, fine)]
    assert math.log2(errors[0] / errors[1]) == pytest.approx(2, abs=0.05)
    np.testing.assert_allclose(np.cumsum(fine["incidence(out)"]), fine["C"], rtol=1e-11)


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"order": 3}, "order of Mickens is 3, above the limit of 2"),
        ({"order": "2"}, "order of Mickens must be a whole number"),
        ({"order": 2, "phi": "1 - exp(-h)"}, "order 2 takes no phi"),
    ],
)
def test_an_order_that_does_not_exist_is_refused(settings, cause):
    with pytest.raises(fp.SettingError, match=cause):
        fp.Mickens(0.1, **settings)


def test_an_uneven_gap_is_split_evenly_and_reported():
    with pytest.warns(fp.FitpopWarning, match="steps of 1.75"):
        run = fp.simulate(fp.models.sir_demography(), CITY, OUTBREAK, [0, 7], fp.Mickens(2))
    assert ends(run) == pytest.approx(by_hand(1.75, 4, **CITY), rel=1e-12)
    assert len(run.warnings) == 1


@pytest.mark.parametrize("order", [1, 2])
def test_the_equilibrium_is_the_equations_at_any_step(order):
    params = {"beta": 0.8, "gamma": 0.4, "mu": 0.01, "N": 1000}
    r0 = 0.8 / 0.41
    endemic = {"S": 1000 / r0, "I": 10 * (r0 - 1) / 0.8, "R": 400 * (r0 - 1) / 0.8}
    solver = fp.Mickens(50, order=order)
    run = fp.simulate(fp.models.sir_demography(), params, endemic, [0, 500], solver)
    assert ends(run) == pytest.approx(list(endemic.values()), rel=1e-12)


LAWS = ("{k} * {a}", "{k} * {a} * {b}", "{k} * {a} / (1 + {b})", "{k} * {a}^2", "min({k} * {a}, 3)")


@functools.cache
def random_model(seed):
    """Transfers between random states, over a ring that guarantees a cycle."""
    rng = np.random.default_rng(seed)
    states = [f"x{index}" for index in range(rng.integers(2, 7))]
    routes = list(zip(states, np.roll(states, 1), strict=True))
    routes += [rng.choice(states, 2, replace=False) for _ in range(rng.integers(1, 6))]
    flows = {
        f"f{index}": f"{a} -> {b}: "
        + rng.choice(LAWS).format(k=f"k{index}", a=a, b=rng.choice(states))
        for index, (a, b) in enumerate(routes)
    }
    return fp.Model(states, flows)


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2])
@given(st.integers(0, 5), st.floats(-3, 3), st.data())
def test_random_models_stay_positive_and_keep_their_total(order, seed, exponent, data):
    model, step = random_model(seed), 10.0**exponent
    params = {name: 10 ** data.draw(st.floats(-4, 4)) for name in model.parameters}
    initial = {state: data.draw(st.just(0) | st.floats(1e-6, 1e6)) for state in model.states}
    run = fp.simulate(model, params, initial, step * np.arange(30), fp.Mickens(step, order=order))
    states = np.array([run[state] for state in model.states])
    assert states.min() >= 0
    np.testing.assert_allclose(states.sum(axis=0), sum(initial.values()), rtol=1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("seed", range(6))
def test_random_models_show_the_order(seed, order):
    model, rng = random_model(seed), np.random.default_rng(seed)
    params = {name: rng.uniform(0.2, 1) for name in model.parameters}
    initial = {state: rng.uniform(0.2, 2) for state in model.states}

    def slopes(_, y):
        names = params | dict(zip(model.states, y, strict=True))
        change = dict.fromkeys(model.states, 0.0)
        for text in model.flows.values():
            route, rate = text.split(":")
            for state, sign in zip(route.split(" -> "), (-1, 1), strict=True):
                change[state] += sign * eval(rate.replace("^", "**"), names)
        return list(change.values())

    exact = solve_ivp(slopes, (0, 1), list(initial.values()), rtol=1e-12, atol=1e-12).y[:, -1]
    coarse, fine = (
        np.abs(ends(fp.simulate(model, params, initial, [0, 1], solver)) - exact).max()
        for solver in (fp.Mickens(2e-3, order=order), fp.Mickens(1e-3, order=order))
    )
    assert math.log2(coarse / fine) == pytest.approx(order, abs=0.02)


@pytest.mark.parametrize(
    ("declaration", "cause"),
    [
        ({"equations": {"A": "-B", "B": "A"}}, "the term 'B' takes from A.*Use fp.Ode"),
        ({"flows": {"pairing": "A + B ->: A * B"}}, "consumes both A and B.*Use fp.Ode"),
        ({"flows": {"campaign": "A -> B: 5 if 3 < t < 3.01 else 0"}}, "goes on when A is empty"),
    ],
)
@pytest.mark.parametrize("order", [1, 2])
def test_a_model_outside_the_guarantees_is_refused(declaration, cause, order):
    solver = fp.Mickens(1, order=order)
    with pytest.raises(fp.ModelError, match=cause):
        fp.simulate(fp.Model(**declaration), {}, {"A": 1, "B": 1}, [0, 5], solver)


def test_memory_does_not_grow_with_the_steps():
    def peak(step):
        tracemalloc.start()
        fp.simulate(fp.models.sir_demography(), CITY, OUTBREAK, [0, 210], fp.Mickens(step))
        _, highest = tracemalloc.get_traced_memory()
        tracemalloc.stop()
        return highest

    peak(1)
    assert peak(1e-4) < 2 * peak(1)
