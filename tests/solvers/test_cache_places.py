"""The cache on a full disk, beside Numba's own, and shared by two kinds of processor."""

import os
import subprocess
import sys

import pytest

pytestmark = pytest.mark.slow

SCRIPT = """
import fitpop as fp
print(fp.simulate(fp.Model(flows={"d": "X ->: X"}), {}, {"X": 8}, [0, 3], fp.Mickens(1))["X"][-1])
"""


def compilations(folder, before="", **settings):
    """How many functions a new process adds to the cache."""
    env = os.environ | {"FITPOP_CACHE_DIR": str(folder), "NUMBA_DEBUG_CACHE": "1"} | settings
    out = subprocess.check_output([sys.executable, "-c", before + SCRIPT], env=env, text=True)
    assert out.split()[-1] == "1.0"
    return out.count("data saved")


@pytest.mark.skipif(os.name != "posix", reason="needs a limit on the size of files")
def test_a_full_disk_costs_only_time(tmp_path):
    full = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (2000, 2000))"
    assert compilations(tmp_path, full, PYTHONDONTWRITEBYTECODE="1") == 0
    assert not list(tmp_path.glob("compiled/*"))


def test_each_processor_compiles_once_and_all_code_is_under_the_checksum(tmp_path):
    own = {"NUMBA_CACHE_DIR": str(tmp_path / "numba")}
    other = own | {"NUMBA_CPU_NAME": "generic"}
    counts = [compilations(tmp_path / "fitpop", **one) for one in (own, other, own)]
    assert min(counts[:2]) > 0 == counts[2]
    assert not list(tmp_path.glob("numba/**/*.nbc"))
