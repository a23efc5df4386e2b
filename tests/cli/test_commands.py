"""Each command's results, in the terminal, as JSON and as files."""

import json
import math
from pathlib import Path

import pandas as pd
import pytest

import fitpop as fp

SAMPLE = Path(__file__).parents[1] / "study" / "format-1.toml"


def test_fit_prints_estimates_and_what_a_reader_must_know(run):
    out = run("fit niamey").out
    for text in ("720,687.11", "0.6471", "confounded", "whole city", "--solver ode"):
        assert text in out
    assert "fp." not in out


def test_fit_gives_json_a_table_and_a_saved_result(run):
    result = run("fit niamey --json --optimizer cobyla --export t.csv --save f.fitpop").json
    assert result["objective"] == pytest.approx(720_687.11, rel=1e-6)
    assert (result["format"], result["optimizer"], result["converged"]) == (2, "cobyla", True)
    assert fp.load("f.fitpop").params == result["params"]
    assert pd.read_csv("t.csv")["estimate"][0] == pytest.approx(result["params"]["beta"], 1e-14)


def test_flags_change_the_study(run):
    assert run("fit niamey --solver ode --json").json["objective"] == pytest.approx(722_141.19)
    bounded = run("fit niamey --step 2 --json").json
    assert (bounded["at_bounds"], bounded["stderr"]["beta"]) == (["beta"], None)
    free = run("fit niamey --step 2 --set params.beta.upper=inf --set observe.label=x --json").json
    assert free["params"]["beta"] > 1


@pytest.mark.slow
def test_compare_and_steps(run):
    rows = run("compare niamey --json").json["table"]
    assert [row["objective"] for row in rows] == pytest.approx([720_687.11] * 3)
    rows = run("steps niamey --steps 2,1 --json").json["table"]
    assert [row["objective"] for row in rows] == pytest.approx([1_166_088.61, 709_769.99])


def test_profile_gives_the_reference_interval(run, reference_data):
    result = run("profile niamey-weekly --name beta --json --data", reference_data / "niamey.rda")
    (row,) = result.json["table"]
    assert (row["low"], row["high"]) == pytest.approx((0.86764, 0.95217), abs=2e-5)


@pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")
def test_bootstrap_and_forecast_match_the_library(run):
    fit = fp.fit(fp.load_study("boarding-school"))
    run("bootstrap boarding-school --replicates 40 --seed 7 --draws d.tsv")
    drawn = fp.bootstrap(fit, 40, seed=7)
    expected = fp.forecast(drawn, until=20, change={"beta": "beta/2"}, at=4).table
    assert pd.read_csv("d.tsv", sep="\t")["beta"].tolist() == pytest.approx(
        drawn.draws["beta"].tolist()
    )
    result = run(
        "forecast boarding-school --until 20 --change beta=beta/2 --at 4 --source bootstrap --json "
        "--set bootstrap.replicates=40 --set bootstrap.seed=7"
    ).json
    assert [row["high"] for row in result["table"]] == pytest.approx(expected["high"].tolist())


def test_sample_converges_and_resumes(run):
    short = run("sample niamey --max-steps 20 --checkpoint c --json", status=3)
    assert not short.json["converged"]
    assert "did not converge" in short.cause
    result = run("sample niamey --checkpoint c --save p --json").json
    assert result["table"][0]["mean"] == pytest.approx(0.65, abs=0.01)
    assert fp.load("p").converged


@pytest.mark.slow
def test_report_prints_its_results_and_keeps_doubts_about_data_and_chains(run):
    table = (fp.datasets.folder() / "niamey_biweekly.csv").read_text()
    Path("mine.csv").write_text(f"{table}Total,6112,4346,652\n")
    out = run("report niamey --data mine.csv --mcmc --set sample.max_steps=20", status=3).out
    for text in ("standard error", "optimisers compared", "effect of the step"):
        assert text in out
    doubt = "was left out as units"
    assert out.count(doubt) == 1
    page = Path("niamey.html").read_text("utf-8")
    assert doubt in page
    assert "not converged" in page.lower()
    for command in ("fit", "compare", "simulate"):
        assert doubt in run(f"{command} niamey --data mine.csv --json").json["warnings"][0]
        assert doubt in run(f"{command} niamey --data mine.csv").out


@pytest.mark.slow
def test_every_table_of_format_1_is_obeyed(run):
    result = run("report --json -o r.html", SAMPLE).json
    assert result["fit"]["optimizer"] == "lmfit"
    assert [row["optimizer"] for row in result["comparison"]["table"]] == ["l-bfgs-b", "lmfit"]
    assert [row["step"] for row in result["steps"]["table"]] == [1, 0.1]
    assert [(row["name"], row["level"]) for row in result["intervals"]] == [("R0", 0.9)]
    assert (result["bootstrap"]["replicates"], result["bootstrap"]["method"]) == (20, "residual")
    assert (result["forecast"]["at"], result["forecast"]["level"]) == ("2021-04-04", 0.8)
    assert run("sample --json", SAMPLE, status=3).json["walkers"] == 16
    rows = run("simulate --json", SAMPLE).json["table"]
    assert (len(rows), rows[0]["I"], rows[-1]["date"]) == (9, 5, "2021-03-14")


@pytest.mark.parametrize(
    ("solver", "left"),
    [
        ("ode", 100 * math.exp(-2)),
        ("mickens --step 0.5", 100 / 2**2),
        ("euler --step 0.25", 100 / 2**4),
        ("rk4 --step 0.01", 100 * math.exp(-2)),
    ],
)
def test_simulate_matches_closed_forms(run, solver, left):
    result = run(f"simulate death -p d=2 -i X=100 --until 1 --json --solver {solver}").json
    assert result["table"][-1] == pytest.approx({"t": 1, "X": left})
    assert not result["warnings"]


@pytest.mark.parametrize("solver", ["gillespie", "tau-leap --step 0.002"])
def test_simulate_by_chance(run, solver):
    command = f"simulate death --until 1 --every 1 --replicates 2000 --seed 1 --solver {solver}"
    run(command, "--export", "runs.csv", "--plot", "runs.png")
    last = pd.read_csv("runs.csv").query("t == 1")["X"]
    assert last.mean() == pytest.approx(25 / math.e, abs=4 * last.sem())
    assert Path("runs.png").read_bytes().startswith(b"\x89PNG")


def test_simulate_runs_a_study_without_data_and_a_fitted_one(run):
    Path("decay.toml").write_text(
        '[model.equations]\nx = "-k * x"\n[params]\nk = 1\n[initial]\nx = 1\n'
        "[simulate]\ntimes = [0, 1]\nparams = { k = [1, 2] }"
    )
    rows = run("simulate decay.toml --json").json["table"]
    assert [row["x"] for row in rows] == pytest.approx([1, math.exp(-1), 1, math.exp(-2)])
    assert "can only be simulated" in run("fit decay.toml", status=1).cause
    fitted = run("simulate boarding-school --fitted --json").json
    assert fitted["params"]["beta"] == pytest.approx(1.663663, rel=1e-5)


def test_the_lists(run):
    assert [one["name"] for one in run("models --json").json["models"]] == [*fp.models.catalogue()]
    assert "birth_death" in run("models").out
    assert "S -> E: beta * S * I / N" in run("models seir").out
    assert "hare-lynx" in run("studies").out
    assert run("studies niamey").out == (fp.datasets.folder() / "niamey.toml").read_text()


def test_flags_choose_the_data(run):
    table = fp.datasets.load("boarding_school")
    pd.concat([table.assign(house="01"), table.assign(house="2", in_bed=0)]).to_csv("t.csv")
    chosen = "--data t.csv --where house=01 --since 3"
    run(f"fit boarding-school {chosen} --until 9 --save a.fitpop")
    kept = fp.load("a.fitpop").predict()["observed"]
    assert kept.tolist() == table["in_bed"][2:9].tolist()
    ahead = run(f"over-time boarding-school {chosen} --data-until 9 --until 12 --json").json
    assert ahead["fit"]["params"] == fp.load("a.fitpop").params


@pytest.mark.parametrize("version", [1, 2])
def test_json_keeps_all_that_an_earlier_version_had(run, version):
    def assert_holds(new, old):
        if isinstance(old, dict):
            for key in old.keys() - {"format", "fitpop", "evaluations"}:
                assert_holds(new[key], old[key])
        else:
            assert new == (pytest.approx(old, rel=1e-4) if isinstance(old, float) else old)

    sample = json.loads(Path(__file__).with_name(f"fit-{version}.json").read_text())
    assert sample["format"] == version
    assert_holds(run("fit boarding-school --json").json, sample)


def test_a_model_and_a_table_are_written_as_latex(run):
    assert r"\frac{dR}{dt} &= \gamma \, I" in run("models sir --latex").out
    assert r"R_{0} &= \frac{\beta}{\gamma + \mu}" in run("models niamey --latex").out
    assert "needs a model" in run("models --latex", status=1).err
    run("fit niamey --export t.tex")
    assert "beta & 0.647109" in Path("t.tex").read_text()


def test_a_study_may_hold_equations_a_closed_form_or_a_generation_interval(run):
    Path("e.toml").write_text('model.equations = { X = "-X" }\ninitial = { X = 50 }')
    by_chance = "simulate e.toml --until 99 --solver gillespie --json"
    assert "--set model.as_flows=true" in run(by_chance, status=1).err
    assert run(by_chance + " --set model.as_flows=true").json["table"][-1]["X"] == 0
    Path("c.toml").write_text('model.derived = { y = "a * t" }\nparams = { a = 2 }')
    assert run("simulate c.toml --until 3 --json").json["table"][-1] == {"t": 3, "y": 6}
    found = run("simulate seir --set model.generation_interval=[7,3] --json").json
    assert (found["params"]["sigma"], found["params"]["gamma"]) == pytest.approx((0.2, 0.5))
