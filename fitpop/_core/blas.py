"""Keeping BLAS to one thread, where its matrices are tiny.

SciPy's L-BFGS-B wakes OpenBLAS's threads at every step. On a busy machine, waiting for them makes
a fit ten times as slow.
"""

import contextlib
import functools
import threading
from collections.abc import Iterator
from typing import Any

_lock = threading.Lock()
# For each thread inside, the settings from before the first came in.
_inside: list[list[int]] = []


@functools.cache
def _libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """The setting belongs to the process, so the last thread to leave restores it."""
    with _lock:
        _inside.append(_inside[0] if _inside else [one.get_num_threads() for one in _libraries()])
        busy = [pair for pair in zip(_libraries(), _inside[0], strict=True) if pair[1] != 1]
        for library, _ in busy:
            library.set_num_threads(1)
    try:
        yield
    finally:
        with _lock:
            _inside.pop()
            for library, before in busy:
                library.set_num_threads(1 if _inside else before)
