"""What `init` asks, and which set-up it chooses."""

import io
import re
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import fitpop as fp

DAYS = pd.date_range("2021-03-01", periods=40)
WAVE = np.random.default_rng(0).poisson(2 + 300 / np.cosh((np.arange(40) - 20) / 7) ** 2)


def written(table, name="t.csv"):
    pd.DataFrame(table).to_csv(name, index=False)


def offered(outcome):
    return [shlex.split(flag) for flag in re.findall(r"^  (--.*?)  \(", outcome.err, re.MULTILINE)]


def observed():
    return fp.load_study("t.toml").predict()["observed"]


def by_label(**series):
    return pd.DataFrame({"date": DAYS, **series}).melt("date", var_name="what", value_name="n")


DOUBTFUL = {
    "places": ({"date": DAYS, "New York": WAVE, "Ohio": 2 * WAVE}, [1, 2, 3]),
    "a place named for cases": ({"date": DAYS, "Ohio": WAVE, "Cases at sea": 2 * WAVE}, [2, 1]),
    "sources": ({"date": DAYS, "cases_travel": WAVE, "cases_home": 2 * WAVE}, [1, 2, 3]),
    "years": ({"day": range(40), "cases_2019": WAVE, "cases_2020": 2 * WAVE}, [1, 2, 3]),
    "patients": ({"date": DAYS, "ili": WAVE, "total patients": 90 * WAVE}, [1, 90]),
    "unlike labels": (by_label(confirmed=2 * WAVE, deaths=WAVE), [2, 1, 3, 3]),
}


@pytest.mark.slow
@pytest.mark.parametrize("form", DOUBTFUL)
def test_each_flag_that_a_question_offers_gives_its_series(run, form):
    table, multiples = DOUBTFUL[form]
    written(table)
    flags, totals = offered(run("init t.csv", status=1)), []
    assert not Path("t.toml").exists()
    for flag in flags:
        run("init t.csv --force --transmission constant", *flag)
        totals.append(observed().sum() / WAVE.sum())
    assert totals == multiples


def test_a_terminal_is_prompted(run, monkeypatch):
    class Terminal(io.StringIO):
        def isatty(self):
            return True

    written(DOUBTFUL["places"][0])
    monkeypatch.setattr("sys.stderr", Terminal())
    monkeypatch.setattr("sys.stdin", Terminal("\n"))
    run("init t.csv", status=1)
    monkeypatch.setattr("sys.stdin", Terminal("9\n2\n"))
    run("init t.csv")
    assert observed().tolist() == (2 * WAVE).tolist()


@pytest.mark.slow
def test_a_region_is_found_by_its_code_or_its_name(run):
    table = by_label(Alder=WAVE, Birch=2 * WAVE)
    written(table.assign(code=np.where(table["what"] == "Alder", "01", "02")))
    for flags in ("--where code=02", "--where what=birch", "--counts Birch"):
        run(f"init t.csv --force --since 2021-03-05 --until 2021-04-04 {flags}")
        assert observed().tolist() == (2 * WAVE[4:35]).tolist()


@pytest.mark.parametrize(
    ("year", "weeks", "last", "said"),
    [
        (2014, 53, "2015-01-03", "CDC"),
        (2015, 52, "2016-01-02", "CDC"),
        (2015, 53, "2016-01-03", "ISO"),
        (2017, 52, "2017-12-31", "year,week,mmwr"),
    ],
)
def test_weeks_are_told_apart_where_the_table_can(run, year, weeks, last, said):
    numbers = [*range(weeks - 9, weeks + 1), *range(1, 11)]
    written({"year": [year] * 10 + [year + 1] * 10, "week": numbers, "cases": WAVE[::2]})
    assert said in run("init t.csv --transmission constant").out
    assert fp.load_study("t.toml").predict()["time"][9] == pd.Timestamp(last)


def test_treatments_are_groups_even_if_one_is_near_the_sum_of_the_others(run):
    rng, days, capacities = np.random.default_rng(0), np.arange(2, 25), {"A": 60, "B": 100, "C": 40}
    sizes = {k: K / (1 + 20 * np.exp(-0.5 * days)) for k, K in capacities.items()}
    table = pd.DataFrame({"day": days, **sizes}).melt("day", None, "treatment", "volume")
    written(table.assign(figure=7, volume=table["volume"] * rng.lognormal(0, 0.01, len(table))))
    found = run("init t.csv --json").json["trial"]["params"]
    assert {k: found[f"K[{k}]"] for k in capacities} == pytest.approx(capacities, rel=0.02)


@pytest.mark.slow
def test_two_waves_get_a_curve_and_weekdays_and_the_comments_can_be_used(run):
    dates, days = pd.date_range("2021-03-01", periods=91), np.arange(91)
    mean = 300 * np.exp(1.5 * np.sin(days / 8)) * np.where(dates.day_of_week == 6, 0.5, 1)
    written({"date": dates, "cases": np.random.default_rng(0).poisson(mean)})
    assert "no slowing" not in run("init t.csv").out
    fit = fp.fit(fp.load_study("t.toml"))
    np.testing.assert_allclose(fit.predict()["predicted"], mean, rtol=0.15)

    text, one_wave, *_ = Path("t.toml").read_text().split("# Also tried: ")
    kept = re.sub(r"^(\[params\]|\[\[observe\]\])\n(.+\n)*", "", text, flags=re.MULTILINE)
    Path("t.toml").write_text(kept + one_wave.partition("\n")[2].replace("# ", ""))
    assert "beta" in fp.load_study("t.toml").free


@pytest.mark.slow
def test_a_small_outbreak_is_tried_with_chance(run):
    written({"date": DAYS, "cases": np.random.default_rng(0).binomial(WAVE, 0.05)})
    assert re.search(r"with chance in the process, AIC \d", run("init t.csv").out)


def test_zeros_among_large_counts_raise_a_doubt(run):
    written({"date": DAYS, "cases": np.where(np.abs(np.arange(40) - 20) < 2, 0, WAVE)})
    assert "--missing 0" in run("init t.csv --transmission constant").out


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "flags", "total"),
    [
        ("italy.csv", ["--counts nuovi_positivi"], lambda t: t["nuovi_positivi"].sum()),
        ("nyt_us.csv", [], lambda t: np.ptp(t["cases"])),
    ],
)
def test_published_covid_files_are_followed_closely(run, reference_data, name, flags, total):
    file = reference_data / "real" / name
    if flags:
        assert flags[0] in run("init -o t.toml", file, status=1).err
    estimates = run(f"init -o t.toml --json {' '.join(flags)}", file).json["trial"]["params"]
    table = fp.load_study("t.toml").predict(estimates)
    assert table["observed"].sum() == total(pd.read_csv(file))
    assert table["predicted"].sum() == pytest.approx(table["observed"].sum(), rel=0.02)
    assert (table["residual"] / table["observed"]).abs().median() < 0.12


def test_a_list_of_r_tables_is_offered_and_then_its_dates(run, reference_data):
    file = reference_data / "real" / "mers_korea_2015.RData"
    sheets = offered(run("init -o t.toml", file, status=1))
    assert sheets == [["--sheet", "linelist"], ["--sheet", "contacts"]]
    assert offered(run("init -o t.toml", file, *sheets[0], status=1))[0] == ["--time", "dt_onset"]
