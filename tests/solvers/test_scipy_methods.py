"""SciPy's methods give what `solve_ivp` gives, with no warning and no leak."""

import gc
import tracemalloc
import warnings

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import fitpop as fp
from fitpop.solvers._deterministic.ode import METHODS
from fitpop.solvers._deterministic.scipy_methods import new_stepper, stepping

GRID = np.linspace(0, 5, 23)


def predation(t, y):
    return np.array([y[0] * (1 - y[1]), y[1] * (y[0] - 2)])


PREDATION = fp.Model(equations={"x": "x * (1 - y)", "y": "y * (x - 2)"})


def run(name, model, start, rtol=1e-6, atol=1e-9, evaluations=20_000):
    solver = fp.Ode(name, rtol=rtol, atol=atol, max_steps=evaluations)
    result = fp.simulate(model, {}, dict(zip(model.states, start, strict=True)), GRID, solver)
    return np.array([result[state] for state in model.states])


@pytest.mark.parametrize("name", METHODS)
def test_the_result_is_that_of_solve_ivp(name):
    for start in ([1.0, 3.0], [2.0, 0.5]):
        expected = solve_ivp(predation, (0, 5), start, name, GRID, rtol=1e-6, atol=1e-9).y
        np.testing.assert_allclose(run(name, PREDATION, start), expected, rtol=1e-9)


@pytest.mark.parametrize("name", METHODS)
def test_failures_raise_no_warning_and_leave_the_filters_alone(name):
    explosive = fp.Model(equations={"x": "exp(x)"})
    run(name, explosive, [-10.0])
    with warnings.catch_warnings(action="error"):
        filters = warnings.filters
        with pytest.raises(fp.SolverError):
            run(name, explosive, [700.0], rtol=1e-14, evaluations=2000)
        with pytest.raises(fp.SolverError, match="ran out of steps"):
            run(name, PREDATION, [1.0, 3.0], rtol=1e-12, evaluations=5)
        assert warnings.filters is filters


def test_a_step_that_lsoda_refuses_is_a_failure_without_a_warning():
    with pytest.warns(UserWarning, match="lsoda"):
        assert not solve_ivp(predation, (0, 5), [0.0, 1.0], "LSODA", atol=0).success
    with warnings.catch_warnings(action="error"), stepping():
        stepper = new_stepper("LSODA", predation, 0, np.array([0.0, 1.0]), 5, rtol=1e-6, atol=0)
        stepper.step()
    assert stepper.status == "failed"


def test_a_singular_matrix_raises_no_warning():
    with warnings.catch_warnings(action="error"), stepping():
        stepper = new_stepper("BDF", predation, 0, np.ones(2), 1, rtol=1e-6)
        assert stepper.lu(np.ones((2, 2)))[0][1, 1] == 0


@pytest.mark.slow
def test_lsoda_keeps_no_memory():
    def held_after(runs):
        for _ in range(runs):
            with stepping():
                new_stepper("LSODA", lambda t, y: -y, 0, np.ones(100), 5, rtol=1e-6).step()
        gc.collect()
        return tracemalloc.get_traced_memory()[0]

    tracemalloc.start()
    try:
        before, after = held_after(3), held_after(20)
    finally:
        tracemalloc.stop()
    # One run's work array takes 87,000 bytes.
    assert after - before < 20_000
