"""A Numba type for a block of floats, whose arithmetic is one vector instruction after another.

LLVM splits a block among whatever registers the processor has. Numba's own vectoriser gives up on
loops that draw until a value is accepted. A number beside a block stands for itself in each lane.
"""

import operator
from collections.abc import Callable
from typing import Any

import numba
from llvmlite import ir
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable

from fitpop.compiler._lane_count import LANES

_FLOATS, _WORDS, _FLAGS = (
    ir.VectorType(kind, LANES) for kind in (ir.DoubleType(), ir.IntType(64), ir.IntType(1))
)
# Adding this to a small whole number leaves it, with the exponent's bias, in the lowest bits.
_BIASED = 2.0**52 + 1023


class _Block(numba.types.Type):  # type: ignore[misc]
    pass


_floats, _flags = _Block(f"floats{LANES}"), _Block(f"flags{LANES}")
register_model(_Block)(
    lambda manager, kind: models.PrimitiveModel(
        manager, kind, _FLOATS if kind == _floats else _FLAGS
    )
)


def _spread(context: Any, builder: Any, kind: Any, value: Any) -> Any:
    if isinstance(kind, _Block):
        return value
    number, blank = context.cast(builder, value, kind, numba.float64), _FLOATS(ir.Undefined)
    first = builder.insert_element(blank, number, ir.IntType(32)(0))
    return builder.shuffle_vector(first, blank, ir.VectorType(ir.IntType(32), LANES)(None))


def _lowered(emit: Callable[..., Any]) -> Callable[..., Any]:
    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(signature.args, values, strict=True)
        return emit(builder, *(_spread(context, builder, *pair) for pair in pairs))

    return lower


def _operator(op: Any, takes: Any, gives: Any, emit: Callable[..., Any]) -> None:
    def typer(a: Any, b: Any) -> Any:
        return gives if takes in (a, b) else None

    type_callable(op)(lambda _: typer)
    for kinds in ((_Block, _Block), (_Block, numba.types.Number), (numba.types.Number, _Block)):
        lower_builtin(op, *kinds)(_lowered(emit))


def _arithmetic(name: str) -> Callable[..., Any]:
    return lambda builder, a, b: getattr(builder, name)(a, b, flags=["contract"])


def _comparison(sign: str) -> Callable[..., Any]:
    return lambda builder, a, b: builder.fcmp_ordered(sign, a, b)


for _op, _name in (("add", "fadd"), ("sub", "fsub"), ("mul", "fmul"), ("truediv", "fdiv")):
    _operator(getattr(operator, _op), _floats, _floats, _arithmetic(_name))
for _op, _name in (("lt", "<"), ("le", "<="), ("gt", ">"), ("ge", ">="), ("eq", "==")):
    _operator(getattr(operator, _op), _floats, _flags, _comparison(_name))
for _op in ("and_", "or_", "xor"):
    _operator(getattr(operator, _op), _flags, _flags, getattr(ir.IRBuilder, _op))


def _unary(emit: Callable[..., Any], gives: Any = _floats) -> Any:
    return intrinsic(lambda _, x: (gives(x), _lowered(emit)))


def _of_llvm(name: str) -> Any:
    def emit(builder: Any, x: Any) -> Any:
        shape, full = ir.FunctionType(_FLOATS, [_FLOATS]), f"llvm.{name}.v{LANES}f64"
        return builder.call(cgutils.get_or_insert_function(builder.module, shape, full), [x])

    return _unary(emit)


def _words(value: int) -> Any:
    return _WORDS([value] * LANES)


def _power_of_two(builder: Any, k: Any) -> Any:
    bits = builder.bitcast(builder.fadd(k, _FLOATS([_BIASED] * LANES)), _WORDS)
    return builder.bitcast(builder.shl(bits, _words(52)), _FLOATS)


def _exponent(builder: Any, x: Any) -> Any:
    bits = builder.or_(builder.lshr(builder.bitcast(x, _WORDS), _words(52)), _words(0x433 << 52))
    return builder.fsub(builder.bitcast(bits, _FLOATS), _FLOATS([_BIASED] * LANES))


def _some(builder: Any, flags: Any) -> Any:
    bits = ir.IntType(LANES)
    return builder.icmp_unsigned("!=", builder.bitcast(flags, bits), bits(0))


def _row(context: Any, builder: Any, kind: Any, table: Any, row: Any, holds: Any) -> Any:
    start = builder.bitcast(
        context.make_array(kind)(context, builder, table).data, holds.as_pointer()
    )
    return builder.gep(start, [row])


@intrinsic  # type: ignore[untyped-decorator]
def get(_: Any, table: Any, row: Any) -> Any:
    """get(table, row), of a contiguous array with a column for each lane."""

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        place = _row(context, builder, table, values[0], values[1], _FLOATS)
        return builder.load(place, align=8, typ=_FLOATS)

    return _floats(table, numba.int64), emit


@intrinsic  # type: ignore[untyped-decorator]
def put(_: Any, table: Any, row: Any, block: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
        place = _row(context, builder, table, values[0], values[1], _FLOATS)
        builder.store(_spread(context, builder, block, values[2]), place, align=8)

    return numba.void(table, numba.int64, block), emit


@intrinsic  # type: ignore[untyped-decorator]
def uniform(_: Any, streams: Any, wanted: Any) -> Any:
    """uniform(streams, wanted): draws strictly between 0 and 1, by xoshiro256++.

    `streams` has each lane's four words in a column. Only those that are `wanted` move on, so a
    lane's draws do not depend on its neighbours.
    """

    def emit(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def rotated(word: Any, bits: int) -> Any:
            left, right = builder.shl(word, _words(bits)), builder.lshr(word, _words(64 - bits))
            return builder.or_(left, right)

        rows = (ir.IntType(64)(row) for row in range(4))
        places = [_row(context, builder, streams, values[0], row, _WORDS) for row in rows]
        a, b, c, d = old = [builder.load(place, align=8, typ=_WORDS) for place in places]
        word, xor = builder.add(rotated(builder.add(a, d), 23), a), builder.xor
        c, d = xor(c, a), xor(d, b)
        new = xor(a, d), xor(b, c), xor(c, builder.shl(b, _words(17))), rotated(d, 45)
        for place, before, after in zip(places, old, new, strict=True):
            builder.store(builder.select(values[1], after, before), place, align=8)
        bits = builder.or_(builder.lshr(word, _words(12)), _words(0x3FF << 52))
        return builder.fsub(builder.bitcast(bits, _FLOATS), _FLOATS([1 - 2.0**-53] * LANES))

    return _floats(streams, wanted), emit


where: Any = intrinsic(lambda _, test, a, b: (_floats(test, a, b), _lowered(ir.IRBuilder.select)))
floor, sqrt, magnitude = map(_of_llvm, ("floor", "sqrt", "fabs"))
each = _unary(lambda _, x: x)
some = _unary(_some, numba.boolean)
# 2**k for a whole k that a float can hold, and the floor of log2 of a positive number.
power_of_two, exponent = _unary(_power_of_two), _unary(_exponent)
