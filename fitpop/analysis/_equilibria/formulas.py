"""Equilibria, the Jacobian and its eigenvalues as formulas, where SymPy finds them in time."""

import contextlib
import inspect
import sys
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from types import FrameType
from typing import Any

import pandas as pd
import sympy
from sympy.codegen.cfunctions import expm1
from sympy.polys.polyerrors import BasePolynomialError

from fitpop._core.display import Displayed, Summary
from fitpop._core.errors import positive_number
from fitpop.analysis._field import require_autonomous, require_no_jumps
from fitpop.model import Model, aligned, derivatives, latex_name, to_sympy
from fitpop.solvers import ModelOrFit, unpacked


@dataclass(frozen=True, eq=False, repr=False)
class EquilibriumFormulas(Displayed):
    """Each equilibrium as SymPy expressions by state. They hold for general parameters.

    Attributes:
        solutions: None if SymPy could not tell. A state that stands for itself is free: those
            equilibria form a line or a surface.
        reason: Why there are no solutions, or why some may be missing. Otherwise empty.
        conserved: For each symbol that stands for a conserved total, its sum of states.
        in_terms_of_R0: The solutions as they print: with R0 wherever that is shorter, if the model
            declares it.
    """

    model: Model
    solutions: tuple[Mapping[str, Any], ...] | None
    conserved: Mapping[str, Any]
    reason: str
    in_terms_of_R0: tuple[Mapping[str, Any], ...] = ()

    def to_latex(self) -> str:
        """A line for each equilibrium, for amsmath."""
        rows = [f"&{_assigned(each)}" for each in (*self.in_terms_of_R0, self.conserved) if each]
        return aligned(rows) if rows else super().to_latex()

    def _summary(self) -> Summary:
        notes = [f"{name} = {total}, which is conserved." for name, total in self.conserved.items()]
        tables = (pd.DataFrame(list(self.in_terms_of_R0)).map(str),) if self.solutions else ()
        notes += [f"R0 = {self.model.derived['R0']}"] if "R0" in self.model._derived else []
        notes += [self.reason] if self.reason else []
        return Summary(f"Equilibria of {self.model.name}", tables, tuple(notes))


@dataclass(frozen=True)
class Linearisation:
    """One equilibrium, as SymPy expressions.

    Attributes:
        eigenvalues: The roots of the characteristic polynomial's linear and quadratic factors,
            each as often as it occurs, and without the zero that each conserved total adds.
        polynomial: The rest of that polynomial, whose roots are the other eigenvalues; or None.
    """

    state: Mapping[str, Any]
    jacobian: Any
    eigenvalues: tuple[Any, ...]
    polynomial: Any


@dataclass(frozen=True, eq=False, repr=False)
class JacobianFormulas(Displayed):
    """A model's linearisation in terms of its parameters.

    Attributes:
        jacobian: A SymPy matrix: each state's rate of change (row) by each state (column).
        equilibria: For each its `state`, `jacobian`, `eigenvalues` and `polynomial`.
        conserved: For each symbol that stands for a conserved total, its sum of states.
        reason: Why equilibria are or may be missing. Otherwise empty.
    """

    model: Model
    jacobian: Any
    equilibria: tuple[Linearisation, ...]
    conserved: Mapping[str, Any]
    reason: str

    def to_latex(self) -> str:
        """The Jacobian, and the eigenvalues that have formulas at each equilibrium, for amsmath."""
        rows = [f"&{_assigned({'J': self.jacobian})}"]
        for each in self.equilibria:
            rows.append(rf"&\text{{At }} {_assigned(each.state)}:")
            rows += [rf"&\quad {_assigned({'lambda': one})}" for one in each.eigenvalues]
        return aligned(rows)

    def _summary(self) -> Summary:
        states = self.model.states
        table = pd.DataFrame(self.jacobian.tolist(), columns=[f"by {s}" for s in states]).map(str)
        table.insert(0, "rate", [f"{state}′" for state in states])
        notes = [f"{name} = {total}, which is conserved." for name, total in self.conserved.items()]
        for each in self.equilibria:
            where = ", ".join(f"{state} = {value}" for state, value in each.state.items())
            roots = [*map(str, each.eigenvalues)]
            roots += [] if each.polynomial is None else [f"the roots of {each.polynomial}"]
            notes.append(f"Eigenvalues at {where}: {'; '.join(roots) or 'none'}.")
        notes += [self.reason] if self.reason else []
        return Summary(f"Jacobian of {self.model.name}", (table,), tuple(notes))


def equilibrium_formulas(model: ModelOrFit, *, seconds: float = 10) -> EquilibriumFormulas:
    """Solve for the equilibria in terms of the parameters, giving up after `seconds`.

    A formula may be negative for some parameters. `equilibria` gives numbers and stability.
    """
    model = unpacked(model, None, None)[0]
    require_autonomous(model, "equilibria")
    limit = positive_number("seconds", seconds)
    symbols, shown = _symbols(model)
    states = [symbols[state] for state in model.states]
    try:
        with _time_limit(limit):
            slopes = derivatives(model, symbols)
            totals = {sympy.Dummy(real=True): total for total in _conserved(slopes, states)}
            equations = [*slopes, *(total - symbol for symbol, total in totals.items())]
            found = sympy.solve([e for e in equations if e != 0], states, dict=True)
            found = [[sympy.factor(each.get(state, state)) for state in states] for each in found]
    except _OutOfTime:
        reason = f"SymPy found no formulas in {limit:g} s. `equilibria` finds numbers."
        return EquilibriumFormulas(model, None, {}, reason)
    except (NotImplementedError, TypeError, ValueError, BasePolynomialError):
        found = []
    # SymPy answers with an empty list both when there are none and when it cannot write them.
    if not found:
        reason = "SymPy finds no formulas for this model. `equilibria` finds numbers."
        return EquilibriumFormulas(model, None, {}, reason)
    for index, symbol in enumerate(totals):
        name = "total" if len(totals) == 1 else f"total{index + 1}"
        shown[symbol] = _new_symbol(name, symbols)
    shorter = found
    if "R0" in model.derived.keys() - model._outputs.keys():
        r0 = to_sympy(model._derived["R0"], symbols, as_written=True)
        with contextlib.suppress(_OutOfTime, BasePolynomialError), _time_limit(limit):
            shorter = [[_with_r0(value, r0) for value in each] for each in found]
    solutions, by_r0 = (
        tuple(
            {s: v.xreplace(shown) for s, v in zip(model.states, each, strict=True)} for each in one
        )
        for one in (found, shorter)
    )
    conserved = {shown[symbol].name: total.xreplace(shown) for symbol, total in totals.items()}
    rational = all(slope.is_rational_function(*states) for slope in slopes)
    reason = "" if rational else "The rates are not ratios of polynomials, so there may be more."
    return EquilibriumFormulas(model, solutions, conserved, reason, by_r0)


def jacobian_formulas(model: ModelOrFit, *, seconds: float = 10) -> JacobianFormulas:
    """Differentiate the rates of change, and find the eigenvalues at `equilibrium_formulas`.

    The search for equilibria and eigenvalues gives up after `seconds`.
    """
    model = unpacked(model, None, None)[0]
    require_no_jumps(model)
    limit = positive_number("seconds", seconds)
    symbols, shown = _symbols(model)
    slopes = sympy.Matrix(derivatives(model, symbols)).replace(expm1, lambda x: sympy.exp(x) - 1)
    jacobian = slopes.jacobian([symbols[state] for state in model.states])
    general = jacobian.xreplace(shown)
    if model._depends_on_time:
        reason = "The rates change with t, so there are no equilibria."
        return JacobianFormulas(model, general, (), {}, reason)
    deadline = time.monotonic() + limit
    found = equilibrium_formulas(model, seconds=limit)
    hidden = {name: symbol for symbol, name in shown.items()}
    root = sympy.Dummy()
    shown[root] = _new_symbol("λ", symbols)
    equilibria, reasons = [], [found.reason]
    try:
        with _time_limit(deadline - time.monotonic()):
            for state in found.solutions or ():
                point = {symbols[name]: value.xreplace(hidden) for name, value in state.items()}
                there = jacobian.xreplace(point)
                if there.has(sympy.nan, sympy.zoo, sympy.oo, -sympy.oo):
                    reasons.append(f"The Jacobian's formula is undefined at {state}.")
                    continue
                there = there.applyfunc(sympy.factor)
                values, rest = _eigenvalues(there, root, len(found.conserved))
                named = tuple(value.xreplace(shown) for value in values)
                polynomial = None if rest == 1 else rest.xreplace(shown)
                equilibria.append(Linearisation(state, there.xreplace(shown), named, polynomial))
    except (_OutOfTime, BasePolynomialError):
        reasons.append(
            f"SymPy did not find every eigenvalue in {limit:g} s. `equilibria` finds numbers."
        )
    reason = " ".join(filter(None, reasons))
    return JacobianFormulas(model, general, tuple(equilibria), found.conserved, reason)


def _with_r0(value: Any, formula: Any) -> Any:
    """The shortest of some ways to write `value`, with and without the symbol R0."""
    r0 = sympy.Symbol("R0")
    ways = [f * sympy.factor(value / f.subs(r0, formula)) for f in (r0, 1 / r0, r0 - 1, 1 - 1 / r0)]
    for name in sorted(formula.free_symbols, key=str):
        if (slope := formula.diff(name)) != 0 and not slope.has(name):
            ways.append(sympy.factor(value.subs(name, name + (r0 - formula) / slope)))
    return min([*ways, value], key=sympy.count_ops)


def _assigned(values: Mapping[str, Any]) -> str:
    names = {one: latex_name(one.name) for value in values.values() for one in value.free_symbols}
    parts = (f"{latex_name(n)} = {sympy.latex(v, symbol_names=names)}" for n, v in values.items())
    return r", \quad ".join(parts)


def _symbols(model: Model) -> tuple[dict[str, Any], dict[Any, Any]]:
    """SymPy works on made-up symbols. These by name, and for each the one that displays it."""
    names = (*model.states, *model.parameters, "t")
    symbols = {name: sympy.Symbol(f"x{index}", real=True) for index, name in enumerate(names)}
    return symbols, {symbol: sympy.Symbol(name) for name, symbol in symbols.items()}


def _new_symbol(name: str, taken: Mapping[str, Any]) -> Any:
    return _new_symbol(f"{name}_", taken) if name in taken else sympy.Symbol(name)


def _conserved(slopes: list[Any], states: list[Any]) -> list[Any]:
    """The sums of states in whose rate of change every term cancels."""
    terms = [sympy.expand(slope).as_coefficients_dict() for slope in slopes]
    kinds = dict.fromkeys(kind for each in terms for kind in each)
    matrix = sympy.Matrix([[each.get(kind, 0) for each in terms] for kind in kinds])
    return [weights.dot(states) for weights in matrix.nullspace()]


def _eigenvalues(matrix: Any, root: Any, totals: int) -> tuple[list[Any], Any]:
    """Those with short formulas, and the polynomial in `root` that has the others."""
    coefficients = matrix.charpoly().all_coeffs()[: matrix.rows + 1 - totals]
    whole = sum(c * root**power for power, c in enumerate(reversed(coefficients)))
    values, rest = list[Any](), sympy.S.One
    for part in sympy.Mul.make_args(sympy.factor(sympy.together(whole))):
        factor, count = part.as_base_exp()
        if not factor.has(root):
            continue
        leading, *others = sympy.Poly(factor, root).all_coeffs()
        monic = [sympy.factor(other / leading) for other in others]
        if len(monic) == 1:
            values += [-monic[0]] * int(count)
        elif len(monic) == 2:
            spread = sympy.sqrt(sympy.factor(monic[0] ** 2 / 4 - monic[1]))
            values += [-monic[0] / 2 + spread, -monic[0] / 2 - spread] * int(count)
        else:
            terms = enumerate(reversed([1, *monic]))
            rest *= sum(c * root**power for power, c in terms) ** count
    return values, rest


class _OutOfTime(BaseException):
    """Not an Exception, which SymPy would catch here and there."""


@contextlib.contextmanager
def _time_limit(seconds: float) -> Iterator[None]:
    """Interrupt SymPy in this thread. Unlike a signal, it works on any thread."""
    deadline, previous = time.monotonic() + seconds, sys.gettrace()

    def check(frame: FrameType, event: str, argument: object) -> None:
        # An error in a closing generator or a finaliser would be dropped, and the limit with it.
        if (
            time.monotonic() > deadline
            and not frame.f_code.co_flags & inspect.CO_GENERATOR
            and frame.f_globals.get("__name__", "").startswith(("sympy", "mpmath"))
        ):
            raise _OutOfTime

    sys.settrace(check)
    try:
        yield
    finally:
        sys.settrace(previous)
