import numpy as np
import pytest
from scipy.special import ellipk

import fitpop as fp
from fitpop import models
from fitpop.analysis import invariant_drift, peak, period, ringing, sweep

SCALED, LASER = models.lotka_volterra_scaled(), models.laser_scaled()
SPRING = fp.Model(equations={"E": "I", "I": "-lambda * E - gamma * I"})
PLUCKED = {"E": 1, "I": 0}
INVARIANT = "delta * prey - gamma * log(prey) + beta * predator - alpha * log(predator)"


def test_the_reference_periods():
    table = sweep(period, SCALED, {"p": [0.5, 1, 3]}, initial={"prey": 2, "predator": 1})
    assert table.period.round(6).tolist() == [7.107045, 6.608483, 6.462892]


def test_small_orbits_take_two_pi():
    p = 10 ** np.random.default_rng(1).uniform(-1, 1, 30)
    found = period(SCALED, {"p": p}, {"prey": 1.00001, "predator": 1})
    np.testing.assert_allclose(found.period, 2 * np.pi, rtol=1e-7)


def test_a_pendulum_has_its_elliptic_period():
    angle = np.random.default_rng(2).uniform(0.01, 3.1, 30)
    found = period(fp.Model(equations={"x": "v", "v": "-sin(x)"}), {}, {"x": angle, "v": 0})
    np.testing.assert_allclose(found.period, 4 * ellipk(np.sin(angle / 2) ** 2), rtol=1e-7)


def test_a_limit_cycle_has_a_period_and_no_peak_from_inside():
    van_der_pol = fp.Model(equations={"x": "v", "v": "(1 - x^2) * v - x"})
    found = period(van_der_pol, {}, {"x": [0.01, 4], "v": 0})
    np.testing.assert_allclose(found.period, 6.6632868593, rtol=1e-6)
    assert "ever higher" in peak(van_der_pol, {}, {"x": 0.01, "v": 0}, of="x").reason


def test_staged_immunity_sustains_waves():
    assert "comes to rest" in period(models.sirs()).reason
    model = models.sirs(20)
    lap = period(model).period
    run = fp.simulate(model, times=[0, *(20_000 + lap * np.array([0, 1 / 3, 2 / 3, 1]))])
    assert run["I"][4] == pytest.approx(run["I"][1], rel=1e-4)
    assert np.ptp(run["I"][1:]) > 10


def test_the_reference_ringing():
    found = ringing(LASER, {"p": 0.1, "r": 2})
    assert f"{found.frequency:.5f} {found.decay_time:.5f}" == "4.24264 1.00000"
    assert f"{found.linear_frequency:.5f} {found.linear_decay_time:.5f}" == "4.24264 1.00000"


def test_the_laser_rings_where_and_as_theory_says():
    p, r = 10 ** np.random.default_rng(3).uniform([-1.7, -1.3], [0.3, 1.3], (300, 2)).T
    found, square = ringing(LASER, {"p": p, "r": r}, {"F": 1, "A": 1}), r / p - 1 - r**2 / 4
    rings = square > 0
    frequency, decay_time = np.sqrt(np.where(rings, square, np.nan)), np.where(rings, 2 / r, np.nan)
    np.testing.assert_allclose(found.linear_frequency, frequency, rtol=1e-8)
    np.testing.assert_allclose(found.linear_decay_time, decay_time, rtol=1e-8)
    # A ring that dies within a lap leaves little to measure.
    clear = frequency * decay_time > 2
    assert min(clear.sum(), (~rings).sum()) > 50
    np.testing.assert_allclose(found.frequency[clear], frequency[clear], rtol=1e-4)
    np.testing.assert_allclose(found.decay_time[clear], decay_time[clear], rtol=1e-3)
    assert np.isnan(found.frequency[~rings]).all()
    assert set(found.reason[~rings]) == {"No ringing: the eigenvalues at rest are real."}


def test_a_spring_rings_about_zero_and_has_no_period():
    params = {"lambda": 4, "gamma": np.array([0.05, 0.5, 1.5])}
    found = ringing(SPRING, params, PLUCKED)
    np.testing.assert_allclose(found.frequency, np.sqrt(4 - params["gamma"] ** 2 / 4), rtol=1e-4)
    np.testing.assert_allclose(found.decay_time, 2 / params["gamma"], rtol=1e-3)
    assert set(period(SPRING, params, PLUCKED).reason) == {"No period: the run comes to rest."}


def test_the_solvers_noise_is_not_measured_as_ringing():
    gamma = np.linspace(3, 3.99, 60)
    found = ringing(SPRING, {"lambda": 4, "gamma": gamma}, PLUCKED)
    frequency, measured = np.sqrt(4 - gamma**2 / 4), found.reason == ""
    np.testing.assert_allclose(found.linear_frequency, frequency)
    np.testing.assert_allclose(found.frequency[measured], frequency[measured], rtol=1e-3)
    assert measured[0]
    assert "too few rings" in found.reason[-1]


@pytest.mark.parametrize(
    ("ask", "reason"),
    [
        (lambda: period(SCALED, initial={"prey": 1, "predator": 1}), "comes to rest"),
        (lambda: period(SCALED, initial={"prey": 1, "predator": 0}), "prey grows without bound"),
        (lambda: period(models.lotka_volterra_logistic()), "comes to rest"),
        (lambda: ringing(SCALED), "does not decay"),
        (lambda: ringing(LASER, {"p": 0.1, "r": 0.05}), "eigenvalues at rest are real"),
        (lambda: ringing(LASER, initial={"F": 0, "A": 0}), "unstable equilibrium"),
        (lambda: ringing(SPRING, {"lambda": 4, "gamma": 4}, PLUCKED), "are real"),
        # The photons fall to exp(-1500) before they flash. Rounded to 0, they never would.
        (lambda: ringing(LASER, {"p": 0.003, "r": 0.1}), "F falls too close to zero"),
        (lambda: peak(LASER, {"p": 0.003, "r": 0.1}, of="F"), "F falls too close to zero"),
    ],
)
def test_a_question_without_an_answer_gets_the_reason(ask, reason):
    result = ask()
    assert result.to_frame().drop(columns="reason").isna().all(axis=None)
    assert reason in result.reason


def test_chaos_has_no_period():
    lorenz = fp.Model(
        equations={"x": "10 * (y - x)", "y": "x * (28 - z) - y", "z": "x * y - 2 * z"}
    )
    found = period(lorenz, {}, {"x": 1, "y": 1, "z": 1})
    assert found.period is None
    assert "neither comes to rest nor repeats" in found.reason


@pytest.mark.slow
def test_the_reference_drift():
    model = models.lotka_volterra()
    found = invariant_drift(
        model, dict.fromkeys(model.parameters, 1), {"prey": 0.8, "predator": 0.8},
        np.linspace(0, 3000, 3001), invariant=INVARIANT,
    )  # fmt: skip
    drift = found.table.set_index("solver")["drift"]
    assert (len(drift), drift.idxmin(), drift.idxmax()) == (6, "Radau", "BDF")
    assert round(drift["BDF"], 3) == 0.089
    # Radau's choice of steps hangs on rounding. In SciPy alone, x * (1 - y) drifts by the
    # reference 0.0026 and x - x * y by 0.0011, so only the size can be checked.
    assert 0.0026 / 3 < drift["Radau"] < 0.0026 * 3


def test_eulers_drift_has_its_closed_form():
    found = invariant_drift(
        SPRING, {"lambda": 1, "gamma": 0}, PLUCKED, np.arange(11.0),
        invariant="E^2 + I^2", solvers=[fp.Euler(0.1)],
    )  # fmt: skip
    assert found.table["final"][0] == pytest.approx(1.01**100 - 1)


def test_a_false_invariant_is_refused():
    with pytest.raises(fp.SettingError, match="does not conserve"):
        invariant_drift(SCALED, invariant="prey + predator")


def test_drift_takes_a_lone_solver():
    drift = invariant_drift(models.sir(), invariant="S + I + R", solvers=fp.Ode())
    assert list(drift.table["solver"]) == ["Ode()"]
