"""Labels stay as typed, while a week or a count typed as 01 is a number."""

import pickle

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fitpop as fp
from fitpop._core.doubts import collect_warnings

pytestmark = pytest.mark.filterwarnings("error")

PLOTS = ("1.1", "1.10", "1.2")
STUDY = """
data = { file = "d.csv", time = "t", t0 = 0, by = "plot" }
model = { name = "death" }
params = { d = 0.1, X0 = { start = 10, lower = 0, each = true } }
initial = { X = "X0" }
observe = [{ data = "y", model = "X" }]
"""


def read(folder, text, **options):
    (folder / "d.csv").write_text(text, "utf-8")
    return fp.read_table(folder / "d.csv", **options)


def plots(folder, labels):
    """The k-th label has the values 100 k - t."""
    rows = [f"{g},0{t},{100 * k - t}\n" for k, g in enumerate(labels, 1) for t in (1, 2, 3)]
    return read(folder, "plot,t,y\n" + "".join(rows))


def problem_of(table, by="plot", **params):
    params = {"d": 0.1, "X0": fp.Param(10, 0, each=True)} | params
    observe = fp.Observe("y", "X")
    return fp.Problem(
        fp.models.death(), table, by=by, time="t", t0=0, observe=observe, params=params,
        initial={"X": "X0"},
    )  # fmt: skip


def values(problem):
    rows = problem.predict().groupby("group")["observed"]
    return {label: sorted(own) for label, own in rows}


def expected(labels):
    return {g: [100 * k - 3, 100 * k - 2, 100 * k - 1] for k, g in enumerate(labels, 1)}


@pytest.mark.parametrize(
    "labels",
    [
        PLOTS,
        ("01", "06", "48"),
        ("1", "01", "001"),
        ("1e3", "2E5", "+7"),
        ("1.0", "1.5", "2.00"),
        ("90071992547409931", "90071992547409932"),
        ("2021-03", "2021-04"),
        ("2021-W09", "2021-W10"),
        ("TRUE", "FALSE"),
    ],
)
def test_groups_are_as_typed_in_python_and_in_a_study(tmp_path, labels):
    table = plots(tmp_path, labels)
    assert table["t"].tolist() == [1, 2, 3] * len(labels)
    (tmp_path / "s.toml").write_text(STUDY)
    for problem in (problem_of(table), fp.load_study(tmp_path / "s.toml")):
        assert problem.groups == labels
        assert values(problem) == expected(labels)


def test_whole_numbers_that_a_program_wrote_with_a_point_keep_their_short_labels(tmp_path):
    assert problem_of(plots(tmp_path, ["2003.0", "2004.0"])).groups == ("2003", "2004")


def test_a_column_of_labels_may_also_give_a_number(tmp_path):
    table = read(tmp_path, "dose;t;y\n0,50;1;3\n0,50;2;2\n1,25;1;9\n1,25;2;8\n")
    problem = problem_of(table, "dose", d=fp.Param(0.1, 0), X0="dose")
    assert problem.groups == ("0.50", "1.25")
    curve = np.outer([0.5, 1.25], np.exp([-0.1, -0.2])).ravel()
    np.testing.assert_allclose(problem.predict()["predicted"], curve, rtol=1e-5)


def test_a_total_that_is_left_out_shifts_no_label(tmp_path):
    with pytest.warns(fp.FitpopWarning, match="as a total"):
        table = read(tmp_path, "plot,t,y\n,,100\n1.1,1,10\n1.1,2,20\n1.10,1,30\n1.10,2,40\n")
    assert values(problem_of(table)) == {"1.1": [10, 20], "1.10": [30, 40]}


@pytest.mark.parametrize("labels", [PLOTS, ("01", "06", "48")])
@pytest.mark.parametrize(
    "change",
    [
        lambda table: table.sort_values("y", ascending=False).reset_index(drop=True),
        lambda table: pd.concat([table[5:], table[:5]], ignore_index=True),
        lambda table: table.assign(t=table["t"] + 10, note="new")[["y", "t", "plot", "note"]],
        lambda table: table.astype({"plot": "category", "y": float}),
        lambda table: pickle.loads(pickle.dumps(table)),
    ],
)
def test_labels_follow_their_rows(tmp_path, labels, change):
    assert values(problem_of(change(plots(tmp_path, labels)))) == expected(labels)


@given(st.data())
def test_no_row_gets_another_rows_label(tmp_path_factory, data):
    cells = st.tuples(st.sampled_from(PLOTS), st.integers(1, 2), st.integers(0, 2))
    rows = data.draw(st.lists(cells, min_size=1, max_size=8))
    text = "plot,t,y\n" + "".join(f"{g},{t},{y}\n" for g, t, y in rows)
    with collect_warnings([]):
        table = read(tmp_path_factory.getbasetemp(), text)
    kept = data.draw(st.lists(st.sampled_from(range(len(rows))), min_size=1, unique=True))
    columns = data.draw(st.sampled_from([["plot", "t", "y"], ["plot", "t"], ["plot"]]))
    part, doubts = table.iloc[kept][columns].reset_index(drop=True), []
    labels = fp.tables.typed_labels(part, "plot", doubts)
    if len(kept) == len(rows):
        assert not doubts
    if not doubts:
        found = zip(labels, *(part[name] for name in columns[1:]), strict=True)
        assert sorted(found) == sorted(rows[at][: len(columns)] for at in kept)


def test_labels_that_are_lost_raise_a_doubt_whose_advice_works(tmp_path):
    table = plots(tmp_path, PLOTS)
    with pytest.warns(fp.FitpopWarning, match=r"both '1.1' and '1.10'.*text=\['plot'\]"):
        assert problem_of(table.assign(y=table["y"] / 7)).groups == ("1.1", "1.2")
    table = fp.read_table(tmp_path / "d.csv", text=["plot"])
    assert problem_of(table.assign(y=table["y"] / 7)).groups == PLOTS
    renamed = plots(tmp_path, ["01", "06"]).rename(columns={"plot": "location"})
    with pytest.warns(fp.FitpopWarning, match=r"'1' was typed as '01'.*text=\['plot'\]"):
        problem_of(renamed, "location")


def test_several_columns_give_one_label(tmp_path):
    rows = [f"{a},{b},{t},{9 - t}\n" for a in ("01", "02") for b in ("1.1", "1.10") for t in (1, 2)]
    problem = problem_of(read(tmp_path, "site,plot,t,y\n" + "".join(rows)), ["site", "plot"])
    assert problem.groups == ("01,1.1", "01,1.10", "02,1.1", "02,1.10")


def test_text_cells_of_a_workbook(tmp_path):
    table = pd.DataFrame({"plot": ["01", "01", 48, 48], "t": ["01", "02"] * 2, "y": [9, 8, 5, 4]})
    table.to_excel(tmp_path / "d.xlsx", index=False)
    read_back = fp.read_table(tmp_path / "d.xlsx")
    assert read_back["t"].tolist() == [1, 2, 1, 2]
    assert values(problem_of(read_back)) == {"01": [8, 9], "48": [4, 5]}


def test_keys_groups_and_a_saved_fit(tmp_path):
    with collect_warnings([]):
        fit = fp.fit(problem_of(plots(tmp_path, ["01", "06", "1.1", "1.10"]), **{"X0[06]": 200}))
        fp.save(fit, tmp_path / "a.fitpop")
        loaded = fp.load(tmp_path / "a.fitpop")
    for one in (fit, loaded):
        assert list(one.params) == ["X0[01]", "X0[1.1]", "X0[1.10]"]
        assert one.group("01").params == one.group(1).params == {"X0": fit.params["X0[01]"]}
        assert one.group("1.10").params == {"X0": fit.params["X0[1.10]"]}
    with pytest.raises(fp.SettingError, match="could be any of"):
        fit.group(1.10)


def test_reshaping_keeps_labels(tmp_path):
    table = plots(tmp_path, PLOTS)
    with pytest.warns(fp.FitpopWarning, match="became two series"):
        wide = fp.tables.widen(table, time="t", series="plot", value="y")
    assert wide.iloc[0].to_dict() == {"t": 1, "1.1": 99, "1.10": 199, "1.2": 299}
    with pytest.warns(fp.FitpopWarning, match="became two series"):
        counts = fp.tables.count_cases(table, time="t", by="plot", every=3)
    assert counts.to_dict("list") == {"t": [3], "1.1": [3], "1.10": [3], "1.2": [3]}
    sums = fp.tables.add_up(table, time="t", value="y", series=["plot"])
    assert sums["y"].tolist() == [597, 594, 591]
    across = read(tmp_path, "plot,1,2,3,4\n1.1,0,0,5,6\n1.10,0,0,7,8\n", header=1)
    long = fp.tables.lengthen(across, series="t", value="y")
    assert values(problem_of(long)) == {"1.1": [0, 0, 5, 6], "1.10": [0, 0, 7, 8]}


def test_a_series_is_found_without_its_zero(tmp_path):
    wide = fp.tables.widen(plots(tmp_path, ["01", "06"]), time="t", series="plot", value="y")
    assert fp.tables.find_column(wide, "6") == "06"


def test_text_selects_one_spelling_and_a_number_all(tmp_path):
    table = plots(tmp_path, PLOTS)
    assert len(fp.tables.select(table, where={"t": 1})) == 3
    assert len(fp.tables.select(table, where={"plot": ["1.1", "1.10"]})) == 6
    with pytest.warns(fp.FitpopWarning, match="only '1.10' was kept"):
        chosen = fp.tables.select(table, where={"plot": "1.10"})
    assert values(problem_of(chosen)) == {"1.10": [197, 198, 199]}
    with pytest.warns(fp.FitpopWarning, match="all were kept"):
        assert len(fp.tables.select(table, where={"plot": 1.1})) == 6


@pytest.mark.parametrize("other", ["NORTH 1", "North 1.", "North1", "Ｎｏｒｔｈ　１"])
def test_labels_that_are_nearly_the_same_raise_a_doubt(tmp_path, other):
    (doubt,) = problem_of(plots(tmp_path, ["North 1", "South", other])).warnings
    assert (doubt.code, doubt.subject[0], len(doubt.subject)) == ("set-up", "North 1", 2)


def test_so_does_a_lost_zero_but_no_other_number(tmp_path):
    assert problem_of(plots(tmp_path, ["01", "1", "10"])).warnings[0].subject == ("01", "1")
    assert not problem_of(plots(tmp_path, ["01", "10", "1.1", "11"])).warnings


def test_logical_columns_are_boolean(tmp_path):
    import rdata

    frame = pd.DataFrame(
        {"whole": [True, False, True], "gaps": pd.array([True, None, False], "boolean")},
        index=pd.RangeIndex(1, 4),
    )
    frame.columns = frame.columns.astype(object)
    rdata.write_rds(tmp_path / "d.rds", frame)
    from_text = read(tmp_path, "whole,gaps\nTRUE,TRUE\nFALSE,NA\nTRUE,FALSE\n")
    for table in (fp.read_table(tmp_path / "d.rds"), from_text):
        assert table.dtypes.tolist() == [bool, "boolean"]
        assert table.to_dict("list") == {"whole": [True, False, True], "gaps": [True, None, False]}
        assert len(fp.tables.select(table, where={"gaps": "true"})) == 1
