"""Progress on stderr: bars on a terminal, and plain lines elsewhere."""

import contextlib
import sys
import time
from collections.abc import Iterator
from typing import TYPE_CHECKING

from fitpop._core.progress import listening
from fitpop.cli._messages import showable, tell

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID

_SECONDS_BETWEEN_LINES = 10


@contextlib.contextmanager
def showing_progress() -> Iterator[None]:
    bars = _Bars()
    try:
        with listening(bars if sys.stderr.isatty() else _Lines()):
            yield
    finally:
        bars.close()


class _Lines:
    def __init__(self) -> None:
        self._named: set[str] = set()
        self._under_way: dict[str, float] = {}

    def __call__(self, label: str, done: int, total: int) -> None:
        now = time.monotonic()
        if done >= total:
            self._under_way.pop(label, None)
        elif label not in self._under_way:
            # The parts of a larger work are named only if they turn out to be long.
            if label not in self._named and (total == 1 or not self._under_way):
                self._named.add(label)
                tell(f"{label}...")
            self._under_way[label] = now
        elif now - self._under_way[label] > _SECONDS_BETWEEN_LINES:
            self._under_way[label] = now
            tell(f"{label}: {done:,} of {total:,}")


class _Bars:
    """A bar for each piece of work under way. With none, the screen is free for results."""

    def __init__(self) -> None:
        self._progress: Progress | None = None
        self._tasks: dict[str, TaskID] = {}

    def __call__(self, label: str, done: int, total: int) -> None:
        if done < total:
            self._progress = self._progress or _started()
            if label not in self._tasks:
                # Work of one piece, such as compiling, has no share to show.
                size = total if total > 1 else None
                self._tasks[label] = self._progress.add_task(
                    showable(label, sys.stderr), total=size
                )
            self._progress.update(self._tasks[label], completed=done)
        elif self._progress and label in self._tasks:
            self._progress.remove_task(self._tasks.pop(label))
            if not self._tasks:
                self.close()

    def close(self) -> None:
        if self._progress:
            self._progress.stop()
        self._progress = None


def _started() -> "Progress":
    from rich import progress
    from rich.console import Console

    bars = progress.Progress(
        progress.TextColumn("{task.description}", markup=False),
        progress.BarColumn(),
        progress.TaskProgressColumn(),
        progress.TimeElapsedColumn(),
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    )
    bars.start()
    return bars
