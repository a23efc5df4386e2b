import math

import numpy as np
import pandas as pd
import pytest
from problems import boarding_school, weekly

import fitpop as fp
from fitpop.noise import LogNormal, NegativeBinomial, Normal, Poisson

TABLE = pd.DataFrame(
    {"day": [2, 4, 6, 9, 12], "new": [9, 60, 210, 150, 30], "ill": [8, 70, 250, 160, 60]}
)


@pytest.mark.parametrize(
    ("step", "expected"),
    [
        (7, 6_510_219.4),
        (1, 31_073_400),
        (0.1, 96_387_460.17),
        (0.01, 107_848_570),
        (None, 109_165_290),
    ],
)
def test_the_weekly_objective_at_the_start(reference_data, step, expected):
    assert weekly(reference_data, step).objective() == pytest.approx(expected, rel=1e-7)


def assert_exact_gradient(problem):
    start = {name: param.start for name, param in problem.free.items()}

    def slope(name, h):
        ahead, behind = (problem.objective(start | {name: start[name] + d}) for d in (h, -h))
        return (ahead - behind) / (2 * h)

    local = problem._objective.linearise(problem._objective.start)
    assert local.value == pytest.approx(problem.objective(), rel=1e-8)
    assert local.gradient == pytest.approx([slope(n, 1e-5 * x) for n, x in start.items()], rel=2e-6)


SOLVERS = [
    fp.Mickens(0.25),
    fp.Mickens(0.25, order=2),
    fp.Euler(0.05),
    fp.RK4(0.25),
    fp.Ode(rtol=1e-12),
    fp.Ode("DOP853", rtol=1e-12),
]


@pytest.mark.parametrize("solver", SOLVERS, ids=str)
@pytest.mark.parametrize(
    "noises", [(NegativeBinomial("k"), LogNormal("1 / k")), (Poisson(), Normal("k"))]
)
def test_gradients_agree_with_finite_differences(solver, noises):
    starts = {"beta": 1.6, "gamma": 0.45, "N": 763, "I0": 1.5, "rho": 0.7, "k": 3}
    observe = [
        fp.Observe("new", "rho * incidence(infection)", noises[0], window=2),
        fp.Observe("ill", "I + rho * sqrt(R)", noises[1]),
    ]
    assert_exact_gradient(
        boarding_school(
            data=TABLE,
            observe=observe,
            params={name: fp.Param(start) for name, start in starts.items()},
            initial={"S": "N - I0", "I": "I0", "R": 0},
            solver=solver,
        )
    )


def waning(solver, **starts):
    flows = {
        "infection": "S -> I: beta * (1 if t < t1 else 0.4) * exp(-t / 50) * S * I^a / 763",
        "recovery": "I -> R: min(0.45 * I, beds)",
        "waning": "R -> S: omega * R",
    }
    free = {"beta": 1.9, "a": 0.95, "beds": 2000, "omega": 0.1} | starts
    return fp.Problem(
        fp.Model(flows=flows),
        TABLE,
        time="day",
        observe=[fp.Observe("ill", "I", weights="1 / ill")],
        params={"t1": 5} | {name: fp.Param(start) for name, start in free.items()},
        initial={"S": 762, "I": 1, "R": 0},
        t0=0,
        solver=solver,
    )


@pytest.mark.parametrize("order", [1, 2])
def test_gradients_through_a_cycle_a_switch_and_a_ceiling(order):
    assert_exact_gradient(waning(fp.Mickens(0.25, order=order), beds=40))


def test_the_time_of_a_switch_has_a_gradient_by_ode_alone():
    assert_exact_gradient(waning(fp.Ode(rtol=1e-12), t1=5.3))
    with pytest.raises(fp.SettingError, match="switch cannot be estimated.*Use fp.Ode"):
        fp.fit(waning(fp.Mickens(0.25), t1=5.3))


def test_weights_multiply_the_squares():
    problem = waning(fp.Mickens(0.25))
    residuals = problem.predict()["residual"]
    assert problem.objective() == pytest.approx((residuals**2 / TABLE["ill"]).sum())


def test_the_curve_passes_through_the_predictions():
    problem = boarding_school(solver=fp.Mickens(0.3))
    both = problem.predict().merge(problem.curve(), on="time")
    assert len(both) == 14
    np.testing.assert_allclose(both["predicted_x"], both["predicted_y"], rtol=1e-10)


@pytest.mark.parametrize(
    "columns",
    [
        {"when": pd.date_range("2020-12-20", periods=5, freq="7D")},
        {"when": ["20/12/2020", "27/12/2020", "03/01/2021", "10/01/2021", "17/01/2021"]},
        {"year": [2020] * 3 + [2021] * 2, "week": [51, 52, 53, 1, 2]},
    ],
)
def test_dates_and_weeks_count_in_days(columns):
    time = "when" if "when" in columns else ("year", "week")
    table = pd.DataFrame(columns | {"in_bed": TABLE["ill"], "day": 1 + 7 * np.arange(5)})
    dated = boarding_school(data=table, time=time, t0="2020-12-19")
    assert dated.objective() == pytest.approx(boarding_school(data=table).objective(), rel=1e-7)
    assert dated.predict()["time"].iloc[-1] == pd.Timestamp("2021-01-17")


def test_time_counts_from_a_dated_start():
    table = pd.DataFrame({"day": pd.date_range("2025-03-02", periods=2), "in_bed": [3, 8]})
    problem = boarding_school(data=table, observe=fp.Observe("in_bed", "t"), t0="2025-02-20")
    assert problem.predict()["predicted"].tolist() == [10, 11]
    with pytest.raises(fp.SettingError, match="t0 is 2.02502e.07 days from 2025-03-02"):
        boarding_school(data=table, t0=20250220)


def test_columns_with_spaces_and_accents():
    table = pd.DataFrame({"Jour n°": [1, 2], "élèves alités": [1, 3], "à part": [2, 5]})
    observe = fp.Observe("`élèves alités` + à_part", "I")
    problem = boarding_school(data=table, time="Jour n°", observe=observe)
    assert problem.predict()["observed"].tolist() == [3, 8]


def test_a_problem_keeps_its_own_copy_of_the_table():
    table = fp.datasets.load("boarding_school")
    problem = boarding_school(data=table)
    table["in_bed"] = 0
    assert problem.data["in_bed"].max() == 293


def with_beta(beta):
    return {"params": {"beta": beta, "gamma": 0.5, "N": 763}}


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"params": {"bta": 1, "gamma": 0.5, "N": 763}}, "'bta'. Did you mean 'beta'"),
        (with_beta(fp.Param(0.5, 1, 0)), r"beta has the bounds \[1, 0\].*Swap them"),
        (with_beta(fp.Param(1.4, 0, 1)), r"beta starts at 1.4, outside its bounds \[0, 1\]"),
        (with_beta(fp.Param(math.nan)), "start of beta must be a finite number"),
        (with_beta((1, 0, 2)), "unless it is an fp.Param"),
        (with_beta(fp.Param(1, prior="normal")), "prior of beta"),
        ({"time": "days"}, "'days'. Did you mean 'day'"),
        ({"observe": fp.Observe("in_bd", "I")}, "'in_bd'. Did you mean 'in_bed'"),
        ({"observe": fp.Observe("in_bed", "i")}, "Did you mean 'I'"),
        ({"observe": fp.Observe("in_bed", "infection")}, r"Use incidence\(flow\)"),
        ({"observe": fp.Observe("in_bed", "incidence(infect)", window=1)}, "mean 'infection'"),
        ({"observe": fp.Observe("in_bed", "incidence(infection)")}, "needs a window"),
        ({"observe": fp.Observe("in_bed", "I", window=1)}, r"compare it with incidence\(flow\)"),
        ({"observe": fp.Observe("in_bed", "I", Normal("sigma"))}, "Unknown name 'sigma'"),
        ({"observe": fp.Observe("in_bed", "I", weights="-day")}, "is -1 in row 1"),
        ({"observe": [fp.Observe("day", "I"), fp.Observe("day", "I", Poisson())]}, "every series"),
        ({"t0": 3}, "Row 1 of 'in_bed' is at 1, before t0 = 3"),
        ({"solver": "gillespie"}, "needs a solver such as"),
        ({"data": "school.csv"}, "fp.read_table reads a file"),
        (
            {"data": pd.DataFrame({"day": [1, None], "in_bed": [3, 8]})},
            "Row 2 has a value.*no time",
        ),
        ({"data": pd.DataFrame({"day": [1, 2], "in_bed": [3, "many"]})}, "'many' in row 2"),
    ],
)
def test_bad_input_is_named(changes, cause):
    with pytest.raises(fp.FitpopError, match=cause):
        boarding_school(**changes)


@pytest.mark.parametrize("window", [2, np.int64(2), np.float32(2)])
def test_any_kind_of_number_opens_the_window_of_the_first_total(window):
    problem = fp.Problem(
        fp.Model(flows={"death": "X ->: d * X"}),
        pd.DataFrame({"t": [2, 4], "total": [60, 85]}),
        time="t",
        observe=[fp.Observe("total", "incidence(death)", window=window, cumulative=True)],
        params={"d": 0.5},
        initial={"X": 100},
    )
    deaths = -np.diff(100 * np.exp(-0.5 * np.array([0, 2, 4])))
    assert list(problem.predict()["predicted"]) == pytest.approx(deaths)


@pytest.mark.parametrize("values", [TABLE["ill"], TABLE["ill"].to_numpy()])
def test_values_in_place_of_a_name_are_refused(values):
    for settings in (
        {"time": values},
        {"time": (values, values)},
        {"observe": [fp.Observe(values, "I")]},
        {"observe": [fp.Observe("ill", "I", weights=values)]},
    ):
        with pytest.raises(fp.SettingError, match="give its name"):
            boarding_school(data=TABLE, **{"observe": [fp.Observe("ill", "I")]} | settings)
    with pytest.raises(fp.SettingError, match="The window of"):
        fp.Observe("new", "incidence(infection)", window=values)
    with pytest.raises(fp.SettingError, match="notes must be"):
        boarding_school(notes=None)
