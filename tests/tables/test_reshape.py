import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from fitpop._core.errors import DataError, FitpopWarning, SettingError
from fitpop.tables import count_cases, widen

pytestmark = pytest.mark.filterwarnings("error")


def wide(rows, **options):
    frame = pd.DataFrame(rows, columns=["week", "town", "n"])
    return widen(frame, time="Week", series="town", value="n", **options)


def test_absent_cells_stay_missing():
    table = wide([(2, "B", 5), (3, "B", 0), (1, "A", 1), (2, "A", 2), (3, "A ", 3)])
    expected = pd.DataFrame({"week": [1, 2, 3], "B": [np.nan, 5, 0], "A": [1, 2, 3]})
    assert_frame_equal(table, expected)


def test_weeks_that_roll_over_are_not_sorted():
    assert wide([(52, "A", 1), (1, "A", 2)])["week"].tolist() == [52, 1]


def test_year_and_week_together():
    frame = pd.DataFrame({"year": [2021, 2020], "week": [1, 1], "town": "A", "n": [3, 4]})
    table = widen(frame, time=["year", "week"], series="town", value="n")
    assert table.to_dict("list") == {"year": [2020, 2021], "week": [1, 1], "A": [4, 3]}


def test_duplicates_are_summed_only_on_request():
    rows = [(1, "A", 1), (2, "A", 2), (1, "A", 3), (2, "A", None)]
    with pytest.raises(DataError, match="Rows 1 and 3 both give 'A' at 'week 1'"):
        wide(rows)
    np.testing.assert_array_equal(wide(rows, duplicates="sum")["A"], [4, np.nan])


@pytest.mark.parametrize("row", [(None, "A", 1), (2, None, 1), (2, " ", 1), (2, "A", "few")])
def test_a_row_that_cannot_be_placed_is_named(row):
    with pytest.raises(DataError, match="Row 2"):
        wide([(1, "A", 1), row])


def test_two_spellings_of_a_series_are_reported():
    with pytest.warns(FitpopWarning, match="'Bern' and 'bern'"):
        wide([(1, "Bern", 1), (2, "bern", 2)])


def count(times, **options):
    return count_cases(pd.DataFrame({"t": times}), time="t", **options).to_dict("list")


def test_windows_are_named_by_their_end_and_filled_with_zeros():
    assert count([21, 1, 7, 15], every=7) == {"t": [7, 14, 21], "cases": [2, 0, 2]}
    assert count([0.1, 0.1 * 3], every=0.1)["cases"] == [1, 0, 1]


def test_dated_windows_start_with_the_first_case():
    table = count(["2021-03-01 23:00", "2021-03-07 09:00", "2021-03-14 08:00"], every=7)
    assert table == {"t": list(pd.to_datetime(["2021-03-07", "2021-03-14"])), "cases": [2, 1]}


def test_end_aligns_and_extends_the_windows():
    assert count([2, 9], every=7, end=22) == {"t": [8, 15, 22], "cases": [1, 1, 0]}
    assert count(["2021-03-03"], every=7, end="2021-03-14")["cases"] == [1, 0]


@pytest.mark.parametrize(
    ("times", "options", "doubt", "cases"),
    [
        ([1, 8], {"every": 7}, "ends at 14 but the last case is at 8", [1, 1]),
        ([1, None, 2], {}, "1 of 3 cases have nothing.*row 2", [1, 1]),
        ([1, 5], {"end": 2}, "1 of 2 cases come after", [1, 0]),
    ],
)
def test_nothing_is_dropped_silently(times, options, doubt, cases):
    with pytest.warns(FitpopWarning, match=doubt):
        assert count(times, **options)["cases"] == cases


def test_counts_by_group():
    frame = pd.DataFrame({"t": [1, 1, 2], "ward": [1, 2, None]})
    with pytest.warns(FitpopWarning, match="unknown"):
        table = count_cases(frame, time="t", by="ward")
    assert table.to_dict("list") == {"t": [1, 2], "1": [1, 0], "2": [1, 0], "unknown": [0, 1]}


@pytest.mark.parametrize(
    ("times", "every", "error", "cause"),
    [
        ([1, 1e12], 1, DataError, "mistyped"),
        ([1, np.inf], 1, DataError, "Row 2"),
        ([], 1, DataError, "no time"),
        ([1], 0, SettingError, "positive"),
        (["2021-03-01"], 0.5, SettingError, "whole number of days"),
    ],
)
def test_impossible_counts_are_refused(times, every, error, cause):
    with pytest.raises(error, match=cause):
        count(times, every=every)


@pytest.mark.parametrize("order", [["district"], ["row"]])
def test_a_week_given_the_wrong_year_is_not_sorted_away(order):
    weeks = pd.DataFrame({"year": [2019, 2019, 2020], "week": [52, 1, 2], "row": range(3), "n": 1})
    long = weeks.merge(pd.DataFrame({"district": ["a", "b"]}), how="cross")
    long = long.sort_values(order, kind="stable")
    with pytest.raises(DataError, match="as week 1 of 2020"):
        widen(long, time=["year", "week"], series="district", value="n")
