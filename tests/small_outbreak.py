"""An outbreak among 30, whose likelihood the forward algorithm gives exactly."""

import itertools

import numpy as np
import pandas as pd
from scipy import stats

import fitpop as fp

COUNTS = {
    "prevalence": [0, 0, 8, 14, 6, 3, 9, 9, 1, 3, 1, 1],
    "incidence": [0, 4, 6, 3, 2, 1, 0, 0, 0, 0, 0, 0],
}
EXACT, STEPPED = fp.Gillespie(), fp.EulerMultinomial(0.25)
DEATH = fp.Model(flows={"death": "X ->: d * X"})


def outbreak(kind="prevalence", solver=STEPPED, **changes):
    side, window = ("0.8 * I", None) if kind == "prevalence" else ("0.8 * incidence(infection)", 1)
    return fp.Problem(
        fp.models.sir(),
        pd.DataFrame({"t": range(1, 13), "y": COUNTS[kind]}),
        time="t",
        observe=fp.Observe("y", side, fp.noise.Poisson(), window=window),
        params={"beta": fp.Param(1, 0, 4), "gamma": fp.Param(0.4, 0, 1.5), "N": 30},
        initial={"S": 28, "I": 2, "R": 0},
        t0=0,
        solver=solver,
    ).replace(**changes)


def stepped_prevalence(beta, gamma):
    """The log-likelihood with steps of a quarter, from the chances of each S and I."""
    s, i = np.arange(29), np.arange(31)
    # By I, the chances from one S to the next; and those of recoveries leaving so many of I.
    infections = stats.binom.pmf(s, s[:, None], np.exp(-beta * i / 120)[:, None, None])
    remaining = stats.binom.pmf(i, i[:, None], np.exp(-gamma / 4))
    chances, total = np.zeros((29, 31)), 0.0
    chances[28, 2] = 1
    for count in COUNTS["prevalence"]:
        for _ in range(4):
            joint = np.einsum("si,isn->sni", chances, infections) @ remaining
            chances = np.zeros((29, 61))
            for new in s:
                chances[: 29 - new, new : new + 31] += joint[s[new:], s[: 29 - new]]
            chances = chances[:, :31]
        chances = chances * stats.poisson.pmf(count, 0.8 * i)
        total += np.log(chances.sum())
        chances /= chances.sum()
    return total


def deaths(table, observe, solver=STEPPED, model=DEATH, start=20, **options):
    options = {"params": {"d": fp.Param(0.3, 0)}, "t0": 0} | options
    return fp.Problem(
        model, pd.DataFrame(table), time="t", observe=observe, initial={"X": start}, solver=solver,
        **options,
    )  # fmt: skip


def by_every_path(start, survivals, density):
    """The log-likelihood of a death process. `density` takes the count at each time, by path."""
    paths = itertools.combinations_with_replacement(range(start, -1, -1), len(survivals))
    counts = np.array([(start, *path) for path in paths])
    chances = stats.binom.pmf(counts[:, 1:], counts[:, :-1], survivals).prod(axis=1)
    return np.log(chances @ density(*counts.T))
