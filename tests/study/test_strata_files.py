"""Strata in study files and commands."""

import numpy as np
import pandas as pd
import pytest

import fitpop as fp
from fitpop.study._simulation import simulation_of
from fitpop.study._study import Study

MODEL = """
[model.strata]
a = ["0-4", "5+"]
b = ["0-4", "5+"]
[model.flows]
infection = "S[a] -> I[a]: beta * S[a] * sum(C[a, b] * I[b] / N[b], b)"
recovery = "I[a] -> R[a]: gamma[a] * I[a]"
[params]
beta = 0.06
C = { file = "contacts.csv" }
N = { "5+" = 8000, "0-4" = 2000 }
gamma = [{ start = 0.2, lower = 0 }, 0.3]
[initial]
S = "N[a] - 5"
I = [5, 5]
R = 0
"""
DATA = """
[data]
time = "day"
[[observe]]
data = "ill"
model = "I"
"""
TABLE = pd.DataFrame({"day": [0, 5, 10], "ill": [10, 30, 90]})


@pytest.fixture
def study(tmp_path):
    def written(text):
        (tmp_path / "contacts.csv").write_text("age,5+,0-4\n0-4,3,8\n5+,5,1\n")
        (tmp_path / "ages.toml").write_text(text)
        return tmp_path / "ages.toml"

    return written


def test_a_study_gives_values_by_list_by_label_and_from_a_file(study):
    problem = fp.load_study(study(MODEL + DATA), TABLE)
    assert list(problem.free) == ["gamma[0-4]"]
    expected = {"C[0-4,0-4]": 8, "C[0-4,5+]": 3, "C[5+,0-4]": 1, "N[0-4]": 2000, "gamma[5+]": 0.3}
    assert expected.items() <= problem.fixed.items()


@pytest.mark.parametrize(("more", "data"), [("", None), (DATA, TABLE)])
def test_a_study_with_strata_is_simulated(study, more, data):
    text = MODEL + more + "[simulate]\ntimes = [0, 10]\nparams = { beta = 0, gamma = [0.1, 0.4] }"
    simulation = simulation_of(Study.open(study(text), data, False), {})
    run = fp.simulate(simulation, **simulation.arguments)
    assert run["I"][-1] == pytest.approx(5 * np.exp([-1, -4]).sum(), rel=1e-6)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"5+" = 8000', "old = 8000", "N has the unknown label 'old'"),
        ("I = [5, 5]", "I = [5, 5, 5]", "initial: I needs 2 values"),
        ("{ start = 0.2,", "{ strat = 0.2,", "Did you mean 'start'"),
    ],
)
def test_a_wrong_value_is_refused_by_name(study, old, new, message):
    with pytest.raises(fp.FitpopError, match=message):
        fp.load_study(study(MODEL.replace(old, new) + DATA), TABLE)


@pytest.mark.parametrize(
    ("strata", "typed"), [('"01", "02"', "02 01"), ("1, 2", "02 01"), ('"1.1", "1.10"', "1.10 1.1")]
)
def test_a_files_labels_that_look_like_numbers_find_their_strata(tmp_path, strata, typed):
    (tmp_path / "d.csv").write_text("plot,d\n{},0.2\n{},0.1\n".format(*typed.split()))
    (tmp_path / "s.toml").write_text(
        f"""
        model = {{ strata = {{ p = [{strata}] }}, flows = {{ death = "X[p] ->: d[p] * X[p]" }} }}
        params = {{ d = {{ file = "d.csv" }} }}
        initial = {{ X = 1 }}
        simulate = {{ until = 1 }}
        """
    )
    simulation = simulation_of(Study.open(tmp_path / "s.toml", None, False), {})
    assert list(simulation.arguments["params"].values()) == [0.1, 0.2]
