"""A model's compiled rates of change, for drivers and for Python."""

import ctypes
import sys
from collections.abc import Callable
from types import ModuleType

import numpy as np

from fitpop import compiler
from fitpop._core.arrays import Floats
from fitpop.compiler import cache
from fitpop.model import Model
from fitpop.solvers._schedule import actions
from fitpop.solvers._solver import Batch

_RATES = ctypes.CFUNCTYPE(None, ctypes.c_double, ctypes.c_int64, *[ctypes.c_void_p] * 3)
_loaded: dict[str, int] = {}


def driver(name: str, *without: str) -> ModuleType:
    return cache.driver(f"solvers._deterministic.drivers.{name}", *without)


def driver_for(name: str, batch: Batch, *without: str) -> ModuleType:
    """The least build that can run the batch. Jumps and guards take long to compile."""
    if batch.code[actions.GUARD_COUNT]:
        return driver(name, *without)
    has_jumps = batch.code[actions.GUARDS] or len(batch.stops[2]) > batch.out.shape[2]
    return driver(name, *without, *(["GUARDS"] if has_jumps else ["GUARDS", "JUMPS"]))


def stiff_method(*, load: bool) -> int:
    """The address of `radau.step`, or 0 if this process has not yet had to load it."""
    if load:
        _loaded["radau"] = driver("radau").step.address
    return _loaded.get("radau", 0)


def compiled_rates(model: Model, counted: tuple[str, ...]) -> ModuleType:
    """The module of `compiler._rates.rates_source`."""
    key = "rates", model._key, counted
    return cache.generated(key, lambda: compiler.rates_source(model, counted))


def lowest_allowed(model: Model, initial: Floats, relative: float) -> Floats:
    """For each member, how far below zero rounding and tolerance may take a state."""
    if model.equations:
        return np.full(len(initial), -sys.float_info.max)
    lowest: Floats = -relative * np.maximum.reduce(np.abs(initial[:, 0]), axis=1) - 1e-12
    return lowest


def rates_function(address: int, p: Floats, size: int) -> Callable[[float, Floats], Floats]:
    """Compiled rates as f(t, y). It reads the rows of `p` where they are, at each call."""
    compiled, (y, out) = _RATES(address), np.empty((2, size))
    pointers = (y.ctypes, p.ctypes, out.ctypes)

    def rates(t: float, values: Floats) -> Floats:
        y[:] = values
        compiled(t, len(p) - 1, *pointers)
        slopes: Floats = out.copy()
        return slopes

    return rates
