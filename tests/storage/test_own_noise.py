"""A user's noise model in saved results and study files."""

import subprocess
import sys
from dataclasses import dataclass, make_dataclass

import pandas as pd
import pytest

import fitpop as fp

DATA = pd.DataFrame({"t": [1.0, 2, 3, 4], "y": [0.62, 0.35, 0.23, 0.13]})
STUDY = """
data = { time = "t", t0 = 0 }
model = { equations = { X = "-a * X" } }
params = { a = { start = 1, lower = 0 } }
initial = { X = 1 }
observe = { data = "y", model = "X", noise = %s }
"""


@dataclass(frozen=True)
class TaggedNormal(fp.noise.Normal):
    tags: tuple[str, ...] = ()
    batch: int = 1


@pytest.fixture
def study(tmp_path):
    def load(noise):
        (tmp_path / "study.toml").write_text(STUDY % noise)
        return fp.load_study(tmp_path / "study.toml", DATA)

    return load


def fitted(noise):
    model, observe = fp.Model(equations={"X": "-a * X"}), fp.Observe("y", "X", noise)
    settings = {"params": {"a": fp.Param(1, 0)}, "initial": {"X": 1}, "t0": 0}
    return fp.fit(fp.Problem(model, DATA, time="t", observe=observe, **settings))


def test_a_study_names_it_and_its_fields_are_checked(study):
    problem = study('{ name = "tagged-normal", sigma = 0.1, batch = 2 }')
    assert problem.observe[0].noise == TaggedNormal(0.1, batch=2)
    for noise, message in {
        '"tagged-normal"': "sigma is missing",
        '{ name = "tagged-normal", sigma = 1, batch = 0.5 }': "batch must be a whole number",
        '{ name = "tagged-normal", sigma = 1, tags = [1] }': r"tags\[1\] must be text",
        '"never-defined"': "Define a noise model of your own",
    }.items():
        with pytest.raises(fp.SettingError, match=message):
            study(noise)


@pytest.mark.slow
def test_it_is_loaded_only_where_it_is_defined(tmp_path):
    noise = TaggedNormal(0.1, ("a", "b"))
    path = fp.save(fitted(noise), tmp_path / "fit")
    assert fp.load(path).problem.observe[0].noise == noise
    script = "import sys, fitpop; fitpop.load(sys.argv[1])"
    other = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True)
    assert "needs the class 'TaggedNormal'" in other.stderr
    assert "damaged" not in other.stderr


def test_it_never_displaces_one_of_ours(study, tmp_path):
    @dataclass(frozen=True)
    class Normal(fp.noise.Normal):
        pass

    assert type(study('{ name = "normal", sigma = 1 }').observe[0].noise) is fp.noise.Normal
    for kind in (Normal, fp.noise.Normal):
        loaded = fp.load(fp.save(fitted(kind(0.1)), tmp_path / "fit"))
        assert type(loaded.problem.observe[0].noise) is kind


def test_what_would_not_come_back_is_refused(tmp_path):
    hidden = make_dataclass("_Hidden", [], bases=(fp.noise.Normal,), frozen=True)
    for noise, message in [(hidden(0.1), "no underscore"), (TaggedNormal(0.1, (abs,)), "tags is")]:
        with pytest.raises(fp.SettingError, match=message):
            fp.save(fitted(noise), tmp_path / "fit")
