"""Choosing rows, adding them up, dates across the header, and corrections."""

import itertools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fitpop as fp
from fitpop.problem._corrections import _rising
from fitpop.tables import add_up, lengthen, select

STAMPS = pd.date_range("2021-03-01 17:00", periods=4)
LONG = pd.DataFrame(
    {
        "date": [*STAMPS, *STAMPS[1:]],
        "code": ["01"] * 4 + ["US"] * 3,
        "state": ["Georgia"] * 4 + ["New York"] * 3,
        "cases": [1, 2, 3, 4, 10, 20, 30],
    }
)


@pytest.mark.parametrize(
    ("options", "cases"),
    [
        ({"where": {"State": "new york"}}, [10, 20, 30]),
        ({"where": {"code": 1}}, [1, 2, 3, 4]),
        ({"where": {"code": ["US", "01"], "cases": "20"}}, [20]),
        ({"time": "date", "since": "2021-03-02", "until": "2021-03-03"}, [2, 3, 10, 20]),
        ({"time": "date", "until": "2021-03-02 12:00"}, [1]),
        ({"time": "cases", "since": 4, "until": 10}, [4, 10]),
    ],
)
def test_rows_are_chosen(options, cases):
    assert select(LONG, **options)["cases"].tolist() == cases


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": {"state": "Gorgia"}}, "Did you mean 'Georgia'"),
        ({"where": {"code": "Georgia"}}, "It stands in 'state'"),
        ({"time": "date", "since": "2022-01-01"}, "run from 2021-03-01 17:00:00 to"),
        ({"time": "date", "since": 3}, "must be a date"),
        ({"time": "cases", "until": "2021-03-02"}, "as the times are numbers"),
        ({"since": 3}, "need time"),
    ],
)
def test_a_choice_that_keeps_nothing_says_why(options, message):
    with pytest.raises(fp.FitpopError, match=message):
        select(LONG, **options)


def test_a_sum_counts_a_part_from_its_first_row_and_is_never_short_of_one():
    options = {"time": "date", "value": "cases", "series": ["state"]}
    assert add_up(LONG, **options)["cases"].tolist() == [1, 12, 23, 34]
    np.testing.assert_equal(add_up(LONG.drop(5), **options)["cases"].values, [1, 12, np.nan, 34])
    with pytest.raises(fp.DataError, match="Row 8 has the same time"):
        add_up(pd.concat([LONG, LONG]), **options)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", ["%m/%d/%y", "%Y-%m-%d", "%d.%m.%Y"])
@pytest.mark.parametrize("title", ["", "Cases by place\n"])
def test_dates_across_the_header_are_read(tmp_path, form, title):
    days = pd.date_range("2021-03-11", periods=4)
    text = f"{title}Place,{','.join(days.strftime(form))}\nA,1,2,3,4\nB,5,6,7,8\n"
    (tmp_path / "t.csv").write_text(text)
    long = lengthen(fp.read_table(tmp_path / "t.csv"), series="date", value="n")
    assert long.query("place == 'B'")[["date", "n"]].to_dict("list") == {
        "date": list(days),
        "n": [5, 6, 7, 8],
    }


@given(st.lists(st.integers(-2, 9), min_size=1, max_size=8).filter(lambda t: t[-1] >= 0))
def test_no_fewer_totals_could_be_set_aside(totals):
    def rises(kept):
        return kept[-1] and (np.diff(np.compress(kept, totals), prepend=0) >= 0).all()

    every = itertools.product([False, True], repeat=len(totals))
    assert rises(_rising(totals))
    assert _rising(totals).sum() == max(map(sum, filter(rises, every)))


def deaths(counts, **how):
    return fp.Problem(
        fp.models.death(),
        pd.DataFrame({"day": np.arange(1, len(counts) + 1), "y": counts}),
        time="day",
        t0=0,
        observe=fp.Observe("y", "incidence(death)", fp.noise.Poisson(), **how),
        params={"d": fp.Param(0.2, 0)},
        initial={"X": 200},
    )


@pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")
@pytest.mark.parametrize("is_total", [False, True])
def test_a_correction_joins_windows_keeps_the_total_and_is_listed(is_total):
    counts = np.array([36, 30, 47, -3, 16, 13, 11, 9])
    how = {"cumulative": True} if is_total else {"window": 1}
    problem = deaths(counts.cumsum() if is_total else counts, **how)
    table = problem.predict()
    assert table["observed"].tolist() == [36, 30, 44, 16, 13, 11, 9]
    left = 200 * np.exp(-0.2 * np.array([0, 1, 2, 4, 5, 6, 7, 8]))
    np.testing.assert_allclose(table["predicted"], -np.diff(left), rtol=1e-5)
    fit = fp.fit(problem)
    assert ("from 113 to 110 in row 4" if is_total else "-3 in row 4") in fit.warnings[0]
    again = problem.replace(data=fit.simulate_data(seed=0))
    assert not again.warnings
    assert again.predict()["observed"].sum() == pytest.approx(counts.sum(), abs=50)


def test_new_counts_are_not_corrected_into_a_running_total():
    with pytest.raises(fp.DataError, match="would undo 6 of its 8 rows"):
        deaths([1, 5, 20, 40, 30, 12, 4, 2], cumulative=True, label="y")


def test_error_cells_are_missing_and_typed_thousands_are_numbers(tmp_path):
    counts = [390, 870, "1,450", "#DIV/0!", 760]
    pd.DataFrame({"day": range(5), "n": counts}).to_excel(tmp_path / "t.xlsx", index=False)
    np.testing.assert_equal(fp.read_table(tmp_path / "t.xlsx")["n"].values[2:], [1450, np.nan, 760])


def test_an_en_dash_is_a_minus_but_in_a_name():
    table = pd.DataFrame({"day": [1, 2], "all": [9, 7], "0–4": [2, 3]})
    observe = fp.Observe("all – `0–4`", "X")
    problem = deaths([1, 1], window=1).replace(data=table, observe=observe)
    assert problem.predict()["observed"].tolist() == [7, 4]
