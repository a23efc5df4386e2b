"""Each run is a process of its own, since a process keeps what it has compiled."""

import os
import shutil
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

SCRIPT = """
import sys
import fitpop as fp
from fitpop._core.progress import listening

work = []
with listening(lambda label, *_: work.append(label)):
    run = fp.simulate(fp.Model(flows={"death": "X ->: X"}), {}, {"X": 8}, [0, 3], fp.Mickens(1))
print(run["X"][-1], bool(work), "sympy" in sys.modules)
"""
BUILT, FOUND = "1.0 True True", "1.0 False False"


def start(folder):
    environment = os.environ | {"FITPOP_CACHE_DIR": str(folder)}
    command = [sys.executable, "-c", SCRIPT]
    return subprocess.Popen(command, env=environment, stdout=subprocess.PIPE, text=True)


def finish(process):
    return process.communicate(timeout=300)[0].strip()


@pytest.fixture(scope="module")
def raced(tmp_path_factory):
    folder = tmp_path_factory.mktemp("cache")
    rivals = [start(folder), start(folder)]
    return folder, [finish(rival) for rival in rivals]


def test_two_processes_fill_one_cache_and_damage_costs_only_a_rebuild(raced, tmp_path):
    folder, answers = raced
    assert [answer.split()[0] for answer in answers] == ["1.0", "1.0"]
    assert finish(start(folder)) == FOUND

    damaged = shutil.copytree(folder, tmp_path / "damaged")
    files = [*damaged.glob("sources/*"), *damaged.rglob("*.nbc")]
    assert len(files) == 3
    for file in files:
        content = file.read_bytes()
        file.write_bytes(content[:-40] + bytes(byte ^ 1 for byte in content[-40:]))
    assert finish(start(damaged)) == BUILT
    assert finish(start(damaged)) == FOUND


def test_a_home_that_cannot_be_written(tmp_path):
    # Not even root can make a folder below a file.
    (tmp_path / "home").touch()
    assert finish(start(tmp_path / "home" / "cache")) == BUILT
