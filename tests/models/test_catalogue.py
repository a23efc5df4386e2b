import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import solve_ivp

import fitpop as fp
from fitpop import models


def staged(S, I1, I2, I3, R, beta, gamma, N):
    force, k = beta * (0.25 * I1 + I2 + 0.05 * I3) / N, 3 * gamma
    return -force * S, force * S - k * I1, k * (I1 - I2), k * (I2 - I3), k * I3


# Each model's equations, written apart from its declaration.
EQUATIONS = {
    "si": lambda s, i, beta, N: (-beta * s * i / N, beta * s * i / N),
    "sis": lambda s, i, beta, gamma, N: (i * (gamma - beta * s / N), i * (beta * s / N - gamma)),
    "sir": lambda s, i, r, beta, gamma, N: (
        -beta * s * i / N, i * (beta * s / N - gamma), gamma * i,
    ),
    "sirs": lambda s, i, r, beta, gamma, omega, N: (
        omega * r - beta * s * i / N, i * (beta * s / N - gamma), gamma * i - omega * r,
    ),
    "seir": lambda s, e, i, r, beta, gamma, sigma, N: (
        -beta * s * i / N, beta * s * i / N - sigma * e, sigma * e - gamma * i, gamma * i,
    ),
    "sir_demography": lambda s, i, r, beta, gamma, mu, N: (
        mu * (N - s) - beta * s * i / N, i * (beta * s / N - gamma - mu), gamma * i - mu * r,
    ),
    "staged_sir": staged,
    "logistic": lambda X, r, K: (r * X * (1 - X / K),),
    "lotka_volterra": lambda x, y, alpha, beta, gamma, delta: (
        x * (alpha - beta * y), y * (delta * x - gamma),
    ),
    "lotka_volterra_scaled": lambda x, y, p: (p * x * (1 - y), y * (x - 1) / p),
    "lotka_volterra_logistic": lambda x, y, p, q: (p * x * (1 - y - q * x), y * (x - 1) / p),
    "laser": lambda f, a, R, B, alpha, beta: (f * (B * a - alpha), R - a * (beta + B * f)),
    "laser_scaled": lambda F, A, p, r: (F * (A - 1) / p, r - p * A * (F + 1)),
    "death": lambda X, d: (-d * X,),
    "birth_death": lambda X, b, d: ((b - d) * X,),
    "lotka_volterra_stochastic": lambda x, y, alpha, beta: (
        alpha * x * (1 - y / 50), beta * y * (x / 200 - 1),
    ),
}  # fmt: skip


def start_of(model):
    # This example rests at its equilibrium, where no rate shows.
    if model.name == "lotka_volterra_stochastic":
        return {"prey": 300, "predator": 40}
    return model.example.initial


@pytest.mark.parametrize("name", models.catalogue())
def test_a_model_follows_its_equations(name):
    model = models.catalogue()[name]()
    run = fp.simulate(model, initial=start_of(model))
    ours = np.array([run[state] for state in model.states])
    exact = solve_ivp(
        lambda t, y: EQUATIONS[name](*y, **model.example.params),
        run.times[[0, -1]], ours[:, 0], "DOP853", t_eval=run.times, rtol=1e-11, atol=1e-14,
    )  # fmt: skip
    np.testing.assert_allclose(ours, exact.y, rtol=1e-5, atol=1e-9)


@pytest.mark.filterwarnings("ignore:.*nearly confounded")
@pytest.mark.parametrize("name", models.catalogue())
def test_a_model_can_be_fitted(name):
    model = models.catalogue()[name]()
    truth, start = model.example.params, start_of(model)
    times = np.linspace(0, model.example.duration / 3, 25)
    table = fp.simulate(model, truth, start, times).to_frame()
    # The mean of births and deaths shows only their difference.
    free = [each for each in truth if each not in ("N", "b")]
    problem = fp.Problem(
        model,
        table,
        time="t",
        observe=[fp.Observe(state, state) for state in model.states],
        params=truth | {each: fp.Param(1.07 * truth[each], 0) for each in free},
        initial=start,
    )
    fit = fp.fit(problem)
    assert fit.converged
    assert {each: fit.params[each] for each in free} == pytest.approx(
        {each: truth[each] for each in free}, rel=1e-4
    )


def test_stages_take_numbers_or_parameters():
    model = models.staged_sir(["w", 1], exit_rates=[0.5, "1 / days"])
    assert model.states == ("S", "I1", "I2", "R")
    params = {"beta": 0.3, "w": 0.4, "days": 5, "N": 100}
    expected = 0.3 * (0.4 / 0.5 + 5)
    assert pytest.approx(expected) == fp.analysis.reproduction_number(model, params).R0
    assert model._derived["R0"].evaluate(params) == pytest.approx(expected)


@pytest.mark.parametrize(
    ("declare", "message"),
    [
        (lambda: models.sirs(0), "stages must be a whole number"),
        (lambda: models.staged_sir([]), "an entry a stage"),
        (lambda: models.staged_sir([1, -1]), "cannot be negative"),
        (lambda: models.staged_sir([1, 1], [1]), "2 stages, but 1 exit_rates"),
        (lambda: models.scale_laser({"alpha": 1, "beta": 1, "B": 1}), "parameter R"),
    ],
)
def test_bad_settings_are_refused(declare, message):
    with pytest.raises(fp.SettingError, match=message):
        declare()


RATES = st.floats(0.3, 3)


def assert_same_motion(plain, params, scaled, scaling):
    times, units = np.linspace(0, 3, 7), [scaling.units[state] for state in scaled.states]
    small = fp.simulate(scaled, scaling.params, dict.fromkeys(scaled.states, 0.7), times)
    start = {state: 0.7 * unit for state, unit in zip(plain.states, units, strict=True)}
    large = fp.simulate(plain, params, start, times * scaling.time_unit)
    for big, little, unit in zip(plain.states, scaled.states, units, strict=True):
        np.testing.assert_allclose(large[big], unit * small[little], rtol=1e-6)


@settings(max_examples=20)
@given(st.fixed_dictionaries(dict.fromkeys(["alpha", "beta", "B", "R"], RATES)))
def test_the_scaled_laser_moves_as_the_plain_one(params):
    scaling = models.scale_laser(params)
    assert_same_motion(models.laser(), params, models.laser_scaled(), scaling)
    assert models.unscale_laser(scaling) == pytest.approx(params)


@settings(max_examples=20)
@given(st.fixed_dictionaries(dict.fromkeys(["alpha", "beta", "gamma", "delta"], RATES)), RATES)
def test_scaled_predators_move_as_the_plain_ones(params, capacity):
    plain, scaling = models.lotka_volterra(), models.scale_lotka_volterra(params)
    assert_same_motion(plain, params, models.lotka_volterra_scaled(), scaling)
    assert models.unscale_lotka_volterra(scaling) == pytest.approx(params)

    crowded = fp.Model(flows=plain.flows | {"crowding": "prey ->: alpha * prey^2 / K"})
    params = params | {"K": capacity}
    scaling = models.scale_lotka_volterra(params)
    assert_same_motion(crowded, params, models.lotka_volterra_logistic(), scaling)
    assert models.unscale_lotka_volterra(scaling) == pytest.approx(params)
