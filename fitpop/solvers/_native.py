"""What compiled code is built from. Only drivers and generated modules import this.

A driver is compiled once for all models, and calls a model's code by its address. Numba could
not cache a driver that took the compiled function itself as an argument.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic, register_jitable

from fitpop._arrays import Floats
from fitpop.solvers._codes import NEGATIVE, NOT_FINITE

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Fused multiply-add only: the other fast-math flags would drop the checks for NaN.
_OPTIONS = {"cache": True, "error_model": "numpy", "fastmath": {"contract"}}
# Helpers allocate nothing, and counting references to their arrays is slow.
_HELPER_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}

# Initial values (member, row, column), parameters (the same), and the output (row, column, time,
# member). Row 0 holds values and the other rows derivatives. Columns after the states hold what
# passed through the counted flows since the last output.
ARRAYS = "f8[:, :, ::1], f8[:, :, ::1], f8[:, :, :, ::1]"


def kernel(signature: str) -> Callable[[_Function], _Function]:
    """Compile a function that Python calls, now, to run without the interpreter's lock."""
    return cast("Callable[[_Function], _Function]", numba.njit(signature, nogil=True, **_OPTIONS))


def helper(function: _Function) -> _Function:
    """Compile a function into the kernels that call it."""
    return cast("_Function", register_jitable(**_HELPER_OPTIONS)(function))


def inlined(function: _Function) -> _Function:
    """A `helper` for each event or step, where passing arrays would cost more than the work."""
    return cast("_Function", register_jitable(forceinline=True, **_HELPER_OPTIONS)(function))


def callback(signature: str) -> Any:
    """Compile a function that drivers call by its `address`. A `*` is a pointer to floats."""
    return numba.cfunc(signature.replace("*", "CPointer(f8)"), **_OPTIONS)


def _call(typing_context: Any, address: Any, arguments: Any) -> Any:
    """call(address, (a, b, ...)): call a callback. An array goes as a pointer to its start."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        passed = []
        for index, kind in enumerate(arguments):
            value = builder.extract_value(values[1], index)
            if isinstance(kind, numba.types.Array):
                value = context.make_array(kind)(context, builder, value).data
            passed.append(value)
        shape = ir.FunctionType(ir.VoidType(), [value.type for value in passed])
        builder.call(builder.inttoptr(values[0], shape.as_pointer()), passed)

    return numba.void(address, arguments), emit


def _pick(typing_context: Any, test: Any, first: Any, second: Any) -> Any:
    """pick(test, a, b): `a if test else b` with no branch, so that loops still vectorise."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(*values)

    return numba.float64(numba.boolean, numba.float64, numba.float64), emit


call: Any = intrinsic(_call)
pick: Any = intrinsic(_pick)


@helper
def restart(y: Floats, initial: Floats, member: int) -> None:
    """Set the working vector to a member's initial rows."""
    _, rows, width = initial.shape
    for row in range(rows):
        for column in range(width):
            y[row * width + column] = initial[member, row, column]


@helper
def record(y: Floats, out: Floats, time: int, member: int, states: int) -> None:
    """Copy the working vector to the output, and start the counts afresh."""
    rows, width = out.shape[:2]
    for row in range(rows):
        for column in range(width):
            out[row, column, time, member] = y[row * width + column]
            if column >= states:
                y[row * width + column] = 0.0


@helper
def complain(trouble: Floats, member: int, code: int, t: float, state: int) -> None:
    trouble[member, 0] = code
    trouble[member, 1] = t
    trouble[member, 2] = state


@helper
def inspect(y: Floats, states: int, lowest: float, t: float, trouble: Floats, member: int) -> bool:
    """Whether every state is finite and at least `lowest`. If not, complain."""
    for state in range(states):
        if not lowest <= y[state] < np.inf:
            complain(trouble, member, NEGATIVE if y[state] < lowest else NOT_FINITE, t, state)
            return False
    return True
