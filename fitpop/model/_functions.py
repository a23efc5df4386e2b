"""The functions of the grammar over NumPy arrays, each with its slopes."""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np

# A function with a smaller slope has saturated: it does not pass on an overflow in its operand.
FLAT = 1e-150
# Stands for an infinite slope, as of a root at zero. It keeps the sign, and a gradient finite.
STEEPEST = 1e15


def chain(slope: Any, change: Any) -> Any:
    """The product, but 0 with no change, or where a flat function meets an overflow."""
    saturated = (np.abs(slope) < FLAT) & ~np.isfinite(change)
    capped = np.where(np.isinf(slope), np.sign(slope) * STEEPEST, slope)
    return np.where((change == 0) | saturated, 0.0, capped * change)


def _power_by_base(times: Any, d: Any, v: Any, x: Any, n: Any) -> Any:
    # The slope at a large base can underflow, while the relative change cannot.
    large = times(v, times(n, times(np.divide(1.0, x), d)))
    return np.where(np.abs(x) > 1, large, times(n, times(np.float_power(x, n - 1), d)))


# By name: the value, then for each operand the change that its own change `d` makes in the value
# `v`. A slope that can be zero or infinite multiplies `d` by `times`, which may be `chain`.
FUNCTIONS: dict[str, tuple[Callable[..., Any], ...]] = {
    "neg": (operator.neg, lambda times, d, v, x: -d),
    "pow": (
        np.float_power,
        _power_by_base,
        lambda times, d, v, x, n: times(v, times(np.log(np.where(x == 0, 1.0, x)), d)),
    ),
    "abs": (np.abs, lambda times, d, v, x: np.where(x == 0, np.abs(d), np.sign(x) * d)),
    "exp": (np.exp, lambda times, d, v, x: times(v, d)),
    "expm1": (np.expm1, lambda times, d, v, x: times(np.exp(x), d)),
    "log": (np.log, lambda times, d, v, x: np.where(d == 0, 0.0, np.divide(d, x))),
    "sqrt": (np.sqrt, lambda times, d, v, x: times(0.5 / v, d)),
    "sin": (np.sin, lambda times, d, v, x: np.cos(x) * d),
    "cos": (np.cos, lambda times, d, v, x: -np.sin(x) * d),
    "tanh": (np.tanh, lambda times, d, v, x: times(np.cosh(x) ** -2.0, d)),
    "log10": (np.log10, lambda times, d, v, x: np.where(d == 0, 0.0, np.divide(d, x * np.log(10)))),
    "floor": (np.floor, lambda times, d, v, x: 0.0 * v),
}
