"""Each kind of doubt on a fit reaches each result that it bears on, wherever that is shown."""

import html
import json
import pickle
import re

import numpy as np
import pandas as pd
import pytest

import fitpop as fp
from fitpop._core.advice import advise
from fitpop.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")

STUDY = """
data = {{ file = "d.csv", time = "t", t0 = 0 }}
model = {{ name = "death" }}
params = {{ d = {d}, X0 = {{ start = 900, lower = 0 }} {more} }}
initial = {{ X = "X0" }}
observe = [{{ data = "y", model = "{model}" {noise} }}]
{tables}
"""
T = np.arange(1.0, 25)
SCATTER = np.random.default_rng(0).normal(size=len(T))
SMOOTH = 1000 * np.exp(-0.1 * T)
INTERVALS, BANDS = {"profile", "bootstrap"}, {"forecast", "over_time"}
EVERY = INTERVALS | BANDS | {"sample", "backtest"}
# By code: the data, what differs in the study, and the results that must show the doubt.
CASES = {
    "undescribed": (500 + 400 * np.sin(T / 3) + 3 * SMOOTH / 4, {"d": 0.1}, EVERY),
    "residuals": (SMOOTH + 9 * np.sin(T / 2), {}, EVERY - {"backtest"}),
    "noise-size": (
        SMOOTH + 9 * SCATTER,
        {"noise": ', noise = { name = "normal", sigma = 1 }'},
        EVERY - {"backtest"},
    ),
    "process-noise": ((SMOOTH + SCATTER).round(), {}, EVERY - {"backtest"}),
    "step": (
        SMOOTH + SCATTER,
        {"tables": 'solver = { name = "mickens", step = 1 }'},
        EVERY - {"backtest"},
    ),
    "bound": (SMOOTH + 9 * SCATTER, {"d": "{ start = 0.05, lower = 0, upper = 0.0995 }"}, BANDS),
    "confounded": (
        SMOOTH + SCATTER,
        {"more": ", c = { start = 1, lower = 0.5, upper = 2 }", "model": "c * X"},
        BANDS,
    ),
    "set-up": (
        SMOOTH + SCATTER,
        {"more": ', c = { name = "covariate", times = [1, 2], values = [1, 1] }', "model": "c * X"},
        EVERY,
    ),
    "prior": (
        SMOOTH + SCATTER,
        {
            "d": '{ start = 0.1, lower = 0, prior = { name = "norm", loc = 0.1, scale = 0.01 } }',
            "tables": "fit = { priors = true }",
        },
        INTERVALS | BANDS,
    ),
}
OPTIONS = """
profile = { names = ["X0"] }
bootstrap = { replicates = 10 }
sample = { max_steps = 16, ensembles = 2 }
forecast = { source = "bootstrap" }
over_time = { source = "bootstrap", names = ["X"] }
backtest = { origins = [20], replicates = 4 }
"""


@pytest.fixture(params=CASES)
def case(request, tmp_path):
    y, changes, heirs = CASES[request.param]
    usual = {"d": "{ start = 0.2, lower = 0 }", "more": "", "model": "X", "noise": "", "tables": ""}
    pd.DataFrame({"t": T, "y": y}).to_csv(tmp_path / "d.csv", index=False)
    (tmp_path / "s.toml").write_text(STUDY.format(**usual | changes) + OPTIONS)
    return request.param, tmp_path / "s.toml", heirs


def codes(doubts):
    return {doubt.code for doubt in doubts}


def test_in_python_and_after_saving(case):
    code, study, heirs = case
    fit = fp.fit(fp.load_study(study), priors=code == "prior")
    fit = pickle.loads(pickle.dumps(fp.load(fp.save(fit, study.with_name("saved")))))
    refits = fp.bootstrap(fit, 10)
    results = {
        "profile": fp.profile(fit, "X0"),
        "bootstrap": refits,
        "sample": fp.sample(fit, max_steps=16, ensembles=2),
        "forecast": fp.forecast(refits),
        "over_time": fp.over_time(refits, "X"),
        "backtest": fp.backtest(fit, origins=[20], replicates=4),
    }
    assert {verb for verb, one in results.items() if code in codes(one.doubts)} == heirs
    for result in results.values():
        assert all(doubt in str(result) for doubt in result.doubts)
        assert set(result.warnings) <= set(result.doubts)


def test_at_the_command_line_and_in_json(case, capsys):
    code, study, heirs = case
    for verb in sorted(heirs):
        main([verb.replace("_", "-"), str(study), "--json"])
        document = json.loads(capsys.readouterr().out)
        doubt = next(one for one in document["doubts"] if one["code"] == code)
        main([verb.replace("_", "-"), str(study)])
        printed = capsys.readouterr().out
        assert f"{doubt['finding']} {doubt['advice']}".strip() in printed
        assert "fp." not in printed


@pytest.mark.slow
def test_in_the_report(case, capsys):
    code, study, _ = case
    main(["report", str(study), "--json", "-o", str(page := study.with_suffix(".html"))])
    doubt = next(
        one for one in json.loads(capsys.readouterr().out)["doubts"] if one["code"] == code
    )
    text = html.unescape(re.sub(r'src="[^"]*"', "", page.read_text()))
    assert doubt["finding"] in text
    assert "fp." not in text


def test_a_ranking_names_the_model_that_a_doubt_is_about():
    table = pd.DataFrame({"t": T, "y": SMOOTH + SCATTER})
    params = {"d": fp.Param(0.2, 0), "c": 1}
    plain = fp.Problem(
        fp.models.death(), table, time="t", t0=0, observe=fp.Observe("y", "c * X"),
        params=params, initial={"X": 1000},
    )  # fmt: skip
    held = plain.replace(params={"c": fp.Covariate([1, 2], [1, 1])})
    ranking = fp.compare_models({"plain": fp.fit(plain), "held": fp.fit(held)})
    assert [one.subject for one in ranking.doubts if one.code == "set-up"] == [("held", "c")]


def test_users_text_is_never_taken_for_advice():
    text = "In {ode} and fp.Ode(): " + advise("use {ode} for {name}.", name="{sample}")
    assert text == "In {ode} and fp.Ode(): use fp.Ode() for {sample}."
    assert pickle.loads(pickle.dumps(text)).command == (
        "In {ode} and fp.Ode(): use --solver ode for {sample}."
    )
