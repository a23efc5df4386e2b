"""A new verb is one function and one entry."""

import subprocess
import sys

import pytest

NEW_VERB = """
import dataclasses, json, sys
import pandas as pd
import fitpop as fp
from fitpop._core.doubts import Heir
from fitpop._core.verbs import FIT, VERBS, Option, Verb
from fitpop.fitting import FromFit, require_for

@dataclasses.dataclass(frozen=True, repr=False)
class Scaled(FromFit):
    fit: fp.Fit
    table: pd.DataFrame
    _heir, _own_doubts, _heading = Heir.INTERVAL, (), "Scaled estimates"
    _tables = property(lambda self: (self.table.round(2),))

def scale(fit, factor=1):
    require_for("scale", fit)
    return Scaled(fit, fit.table.assign(estimate=factor * fit.table.estimate))

fp.scale, fp.Scaled = scale, Scaled
VERBS["scale"] = Verb(
    "scale", FIT, "Scaled", "Fit", "Scale the estimates.", "niamey",
    [Option("factor", "number", "By how much.")], "table", argument="scaled", topic="Scaled",
)
from fitpop.cli import main
main(["scale", "boarding-school", "--factor", "10", "--json"])
main(["report", "boarding-school", "--set", "scale.factor=100", "-o", "page.html"])
"""


@pytest.mark.slow
def test_it_gets_a_command_a_study_table_json_and_a_section(tmp_path):
    done = subprocess.run(
        [sys.executable, "-c", NEW_VERB], cwd=tmp_path, capture_output=True, text=True, check=True
    )
    assert '"estimate": 16.636' in done.stdout
    assert '"code": "process-noise"' in done.stdout
    assert "166.37" in (tmp_path / "page.html").read_text().partition('id="scaled"')[2]
