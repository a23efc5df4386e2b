import socket

import pytest

import fitpop as fp
from fitpop._core import parallel

distributed = pytest.importorskip("distributed")
pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")]


@pytest.fixture(scope="module")
def cluster():
    with distributed.LocalCluster(
        n_workers=1,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as started:
        yield started


@pytest.fixture(autouse=True)
def one_core(monkeypatch):
    monkeypatch.setenv("FITPOP_CORES", "1")


def test_a_command_does_its_refits_on_the_scheduler_and_gives_the_same(run, cluster, tmp_path):
    command = "bootstrap boarding-school --replicates 30 --seed 3 --draws"
    run(command, "here.csv")
    before = cluster.scheduler.n_tasks
    run(command, "there.csv", "--scheduler", cluster.scheduler_address)
    assert cluster.scheduler.n_tasks - before >= 30
    assert (tmp_path / "there.csv").read_text() == (tmp_path / "here.csv").read_text()


def test_sampling_on_dask_gives_the_same_draws(cluster):
    fit = fp.fit(fp.load_study("boarding-school"))
    before = cluster.scheduler.n_tasks
    with cluster.get_client() as client:
        there = fp.sample(fit, seed=4, max_steps=200, executor=client)
    assert cluster.scheduler.n_tasks - before >= 4
    assert there.draws.equals(fp.sample(fit, seed=4, max_steps=200).draws)


def test_a_scheduler_that_does_not_answer_stops_the_command(run, monkeypatch):
    monkeypatch.setattr(parallel, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as silent:  # The port is ours, and nothing listens on it.
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        outcome = run("bootstrap boarding-school --scheduler", address, status=1)
    assert "No Dask scheduler answers" in outcome.err
