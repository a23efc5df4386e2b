"""Partial derivatives as statements of a program, so that they have derivatives in turn."""

import functools
from collections.abc import Sequence

from fitpop.compiler._program import Program, literal

_ZERO, _ONE, _MINUS = literal(0), literal(1), literal(-1)


def partials(program: Program, results: Sequence[str], by: Sequence[str]) -> list[dict[int, str]]:
    """For each result, the names of its derivatives that are not zero, by place in `by`."""
    statements = list(program.statements)
    found: list[dict[int, str]] = [{} for _ in results]
    for place, name in enumerate(by):
        changes = {name: _ONE}
        for target, op, args in statements:
            if target not in program.active or op == "floor":
                continue
            terms = [
                _term(program, op, args, at, target, changes[arg])
                for at, arg in enumerate(args)
                if arg in changes
            ]
            if terms:
                changes[target] = program.total(terms)
        for row, result in zip(found, results, strict=True):
            if result in changes:
                row[place] = changes[result]
    return found


def _term(program: Program, op: str, args: Sequence[str], at: int, value: str, change: str) -> str:
    """The change in a statement's value that a change in its operand `at` makes."""
    emit, product, x = program.emit, program.product, args[0]
    finite = functools.partial(_finite, program)
    match op:
        case "add":
            return change
        case "mul":
            return product(args[1 - at], change)
        case "pick":
            return emit("pick", x, *((change, _ZERO) if at == 1 else (_ZERO, change)))
        case "inv" | "inv_finite":
            return finite(product(_MINUS, value, product(value, change)))
        case "exp":
            return finite(product(value, change))
        case "expm1":
            return product(emit("exp", x), change)
        case "log":
            return finite(product(emit("inv", x), change))
        case "sqrt":
            return finite(product(literal(0.5), emit("inv", value), change))
        case "sin":
            return product(emit("cos", x), change)
        case "cos":
            return product(_MINUS, emit("sin", x), change)
        case "tanh":
            return product(program.total([_ONE, product(_MINUS, value, value)]), change)
        case "pow" if at == 0:
            return finite(product(args[1], emit("pow", x, emit("add", args[1], _MINUS)), change))
        case "pow":
            return finite(product(value, emit("log", x), change))
    raise NotImplementedError(op)


def _finite(program: Program, name: str) -> str:
    """Zero for the infinite slope that a root has at an empty state, which has no variance."""
    is_finite = program.emit("==", program.emit("mul", _ZERO, name), _ZERO)
    return program.emit("pick", is_finite, name, _ZERO)
