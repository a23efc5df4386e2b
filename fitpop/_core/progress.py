"""Progress of long work. It is silent until a caller, such as the command line, listens."""

import contextlib
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import TypeVar

_Item = TypeVar("_Item")

# Called with a label, the amount done and the amount in all.
Listener = Callable[[str, int, int], None]

_listener: ContextVar[Listener | None] = ContextVar("fitpop_progress", default=None)


@contextlib.contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    """Send the progress of the work inside the block to `listener`."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def announce(label: str, done: int, total: int) -> None:
    """Tell the listener, if any, how far the work has come. `done == total` ends it."""
    listener = _listener.get()
    if listener is not None:
        listener(label, done, total)


@contextlib.contextmanager
def stage(label: str, total: int = 1) -> Iterator[None]:
    """Announce the start of the work inside the block, and its end however it ends."""
    announce(label, 0, total)
    try:
        yield
    finally:
        announce(label, total, total)


def track(label: str, items: Iterable[_Item], total: int) -> Iterator[_Item]:
    """Yield `items`, announcing each one."""
    with stage(label, total):
        for done, item in enumerate(items, start=1):
            yield item
            announce(label, done, total)
