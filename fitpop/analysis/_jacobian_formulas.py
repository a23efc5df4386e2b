"""The Jacobian as formulas, and its eigenvalues at each equilibrium."""

import time
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import pandas as pd

from fitpop._core.display import Displayed, Summary
from fitpop._core.errors import positive_number
from fitpop.analysis._field import require_no_jumps
from fitpop.analysis._formulas import _OutOfTime, _time_limit, equilibrium_formulas, symbols_of
from fitpop.model._model import Model
from fitpop.solvers._inputs import ModelOrFit, unpacked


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


def jacobian_formulas(model: ModelOrFit, *, seconds: float = 10) -> JacobianFormulas:
    """Differentiate the rates of change, and find the eigenvalues at `equilibrium_formulas`.

    The search for equilibria and eigenvalues gives up after `seconds`.
    """
    import sympy
    from sympy.codegen.cfunctions import expm1

    from fitpop.model._symbolic import derivatives

    model = unpacked(model, None, None)[0]
    require_no_jumps(model)
    limit = positive_number("seconds", seconds)
    symbols, shown = symbols_of(model)
    slopes = sympy.Matrix(derivatives(model, symbols)).replace(expm1, lambda x: sympy.exp(x) - 1)
    jacobian = slopes.jacobian([symbols[state] for state in model.states])
    general = jacobian.xreplace(shown)
    if model._depends_on_time:
        reason = "The rates change with t, so there are no equilibria."
        return JacobianFormulas(model, general, (), {}, reason)
    deadline = time.monotonic() + limit
    found = equilibrium_formulas(model, seconds=limit)
    hidden = {name: symbol for symbol, name in shown.items()}
    root, root_name = sympy.Dummy(), "λ"
    while root_name in symbols:
        root_name += "_"
    shown[root] = sympy.Symbol(root_name)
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
    except (_OutOfTime, sympy.polys.polyerrors.BasePolynomialError):
        reasons.append(
            f"SymPy did not find every eigenvalue in {limit:g} s. `equilibria` finds numbers."
        )
    reason = " ".join(filter(None, reasons))
    return JacobianFormulas(model, general, tuple(equilibria), found.conserved, reason)


def _eigenvalues(matrix: Any, root: Any, totals: int) -> tuple[list[Any], Any]:
    """Those with short formulas, and the polynomial in `root` that has the others."""
    import sympy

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
