"""Small problems whose posteriors are known. The model is a clock: x is the time."""

import warnings

import numpy as np
import pandas as pd

import fitpop as fp

CLOCK = fp.Model(equations={"x": "1"})
TIMES = np.arange(1.0, 13)
_rng = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "time": TIMES,
        "y": np.round(2 + 0.5 * TIMES + _rng.normal(0, 0.5, 12), 2),
        "count": _rng.poisson(3, 12),
        "weight": 1 / TIMES,
        "exact": 2 + 0.5 * TIMES,
        "bump": 3.6 * np.exp(-(((5 - TIMES) / 0.7) ** 2)),
    }
)
SMALL = {"ensembles": 2, "walkers": 16}


def curve(model="a + b * x", params=None, column="y", noise=None, weights=None, **changes):
    settings = {
        "model": CLOCK,
        "data": TABLE,
        "time": "time",
        "observe": [fp.Observe(column, model, noise, weights=weights)],
        "params": params or {"a": fp.Param(1), "b": fp.Param(1)},
        "initial": {"x": 0},
        "t0": 0,
        "solver": fp.Euler(1),
    }
    return fp.Problem(**(settings | changes))


def quietly(verb, *args, **options):
    with warnings.catch_warnings(action="ignore", category=fp.FitpopWarning):
        return verb(*args, **options)


def sampled(problem, starts=1, **options):
    return quietly(fp.sample, quietly(fp.fit, problem, starts=starts), **options)
