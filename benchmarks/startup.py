"""`fitpop fit niamey` as a whole process, against a plain script that does the same fit."""

import json
import os
import subprocess
import sys
import sysconfig
import tempfile
from pathlib import Path

import numpy as np
from common import Result, race, show

import fitpop as fp

COMMAND = [Path(sysconfig.get_path("scripts"), "fitpop"), "fit", "niamey"]
TABLE = fp.datasets.folder() / "niamey_biweekly.csv"
SCRIPT = [sys.executable, Path(__file__).with_name("plain.py"), TABLE]
# A child starts from its parent's peak memory, so a small process has to be the parent.
PEAK = """
import resource, subprocess, sys
subprocess.run(sys.argv[1:], capture_output=True, check=True)
peak = resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss
print(peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6)
"""


def output(command, cache=""):
    environment = os.environ | {"FITPOP_CACHE_DIR": cache}
    return subprocess.run(command, env=environment, capture_output=True, text=True, check=True)


def cold():
    with tempfile.TemporaryDirectory() as cache:
        assert "Compiling" in output(COMMAND, cache).stderr


def run():
    peer, agreement = "a pandas and SciPy script", "minimum to 1e-6"
    with tempfile.TemporaryDirectory() as cache:
        minimum = json.loads(output([*COMMAND, "--json"], cache).stdout)["objective"]
        np.testing.assert_allclose(minimum, float(output(SCRIPT).stdout), rtol=1e-6)
        warm = race(lambda: output(COMMAND, cache), lambda: output(SCRIPT))
        peak = float(output([sys.executable, "-c", PEAK, *COMMAND], cache).stdout)
    empty = race(cold, lambda: output(SCRIPT), repeats=3)
    return [
        Result("`fitpop fit niamey`, cache warm", peer, *warm, 1 / 1.3, agreement),
        Result("the same, cache empty", peer, *empty, 1 / 8, agreement),
        Result("its peak memory, cache warm", "the limit", peak, 400, 1, agreement, "MB"),
    ]


if __name__ == "__main__":
    show(run())
