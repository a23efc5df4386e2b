"""SciPy's methods give what `solve_ivp` gives, with no warning and no leak."""

import gc
import tracemalloc
import warnings

import numpy as np
import pytest
from scipy.integrate import solve_ivp

from fitpop.solvers._deterministic import failures
from fitpop.solvers._deterministic.ode import METHODS
from fitpop.solvers._deterministic.scipy_methods import ScipyMethod
from fitpop.solvers._deterministic.scipy_steppers import new_stepper, stepping

GRID = np.linspace(0, 5, 23)


def predation(t, y):
    return np.array([y[0] * (1 - y[1]), y[1] * (y[0] - 2)])


def run(name, rates, start, rtol=1e-6, atol=1e-9, evaluations=20_000):
    out = np.empty((1, len(start), len(GRID)))
    method = ScipyMethod(name, rtol, atol, np.inf, evaluations)
    return method.run(rates, GRID, np.array([start]), out, -np.inf, len(start))[0], out[0]


@pytest.mark.parametrize("name", METHODS)
def test_the_result_is_that_of_solve_ivp(name):
    for start in ([1.0, 3.0], [2.0, 0.5]):
        expected = solve_ivp(predation, (0, 5), start, name, GRID, rtol=1e-6, atol=1e-9).y
        code, found = run(name, predation, start)
        assert code == 0
        np.testing.assert_array_equal(found, expected)


@pytest.mark.parametrize("name", METHODS)
def test_failures_raise_no_warning_and_leave_the_filters_alone(name):
    def explosive(t, y):
        assert warnings.filters is filters
        return np.exp(y)

    with warnings.catch_warnings(action="error"):
        filters = warnings.filters
        assert run(name, explosive, [700.0], rtol=1e-14, evaluations=2000)[0] != 0
        assert run(name, predation, [1.0, 3.0], evaluations=5)[0] == failures.TOO_MANY_STEPS


def test_a_step_that_lsoda_refuses_is_a_failure_without_a_warning():
    with pytest.warns(UserWarning, match="lsoda"):
        assert not solve_ivp(predation, (0, 5), [0.0, 1.0], "LSODA", atol=0).success
    with warnings.catch_warnings(action="error"):
        assert run("LSODA", predation, [0.0, 1.0], atol=0)[0] == failures.STEP_COLLAPSED


def test_a_singular_matrix_raises_no_warning():
    with warnings.catch_warnings(action="error"), stepping():
        stepper = new_stepper("BDF", predation, 0, np.ones(2), 1, rtol=1e-6)
        assert stepper.lu(np.ones((2, 2)))[0][1, 1] == 0


def test_lsoda_keeps_no_memory():
    def held_after(runs):
        for _ in range(runs):
            run("LSODA", lambda t, y: -y, [1.0] * 100)
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        before, after = held_after(3), held_after(20)
    finally:
        tracemalloc.stop()
    # One run's work array takes 87,000 bytes.
    assert after - before < 20_000
