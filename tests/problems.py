"""The problems that many tests share, built by hand and not from study files."""

import math

import pandas as pd

import fitpop as fp

CITY = 769_454


def niamey(table, time, cases, first, solver, start=(0.79, 0.7), upper=1):
    return fp.Problem(
        fp.models.sir_demography(),
        table,
        time=time,
        observe=[fp.Observe(cases, "I")],
        params={
            "beta": fp.Param(start[0], 0, upper),
            "gamma": fp.Param(start[1], 0, upper),
            "mu": 1 / (15 * 365),
            "N": CITY,
        },
        initial={"S": f"N - {first}", "I": first, "R": 0},
        solver=solver,
    )


def stepping(step):
    return fp.Ode() if step is None else fp.Mickens(step)


def biweekly(step=0.1, **options):
    table = fp.datasets.load("niamey_biweekly")
    cases = "district_1 + district_2 + district_3"
    return niamey(table, "14 * (biweek - 1)", cases, 23, stepping(step), **options)


def weekly(reference_data, step=0.1, **options):
    table = pd.read_csv(reference_data / "niamey.csv")
    cases = "cases_1 + cases_2 + cases_3"
    return niamey(table, "7 * (absweek - 1)", cases, 11, stepping(step), **options)


def weekly_incidence(reference_data, noise, **noise_params):
    return fp.Problem(
        fp.models.sir(),
        pd.read_csv(reference_data / "niamey.csv"),
        time="7 * absweek",
        observe=[fp.Observe("tot_cases", "incidence(infection)", noise, window=7)],
        params={
            "beta": fp.Param(0.2, 0),
            "gamma": 1 / 14,
            "N": fp.Param(50_000, 0),
            "I0": fp.Param(10, 0),
            **noise_params,
        },
        initial={"S": "N - I0", "I": "I0", "R": 0},
        t0=0,
    )


def boarding_school(**changes):
    settings = {
        "data": fp.datasets.load("boarding_school"),
        "time": "day",
        "observe": [fp.Observe("in_bed", "I")],
        "params": {"beta": fp.Param(1, 0, math.inf), "gamma": fp.Param(0.5, 0), "N": 763},
        "initial": {"S": "N - 1", "I": 1, "R": 0},
        "t0": 0,
    }
    return fp.Problem(fp.models.sir(), **(settings | changes))
