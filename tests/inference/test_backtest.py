"""Backtests: their scores, their baseline, and that no later data reach a forecast."""

import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import fitpop as fp
from fitpop.inference._forecasts.backtest import repeated, weighted_interval_score
from fitpop.inference._forecasts.hubverse import QUANTILES

pytestmark = pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")
ARRIVALS = fp.Model(flows={"arrival": "-> X: b"})
DATES = pd.date_range("2021-03-01", periods=60)
COUNTS = np.random.default_rng(0).poisson(50, 60)
FORECAST = ["median", "low", "high", "baseline", "baseline_low", "baseline_high"]
STUDY = """
format = 2
[data]
file = "counts.csv"
time = "date"
[model]
flows = { arrival = "-> X: b" }
[params]
b = { start = 30, lower = 0 }
[initial]
X = 0
[[observe]]
data = "y"
model = "incidence(arrival)"
window = 1
noise = "poisson"
[backtest]
replicates = 4
origins = [2021-04-01, "2021-04-10"]
"""


def fitted(counts=COUNTS, text="incidence(arrival)", by=None, table=None, **params):
    table = pd.DataFrame({"date": DATES, "y": counts}) if table is None else table
    observe = fp.Observe("y", text, fp.noise.Poisson(), window=1)
    params = {"b": fp.Param(30, 0)} | params
    return fp.fit(
        fp.Problem(
            ARRIVALS, table, time="date", observe=observe, params=params, initial={"X": 0}, by=by
        )
    )


@pytest.fixture(scope="module")
def steady():
    return fp.backtest(fitted(), 7, origins=3, replicates=20)


@settings(max_examples=20, derandomize=True, deadline=None)
@given(st.floats(-5, 5), st.floats(0.01, 3))
def test_the_score_is_the_weighted_sum_of_interval_scores(y, sd):
    total = abs(y) / 2
    for alpha in [0.02, 0.05, *np.arange(1, 10) / 10]:
        low, high = stats.norm.interval(1 - alpha, scale=sd)
        total += alpha / 2 * (high - low + 2 / alpha * (max(low - y, 0) + max(y - high, 0)))
    quantiles = stats.norm.ppf([QUANTILES], scale=sd)
    assert weighted_interval_score(quantiles, np.array([y])) == pytest.approx(total / 11.5)


def test_the_baseline_repeats_the_weekday_and_spreads_by_its_past_errors():
    days = np.arange(21.0)
    found = repeated(days, 100 + days, np.array([21.0, 27, 28]), 7, [0.05, 0.5, 0.95])
    np.testing.assert_allclose(found, [[107, 114, 121], [113, 120, 127], [100, 114, 128]])


def test_a_constant_rate_is_forecast_as_its_poisson_distribution(steady):
    table = steady.table
    assert table["horizon"].tolist() == [*range(1, 8)] * 3
    assert table["time"].iloc[-1] == DATES[-1]
    counts = pd.Series(COUNTS, DATES)
    np.testing.assert_array_equal(table["observed"], counts[table["time"]])
    np.testing.assert_array_equal(table["baseline"], counts.shift(7)[table["time"]])
    means = counts.expanding().mean()[table["origin"]].to_numpy()
    expected = stats.poisson.ppf([0.05, 0.95], means[:, None])
    np.testing.assert_allclose(table[["low", "high"]], expected, atol=2)
    assert steady.relative_score == pytest.approx(
        table["score"].sum() / table["baseline_score"].sum()
    )
    assert not steady.warnings
    hub = steady.to_hubverse(location="here")
    np.testing.assert_array_equal(hub["value"][hub["output_type_id"] == 0.05], table["low"])


def test_nothing_after_an_origin_reaches_its_forecast():
    def forecast(later):
        factor = np.where(np.arange(60) > 29, later, 1)
        counts = (factor * COUNTS * np.exp(np.sin(np.arange(60) / 5))).round()
        fit = fitted(
            text="c * d * e * incidence(arrival)",
            table=pd.DataFrame({"date": DATES, "y": counts, "effort": factor}),
            b=fp.Smooth(30),
            c=fp.Covariate("effort"),
            d=fp.Covariate(DATES, factor, between="cubic"),
            e=fp.Steps([1, 1 / later**2], at=["2021-03-31"]),
        )
        return fp.backtest(fit, 5, origins=["2021-03-30"], replicates=4).table

    first, second = forecast(1), forecast(3)
    assert not first["observed"].equals(second["observed"])
    assert first[FORECAST].equals(second[FORECAST])


def test_it_says_when_the_baseline_wins_and_when_an_origin_fails():
    fit = fitted(COUNTS * np.resize([1, 1, 1, 1, 1, 4, 4], 60), "incidence(arrival) + 0 * X")
    result = fp.backtest(fit, 7, origins=2, replicates=4)
    assert result.relative_score > 2
    assert "The baseline wins for 'y'" in result.warnings[0]
    assert "bands held only" in result.warnings[1]
    weekly = fit.problem.replace(
        observe=fp.Observe("y", "incidence(arrival)", fp.noise.Poisson(), 1, weekday=True)
    )
    result = fp.backtest(fp.fit(weekly), 7, origins=["2021-03-03", "2021-04-20"], replicates=4)
    assert "1 of 2 origins gave no forecast" in result.warnings[-1]


def test_each_group_is_scored_on_its_own_rows_and_drawn():
    table = pd.DataFrame({"date": DATES, "y": COUNTS, "place": "north"})
    table = pd.concat([table, table[:40].assign(y=COUNTS[:40] * 3, place="south")])
    fit = fitted(table=table, by="place", b=fp.Param(30, 0, each=True))
    result = fp.backtest(fit, 3, origins=["2021-04-01", "2021-04-20"], replicates=4)
    assert result.table["group"].tolist() == ["north"] * 3 + ["south"] * 3 + ["north"] * 3
    np.testing.assert_allclose(result.table["median"], [50] * 3 + [150] * 3 + [50] * 3, rtol=0.1)
    assert len(fp.plot.backtest(result).axes) == 3


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"horizon": 50}, "does not fit into"),
        ({"horizon": -1}, "horizon"),
        ({"origins": ["2021-04-29"]}, "needs data before and after it"),
        ({"origins": "2021-04-01"}, "a count or a list"),
    ],
)
def test_bad_requests_are_refused(steady, given, message):
    with pytest.raises(fp.SettingError, match=message):
        fp.backtest(steady.fit, **given)


@pytest.mark.slow
def test_the_report_has_a_section(steady, tmp_path):
    page = fp.report.write(tmp_path / "page.html", steady.fit, backtest=steady).read_text("utf-8")
    assert 'id="backtest"' in page
    assert f"bands held {steady.coverage:.0%} of 21 values" in page


@pytest.mark.slow
def test_the_command_gives_json_and_quantiles(tmp_path):
    pd.DataFrame({"date": DATES, "y": COUNTS}).to_csv(tmp_path / "counts.csv", index=False)
    (tmp_path / "study.toml").write_text(STUDY)
    flags = ["--horizon", "2", "--json", "--hubverse", str(tmp_path / "hub.csv")]
    command = [sys.executable, "-m", "fitpop", "backtest", str(tmp_path / "study.toml"), *flags]
    document = json.loads(subprocess.check_output(command))
    assert [row["observed"] for row in document["table"]] == COUNTS[[32, 33, 41, 42]].tolist()
    first = pd.read_csv(tmp_path / "hub.csv").iloc[0].tolist()
    assert first[:-1] == ["2021-04-01", "y", 1, "2021-04-02", "quantile", 0.01]


def decays(table, **more):
    arguments = {"time": "t", "t0": 0, "observe": fp.Observe("y", "X"), "initial": {"X": "X0"}}
    return fp.fit(fp.Problem(fp.models.death(), table, **arguments | more))


def test_each_group_is_cut_on_its_own_clock():
    start, t = pd.Timestamp("2021-03-01"), np.arange(5, 21)
    y = 1000 * np.exp(-0.05 * np.minimum(t, 10) - 0.2 * np.maximum(t - 10, 0)) + np.cos(3 * t)
    starts = {"a": start, "b": start + pd.Timedelta(days=8)}
    table = pd.concat(
        pd.DataFrame({"g": g, "start": s, "t": s + pd.to_timedelta(t, "D"), "y": y})
        for g, s in starts.items()
    )
    # The origin is day 16 of a, whose rate has changed, and day 8 of b, whose rate has not.
    expected = [1000 * np.exp(-0.5 - 0.2 * 9), 1000 * np.exp(-0.05 * 11)]
    for d in (fp.Steps(fp.Param(0.1, 0), [10]), fp.Covariate([0, 10], [0.05, 0.2], between="step")):
        fit = decays(table, by="g", t0="start", params={"d": d, "X0": fp.Param(900, 0)})
        rows = fp.backtest(fit, 3, origins=["2021-03-17"], replicates=8).table
        assert rows.groupby("group")["median"].last().tolist() == pytest.approx(expected, rel=0.02)


def test_a_group_and_a_level_that_are_still_to_come_may_be_named():
    times = {"a": np.arange(1, 15), "b": np.arange(9, 15)}
    table = pd.concat(
        pd.DataFrame({"g": g, "t": t, "y": 100 * np.exp(-0.1 * t) + np.cos(3 * t)})
        for g, t in times.items()
    )
    params = {"d": fp.Steps(fp.Param(0.2, 0), [8]), "X0": 100, "X0[b]": 100}
    fit = decays(table, by="g", params=params, derived={"cut": "`d[1]` / `d[0]`"})
    rows = fp.backtest(fit, 2, origins=[6], replicates=8).table
    assert rows["median"].tolist() == pytest.approx(100 * np.exp([-0.7, -0.8]), rel=0.02)


def test_a_row_is_forecast_for_its_own_trials():
    t = np.arange(1, 13)
    tested = np.where(t <= 9, 1000, 100)
    table = pd.DataFrame({"t": t, "tested": tested, "y": (tested * np.exp(-0.06 * t)).round()})
    observe = fp.Observe("y", "X", fp.noise.Binomial("tested"))
    fit = decays(table, observe=observe, params={"d": fp.Param(0.1, 0), "X0": 1})
    rows = fp.backtest(fit, 3, origins=[9], replicates=20).table
    assert rows["median"].tolist() == pytest.approx(100 * np.exp(-0.06 * t[9:]), abs=1.5)
    assert rows["baseline"].tolist() == pytest.approx([58.3] * 3)
