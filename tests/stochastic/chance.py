"""Models and statistical checks that the stochastic tests share."""

import numpy as np
from scipy import stats

import fitpop as fp

ARRIVALS = fp.Model(flows={"arrival": "-> X: a", "death": "X ->: d * X"})
DIMERS = fp.Model(flows={"join": "2 P -> P2: k * P * (P - 1) / 2", "part": "P2 -> 2 P: r * P2"})
SEASONS = fp.Model(
    flows={"season": "-> X: a * (1 + w * sin(3 * t))", "campaign": "-> Y: c if t1 < t < t2 else 0"},
    defaults={"w": 1},
)


def assert_near(samples, expected):
    """The mean of each column lies within four standard errors of what is expected."""
    errors = (np.mean(samples, axis=0) - expected) / stats.sem(np.asarray(samples, float), axis=0)
    assert np.abs(errors).max() < 4


def assert_follows(draws, law):
    """A chi-squared test, over bins that reach into both tails."""
    tail = 20 / len(draws)
    cuts = np.unique(law.ppf([tail, *np.linspace(0.02, 0.98, 49), 1 - tail]))
    cuts = cuts[law.sf(cuts) > tail / 4]
    seen = np.bincount(np.searchsorted(cuts, draws), minlength=len(cuts) + 1)
    assert stats.chisquare(seen, len(draws) * np.diff([0, *law.cdf(cuts), 1])).pvalue > 1e-4
