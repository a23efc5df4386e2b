"""How well solvers keep a quantity that the equations conserve."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from fitpop._core.arrays import Floats
from fitpop._core.display import Displayed, Summary, number
from fitpop._core.errors import SettingError, SolverError, shorten
from fitpop.analysis._inputs import from_t0, listed, quantity, single_member, times_from_t0
from fitpop.solvers import METHODS, ModelOrFit, Ode, Solver, Values, output_times, simulate


@dataclass(frozen=True, eq=False, repr=False)
class Drift(Displayed):
    """How far an invariant strays from its first value.

    Attributes:
        table: A row a solver: `drift`, the greatest distance; `final`, the signed change at the
            end; and the `reason` if there are none.
        changes: By solver, the change at each of `times`.
    """

    invariant: str
    table: pd.DataFrame
    times: Floats
    changes: Mapping[str, Floats]

    def _summary(self) -> Summary:
        table = self.table[["drift", "final"]].map(number, digits=3)
        table.insert(0, "solver", self.table["solver"])
        reasons = tuple(reason for reason in self.table["reason"] if reason)
        return Summary(f"Drift of {self.invariant} by t = {self.times[-1]:g}", (table,), reasons)


def invariant_drift(
    model: ModelOrFit,
    params: Values | None = None,
    initial: Values | None = None,
    times: ArrayLike | None = None,
    *,
    invariant: str,
    solvers: Sequence[Solver] | None = None,
) -> Drift:
    """Run each solver, and see how far it lets `invariant` drift at the output times.

    Args:
        model, params, initial, times: As for `simulate`.
        invariant: An expression that the exact solution keeps constant.
        solvers: By default the six methods of `solve_ivp`, at SciPy's default tolerances.
    """
    times = times_from_t0(model, times)
    model, params, initial = from_t0(model, params, initial)
    if model._events:
        raise SettingError(
            f"The events of {model.name} would pass for a solver's drift: leave them out, or read "
            "the invariant from the run of fp.simulate."
        )
    field, _ = single_member(model, params, initial)
    kept, grid = quantity(model, invariant, "invariant"), output_times(model, times)
    # Along a short, accurate run, the terms of the invariant's rate of change must cancel.
    early = np.linspace(grid[0], grid[0] + (grid[-1] - grid[0]) / 100, min(len(grid), 8))
    path = simulate(model, params, initial, early)._values.T
    terms = field.gradient(kept, path) * field.slopes(path, early)
    if np.abs(terms.sum(axis=1)).max() > 1e-6 * np.abs(terms).max():
        raise SettingError(
            f"{model.name} does not conserve {shorten(kept.text)}. Check the formula."
        )
    named: dict[str, Solver] = {method: Ode(method, rtol=1e-3, atol=1e-6) for method in METHODS}
    if solvers is not None:
        named = {str(solver): solver for solver in listed(solvers)}
    rows, changes = [], {}
    for name, solver in named.items():
        try:
            values = simulate(model, params, initial, grid, solver)[kept.text]
        except SolverError as error:
            rows.append((name, np.nan, np.nan, str(error)))
            continue
        change = changes[name] = values - values[0]
        if np.isfinite(change).all():
            rows.append((name, np.abs(change).max(), change[-1], ""))
        else:
            reason = f"the invariant is undefined at t = {grid[np.isfinite(change).argmin()]:g}."
            rows.append((name, np.nan, np.nan, f"{name}: {reason}"))
    table = pd.DataFrame(rows, columns=["solver", "drift", "final", "reason"])
    return Drift(kept.text, table, grid, changes)
