"""Input that is too large or damaged ends at once, in a result or in one of our errors."""

import itertools
import subprocess
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import sbml_events

import fitpop as fp

LOSS = {"out": "X ->: d * X"}


@pytest.fixture(scope="module")
def fit():
    table = pd.DataFrame({"t": range(9), "y": [100, 91, 80, 75, 66, 61, 54, 50, 44]})
    stated = {
        "observe": fp.Observe("y", "X"),
        "params": {"d": fp.Param(0.2)},
        "initial": {"X": 100},
    }
    return fp.fit(fp.Problem(fp.models.death(), table, time="t", **stated))


@pytest.mark.parametrize(
    "call",
    [
        lambda fit, many: fp.Event(many, {"X": 1}),
        lambda fit, many: fp.Model(many, LOSS),
        lambda fit, many: fp.Steps(fp.Param(1), many),
        lambda fit, many: fp.Steps(many, [1]),
        lambda fit, many: fp.Delay(weights=many),
        lambda fit, many: fp.Covariate(many, many),
        lambda fit, many: fp.Gillespie(stop_at=many),
        lambda fit, many: fp.backtest(fit, 1, origins=many),
        lambda fit, many: fp.step_study(fit.problem, steps=many),
    ],
)
@pytest.mark.parametrize("many", [itertools.count, lambda: range(10**30)], ids=["endless", "long"])
def test_a_list_has_a_limit(fit, call, many):
    with pytest.raises(fp.SettingError, match="than the limit"):
        call(fit, many())


@pytest.mark.parametrize(
    "declared",
    [
        {"flows": dict.fromkeys(map(str, range(2000)), "X ->: " + "X + " * 2000 + "X")},
        {"flows": LOSS, "events": dict.fromkeys(map(str, range(3000)), fp.Event(1, {"X": 1}))},
        {"flows": LOSS, "events": dict.fromkeys("abcdef", fp.Event(np.arange(9e3), {"X": 1}))},
    ],
)
def test_a_model_is_measured_before_it_is_read(declared):
    with pytest.raises(fp.ModelError, match="above the limit"):
        fp.Model(**declared)


ALIASES = "\n  a0: &a0 [x]"
ALIASES += "".join(f"\n  a{at + 1}: &a{at + 1} [*a{at}, *a{at}]" for at in range(60))
RATE = "<ci> A </ci>"


@pytest.mark.parametrize(
    ("file", "old", "new", "message"),
    [
        ("m.xml", RATE, "<apply><plus/>" + RATE * 20_000 + "</apply>", "10,000 terms"),
        ("m.xml", RATE, "<apply><sinh/>" * 90 + RATE + "</apply>" * 90, "10,000 terms"),
        ("m.xml", "<listOfRules>", "<a/>" * 200_000 + "<listOfRules>", "more elements"),
        ("p.yaml", "format_version: 2.0.0", f"id:{ALIASES}\nformat_version: *a60", "version"),
        ("p.yaml", "[parameter.tsv]", "[" + "parameter.tsv, " * 200 + "]", "more parameter files"),
        ("measurement.tsv", "x_seen\t0\t0\n", "x_seen\t0\t0\n" * 200_000, "more rows"),
        ("observable.tsv", "\tx\t", "\t" + "x < " * 2000 + "x\t", "nests deeper"),
    ],
    ids=lambda value: value if len(value) < 21 else "",
)  # fmt: skip
def test_a_petab_problem_has_limits(tmp_path, file, old, new, message):
    problem = sbml_events.written([], tmp_path)
    (tmp_path / file).write_text((tmp_path / file).read_text().replace(old, new))
    with pytest.raises(fp.FitpopError, match=message):
        fp.load_study(problem)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="the caps are those of Linux")
@pytest.mark.parametrize("reader", ["expression", "study", "petab", "math"])
def test_damaged_input_gives_a_result_or_our_error(tmp_path, reader):
    command = [sys.executable, Path(__file__).with_name("fuzzing.py"), reader, "0", "150", tmp_path]
    done = subprocess.run(command, capture_output=True, text=True, check=False)
    assert done.returncode == 0, (done.stderr[-2000:], (tmp_path / "input").read_text()[:2000])
    assert 3 < int(done.stdout) < 150
