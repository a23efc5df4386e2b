import json
from dataclasses import dataclass

import pytest

from fitpop.cli import main


@dataclass
class Outcome:
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out, parse_constant=pytest.fail)

    @property
    def cause(self):
        return self.err.splitlines()[-1]


@pytest.fixture
def run(capsys, tmp_path, monkeypatch):
    """Run a command in this process, in an empty folder, and check its status."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("fitpop.datasets.download", lambda *_: pytest.fail("A download was tried."))

    def run(command, *more, status=0):
        outcome = Outcome(main([*command.split(), *map(str, more)]), *capsys.readouterr())
        assert outcome.status == status, outcome.err
        return outcome

    return run
