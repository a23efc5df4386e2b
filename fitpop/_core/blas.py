"""Keeping BLAS to one thread, where its matrices are tiny.

SciPy's L-BFGS-B wakes OpenBLAS's threads at every step. On a busy machine, waiting for them makes
a fit ten times as slow.
"""

import functools
import threading
from typing import Any

_lock = threading.Lock()


@functools.cache
def _libraries() -> list[Any]:
    from threadpoolctl import ThreadpoolController

    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


class _OneThread:
    """The setting belongs to the process, so the last thread to leave restores it."""

    def __init__(self) -> None:
        self._inside = 0
        self._before: list[int] = []

    def __enter__(self) -> None:
        with _lock:
            if not self._inside:
                self._before = [library.get_num_threads() for library in _libraries()]
                for library in _libraries():
                    library.set_num_threads(1)
            self._inside += 1

    def __exit__(self, *_: object) -> None:
        with _lock:
            self._inside -= 1
            if not self._inside:
                for library, threads in zip(_libraries(), self._before, strict=True):
                    library.set_num_threads(threads)


one_blas_thread = _OneThread()
