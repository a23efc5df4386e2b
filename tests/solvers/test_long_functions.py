"""Long generated functions take another route to machine code, and give the same numbers."""

import numpy as np
import pandas as pd
import pytest

import fitpop as fp
from fitpop.compiler import _program

RATE = "k * X * (tanh(X) + sqrt(X) + X^p + exp(-X) + min(X, 2)) / (1 + abs(log(X)))"


@pytest.mark.parametrize("solver", [fp.Ode(), fp.Mickens(0.1)], ids=str)
def test_values_gradients_and_ensembles_agree(solver, monkeypatch):
    found = []
    for most_lines, state in ((_program._MOST_LINES, "X"), (0, "Y")):
        monkeypatch.setattr(_program, "_MOST_LINES", most_lines)
        flow = f"X ->: {RATE} * (1 if t < 1.5 else 0.5)".replace("X", state)
        objective = fp.Problem(
            fp.Model(flows={"loss": flow}),
            pd.DataFrame({"day": [1, 2, 3], "y": [2, 1, 1]}),
            time="day",
            observe=fp.Observe("y", state),
            params={"k": fp.Param(0.1), "p": fp.Param(0.7)},
            initial={state: 3},
            t0=0,
            solver=solver,
        )._objective
        local = objective.linearise(objective.start)
        members = objective.values(objective.start * np.linspace(1, 2, 64)[:, None])
        found.append([local.value, *local.gradient, *members])
    assert np.isfinite(found).all()
    np.testing.assert_allclose(*found, rtol=1e-9)
