"""Coordinates without bounds for the parameters, some of which may be held where they are."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from fitpop._core.arrays import Bools, Floats, Ints
from fitpop.likelihood import Objective, Part
from fitpop.model import Expression
from fitpop.parameters import Coordinates

# A search starts within this many log-units of the problem's own start, since further out, as
# towards a bound, the likelihood may be too level to show the way.
_NEAR = 3.0
# The sd of a coordinate that no standard error speaks for.
UNKNOWN = 0.7


@dataclass(frozen=True, eq=False)
class Transform:
    """A place is a vector u of logarithms, logits, and parameters over their sizes.

    Attributes:
        held: The value of each parameter that does not follow u, and NaN for the others.
        constraint: A quantity, its value, and the parameter that is solved for to give it that.
    """

    objective: Objective
    coordinates: Coordinates
    sizes: Floats
    held: Floats
    constraint: tuple[Expression, float, int] | None = None

    @classmethod
    def of(cls, objective: Objective, near: Floats, bounds: Floats | None = None) -> "Transform":
        lower, upper = np.array([objective.lower, objective.upper] if bounds is None else bounds)
        # A parameter that is itself the spread of some noise is positive, whatever its bounds.
        spreads = [spread.text for one in objective.series for spread in one.spreads]
        lower[np.isin(objective.names, spreads) & (lower < 0)] = 0
        coordinates, sizes = Coordinates(lower, upper), np.abs([near, objective.start])
        sizes = np.where(coordinates.warped | ~sizes.any(axis=0), 1, sizes.max(axis=0))
        return cls(objective, coordinates, sizes, np.full(len(near), np.nan))

    @property
    def moving(self) -> Ints:
        is_moving = np.isnan(self.held)
        if self.constraint:
            is_moving[self.constraint[2]] = False
        return np.flatnonzero(is_moving)

    @property
    def supports(self) -> list[Ints]:
        """For each group, the parameters that move its likelihood."""
        found = []
        for part in self.objective.parts:
            places = part.places
            if self.constraint and self.constraint[2] in places:
                used = np.isin(self.objective.names, self.constraint[0].names)
                places = np.union1d(places, np.flatnonzero(used))
            found.append(np.intersect1d(places, self.moving))
        return found

    def of_part(self, part: Part) -> "Transform":
        """For one group's own parameters, with no constraint."""
        at, whole = part.places, self.coordinates
        coordinates = Coordinates(whole.lower[at], whole.upper[at])
        return Transform(part.objective, coordinates, self.sizes[at], self.held[at])

    def holding(self, at: int, value: float) -> "Transform":
        """NaN lets the parameter go."""
        held = self.held.copy()
        held[at] = value
        return replace(self, held=held)

    def place(self, x: Floats) -> Floats:
        """It is infinite on a bound."""
        inside = np.clip(x, self.coordinates.lower, self.coordinates.upper)
        with np.errstate(all="ignore"):
            return np.asarray(self.coordinates.free(inside[None])[0] / self.sizes)

    def entry(self, x: Floats, is_sure: Any) -> Floats:
        """The place of x, where what is on a bound or not `is_sure` is kept near the start."""
        lower, upper, start = self.coordinates.lower, self.coordinates.upper, self.objective.start
        margin = 0.1 * np.minimum(upper - lower, np.maximum(np.abs(start), 1))
        start = np.where(start <= lower, lower + margin, start)
        home, u = self.place(np.where(start >= upper, upper - margin, start)), self.place(x)
        near = np.clip(u, home - _NEAR, home + _NEAR)
        return np.where(
            is_sure & np.isfinite(u), u, np.where(x == self.objective.start, home, near)
        )

    def spread_of(self, covariance: pd.DataFrame, x: Floats) -> tuple[Floats, Bools]:
        """A fit's covariance after the transform, and what it holds to within a few log-units."""
        names = list(self.objective.names)
        with np.errstate(all="ignore"):
            slopes = self.slopes(self.place(x))
            spread = covariance.reindex(index=names, columns=names).to_numpy()
            spread = spread / np.outer(slopes, slopes)
        is_sure = spread.diagonal() < 4
        return np.where(is_sure & is_sure[:, None], spread, UNKNOWN**2 * np.eye(len(x))), is_sure

    def points(self, places: Floats) -> Floats:
        """The parameters for each row. A row is NaN if the constraint cannot be met there."""
        return self._natural(self.solved(places))[0]

    def slopes(self, u: Floats) -> Floats:
        """Of each parameter, by its own coordinate."""
        return np.asarray(self._natural(u[None])[1][0])

    def solved(self, places: Floats) -> Floats:
        """The places, moved onto the constraint by Newton's method."""
        if self.constraint is None:
            return places
        (quantity, value, at), places = self.constraint, places.copy()
        seed = {self.objective.names[at]: 1.0}
        for _ in range(60):
            x, slopes = self._natural(places)
            known = self.objective.named(x)
            with np.errstate(all="ignore"):
                step = (value - quantity.evaluate(known)) / quantity.differentiate(known, seed)
                step = np.ravel(step) / slopes[:, at]
            places[:, at] += np.nan_to_num(step).clip(-1, 1)
            if not (np.abs(step) > 1e-9).any():
                break
        places[~(np.abs(step) < 1e-6)] = np.nan
        return places

    def _natural(self, places: Floats) -> tuple[Floats, Floats]:
        with np.errstate(all="ignore"):
            x, log_slopes = self.coordinates.natural(places * self.sizes)
        return np.where(np.isnan(self.held), x, self.held), np.exp(log_slopes) * self.sizes
