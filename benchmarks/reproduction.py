"""The last day's Rt from a smooth β in `seir(generation_interval=...)`, against Cori's estimator.

Outbreaks follow the renewal equation, with Poisson infections and a gamma generation interval, so
neither side is given the model that made them. Both are given that interval, and the counts up to
the day in question. Cori et al. 2013, Am J Epidemiol 178:1505.
"""

import warnings

import numpy as np
import pandas as pd
from scipy import stats

import fitpop as fp

MEAN, SD, DAYS, OUTBREAKS = 6, 3, 120, 24
LAST_DAYS = np.arange(36, DAYS, 6)
LAW = stats.gamma((MEAN / SD) ** 2, scale=SD**2 / MEAN)
# The share of a case's infections that fall 1, 2, ... days after it.
WEIGHTS = np.diff(LAW.cdf(np.append(0, np.arange(1.5, 41))))
# By name: the first daily infections, and the k of negative-binomial reports, if they have noise.
DESIGNS = {
    "30 a day, exact": (30, None),
    "30 a day, noisy": (30, 30),
    "3,000 a day, noisy": (3000, 30),
}


def true_rt(day, seed):
    """Each outbreak swings between 0.67 and 1.5, with a period of 60 to 100 days."""
    return np.exp(0.4 * np.cos(2 * np.pi * day / (60 + 40 * seed / (OUTBREAKS - 1))))


def outbreak(first, k, seed):
    rng, infections = np.random.default_rng(seed), [first] * len(WEIGHTS)
    for day in range(DAYS):
        force = WEIGHTS @ infections[: -len(WEIGHTS) - 1 : -1]
        infections.append(rng.poisson(true_rt(day, seed) * force))
    counts = np.array(infections[len(WEIGHTS) :])
    return counts if k is None else rng.negative_binomial(k, k / (k + counts))


def cori(counts, window=7):
    """The median and the 95% interval of the gamma posterior, from a prior of mean and sd 5."""
    forces = np.convolve(counts, np.append(0, WEIGHTS))[: len(counts)]
    shape, rate = 1 + counts[-window:].sum(), 1 / 5 + forces[-window:].sum()
    return stats.gamma(shape, scale=1 / rate).ppf([0.5, 0.025, 0.975])


def ours(counts):
    problem = fp.Problem(
        fp.models.seir(generation_interval=(MEAN, SD)),
        pd.DataFrame({"day": range(len(counts)), "cases": counts}),
        time="day",
        observe=fp.Observe("cases", "incidence(infection)", fp.noise.NegativeBinomial("k"), 1),
        params={"beta": fp.Smooth(0.3), "N": 1e9, "I0": fp.Param(100, 0), "k": fp.Param(30, 0)},
        initial={"S": "N", "E": "I0 * gamma / sigma", "I": "I0", "R": 0},
    )
    table = fp.over_time(fp.fit(problem), "Rt", times=[len(counts) - 1]).table
    return table[["estimate", "low", "high"]].to_numpy()[0]


def scores(estimator, design):
    """The lag that best matches estimates with the truth, the coverage and the error in log Rt."""
    seeds = np.arange(OUTBREAKS)
    outbreaks = [outbreak(*design, seed) for seed in seeds]
    found = [[estimator(counts[: day + 1]) for counts in outbreaks] for day in LAST_DAYS]
    estimate, low, high = np.moveaxis(found, -1, 0)
    lags = np.arange(-3, 10, 0.1)
    misses = [np.log(estimate / true_rt(LAST_DAYS[:, None] - lag, seeds)) for lag in lags]
    truth = true_rt(LAST_DAYS[:, None], seeds)
    error = np.sqrt(np.mean(np.log(estimate / truth) ** 2))
    lag = lags[np.square(misses).mean(axis=(1, 2)).argmin()]
    return lag, np.mean((low <= truth) & (truth <= high)), np.median(high - low), error


if __name__ == "__main__":
    warnings.simplefilter("ignore", fp.FitpopWarning)
    print("| counts | estimator | lag in days | 95% coverage | median width | error in log Rt |")
    print("| --- | --- | --- | --- | --- | --- |")
    for name, design in DESIGNS.items():
        for label, estimator in (("fitpop", ours), ("Cori's", cori)):
            lag, covered, width, error = scores(estimator, design)
            cells = f"{lag:.1f} | {covered:.0%} | {width:.2f} | {error:.3f}"
            print(f"| {name} | {label} | {cells} |", flush=True)
