import contextlib
import functools
import os
import signal
import socket
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import loky
import problems
import psutil
import pytest

import fitpop as fp
from fitpop._core import parallel as _parallel
from fitpop._core import workers as _workers
from fitpop._core.parallel import connect, cores, run_tasks
from fitpop._core.progress import listening

pytestmark = pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")
posix = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")
# Only a test that has already gone wrong waits this long.
PATIENCE = 120


@pytest.fixture(autouse=True)
def two_cores(monkeypatch):
    monkeypatch.setenv("FITPOP_CORES", "2")
    monkeypatch.setattr(_workers, "_unaided", 0.0)
    _workers.end_all()
    yield
    _workers.end_all()


@pytest.fixture
def eager(monkeypatch):
    monkeypatch.setattr(_workers, "_WORTH_A_WORKER", 0.0)
    monkeypatch.setattr(_workers, "_QUICK", 0.0)


def run(function, tasks, **options):
    return list(run_tasks(function, tasks, label="Testing", **options))


def wait_for(condition):
    deadline = time.monotonic() + PATIENCE
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def is_gone(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        return process.status() == psutil.STATUS_ZOMBIE
    return True


def with_help(folder, in_worker=lambda: None):
    """A task that this process does not finish until a worker has begun one."""
    home, sign = os.getpid(), folder / "begun"

    def task(number):
        if os.getpid() != home:
            sign.write_text(str(os.getpid()))
            in_worker()
        for _ in range(50 * PATIENCE):
            if sign.exists():
                return number**2, os.getpid()
            time.sleep(0.02)
        raise TimeoutError

    return task


def test_the_count_of_cores_can_be_chosen(monkeypatch):
    monkeypatch.setenv("FITPOP_CORES", " 7 ")
    assert cores() == 7
    for wrong in ("0", "-1", "two", "1.5", "9" * 5000):
        monkeypatch.setenv("FITPOP_CORES", wrong)
        with pytest.raises(fp.SettingError, match="FITPOP_CORES"):
            cores()
    monkeypatch.delenv("FITPOP_CORES")
    assert 1 <= cores() <= os.cpu_count()


def test_work_that_is_not_worth_a_worker_starts_none(monkeypatch):
    monkeypatch.setattr(_workers, "_WORTH_A_WORKER", PATIENCE)
    assert run(lambda n: (time.sleep(0.02), os.getpid())[1], range(10)) == [os.getpid()] * 10
    assert not _workers.is_running(0)


def test_this_process_and_a_worker_share_the_tasks_in_order(eager, tmp_path):
    squares, places = zip(*run(with_help(tmp_path), range(300)), strict=True)
    assert squares == tuple(number**2 for number in range(300))
    assert len(set(places)) == 2
    (tmp_path / "begun").unlink()
    assert {place for _, place in run(with_help(tmp_path), range(2))} == set(places)


def test_the_tasks_of_a_worker_that_dies_are_done_here(eager, tmp_path):
    results = run(with_help(tmp_path, lambda: os._exit(1)), range(50))
    assert results == [(number**2, os.getpid()) for number in range(50)]
    (tmp_path / "begun").unlink()
    wait_for(lambda: not _workers.is_running(0))
    assert len({place for _, place in run(with_help(tmp_path), range(2))}) == 2


@pytest.mark.slow
def test_quick_tasks_do_not_wait_for_a_worker_that_hangs(eager, tmp_path, monkeypatch):
    monkeypatch.setattr(_workers, "_QUICK", PATIENCE)
    results = run(with_help(tmp_path, lambda: time.sleep(PATIENCE)), range(400))
    assert results == [(number**2, os.getpid()) for number in range(400)]


def test_where_no_process_can_start_the_work_is_done_here(eager, monkeypatch):
    def refuse(**_):
        raise OSError("No semaphores.")

    monkeypatch.setattr(loky, "ProcessPoolExecutor", refuse)
    assert run(lambda n: (time.sleep(0.01), n)[1], range(9)) == list(range(9))


def test_an_error_comes_in_its_turn(eager, tmp_path):
    helped = with_help(tmp_path)

    def task(number):
        helped(number)
        if number >= 3:
            raise fp.SolverError(f"task {number}")
        return number

    results = run_tasks(task, range(40), label="Testing")
    assert [next(results) for _ in range(3)] == [0, 1, 2]
    with pytest.raises(fp.SolverError, match="task 3"):
        next(results)


def test_tasks_inside_a_task_run_in_turn(eager):
    def outer(_):
        return run(lambda n: (time.sleep(0.02), _workers.inside_task.get())[1], range(3))

    with ThreadPoolExecutor(2) as threads:
        assert run(outer, range(2), executor=threads) == [[True] * 3] * 2
    assert not _workers.is_running(0)


SCRIPT = """
import os, pathlib, time
from fitpop._core.parallel import run_tasks

print("started", flush=True)
home = os.getpid()

def task(number):
    if os.getpid() != home:
        pathlib.Path("begun").touch()
    while not pathlib.Path("finish").exists():
        time.sleep(0.02)
    return number

try:
    print(list(run_tasks(task, range(4), label="Testing")))
except KeyboardInterrupt:
    print("interrupted")
"""


@pytest.mark.slow
@posix
@pytest.mark.parametrize("ending", ["finish", "ctrl-c", "kill"])
def test_a_script_without_a_guard_runs_once_and_leaves_no_process(tmp_path, ending):
    (tmp_path / "script.py").write_text(SCRIPT)
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    command = [sys.executable, "script.py"]
    # A shell's background job inherits SIGINT as ignored.
    hear = functools.partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
    with subprocess.Popen(
        command, cwd=tmp_path, start_new_session=True, preexec_fn=hear, **pipes
    ) as script:
        try:
            wait_for((tmp_path / "begun").exists)
            children = psutil.Process(script.pid).children(recursive=True)
            if ending == "finish":
                (tmp_path / "finish").touch()
            elif ending == "ctrl-c":
                os.killpg(script.pid, signal.SIGINT)
            else:
                script.kill()
            out, errors = script.communicate(timeout=PATIENCE)
            wait_for(lambda: all(map(is_gone, children)))
        finally:
            (tmp_path / "finish").touch()
    last = {"finish": "[0, 1, 2, 3]\n", "ctrl-c": "interrupted\n", "kill": ""}[ending]
    assert children
    assert out == f"started\n{last}"
    assert ending == "kill" or not errors


NEVER_READY = """
import pathlib, time
from fitpop._core.parallel import run_tasks

def import_for_ever():
    pathlib.Path("begun").touch()
    time.sleep(1000)

class Task:
    def __reduce__(self):
        return import_for_ever, ()

    def __call__(self, number):
        while not pathlib.Path("begun").exists():
            time.sleep(0.02)
        return number

print(sum(run_tasks(Task(), range(4), label="Testing")))
"""


@pytest.mark.slow
def test_neither_the_work_nor_the_exit_waits_for_a_worker_to_get_ready(tmp_path):
    command = [sys.executable, "-c", NEVER_READY]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, timeout=PATIENCE)
    assert (done.stdout, done.stderr) == ("6\n", "")


def answers(executor=None):
    fit = fp.fit(problems.boarding_school(), starts=6, seed=2, executor=executor)
    return (
        [dict(start.params) for start in fit.starts],
        fp.bootstrap(fit, 60, seed=2, executor=executor).draws.to_numpy().tolist(),
        fp.profile(fit, "R0", executor=executor).table.to_numpy().tolist(),
    )


@pytest.fixture(scope="module")
def on_one_core():
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("FITPOP_CORES", "1")
        return answers()


@pytest.mark.slow
def test_a_seed_gives_the_same_on_threads_and_in_a_worker(on_one_core):
    with ThreadPoolExecutor(3) as threads:
        assert answers(threads) == on_one_core
    with loky.ProcessPoolExecutor(1) as pool:
        assert answers(pool) == on_one_core
    assert answers() == on_one_core


def test_an_executor_that_breaks_or_is_closed_is_a_clear_error():
    with loky.ProcessPoolExecutor(1) as pool, pytest.raises(fp.FitpopError, match="did not finish"):
        run(os._exit, [1, 1], executor=pool)
    with pytest.raises(fp.FitpopError, match="still running"):
        run(abs, [1], executor=pool)
    with pytest.raises(fp.SettingError, match="Dask client"):
        run(abs, [1], executor="cluster")


@pytest.fixture(scope="module")
def cluster():
    distributed = pytest.importorskip("distributed")
    with distributed.LocalCluster(
        n_workers=2,
        threads_per_worker=1,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as started:
        yield started


@pytest.mark.slow
def test_a_cluster_gives_the_same(cluster, on_one_core):
    with connect(cluster.scheduler_address) as executor:
        assert answers(executor) == on_one_core
        with pytest.raises(ZeroDivisionError):
            run(lambda n: 1 / n, [1, 0], executor=executor)


@pytest.mark.slow
def test_a_worker_with_another_fitpop_is_refused(cluster, monkeypatch):
    monkeypatch.setattr(_parallel, "__version__", "0.0.0")
    with pytest.raises(fp.SettingError, match=r"Install fitpop 0\.0\.0"):
        connect(cluster.scheduler_address).__enter__()


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_in_mid_run_gives_the_same(cluster, monkeypatch):
    fit = fp.fit(problems.boarding_school())
    with cluster.get_client() as client:
        victim, unfinished = psutil.Process(min(client.run(os.getpid).values())), []

        def kill(label, done, total):
            if done == 1:
                unfinished.append(sum(map(len, client.processing().values())))
                victim.kill()

        # Each task is held back a little, so that both workers have some in hand at the kill.
        real = _parallel.run_batch
        monkeypatch.setattr(_parallel, "run_batch", lambda *a: (time.sleep(0.1), real(*a))[1])
        with listening(kill):
            draws = fp.bootstrap(fit, 40, seed=5, executor=client).draws
    assert unfinished[0] > 0
    assert is_gone(victim)
    assert draws.equals(fp.bootstrap(fit, 40, seed=5).draws)


@pytest.mark.slow
def test_connecting_says_what_is_wrong(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(_parallel, "_CONNECT_SECONDS", 0.3)
    with socket.socket() as silent:  # The port is ours, and nothing listens on it.
        silent.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{silent.getsockname()[1]}"
        with pytest.raises(fp.SettingError, match="No Dask scheduler answers"):
            connect(address).__enter__()
        monkeypatch.setitem(sys.modules, "distributed", None)
        with pytest.raises(fp.SettingError, match=r"pip install 'dask\[distributed\]'"):
            connect(address).__enter__()
    for nothing in ("", None):
        with pytest.raises(fp.SettingError, match="address"):
            connect(nothing).__enter__()
