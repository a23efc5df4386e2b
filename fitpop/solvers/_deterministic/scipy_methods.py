"""One member's run by a method of SciPy's, a step at a time, with no warning and no leak.

Python's filter of warnings belongs to all threads, so each warning is avoided at its source.
"""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from fitpop._core.arrays import Floats
from fitpop._core.workers import heed
from fitpop.solvers._deterministic import failures as codes
from fitpop.solvers._deterministic.rates import driver, rates_function
from fitpop.solvers._schedule import actions
from fitpop.solvers._solver import Batch

Rates = Callable[[float, Floats], Floats]

# SciPy warns of anything less, and then takes this.
_LEAST_RTOL = 100 * np.finfo(float).eps
_lock = threading.RLock()
# Each restart, at a stop or a crossing, may take this many evaluations more.
_FOR_A_RESTART = 200
# How often within a step the guards are tried.
_TRIALS = 8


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


class _OutOfEvaluations(Exception):
    """Stops a stepper from inside the rates."""


class ScipyRun:
    """A stepper starts afresh wherever something changes. Outputs between are interpolated."""

    def __init__(
        self, method: Callable[..., Any], budget: int, rates: int, batch: Batch, member: int
    ) -> None:
        """`method` is `new_stepper` with its name and settings. `budget` counts evaluations."""
        from fitpop.solvers._deterministic.drivers import common

        self._method, self._batch, self._member, self._common = method, batch, member, common
        self._shared, self._kernels = (rates, batch.code, batch.stops), driver("stepwise")
        row = member if len(batch.stops[0]) > 1 else 0
        self._times, self._actions = batch.stops[0][row], batch.stops[2][batch.stops[1][row]]
        self._y, self._p = batch.initial[member].flatten(), batch.params[member].copy()
        self._p[0, batch.code[actions.FIRST_MODE] :] = 0
        self._work = np.empty(common.work_size(batch.code, batch.initial, batch.params))
        self._failure, self._lowest = batch.failures[member], float(batch.lowest[member])
        self._rates = rates_function(rates, self._p, len(self._y))
        self._budget, self._reached = budget, float(self._times[0])

    def run(self) -> None:
        """Fill the member's output, or its failure."""
        self._failure[:] = 0
        try:
            with stepping():
                self._follow()
        except _OutOfEvaluations:
            self._failure[:] = codes.TOO_MANY_STEPS, self._reached, 0
        except ValueError:  # An implicit method met a Jacobian that is not finite.
            self._failure[:] = codes.STEP_COLLAPSED, self._reached, 0

    def _follow(self) -> None:
        own = self._y, self._p, self._work, self._lowest, self._failure
        outputs = np.flatnonzero(self._actions[:, actions.KIND] == actions.OUTPUT)
        restarts = np.setdiff1d(np.arange(outputs[-1] + 1), outputs[:-1])
        span, quick = self._times[outputs[-1]] - self._times[0], 0
        at_stop = functools.partial(self._kernels.at_stop, *self._shared, own, self._member)
        at, t = at_stop(0, self._batch.out), float(self._times[0])
        while at != self._common.DONE and not self._failure[0]:
            end = self._times[restarts[np.searchsorted(restarts, at)]]
            before, (at, t, guard) = t, self._advance(at, t, end)
            if guard >= 0 and not self._failure[0]:
                quick = quick + 1 if t - before < self._common.QUICK * span else 0
                if quick > self._common.MOST_QUICK_CROSSINGS:
                    self._failure[:] = codes.GUARD_CHATTERS, t, guard
                else:
                    self._kernels.at_crossing(*self._shared, own, self._member, at, t)
            if t == self._times[at] and not self._failure[0]:
                self._inspect(self._y[:, None], np.array([t]))
                if not self._failure[0]:
                    at = at_stop(at, self._batch.out)

    def _advance(self, at: int, t: float, end: float) -> tuple[int, float, int]:
        """Go to `end` or to a crossing. Returns the next stop, the time, and the guard or -1."""
        y, out = self._y, self._batch.out[..., self._member]
        if end - t <= 1e-13 * abs(end):  # Too short for a stepper, and for any change.
            return at, max(t, self._times[at]), -1
        self._budget += _FOR_A_RESTART * (t > self._times[0])
        stepper = self._method(self._counted_rates, t, y.copy(), end)
        counts = np.arange(len(y)) % out.shape[1] >= self._batch.code[actions.STATE_COUNT]
        recorded, guard = np.zeros((len(y), 1)), -1
        while stepper.status == "running" and guard < 0 and not self._failure[0]:
            heed()
            stepper.step()
            if stepper.status == "failed":
                self._failure[:] = codes.STEP_COLLAPSED, self._reached, 0
                break
            t, guard = self._first_crossing(stepper)
            passed = max(int(np.searchsorted(self._times, t)), at)
            if passed > at:
                path = stepper.dense_output()(self._times[at:passed])
                self._inspect(path, self._times[at:passed])
                totals, path[counts] = path[:, -1:].copy(), np.diff(path, prepend=recorded)[counts]
                outputs = self._actions[at:passed, actions.TARGET]
                out[..., outputs] = path.reshape(*out.shape[:2], -1)
                at, recorded = passed, totals
        y[:] = (stepper.y if guard < 0 else stepper.dense_output()(t)) - counts * recorded[:, 0]
        return at, t, guard

    def _first_crossing(self, stepper: Any) -> tuple[float, int]:
        """The time just past the first crossing in the last step, and its guard; or the end."""
        kinds = self._batch.stops[5]
        if not len(kinds):
            return stepper.t, -1
        path = stepper.dense_output()

        def crossed(t: float) -> int:
            arguments = self._batch.code, kinds, t, path(t), self._p, self._work
            return int(self._kernels.first_crossed(*arguments))

        trials = np.linspace(stepper.t_old, stepper.t, _TRIALS + 1)
        late = next((t for t in trials[1:] if crossed(t) >= 0), None)
        if late is None:
            return stepper.t, -1
        early = trials[trials < late][-1]
        while early < (middle := (early + late) / 2) < late:
            early, late = (middle, late) if crossed(middle) < 0 else (early, middle)
        return late, crossed(late)

    def _inspect(self, path: Floats, times: Floats) -> None:
        values = path[: self._batch.code[actions.STATE_COUNT]].T
        for time, state in np.argwhere(~((values >= self._lowest) & (values < np.inf)))[:1]:
            code = codes.NEGATIVE if values[time, state] < self._lowest else codes.NOT_FINITE
            self._failure[:] = code, times[time], state

    def _counted_rates(self, t: float, y: Floats) -> Floats:
        self._budget, self._reached = self._budget - 1, t
        if self._budget < 0:
            raise _OutOfEvaluations
        return self._rates(t, y)
