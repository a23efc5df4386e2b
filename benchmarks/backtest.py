"""Daily COVID-19 cases of Italy and the US: the fitted curve, and forecasts of 1 to 14 days.

The tables are `real/italy.csv` (Protezione Civile) and `real/nyt_us.csv` (The New York Times) in
the folder FITPOP_REFERENCE_DATA.
"""

import os
import sys
import warnings
from pathlib import Path

import pandas as pd
from common import Result, show

import fitpop as fp

FIRST_DAY, EVERY, HORIZON = 42, 7, 14


def italy(folder):
    table = pd.read_csv(folder / "italy.csv")
    return pd.DataFrame({"date": table["data"].str[:10], "cases": table["nuovi_positivi"]}), 6e7


def us(folder):
    table = pd.read_csv(folder / "nyt_us.csv")
    return table.assign(cases=table["cases"].diff())[1:], 3.3e8


def problem_of(table, people):
    noise = fp.noise.NegativeBinomial("k")
    return fp.Problem(
        fp.models.seir(),
        table,
        time="date",
        observe=fp.Observe("cases", "incidence(onset)", noise, window=1, weekday=True),
        params={"beta": fp.Smooth(0.3), "k": fp.Param(10, 0)}
        | {"I0": fp.Param(1 + table["cases"].iloc[0], 0)}
        | {"sigma": 1 / 3, "gamma": 1 / 5, "N": people},
        initial={"S": "N - 2 * I0", "E": "I0", "I": "I0", "R": 0},
    )


def measured(name, table, people):
    fit = fp.fit(problem_of(table, people))
    rows, origins = fit.predict(), table["date"].iloc[FIRST_DAY:-HORIZON:EVERY]
    error = 100 * (rows["residual"] / rows["observed"]).abs().median()
    total = 100 * abs(rows["predicted"].sum() / rows["observed"].sum() - 1)
    result = fp.backtest(fit, HORIZON, origins=origins)
    scores = result.table[["score", "baseline_score"]].mean()
    held = (
        f"90% bands held {result.coverage:.0%}; {result.table['origin'].nunique()} of "
        f"{len(origins)} origins gave a forecast"
    )
    return [
        Result(f"{name}: the curve's median error", "the limit", error, 12, 1, "", "%"),
        Result(f"{name}: the error of its total", "the limit", total, 2, 1, "", "%"),
        Result(f"{name}: forecasts' score", result.baseline, *scores, 1 / 0.8, held, "cases"),
    ]


def run():
    warnings.simplefilter("ignore", fp.FitpopWarning)
    if "FITPOP_REFERENCE_DATA" not in os.environ:
        print("Skipped: FITPOP_REFERENCE_DATA is not set.", file=sys.stderr)
        return []
    folder = Path(os.environ["FITPOP_REFERENCE_DATA"]) / "real"
    return [*measured("Italy", *italy(folder)), *measured("US", *us(folder))]


if __name__ == "__main__":
    show(run())
