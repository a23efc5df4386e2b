"""Stops and crossings, for a loop in Python."""

from typing import Any

from fitpop._core.arrays import Floats
from fitpop.compiler._native import kernel
from fitpop.solvers._deterministic.drivers.common import GUARD_VALUES, cross, pass_stops
from fitpop.solvers._schedule.compiled import CODE, STOPS, anticipate, crossed

# The working vector, its columns of parameters, the work array, the lowest value and the failure.
_MEMBER = "Tuple((f8[::1], f8[:, ::1], f8[:, ::1], f8, f8[::1]))"


@kernel(f"i8(i8, {CODE}, {STOPS}, {_MEMBER}, i8, i8, f8[:, :, :, ::1])")
def at_stop(rates: int, code: Any, stops: Any, own: Any, member: int, at: int, out: Floats) -> int:
    y, p, work, lowest, failure = own
    return pass_stops(rates, code, stops, member, at, y, p, work, out, lowest, failure)[0]


@kernel(f"b1(i8, {CODE}, {STOPS}, {_MEMBER}, i8, i8, f8)")
def at_crossing(
    rates: int, code: Any, stops: Any, own: Any, member: int, at: int, t: float
) -> bool:
    y, p, work, lowest, failure = own
    anticipate(code, stops, member, at, t, y, p)
    return cross(rates, code, stops, t, y, p, work, lowest, failure)


@kernel(f"i8({CODE}, i8[::1], f8, f8[::1], f8[:, ::1], f8[:, ::1])")
def first_crossed(code: Any, kinds: Any, t: float, y: Floats, p: Floats, work: Floats) -> int:
    return crossed(code, kinds, t, y, p, work[GUARD_VALUES])
