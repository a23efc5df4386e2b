"""Cells that read well as one thing and mean another."""

import pandas as pd
import pytest

import fitpop as fp

pytestmark = pytest.mark.filterwarnings("error")
COUNTS = "day,cases\n1,3\n2,8\n3,28\n4,76\n5,22\n"


@pytest.fixture
def read(tmp_path):
    def read(text, **options):
        (tmp_path / "t.csv").write_text(text)
        return fp.read_table(tmp_path / "t.csv", **options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "day;cases;rate\n1;786;0,5\n2;1,041;0,75\n3;842;0,5\n",
        "day;cases;rate\n1;786;0.5\n2;1.041;0.75\n3;842;0.5\n",
        "day,cases\n1,786\n2,1.041\n3,842\n",
    ],
)
def test_thousands_among_counts_never_become_a_fraction(read, text):
    with pytest.raises(fp.DataError, match=r"'cases' are ambiguous: '1.041' on line 3"):
        read(text)


def test_fractions_among_small_whole_numbers_stay_fractions(read):
    assert read("a;b\n2;0,5\n1,041;1\n")["a"].tolist() == [2, 1.041]
    assert read("a;b\n786;0,5\n1.041;1\n")["a"].tolist() == [786, 1041]


@pytest.mark.parametrize(
    "text", [COUNTS + ",137\n", COUNTS + "15,137\n", COUNTS.replace("cases\n", "cases\n,137\n")]
)
def test_a_total_without_a_label_is_left_out(read, text):
    with pytest.warns(fp.FitpopWarning, match="left out as a total"):
        table = read(text)
    pd.testing.assert_frame_equal(table, read(COUNTS))


def test_a_row_that_may_be_a_total_is_kept_and_reported(read):
    with pytest.warns(fp.FitpopWarning, match="Line 7 holds the sum .* kept as data"):
        assert len(read(COUNTS + "6,137\n")) == 6


def test_small_counts_that_add_up_by_chance_pass(read):
    assert len(read("day,cases\n0,1\n1,1\n2,2\n3,4\n")) == 4


@pytest.mark.parametrize(
    ("name", "numbers", "first", "gaps"),
    [
        ("yearweek", [202052, 202053, 202101], "2020-12-27", [7, 7]),
        ("week", [201452, 201453, 201501], "2014-12-27", [7, 7]),  # Only MMWR has this week 53.
        ("week", [201551, 201552, 201601], "2015-12-26", [7, 7]),  # Only ISO has one here.
        ("period", [202151, 202152, 202201], "2021-12-26", [7, 7]),
        ("month", [202111, 202112, 202201], "2021-11-30", [31, 31]),
        ("day", [20210227, 20210228, 20210301], "2021-02-27", [1, 1]),
    ],
)
def test_run_together_dates_do_not_leap_as_times(read, name, numbers, first, gaps):
    table = read(f"{name},cases\n" + "".join(f"{number},1\n" for number in numbers))
    dates = fp.tables.as_dates(table[name])
    assert dates[0] == pd.Timestamp(first)
    assert dates.diff().dt.days.tolist()[1:] == gaps


def test_weeks_that_may_be_months_are_refused_as_times_but_read_as_counts(read):
    table = read("period,cases\n202105,1\n202106,2\n")
    assert table["period"].tolist() == [202105, 202106]
    with pytest.raises(fp.DataError, match="a week or a month"):
        fp.tables.as_dates(table["period"])
