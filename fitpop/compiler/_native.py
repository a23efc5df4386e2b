"""What compiled code is built from. Only drivers and generated modules import this.

A driver is compiled once for all models, and calls a model's code by its address. Numba could
not cache a driver that took the compiled function itself as an argument.
"""

from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from llvmlite import ir
from numba.extending import intrinsic, register_jitable

_Function = TypeVar("_Function", bound=Callable[..., Any])

# Fused multiply-add only: the other fast-math flags would drop the checks for NaN.
_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}}
# Helpers allocate nothing, and counting references to their arrays is slow.
_HELPER_OPTIONS = {"error_model": "numpy", "fastmath": {"contract"}, "_nrt": False}


def kernel(signature: str) -> Callable[[_Function], _Function]:
    """Compile a function that Python calls, now, to run without the interpreter's lock."""
    return _compiler(numba.njit, signature, nogil=True)


def helper(function: _Function) -> _Function:
    """Compile a function into the kernels that call it."""
    return cast("_Function", register_jitable(**_HELPER_OPTIONS)(function))


def inlined(function: _Function) -> _Function:
    """A `helper` for each event or step, where passing arrays would cost more than the work."""
    return cast("_Function", register_jitable(forceinline=True, **_HELPER_OPTIONS)(function))


def callback(signature: str) -> Any:
    """Compile a function that drivers call by its `address`. A `*` is a pointer to floats."""
    return _compiler(numba.cfunc, signature.replace("*", "CPointer(f8)"))


def _compiler(decorator: Any, signature: str, **options: Any) -> Callable[[Any], Any]:
    def compiled(function: Any) -> Any:
        has_file = function.__globals__.get("__file__") is not None
        return decorator(signature, cache=has_file, **_OPTIONS, **options)(function)

    return compiled


@intrinsic  # type: ignore[untyped-decorator]
def call(typing_context: Any, address: Any, arguments: Any) -> Any:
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


@intrinsic  # type: ignore[untyped-decorator]
def pick(typing_context: Any, test: Any, first: Any, second: Any) -> Any:
    """pick(test, a, b): `a if test else b` with no branch, so that loops still vectorise."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.select(*values)

    return numba.float64(numba.boolean, numba.float64, numba.float64), emit


@intrinsic  # type: ignore[untyped-decorator]
def beyond(typing_context: Any, pointer: Any, count: Any) -> Any:
    """beyond(pointer, count): a pointer to the place that many floats further on."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.gep(values[0], [values[1]])

    return pointer(pointer, numba.int64), emit
