"""Files, threads, copies and errors, as they are met on users' machines."""

import copy
import os
import pickle
import re
import stat
import threading
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fitpop as fp
from fitpop._core import files
from fitpop._core.doubts import collect_warnings, warn
from fitpop._core.errors import shorten

posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX files")


@pytest.fixture(scope="module")
def fit():
    return fp.fit(fp.load_study("boarding-school"))


@pytest.fixture
def lock(monkeypatch):
    """Makes the chosen moves of a file fail, counted from 1, as under a virus scanner."""

    def lock(is_locked):
        real, calls = Path.replace, []

        def replace(source, target):
            calls.append(target)
            if is_locked(len(calls)):
                raise PermissionError(13, "Access is denied")
            return real(source, target)

        monkeypatch.setattr(Path, "replace", replace)
        monkeypatch.setattr(files, "_PAUSES_SECONDS", (0, 0))

    return lock


@posix
@pytest.mark.parametrize("mode", [0o600, 0o664, 0o444])
def test_a_replaced_file_keeps_its_permissions(tmp_path, mode):
    file = files.write_atomically(tmp_path / ("long" * 62), b"old")
    file.chmod(mode)
    files.write_atomically(file, b"new")
    assert (stat.S_IMODE(file.stat().st_mode), file.read_bytes()) == (mode, b"new")
    assert list(tmp_path.iterdir()) == [file]


@posix
def test_a_link_is_followed_and_a_pipe_or_a_loop_refused(tmp_path):
    link, pipe, loop = tmp_path / "link", tmp_path / "pipe", tmp_path / "loop"
    link.symlink_to("target")
    for content in (b"made", b"replaced"):
        assert files.write_atomically(link, content).is_symlink()
        assert (tmp_path / "target").read_bytes() == content
    os.mkfifo(pipe)
    loop.symlink_to("loop")
    for file in (pipe, loop):
        with pytest.raises(fp.SettingError, match="Cannot write"):
            files.write_atomically(file, b"")
    assert pipe.is_fifo()
    assert loop.is_symlink()


def test_a_passing_lock_is_waited_for(tmp_path, lock):
    lock(lambda call: call != 3)
    file = files.write_atomically(tmp_path / "a", b"first")
    with pytest.raises(fp.SettingError, match="Access is denied"):
        files.write_atomically(file, b"second")
    assert [one.read_bytes() for one in tmp_path.iterdir()] == [b"first"]


def test_a_checkpoint_that_stays_locked_does_not_end_the_run(fit, tmp_path, lock):
    def sampled(**options):
        with collect_warnings(doubts := []):
            return fp.sample(fit, ensembles=2, max_steps=64, **options).draws, doubts

    expected, _ = sampled()
    lock(lambda call: call > 1)
    draws, doubts = sampled(checkpoint=tmp_path / "run")
    assert draws.equals(expected)
    assert sum("checkpoint was not updated" in doubt for doubt in doubts) == 1
    with pytest.raises(fp.SettingError, match="Cannot write"):
        sampled(checkpoint=tmp_path / "another")


def test_a_tilde_is_the_home_folder(fit, tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    assert fp.report.write("~/page.html", fit) == tmp_path / "page.html"
    assert (tmp_path / "page.html").stat().st_size


@posix
def test_a_tilde_before_no_user_is_part_of_the_name(fit, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    fp.save(fit, "~draft.fitpop")
    assert fp.load(tmp_path / "~draft.fitpop").params == fit.params


def test_collecting_takes_only_the_warnings_of_its_own_thread():
    with warnings.catch_warnings(record=True, action="always") as raised:
        with collect_warnings(outer := []):
            with collect_warnings(inner := []):
                warn(["inner", "inner"])
            other = threading.Thread(target=warn, args=(["other"],))
            other.start()
            other.join()
            warn(["outer"])
        warn(["after"])
    assert (inner, outer) == (["inner"], ["outer"])
    assert [str(one.message) for one in raised] == ["other", "after"]


def test_no_source_file_changes_the_warning_filters_that_all_threads_share():
    change = re.compile(r"(catch_warnings|simplefilter|filterwarnings)\(")
    sources = Path(fp.__file__).parent.rglob("*.py")
    assert [file.name for file in sources if change.search(file.read_text("utf-8"))] == []


@pytest.mark.parametrize(
    "copied", [copy.copy, copy.deepcopy, lambda one: pickle.loads(pickle.dumps(one))]
)
def test_a_copy_of_a_param_keeps_its_prior(copied):
    normal, x = stats.Normal(mu=2, sigma=3), np.array([0.5, 1, 4])
    density = stats.norm(2, 3).pdf(x)
    for prior, expected in [
        (normal, density),
        (stats.norm(2, 3), density),
        (stats.Normal(), stats.norm.pdf(x)),
        (2 * normal + 1, stats.norm(5, 6).pdf(x)),
        (stats.truncate(normal, 0), density / stats.norm(2, 3).sf(0)),
        (stats.Mixture([normal, stats.Uniform(a=0, b=5)]), density / 2 + 0.1),
    ]:
        found = copied(copied(fp.Param(1, prior=prior))).prior.logpdf(x)
        np.testing.assert_allclose(found, np.log(expected), rtol=1e-9)


@pytest.mark.parametrize("length", [500_000_001, 200_000_000, 10**30])
def test_a_range_of_too_many_times_is_refused_before_it_is_spelled_out(length):
    with pytest.raises(fp.SettingError, match=f"{3 * length:,} numbers, above the limit"):
        fp.simulate(fp.models.sir(), times=range(length))


def test_an_error_names_the_type_of_what_prints_at_length(fit):
    table = pd.DataFrame({"a": [1]})
    with pytest.raises(fp.SettingError, match=r"not a DataFrame\."):
        fp.simulate(table)
    assert shorten([fit, (fit.problem.model,), {"a": table}]) == (
        "[a Fit, (a Model,), {'a': a DataFrame}]"
    )
    assert shorten(np.ones((2, 3))) == "an array of float64 with the shape (2, 3)"
    for plain in ("a\nb", None, [1, (2, "c")], {"a": ()}, range(3)):
        assert shorten(plain) == repr(plain)
    assert shorten(OSError("x" * 100), 12) == "OSError('xx…"
    assert shorten("x" * 100, 6) == "'xxxx…"
