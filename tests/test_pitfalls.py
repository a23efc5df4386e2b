"""Faults reported against other tools. The one about stuck walkers is with the tests of MCMC."""

import math

import numpy as np
import pandas as pd
import pytest
from problems import biweekly, boarding_school, weekly

import fitpop as fp

pytestmark = pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")
each_optimizer = pytest.mark.parametrize("optimizer", ["l-bfgs-b", "cobyla", "lmfit"])
SCHOOL = {"beta": 1.663663, "gamma": 0.444342}
BLOW_UP = fp.Model(equations={"x": "k * x^2"})


def school(days, counts, observe=None, **changes):
    table = pd.DataFrame({"day": days, "in_bed": counts})
    return boarding_school(data=table, observe=observe or fp.Observe("in_bed", "I"), **changes)


def school_run(times):
    params = {"beta": 1, "gamma": 0.5, "N": 763}
    return fp.simulate(fp.models.sir(), params, {"S": 762, "I": 1, "R": 0}, times)


@each_optimizer
@pytest.mark.parametrize("precondition", [True, False])
@pytest.mark.parametrize("start", [(0.82, 0.001), (0.64, 0.73), (0.01, 0.99), (0, 0)])
def test_a_bad_start_finds_the_optimum_or_says_not(reference_data, start, optimizer, precondition):
    fit = fp.fit(weekly(reference_data, start=start), optimizer, precondition=precondition)
    if fit.converged:
        assert fit.objective == pytest.approx(545_163.16, rel=1e-6)
    else:
        assert "more starts" in fit.warnings[0] or "budget" in fit.warnings[0]


@each_optimizer
@pytest.mark.parametrize("upper", [1, 10, 100, None])
def test_early_growth_determines_only_a_difference(optimizer, upper):
    params = {"beta": fp.Param(1, 0, upper), "gamma": fp.Param(0.5, 0, upper), "N": 1e8}
    initial = {"S": "N - 20", "I": 20, "R": 0}
    problem = school(range(6), [20, 29, 41, 60, 85, 122], params=params, initial=initial)
    with pytest.warns(fp.FitpopWarning, match="only beta - gamma is determined"):
        fit = fp.fit(problem, optimizer)
    assert fit.params["beta"] - fit.params["gamma"] == pytest.approx(math.log(122 / 20) / 5, 0.01)


def test_a_fast_epidemic_at_a_long_step():
    settings = fp.models.sir(), {"beta": 1.5, "gamma": 0.5, "N": 1}, {"S": 990, "I": 10, "R": 0}
    run = fp.simulate(*settings, range(20), fp.Mickens(1))
    assert run.to_frame().min(axis=None) >= 0
    np.testing.assert_allclose(run["S + I + R"], 1000)
    with pytest.raises(fp.SolverError, match=r"RK4\(1\): [SI] falls below zero by t = 1\."):
        fp.simulate(*settings, range(20), fp.RK4(1))


def test_a_huge_trial_rate_is_rejected_and_the_fit_goes_on():
    problem = boarding_school(solver=fp.Ode(max_steps=2000))
    with pytest.raises(fp.SolverError, match="ran out of steps"):
        problem.objective({"beta": 1e7})
    fit = fp.fit(problem, starts=[{"beta": 1e7}, {}])
    assert fit.params == pytest.approx(SCHOOL, rel=1e-5)
    assert fp.fit(boarding_school(), starts=[{"beta": 1e7}]).objective < 1e6


@pytest.mark.parametrize(
    "solver", [fp.Ode(), fp.Ode("RK45"), fp.Ode("LSODA", max_steps=20_000), fp.RK4(0.001)], ids=str
)
def test_a_blow_up_is_an_error_at_its_time(solver):
    with pytest.raises(fp.SolverError, match=r"t = (1\b|1\.00|0\.999)"):
        fp.simulate(BLOW_UP, {"k": 1}, {"x": 1}, [0, 0.5, 2], solver)


def blowing_up(start):
    table = pd.DataFrame({"t": [0.5, 1, 2], "x": [1 / 0.8, 1 / 0.6, 1 / 0.2]})
    settings = {"params": {"k": fp.Param(start, 0)}, "initial": {"x": 1}, "t0": 0}
    return fp.Problem(BLOW_UP, table, time="t", observe=fp.Observe("x", "x"), **settings)


@each_optimizer
def test_unfilled_output_is_never_scored(optimizer):
    with pytest.raises(fp.SolverError, match="cannot pass t = 1"):
        blowing_up(1).objective()
    assert fp.fit(blowing_up(0.01), optimizer).params["k"] == pytest.approx(0.4)


@pytest.mark.parametrize("solver", [fp.Ode(), fp.Euler(1), fp.RK4(1), fp.Mickens(1)], ids=str)
def test_a_constant_outflow(solver):
    model = fp.Model(flows={"vaccination": "S -> V: 5"})
    with pytest.raises(fp.FitpopError, match="'vaccination' goes on when S is empty"):
        fp.simulate(model, {}, {"S": 12, "V": 0}, range(10), solver)


@pytest.mark.parametrize("solver", [fp.Ode(), fp.Mickens(1e-6)], ids=str)
def test_names_mean_what_the_user_meant(solver):
    flows = {"a": "S -> Sv: lambda * S", "b": "E ->: gamma * E", "c": "I ->: β * I^2"}
    initial = {"S": 1, "Sv": 0, "E": 1, "I": 3}
    run = fp.simulate(
        fp.Model(flows=flows), {"lambda": 1, "gamma": 2, "β": 3}, initial, [0, 1], solver
    )
    expected = [math.exp(-1), 1 - math.exp(-1), math.exp(-2), 0.3]
    assert [run[state][-1] for state in initial] == pytest.approx(expected, rel=1e-5)


def test_cumulative_totals():
    observe = fp.Observe("in_bed", "incidence(infection)", cumulative=True)
    corrected = school([1, 2, 3, 4, 5], [4, 11, 25, 23, 40], observe)
    assert "falls from 25 to 23 in row 4" in corrected.warnings[0]
    assert corrected.predict()["observed"].tolist() == [4, 7, 12, 17]
    table = school([1, 2, 3, 4, 5], [4, 11, 25, None, 40], observe).predict()
    assert table["observed"].tolist() == [4, 7, 14, 15]
    np.testing.assert_allclose(table["predicted"], -np.diff(school_run([0, 1, 2, 3, 5])["S"]), 1e-6)


@pytest.mark.parametrize("solver", [fp.Ode(), fp.Ode("DOP853"), fp.RK4(0.01)], ids=str)
@pytest.mark.parametrize("window", [1, 2.5])
def test_each_row_covers_one_window(solver, window):
    observe = fp.Observe("in_bed", "incidence(infection)", window=window)
    table = school([11, 12, 14], [1, 2, 3], observe, solver=solver).predict()
    expected = [-np.diff(school_run([0, end - window, end])["S"])[-1] for end in (11, 12, 14)]
    np.testing.assert_allclose(table["predicted"], expected, rtol=1e-6)


def test_empty_cells_are_skipped_and_empty_a_sum():
    table = pd.DataFrame({"day": [1, 2, 3, 4], "a": [1, 2, 3, 4], "b": [5, None, None, 8]})
    observe = [fp.Observe(text, "I") for text in ("a", "b", "a + b", "max(a, b)")]
    scored = boarding_school(data=table, observe=observe).predict().groupby("series")["observed"]
    expected = {"a": [1, 2, 3, 4], "b": [5, 8], "a + b": [6, 12], "max(a, b)": [5, 8]}
    assert scored.agg(list).to_dict() == expected


@pytest.mark.parametrize("order", [[0, 1, 2, 3], [3, 0, 2, 1]])
def test_repeated_and_unordered_times(order):
    days, counts = np.array([0, 0, 2, 2]), np.array([1, 3, 4, 9])
    expected = ((school_run([0, 2])["I"].repeat(2) - counts) ** 2).sum()
    assert school(days[order], counts[order]).objective() == pytest.approx(expected)


@pytest.mark.parametrize("solver", [fp.Ode(), fp.Mickens(0.1)], ids=str)
@pytest.mark.parametrize("origin", [1950, 1.6e9])
def test_the_origin_of_time_does_not_matter(solver, origin):
    late = fp.fit(boarding_school(time=f"day + {origin}", t0=origin, solver=solver))
    assert late.params == pytest.approx(fp.fit(boarding_school(solver=solver)).params, rel=1e-6)


@pytest.mark.parametrize("time", ["day", "7 * day"])
@pytest.mark.parametrize(
    ("weeks", "jump"),
    [
        ([50, 51, 52, 1, 2], "52 to 1"),
        ([52, 53, 2, 3, 4], "53 to 2"),
        ([3, 2, 1, 52, 51], "1 to 52"),
    ],
)
def test_a_week_that_rolls_over_is_never_sorted(time, weeks, jump):
    with pytest.raises(fp.DataError, match=f"from {jump} in row .*roll-over"):
        school(weeks, [1, 2, 3, 4, 5], time=time)


@pytest.mark.parametrize("days", [[29, 30, 31, 1, 2], [15, 22, 29, 5, 12], [2, 1, 28, 27, 26]])
def test_a_day_of_the_month_that_rolls_over_is_never_sorted(days):
    with pytest.raises(fp.DataError, match="roll-over of the day of the month"):
        school(days, [1, 2, 3, 4, 5])


def test_replicates_of_a_month_are_no_roll_over():
    with pytest.warns(fp.FitpopWarning, match="If they are two months"):
        assert len(school([*range(1, 31)] * 2, range(60)).predict()) == 60


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    "days", [[*range(1, 31)] * 3, sorted([*range(1, 31)] * 2), [*range(31)] * 2, [1, 2, 3] * 2]
)
def test_replicates_that_cannot_be_months_raise_no_doubt(days):
    assert len(school(days, range(len(days))).predict()) == len(days)


def test_months_are_not_read_as_weeks():
    table = pd.DataFrame({"year": 2020, "Month": [1, 2, 3], "in_bed": [3, 8, 26]})
    with pytest.raises(fp.SettingError, match="seems to hold months"):
        boarding_school(data=table, time=("year", "Month"))


@pytest.mark.parametrize("unit", ["W", "ns"])
def test_a_duration_is_not_read_as_a_number(unit):
    with pytest.raises(fp.SettingError, match="must be a finite number"):
        fp.Observe("cases", "incidence(infection)", window=np.timedelta64(1, unit))


def test_a_fit_warns_of_steps_that_a_switch_shortens():
    problem = fp.Problem(
        fp.Model(flows={"birth": "-> X: 0 if t < opening else k"}),
        pd.DataFrame({"day": [0, 1, 2, 3], "size": [0, 0, 0.8, 1.7]}),
        time="day",
        observe=fp.Observe("size", "X"),
        params={"k": fp.Param(2, 0, 5), "opening": 1.25},
        initial={"X": 0},
        solver=fp.Euler(0.5),
    )
    assert any("steps of 0.25 to 0.5" in doubt for doubt in fp.fit(problem).warnings)


@pytest.mark.parametrize(
    ("count", "noise"),
    [
        (math.inf, None),
        (-1, fp.noise.Poisson()),
        (2.5, fp.noise.Poisson()),
        (2.5, fp.noise.NegativeBinomial(3)),
        (0, fp.noise.LogNormal(1)),
    ],
)
def test_an_impossible_count_is_refused_by_row(count, noise):
    with pytest.raises(fp.DataError, match="in row 2"):
        school([1, 2, 3], [3, count, 8], fp.Observe("in_bed", "I", noise))


@pytest.mark.parametrize("kind", ["float32", "int16", "uint16", "Int64", "Float32", "object"])
def test_the_type_of_a_column_does_not_matter(kind):
    table = fp.datasets.load("boarding_school")
    settings = {"observe": fp.Observe("in_bed * in_bed / in_bed", "I"), "time": "day - 5", "t0": -5}
    narrow = boarding_school(data=table.astype(kind), **settings)
    assert narrow.objective() == boarding_school(data=table.astype(float), **settings).objective()


@each_optimizer
@pytest.mark.parametrize("precondition", [True, False])
def test_a_budget_of_six_evaluations(optimizer, precondition):
    problem = biweekly()
    fit = fp.fit(problem, optimizer, max_evaluations=6, precondition=precondition)
    assert (fit.converged, fit.evaluations) == (False, 6)
    assert fit.verdict.status == "out of budget" or not precondition
    assert not fit.stderr
    assert fit.objective == pytest.approx(problem.objective(fit.params))
    assert fit.objective == fit.path["objective"].min() <= problem.objective() * (1 + 1e-12)


def test_one_of_five_starts_overflows():
    fit = fp.fit(blowing_up(0.1), starts=[{"k": k} for k in (0.1, 0.2, 1e300, 0.3, 0.45)])
    assert [one.status for one in fit.starts].count("converged") == 4
    assert "grows without bound" in fit.starts[2].reason
    assert "1 of 5 starts failed and were left out. Start 3" in fit.warnings[0]


@each_optimizer
def test_a_start_at_the_optimum_of_noiseless_data(optimizer):
    fit = fp.fit(school(range(15), school_run(range(15))["I"]), optimizer)
    assert fit.converged
    assert fit.params == pytest.approx({"beta": 1, "gamma": 0.5}, rel=1e-7)
    assert fit.evaluations < 30


@each_optimizer
@pytest.mark.parametrize("start", [(1, 0.1), (3, 1), (3, 0.1)])
def test_a_start_on_a_bound(optimizer, start):
    params = {"beta": fp.Param(start[0], 1, 3), "gamma": fp.Param(start[1], 0.1, 1), "N": 763}
    fit = fp.fit(boarding_school(params=params), optimizer)
    assert fit.params == pytest.approx(SCHOOL, rel=1e-5)
    assert fit.evaluations < 300
