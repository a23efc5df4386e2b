"""The Niamey fit as people write it without fitpop: a loop and an optimiser.

As a script, `python plain.py TABLE` fits the biweekly table with pandas and SciPy.
"""

import math
import sys

import numpy as np
import pandas as pd
from scipy.optimize import least_squares, minimize

N = 769_454
MU = 1 / (15 * 365)
STEP = 0.1
START = (0.79, 0.7)


def infected(beta, gamma, first=11, reports=31, steps=70):
    """The Mickens scheme in a plain loop: I at each report, `steps` steps apart."""
    beta, gamma = float(beta), float(gamma)
    phi = math.expm1(MU * STEP) / MU
    s, i, r = N - first, first, 0
    curve = [i]
    for _ in range(reports - 1):
        for _ in range(steps):
            s = (s + phi * MU * N) / (1 + phi * (beta * i / N + MU))
            i = (i + phi * beta * s * i / N) / (1 + phi * (gamma + MU))
            r = (r + phi * gamma * i) / (1 + phi * MU)
        curve.append(i)
    return np.array(curve)


def fit(cases):
    """The weekly fit by L-BFGS-B."""

    def squares(x):
        return np.sum((cases - infected(*x)) ** 2)

    return minimize(squares, START, method="L-BFGS-B", bounds=[(0, 1), (0, 1)])


def fit_biweekly(table):
    """By least_squares, since L-BFGS-B ends on a flat region here."""
    cases = table.filter(like="district").sum(axis=1, skipna=False).to_numpy()

    def residuals(x):
        return np.nan_to_num(cases - infected(*x, cases[0].item(), len(cases), steps=140))

    return least_squares(residuals, START, bounds=(0, 1))


if __name__ == "__main__":
    print(2 * fit_biweekly(pd.read_csv(sys.argv[1])).cost)
