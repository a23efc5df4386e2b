"""Quantities in time against closed forms, and their figure, report and command."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.integrate import solve_ivp
from scipy.interpolate import BSpline

import fitpop as fp
from fitpop.cli import main
from fitpop.report._opening import opening
from fitpop.report._results import Results

pytestmark = pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")
DAYS = np.arange(1, 141.0)
ARRIVALS = fp.Model(flows={"arrival": "-> X: b"})
STUDY = """
[data]
file = "cases.csv"
time = "date"
t0 = 2020-03-01
[model]
name = "sir"
[params]
beta = BETA
gamma = 0.2
N = 1e6
[initial]
S = "N - 50"
I = 50
R = 0
[[observe]]
data = "cases"
model = "incidence(infection)"
window = 1
noise = "poisson"
"""
SMOOTH = '{ name = "smooth", start = 0.3 }'
STEPS = '{ name = "steps", levels = { start = 0.3, lower = 0 }, at = [{ start = 2020-03-20 }] }'


def arrivals(values, b, observe):
    table = pd.DataFrame({"day": DAYS, "y": values})
    options = {"params": {"b": b}, "initial": {"X": 0}, "t0": 0}
    return fp.Problem(ARRIVALS, table, time="day", observe=observe, **options)


@pytest.fixture
def study(tmp_path, monkeypatch):
    """Writes the study of a lockdown on 23 March, with the given beta."""
    monkeypatch.chdir(tmp_path)
    days = pd.date_range("2020-03-01", "2020-05-15")
    params = {"beta": fp.Steps([0.4, 0.15], at=["2020-03-23"]), "gamma": 0.2, "N": 1e6}
    run = fp.simulate(fp.models.sir(), params, {"S": "N - 50", "I": 50, "R": 0}, days)
    assert run.to_frame()["beta"].tolist() == [0.4] * 22 + [0.15] * 54
    cases = np.random.default_rng(1).poisson(run["incidence(infection)"])
    pd.DataFrame({"date": days, "cases": cases})[1:].to_csv("cases.csv", index=False)

    def write(beta):
        (tmp_path / "lockdown.toml").write_text(STUDY.replace("BETA", beta))
        return "lockdown.toml"

    return write


def test_the_band_of_a_linear_smoother_is_exact():
    logs = np.sin(DAYS / 15) + 0.2 * np.random.default_rng(0).standard_normal(len(DAYS))
    observe = fp.Observe("y", "b", fp.noise.LogNormal(0.2))
    fit = fp.fit(arrivals(np.exp(logs), fp.Smooth(1), observe))
    basis = BSpline.design_matrix(DAYS, np.arange(-21, 162.0, 7), 3).toarray()
    steps = np.diff(np.eye(23), axis=0) / fit.smoothness["b"]
    covariance = np.linalg.inv(basis.T @ basis / 0.04 + steps.T @ steps)
    centre = basis @ covariance @ basis.T @ logs / 0.04
    half = stats.norm.ppf(0.95) * np.sqrt((basis @ covariance * basis).sum(axis=1))
    table = fp.over_time(fit, "b", times=DAYS, level=0.9).table
    expected = np.transpose([centre, centre - half, centre + half])
    np.testing.assert_allclose(np.log(table[["estimate", "low", "high"]]), expected, atol=5e-3)

    later = fp.over_time(fit, "b", times=[150, 200, 300]).table
    assert np.ptp(later["estimate"]) < 0.02 * later["estimate"].mean()
    assert (np.diff(later["high"] / later["low"]) > 0).all()


@pytest.mark.slow
def test_bands_from_draws_are_those_of_a_poisson_rate():
    counts = np.random.default_rng(0).poisson(20, len(DAYS))
    observe = fp.Observe("y", "incidence(arrival)", fp.noise.Poisson(), 1)
    fit = fp.fit(arrivals(counts, fp.Param(10, 0), observe))
    rate = stats.gamma(counts.sum() + 1, scale=1 / len(DAYS))
    # Four standard errors of a 2.5% quantile from 300 draws are 0.62 sd.
    for source in (fp.bootstrap(fit, 300), fp.sample(fit, seed=1)):
        (row,) = fp.over_time(source, "X / t", times=[50]).table.itertuples()
        ends = row.low, row.estimate, row.high
        assert ends == pytest.approx(rate.ppf([0.025, 0.5, 0.975]), abs=0.62 * rate.std())


def test_rt_of_sir_is_r0_times_the_susceptible_share():
    fit = fp.fit(fp.load_study("boarding-school"))
    beta, gamma = fit.params["beta"], fit.params["gamma"]

    def slopes(t, y):
        return -beta * y[0] * y[1] / 763, beta * y[0] * y[1] / 763 - gamma * y[1]

    times = np.arange(15.0)
    s = solve_ivp(slopes, (0, 14), [762, 1], t_eval=times, rtol=1e-10, atol=1e-10).y[0]
    result = fp.over_time(fp.bootstrap(fit, 40), "Rt", times=times)
    np.testing.assert_allclose(result.table["estimate"], beta / gamma * s / 763, rtol=1e-5)
    with pytest.raises(fp.SettingError, match="Rt"):
        fp.over_time(fit, "Rtt")


def test_the_command_gives_json_a_table_and_a_figure(study, tmp_path, capsys):
    flags = "--until 2020-05-25 --json --export rt.csv --plot rt.png"
    assert main(["over-time", study(SMOOTH), *flags.split()]) == 0
    beta, rt = json.loads(capsys.readouterr().out)["over_time"]
    assert (beta["name"], rt["name"], rt["source"]) == ("beta", "Rt", "covariance")
    by_day = {row["time"]: row for row in rt["table"]}
    assert by_day["2020-03-10"]["low"] > 1 > by_day["2020-04-20"]["high"]
    assert list(by_day)[-1] == "2020-05-25"
    assert len(pd.read_csv("rt.csv")) == 2 * len(by_day)
    assert (tmp_path / "rt.png").read_bytes().startswith(b"\x89PNG")


def test_a_saved_fit_gives_the_same_band_on_an_axis_of_dates(study):
    fit = fp.fit(fp.load_study(study(SMOOTH)))
    result = fp.over_time(fp.load(fp.save(fit, "fit.fitpop")), "Rt")
    pd.testing.assert_frame_equal(result.table, fp.over_time(fit, "Rt").table)
    (axes,) = fp.plot.over_time(result).axes
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("date", "Rt")
    assert axes.lines[0].get_xdata()[0] == np.datetime64("2020-03-01")


@pytest.mark.slow
def test_a_report_reads_rt_and_lists_no_coefficient(study, tmp_path, capsys):
    few = ["--set", 'compare.optimizers=["lmfit"]', "--set", "steps.steps=[0.5, 0.25]"]
    assert main(["report", study(SMOOTH), *few]) == 0
    page, printed = (tmp_path / "lockdown.html").read_text("utf-8"), capsys.readouterr().out
    last = fp.over_time(fp.fit(fp.load_study("lockdown.toml")), "Rt").table.iloc[-1]
    assert f"one case infects, is {last['estimate']:.3g} on 2020-05-15" in page
    assert ("The band holds 1" in page) == (last["low"] <= 1 <= last["high"])
    assert 'id="over_time"' in page
    assert "beta[" not in page + printed


def test_a_time_of_change_is_found_beyond_the_corner_at_a_row(study):
    problem = fp.load_study(study(STEPS))
    fit = fp.fit(problem)
    for time in np.arange(21.9, 22.1, 0.02):
        held = problem.replace(params={"beta": fp.Steps(fp.Param(0.3, 0), at=[time])})
        assert fit.objective <= fp.fit(held).objective + 1e-6
    assert "beta.at[0] is 2020-03-2" in str(fit)


@pytest.mark.slow
def test_a_report_does_without_a_step_study_that_cannot_be_made(study, capsys):
    few = ["--set", 'compare.optimizers=["lmfit"]', "--set", 'over_time.source="bootstrap"']
    assert main(["report", study(STEPS), "--json", "--set", "bootstrap.replicates=20", *few]) == 0
    document = json.loads(capsys.readouterr().out)
    assert document["steps"] is None
    assert any("step study is left out" in doubt for doubt in document["warnings"])


def test_the_opening_reads_rt_for_each_group(study):
    problem = fp.load_study(study(SMOOTH))
    table = pd.concat([problem.data.assign(town=town)[:30] for town in "ab"])
    fit = fp.fit(problem.replace(data=table, by="town"))
    results = Results(fit, over_time=(fp.over_time(fit, "Rt"),))
    assert [sentence[:8] for sentence in opening(results).meaning[-2:]] == ["In a, Rt", "In b, Rt"]
