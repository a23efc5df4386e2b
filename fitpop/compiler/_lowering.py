"""A long generated function, written straight into LLVM's form. Only generated modules import this.

Numba's passes over bytecode take most of the time on thousands of lines, and such code needs none
of them. Each operation is still Numba's own, so the results are those of the usual route.
"""

import ast
import operator
from collections.abc import Mapping
from typing import Any

from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_OPERATORS = {
    ast.Add: operator.add, ast.Sub: operator.sub, ast.Mult: operator.mul, ast.Div: operator.truediv,
    ast.Pow: operator.pow, ast.USub: operator.neg, ast.BitAnd: operator.and_,
    ast.BitOr: operator.or_, ast.Lt: operator.lt, ast.LtE: operator.le, ast.Gt: operator.gt,
    ast.GtE: operator.ge, ast.Eq: operator.eq, ast.NotEq: operator.ne,
}  # fmt: skip
# A value in LLVM, and its type in Numba.
_Typed = tuple[Any, Any]


def lowered(source: str, names: Mapping[str, Any]) -> Any:
    """The function of `source`, to call in compiled code with its arguments as one tuple.

    It may assign to names and through pointers, branch on `if`, and loop over `range`.
    """

    def call(typing_context: Any, arguments: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, values: Any) -> None:
            function: Any = ast.parse(source).body[0]
            writer = _Writer(context, builder, names)
            for at, argument in enumerate(function.args.args):
                writer.assign(argument.arg, (builder.extract_value(values[0], at), arguments[at]))
            writer.run(function.body)

        return types.void(arguments), emit

    return intrinsic(call)


class _Writer:
    def __init__(self, context: Any, builder: Any, names: Mapping[str, Any]) -> None:
        self.context, self.builder, self.names = context, builder, names
        self._slots: dict[str, _Typed] = {}
        self._known: dict[tuple[Any, ...], Any] = {}

    def run(self, statements: list[ast.stmt]) -> None:
        for statement in statements:
            match statement:
                case ast.Assign([ast.Name(name)], value):
                    self.assign(name, self._value(value))
                case ast.Assign([ast.Subscript() as place], value):
                    self.builder.store(self._as(self._value(value), types.f8), self._address(place))
                case ast.If(test, body, []):
                    with self.builder.if_then(self._as(self._value(test), types.boolean)):
                        self.run(body)
                case ast.For(ast.Name(name), ast.Call(ast.Name("range"), ends), body):
                    *_, start, stop = (self._value(one)[0] for one in (ast.Constant(0), *ends))
                    with cgutils.for_range(self.builder, stop, start) as loop:
                        self.assign(name, (loop.index, types.i8))
                        self.run(body)
                case ast.Pass():
                    pass
                case _:
                    raise NotImplementedError(ast.dump(statement))

    def assign(self, name: str, typed: _Typed) -> None:
        if name not in self._slots:
            with self.builder.goto_entry_block():
                self._slots[name] = self.builder.alloca(typed[0].type), typed[1]
        slot, kind = self._slots[name]
        self.builder.store(self._as(typed, kind), slot)

    def _value(self, node: ast.expr) -> _Typed:
        match node:
            case ast.Name(name) if name in self._slots:
                return self.builder.load(self._slots[name][0]), self._slots[name][1]
            case ast.Name(name):
                return self._value(ast.Constant(self.names[name]))
            case ast.Constant(number):
                kind = types.i8 if isinstance(number, int) else types.f8
                return self.context.get_constant(kind, number), kind
            case ast.Subscript():
                return self.builder.load(self._address(node)), types.f8
            case ast.UnaryOp(op, operand):
                return self._call(_OPERATORS[type(op)], operand)
            case ast.BinOp(left, op, right) | ast.Compare(left, [op], [right]):
                return self._call(_OPERATORS[type(op)], left, right)
            case ast.Call(ast.Name(name), arguments):
                return self._call(self.names[name], *arguments)
        raise NotImplementedError(ast.dump(node))

    def _call(self, function: Any, *nodes: ast.expr) -> _Typed:
        operands = [self._value(node) for node in nodes]
        key = (function, *(kind for _, kind in operands))
        if key not in self._known:
            typing = self.context.typing_context
            callee = typing.resolve_value_type(function)
            signature = typing.resolve_function_type(callee, key[1:], {})
            self._known[key] = self.context.get_function(callee, signature), signature
        emit, signature = self._known[key]
        arguments = list(map(self._as, operands, signature.args))
        return emit(self.builder, arguments), signature.return_type

    def _address(self, node: ast.Subscript) -> Any:
        return self.builder.gep(self._value(node.value)[0], [self._value(node.slice)[0]])

    def _as(self, typed: _Typed, kind: Any) -> Any:
        return self.context.cast(self.builder, *typed, kind)
