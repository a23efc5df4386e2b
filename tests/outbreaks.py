"""A small outbreak, fitted with its chance."""

import numpy as np
import pandas as pd

import fitpop as fp

SIR = fp.Model(
    flows={"infection": "S -> I: beta * S * I / N", "recovery": "I -> R: gamma * I"},
    white_noise={"infection": "sigma"},
)
CASES = [6, 11, 30, 52, 101, 130, 118, 85, 41, 22, 9, 4]
TABLE = pd.DataFrame({"t": 7.0 * np.arange(1, 13), "cases": CASES})
START = {"beta": 0.2, "gamma": 0.1, "N": 2000, "I0": 8, "rho": 0.4, "k": 30, "sigma": 0.3}
WEEKLY = fp.Observe(
    "cases", "rho * incidence(infection)", window=7, noise=fp.noise.NegativeBinomial("k")
)


def outbreak(data=TABLE, observe=WEEKLY, model=SIR, **params):
    return fp.Problem(
        model, data, time="t", t0=0, observe=observe, params=START | params,
        initial={"S": "N - I0", "I": "I0", "R": 0}, solver=fp.LinearNoise(),
    )  # fmt: skip


ARRIVALS = fp.Model(flows={"arrival": "-> X: a", "death": "X ->: d * X"})


def arrivals(values, observe, model=ARRIVALS, start=400, solver=None, **params):
    """A linear model, whose moments are exact. It is seen at t = 1, 2, ..."""
    table = pd.DataFrame(values).assign(t=lambda rows: rows.index + 1.0)
    return fp.Problem(
        model, table, time="t", t0=0, observe=observe, params={"a": 100, "d": 0.2} | params,
        initial={"X": start}, solver=solver or fp.LinearNoise(),
    )  # fmt: skip
