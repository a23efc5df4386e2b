"""Straight-line arithmetic with shared subexpressions, and its forward derivatives.

Every name in a program is made up here: y0 for the first state, p0 for the first parameter and
v0 for the first result. No text of a user's reaches generated source.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import sympy

from fitpop.model import STEEPEST, Expression, Model, Shape, to_sympy, walk

HEADER = """\
from math import cos, cosh, exp, expm1, log, nan, sin, sqrt, tanh

from numpy import floor

from fitpop.compiler._chain_rule import capped, chain
from fitpop.compiler._native import callback, kernel, pick
"""

# By operation: its value from operands {0} and {1}, then for each operand the change that {d},
# the operand's own change, makes in the value {v}. A slope that can be zero or infinite
# multiplies {d} by `chain`, and {cap} stands for an infinite one.
_RULES = {
    "add": ("{0} + {1}", "{d}", "{d}"),
    "mul": ("{0} * {1}", "{1} * {d}", "{0} * {d}"),
    "inv": ("1.0 / {0}", "-chain({v}, chain({v}, {d}))"),
    # Quicker, for an operand that must be finite and not zero.
    "inv_finite": ("1.0 / {0}", "-{v} * ({v} * {d})"),
    "exp": ("exp({0})", "chain({v}, {d})"),
    "expm1": ("expm1({0})", "chain(exp({0}), {d})"),
    "log": ("log({0})", "pick({d} != 0.0, {d} / {0}, 0.0)"),
    "sqrt": ("sqrt({0})", "chain(capped(0.5 / {v}, {cap}), {d})"),
    "sin": ("sin({0})", "cos({0}) * {d}"),
    "cos": ("cos({0})", "-sin({0}) * {d}"),
    "tanh": ("tanh({0})", "chain(cosh({0}) ** -2.0, {d})"),
    "floor": ("floor({0})", "0.0"),
    "pow": (
        "{0} ** {1}",
        # The slope at a large base can underflow, while the relative change cannot.
        "pick({0} > 1.0, chain({v}, {1} * chain(1.0 / {0}, {d})),"
        " chain(capped({0} ** ({1} - 1.0), {cap}), chain({1}, {d})))",
        "chain({v}, chain(log(pick({0} == 0.0, 1.0, {0})), {d}))",
    ),
    "pick": ("pick({0}, {1}, {2})", "", "pick({0}, {d}, 0.0)", "pick({0}, 0.0, {d})"),
}
_TESTS = ("<", "<=", ">", ">=", "==", "!=", "&", "|")
_RULES |= {test: (f"{{0}} {test} {{1}}", "", "") for test in _TESTS}
# A trial step from zero can fall below it however short it is. Under a root, so little is zero.
_BARELY_NEGATIVE = -1e-60
_MOST_LINES = 300


class _Statement(NamedTuple):
    target: str
    op: str
    args: tuple[str, ...]


class Program:
    """Statements over a model's states, its parameters, `t`, `h` and `phase`.

    `phase` is a time inside the stretch between two switches. Conditions test it instead of `t`,
    so that a rate is the same at both ends of the stretch. It is passed as a last parameter.
    """

    def __init__(self, model: Model) -> None:
        self.states = [f"y{index}" for index in range(len(model.states))]
        system = model._system
        # The names in a row of `System.columns`, and those of them that have derivatives.
        self.inputs = [*(f"p{index}" for index in range(len(system.columns) - 1)), "phase"]
        self.parameters = self.inputs[: len(system.coefficients)]
        names = (*model.states, *system.columns, "t")
        codes = (*self.states, *self.inputs, "t")
        self.symbols = {name: sympy.Symbol(code) for name, code in zip(names, codes, strict=True)}
        for name, shape in system.shapes.items():
            if shape.degree:
                self.symbols[name] = self._piece(system.blocks[name], shape)
        self.statements: list[_Statement] = []
        # What changes from step to step, and what has a derivative.
        self.varying = {"t", *self.states}
        self.active = {*self.states, *self.parameters}
        # What depends on `t` itself, and whether a derivative can jump.
        self._timed = {"t"}
        self._system = system
        self.has_corners = False
        # The maxima that keep exponentials from overflowing make none.
        nodes = (node for rate in model._dynamics for node in walk(rate.tree))
        self._may_have_corners = any(node.op in ("min", "max", "abs") for node in nodes)
        self._known: dict[tuple[str, tuple[str, ...]], str] = {}
        # What `lower` reads in place of a state or of `t`, in a later stage of a step.
        self.stage: dict[str, str] = {}

    def _piece(self, first: int, shape: Shape) -> Any:
        """A curve between two knots, by Horner's rule."""
        begins, *coefficients = sympy.symbols(self.inputs[first : first + shape.degree + 2])
        since = sympy.Symbol("t") - begins
        value = functools.reduce(lambda high, low: low + since * high, reversed(coefficients))
        return sympy.exp(value) if shape.logged else value

    def rates(self) -> dict[str, Any]:
        """Each flow's rate by flow, or each equation by state, in SymPy."""
        return {name: to_sympy(rate, self.symbols) for name, rate in self._system.rates.items()}

    def value_of(self, expression: Expression) -> str:
        """The name of an expression's value."""
        return self.lower(to_sympy(expression, self.symbols))

    def condition(self, test: Any) -> str:
        """The name of 1 if a SymPy condition holds, and else of 0."""
        if test in (sympy.true, sympy.false):
            return literal(bool(test))
        return self._pick(test, literal(1), literal(0))

    def emit(self, op: str, *args: str) -> str:
        """The name of `op` applied to `args`, computed once however often it is asked for."""
        if (op, args) not in self._known:
            target = self._known[op, args] = f"v{len(self.statements)}"
            self.statements.append(_Statement(target, op, args))
            if self.varying.intersection(args):
                self.varying.add(target)
            if self._timed.intersection(args):
                self._timed.add(target)
            if op not in _TESTS and self.active.intersection(args):
                self.active.add(target)
        return self._known[op, args]

    def total(self, operands: Iterable[str]) -> str:
        return self._combine("add", operands, literal(0))

    def product(self, *operands: str) -> str:
        return self._combine("mul", operands, literal(1))

    def _combine(self, op: str, operands: Iterable[str], neutral: str) -> str:
        # Constants first, so that they are combined outside the loop over steps.
        ordered = sorted((x for x in operands if x != neutral), key=self.varying.__contains__)
        return functools.reduce(functools.partial(self.emit, op), ordered) if ordered else neutral

    def lower(self, expr: Any) -> str:
        """The name of a SymPy expression's value."""
        if expr.is_Symbol:
            return self.stage.get(expr.name, str(expr.name))
        if expr.is_number:
            return literal(float(expr))
        if expr.is_Piecewise:
            result = "nan"
            for value, test in reversed(expr.args):
                chosen = self.lower(value)
                result = chosen if test is sympy.true else self._pick(test, chosen, result)
            return result
        if expr.is_Pow and expr.base.is_Add and expr.exp == -1:
            return self._inverse_of_sum(expr.base)
        if expr.is_Pow:
            return self._power(self.lower(expr.base), expr.exp)
        args = [self.lower(arg) for arg in expr.args]
        if expr.is_Add:
            return self.total(args)
        if expr.is_Mul:
            return self.product(*args)
        if isinstance(expr, sympy.Abs):
            return self._extreme(">=", args[0], self.product(literal(-1), args[0]))
        if isinstance(expr, (sympy.Min, sympy.Max)):
            test = "<" if isinstance(expr, sympy.Min) else ">"
            return functools.reduce(functools.partial(self._extreme, test), args)
        return self.emit(type(expr).__name__, *args)

    def _extreme(self, test: str, first: str, second: str) -> str:
        undefined = self.emit("!=", first, first)
        keep_first = self.emit("|", self.emit(test, first, second), undefined)
        self.has_corners |= self._may_have_corners and not self.active.isdisjoint((first, second))
        return self.emit("pick", keep_first, first, second)

    def _inverse_of_sum(self, total: Any) -> str:
        """At y = 0, 1 / (1 + K / y) has the slope of y / K, which infinity would hide."""
        result = self.emit("inv", self.lower(total))
        for term in total.args:
            poles = [x.base for x in term.atoms(sympy.Pow) if x.exp.is_negative]
            if term.has(sympy.Add) or not any(str(pole) in self.states for pole in poles):
                continue
            powers = (factor.as_base_exp() for factor in sympy.Mul.make_args(term))
            limit = self.lower(sympy.Mul(*((1 / x) ** n for x, n in powers)))
            rest_is_finite = self.emit(
                "==", self.product(literal(0), self.lower(total - term)), literal(0)
            )
            at_pole = self.emit("&", self.emit("==", limit, literal(0)), rest_is_finite)
            result = self.emit("pick", at_pole, limit, result)
        return result

    def _power(self, base: str, exponent: Any) -> str:
        if exponent.is_number and exponent < 0:
            return self.emit("inv", self._power(base, -exponent))
        if exponent.is_Integer and exponent <= 8:
            return self.product(*[base] * int(exponent))
        if base in self.varying and not exponent.is_Integer:
            below = self.emit("<", base, literal(0))
            barely = self.emit("&", below, self.emit(">", base, literal(_BARELY_NEGATIVE)))
            base = self.emit("pick", barely, literal(0), base)
        if exponent == sympy.S.Half:
            return self.emit("sqrt", base)
        return self.emit("pow", base, self.lower(exponent))

    def _pick(self, test: Any, chosen: str, otherwise: str) -> str:
        phased = test.xreplace({self.symbols["t"]: sympy.Symbol("phase")})
        return self.emit("pick", self._test(phased.to_nnf(simplify=False)), chosen, otherwise)

    def _test(self, test: Any) -> str:
        if test.is_Relational:
            return self.emit(test.rel_op, self.lower(test.lhs), self.lower(test.rhs))
        join = functools.partial(self.emit, "&" if isinstance(test, sympy.And) else "|")
        return functools.reduce(join, (self._test(part) for part in test.args))

    def split(self) -> tuple[list[_Statement], list[_Statement]]:
        """The statements that hold for all steps, and those to run at each."""
        tests = {statement.target for statement in self.statements if statement.op in _TESTS}
        # Only floats are kept between steps, so a step repeats the constant tests that it uses.
        repeated = set(self.varying)
        for statement in reversed(self.statements):
            if statement.target in repeated:
                repeated |= tests.intersection(statement.args)
        return (
            [statement for statement in self.statements if statement.target not in self.varying],
            [statement for statement in self.statements if statement.target in repeated],
        )

    def carried(self, results: Iterable[str]) -> list[str]:
        """The parameters and constant results that the steps, or `results`, use."""
        constant, varying = self.split()
        used = {arg for statement in varying for arg in statement.args}.union(results)
        used -= {statement.target for statement in varying}
        return [x for x in (*self.inputs, *(s.target for s in constant)) if x in used]

    def loads(self) -> list[str]:
        """Lines that read the states from `y` and the inputs from `p`."""
        return [*load(self.states, "y"), *load(self.inputs, "p")]

    def each_direction(self, width: int, lines: Iterable[str]) -> list[str]:
        """A loop that carries each of `k` rows of derivatives through, and then runs `lines`."""
        return block(
            "for d in range(1, k + 1):",
            [f"row = d * {width}", f"seed = d * {len(self.inputs)}"],
            load(self.states, "y", "row + ", "d"),
            load(self.parameters, "p", "seed + ", "d"),
            self.tangents(self.statements),
            lines,
        )

    def tangent(self, name: str) -> str:
        """The name of the derivative of `name`."""
        return f"d{name}" if name in self.active else literal(0)

    def tangents(self, statements: Sequence[_Statement]) -> list[str]:
        """Lines that carry derivatives through `statements`."""
        lines = []
        for target, op, args in statements:
            if target in self.active:
                # A root of time is infinitely steep for an instant, which adds nothing.
                cap = literal(0 if args[0] in self._timed else STEEPEST)
                terms = [
                    rule.format(*args, v=target, d=f"d{arg}", cap=cap)
                    for rule, arg in zip(_RULES[op][1:], args, strict=True)
                    if arg in self.active
                ]
                lines.append(f"d{target} = {' + '.join(terms)}")
        return lines


def values(statements: Sequence[_Statement]) -> list[str]:
    """Lines that run `statements`."""
    return [f"{target} = {_RULES[op][0].format(*args)}" for target, op, args in statements]


def literal(value: float) -> str:
    return f"({float(value)!r})"


def load(names: Sequence[str], array: str, start: str = "", prefix: str = "") -> list[str]:
    """Lines that read `names` from consecutive places of `array`."""
    return [f"{prefix}{name} = {array}[{start}{index}]" for index, name in enumerate(names)]


def store(names: Iterable[str], array: str, start: str = "") -> list[str]:
    """Lines that write `names` to consecutive places of `array`."""
    return [f"{array}[{start}{index}] = {name}" for index, name in enumerate(names)]


def block(header: str, *parts: Iterable[str]) -> list[str]:
    """`header` with the lines of `parts` indented below it."""
    return [header, *([f"    {line}" for part in parts for line in part] or ["    pass"])]


def callback(signature: str, header: str, *parts: Iterable[str]) -> list[str]:
    """A function for drivers to call, from a `header` such as "rates(t, y)"."""
    return [f'@callback("{signature}")', *block(f"def {header}:", *parts)]


def function(signature: str, header: str, *parts: Iterable[str]) -> list[str]:
    """A `callback` that uses only what `_lowering` can write, as that does if it is long."""
    decorator, *lines = callback(signature, header, *parts)
    if len(lines) <= _MOST_LINES:
        return [decorator, *lines]
    return [
        "from fitpop.compiler._lowering import lowered",
        *("body = lowered('''", *lines, "''', globals())"),
        *(decorator, lines[0], f"    body({header[header.index('(') :]})"),
    ]


def module(*parts: Iterable[str]) -> str:
    return "\n".join([HEADER, *(line for part in parts for line in part), ""])
