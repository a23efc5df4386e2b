"""Study files as people write, mistype and re-save them."""

import contextlib
import inspect
import os
import shutil
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

import fitpop as fp
from fitpop._core.kinds import by_study_name
from fitpop.solvers import Solver
from fitpop.study import _format

HERE = Path(__file__).parent
SAMPLE = (HERE / "format-1.toml").read_text()
SCHOOL = """title = "École"
[data]
file = "new/tally.csv"
time = "day"
t0 = 0
[model]
name = "sir"
[params]
beta = { start = 1, lower = -0.0 }
gamma = { start = 0.5, lower = 0 }
N = 763
[initial]
S = "N - 1"
I = 1
R = 0
[[observe]]
data = "in_bed"
model = "I"
"""


@pytest.fixture
def load(tmp_path):
    (tmp_path / "new").mkdir()
    shutil.copy(fp.datasets.folder() / "boarding_school.csv", tmp_path / "new" / "tally.csv")
    shutil.copy(HERE / "format-1.csv", tmp_path)

    def load(text, **options):
        (tmp_path / "s.toml").write_bytes(text if isinstance(text, bytes) else text.encode())
        return fp.load_study(tmp_path / "s.toml", **options)

    return load


def test_format_1_still_loads():
    problem = fp.load_study(HERE / "format-1.toml")
    assert problem.fixed == {"N": 500, "gamma": 0.2}
    assert problem.free["beta"].prior.mean() == 0.5
    assert problem.solver == fp.Ode(rtol=1e-9, max_steps=100_000)
    assert problem.predict()["observed"].tolist() == [11, 58, 104, 40, 12, 58, 95, 43, 10]


@pytest.mark.parametrize(
    "resaved",
    [
        SCHOOL.encode("utf-8-sig"),
        SCHOOL.encode("utf-16"),
        SCHOOL.encode("utf-16-be"),
        SCHOOL.encode("cp1252"),
        SCHOOL.replace("\n", "\r\n"),
        SCHOOL.replace("\n", "\r"),
        SCHOOL.replace('= "', "= “").replace('"\n', "”\n"),
        SCHOOL.replace('= "', "= „").replace('"\n', "“\n"),
        SCHOOL.replace('= "', "= ‘").replace('"\n', "’\n").encode("cp1252"),
        SCHOOL.replace('"\n', "”\n"),
        SCHOOL.replace(" = ", "\xa0=\xa0"),
        SCHOOL.replace("-0.0", "−0.0"),
        SCHOOL.replace("new/tally", "new\\tally"),
        SCHOOL.replace("new/tally", ".\\new\\\\tally"),
        SCHOOL.replace('"new/tally.csv"', "'new\\tally.csv'"),
        SCHOOL.replace("[[observe]]", "[observe]").replace('"sir"', '"SIR"'),
    ],
    ids=range(16),
)
def test_a_resaved_study_is_the_same_study(load, resaved):
    problem = load(resaved)
    assert problem.title == "École"
    assert problem.objective() == load(SCHOOL).objective()


def test_quotes_inside_text_are_left_alone(load):
    assert load(SCHOOL.replace("École", "The “flu” − l’école")).title == "The “flu” − l’école"


def test_a_greek_key_needs_no_quotes(load):
    own = 'flows = { a = "S -> I: β * S * I / N", b = "I -> R: gamma * I" }'
    assert "β" in load(SCHOOL.replace('name = "sir"', own).replace("beta", "β")).free


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("title", "titel", "Unknown key 'titel'. Did you mean 'title'"),
        ("[sample]", "[sampel]", "Did you mean 'sample'"),
        ("walkers", "walker", "sample: Unknown key 'walker'. Did you mean 'walkers'"),
        ("upper", "uper", "params.beta: Unknown key 'uper'. Did you mean 'upper'"),
        ("window", "windw", r"observe\[1\]: Unknown key 'windw'. Did you mean 'window'"),
        ("rtol", "step", r"solver: Unknown key 'step'"),
        ("rtol = 1e-9", 'title = "x"', "title belongs at the top"),
        ("format = 1", "t0 = 1", r"t0 is a key of \[data\]"),
        (
            "format = 1",
            "format = 3\nnovel = 1",
            "format is 3, but this fitpop reads formats 1 to 2",
        ),
        ('"poisson"', '"poison"', r"observe\[2\].noise.name: .* Did you mean 'poisson'"),
        ('name = "gamma"', 'name = "rv_continuous"', "params.beta.prior.name: Unknown prior"),
        ("a = 2", "a = -2", "params.beta.prior: .* not defined for a = -2"),
        ("a = 2,", "", "params.beta.prior.a is missing"),
        ("start = 0.5", "start = -1", "params.beta: beta starts at -1, outside"),
        ("start = 0.5", "start = true", "params.beta.start must be a number, not true"),
        ("start = 0.5", "start = nan", "params.beta.start must be a number"),
        ('"1 / 5"', '"1 / beta"', "params.gamma must be a number"),
        ('"1 / 5"', "1 / 5", r"Line \d+, 'gamma = 1 / 5'.* in quotes"),
        ('"1 / 5"', "0,2", "decimal point"),
        ('gamma = "', 'gama = "', "Unknown parameter 'gama'. Did you mean 'gamma'"),
        ("R = 0", "Q = 0", "initial: Unknown initial state 'Q'"),
        ("R = 0", "R = 0\nR = 1", "only once"),
        ('"N - 2"', '"N -"', "initial.S: "),
        ('data = "south"', 'data = "suoth"', r"observe\[2\]: .*Did you mean 'south'"),
        ('time = "date"', 'time = "dat"', "Did you mean 'date'"),
        ("t0 = 2021-02-28", 't0 = "soon"', "data.t0: "),
        ('"beta - gamma"', '"beta - gama"', "derived: .*Did you mean 'gamma'"),
        ("format-1.csv", "absent.csv", "data.file: There is no file"),
        ("format-1.csv", "new", "data.file: There is no file"),
        (
            '"ode"\nrtol = 1e-9\nmax_steps = 100_000',
            '"gillespie"\nstop_at = "I"',
            "Leave out stop_at",
        ),
        ('"ode"\nrtol = 1e-9\nmax_steps = 100_000', '"rk4"\nstep = 0', "solver: .* positive"),
        ('phi = "h"', "stages = 2", "model: stages does not apply"),
        ("seed = 1", "seed = 1.5", "fit.seed must be a whole number"),
        ("seed = 3", 'checkpoint = "x"', "sample: Unknown key 'checkpoint'"),
        ('["A note."]', "[" * 5000, "nested too deeply"),
        ("title", "a." * 100_000 + "title", "nested too deeply"),
        ("A note.", "x" * 1_000_000, "above the limit"),
    ],
    ids=lambda value: value[:20],
)
def test_a_mistake_is_reported_with_its_key(load, old, new, message):
    with pytest.raises(fp.FitpopError, match=rf"^s\.toml: .*{message}"):
        load(SAMPLE.replace(old, new, 1))


@pytest.mark.parametrize("old", ["1 / 5", "N - 2", "beta - gamma", "gamma * I", "beta / gamma"])
def test_no_expression_runs_code(load, tmp_path, old):
    with pytest.raises(fp.FitpopError):
        load(SAMPLE.replace(old, f"open('{(tmp_path / 'made').as_posix()}', 'w')"))
    assert not (tmp_path / "made").exists()


def test_a_study_names_no_network_path_or_pipe(load, tmp_path):
    with pytest.raises(fp.SettingError, match="on a network"):
        load(SCHOOL.replace('"new/tally.csv"', r"'\\localhost\share\tally.csv'"))
    if hasattr(os, "mkfifo"):
        os.mkfifo(tmp_path / "pipe")
        with pytest.raises(fp.DataError, match="There is no file"):
            load(SCHOOL.replace("new/tally.csv", "pipe"))


def test_a_line_list_is_counted(load):
    text = SCHOOL.replace("t0 = 0", "count_cases = { every = 7, end = 21 }")
    problem = load(text.replace("in_bed", "cases"), data=pd.DataFrame({"day": [1, 3, 3, 16]}))
    assert problem.data.to_dict("list") == {"day": [7, 14, 21], "cases": [3, 0, 1]}


def test_a_catalogue_model_takes_its_options(load):
    text = SCHOOL.replace('"sir"', '"sirs"\nstages = 2').replace("R = 0", "R1 = 0\nR2 = 0")
    assert load(text.replace("N = 763", "N = 763\nomega = 0")).model.states[2:] == ("R1", "R2")


def test_doubts_about_the_data_stay_with_the_problem(load, tmp_path):
    with (tmp_path / "new" / "tally.csv").open("a") as file:
        file.write("Total,1557\n")
    with pytest.warns(fp.FitpopWarning, match="left out"):
        assert "left out" in load(SCHOOL).notes[0]


def test_a_study_is_found_by_name_or_path(load, tmp_path, monkeypatch):
    load(SCHOOL)
    monkeypatch.chdir(tmp_path)
    assert fp.load_study("s").title == "École"
    shutil.copy("s.toml", "niamey.toml")
    assert fp.load_study("niamey.toml").title == "École"
    with pytest.warns(fp.FitpopWarning, match=r"write \./niamey.toml"):
        assert "Niamey" in fp.load_study("niamey").title
    for name, message in [
        ("hare_lynx", "mean 'hare-lynx'"),
        ("a.csv", "fitpop init"),
        (3, "not 3"),
    ]:
        with pytest.raises(fp.SettingError, match=message):
            fp.load_study(name)


def test_the_format_offers_every_option_of_the_library():
    tables = _format._STUDY.keys
    offered = [
        (fp.fit, tables["fit"]),
        (fp.compare_optimizers, tables["compare"]),
        (fp.step_study, tables["steps"]),
        (fp.bootstrap, tables["bootstrap"]),
        (fp.sample, tables["sample"]),
        (fp.forecast, tables["forecast"]),
        (fp.simulate, tables["simulate"]),
        (fp.read_table, tables["data"]),
        (fp.tables.select, tables["data"]),
        (fp.tables.add_up, tables["data"].keys["add_up"]),
        (fp.tables.widen, tables["data"].keys["widen"]),
        (fp.tables.lengthen, tables["data"].keys["lengthen"]),
        (fp.tables.count_cases, tables["data"].keys["count_cases"]),
        (fp.Observe, _format._OBSERVE),
        (fp.Param, _format._PARAM),
        *((declare, tables["model"]) for declare in (fp.Model, *fp.models.catalogue().values())),
        *((kind, _format.SOLVER.tables[name]) for name, kind in by_study_name(Solver).items()),
    ]
    # Subjects, and what only the person who runs a study may choose.
    others = {"problem", "fit", "model", "path", "frame", "example", "executor", "checkpoint"}
    for function, table in offered:
        assert set(inspect.signature(function).parameters) - others <= set(table.keys), function


VALUES = [
    '""',
    '"x"',
    "0",
    "-1",
    "1e400",
    "9" * 30,
    "true",
    "[]",
    "{}",
    "[[]]",
    '["a", 1]',
    "12:00:00",
]


@pytest.mark.slow
@settings(max_examples=300, suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(
    st.sampled_from([line for line in SAMPLE.splitlines()[:56] if " = " in line]),
    st.sampled_from(VALUES) | st.text("\"'“”\\[]{}=,.#\n\0ab1", max_size=6),
)
@pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")
def test_any_value_gives_a_problem_or_a_clear_error(load, line, value):
    with contextlib.suppress(fp.FitpopError):
        changed = SAMPLE.replace(f"\n{line}", f"\n{line.partition(' = ')[0]} = {value}", 1)
        assert isinstance(load(changed), fp.Problem)
