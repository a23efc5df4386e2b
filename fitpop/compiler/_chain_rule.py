"""Steps of the chain rule that stay finite where a function saturates or is infinitely steep.

Only generated modules import this.
"""

import math
from typing import Any

import numba
from numba.extending import intrinsic

from fitpop.model._expression import FLAT


def _within(builder: Any, value: Any, bound: float) -> Any:
    above = builder.fcmp_ordered(">", value, value.type(-bound))
    return builder.and_(above, builder.fcmp_ordered("<", value, value.type(bound)))


@intrinsic  # type: ignore[untyped-decorator]
def chain(typing_context: Any, slope: Any, change: Any) -> Any:
    """chain(slope, change): their product. It is 0 with no change, or if flat in an overflow."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        slope, change = values
        zero = slope.type(0.0)
        overflowed = builder.not_(_within(builder, change, math.inf))
        saturated = builder.and_(_within(builder, slope, FLAT), overflowed)
        nothing = builder.or_(builder.fcmp_ordered("==", change, zero), saturated)
        return builder.select(nothing, zero, builder.fmul(slope, change))

    return numba.float64(numba.float64, numba.float64), emit


@intrinsic  # type: ignore[untyped-decorator]
def capped(typing_context: Any, slope: Any, cap: Any) -> Any:
    """capped(slope, cap): the slope, or `cap` in place of an infinite one."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(_within(builder, values[0], math.inf), *values)

    return numba.float64(numba.float64, numba.float64), emit
