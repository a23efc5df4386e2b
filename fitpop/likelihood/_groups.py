"""Groups that do not mix: the sum of their objectives, each over its own part of the vector."""

import copy
import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import numpy as np

from fitpop._core.arrays import Floats
from fitpop._core.doubts import Doubt, by_groups
from fitpop._core.errors import SettingError
from fitpop.likelihood._curvature import sparse_matrix
from fitpop.likelihood._objective import Local, Objective, Part
from fitpop.likelihood._path import SumOfSquares
from fitpop.likelihood._predictor import Predictor
from fitpop.likelihood._series import Series
from fitpop.parameters import GroupLayout, in_group


class Groups(Objective):
    """`series` has every group's, one group after another, under the names of the whole."""

    layout: GroupLayout

    def __init__(self, parts: Sequence[Part], layout: GroupLayout) -> None:
        self._parts = tuple(parts)
        self._lay_out(self._all_series(), layout)
        self.has_process_noise = parts[0].objective.has_process_noise
        self._places = np.concatenate([part.places for part in parts])
        self._owners = np.repeat(np.arange(len(parts)), [len(part.places) for part in parts])
        self._rows = np.concatenate([np.repeat(p.places, len(p.places)) for p in parts])
        self._columns = np.concatenate([np.tile(p.places, len(p.places)) for p in parts])
        # The last point and its groups' terms, as many checks move one group's parameter alone.
        self._last: tuple[Floats, list[Local]] | None = None

    @property
    def parts(self) -> tuple[Part, ...]:
        return self._parts

    @property
    def predictor(self) -> Predictor:  # type: ignore[override]
        raise SettingError(
            f"This takes one group at a time. Give it fit.group({self._parts[0].label!r})."
        )

    @property
    def solver(self) -> Any:
        return self._parts[0].objective.solver

    def at(self, values: Mapping[str, Any], members: int) -> Floats:
        return np.asarray(sum(_at(p.objective, p.own(values), members) for p in self._parts))

    def _linearise(self, x: Floats) -> Local:
        last = self._last
        if last is None:
            terms, moved = [Local(x, 0.0, x, x)] * len(self._parts), np.arange(len(self._parts))
        else:
            terms, moved = list(last[1]), np.unique(self._owners[(x != last[0])[self._places]])
        parts = [self._parts[at] for at in moved]
        found = self._parts[0].objective._linearise_each(
            [part.objective for part in parts], [x[part.places] for part in parts]
        )
        for at, term in zip(moved, found, strict=True):
            terms[at] = term
        self._last, size = (x.copy(), terms), len(x)
        gradient = np.bincount(self._places, np.concatenate([t.gradient for t in terms]), size)
        entries = np.concatenate([term.curvature.ravel() for term in terms])
        if self.layout.is_dense:
            flat = np.bincount(self._rows * size + self._columns, entries, size * size)
            curvature = flat.reshape(size, size)
        else:
            curvature = sparse_matrix(entries, self._rows, self._columns, (size, size))
        return Local(x, sum(term.value for term in terms), np.asarray(gradient, float), curvature)

    def explain(self, values: Mapping[str, Any]) -> str:
        for part in self._parts:
            own, objective = part.own(values), part.objective
            x = np.array([own[name] for name in objective.names], dtype=float)
            has_slopes = len(x) and not self.by_particles
            if math.isinf(objective.at(own, 1)[0] + (has_slopes and objective.linearise(x).value)):
                return f"In group {part.label!r}, counting its own rows: " + objective.explain(own)
        return "A pooled parameter is on a bound, or a prior rules these values out."

    def of_constants(self, x: Floats) -> float:
        return sum(part.objective.of_constants(x[part.places]) for part in self._parts)

    def draw(self, x: Floats, rng: np.random.Generator) -> list[Floats]:
        return [one for part in self._parts for one in part.objective.draw(x[part.places], rng)]

    def means(self, values: Mapping[str, Any], members: int = 1) -> list[Floats]:
        return [one for p in self._parts for one in p.objective.means(p.own(values), members)]

    def for_noise(self, values: Mapping[str, Any]) -> list[Mapping[str, Any]]:
        return [
            {part.names.get(name, name): value for name, value in known.items()}
            for part in self._parts
            for known in part.objective.for_noise(part.own(values))
        ]

    def doubts(self, x: Floats) -> tuple[Doubt, ...]:
        return by_groups({p.label: p.objective.doubts(x[p.places]) for p in self._parts})

    def as_independent(self, x: Floats) -> list[tuple[Series, Floats, Mapping[str, Any]]]:
        if not self.has_process_noise:
            return super().as_independent(x)
        found = [one for p in self._parts for one in p.objective.as_independent(x[p.places])]
        return [
            (replace(own, label=whole.label), mean, known)
            for whole, (own, mean, known) in zip(self.series, found, strict=True)
        ]

    def with_observed(self, observed: Sequence[Floats]) -> Self:
        left = iter(observed)
        return self._with_parts(lambda one: one.with_observed([next(left) for _ in one.series]))

    def for_marginal(self) -> Self:
        return self._with_parts(lambda one: one.for_marginal())

    def with_solver(self, solver: Any) -> Self:
        return self._with_parts(lambda one: one.with_solver(solver))

    def at_half_step(self) -> Self | None:
        halved = {id(part.objective): part.objective.at_half_step() for part in self._parts}
        if not any(halved.values()):
            return None
        return self._with_parts(lambda one: halved[id(one)] or one)

    def _with_parts(self, change: Callable[[Objective], Objective]) -> Self:
        changed = copy.copy(self)
        changed._parts = tuple(p._replace(objective=change(p.objective)) for p in self._parts)
        changed.series, changed._last = changed._all_series(), None
        return changed

    def _all_series(self) -> tuple[Any, ...]:
        return tuple(
            replace(
                one,
                label=in_group(one.label, part.label),
                spreads=tuple(spread.renamed(part.names) for spread in one.spreads),
            )
            for part in self._parts
            for one in part.objective.series
        )


class GroupSquares(Groups, SumOfSquares):
    """One σ holds for all groups."""

    draw = SumOfSquares.draw


def _at(objective: Objective, values: dict[str, Any], members: int) -> Floats:
    """Members that this group cannot tell from the last one are solved once."""
    columns = {name: value for name, value in values.items() if np.ndim(value)}
    if members == 1 and columns:
        return objective.at(values, 1)
    is_solved = np.arange(members) == members - 1
    for column in columns.values():
        is_solved |= column[:, 0] != column[-1, 0]
    chosen = {name: column[is_solved] for name, column in columns.items()}
    found = objective.at(values | chosen, int(is_solved.sum()))
    every = np.full(members, found[-1])
    every[is_solved] = found
    return every
