"""Each reporting calendar against direct sums of daily counts, in the fit and in the forecast."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import fitpop as fp
from fitpop._core.calendar import Calendar
from fitpop._core.periods import Periods
from fitpop.storage._problem import build_problem, describe_problem

pytestmark = pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")

T0, X0, RATE = pd.Timestamp("2019-12-29"), 1e6, 0.004
DAYS = pd.date_range("2019-12-30", "2023-12-31")
# The deaths on each day, in closed form.
DAILY = pd.Series(-X0 * np.diff(np.exp(-RATE * np.arange(len(DAYS) + 1))), DAYS)
FACTORS = np.array([1.5, 1.2, 1.1, 1.0, 1.0, 0.7, 1 / (1.5 * 1.2 * 1.1 * 0.7)])
NAMES = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday"]
BY_DAY = {f"y.{name}": factor for name, factor in zip(NAMES, FACTORS, strict=False)}


def problem_of(table, time="date", t0=T0, by=None, solver=fp.Ode(), **stated):  # noqa: B008
    observe = fp.Observe("y", "incidence(death)", fp.noise.Poisson(), **stated)
    return fp.Problem(
        fp.models.death(), pd.DataFrame(table), time=time, t0=t0, observe=observe, by=by,
        params={"d": fp.Param(RATE, 0)}, initial={"X": X0}, solver=solver,
    )  # fmt: skip


def sums(edges, daily=DAILY):
    """Over the days after each edge, up to the next."""
    return np.diff(daily.cumsum().reindex(edges, fill_value=0).to_numpy())


def on(*weekdays):
    return DAYS[DAYS.day_of_week.isin(weekdays)]


MONTH_ENDS, SUNDAYS = DAYS[DAYS.is_month_end], on(6)
# The edges of the periods, how many rows are data, and what is stated.
CALENDARS = {
    "weeks": (SUNDAYS, 12, {"window": 7}),
    "weeks by their start": (SUNDAYS, 12, {"window": 7, "dated": "start"}),
    "months": (MONTH_ENDS, 13, {"window": "month"}),
    "months by their start": (MONTH_ENDS, 14, {"window": "month", "dated": "start"}),
    "months until the next": (MONTH_ENDS, 13, {"window": "previous", "dated": "start"}),
    "the 15th": (DAYS[DAYS.day == 15], 6, {"window": "previous"}),
    "quarters": (DAYS[DAYS.is_quarter_end], 6, {"window": "last value"}),
    "Monday to Friday": (on(0, 1, 2, 3, 4), 19, {"window": "previous"}),
    "with holidays": (on(0, 1, 2, 3, 4).delete([30, 35]), 38, {"window": "previous"}),
    "twice a week": (on(0, 3), 9, {"window": "previous"}),
    "twice a week by their start": (on(0, 3), 10, {"window": "previous", "dated": "start"}),
    "totals twice a week": (on(1, 4), 10, {"cumulative": True}),
}


@pytest.mark.parametrize("name", CALENDARS)
def test_rows_and_forecasts_are_the_sums_of_their_days(name, tmp_path):
    edges, count, stated = CALENDARS[name]
    edges, is_start = edges[: count + 7], "dated" in stated
    dates, exact = edges[:-1] + pd.Timedelta(days=1) if is_start else edges[1:], sums(edges)
    table = pd.DataFrame({"date": dates[:count], "y": exact[:count].round()})
    if stated.get("window") in ("previous", "last value", None) and not is_start:
        table.loc[-1] = edges[0], DAILY[: edges[0]].sum().round()  # From t0 to the first edge.
    if "cumulative" in stated:
        table["y"] = table["y"].sort_index().cumsum()
    problem = problem_of(table, **stated)
    predicted = problem.predict().tail(count)
    assert predicted["time"].tolist() == dates[:count].tolist()
    np.testing.assert_allclose(predicted["predicted"], exact[:count], rtol=1e-6)

    fit = fp.load(fp.save(fp.fit(problem), tmp_path / "fit.fitpop"))
    draws = fp.bootstrap(fit, 5)
    ahead = fp.forecast(draws, until=dates[-1])
    assert ahead.table["time"].tail(7).tolist() == dates[-7:].tolist()
    np.testing.assert_allclose(ahead.table["median"].tail(6), exact[-6:], rtol=0.02)
    assert ahead.table["window"].tail(6).tolist() == (edges[1:] - edges[:-1]).days[-6:].tolist()
    assert ahead.to_hubverse()["target_end_date"].unique().tolist() == edges[-6:].tolist()
    listed = fp.forecast(draws, times=dates[[-5, -2]]).table
    pd.testing.assert_frame_equal(listed, ahead.table.iloc[[-5, -2]].reset_index(drop=True))


def test_numbers_dated_by_their_start_open_there():
    table = {"date": [0, 7, 14, 21], "y": sums(SUNDAYS[:4].insert(0, T0)).round()}
    problem = problem_of(table, t0=0, window=7, dated="start")
    np.testing.assert_allclose(problem.predict()["predicted"], table["y"], atol=0.6)
    ahead = fp.forecast(fp.bootstrap(fp.fit(problem), 5), until=35)
    assert ahead._ahead["time"].tolist() == [28, 35]


def test_a_backtest_sees_no_period_that_has_not_ended():
    starts = MONTH_ENDS[:12] + pd.Timedelta(days=1)
    table = {"date": starts, "y": sums(MONTH_ENDS[:13]).round()}
    fit = fp.fit(problem_of(table, window="month", dated="start"))
    assert len(fit.problem._as_known_at((pd.Timestamp("2020-06-15") - T0).days).predict()) == 5
    result = fp.backtest(fit, 62, origins=["2020-06-30"], replicates=5)
    assert result.table["time"].tolist() == starts[6:8].tolist()
    np.testing.assert_allclose(result.table["baseline"], table["y"][5] * 31 / 30)
    assert result.to_hubverse()["target_end_date"].unique().tolist() == MONTH_ENDS[7:9].tolist()


@pytest.mark.parametrize("hours", [[17], [8, 14]])
def test_a_plain_date_covers_that_days_reports(hours):
    dates = pd.DatetimeIndex([day + pd.Timedelta(hours=h) for day in DAYS[:12] for h in hours])
    exact = -X0 * np.diff(np.exp(-RATE * ((dates - T0) / pd.Timedelta(days=1)).to_numpy()))
    past = 9 * len(hours)
    table = {"date": dates[:past], "y": np.append(0, exact.round())[:past]}
    draws = fp.bootstrap(fp.fit(problem_of(table, t0=dates[0], window="previous")), 5)
    ahead = fp.forecast(draws, until=str(DAYS[11].date())).table
    assert ahead["time"].tolist() == dates[1:].tolist()
    np.testing.assert_allclose(ahead["median"], exact, rtol=0.02)


@given(st.sets(st.integers(0, 6), min_size=1), st.integers(22, 90))
@settings(max_examples=40, deadline=None, derandomize=True)
def test_any_days_of_the_week_are_carried_on(weekdays, span):
    days = np.array([day for day in range(200) if day % 7 in weekdays], dtype=float)
    periods = Periods(Calendar(T0), days[days <= span], is_chained=True)
    opens, ends = periods.later(199)
    assert ends.tolist() == days[days > span].tolist()
    assert opens.tolist() == days[-len(ends) - 1 : -1].tolist()


def test_totals_of_the_year_start_again_with_it():
    ends = on(0, 3)[(on(0, 3) > "2020-11") & (on(0, 3) < "2022-02")]
    totals = DAILY.round().groupby(DAYS.year).cumsum()[ends].to_numpy(copy=True)
    problem = problem_of({"date": ends, "y": totals}, cumulative=True, resets="year")
    assert not problem.warnings
    np.testing.assert_allclose(
        *problem.predict()[["observed", "predicted"]].T.to_numpy(), rtol=2e-3
    )
    fit = fp.fit(problem)
    again = problem.replace(data=fit.simulate_data(seed=1))
    assert not again.warnings
    assert (again.predict()["residual"].abs() < 5 * again.predict()["predicted"] ** 0.5).all()
    totals[30] += 1e4  # A correction within a year is still one.
    fixed = problem.replace(data=pd.DataFrame({"date": ends, "y": totals}))
    assert "1 row is joined" in fixed.warnings[0]
    np.testing.assert_allclose(*fixed.predict()[["observed", "predicted"]].T.to_numpy(), rtol=2e-3)


@pytest.mark.parametrize("time", [("year", "week"), "date"])
@pytest.mark.parametrize("last_week", [41, 53])
def test_totals_of_numbered_weeks_start_again_in_week_one(time, last_week):
    table = SUNDAYS.isocalendar().astype(int).assign(date=SUNDAYS).reset_index(drop=True)
    table["new"] = sums(SUNDAYS.insert(0, T0)).round()
    table = table.assign(y=table.groupby("year")["new"].cumsum()).query("week <= @last_week")
    predicted = problem_of(table, time, cumulative=True, resets="year").predict()
    scored = table if time != "date" else table.query("week > 1")
    assert predicted["observed"].tolist() == scored["new"].tolist()
    np.testing.assert_allclose(predicted["predicted"], scored["new"], atol=0.6)


def days_then_weeks(**more):
    ends = DAYS[:14].append(SUNDAYS[2:6])
    exact = sums(ends.insert(0, T0), DAILY * FACTORS[DAYS.day_of_week])
    return problem_of(
        {"date": ends, "y": exact.round()}, window="previous", weekday=True, **more
    ), exact


def test_each_day_of_a_row_takes_its_own_factor():
    problem, exact = days_then_weeks()
    np.testing.assert_allclose(problem.predict(BY_DAY)["predicted"], exact, rtol=1e-6)
    objective = problem._objective
    x = np.array([0.005, *FACTORS[:6]])
    slopes = [(objective.value(x + h) - objective.value(x - h)) / 2e-6 / s
              for h, s in zip(np.diag(1e-6 * x), x, strict=True)]  # fmt: skip
    np.testing.assert_allclose(objective.linearise(x).gradient, slopes, rtol=1e-4)


@pytest.mark.parametrize("solver", [fp.LinearNoise(), fp.EulerMultinomial(0.5)])
def test_process_noise_takes_the_average_factor(solver):
    problem, exact = days_then_weeks(solver=solver)
    np.testing.assert_allclose(problem.predict(BY_DAY)["predicted"], exact, rtol=5e-3)


def shares():
    t = np.arange(1, 29)
    table = pd.DataFrame(
        {"t": t, "y": np.random.default_rng(1).binomial(100, 1 - np.exp(-0.04 * t))}
    )
    observe = fp.Observe("y", "1 - X", fp.noise.Binomial(100), weekday=True)
    return fp.Problem(
        fp.models.death(), table, time="t", t0=0, observe=observe, initial={"X": 1},
        params={"d": fp.Param(0.04, 0)},
    )  # fmt: skip


def test_a_factor_on_a_chance_multiplies_its_odds():
    odds = 50 * np.expm1(0.04 * 28)
    assert shares().predict({"y.day0": 50})["predicted"].iloc[-1] == pytest.approx(
        100 * odds / (1 + odds)
    )


def test_a_problem_saved_before_version_3_keeps_its_numbers():
    def as_released(problem):
        description = describe_problem(problem)
        for key in ("dated", "resets", "rules_of_version_2"):
            del description["observe"][0][key]
        return build_problem(describe_problem(build_problem(description)))

    old = as_released(shares())
    assert old.predict({"y.day0": 1.2})["predicted"].iloc[-1] == pytest.approx(
        -120 * np.expm1(-1.12)
    )
    assert "State the Observe again" in old.warnings[0]
    week = as_released(days_then_weeks()[0]).predict(BY_DAY)["predicted"].iloc[-1]
    assert week == pytest.approx(FACTORS[6] * sums(SUNDAYS[4:6])[0])


@pytest.mark.parametrize(
    ("dates", "stated", "message"),
    [
        (MONTH_ENDS[:4] + pd.Timedelta(days=1), {"window": "month"}, "add dated='start'"),
        (DAYS[DAYS.day == 15][:4], {"window": "month"}, "write window='previous'"),
        ([1, 2, 3, 4], {"window": "month"}, "need dates"),
        ([1, 2, 3, 4], {"cumulative": True, "resets": "year"}, "must be dates"),
        (DAYS[:4], {"window": 1, "resets": "year"}, "only for a cumulative"),
        (DAYS[:4], {"window": 1, "dated": "middle"}, "'end' or 'start'"),
        (DAYS[:4], {"dated": "start"}, "Give it a window"),
    ],
)
def test_what_is_no_calendar_is_refused(dates, stated, message):
    with pytest.raises(fp.FitpopError, match=message):
        problem_of({"date": dates, "y": [1, 2, 3, 4]}, t0=None, **stated)
