"""The objective around a fit, over one parameter or two, on a grid that resolves a thin valley."""

import functools
import itertools
import math
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fitpop._core.arrays import Floats
from fitpop.fitting import Fit
from fitpop.problem._wording import shown_parameters

# The view reaches this many standard errors from the fit, and further if a path does.
_REACH = 3.5
# The close view shows this many of the valley's widths on each side of it.
_STRIP = 8
# Points along each side of a grid: the most that can be evaluated in about _SECONDS.
_SIDES = (81, 41, 21, 11)
_SECONDS = 2.0
_VALUES_AT_ONCE = 2_000_000


class Surface(NamedTuple):
    """Grids of two parameters, and of the objective."""

    first: Floats
    second: Floats
    values: Floats


class Valley:
    """A slice through `best` along one or two parameters. The others keep their values.

    With two, the valley's axis is the line through `best` along which the second parameter makes
    up for a change in the first. It has the gradient `slope`, and the valley is `width` wide.
    """

    def __init__(self, best: Fit, paths: Sequence[Floats], names: Sequence[str] | None) -> None:
        """`paths` have a column for each parameter. By default, `names` are the most confounded."""
        self.best, self.objective = best, best._objective
        self.unit = self.objective.unit(best.objective)
        information = np.nan_to_num(self.objective.linearise(best._x).curvature / self.unit)
        known = self.objective.names
        shown = [known.index(name) for name in shown_parameters(best.problem) or known]
        pair = [shown[at] for at in _most_correlated(information[np.ix_(shown, shown)])]
        self.places = [known.index(name) for name in names] if names else pair
        self.names = [known[place] for place in self.places]
        self.centre = best._x[self.places]
        self.lower = self.objective.lower[self.places]
        self.upper = self.objective.upper[self.places]
        seen = np.vstack([best._x, *paths])[:, self.places]
        size = np.maximum(np.abs(self.centre), np.ptp(seen, axis=0))
        size[size == 0] = 1
        # Damped, so that where the data say nothing the view is as large as the parameter.
        matrix = information[np.ix_(self.places, self.places)] + np.diag((_REACH / size) ** 2)
        matrix += 1e-12 * np.diag(matrix.diagonal())
        self.slope = float(-matrix[0, -1] / matrix[-1, -1])
        self.width = float(matrix[-1, -1] ** -0.5)
        reach = _REACH * np.sqrt(np.linalg.inv(matrix).diagonal())
        self._near = [self.centre - reach, self.centre + reach]
        self._ends = np.array([path[-1, self.places] for path in paths])
        self.low, self.high = self._window([seen, *self._near])

    def across(self, first: Floats, second: Floats) -> Floats:
        """How far the second parameter lies from the valley's axis."""
        return np.asarray(second - self.centre[1] - self.slope * (first - self.centre[0]))

    def line(self) -> tuple[Floats, Floats]:
        """With one parameter: its values, and the objective at each."""
        values = np.union1d(np.linspace(self.low, self.high, 4 * self._side), self.centre)
        return values, self._objective_at(values[:, None])

    def plane(self) -> Surface:
        """With two: the rectangle that holds every path."""
        return self._surface(self.low, self.high, math.inf)

    def strip(self) -> Surface:
        """With two: the valley's floor, near the best point and other searches' ends on it."""
        depth = _STRIP * self.width
        on_floor = self._ends[np.abs(self.across(*self._ends.T)) < depth]
        low, high = self._window([on_floor, *self._near])
        low[1], high[1] = self.lower[1], self.upper[1]
        return self._surface(low, high, depth)

    def _window(self, points: Sequence[Floats]) -> tuple[Floats, Floats]:
        rows = np.vstack(points)
        margin = 0.06 * np.ptp(rows, axis=0)
        low, high = rows.min(axis=0) - margin, rows.max(axis=0) + margin
        return np.maximum(low, self.lower), np.minimum(high, self.upper)

    def _surface(self, low: Floats, high: Floats, depth: float) -> Surface:
        """The part of a rectangle that is within `depth` of the axis."""
        along = np.union1d(np.linspace(low[0], high[0], self._side), self.centre[:1])
        axis = self.centre[1] + self.slope * (along - self.centre[0])
        # An even grid would show a thin valley as a string of beads. This one crowds into it.
        bottom, top = np.arcsinh(
            np.clip([low[1] - axis, high[1] - axis], -depth, depth) / self.width
        )
        second = axis + self.width * np.sinh(np.linspace(bottom, top, self._side))
        second = second.clip(low[1], high[1])
        first = np.broadcast_to(along, second.shape)
        values = self._objective_at(np.column_stack([first.ravel(), second.ravel()]))
        return Surface(first, second, values.reshape(second.shape))

    @functools.cached_property
    def _side(self) -> int:
        probes = np.linspace(self.low, self.high, 16)
        self._objective_at(np.tile(self.centre, (len(probes), 1)))  # This may have to compile.
        began = time.process_time()
        self._objective_at(probes)
        each = (time.process_time() - began) / len(probes)
        return next((side for side in _SIDES if side**2 * each <= _SECONDS), _SIDES[-1])

    def _objective_at(self, chosen: Floats) -> Floats:
        """It is NaN where the model fails."""
        points = np.tile(self.best._x, (len(chosen), 1))
        points[:, self.places] = chosen
        states = len(self.best.problem.model.states)
        each = self.objective.observations + max(map(len, self.objective.grids)) * states
        batches = np.array_split(
            points, min(1 + len(points) * each // _VALUES_AT_ONCE, len(points))
        )
        values = np.concatenate([self.objective.values(batch) for batch in batches])
        return np.where(np.isfinite(values), values, np.nan)


def _most_correlated(information: Floats) -> list[int]:
    """The two parameters that are most correlated while the others are held."""
    roots = np.sqrt(np.maximum(information.diagonal(), 1e-300))
    correlation = np.abs(information / roots / roots[:, None])
    pairs = itertools.combinations(range(len(roots)), 2)
    return list(max(pairs, key=lambda pair: correlation[pair], default=(0,)))
