"""This machine's worker processes. They start on demand, and end with this process or when idle.

A worker imports this module before it can ignore Ctrl-C, so the module imports nothing heavy.
"""

import os
import signal
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import Any

_IDLE_SECONDS = 300
# Each worker has one core, so its libraries have no use for threads.
_ONE_THREAD = ("FITPOP_CORES", "OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS")


class Worker:
    """One process, in a pool of its own so that its death costs the others nothing.

    Unlike the standard pools, loky neither forks nor runs the user's script again.
    """

    def __init__(self) -> None:
        import loky

        self._pool = loky.ProcessPoolExecutor(
            max_workers=1,
            timeout=_IDLE_SECONDS,
            initializer=_begin,
            initargs=(os.getpid(),),
            env=dict.fromkeys(_ONE_THREAD, "1"),
        )
        self._ended = False
        self.submit(os.getpid)
        # Hooks run last first. Loky's, which the line above set, would wait for the worker.
        threading._register_atexit(self.end)  # type: ignore[attr-defined]

    @property
    def is_running(self) -> bool:
        return not self._ended and time.monotonic() - self._used < _IDLE_SECONDS

    def submit(self, function: Callable[..., Any], *args: Any) -> Future[Any]:
        self._touch()
        future: Future[Any] = self._pool.submit(function, *args)
        future.add_done_callback(self._touch)
        return future

    def _touch(self, _: object = None) -> None:
        self._used = time.monotonic()

    def end(self) -> None:
        """Stop the process at once, whatever it is doing."""
        with _lock:
            if self._ended or self not in _workers.values():  # A forked child owns none.
                return
            self._ended = True
        self._pool.shutdown(kill_workers=True)


_workers: dict[int, Worker] = {}
_lock = threading.RLock()


def is_running(place: int) -> bool:
    return place in _workers and _workers[place].is_running


def worker(place: int) -> Worker:
    """The worker in this place, which is started if there is none."""
    with _lock:
        if not is_running(place):
            if place in _workers:
                _workers[place].end()
            _workers[place] = Worker()
        return _workers[place]


def end_all() -> None:
    for one in list(_workers.values()):
        one.end()


def _begin(parent: int) -> None:
    # A terminal sends Ctrl-C to every process. The parent hears it, and ends the workers.
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if os.name == "posix":
        threading.Thread(target=_follow, args=(parent,), daemon=True).start()


def _follow(parent: int) -> None:
    """Outlive no parent, even one that was killed."""
    while os.getppid() == parent:
        time.sleep(0.25)
    os._exit(1)


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_workers.clear)
