"""Paths that a shell has left as they were typed, and paths to be typed into one."""

import os
import shlex

import pytest

import fitpop as fp
from fitpop.cli._init import _as_argument


@pytest.mark.slow
def test_a_tilde_is_the_home_folder_in_every_path(run, tmp_path, monkeypatch):
    (home := tmp_path / "home").mkdir()
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(home))
    fp.datasets.load("boarding_school")[["day", "in_bed"]].to_csv(home / "a.csv", index=False)
    run("fit boarding-school --data=~/a.csv --save=~/a.fitpop --export=~/b.csv")
    run("init ~/a.csv -o ~/a.toml")
    assert {file.name for file in home.iterdir()} == {"a.csv", "a.fitpop", "a.toml", "b.csv"}
    assert 'file = "a.csv"' in (home / "a.toml").read_text("utf-8")
    refused = run("fit boarding-school --data=~/a.csv --export", home / "a.csv", status=1)
    assert "it is the study or its data" in refused.cause


def test_a_name_is_quoted_as_cmd_exe_reads_it():
    assert _as_argument("łódź.toml") == "łódź.toml"
    assert _as_argument("Ann's cases (2).toml") == '"Ann\'s cases (2).toml"'


@pytest.mark.skipif(os.name == "nt", reason="for POSIX shells")
def test_a_name_that_a_shell_would_expand_gets_single_quotes():
    assert _as_argument("$a b.toml") == shlex.quote("$a b.toml")
