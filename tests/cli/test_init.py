"""From a table to a study that runs, as a new user would go."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.integrate import odeint

import fitpop as fp

BETA, GAMMA, POOL = 0.3, 1 / 7, 5000
WEEKS = 20


@pytest.fixture
def cases():
    """Weekly cases of an SIR outbreak, solved by SciPy, with negative-binomial noise."""

    def slope(y, _):
        return [-BETA * y[0] * y[1] / POOL, BETA * y[0] * y[1] / POOL - GAMMA * y[1]]

    means = -np.diff(odeint(slope, [POOL - 3, 3], 7 * np.arange(WEEKS + 1))[:, 0])
    return np.random.default_rng(0).negative_binomial(20, 20 / (20 + means))


def dates(count=WEEKS):
    return pd.date_range("2020-11-01", periods=count, freq="7D")


def long_table(cases):
    parts = {"North side": cases // 2, "Süd": cases - cases // 2}
    frame = pd.DataFrame({"Date": dates(), **parts})
    return frame.melt("Date", var_name="District", value_name="Reported")


def line_list(cases):
    days = dates().repeat(cases) - pd.to_timedelta(np.arange(cases.sum()) % 7, "D")
    rows = np.arange(len(days))
    return pd.DataFrame(
        {"case": rows + 1, "onset": days, "age": rows % 80, "sex": rows % 2}
    ).replace({"sex": {0: "F", 1: "M"}})


ISO = dates().isocalendar()
FORMS = {
    "days": lambda c: {"Day": 7 * np.arange(WEEKS), "New cases": c, "deaths": c // 30},
    "dates": lambda c: {"date": dates()[::-1], "cum_cases": c.cumsum()[::-1], "cases": c[::-1]},
    "cumulative": lambda c: {"date": dates(), "confirmed": c.cumsum()},
    "districts": lambda c: {"date": dates(), "cases 1": c // 3, "cases 2": c - c // 3},
    "year and week": lambda c: {"year": ISO["year"], "week": ISO["week"], "n": c},
    "year-week": lambda c: {"yearweek": 100 * ISO["year"] + ISO["week"], "cases": c},
    "week of the year": lambda c: {"week": ISO["week"], "cases": c},
    "rates": lambda c: {"date": dates(), "incidence": c / 1.7},
    "long": long_table,
    "line list": line_list,
}


def drafted(run, table, *options):
    pd.DataFrame(table).to_csv("t.csv", index=False)
    guesses = " ".join(run("init t.csv --json", *options).json["guesses"])
    return guesses, run("fit t.toml --json").json


@pytest.mark.parametrize("form", FORMS)
def test_each_form_of_an_outbreak_gives_its_r0(run, cases, form):
    guesses, fit = drafted(run, FORMS[form](cases))
    assert "infectious period is a guess" in guesses
    assert fit["derived"]["R0"] == pytest.approx(BETA / GAMMA, rel=0.08)
    assert not fit["at_bounds"]


def by_place(cases, names):
    return {"date": dates(), names[0]: cases // 3, names[1]: cases - cases // 3}


def stacked(**columns):
    """The same rows for each of two districts."""
    return pd.concat(pd.DataFrame({"date": dates(), "district": one, **columns}) for one in "AB")


def nudged(counts, row, by):
    return counts + by * (np.arange(WEEKS) == row)


LOOKALIKES = {
    "a region named for cases": lambda c: pd.concat(
        pd.DataFrame({"date": dates(), "region": name, "cases": c})
        for name in ("A", "Cases_at_sea")
    ),
    "a total among its parts": lambda c: pd.DataFrame(
        {**by_place(2 * c, ["01", "02"]), "US": 2 * c}
    ).melt("date", var_name="location"),
    "dates across the header": lambda c: pd.DataFrame(
        [[name, 1.5, 0, *c.cumsum()] for name in "AB"],
        columns=["place", "lat", *dates(WEEKS + 1).strftime("%m/%d/%y")],
    ),
    "a negative day": lambda c: {"date": dates(), "cases": nudged(nudged(2 * c, 8, 900), 9, -900)},
    "onsets and deaths": lambda c: {"date": dates(), "death": c // 2, "onset": 2 * c},
    "a total and an empty cell": lambda c: {
        **by_place(2 * c, ["east", "west"]),
        "east": np.where(np.arange(WEEKS) == 2, np.nan, 2 * c // 3),
        "country": 2 * c,
    },
    "a total above its parts": lambda c: {
        **by_place(nudged(2 * c, 8, -1), ["east", "west"]),
        "country": 2 * c,
    },
    "a corrected running total": lambda c: {
        "date": dates(),
        "total_cases": nudged(2 * c.cumsum(), WEEKS - 2, 99),
        "new_cases": 2 * c,
    },
    "long, with deaths first": lambda c: stacked(deaths=c // 9, cases=c),
    "long, with totals first": lambda c: stacked(total_cases=c.cumsum(), new_cases=c),
    "a line list with outcomes": lambda c: line_list(2 * c).assign(died=lambda f: f["age"] // 70),
    "a line list with birthdays": lambda c: (
        line_list(2 * c)
        .rename(columns={"onset": "seen"})
        .assign(born=pd.Timestamp("1990-01-01"))[["born", "seen"]]
    ),
    "a line list out of order": lambda c: line_list(2 * c).assign(case=lambda f: f["case"] + 100),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", LOOKALIKES)
def test_every_case_is_counted_once(run, cases, form):
    pd.DataFrame(LOOKALIKES[form](cases)).to_csv("t.csv", index=False)
    run("init t.csv")
    assert fp.load_study("t.toml").predict()["observed"].sum() == 2 * cases.sum()


def test_counts_may_name_the_values_of_a_long_table(run, cases):
    stacked(cases=9 * cases, Deaths=cases).to_csv("t.csv", index=False)
    run("init t.csv --counts Deaths --rows add")
    assert fp.load_study("t.toml").predict()["observed"].tolist() == (2 * cases).tolist()


def test_months_are_not_weeks_and_their_days_do_not_run_on(run, cases):
    months = pd.period_range("2020-03", periods=WEEKS, freq="M")
    pd.DataFrame({"year": months.year, "month": months.month, "cases": cases}).to_csv("t.csv")
    assert "in months" in run("init t.csv --time year,month --json").json["guesses"][0]
    assert fp.load_study("t.toml").predict().iloc[:, 1].diff().dropna().eq(1).all()
    days = dates()
    table = {"year": days.year, "month": days.month, "day": days.day, "cases": cases}
    pd.DataFrame(table).to_csv("t.csv")
    assert "day of the month" in run("init t.csv --force", status=1).cause


def test_parts_are_added_only_if_the_user_says_so(run, cases):
    ragged = pd.concat([stacked(sex=sex, cases=cases) for sex in "FM"]).iloc[1:]
    ragged.to_csv("t.csv", index=False)
    assert "--rows add" in run("init t.csv", status=1).err
    warnings = run("init t.csv --rows replicates --json").json["warnings"]
    assert "were not added" in " ".join(warnings)
    run("init t.csv --rows add --force")
    added = fp.load_study("t.toml").predict()["observed"]
    assert added.tolist() == [3 * cases[0], *(4 * cases[1:])]


@pytest.mark.slow
def test_an_outbreak_that_still_grows_gives_only_its_growth_rate(run):
    counts = np.random.default_rng(0).poisson(5 * np.exp(0.2 * np.arange(14)))
    guesses, fit = drafted(run, {"day": np.arange(14), "cases": counts})
    assert "no slowing yet" in guesses
    assert fit["derived"]["growth_rate"] == pytest.approx(0.2, abs=3 * fit["stderr"]["beta"])


@pytest.mark.slow
def test_an_outbreak_that_is_over_is_not_taken_for_one_that_grows(run):
    table = {"day": 7 * np.arange(6), "cases": [57, 155, 164, 168, 168, 169]}
    pd.DataFrame(table).to_csv("t.csv", index=False)
    draft = run("init t.csv --json").json
    assert "no slowing" not in " ".join(draft["guesses"])
    fit = run("fit t.toml --json", status=0 if draft["trial"]["converged"] else 3).json
    assert fit["params"] == draft["trial"]["params"]


@pytest.mark.slow
def test_counts_that_keep_rising_are_never_read_one_way_in_silence(run, cases):
    totals = cases.cumsum()
    pd.DataFrame({"day": range(6), "cases": totals[:6]}).to_csv("t.csv", index=False)
    assert "--meaning cumulative" in run("init t.csv", status=1).err
    totals[12] = totals[11] - 1
    pd.DataFrame({"day": range(WEEKS), "cases": totals}).to_csv("t.csv", index=False)
    corrected = run("init t.csv --force")
    assert "in row 13" in corrected.out
    assert "--meaning new" in corrected.out


def test_a_growing_population_is_logistic(run):
    hours = np.arange(20)
    size = 600 / (1 + 59 * np.exp(-0.5 * hours)) * np.random.default_rng(0).lognormal(0, 0.03, 20)
    _, fit = drafted(run, {"hour": hours, "biomass": size})
    assert (fit["params"]["r"], fit["params"]["K"]) == pytest.approx((0.5, 600), rel=0.05)


def test_hare_and_lynx_are_prey_and_predator(run):
    _, fit = drafted(run, fp.datasets.load("hare_lynx"))
    assert fit["params"]["alpha"] == pytest.approx(0.5469, abs=0.0631)


@pytest.mark.slow
def test_the_pupils_in_bed_are_prevalence_and_n_can_be_fixed(run):
    guesses, _ = drafted(run, fp.datasets.load("boarding_school"))
    assert "number ill at each time" in guesses
    fit = run("fit t.toml --set params.N=763 --json").json
    assert fit["params"]["gamma"] == pytest.approx(0.444, rel=0.2)


def test_flags_settle_guesses_and_ambiguous_files(run, cases):
    lines = [f"0{1 + day // 9}/0{1 + day % 9}/2021,{n},1" for day, n in enumerate(cases[:9])]
    Path("t.csv").write_text("\n".join(["when,a,b", *lines]))
    assert "dayfirst" in run("init t.csv", status=1).cause
    run("init t.csv --monthfirst --counts a+b --time when --meaning new --infectious-period 2")
    problem = fp.load_study("t.toml")
    assert problem.predict()["observed"].tolist() == (cases[:9] + 1).tolist()
    assert problem.fixed["gamma"] == 0.5


@pytest.mark.slow
def test_init_never_overwrites_unasked_and_paths_count_from_the_study(run, cases):
    Path("studies").mkdir()
    Path("studies/s.toml").write_text("mine")
    name = "l’été #1 “x”.csv"
    pd.DataFrame({"day": np.arange(WEEKS), 'cases "new"\\': cases}).to_csv(name, index=False)
    assert "--force" in run("init -o studies/s.toml", name, status=1).cause
    assert Path("studies/s.toml").read_text() == "mine"
    assert "its data" in run("init --force -o", name, name, status=1).cause
    run("init -o studies/s.toml --force", name)
    assert fp.load_study("studies/s.toml").predict()["observed"].tolist() == cases.tolist()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("cases\n3\n9\n4\n1\n", "No column looks like a time"),
        ("day,cases\n1,3\n2,9\n", "fewer than four"),
        ("day,cases\n1,0\n2,0\n3,0\n4,0\n", "looks like counts"),
        ("day,cases,deaths\n1,3,0\n2,x,2\n3,9,1\n4,2,3\n", "'cases' has 'x' in row 2"),
        ("day\n1\n2\n3\n4\n", "looks like counts"),
        (
            "day,place,n\n" + "".join(f"{t // 2},{'ab'[t % 2]},{t or 'few'}\n" for t in range(9)),
            "'few'",
        ),
    ],
)
def test_a_table_that_cannot_be_fitted_says_why(run, text, cause):
    Path("t.csv").write_text(text)
    assert cause in run("init t.csv", status=1).cause
    assert not Path("t.toml").exists()


@pytest.mark.slow
@pytest.mark.parametrize(
    "name", ["niamey.csv", "niamey.rda", "niamey_r_rownames.csv", "niamey_r_semicolon.csv"]
)
def test_each_r_export_gives_the_reference_incidence_fit(run, reference_data, name):
    run("init -o s.toml --infectious-period 2", reference_data / name)
    fit = run("fit s.toml --json").json
    assert fit["objective"] == pytest.approx(182.48676, abs=1e-5)
    assert fit["params"]["beta"] == pytest.approx(7 * 0.119390, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "total"),
    [("niamey_r_semicolon.csv", 10_880), ("niamey_line_list.csv", 10_937), ("ebola.csv", 14_122)],
)
def test_from_init_to_a_report(run, reference_data, name, total):
    run("init -o s.toml --transmission constant", reference_data / name)
    fit = run("report s.toml --json").json["fit"]
    assert not fit["warnings"]
    assert 1 < fit["derived"]["R0"] < 2
    curve = fp.load_study("s.toml").predict(fit["params"])["predicted"]
    assert curve.sum() == pytest.approx(total, rel=0.5)
    assert "infectious period is a guess" in Path("s.html").read_text("utf-8")


@pytest.mark.parametrize("form", ["%m%d%y", "%y%m%d"])
def test_dates_in_digits_are_named_as_the_cause(run, form):
    days = pd.date_range("2021-03-29", periods=5).strftime(form).astype(int)
    pd.DataFrame({"date": days, "cases": [1, 4, 9, 20, 31]}).to_csv("t.csv", index=False)
    assert "date_format" in run("init t.csv", status=1).cause
