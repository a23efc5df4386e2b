"""SciPy's stepper classes, made to raise no warning and to leak no memory.

Python's filter of warnings belongs to all threads, so each warning is avoided at its source.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fitpop._core.arrays import Floats

Rates = Callable[[float, Floats], Floats]

# SciPy warns of anything less, and then takes this.
_LEAST_RTOL = 100 * np.finfo(float).eps
_lock = threading.RLock()


@contextlib.contextmanager
def stepping() -> Iterator[None]:
    """The block in which steppers are made and used. LSODA serves one thread at a time."""
    with _lock, np.errstate(all="ignore"):
        yield


def new_stepper(
    method: str, rates: Rates, start: float, y: Floats, end: float, *, rtol: float, **options: Any
) -> Any:
    """An `OdeSolver` to use inside `stepping`, and only until the next one is made."""
    from scipy import integrate

    kind = _lsoda() if method == "LSODA" else getattr(integrate, method)
    stepper = kind(rates, float(start), y, float(end), rtol=max(rtol, _LEAST_RTOL), **options)
    if hasattr(stepper, "lu"):
        stepper.lu = _lu_factor
    return stepper


def _lu_factor(matrix: Any) -> tuple[Any, Any]:
    """`scipy.linalg.lu_factor`, without its warning of a singular matrix."""
    from scipy.linalg import lapack

    factor = lapack.zgetrf if np.iscomplexobj(matrix) else lapack.dgetrf
    factors, pivots, _ = factor(np.asarray_chkfinite(matrix), overwrite_a=True)
    return factors, pivots


class _StepFailed(Exception):
    """Leaves SciPy's wrapper of LSODA before it warns."""


@functools.cache
def _work_array(size: int, dtype: np.dtype[Any]) -> Any:
    """SciPy 1.17 never frees an array that LSODA has worked in, so all runs share them."""
    return np.empty(size, dtype)


@functools.cache
def _lsoda() -> Any:
    from scipy import integrate

    base: Any = integrate.LSODA

    class Lsoda(base):  # type: ignore[misc]
        def __init__(self, *arguments: Any, **options: Any) -> None:
            super().__init__(*arguments, **options)
            wrapper = self._lsoda_solver._integrator
            for place, name in ((4, "rwork"), (5, "iwork")):
                fresh = getattr(wrapper, name)
                shared = wrapper.call_args[place] = _work_array(fresh.size, fresh.dtype)
                shared[:] = fresh
                setattr(wrapper, name, shared)
            wrapper.runner = functools.partial(_step_or_raise, wrapper.runner)

        def _step_impl(self) -> Any:
            try:
                return super()._step_impl()
            except _StepFailed:
                return False, "LSODA could not take a step."

    return Lsoda


def _step_or_raise(runner: Any, *arguments: Any) -> tuple[Floats, float, int]:
    y, t, status = runner(*arguments)
    if status < 0:
        raise _StepFailed
    return y, t, status
