import datetime

import pandas as pd
import pytest

from fitpop._core.errors import DataError
from fitpop.tables import as_dates, read_table, week_dates

pytestmark = pytest.mark.filterwarnings("error")


@pytest.mark.parametrize(
    "value",
    [
        *["2021-01-31", "2021/1/31", "31/01/2021", "1/31/21", "31.01.2021", "31 Jan 2021"],
        *["January 31st, 2021", "31-Jan-21", "31jan2021", "Sunday, 31 January 2021"],
        *["2021-W04", "2021-W04-7", "2021-01", "Jan 2021", "2021-01-31T00:00:00+02:00"],
        *["1/31/2021 12:00 AM", 20210131, 44227],
        datetime.date(2021, 1, 31),
        pd.Timestamp("2021-01-31", tz="Asia/Tokyo"),
        pd.Period("2021-01", "M"),
        pd.Period("2021-01-31", "D"),
    ],
)
def test_forms_of_a_date(value):
    dates = as_dates(pd.Series([value, None], index=[5, 9], name="Onset date"))
    assert dates.dtype == "datetime64[us]"
    assert dates.to_dict() == {5: pd.Timestamp("2021-01-31"), 9: pd.NaT}


@pytest.mark.parametrize(
    "values",
    [[], [None], [1950, 1951], [44227], ["Bern"], ["1.5"], ["2010-11", "2011-12"], [True]],
)
def test_other_columns_are_not_dates(values):
    assert as_dates(pd.Series(values, name="t")) is None


def test_the_order_of_day_and_month():
    assert as_dates(pd.Series(["03/04/2021", "13/04/2021"]))[0].month == 4
    assert as_dates(pd.Series(["03/04/2021", "03/13/2021"]))[0].month == 3
    assert as_dates(pd.Series(["03/04/2021"]), dayfirst=False)[0].month == 3


@pytest.mark.parametrize(
    ("values", "cause"),
    [
        (["03/04/2021", "03/05/2021"], "2021-04-03 or 2021-03-04.*dayfirst"),
        (["13/04/2021", "04/13/2021"], "one order"),
        (["2021-02-28", "2021-02-30"], "row 2 has '2021-02-30'"),
        (["2021-W52", "2021-W53"], "row 2"),
    ],
)
def test_doubtful_dates_are_refused(values, cause):
    with pytest.raises(DataError, match=cause):
        as_dates(pd.Series(values))


def test_two_digit_years_stay_in_one_run():
    for first in range(0, 100, 5):
        texts = [f"31/12/{year % 100:02}" for year in range(first, first + 20)]
        assert set(as_dates(pd.Series(texts), dayfirst=True).dt.year.diff()[1:]) == {1}


def test_iso_weeks_agree_with_the_standard_library():
    sundays = pd.Series(pd.date_range("1940-01-01", "2040-01-01", freq="W-SUN"))
    calendar = sundays.dt.isocalendar()
    assert week_dates(calendar["year"], calendar["week"]).tolist() == sundays.tolist()


def test_mmwr_weeks():
    dates = week_dates([2014, 2015, 2021, 2021], [53, 1, 1, None], system="mmwr")
    assert dates.tolist() == list(pd.to_datetime(["2015-01-03", "2015-01-10", "2021-01-09", None]))


@pytest.mark.parametrize("week", [53, 0, 1.5, "x"])
def test_a_week_that_the_year_lacks_names_its_row(week):
    with pytest.raises(DataError, match="Row 2"):
        week_dates([2021, 2021], [52, week])


DAYS = pd.date_range("2021-03-29", periods=16)


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
@pytest.mark.parametrize("form", ["%y%m%d", "%d%m%y", "%m%d%y", "%d%m%Y", "%m%d%Y"])
def test_dates_in_digits_need_their_format_and_follow_it(tmp_path, form, suffix):
    file = tmp_path / f"t.{suffix}"
    # As numbers, they lose a leading zero.
    frame = pd.DataFrame({"date": DAYS.strftime(form).astype(int), "cases": range(1111, 1127)})
    (frame.to_csv if suffix == "csv" else frame.to_excel)(file, index=False)
    table = read_table(file, date_format=form)
    assert table.to_dict("list") == {"date": list(DAYS), "cases": list(frame["cases"])}
    with pytest.raises(DataError, match="date_format"):
        as_dates(read_table(file)["date"])


@pytest.mark.parametrize("month", range(1, 13))
def test_dates_that_lose_a_leading_zero_are_refused_in_any_month(month):
    days = pd.date_range(f"2021-{month}-02", periods=4, freq="7D")
    with pytest.raises(DataError, match="date_format"):
        as_dates(pd.Series(days.strftime("%m%d%y").astype(int), name="date"))


@pytest.mark.parametrize("gap", [1, 7, 30])
def test_day_numbers_that_could_spell_dates_stay_day_numbers(gap):
    numbers = pd.Series(range(42005, 42400, gap), name="date")
    expected = pd.date_range("2015-01-01", periods=len(numbers), freq=f"{gap}D")
    assert list(as_dates(numbers)) == list(expected)


def test_a_mistyped_date_in_digits_is_named(tmp_path):
    (file := tmp_path / "t.csv").write_text("date,cases\n210227,1\n210228,5\n210230,9\n")
    with pytest.warns(UserWarning, match="'210230' on line 4 is not a date"):
        read_table(file, date_format="%y%m%d")


@pytest.mark.parametrize(
    ("name", "values"), [("Datum", [30.03, 31.03, 1.04]), ("week", [2020.52, 2021.01])]
)
def test_a_calendar_written_with_a_point_is_not_a_number(name, values):
    with pytest.raises(DataError, match="look like"):
        as_dates(pd.Series(values, name=name))
    assert as_dates(pd.Series(values, name="t")) is None


@pytest.mark.parametrize("weeks", [range(1, 9), range(8, 20)])
def test_a_year_and_a_number_under_the_name_week_is_no_month(weeks):
    dates = as_dates(pd.Series([f"2020-{week:02}" for week in weeks], name="year_week"))
    assert list(dates.dt.date) == [datetime.date.fromisocalendar(2020, week, 7) for week in weeks]


@pytest.mark.parametrize(("monday", "weekday"), [("2019-12-16", 0), ("2021-12-13", 6)])
def test_a_calendar_year_beside_a_week_that_spans_new_year_is_refused(monday, weekday):
    days = pd.date_range(monday, periods=5, freq="7D").repeat(2) + pd.Timedelta(days=weekday)
    iso = days.isocalendar()
    with pytest.raises(DataError, match=f"Row 5 .* as week .* of {iso['year'].iloc[4]}"):
        week_dates(days.year, iso["week"])
    assert list(week_dates(iso["year"], iso["week"])) == list(days + pd.Timedelta(days=6 - weekday))
