"""Worker processes from loky, which join this process in its tasks once the work proves long."""

import contextlib
import operator
import os
import signal
import threading
import time
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import CancelledError, Future, wait
from contextvars import ContextVar
from typing import Any

_WORTH_A_WORKER = 1.0  # Seconds of work that pay for the imports of one more worker.
_QUICK = 1.0  # Seconds within which a batch is cheap enough to do twice.
_IDLE_SECONDS = 300
_BATCHES_A_CORE = 20
_ONE_THREAD = ("FITPOP_CORES", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")

# Each worker is a pool of its own, so that it starts and dies alone.
_pools: dict[int, Any] = {}
_last_used: dict[int, float] = {}
_left_over: dict[int, Future[Any]] = {}
_unaided = 0.0  # Seconds of runs since a worker was started: many short runs justify one too.
# Inside a task the cores are taken, so tasks that it sets run in turn.
inside_task: ContextVar[bool] = ContextVar("fitpop_inside_task", default=False)
# Ctrl-C reaches only the main thread, which sets this for the tasks that it left on others.
_abandoned: ContextVar[threading.Event | None] = ContextVar("fitpop_abandoned", default=None)


def run_batch(
    function: Callable[[Any], Any], tasks: Sequence[Any], abandoned: threading.Event | None = None
) -> list[Any]:
    tokens = inside_task.set(True), _abandoned.set(abandoned)
    try:
        return [function(task) for task in tasks]
    finally:
        inside_task.reset(tokens[0])
        _abandoned.reset(tokens[1])


def heed() -> float:
    """End a task that nobody waits for, and return the time. Signals are handled in any call."""
    if (abandoned := _abandoned.get()) and abandoned.is_set():
        raise CancelledError
    return time.monotonic()


def with_workers(
    run: Callable[[Sequence[Any]], list[Any]], tasks: Sequence[Any], cores: int
) -> Generator[Any, None, None]:
    """The results of `run` on batches of tasks, in order. What a worker fails at is done here."""
    global _unaided
    size = max(1, len(tasks) // (_BATCHES_A_CORE * cores))
    batches = [(tasks[at : at + size], Future[Any]()) for at in range(0, len(tasks), size)]
    untaken, over, began = iter(batches), threading.Event(), time.monotonic()
    seconds: list[float] = []  # Of each batch done here. The first may include compiling.

    def is_worth_starting(place: int) -> bool:
        left = min(seconds[1:], default=0) * operator.length_hint(untaken)
        work = time.monotonic() - began + left + _unaided * (place == 0)
        return is_running(place) or work >= _WORTH_A_WORKER * (place + 1)

    def send(place: int) -> None:
        while not over.wait(0.01 if is_running(place) else 0.05) and operator.length_hint(untaken):
            if is_worth_starting(place) and not _is_behind(place):
                with contextlib.suppress(Exception), _worker(place, run, over) as run_there:
                    run_there([])  # No task waits while the worker imports what `run` needs.
                    while not over.is_set() and (taken := next(untaken, None)):
                        _run_into(run_there, *taken)
                return

    try:
        # Two threads to a worker keep a batch waiting for it, unless there is a core for each.
        for place in [*range(min(cores, len(batches)) - 1)] * (1 + (len(batches) > cores)):
            threading.Thread(target=send, args=(place,)).start()  # A daemon could die in mid-start.
        for batch, future in batches:
            while not future.done() and (taken := next(untaken, None)):
                start = time.monotonic()
                with contextlib.suppress(Exception):  # It is raised below, in its turn.
                    _run_into(run, *taken)
                seconds.append(time.monotonic() - start)
            longest = 0 if future.done() else max(seconds, default=0)
            arrived = wait([future], 0.15 + 3 * longest if longest < _QUICK else None).done
            yield from (arrived and future.result()) or (run([task])[0] for task in batch)
    except BaseException:
        over.set()
        end_all()
        raise
    finally:
        over.set()
        _unaided += sum(seconds)


def _run_into(run: Callable[[Any], list[Any]], batch: Sequence[Any], future: Future[Any]) -> None:
    results = None
    try:
        results = run(batch)
    finally:
        future.set_result(results)


@contextlib.contextmanager
def _worker(place: int, run: Any, over: threading.Event) -> Iterator[Callable[[Any], Any]]:
    """`run` in the worker at this place, which is started if need be and ended if it fails."""
    global _unaided
    import loky  # Unlike the standard pools, it neither forks nor runs the user's script again.

    def run_there(batch: Sequence[Any]) -> Any:
        future = pool.submit(run, batch)
        while not wait([future], 0.1).done:
            if over.is_set():  # Loky would wait for the worker at exit. It then refuses this.
                _left_over[place] = future
                pool.submit(int)
        _last_used[place] = time.monotonic()
        return future.result()

    pool: Any = _pools.get(place)
    if pool is None:
        env, _unaided = dict.fromkeys(_ONE_THREAD, "1"), 0.0
        _left_over.pop(place, None)
        begin = {"initializer": _start_worker, "initargs": (os.getpid(),), "env": env}
        pool = _pools.setdefault(place, loky.ProcessPoolExecutor(1, timeout=_IDLE_SECONDS, **begin))
    _last_used[place] = time.monotonic()
    try:
        yield run_there
    except Exception:
        if _pools.get(place) is pool:
            _pools.pop(place, None)
        pool.shutdown(kill_workers=True)
        raise


def is_running(place: int) -> bool:
    return place in _pools and time.monotonic() - _last_used.get(place, 0) < _IDLE_SECONDS


def _is_behind(place: int) -> bool:
    """Whether the worker is still at a finished job. More work would only pile up behind that."""
    return place in _pools and place in _left_over and not _left_over[place].done()


def end_all() -> None:
    for place in list(_pools):
        if pool := _pools.pop(place, None):
            pool.shutdown(kill_workers=True)


def _start_worker(parent: int) -> None:
    """Leave Ctrl-C to the parent, and do not outlive it. This module is light, to get here soon."""

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.25)
        os._exit(1)

    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=watch, daemon=True).start()


if hasattr(os, "register_at_fork"):  # A forked child owns no workers.
    os.register_at_fork(after_in_child=_pools.clear)
