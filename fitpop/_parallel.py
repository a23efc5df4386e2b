"""Running independent tasks on this machine's cores, or on a user's executor."""

import collections
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor, Future, ThreadPoolExecutor
from typing import Any, TypeVar

from fitpop._errors import SettingError, shorten
from fitpop._progress import track

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")


def cores() -> int:
    """How many cores this process may use."""
    if hasattr(os, "sched_getaffinity"):
        return len(os.sched_getaffinity(0))
    return os.cpu_count() or 1


def run_tasks(
    function: Callable[[_Task], _Result],
    tasks: Sequence[_Task],
    *,
    label: str,
    executor: Executor | None = None,
    releases_gil: bool = False,
) -> Iterator[_Result]:
    """Yield `function(task)` for each task, in order, with few results held at a time.

    The function and the tasks must pickle. A task carries its own seed, so the results do not
    depend on where it runs. Work that `releases_gil` runs on threads.
    """
    return track(label, _results(function, tasks, executor, releases_gil), len(tasks))


def _results(
    function: Callable[[_Task], _Result],
    tasks: Sequence[_Task],
    executor: Executor | None,
    releases_gil: bool,
) -> Iterator[_Result]:
    if executor is not None:
        yield from _in_order(_as_executor(executor), function, tasks, ahead=256)
    elif releases_gil and len(tasks) > 1 and cores() > 1:
        with ThreadPoolExecutor(cores()) as threads:
            yield from _in_order(threads, function, tasks, ahead=2 * cores())
    else:
        yield from map(function, tasks)


def _as_executor(executor: Any) -> Executor:
    if hasattr(executor, "get_executor"):  # A Dask client.
        executor = executor.get_executor(pure=False)
    if not isinstance(executor, Executor):
        raise SettingError(
            f"executor must be a concurrent.futures executor or a Dask client, "
            f"not {shorten(executor)}."
        )
    return executor


def _in_order(
    executor: Executor, function: Callable[[_Task], _Result], tasks: Sequence[_Task], ahead: int
) -> Iterator[_Result]:
    pending: collections.deque[Future[_Result]] = collections.deque()
    try:
        for task in tasks:
            pending.append(executor.submit(function, task))
            if len(pending) >= ahead:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()
