"""Titles in an unknown code page, and R's 64-bit integers."""

import numpy as np
import pandas as pd
import pytest
from rdata.conversion import convert_python_to_r_data
from rdata.unparser import unparse_file

from fitpop import DataError, read_table


@pytest.mark.parametrize(
    ("title", "encoding"),
    [("Zachorowania w Łodzi, źródło: GIS", "cp1250"), ("Корь", "cp1251"), ("麻疹の表", "cp932")],
)
def test_the_code_page_of_a_title_does_not_matter(tmp_path, title, encoding):
    (file := tmp_path / "a.csv").write_bytes(f"{title}\nday;cases\n1;3\n2;8\n".encode(encoding))
    assert read_table(file).to_dict("list") == {"day": [1, 2], "cases": [3, 8]}


@pytest.mark.parametrize(
    "text", ["dzień;cases\n1;3\n2;8\n", "day;town\n1;Łódź\n2;Opole\n", "day;n\n1;3\n2;8ł\n3;9\n"]
)
def test_that_of_a_name_or_a_cell_does(tmp_path, text):
    (file := tmp_path / "a.csv").write_bytes(f"Łódź\n{text}".encode("cp1250"))
    with pytest.raises(DataError, match="code page cannot be told"):
        read_table(file)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("classes", [["integer64"], ["AsIs", "integer64"]])
def test_64_bit_integers(tmp_path, classes):
    bits = np.array([0, 3, -2, 2**40, -(2**63)]).view(float)
    content = convert_python_to_r_data(pd.DataFrame({"n": bits, "f": pd.Categorical([*"abcde"])}))
    # rdata cannot write this class, so the column borrows a factor's list of attributes.
    column, factor = content.object.value
    column.attributes = factor.attributes
    column.info.object = column.info.attributes = True
    content.object.value[1] = convert_python_to_r_data(np.arange(5.0)).object
    entry = column.attributes.value[1]
    entry.value = (convert_python_to_r_data(np.array(classes)).object, entry.value[1])
    unparse_file(tmp_path / "a.rds", content)
    found = read_table(tmp_path / "a.rds")["n"].to_numpy(float)
    np.testing.assert_array_equal(found, [0, 3, -2, 2**40, np.nan])


def test_a_complex_column_is_text_and_the_others_are_read(tmp_path):
    frame = pd.DataFrame({"n": [3, 8], "z": [1j, 2 + 1j]})
    unparse_file(tmp_path / "a.rds", convert_python_to_r_data(frame))
    assert read_table(tmp_path / "a.rds").to_dict("list") == {"n": [3, 8], "z": ["1j", "(2+1j)"]}
