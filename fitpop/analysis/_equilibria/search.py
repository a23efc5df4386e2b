"""Finding a model's equilibria, and whether each is stable."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fitpop._core.arrays import Bools, Floats, Ints
from fitpop._core.display import Displayed, Summary, number
from fitpop._core.doubts import Doubt, warn
from fitpop._core.errors import SettingError, require_known
from fitpop.analysis._equilibria.newton import (
    Totals,
    at_rest,
    equilibrated,
    newton,
    rest_equations,
    trial_states,
)
from fitpop.analysis._field import Field, require_autonomous
from fitpop.analysis._inputs import single_member, value_range
from fitpop.model import Model, named_entries
from fitpop.solvers import ModelOrFit, Values, unpacked

# The share of the largest eigenvalue below which a real part counts as zero.
NEGLIGIBLE = 1e-11
_STARTS = 600
_MOST_EQUILIBRIA = 50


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

    def _summary(self) -> Summary:
        return Summary("Equilibrium", (_table([self]),))


@dataclass(frozen=True, eq=False, repr=False)
class Equilibria(Displayed):
    """A sequence of `Equilibrium`. `conserved` gives the value of each total, by its formula."""

    model: Model
    conserved: Mapping[str, float]
    warnings: tuple[Doubt, ...]
    _found: tuple[Equilibrium, ...]

    def __len__(self) -> int:
        return len(self._found)

    def __iter__(self) -> Iterator[Equilibrium]:
        return iter(self._found)

    def __getitem__(self, index: int) -> Equilibrium:
        return self._found[index]

    def to_frame(self) -> pd.DataFrame:
        """A row for each equilibrium: the states, kind, stable and eigenvalues."""
        rows = [[*each.state.values(), each.kind, each.stable, each.eigenvalues] for each in self]
        return pd.DataFrame(rows, columns=[*self.model.states, "kind", "stable", "eigenvalues"])

    def _summary(self) -> Summary:
        notes = [f"{total} stays at {number(value)}." for total, value in self.conserved.items()]
        for each in self:
            if len(each._points):
                varies = np.ptp(each._points, axis=0) > 1e-6 * np.abs(each._points).max(axis=0)
                notes.append(
                    f"The equilibria form a {each.kind}, along which "
                    f"{', '.join(np.array(self.model.states)[varies])} can vary. "
                    "The row shows one point of it; `linearise` examines any other."
                )
        tables = (_table(self._found),) if self._found else ()
        notes += [] if self._found else ["None was found."]
        return Summary(f"Equilibria of {self.model.name}", tables, (*notes, *self.warnings))


def equilibria(
    model: ModelOrFit,
    params: Values | None = None,
    initial: Values | None = None,
    *,
    within: Mapping[str, tuple[float, float]] | None = None,
) -> Equilibria:
    """Find the states of rest and their stability, by Newton's method from hundreds of starts.

    A search cannot prove that there are no more; `equilibrium_formulas` often can. The states of
    a flow model are kept from being negative.

    Args:
        model, params: As for `simulate`.
        initial: Sets the conserved totals, such as S + I + R. A model with none may go without.
        within: By state, the least and the greatest value to look for.
    """
    model, params, initial = unpacked(model, params, initial)
    require_autonomous(model, "equilibria")
    unknown = initial is None and model.example is None
    initial = dict.fromkeys(model.states, 1) if unknown else initial
    field, start = single_member(model, params, initial)
    totals = Totals.of(field, start)
    conserved = {_total_formula(model, row): float(row @ start) for row in totals.weights}
    if unknown and conserved:
        raise SettingError(f"{next(iter(conserved))} is conserved. Give initial= to set its value.")
    low, high = bounds(model, within)
    starts = trial_states(field, start, max(60, min(_STARTS, 200_000 // len(start) ** 2)))
    reach = 1e6 * np.abs(starts).max()
    spread = np.random.default_rng(0).random(starts.shape)
    boxed = np.isfinite(high - low)
    inside = low[boxed] + (high - low)[boxed] * spread[:, boxed]
    starts[:, boxed] = np.where(starts[:, boxed] == 0, 0, inside)
    corners = start.sum() * np.eye(len(start))
    points = newton(field, np.vstack([start, corners, starts]), totals)
    margin = 1e-9 * np.abs(points)
    allowed = (points >= low - margin) & (points <= high + margin) & (np.abs(points) < reach)
    points, hits = _distinct(points[allowed.all(axis=1) & at_rest(field, points, totals)])
    dimensions = _dimensions(field, points, totals)
    advice = f"Choose a region, as in within={{{model.states[0]!r}: (0, 10)}}."
    if (dimensions == 0).sum() > _MOST_EQUILIBRIA:
        raise SettingError(f"{model.name} has more than {_MOST_EQUILIBRIA} equilibria. {advice}")
    doubts: tuple[Doubt, ...] = ()
    # If several were each found from only one start, others were probably missed.
    if ((hits == 1) & (dimensions == 0)).sum() > 2:
        finding = f"{model.name} probably has more equilibria than these."
        doubts = (Doubt("more-equilibria", finding, advice),)
    found = [_classify(field, point, totals) for point in points[dimensions == 0]]
    found += _continua(field, points[dimensions > 0], dimensions[dimensions > 0], totals, start)
    found.sort(key=lambda each: (np.count_nonzero([*each.state.values()]), *each.state.values()))
    warn(doubts)
    return Equilibria(model, conserved, doubts, tuple(found))


def linearise(model: ModelOrFit, params: Values | None, state: Values) -> Equilibrium:
    """The Jacobian, the eigenvalues and the kind of one equilibrium, given to about six digits."""
    model, params, given = unpacked(model, params, state)
    require_autonomous(model, "equilibria")
    field, point = single_member(model, params, given)
    totals = Totals.of(field, point)
    if not at_rest(field, point[None], totals, tolerance=1e-5)[0]:
        slopes = zip(model.states, field.slopes(point[None])[0], strict=True)
        rates = ", ".join(f"{name}′ = {slope:.3g}" for name, slope in slopes)
        raise SettingError(
            f"That state is not at rest: {rates}. `equilibria` finds those that are."
        )
    return _classify(field, newton(field, point[None], totals)[0], totals)


def bounds(model: Model, within: object) -> tuple[Floats, Floats]:
    """The least and the greatest value of each state that `within` and the model allow."""
    low, high = np.full((2, len(model.states)), [[0 if model.flows else -np.inf], [np.inf]])
    ranges = named_entries("within", within or {}).items()
    each = [(s, ends) for key, ends in ranges for s in model._strata.entries([key], model.states)]
    for state, ends in each:
        require_known("state", [state], model.states)
        column = model.states.index(state)
        least, high[column] = value_range(f"The range of {state}", ends)
        low[column] = max(low[column], least)
        if high[column] <= low[column]:
            raise SettingError(f"The range of {state} must reach above 0, as a flow's states do.")
    return low, high


def is_complex(eigenvalues: Any) -> Bools:
    """Rounding splits a repeated real eigenvalue into a pair, by about its own square root."""
    return np.asarray(np.abs(eigenvalues.imag) > 1e-6 * np.abs(eigenvalues))


def _classify(field: Field, state: Floats, totals: Totals) -> Equilibrium:
    """The equilibrium at `state`, taken on its own."""
    named = dict(zip(field.model.states, (state + 0.0).tolist(), strict=True))
    perturbed = state * (1 + 1e-7 * np.linspace(1, 2, len(state)))
    jacobians = field.jacobian(np.array([state, perturbed]))
    reduced, nearby = totals.reduce(jacobians)
    if not np.isfinite(jacobians).all():
        undefined = np.full(len(reduced), np.nan + 0j)
        return Equilibrium(named, "degenerate", None, undefined, jacobians[0])
    values = np.linalg.eigvals(reduced).astype(complex)
    values = np.where(is_complex(values), values, values.real)
    values.real[np.abs(values.real) <= NEGLIGIBLE * np.abs(values).max(initial=0)] = 0
    # A double root is found only roughly. Its determinant changes under a small perturbation.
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


def _table(equilibria: Sequence[Equilibrium]) -> pd.DataFrame:
    rows = []
    for each in equilibria:
        stability = {True: "stable", False: "unstable", None: "undecided"}[each.stable]
        if each._repelling.any() and not each._repelling.all():
            stability = "unstable in part"
        eigenvalues = "; ".join(
            number(value.real) + (f" ± {number(value.imag)}i" if value.imag else "")
            for value in each.eigenvalues
            if not value.imag < 0
        )
        rows.append([*map(number, each.state.values()), each.kind, stability, eigenvalues])
    return pd.DataFrame(rows, columns=[*equilibria[0].state, "kind", "stability", "eigenvalues"])


def _total_formula(model: Model, weights: Floats) -> str:
    terms = [
        f"{'-' if weight < 0 else '+'} {abs(weight):.10g} * {state}".replace(" 1 * ", " ")
        for state, weight in zip(model.states, weights, strict=True)
        if weight
    ]
    return " ".join(terms).removeprefix("+ ")


def _same(points: Floats, point: Floats) -> Bools:
    sizes = np.maximum(np.abs(points), np.abs(point))
    allowed = 1e-6 * sizes + 1e-9 * sizes.max(axis=1, keepdims=True)
    return np.asarray((np.abs(points - point) <= allowed).all(axis=1))


def _distinct(points: Floats) -> tuple[Floats, Ints]:
    """One of each, and how often it occurs. Of near duplicates, the one with more exact zeros."""
    left = points[np.argsort(np.count_nonzero(points, axis=1), kind="stable")]
    kept, hits = [], []
    while len(left):
        kept.append(left[0])
        duplicates = _same(left, left[0])
        hits.append(duplicates.sum())
        left = left[~duplicates]
    return np.array(kept).reshape(-1, points.shape[1]), np.array(hits, dtype=np.int64)


def _dimensions(field: Field, points: Floats, totals: Totals) -> Ints:
    """In how many directions each point has other equilibria right beside it."""
    scaled, _, columns = equilibrated(rest_equations(field, points, totals)[1], points)
    _, singular, directions = np.linalg.svd(scaled)
    owner, which = np.nonzero(singular < 1e-9)
    steps = directions[owner, which] * columns[owner]
    steps *= 1e-3 / np.abs(steps / columns[owner]).max(axis=1, keepdims=True)
    beside = newton(field, points[owner] + steps, totals)
    moved = np.abs((beside - points[owner]) / columns[owner]).max(axis=1)
    continues = at_rest(field, beside, totals) & (moved > 3e-4) & (moved < 3e-3)
    return np.bincount(owner[continues], minlength=len(points))


def _continua(
    field: Field, points: Floats, dimensions: Ints, totals: Totals, start: Floats
) -> Iterator[Equilibrium]:
    """One entry for each line or surface. They are told apart by which states are zero on them."""
    while len(points):
        present = points != 0
        widest = present[present.sum(axis=1).argmax()]
        joins = ~(present & ~widest).any(axis=1)
        group, dimension = points[joins], np.median(dimensions[joins])
        points, dimensions = points[~joins], dimensions[~joins]
        group = group[np.argsort(group[:, np.ptp(group, axis=0).argmax()])]
        each = [_classify(field, point, totals) for point in group]
        repelling = np.array([point.stable is False for point in each])
        # The simplest point stands for all, and of those the nearest to the start.
        order = np.lexsort((np.abs(group - start).sum(axis=1), np.count_nonzero(group, axis=1)))
        yield replace(
            each[order[0]],
            kind="line" if dimension < 2 else "surface",
            stable=False if repelling.all() else None,
            _points=group,
            _repelling=repelling,
        )
