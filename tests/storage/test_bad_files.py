"""Damaged, foreign and newer files get a clear error, and nothing in a file is run."""

import contextlib
import io
import json
import pickle
import zipfile
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from inference.sample_cases import quietly
from storage.make_samples import FOLDER

import fitpop as fp

FIT, POSTERIOR = FOLDER / "fit-1.fitpop", FOLDER / "posterior-1.fitpop"


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("bad") / "file.fitpop"


def document_of(sample):
    with zipfile.ZipFile(sample) as archive:
        return json.loads(archive.read("fitpop.json"))


def edited(path, place, value, sample=FIT, members=()):
    """A copy of a sample with one value of its document, and any other members, replaced."""
    document = parent = document_of(sample)
    for key in place[:-1]:
        parent = parent[key]
    parent[place[-1]] = value
    with zipfile.ZipFile(sample) as old, zipfile.ZipFile(path, "w") as new:
        contents = {name: old.read(name) for name in old.namelist()} | dict(members)
        for name, content in (contents | {"fitpop.json": json.dumps(document)}).items():
            new.writestr(name, content)
    return path


def places(value, above=()):
    children = enumerate(value) if isinstance(value, list) else ()
    for key, child in value.items() if isinstance(value, dict) else children:
        yield (*above, key)
        yield from places(child, (*above, key))


def as_npy(array):
    content = io.BytesIO()
    np.save(content, array)
    return content.getvalue()


class Touch:
    """Unpickling it would make a file."""

    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_foreign_files(path):
    other = io.BytesIO()
    np.savez(other, x=[1])
    for content in (b"", b"day,cases\n1,3\n", b"{}", other.getvalue()):
        path.write_bytes(content)
        with pytest.raises(fp.DataError, match="is not a file that fitpop saved"):
            fp.load(path)
    for missing in (path.parent, path.with_name("missing")):
        with pytest.raises(fp.DataError, match="Cannot read"):
            fp.load(missing)
    with pytest.raises(fp.SettingError, match="path of a file"):
        fp.load(None)


@pytest.mark.parametrize(("key", "value"), [("version", 4), ("format", "fitpop bootstrap")])
def test_a_newer_file_asks_for_an_upgrade(path, key, value):
    with pytest.raises(fp.DataError, match="Upgrade fitpop"):
        fp.load(edited(path, [key], value))


def test_changed_data_do_not_match_their_hash(path):
    members = {"problem/data/columns/1/values.npy": as_npy(np.arange(14))}
    with pytest.raises(fp.DataError, match="do not match their hash"):
        fp.load(edited(path, ["version"], 1, members=members))


def test_nothing_in_a_file_is_run(path):
    mark = path.with_name("mark")
    code = f"__import__('pathlib').Path({str(mark)!r}).touch()"
    pickled = {"fit/path.npy": as_npy(np.array([Touch(mark)]))}
    cases = [
        (["version"], 1, FIT, pickled),
        (["problem", "model", "flows", "recovery"], f"I -> R: {code}"),
        (["problem", "initial", "I"], code),
        (["problem", "time"], code),
        (["problem", "solver", "kind"], "eval"),
        (["problem", "params", "beta", "prior", "distribution"], "test"),
    ]
    for case in cases:
        with pytest.raises(fp.DataError, match="is damaged"):
            fp.load(edited(path, *case))
    path.write_bytes(pickle.dumps(Touch(mark)))
    with pytest.raises(fp.DataError):
        fp.load(path)
    assert not mark.exists()


def test_a_file_cannot_ask_for_more_memory_than_it_holds(path, monkeypatch):
    header = as_npy(np.zeros((1000, 1000)))[:128].replace(
        b"(1000, 1000), }    ", b"(999999, 999999), }"
    )
    with pytest.raises(fp.DataError, match="is damaged"):
        fp.load(edited(path, ["version"], 1, members={"fit/path.npy": header}))
    monkeypatch.setattr("fitpop._core.limits.FILE_BYTES", 1000)
    with pytest.raises(fp.DataError, match="limit of 1,000 bytes"):
        fp.load(FIT)


def test_a_flag_cannot_make_short_chains_converged(path):
    arrays = np.load(POSTERIOR)
    members = {
        f"posterior/{name}.npy": as_npy(arrays[f"posterior/{name}"][:41])
        for name in ("points", "log_density")
    }
    edited(path, ["posterior", "steps"], 40, POSTERIOR, members)
    assert document_of(path)["posterior"]["converged"]
    assert not quietly(fp.load, path).converged


@settings(max_examples=150)
@given(st.integers(0, FIT.stat().st_size - 1), st.integers(0, 255))
def test_a_cut_or_changed_byte_is_refused_or_harmless(path, at, flip):
    content = bytearray(FIT.read_bytes())
    content[at] ^= flip
    path.write_bytes(content if flip else content[:at])
    with contextlib.suppress(fp.DataError):
        assert fp.load(path).params == document_of(FIT)["fit"]["params"]


@pytest.mark.slow
@settings(max_examples=60)
@given(
    st.sampled_from(list(places(document_of(POSTERIOR)))),
    st.sampled_from([None, True, -1, 0, 2.5, "", "x", [], [1], {}, {"x": 1}, {"$float": "nan"}]),
)
def test_any_edit_gives_a_result_that_prints_or_a_clear_error(path, place, value):
    edited(path, place, value, POSTERIOR)
    with contextlib.suppress(fp.FitpopError):
        posterior = quietly(fp.load, path)
        assert "beta" in repr(posterior) + repr(posterior.fit) + repr(posterior.problem)
