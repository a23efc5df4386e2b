"""`init` tests what names suggest against the values, and asks where they leave it open."""

import tomllib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.integrate import odeint

import fitpop as fp
from fitpop.study._draft import shapes

RNG = np.random.default_rng(0)
WEEKS, DAYS = (pd.date_range("2022-10-01", periods=n, freq=f) for n, f in ((30, "7D"), (84, "D")))
MONTHS = pd.date_range("2019-01-01", periods=30, freq="MS")
SHAPE = 1 / np.cosh((np.arange(30) - 14) / 4) ** 2
CASES = RNG.poisson(5 + 800 * SHAPE)
DAILY = pd.Series(RNG.poisson(10 + 500 / np.cosh((np.arange(84) - 40) / 14) ** 2), DAYS)
LOAD = (500 + 9e4 * SHAPE) * RNG.lognormal(0, 0.15, 30)
SITES = np.linspace(10, 150, 30).astype(int) + RNG.integers(-2, 3, 30)
HOURS = np.arange(97) / 4


def culture(rate=0.6):
    return 0.09 + 0.8 / (1 + 200 * np.exp(-rate * HOURS)) + RNG.normal(0, 0.003, 97)


def init(run, table, flags="", status=0):
    pd.DataFrame(table).to_csv("t.csv", index=False)
    return run(f"init t.csv --force {flags}", status=status)


def study():
    return tomllib.loads(Path("t.toml").read_text("utf-8"))


def long(name, value, **columns):
    time = next(iter(columns))
    return pd.DataFrame(columns).melt(time, var_name=name, value_name=value)


def line_list(**columns):
    places = {name: RNG.integers(1, 200, 150) * 2.5 for name in ("x", "y")}
    return {"date": DAYS[RNG.binomial(60, 0.4, 150)], **places, **columns}


ASKED = {
    "sites beside a load": ({"date": WEEKS, "n": SITES, "N1": LOAD}, "--counts n1"),
    "sites beside a log": ({"date": WEEKS, "n": SITES, "log": np.log(LOAD)}, "--counts log"),
    "sites beside deaths": ({"date": WEEKS, "sites": SITES, "deaths": CASES}, "--counts deaths"),
    "people beside a rate": ({"date": WEEKS, "pop": 10**5 + SITES, "rate": LOAD}, "--counts rate"),
    "a count named for weeks": ({"week.id": range(30), "sick.week": CASES}, "--meaning new"),
    "two clocks": ({"day": np.arange(30) // 3, "hour": [0, 8, 16] * 10, "n": CASES}, "--time"),
    "a well": ({"time": HOURS, "H1": culture()}, "--model logistic"),
    "a herd": ({"year": range(1990, 2020), "count": SITES}, "--model logistic"),
    "a measurement": ({"date": WEEKS, "value": LOAD}, "--meaning signal"),
    "totals named new": ({"date": WEEKS, "new cases": CASES.cumsum()}, "--meaning cumulative"),
    "a wave named a total": ({"date": WEEKS, "cum_cases": CASES}, "--meaning new"),
    "a late publication": (
        {"week": WEEKS, "published": WEEKS + pd.Timedelta("17D"), "cases": CASES}, "--time week"
    ),
    "totals of a season": (
        {"date": WEEKS, "cases": np.tile((CASES[:10] + 50).cumsum(), 3)}, "--since 2023-02-18"
    ),
    "dates as numbers": ({"week_start": 44837 + 7 * np.arange(30), "cases": CASES}, "word date"),
    "a stock": ({"date": DAYS, "total positive": 9000 + DAILY.rolling(28, 1).sum()}, "smoothly"),
    "a line list": (line_list(), "--rows cases"),
    "nearly a total": (
        long("age", "cases", date=WEEKS, a=CASES, b=2 * CASES, c=3 * CASES + CASES // 5),
        "'c' is near the sum",
    ),
}  # fmt: skip


@pytest.mark.parametrize("form", ASKED)
def test_what_the_values_leave_open_is_asked(run, form):
    table, offer = ASKED[form]
    assert offer in init(run, table, status=1).err
    assert not Path("t.toml").exists()


SURE = {
    "a count beside its rate": {"count": CASES, "rate": CASES / 7.3},
    "a count beside a steady column": {"count": CASES, "pressure": 1000 + SITES / 7},
    "a disease beside its deaths": {"measles": CASES, "deaths": CASES // 20, "note": "checked"},
    "cases beside the year's total": {
        "cases": CASES, "cases_ytd": pd.Series(CASES).groupby(WEEKS.year).cumsum()
    },
}  # fmt: skip


@pytest.mark.parametrize("form", SURE)
def test_a_plain_table_needs_no_flag_and_its_other_columns_are_named(run, form):
    said = init(run, {"date": WEEKS, **SURE[form]}).out
    assert fp.load_study("t.toml").predict()["observed"].tolist() == CASES.tolist()
    assert f"Not used: {'; '.join(map(repr, list(SURE[form])[1:]))}." in said
    assert f"from {CASES.min()} to {CASES.max()}" in said


def reported_on(*days):
    totals = DAILY.cumsum()[DAYS.day_of_week.isin(days)]
    return totals.diff().fillna(totals)


WORKDAYS, START = reported_on(0, 1, 2, 3, 4), {"dated": "start"}
CALENDARS = {
    "weeks by their start": ("WeekBeginning", pd.Series(CASES, WEEKS), {"window": 7} | START),
    "months by their start": ("date", pd.Series(CASES, MONTHS), {"window": "month"} | START),
    "months by their end": (
        "date", pd.Series(CASES, MONTHS + pd.offsets.MonthEnd()), {"window": "month"}
    ),
    "weekends on Monday": ("date", WORKDAYS, {"window": "previous"}),
    "weekends left empty": ("date", WORKDAYS.reindex(DAYS), {"window": "last value"}),
    "weekends never reported": ("date", DAILY[WORKDAYS.index], {"window": 1}),
    "twice a week": ("date", reported_on(0, 3), {"window": "previous"}),
    "the year so far": (
        "date", pd.Series(CASES + 50, MONTHS).groupby(MONTHS.year).cumsum(),
        {"cumulative": True, "resets": "year"} | START,
    ),
}  # fmt: skip


@pytest.mark.parametrize("form", CALENDARS)
def test_each_calendar_is_found(run, form):
    name, series, keys = CALENDARS[form]
    init(run, {name: series.index, "cases": series.to_numpy()}, "--transmission constant")
    (observe,) = study()["observe"]
    assert {k: observe[k] for k in observe.keys() - {"data", "model", "noise", "weekday"}} == keys


def test_mondays_raise_a_doubt_that_the_flag_settles(run):
    table = {"date": WEEKS + pd.Timedelta("2D"), "cases": CASES}
    assert "--dated start" in init(run, table, "--transmission constant").out
    assert "--dated start" not in init(run, table, "--transmission constant --dated start").out
    assert study()["observe"][0]["dated"] == "start"


def test_an_age_band_that_is_the_sum_but_for_a_few_cases_is_used(run):
    total = 3 * CASES + CASES // 100
    init(run, long("age", "cases", date=WEEKS, young=CASES, old=2 * CASES, **{"00+": total}))
    assert fp.load_study("t.toml").predict()["observed"].tolist() == total.tolist()


def test_a_numbered_case_makes_a_line_list(run):
    init(run, line_list(case_id=np.arange(150) + 7), "--transmission constant")
    assert fp.load_study("t.toml").predict()["observed"].sum() == 150


@pytest.mark.parametrize(
    ("table", "rates"),
    [
        ({"time (h)": HOURS, "OD600": culture()}, {"r": 0.6}),
        ({"time": HOURS, "blank": RNG.normal(0.09, 0.002, 97), "OD": culture()}, {"r": 0.6}),
        (
            long("well", "OD", time=HOURS, a=culture(), b=culture(0.4), blank=culture(0) - 0.004),
            {"r[a]": 0.6, "r[b]": 0.4},
        ),
    ],
)
def test_a_growth_curve_on_a_blank_gives_its_rate(run, table, rates):
    found = init(run, table, "--json").json["trial"]["params"]
    assert {n: found[n] for n in found if n.startswith("r")} == pytest.approx(rates, rel=0.02)


def test_wastewater_follows_the_number_infectious_and_its_zeros_are_limits(run):
    def slope(y, _):
        return [-0.3 * y[0] * y[1], 0.3 * y[0] * y[1] - y[1] / 7]

    load = 1e6 * odeint(slope, [1, 1e-4], 7 * np.arange(30))[:, 1]
    load *= np.random.default_rng(0).lognormal(0, 0.2, 30)
    found = init(run, {"date": WEEKS, "viral load": load * (load > 300)}, "--json").json
    assert found["trial"]["derived"]["R0"] == pytest.approx(2.1, rel=0.05)


def test_labels_that_only_together_part_the_rows_are_offered(run):
    wells = [(strain, dose) for strain in "DT" for dose in (0, 0.24)]
    parts = [{"strain": s, "dose": d, "time": HOURS, "value": culture()} for s, d in wells]
    table = pd.concat(map(pd.DataFrame, parts))
    assert "--by strain --by dose" in init(run, table, status=1).err
    init(run, table, "--by strain --by dose --model logistic")
    assert len(fp.load_study("t.toml").groups) == 4


def test_a_long_table_leads_to_a_prey_and_its_predator(run):
    pelts = fp.datasets.load("hare_lynx").rename(columns={"hare": "small", "lynx": "large"})
    table = pelts.melt("year", var_name="species", value_name="individuals")
    table = pd.concat([table.assign(site=site) for site in ("north", "south")])
    flags = "--model lotka_volterra"
    for offer in ("--where site=north", "--counts small --counts large"):
        assert offer in init(run, table, flags, status=1).err
        flags += f" {offer}"
    found = init(run, table, f"{flags} --json").json["trial"]["params"]
    assert found["alpha"] == pytest.approx(0.5469, abs=0.0631)


@pytest.mark.slow
@pytest.mark.parametrize("transmission", ["constant", "changing"])
def test_a_generation_interval_gives_the_gamma_laws_rt(run, transmission):
    mean = 100 * np.exp(0.1 * np.arange(42))
    table = {"date": DAYS[:42], "cases": np.random.default_rng(0).poisson(mean)}
    init(run, table, f"--generation-interval 6 3 --transmission {transmission} --meaning new")
    fit = fp.fit(fp.load_study("t.toml"))
    rt = fp.over_time(fit, "Rt", times=[DAYS[30]]).table["estimate"].item()
    assert rt == pytest.approx((1 + 0.1 * 9 / 6) ** 4, rel=0.02)
    assert not {"compare", "steps"} & study().keys()


def test_a_generation_interval_replaces_the_infectious_period(run):
    flags = "--generation-interval 6 3 --infectious-period 4"
    assert "Leave it out" in init(run, {"date": WEEKS, "cases": CASES}, flags, status=1).cause


@pytest.mark.slow
def test_many_regions_share_no_parameter_and_keep_their_codes(run):
    counts = DAILY * np.where(DAYS.day_of_week == 6, 0.4, 1)
    regions = {f"{code:02}": (code * counts).round().cumsum() for code in range(1, 11)}
    table = long("fips", "cases", date=DAYS, **regions, **{"11": 3, "12": [1] + [None] * 83})
    said = init(run, table.assign(state="s" + table["fips"]).dropna(), "--by state").out
    problem = fp.load_study("t.toml")
    assert "'s11'; 's12'" in said
    assert problem.data["fips"].unique().tolist() == list(regions)
    assert {"k[s01]", "cases.monday[s10]"} <= set(problem.free)
    assert all(any(group in name for group in problem.groups) for name in problem.free)


@settings(derandomize=True, max_examples=50, deadline=None)
@given(st.integers(0, 2**32), st.floats(3, 3000), st.integers(10, 52))
def test_only_totals_restart(seed, level, length):
    rng = np.random.default_rng(seed)
    means = level * np.exp(np.sin(np.arange(3 * length) / 8))
    counts = 1.0 + rng.negative_binomial(20, 20 / (20 + means))
    assert not shapes.restarts(counts).size
    assert not shapes.restarts(counts.cumsum()).size
    totals = (counts + 2 * level).reshape(3, length).cumsum(axis=1).ravel()
    assert shapes.restarts(totals).tolist() == [length, 2 * length]
