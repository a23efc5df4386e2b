import datetime

import pandas as pd
import pytest

from fitpop._errors import DataError
from fitpop.tables import as_dates, week_dates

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
