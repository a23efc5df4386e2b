"""The slope of a special function by an argument in which it has no closed form."""

from collections.abc import Callable
from typing import Any

_STEP = 1e-3


def slope_at(function: Callable[[Any], Any], x: Any, scale: Any) -> Any:
    """By differences of fourth order: to about ten digits, for a function smooth over `scale`."""
    h = _STEP * scale
    near, far = (function(x + step) - function(x - step) for step in (h, 2 * h))
    return (8 * near - far) / (12 * h)
