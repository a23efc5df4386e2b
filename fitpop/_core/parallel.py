"""Running independent tasks on this machine's cores, or on a user's executor."""

import collections
import contextlib
import functools
import multiprocessing
import os
import threading
from collections.abc import Callable, Generator, Iterator, Sequence
from concurrent.futures import BrokenExecutor, CancelledError, Executor, Future, ThreadPoolExecutor
from typing import Any, TypeVar

from fitpop._core.doubts import Doubt, warn
from fitpop._core.errors import FitpopError, SettingError, shorten
from fitpop._core.progress import track
from fitpop._core.workers import inside_task, run_batch, with_workers
from fitpop._version import __version__

_Task = TypeVar("_Task")
_Result = TypeVar("_Result")

_MOST_CORES = 1024
_CONNECT_SECONDS = 10


def cores() -> int:
    """How many cores to use: FITPOP_CORES, or what the system and a container allow."""
    chosen = os.environ.get("FITPOP_CORES", "").strip()
    if not chosen:
        import loky

        return int(loky.cpu_count())
    if not (chosen.isdecimal() and len(chosen) < 9 and 1 <= int(chosen) <= _MOST_CORES):
        raise SettingError(
            f"FITPOP_CORES must be a whole number from 1 to {_MOST_CORES}, not {shorten(chosen)}."
        )
    return int(chosen)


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
    depend on where it runs, and it may be run again if a worker dies. Work that `releases_gil`
    runs on threads.
    """
    with contextlib.ExitStack() as stack:
        results = (function(task) for task in tasks)
        if executor is not None:
            results = _in_order(_as_executor(executor), function, tasks, ahead=256)
        elif len(tasks) > 1 and not inside_task.get() and (count := cores()) > 1:
            if releases_gil:
                threads = stack.enter_context(ThreadPoolExecutor(count))
                results = _in_order(threads, function, tasks, ahead=2 * count)
            elif multiprocessing.parent_process() is None:  # Or the user's own pool has the cores.
                results = with_workers(functools.partial(run_batch, function), tasks, count)
        stack.callback(results.close)  # At once, though a traceback may hold on to it.
        yield from track(label, results, len(tasks))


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
) -> Generator[_Result, None, None]:
    pending: collections.deque[Future[list[_Result]]] = collections.deque()
    abandoned = threading.Event() if isinstance(executor, ThreadPoolExecutor) else None
    try:
        for task in tasks:
            # Bound together, since Dask would look inside an argument for tasks of its own.
            call = functools.partial(run_batch, function, [task], abandoned)
            try:
                pending.append(executor.submit(call))
            except Exception as error:
                raise _lost(error) from error
            if len(pending) >= ahead:
                yield _first(pending)
        while pending:
            yield _first(pending)
    finally:
        if abandoned:
            abandoned.set()
        for future in pending:
            future.cancel()


def _first(pending: collections.deque[Future[list[_Result]]]) -> _Result:
    try:
        (result,) = pending[0].result()
    except Exception as error:
        is_dasks = type(error).__module__.startswith("distributed.")
        if is_dasks or isinstance(error, (BrokenExecutor, CancelledError)):
            raise _lost(error) from error
        raise
    pending.popleft()
    return result


def _lost(error: Exception) -> FitpopError:
    return FitpopError(
        f"The executor did not finish the work: {shorten(error, 300)}. Check that it is still "
        "running, and that its workers have fitpop and enough memory."
    )


@contextlib.contextmanager
def connect(address: str) -> Iterator[Executor]:
    """An executor on the Dask scheduler at `address`, for the length of the block."""
    # Given no address, Dask would start a cluster of its own, or take one from its settings.
    if not isinstance(address, str) or not address.strip():
        raise SettingError(
            f"A scheduler's address is like tcp://HOST:8786, and not {shorten(address)}."
        )
    try:
        import distributed
    except ImportError as error:
        raise SettingError(
            "A scheduler needs Dask, which is not installed. Run: pip install 'dask[distributed]'"
        ) from error
    try:
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except Exception as error:
        raise SettingError(
            f"No Dask scheduler answers at {shorten(address)}: {shorten(str(error), 200)}. "
            "Check the address, which is like tcp://HOST:8786, and that a scheduler runs there."
        ) from error
    with client:
        _require_same_fitpop(client, address)
        yield _as_executor(client)


def _require_same_fitpop(client: Any, address: str) -> None:
    def version() -> str:  # A local function travels whole, so it runs where fitpop is missing.
        from fitpop._version import __version__ as theirs

        return theirs

    versions = client.run(version, on_error="return")
    if not versions:
        finding = f"The scheduler at {shorten(address)} has no workers yet. The work waits for one."
        warn([Doubt("no-workers", finding)])
    for worker, found in versions.items():
        if found != __version__:
            has = f"has fitpop {found}" if isinstance(found, str) else "cannot import fitpop"
            raise SettingError(
                f"The Dask worker at {shorten(worker)} {has}. Install fitpop {__version__} on the "
                "scheduler and on every worker."
            )
