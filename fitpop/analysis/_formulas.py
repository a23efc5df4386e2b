"""Equilibria as formulas, where SymPy finds them in time."""

import contextlib
import inspect
import sys
import time
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from types import FrameType
from typing import Any

import pandas as pd

from fitpop._core.display import Displayed, Summary
from fitpop._core.errors import positive_number
from fitpop.analysis._field import require_autonomous
from fitpop.model._model import Model
from fitpop.solvers._inputs import ModelOrFit, unpacked


@dataclass(frozen=True, eq=False, repr=False)
class EquilibriumFormulas(Displayed):
    """Each equilibrium as SymPy expressions by state. They hold for general parameters.

    Attributes:
        solutions: None if SymPy could not tell. A state that stands for itself is free: those
            equilibria form a line or a surface.
        reason: Why there are no solutions, or why some may be missing. Otherwise empty.
        conserved: For each symbol that stands for a conserved total, its sum of states.
    """

    model: Model
    solutions: tuple[Mapping[str, Any], ...] | None
    conserved: Mapping[str, Any]
    reason: str

    def _summary(self) -> Summary:
        notes = [f"{name} = {total}, which is conserved." for name, total in self.conserved.items()]
        tables = (pd.DataFrame(list(self.solutions)).map(str),) if self.solutions else ()
        notes += [self.reason] if self.reason else []
        return Summary(f"Equilibria of {self.model.name}", tables, tuple(notes))


def equilibrium_formulas(model: ModelOrFit, *, seconds: float = 10) -> EquilibriumFormulas:
    """Solve for the equilibria in terms of the parameters, giving up after `seconds`.

    A formula may be negative for some parameters. `equilibria` gives numbers and stability.
    """
    import sympy

    from fitpop.model._symbolic import derivatives

    model = unpacked(model, None, None)[0]
    require_autonomous(model, "equilibria")
    limit = positive_number("seconds", seconds)
    symbols, shown = symbols_of(model)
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
    except (NotImplementedError, TypeError, ValueError, sympy.polys.polyerrors.BasePolynomialError):
        found = []
    # SymPy answers with an empty list both when there are none and when it cannot write them.
    if not found:
        reason = "SymPy finds no formulas for this model. `equilibria` finds numbers."
        return EquilibriumFormulas(model, None, {}, reason)
    for index, symbol in enumerate(totals):
        name = "total" if len(totals) == 1 else f"total{index + 1}"
        while name in symbols:
            name += "_"
        shown[symbol] = sympy.Symbol(name)
    solutions = tuple(
        {state: value.xreplace(shown) for state, value in zip(model.states, each, strict=True)}
        for each in found
    )
    conserved = {shown[symbol].name: total.xreplace(shown) for symbol, total in totals.items()}
    rational = all(slope.is_rational_function(*states) for slope in slopes)
    reason = "" if rational else "The rates are not ratios of polynomials, so there may be more."
    return EquilibriumFormulas(model, solutions, conserved, reason)


def symbols_of(model: Model) -> tuple[dict[str, Any], dict[Any, Any]]:
    """SymPy works on made-up symbols. These by name, and for each the one that displays it."""
    import sympy

    names = (*model.states, *model.parameters, "t")
    symbols = {name: sympy.Symbol(f"x{index}", real=True) for index, name in enumerate(names)}
    return symbols, {symbol: sympy.Symbol(name) for name, symbol in symbols.items()}


def _conserved(slopes: list[Any], states: list[Any]) -> list[Any]:
    """The sums of states in whose rate of change every term cancels."""
    import sympy

    terms = [sympy.expand(slope).as_coefficients_dict() for slope in slopes]
    kinds = dict.fromkeys(kind for each in terms for kind in each)
    matrix = sympy.Matrix([[each.get(kind, 0) for each in terms] for kind in kinds])
    return [weights.dot(states) for weights in matrix.nullspace()]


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
