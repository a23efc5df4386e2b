"""How commands fail, and how they treat terminals, pipes and users' text."""

import os
import select
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

import fitpop as fp
from fitpop.cli._files import export

COMMAND = [sys.executable, "-c", "import sys; from fitpop.cli import main; sys.exit(main())"]
posix = pytest.mark.skipif(os.name != "posix", reason="needs signals and pseudo-terminals")


@pytest.mark.parametrize(
    ("command", "status", "cause"),
    [
        ("fit niamy", 1, "Did you mean 'niamey'"),
        ("fit", 2, "Missing argument"),
        ("fti niamey", 2, "No such command"),
        ("fit niamey --starts many", 2, "--starts"),
        ("fit niamey --optimizer cobila", 1, "Did you mean 'cobyla'"),
        ("fit niamey --step -1", 1, "must be positive"),
        ("fit niamey --step nan", 1, "step must be a number"),
        ("fit boarding-school --step 1", 1, "ode has no step"),
        ("fit boarding-school --solver rk4", 1, "needs a step"),
        ("fit niamey --set params.N", 1, "NAME=VALUE"),
        ("fit niamey --set fit.start=3", 1, "command line: fit: Unknown key 'start'"),
        ("fit hare-lynx --set observe.label=x", 1, "observe[1] to observe[2]"),
        ("fit niamey --data absent.csv --json", 1, "absent.csv"),
        ("fit niamey --data ~absent9/t.csv", 1, "t.csv"),
        ("simulate sir -p N=100 --solver gillespie", 1, "--initial"),
        ("fit niamey --export t.xlsx", 1, ".csv or .tsv"),
        ("fit niamey --export t.csv --save t.csv", 1, "two results"),
        ("report niamey -o absent/r.html", 1, "folder does not exist"),
        ("report niamey -o .", 1, "not an ordinary file"),
        ("steps niamey --steps 1,x", 1, "steps.steps[2] must be a number"),
        ("profile niamey --name betta", 1, "Did you mean 'beta'"),
        ("forecast niamey --source prior", 1, "Unknown source"),
        ("simulate sirr", 1, "Did you mean 'sir'"),
        ("simulate sir -p bta=1", 1, "Did you mean 'beta'"),
        ("simulate sir --until 0", 1, "until must come after"),
        ("simulate sir --every 1e-12", 1, "limit"),
        ("simulate sir --replicates 5", 1, "--solver gillespie"),
        ("models ser", 1, "Did you mean 'seir'"),
        ("init absent.csv", 1, "absent.csv"),
    ],
)
def test_a_failure_is_one_line(run, command, status, cause):
    outcome = run(command, status=status)
    assert not outcome.out
    assert outcome.cause.startswith("Error: ")
    assert cause in outcome.cause
    assert not list(Path().iterdir())


def test_a_fit_that_did_not_converge_is_shown_and_fails(run):
    outcome = run("fit niamey --max-evaluations 3 --json", status=3)
    assert outcome.json["verdict"]["status"] == "out of budget"
    assert "did not converge" in outcome.cause


def test_a_result_never_replaces_the_data(run):
    shutil.copy(fp.datasets.folder() / "niamey_biweekly.csv", ".")
    shutil.copy(fp.datasets.folder() / "niamey.toml", "mine.toml")
    for option in ("--export niamey_biweekly.csv", "--save mine.toml"):
        assert "the study or its data" in run(f"fit mine.toml {option}", status=1).cause


def test_users_text_stays_text(run):
    text = r'"[red]x[/red] [/] :smile: \u001b[2J"'
    outcome = run("fit niamey --set", f"title={text}", "--set", f"notes={text}")
    assert outcome.out.count(r"[red]x[/red] [/] :smile: \x1b[2J") == 2
    for failure in (run("fit", "\x1b[2J", status=1), run("fit", "--\x1b[2J", status=2)):
        assert "\x1b" not in failure.err


def test_a_narrow_screen_cuts_no_word_or_number(run, monkeypatch):
    wide = run("models").out
    monkeypatch.setattr("fitpop.cli._terminal._PIPE_WIDTH", 30)
    narrow = run("models").out
    assert narrow.count("\n") > wide.count("\n")
    assert sorted(narrow.replace("─", "").split()) == sorted(wide.replace("─", "").split())


def test_exported_text_is_no_formula(tmp_path):
    export(pd.DataFrame({"=A1": ["@SUM(1)", " -2+3", "β"], "n": [-1.5, 2, 3]}), tmp_path / "t.csv")
    lines = (tmp_path / "t.csv").read_text("utf-8").splitlines()
    assert lines == ['\ufeff"\'=A1","n"', '"\'@SUM(1)",-1.5', '"\' -2+3",2.0', '"β",3.0']


def test_progress_is_plain_lines_on_stderr_without_a_terminal(run):
    outcome = run("fit niamey --starts 4 --json")
    assert "Starts...\n" in outcome.err
    assert outcome.json["converged"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "unwanted"),
    [
        (["--help"], {"pandas", "numpy"}),
        (["fit", "--help"], {"pandas", "numpy"}),
        (["fit", "niamey"], {"matplotlib", "lmfit", "emcee", "scipy.stats", "jinja2", "pooch"}),
    ],
)
def test_a_command_imports_only_what_it_needs(arguments, unwanted):
    code = "import sys; from fitpop.cli import main; assert not main(); print(*sys.modules)"
    done = subprocess.run([sys.executable, "-c", code, *arguments], capture_output=True, check=True)
    assert not unwanted & set(done.stdout.decode(errors="replace").splitlines()[-1].split())


@pytest.mark.slow
def test_a_terminal_without_greek_letters():
    environment = os.environ | {"PYTHONIOENCODING": "ascii"}
    done = subprocess.run([*COMMAND, "models", "sir"], capture_output=True, env=environment)
    assert (done.returncode, done.stderr) == (0, b"")
    assert b"R' = gammaI" in done.stdout


@pytest.mark.slow
@posix
def test_a_closed_pipe_ends_quietly():
    reader, writer = os.pipe()
    os.close(reader)
    done = subprocess.run([*COMMAND, "studies"], stdout=writer, stderr=subprocess.PIPE)
    os.close(writer)
    assert done.returncode == 141
    assert not done.stderr


@pytest.mark.slow
@posix
def test_a_terminal_shows_a_bar_and_ctrl_c_ends_it():
    screen, terminal = os.openpty()
    arguments = [*COMMAND, "bootstrap", "niamey", "--replicates", "1000000"]
    shown = b""
    with subprocess.Popen(
        arguments,
        stderr=terminal,
        env=os.environ | {"TERM": "xterm"},
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as process:
        try:
            while b"Bootstrap" not in shown and select.select([screen], [], [], 120)[0]:
                shown += os.read(screen, 4096)
            process.send_signal(signal.SIGINT)
            while b"Interrupted." not in shown and select.select([screen], [], [], 60)[0]:
                shown += os.read(screen, 4096)
            assert process.wait(60) == 130
        finally:
            process.kill()
            os.close(screen)
            os.close(terminal)
    assert b"0%" in shown
    assert b"Traceback" not in shown
