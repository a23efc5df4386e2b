"""Workbooks and R files."""

import datetime
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import rdata
from pandas.testing import assert_frame_equal
from rdata.conversion import convert_python_to_r_data
from rdata.unparser import unparse_file

from fitpop._core import limits as _limits
from fitpop._core.errors import DataError, FitpopWarning
from fitpop.tables import count_cases, read_table

pytestmark = pytest.mark.filterwarnings("error")

COUNTS = [["t", "n"], [1, 5], [2, 6]]


def workbook(folder, **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        for row in rows:
            sheet.append(row)
    book.save(folder / "book.xlsx")
    return folder / "book.xlsx"


def test_a_workbook_gives_the_same_table_as_text(tmp_path):
    rows = [
        ["Measles"],
        [],
        [None, "Date", "Cases ", "Rate"],
        [None, datetime.date(2021, 3, 4), 12, 1.234],
        [None, datetime.datetime(2021, 3, 5, 6), " 7", "n/a"],
    ]
    (tmp_path / "t.csv").write_text("date,cases,rate\n2021-03-04,12,1.234\n2021-03-05 06:00,7,\n")
    file = workbook(tmp_path, about=[["From the wards"]], data=rows)
    assert_frame_equal(read_table(file, decimal=","), read_table(tmp_path / "t.csv"))


def test_sheets_are_chosen_by_name_or_number(tmp_path):
    file = workbook(tmp_path, first=COUNTS, second=[["t", "n"], [1, 8], [2, 9]])
    with pytest.warns(FitpopWarning, match="option sheet"):
        assert read_table(file)["n"].tolist() == [5, 6]
    for sheet in ("Second", 2):
        assert read_table(file, sheet=sheet)["n"].tolist() == [8, 9]
    with pytest.raises(DataError, match="Did you mean 'second'"):
        read_table(file, sheet="secnd")


def test_open_document(tmp_path):
    cell = '<table:table-cell office:value-type="{0}" office:{1}="{2}"/>'.format
    rows = [cell("string", "string-value", "n"), cell("float", "value", 1.234)]
    table = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    with zipfile.ZipFile(tmp_path / "t.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest:manifest/>")
        archive.writestr("content.xml", f'<table:table table:name="a">{table}</table:table>')
    assert read_table(tmp_path / "t.ods")["n"].tolist() == [1.234]


def test_a_far_cell_is_refused_before_the_sheet_is_filled(tmp_path):
    file = workbook(tmp_path, data=COUNTS)
    book = openpyxl.load_workbook(file)
    book.active["XFD10000"] = 1
    book.save(file)
    with pytest.raises(DataError, match="10,000 rows and 16,384 columns"):
        read_table(file)


def test_the_limit_on_size_holds_inside_a_workbook(tmp_path, monkeypatch):
    file = workbook(tmp_path, data=COUNTS)
    monkeypatch.setattr(_limits, "FILE_BYTES", file.stat().st_size)
    with pytest.raises(DataError, match="limit"):
        read_table(file)


def test_r_files(tmp_path):
    town = pd.Categorical(["Ulm", None])
    frame = pd.DataFrame({"T": [1.0, 2.0], "n": pd.array([5, None], "Int32"), "town": town})
    expected = pd.DataFrame({"t": [1, 2], "n": [5, np.nan], "town": ["Ulm", np.nan]})
    rdata.write_rds(tmp_path / "one.rds", frame, compression="xz")
    rdata.write_rda(tmp_path / "two.RData", {"a": frame[:1], "b": frame})
    assert_frame_equal(read_table(tmp_path / "one.rds"), expected)
    assert_frame_equal(read_table(tmp_path / "two.RData", sheet="b"), expected)
    with pytest.raises(DataError, match="option sheet"):
        read_table(tmp_path / "two.RData")


@pytest.mark.parametrize(("kind", "number"), [("Date", 18_690.0), ("POSIXct", 18_690.0 * 86_400)])
def test_r_dates(tmp_path, kind, number):
    content = convert_python_to_r_data(pd.DataFrame({"onset": [number, np.nan]}))
    # rdata cannot write dates, so the column borrows a factor's list of attributes.
    attributes = convert_python_to_r_data(pd.Categorical(["a"])).object.attributes.value[1]
    attributes.value[0].value[0].value = kind.encode()
    column = content.object.value[0]
    column.attributes, column.info.attributes, column.info.object = attributes, True, True
    unparse_file(tmp_path / "t.rds", content)
    assert read_table(tmp_path / "t.rds")["onset"].tolist() == [pd.Timestamp("2021-03-04"), pd.NaT]


@pytest.mark.parametrize("name", ["niamey.rda", "niamey_r_rownames.csv", "niamey_r_semicolon.csv"])
def test_r_exports_of_niamey(reference_data, name):
    assert_frame_equal(
        read_table(reference_data / name), pd.read_csv(reference_data / "niamey.csv")
    )


def test_ebola_dates(reference_data):
    file = reference_data / "ebola.csv"
    expected = pd.to_datetime(pd.read_csv(file)["date"], format="%m/%d/%y")
    assert read_table(file)["date"].tolist() == expected.tolist()


def test_niamey_line_list(reference_data):
    cases = read_table(reference_data / "niamey_line_list.csv")
    with pytest.warns(FitpopWarning, match="incomplete"):
        assert count_cases(cases, time="day", every=7)["cases"].sum() == len(cases) == 10_937
