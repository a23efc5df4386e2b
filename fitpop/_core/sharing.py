"""Sharing tasks between this process, which starts on them at once, and workers, which join in.

A worker takes a second or two to import the libraries. So none is started until the work proves
long, no task waits for one to start, and whatever a worker fails to deliver is done here.
"""

import contextlib
import heapq
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import BrokenExecutor
from contextvars import ContextVar
from typing import Any, ClassVar, Generic, TypeVar

from fitpop._core import workers

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")

# Seconds of work that are worth starting one more worker for.
_WORTH_A_WORKER = 1.0
# Seconds before a worker that is running is called in, and between looks at the work left.
_PATIENCE = 0.01
_GLANCE = 0.1
# Quick tasks travel in batches of about this many seconds.
_BATCH = 0.05
# Seconds within which a task is cheap enough to do twice.
_QUICK = 1.0
# For each core, how many batches may be done ahead of the caller.
_AHEAD = 8

# Inside a task the cores are taken, so tasks that it sets run in turn.
inside_task: ContextVar[bool] = ContextVar("fitpop_inside_task", default=False)


def run_batch(function: Callable[[_Task], _Result], tasks: Sequence[_Task]) -> list[_Result]:
    token = inside_task.set(True)
    try:
        return [function(task) for task in tasks]
    finally:
        inside_task.reset(token)


class Sharing(Generic[_Task, _Result]):
    """One run of tasks. Threads feed the workers while the caller's thread computes."""

    # Seconds of earlier runs since a worker was started: many short runs deserve one too.
    _unaided: ClassVar[float] = 0.0

    def __init__(
        self, function: Callable[[_Task], _Result], tasks: Sequence[_Task], cores: int
    ) -> None:
        self._function, self._tasks, self._cores = function, tasks, min(cores, len(tasks))
        self._changed = threading.Condition()
        self._open = list(range(len(tasks)))  # A heap of the tasks that nobody has taken.
        self._done: dict[int, _Result] = {}
        self._errors: dict[int, Exception] = {}
        self._wanted = 0
        self._busy: list[workers.Worker] = []
        self._over = threading.Event()
        self._began = self._heard = time.perf_counter()
        self._own_tasks, self._own_seconds = 0, 0.0

    def results(self) -> Iterator[_Result]:
        threading.Thread(target=self._recruit, daemon=True).start()
        unwanted = True
        try:
            for index in range(len(self._tasks)):
                result = self._result(index)
                unwanted = index < len(self._tasks) - 1
                yield result
        finally:
            with self._changed:
                self._over.set()
                self._changed.notify_all()
                abandoned = set(self._busy if unwanted else ())
            for worker in abandoned:
                worker.end()
            Sharing._unaided += self._own_seconds

    def _result(self, index: int) -> _Result:
        self._wanted = index
        while True:
            with self._changed:
                self._changed.notify_all()
                if index in self._errors:
                    raise self._errors[index]
                if index in self._done:
                    return self._done.pop(index)
                taken = self._take(1) or [index] * self._is_overdue()
                if not taken:
                    self._changed.wait(_BATCH)
                    continue
            began = time.perf_counter()
            try:
                (self._done[taken[0]],) = run_batch(self._function, [self._tasks[taken[0]]])
            except Exception as error:  # It is raised in its turn, as it would be on one core.
                self._errors[taken[0]] = error
            self._own_seconds += time.perf_counter() - began
            self._own_tasks += 1

    def _is_overdue(self) -> bool:
        """Whether a worker is so late with quick tasks that they are better done again here."""
        each = self._seconds_a_task()
        return each < _QUICK and time.perf_counter() - self._heard > 3 * max(each, _BATCH)

    def _seconds_a_task(self) -> float:
        if not self._own_tasks:
            return time.perf_counter() - self._began
        return self._own_seconds / self._own_tasks

    def _batch_size(self) -> int:
        return max(1, int(_BATCH / (self._seconds_a_task() + 1e-9)))

    def _take(self, most: int) -> list[int]:
        limit = min(self._errors.copy(), default=len(self._tasks))
        limit = min(limit, self._wanted + _AHEAD * self._cores * self._batch_size())
        taken: list[int] = []
        while self._open and self._open[0] < limit and len(taken) < most:
            taken.append(heapq.heappop(self._open))
        return taken

    def _recruit(self) -> None:
        """Call in the workers that are running, and start as many more as the work deserves."""
        place, pause = 0, _PATIENCE
        while place < self._cores - 1 and not self._over.wait(pause) and self._open:
            pause = _GLANCE
            if not workers.is_running(place):
                # The first task may be compiling, so its length says little about the others.
                left = len(self._open) if self._own_tasks > 1 else 0
                work = time.perf_counter() - self._began + left * self._seconds_a_task()
                if work + Sharing._unaided * (place == 0) < _WORTH_A_WORKER * (place + 1):
                    continue
                Sharing._unaided = 0.0
            try:
                worker = workers.worker(place)
            except Exception:  # No process can be started here, so this one does it all.
                return
            # The second thread keeps a batch waiting, so that the worker is never idle.
            for is_spare in (False, True):
                threading.Thread(target=self._feed, args=(worker, is_spare), daemon=True).start()
            place, pause = place + 1, 0

    def _feed(self, worker: workers.Worker, is_spare: bool) -> None:
        with contextlib.suppress(Exception):
            # An empty batch has the worker import and load all that the function needs.
            self._ask(worker, [])
            while taken := self._next_batch(worker, is_spare):
                results = None
                try:
                    results = self._ask(worker, taken)
                finally:
                    self._settle(worker, taken, results)

    def _ask(self, worker: workers.Worker, taken: list[int]) -> Any:
        try:
            batch = [self._tasks[index] for index in taken]
            return worker.submit(run_batch, self._function, batch).result()
        except BrokenExecutor:
            worker.end()
            raise

    def _next_batch(self, worker: workers.Worker, is_spare: bool) -> list[int]:
        with self._changed:
            # Near the end batches shrink, and none waits in line while another core is free.
            while not self._over.is_set() and len(self._open) > 2 * self._cores * is_spare:
                share = max(1, len(self._open) // (3 * self._cores))
                if taken := self._take(min(self._batch_size(), share)):
                    self._busy.append(worker)
                    self._heard = time.perf_counter()
                    return taken
                self._changed.wait()
            return []

    def _settle(
        self, worker: workers.Worker, taken: list[int], results: list[_Result] | None
    ) -> None:
        with self._changed:
            self._busy.remove(worker)
            if results is None:
                for index in taken:
                    heapq.heappush(self._open, index)
            else:
                self._done.update(zip(taken, results, strict=True))
            self._changed.notify_all()
