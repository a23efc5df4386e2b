import os
import threading
import time

import psutil
import pytest

from fitpop._core import workers
from fitpop._core.parallel import run_tasks
from fitpop._core.progress import listening


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setenv("FITPOP_CORES", "2")
    monkeypatch.setattr(workers, "_unaided", 0.0)
    workers.end_all()
    yield
    workers.end_all()


def place_of_a_worker():
    """Run jobs that are each too short for a worker, until one has helped."""
    for _ in range(1200):
        places = run_tasks(lambda _: time.sleep(0.01) or os.getpid(), range(10), label="Testing")
        if others := set(places) - {os.getpid()}:
            return others.pop()
    raise TimeoutError


@pytest.mark.slow
def test_many_short_jobs_get_a_worker_and_ctrl_c_between_tasks_ends_it():
    def interrupt(label, done, total):
        if done == 1:
            raise KeyboardInterrupt

    worker = place_of_a_worker()
    assert psutil.pid_exists(worker)
    with listening(interrupt), pytest.raises(KeyboardInterrupt):
        list(run_tasks(abs, range(10), label="Testing"))
    assert not psutil.pid_exists(worker)


def test_an_error_inside_a_batch_follows_the_results_before_it():
    results = run_tasks(lambda n: 1 / (n - 503), range(1000), label="Testing")
    assert [next(results) for _ in range(503)] == [1 / (n - 503) for n in range(503)]
    with pytest.raises(ZeroDivisionError):
        next(results)


@pytest.mark.slow
def test_jobs_do_not_pile_up_behind_a_worker_that_has_fallen_behind():
    worker = psutil.Process(place_of_a_worker())
    worker.suspend()
    before = threading.active_count()
    for _ in range(20):
        assert len(list(run_tasks(lambda _: time.sleep(0.01), range(10), label="Testing"))) == 10
    assert threading.active_count() < before + 15
    worker.resume()
    assert place_of_a_worker() == worker.pid
