"""Text files, as people save and type them."""

import gzip
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal

from fitpop._core import limits as _limits
from fitpop._core.errors import DataError, FitpopError, FitpopWarning, SettingError
from fitpop.tables import find_column, read_table

pytestmark = pytest.mark.filterwarnings("error")

CLEAN = """date,town,cases,rate
2021-03-04,Zürich,12,0.5
2021-03-18,Bern,1234,
2021-03-25,Genève,7,1.25
"""
HEADER, ROWS = CLEAN.split("\n", 1)
SEMICOLONS = CLEAN.replace(",", ";").replace(".", ",")
EXPECTED = pd.DataFrame(
    {
        "date": np.array(["2021-03-04", "2021-03-18", "2021-03-25"], "datetime64[us]"),
        "town": ["Zürich", "Bern", "Genève"],
        "cases": [12, 1234, 7],
        "rate": [0.5, np.nan, 1.25],
    }
)


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        file = tmp_path / "table.csv"
        file.write_bytes(content.encode() if isinstance(content, str) else content)
        return read_table(file, **options)

    return read


def numbered(header, separator=","):
    rows = [f'"{n}",{row}' for n, row in enumerate(ROWS.replace(",\n", ",NA\n").split(), 1)]
    return "\n".join([header, *rows]).replace(",", separator)


SAME = {
    "clean": CLEAN,
    **{e: CLEAN.encode(e) for e in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")},
    "gzip": gzip.compress(CLEAN.encode(), mtime=0),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "tabs": CLEAN.replace(",", "\t"),
    "spaces": CLEAN.replace(",\n", ",NA\n").replace(",", "   "),
    "padding": CLEAN.replace(",", " , "),
    "semicolons": SEMICOLONS,
    "semicolons below titles": "Measles, weekly\nSource: WHO, Geneva\n" + SEMICOLONS,
    "declared separator": "sep=;\n" + SEMICOLONS,
    "thousands commas": CLEAN.replace("1234", '"1,234"'),
    "thousands points": SEMICOLONS.replace("1234", "1.234"),
    "thousands spaces": SEMICOLONS.replace("1234", "1\u202f234"),
    "title": "Measles in 2021,,,\n\n" + CLEAN,
    "details": "Source,WHO\nExported,2024-01-31\n\n" + CLEAN,
    "comments": "# by hand, from the wards, in March, 2021\n" + CLEAN,
    "commented header": "# " + CLEAN,
    "group names": "when,where,counts,counts\n" + CLEAN,
    "empty rows": CLEAN.replace("\n", "\n,,,\n  \n"),
    "trailing separator": CLEAN.replace("\n", ",\n"),
    "trailing separator below header": HEADER + "\n" + ROWS.replace("\n", ",\n"),
    "header case": " Date ,TOWN,Cases\xa0,rate\n" + ROWS,
    "decomposed accents": CLEAN.replace("ü", "u\u0308"),
    "write.csv": numbered('"",' + HEADER),
    "write.table": numbered(HEADER, " "),
    "markdown": f"{HEADER}\n---,---,---,---\n{ROWS}".replace(",", " | "),
    "code fence": f"```csv\n{CLEAN}```\n",
    **{f"missing {m}": CLEAN.replace(",\n", f",{m}\n") for m in ("NA", "n/a", "-", ".", "#N/A")},
}


@pytest.mark.parametrize("form", SAME)
def test_saved_forms_give_the_same_table(read, form):
    assert_frame_equal(read(SAME[form]), EXPECTED)


@pytest.mark.parametrize(
    ("content", "line"),
    [
        (CLEAN + "Total,,1253,1.75\n", 5),
        (CLEAN + "\nSource: WHO\n", 6),
        (f"{HEADER}\n(day),(name),(n),(%)\n{ROWS}", 2),
        (f"{HEADER}\n-,-,-,-\n{ROWS}", 2),
    ],
)
def test_totals_notes_and_units_are_left_out_aloud(read, content, line):
    with pytest.warns(FitpopWarning, match=f"Line {line}, .* left out"):
        assert_frame_equal(read(content), EXPECTED)


def test_a_series_named_total_stays(read):
    assert len(read("town,week,n\nBern,1,2\nTotal,1,2\nBern,2,3\nTotal,2,3\n")) == 4


@pytest.mark.parametrize(
    ("content", "cause", "options", "last"),
    [
        ('t,n\n1,5\n2,"1,234"\n', "'1,234' on line 3.*decimal", {"decimal": "."}, 1234),
        ("t;n\n1;5\n2;1.234\n", "'1.234' on line 3.*decimal", {"decimal": ","}, 1234),
        ("t\tn\n1\t5\n2\t1.234\n", "decimal", {"decimal": "."}, 1.234),
        ("n,t\n1,03/04/2021\n", "dayfirst", {"dayfirst": True}, pd.Timestamp("2021-04-03")),
        (
            "n,t\n1,21-03-04\n2,21-03-11\n",
            "date_format",
            {"date_format": "%y-%m-%d"},
            pd.Timestamp("2021-03-11"),
        ),
        ("n,s\n1,Омск\n".encode("cp1251"), "line 2.*encoding", {"encoding": "cp1251"}, "Омск"),
        ("n,s\n1,Łódź\n".encode("cp1250"), "encoding", {"encoding": "cp1250"}, "Łódź"),
        ("1,5\n2,6\n", "names=", {"names": ["t", "n"]}, 6),
        ("t,n,n\n1,5,6\n", "named 'n'", {"names": ["t", "a", "b"]}, 6),
        ("Measles,Niger\nt,n\n1,5\n", "line 1 or line 2.*header", {"header": 2}, 5),
    ],
)
def test_an_ambiguity_names_the_option_that_settles_it(read, content, cause, options, last):
    with pytest.raises(DataError, match=cause):
        read(content)
    assert read(content, **options).iloc[-1, -1] == last


@pytest.mark.parametrize(
    ("content", "values"),
    [
        ("n\n1\n2\n", [1, 2]),
        ("new cases\n1\n2\n", [1, 2]),
        ("Measles, 2021\n\nn\n1\n2\n", [1, 2]),
        ("n\n1,5\n2,25\n", [1.5, 2.25]),
        ("n\n12\n1 234\n", [12, 1234]),
        ("onset\n4 Mar 2021\n", [pd.Timestamp("2021-03-04")]),
        ("town\nNew York\nBern\nUlm\n", ["New York", "Bern", "Ulm"]),
    ],
)
def test_one_column(read, content, values):
    assert read(content).squeeze("columns").tolist() == values


@pytest.mark.parametrize("stray", ["about 7", "none", "#OOPS!", "1_0", "12²", "1.2.3"])
def test_a_stray_word_keeps_the_column_as_text(read, stray):
    content = f"t,n\n1,{stray}\n2,5\n3,6\n"
    with pytest.warns(FitpopWarning, match="on line 2 is not a number"):
        assert read(content)["n"].tolist() == [stray, "5", "6"]
    assert read(content, missing=[stray])["n"].isna().tolist() == [True, False, False]


def test_missing_numbers_and_text_columns(read):
    table = read("code,n\n01,-999.0\n02,4\n", missing=[-999], text=["Code"])
    assert table["code"].tolist() == ["01", "02"]
    assert table["n"].isna().tolist() == [True, False]


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("t,n\n1,5\n2,1,234\n3,7\n", "Line 3 has 3 cells"),
        ("t,n\n1,0,5\n2,0,7\n", "Line 2 has 3 cells"),
        ("t a b\n1 2 3\n2 4\n3 5 6\n", "Line 3 has 2 cells"),
        ('t,n\n1,"5\n2,6\n', "never closed.*line 2"),
        ("", "empty"),
        ("t,n\n", "no rows"),
        (b"\x89PNG\r\n\x1a\n\x00\x00\x00\x01", "UTF-8|not a text file"),
        (b"\x1f\x8b\x08junk", "damaged"),
    ],
)
def test_broken_files_are_refused(read, content, cause):
    with pytest.raises(DataError, match=cause):
        read(content)


def test_a_short_row_is_reported(read):
    with pytest.warns(FitpopWarning, match="Line 3 has 2 of 3 cells"):
        assert read("t,a,b\n1,2,3\n2,4\n3,5,6\n")["b"].isna().tolist() == [False, True, False]


@pytest.mark.parametrize(
    ("content", "doubt"),
    [
        ('t,note\n1,"wet\n2,dry\n3,"wet\n4,dry\n', "line 2 on.*whole rows"),
        ("day\n1\n\n2\n", "Empty lines.*line 3"),
    ],
)
def test_rows_that_may_be_lost_are_reported(read, content, doubt):
    with pytest.warns(FitpopWarning, match=doubt):
        assert len(read(content)) == 2


def test_a_code_page_that_can_be_told_is_read_and_named(read):
    notes = [
        "Больной поступил вечером с высокой температурой и кашлем",
        "Состояние после лечения стало значительно лучше",
        "Выписан домой под наблюдение участкового врача",
    ]
    content = "n;note\n" + "".join(f"{n};{note}\n" for n, note in enumerate(notes))
    with pytest.warns(FitpopWarning, match="read as cp1251"):
        assert read(content.encode("cp1251"))["note"].tolist() == notes


def test_case_is_kept_only_where_it_tells_columns_apart(read):
    table = read("Day,I,i,New  Cases\n1,2,3,4\n")
    assert list(table) == ["day", "I", "i", "new cases"]
    found = [find_column(table, name) for name in ("DAY", "I", "i", "New_cases")]
    assert found == list(table)
    with pytest.raises(DataError, match="Did you mean 'day'"):
        find_column(table, "days")
    with pytest.raises(DataError, match="could be any of"):
        find_column(table, " i")


@pytest.mark.parametrize(
    "option",
    [{"decimal": ";"}, {"separator": "ab"}, {"header": -1}, {"missing": "x"}, {"encoding": "hex"}],
)
def test_a_wrong_option_is_named(read, option):
    with pytest.raises(SettingError, match=next(iter(option))):
        read(CLEAN, **option)


def test_a_missing_file_or_a_folder_is_named(tmp_path):
    for path in (tmp_path / "absent.csv", tmp_path):
        with pytest.raises(DataError, match="Check the path"):
            read_table(path)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_the_limit_on_size_holds_after_unpacking(read, monkeypatch, pack):
    monkeypatch.setattr(_limits, "FILE_BYTES", 1000)
    with pytest.raises(DataError, match="limit of 1,000 bytes"):
        read(pack(b"n\n" + b"1\n" * 1000))


def test_a_clean_file_loads_no_other_reader(tmp_path):
    (tmp_path / "t.csv").write_text(CLEAN, encoding="utf-8")
    code = "import sys, fitpop.tables as t; t.read_table('t.csv'); print(*sys.modules)"
    run = subprocess.run([sys.executable, "-c", code], cwd=tmp_path, capture_output=True, text=True)
    loaded = set(run.stdout.split())
    assert "pandas" in loaded
    assert not loaded & {"charset_normalizer", "python_calamine", "rdata", "pooch"}


PIECES = [
    *",,,;;\t |\"'#.-:\n\n\n\r\0é٣",
    *["1", "23", "456", "0.5", "1e999", "9" * 30, "NA", "date", "n", "Total", "sep=", "(n)"],
    *["2021-03-04", "3/4/21", "31/02/0000", "2021-W53", "0000-01", "Mar 2021", " 23:59", "45000"],
]
TEXTS = st.lists(st.sampled_from(PIECES), max_size=40).map("".join)
CELLS = st.lists(st.sampled_from(PIECES[15:]), max_size=2).map("".join)
TABLES = st.lists(st.tuples(CELLS, CELLS).map(",".join), max_size=5).map("\n".join)
STARTS = st.sampled_from([b"", b"\xff\xfe", b"PK\x03\x04", b"RDX3\nX\n", b"\xd0\xcf\x11\xe0"])
OPTIONS = st.fixed_dictionaries(
    {},
    optional={
        "header": st.integers(0, 4),
        "separator": st.sampled_from(", \t"),
        "dayfirst": st.booleans(),
        "names": st.sampled_from([[], ["a"], ["a", "b"]]),
        "date_format": st.sampled_from(["%d/%m/%y", "%", "%Y%Y"]),
    },
)


@pytest.mark.slow
@settings(
    derandomize=True, max_examples=500, deadline=None, suppress_health_check=list(HealthCheck)
)
@given(
    TEXTS | TABLES.map("date,n\n{}".format) | st.tuples(STARTS, st.binary()).map(b"".join),
    st.just({}) | OPTIONS,
)
def test_any_input_gives_a_table_or_a_fitpop_error(read, content, options):
    try:
        with warnings.catch_warnings(action="ignore", category=FitpopWarning):
            table = read(content, **options)
    except FitpopError:
        return
    assert not table.empty
    assert table.columns.is_unique
