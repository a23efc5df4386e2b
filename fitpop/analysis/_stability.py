"""The linearisation at an equilibrium, and what it says."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fitpop._core.arrays import Bools, Floats
from fitpop._core.display import Displayed, Summary, number
from fitpop.analysis._field import Field
from fitpop.analysis._newton import Totals

# The share of the largest eigenvalue below which a real part counts as zero.
NEGLIGIBLE = 1e-11


@dataclass(frozen=True, eq=False, repr=False)
class Equilibrium(Displayed):
    """A state of rest, or a whole line or surface of them.

    Attributes:
        state: The value of each state. On a line or a surface, one of its points.
        kind: "node", "focus", "saddle", "centre", "degenerate" (an eigenvalue is zero or
            undefined), or "line" or "surface" where the equilibria are not isolated.
        stable: True or False; None where the eigenvalues do not decide it, or where it changes
            along a line.
        eigenvalues: By falling real part, and without the zero that each conserved total adds.
        jacobian: The derivative of each state's rate of change (row) by each state (column).
    """

    state: Mapping[str, float]
    kind: str
    stable: bool | None
    eigenvalues: NDArray[np.complex128]
    jacobian: Floats
    # Points of a line or a surface, and which of them repel.
    _points: Floats = field(default_factory=lambda: np.empty((0, 0)))
    _repelling: Bools = field(default_factory=lambda: np.empty(0, dtype=bool))

    def _cells(self) -> list[tuple[str, str]]:
        stability = {True: "stable", False: "unstable", None: "undecided"}[self.stable]
        if self._repelling.any() and not self._repelling.all():
            stability = "unstable in part"
        shown = [
            number(value.real) + (f" ± {number(value.imag)}i" if value.imag else "")
            for value in self.eigenvalues
            if not value.imag < 0
        ]
        states = [(name, number(value)) for name, value in self.state.items()]
        return [
            *states,
            ("kind", self.kind),
            ("stability", stability),
            ("eigenvalues", "; ".join(shown)),
        ]

    def _summary(self) -> Summary:
        return Summary("Equilibrium", (printed([self]),))


def printed(equilibria: "list[Equilibrium] | tuple[Equilibrium, ...]") -> pd.DataFrame:
    rows = [dict(enumerate(cell for _, cell in each._cells())) for each in equilibria]
    return pd.DataFrame(rows).set_axis([name for name, _ in equilibria[0]._cells()], axis=1)


def is_complex(eigenvalues: Any) -> Bools:
    """Rounding splits a repeated real eigenvalue into a pair, by about its own square root."""
    return np.asarray(np.abs(eigenvalues.imag) > 1e-6 * np.abs(eigenvalues))


def classify(field: Field, state: Floats, totals: Totals) -> Equilibrium:
    """The equilibrium at `state`, taken on its own."""
    named = dict(zip(field.model.states, (state + 0.0).tolist(), strict=True))
    perturbed = state * (1 + 1e-7 * np.linspace(1, 2, len(state)))
    jacobians = field.jacobian(np.array([state, perturbed]))
    reduced, nearby = totals.reduce(jacobians)
    if not np.isfinite(jacobians).all():
        return Equilibrium(
            named, "degenerate", None, np.full(len(reduced), np.nan + 0j), jacobians[0]
        )
    values = np.linalg.eigvals(reduced).astype(complex)
    values = np.where(is_complex(values), values, values.real)
    values.real[np.abs(values.real) <= NEGLIGIBLE * np.abs(values).max(initial=0)] = 0
    # A double root is found only roughly, and shows in a determinant that the nudge upsets.
    (sign, size), (nearby_sign, nearby_size) = np.linalg.slogdet(reduced), np.linalg.slogdet(nearby)
    if sign != nearby_sign or (sign and abs(size - nearby_size) > 0.5):
        values[np.abs(values).argmin()] = 0
    values = values[np.lexsort((-values.imag, -values.real))]
    grows, decays = values.real > 0, values.real < 0
    if (values == 0).any() or not values.size:
        kind = "degenerate"
    elif grows.any() and decays.any():
        kind = "saddle"
    elif not (grows | decays).all():
        kind = "centre"
    else:
        kind = "focus" if values.imag.any() else "node"
    stable = False if grows.any() else True if decays.all() and values.size else None
    return Equilibrium(named, kind, stable, values, jacobians[0])
