"""Daily COVID-19 cases of Italy and the US: the fitted curve, and forecasts of 1 to 14 days.

The tables are `real/italy.csv` and `real/nyt_us.csv` in the folder FITPOP_REFERENCE_DATA.
"""

import os
import sys
import time
import warnings
from pathlib import Path

import pandas as pd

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


def main():
    warnings.simplefilter("ignore", fp.FitpopWarning)
    folder = Path(os.environ["FITPOP_REFERENCE_DATA"]) / "real"
    print("| data | curve's median error | its total | origins | relative score | 90% bands held |")
    print("| --- | --- | --- | --- | --- | --- |")
    for name in sys.argv[1:] or ("italy", "us"):
        table, people = {"italy": italy, "us": us}[name](folder)
        fit = fp.fit(problem_of(table, people))
        rows, origins = fit.predict(), table["date"].iloc[FIRST_DAY:-HORIZON:EVERY]
        error = (rows["residual"] / rows["observed"]).abs().median()
        total = rows["predicted"].sum() / rows["observed"].sum() - 1
        began = time.perf_counter()
        result = fp.backtest(fit, HORIZON, origins=origins)
        print(
            f"| {name} | {error:.1%} | {total:+.1%} | {result.table['origin'].nunique()} of "
            f"{len(origins)} | {result.relative_score:.2f} | {result.coverage:.0%} |"
        )
        print(f"{time.perf_counter() - began:.0f} s", *result.warnings, file=sys.stderr)


if __name__ == "__main__":
    main()
