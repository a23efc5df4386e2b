import os
import sys
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("fitpop", derandomize=True, deadline=None, database=None)
settings.load_profile("fitpop")

os.environ["MPLBACKEND"] = "Agg"
# Tests keep their compiled models apart from the user's.
os.environ.setdefault("FITPOP_CACHE_DIR", str(Path(__file__).parents[1] / "build" / "test-cache"))


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    if pyplot := sys.modules.get("matplotlib.pyplot"):
        pyplot.close("all")


@pytest.fixture(scope="session")
def reference_data():
    """The folder of reference tables, which are not ours to ship."""
    folder = os.environ.get("FITPOP_REFERENCE_DATA")
    if not folder:
        pytest.skip("FITPOP_REFERENCE_DATA does not name the folder of reference tables")
    return Path(folder)
