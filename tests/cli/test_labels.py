"""Labels that look like numbers, and the reader's advice, at the command line."""

from pathlib import Path

import pytest

import fitpop as fp
from fitpop._core.advice import for_command

pytestmark = pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")

CASES = [3, 6, 10, 19, 30, 42, 50, 45, 33, 25]


def write(labels):
    rows = [
        f"{label},{week:02},{k * cases:02}\n"
        for k, label in enumerate(labels, 1)
        for week, cases in enumerate(CASES, 1)
    ]
    Path("d.csv").write_text("location,week,cases\n" + "".join(rows))


@pytest.mark.parametrize(
    ("labels", "flags"), [(("01", "06"), ""), (("1.1", "1.10"), "--by location")]
)
def test_labels_reach_the_study_and_the_exports(run, labels, flags):
    write(labels)
    run(f"init d.csv --transmission constant {flags}")
    assert fp.load_study("d.toml").groups == labels
    params = run("fit d.toml --json --export out.csv").json["params"]
    assert params[f"N[{labels[1]}]"] == pytest.approx(2 * params[f"N[{labels[0]}]"], rel=0.02)
    assert all(label in Path("out.csv").read_text() for label in labels)


def test_where_picks_the_rows_that_were_typed_so(run):
    write(["1.1", "1.10"])
    run("init d.csv --transmission constant --where location=1.10")
    assert fp.load_study("d.toml").data["cases"].tolist() == [2 * cases for cases in CASES]
    assert fp.load_study("d.toml").replace(by="location").groups == ("1.10",)


def test_the_readers_advice_names_a_flag_of_init_and_a_key_of_a_study(run):
    Path("d.csv").write_text("day;in_bed\n1;1,234\n2;2,345\n")
    with pytest.raises(fp.DataError) as error:
        fp.read_table("d.csv")
    assert "Set --decimal," in for_command(error.value.message)
    assert "Set the option decimal," in run("fit boarding-school --data d.csv", status=1).cause
