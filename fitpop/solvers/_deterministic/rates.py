"""A model's compiled rates of change, for drivers and for Python."""

import ctypes
from collections.abc import Callable
from types import ModuleType

import numpy as np

from fitpop._core.arrays import Floats
from fitpop.compiler import _cache
from fitpop.model._model import Model

_RATES = ctypes.CFUNCTYPE(None, ctypes.c_double, ctypes.c_int64, *[ctypes.c_void_p] * 3)


def driver(name: str) -> ModuleType:
    return _cache.driver(f"solvers._deterministic.drivers.{name}")


def compiled_rates(model: Model, counted: tuple[str, ...]) -> ModuleType:
    """The module of `compiler._rates.rates_source`."""

    def generate() -> str:
        from fitpop.compiler._rates import rates_source

        return rates_source(model, counted)

    return _cache.generated(("rates", model._key, counted), generate)


def lowest_allowed(model: Model, initial: Floats, relative: float) -> Floats:
    """For each member, how far below zero rounding and tolerance may take a state."""
    if model.equations:
        return np.full(len(initial), -np.finfo(float).max)
    lowest: Floats = -relative * np.abs(initial[:, 0]).max(axis=1) - 1e-12
    return lowest


def rates_function(
    model: Model, counted: tuple[str, ...], params: Floats
) -> Callable[[float, Floats], Floats]:
    """The compiled rates of change as f(t, y), for one member's rows of parameters and phase."""
    compiled = _RATES(compiled_rates(model, counted).rates.address)
    p = np.array(params, dtype=float, order="C")
    y, out = np.empty((2, len(p) * (len(model.states) + len(counted))))
    pointers = (y.ctypes, p.ctypes, out.ctypes)

    def rates(t: float, values: Floats) -> Floats:
        y[:] = values
        compiled(t, len(p) - 1, *pointers)
        slopes: Floats = out.copy()
        return slopes

    return rates
