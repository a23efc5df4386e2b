"""The source of each flow's rate, and of a ceiling on their total over a window of time."""

import functools
from typing import Any

import sympy

from fitpop.compiler._lane_count import LANES
from fitpop.compiler._program import Program, block, callback, literal, module, store, values
from fitpop.model import ABOVE, FLOOR, Model, to_sympy

# The names of a lower and an upper bound.
Interval = tuple[str, str]

_ZERO, _INFINITY = literal(0), "inf"
_TWO_NUMBERS = "void(f8, f8, *, *, *)"


class _Propensities(Program):
    def lower(self, expr: Any) -> str:
        value = super().lower(expr)
        if expr.is_number or not expr.is_Add:
            return value
        if not any(term.could_extract_minus_sign() for term in expr.args):
            return value
        # 1 - X/K must be exactly zero at X = K: the sign of a rate decides what can happen.
        size = self.total(self.magnitude(self.lower(term)) for term in expr.args)
        rounding = self.emit("<", self.magnitude(value), self.product(literal(5e-16), size))
        return self.emit("pick", rounding, _ZERO, value)

    def magnitude(self, name: str) -> str:
        return self.greatest(name, self.negative(name))

    def negative(self, name: str) -> str:
        return self.product(literal(-1), name)

    def least(self, *names: str) -> str:
        return functools.reduce(functools.partial(self._extreme, "<"), dict.fromkeys(names))

    def greatest(self, *names: str) -> str:
        return functools.reduce(functools.partial(self._extreme, ">"), dict.fromkeys(names))

    def hull(self, *names: str) -> Interval:
        return self.least(*names), self.greatest(*names)

    def varies_smoothly(self, expr: Any) -> bool:
        """Whether `t` appears outside conditions."""
        parts = [value for value, _ in expr.args] if expr.is_Piecewise else expr.args
        return expr == self.symbols["t"] or any(map(self.varies_smoothly, parts))

    def enclose(self, expr: Any) -> Interval:
        """Bounds on `expr` for times from `t` to `until`, by interval arithmetic."""
        if not self.varies_smoothly(expr):
            return self.lower(expr), self.lower(expr)
        if expr.is_Symbol:
            return "t", "until"
        if expr.is_Piecewise:
            low = high = "nan"
            for value, test in reversed(expr.args):
                pairs = zip(self.enclose(value), (low, high), strict=True)
                low, high = (a if test is sympy.true else self._pick(test, a, b) for a, b in pairs)
            return low, high
        parts = [self.enclose(arg) for arg in expr.args]
        lows, highs = zip(*parts, strict=True)
        if expr.is_Add:
            return self.total(lows), self.total(highs)
        if expr.is_Mul:
            return functools.reduce(self._enclose_product, parts)
        if expr.is_Pow:
            return self._enclose_power(parts[0], parts[1], whole=expr.exp.is_Integer)
        if isinstance(expr, (sympy.Min, sympy.Max)):
            extreme = self.least if isinstance(expr, sympy.Min) else self.greatest
            return extreme(*lows), extreme(*highs)
        return self._enclose_function(type(expr).__name__, *parts[0])

    def _enclose_product(self, first: Interval, second: Interval) -> Interval:
        return self.hull(*(self.product(a, b) for a in first for b in second))

    def _enclose_power(self, base: Interval, exponent: Interval, whole: bool) -> Interval:
        """A power is monotonic on each side of a zero base, and has a pole there at worst."""
        nearest_zero = self.least(self.greatest(base[0], _ZERO), base[1])
        corners = [self.emit("pow", x, n) for x in (*base, nearest_zero) for n in exponent]
        if not whole:  # Where a loose bound strays below zero, the power is not defined.
            at_zero = self.emit("pow", nearest_zero, exponent[0])
            corners = [self.emit("pick", self.emit("!=", x, x), at_zero, x) for x in corners]
        low, high = self.hull(*corners)
        pole = self.emit("&", self.emit("==", high, _INFINITY), self.emit("<", base[0], _ZERO))
        return self.emit("pick", pole, self.negative(_INFINITY), low), high

    def _enclose_function(self, name: str, low: str, high: str) -> Interval:
        if name == "Abs":
            least = self.greatest(low, self.negative(high), _ZERO)
            return least, self.greatest(high, self.negative(low))
        if name in ("sin", "cos"):  # Neither is steeper than 1.
            middle = self.emit(name, self.product(literal(0.5), self.total([low, high])))
            radius = self.product(literal(0.5), self.total([high, self.negative(low)]))
            return (
                self.greatest(self.total([middle, self.negative(radius)]), literal(-1)),
                self.least(self.total([middle, radius]), literal(1)),
            )
        if name == "log":
            low = self.greatest(low, _ZERO)
        return self.emit(name, low), self.emit(name, high)


def propensities_source(model: Model) -> str:
    """Callbacks, over counts `y` and parameters `p`.

    `rates(t, y, p, out)` gives each flow's rate, then their total, or NaN if one is not sound.
    `fire(lot, t, y, p, out)` takes these, applies one event of the flow whose share of the total
    holds `lot`, and renews them. After them it puts that flow if it emptied a state, or -1.
    Where `VARIES_SMOOTHLY`, `bound(t, until, y, p, out)` gives a ceiling on the total.
    Where `GUARDS_TIME`, `steady(t, until, y, p, out)` gives 1 if no guard can leave its mode.
    """
    program = _Propensities(model)
    symbolic = list(program.rates().values())
    named = [program.lower(rate) for rate in symbolic]
    smooth = any(map(program.varies_smoothly, symbolic))
    inputs = program.loads()
    evaluate = [
        *values(program.statements),
        *store(named, "out"),
        f"total, sound = {named[0]}, 0.0 <= {named[0]}",
        *(f"total, sound = total + {rate}, sound & (0.0 <= {rate})" for rate in named[1:]),
        f"out[{len(named)}] = pick(sound & (total < 1e300), total, nan)",
    ]
    lines = [
        "from math import inf",
        f"VARIES_SMOOTHLY = {smooth}",
        *callback("void(f8, *, *, *)", "rates(t, y, p, out)", inputs, evaluate),
        *callback(_TWO_NUMBERS, "fire(lot, t, y, p, out)", inputs, _one_event(model), evaluate),
    ]
    if smooth:
        program = _Propensities(model)
        ceilings = [program.greatest(program.enclose(rate)[1], _ZERO) for rate in symbolic]
        result = store([program.total(ceilings)], "out")
        body = inputs, values(program.statements), result
        lines += callback(_TWO_NUMBERS, "bound(t, until, y, p, out)", *body)
    return module(lines, _steady(model))


def block_rates_source(model: Model) -> str:
    """`rates(work)`, for a block of runs laid out as in `drivers.euler_multinomial`."""
    program, noise = _Propensities(model), model._system.white_noise
    results = [program.lower(rate) for rate in program.rates().values()]
    for flow in model.flows:
        sigma = program.value_of(noise[flow]) if flow in noise else _ZERO
        results.append(program.product(sigma, sigma))
    given = [*program.states, *program.inputs, "t"]
    places = [f"work[{row * LANES} + lane]" for row in range(len(given) + len(results))]
    body = [
        *(f"{name} = {place}" for name, place in zip(given, places, strict=False)),
        *values(program.statements),
        *(f"{place} = {name}" for name, place in zip(results, places[len(given) :], strict=True)),
    ]
    loop = block(f"for lane in range({LANES}):", body)
    return module(callback("void(*)", "rates(work)", loop))


def _steady(model: Model) -> list[str]:
    program, tests = _Propensities(model), []
    for name, guard in model._system.guards.items():
        value, mode = to_sympy(guard.value, program.symbols), program.symbols[name].name
        if program.varies_smoothly(value):
            for end in program.enclose(value):
                test = "floor({})" if guard.kind == FLOOR else "({} >= 0.0)"
                test = "({} > 0.0)" if guard.kind == ABOVE else test
                tests.append(f"({test.format(end)} == {mode}) & ({end} == {end})")
    if not tests:
        return ["GUARDS_TIME = False"]
    body = program.loads(), values(program.statements), [f"out[0] = {' & '.join(tests)}"]
    return ["GUARDS_TIME = True", *callback(_TWO_NUMBERS, "steady(t, until, y, p, out)", *body)]


def _one_event(model: Model) -> list[str]:
    """Lines that choose a flow and apply it, with no branch for the processor to guess wrongly."""
    lines = [f"reached, emptier = 0.0, {literal(-1)}"]
    for index, flow in enumerate(model._flows):
        lines += [
            f"before, reached = reached, {'reached + ' * bool(index)}out[{index}]",
            "chosen = (before <= lot) & (lot < reached)",
        ]
        for state, change in flow.changes.items():
            y = f"y{model.states.index(state)}"
            lines.append(f"{y} = pick(chosen, {y} + {literal(change)}, {y})")
            if change < 0:
                lines.append(f"emptier = pick(chosen & ({y} <= 0.0), {literal(index)}, emptier)")
    states = (f"y{index}" for index in range(len(model.states)))
    return [*lines, *store(states, "y"), f"out[{len(model.flows) + 1}] = emptier"]
