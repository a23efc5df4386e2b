"""A straight line as a model. Its intervals and bands have closed forms."""

import warnings

import numpy as np
import pandas as pd

import fitpop as fp

LINE = fp.Model(equations={"x": "slope"}, name="line")


def table(count=20, seed=0, slope=0.5, sigma=1.0):
    t = np.arange(float(count))
    return pd.DataFrame({"t": t, "y": np.random.default_rng(seed).normal(10 + slope * t, sigma)})


def fit(data=None, *, observe=None, initial="level", settings=None, **params):
    """The fit of `level + slope * t`. A parameter given as None is left out."""
    params = {"level": fp.Param(8), "slope": fp.Param(1)} | params
    problem = fp.Problem(
        LINE,
        table() if data is None else data,
        observe=observe or [fp.Observe("y", "x")],
        params={name: value for name, value in params.items() if value is not None},
        initial={"x": initial},
        **({"time": "t"} | (settings or {})),
    )
    return quietly(fp.fit, problem)


def quietly(verb, *args, **options):
    with warnings.catch_warnings(action="ignore", category=fp.FitpopWarning):
        return verb(*args, **options)


def regression(data, weights=1.0):
    """The estimates of (level, slope), the inverse of XᵀWX, and the sum of squares."""
    design = np.column_stack([np.ones(len(data)), data["t"]])
    weighted = design.T * np.asarray(weights)
    inverse = np.linalg.inv(weighted @ design)
    estimates = inverse @ weighted @ data["y"].to_numpy()
    return estimates, inverse, np.sum(weights * (data["y"] - design @ estimates) ** 2)


def said(result, words):
    return any(words in sentence for sentence in result.warnings)
