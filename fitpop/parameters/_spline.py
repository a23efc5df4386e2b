"""The penalised spline of a `Smooth` parameter (Eilers and Marx 1996, with first differences)."""

import math
from dataclasses import dataclass, field, replace

import numpy as np

from fitpop._core import limits
from fitpop._core.arrays import Floats, Ints
from fitpop._core.errors import SettingError
from fitpop.model import Shape
from fitpop.parameters._keys import COEFFICIENT, Key
from fitpop.parameters._param import Param
from fitpop.parameters._penalty import RandomEffect
from fitpop.parameters._piecewise import Piecewise

# What each of four neighbouring B-splines adds to each power of the share of a piece gone by.
_BASIS = np.array([[1, -3, 3, -1], [4, 0, -6, 3], [1, 3, 3, -3], [0, 0, 0, 1]]) / 6
# Knots are a week of daily rows apart, but short data get more, and very long data fewer.
_ROWS_A_PIECE, _ENOUGH_PIECES, _MOST_PIECES = 7, 20, 400
_MOST_PIECES_A_PERIOD = 26
# In logarithms, from one row to the next. Over a week of daily rows it comes to 0.16.
_USUAL_STEP = 0.06


@dataclass(frozen=True, eq=False, kw_only=True)
class Spline(Piecewise):
    """The logarithm of the curve, on knots that are `spacing` apart.

    As a prior, the penalty says that neighbouring coefficients differ by a normal step. After the
    last knot that random walk goes on, in the steps named `future`.
    """

    name: str
    spacing: float
    period: float | None
    usual_step: float
    smoothness: float | None = None
    # The time on the calendar's clock at which this group's own is at 0.
    lag: float = 0.0
    future: tuple[str, ...] = field(default=())

    @classmethod
    def over(
        cls,
        name: str,
        level: float,
        period: float | None,
        start: float,
        times: Floats,
        spacing: float | None,
    ) -> "Spline":
        """The spline for data at `times`, of a model that runs from `start`."""
        span, gaps = times[-1] - start, np.diff(times)
        if not span > 0:
            raise SettingError(f"{name} cannot be Smooth, as all the data are at the start.")
        gap = float(np.median(gaps)) if gaps.size else span
        if period is None:
            rows = span / gap
            stride = max(
                min(round(rows / _ENOUGH_PIECES), _ROWS_A_PIECE), 1, math.ceil(rows / _MOST_PIECES)
            )
            spacing = spacing or (gap * stride if rows >= 3 else span / 3)
            pieces = _checked_count(name, math.ceil(span / spacing - 1e-9))
            count, begins = pieces + 3, times[-1] - spacing * np.arange(pieces, -1, -1)
        else:
            count = int(np.clip(round(period / gap / 2), 6, _MOST_PIECES_A_PERIOD))
            count = _checked_count(name, max(round(period / spacing), 4)) if spacing else count
            spacing, begins = period / count, np.array([start])
        keys = tuple(Key(name, COEFFICIENT, index) for index in range(count))
        names = tuple(key.name for key in keys)
        scalars = dict.fromkeys(names, Param(level))
        spline = cls(
            Shape(3, logged=True), begins, None, names, None, scalars,
            keys=keys, name=name, spacing=spacing, period=period,
            usual_step=_USUAL_STEP * math.sqrt(spacing / gap),
        )  # fmt: skip
        if period is not None:
            return spline.until(times[-1])
        weights = spline._weights(np.arange(len(begins)))
        weights[:, -1] = 0
        weights[-3:, -1, 0] = _BASIS[:3, 0]
        return replace(spline, weights=weights)

    def effect(self, places: Ints) -> RandomEffect:
        """The steps between neighbouring coefficients, which are at these places in `x`."""
        first, second = places, np.roll(places, 1)
        kept = slice(1 if self.period is None else 0, None)
        return RandomEffect(
            first[kept], second[kept], len(places) - 1, self.usual_step, self.smoothness, True
        )

    def shifted(self, lag: float) -> "Spline":
        """On the clock of a group that starts `lag` later."""
        assert isinstance(self.begins, np.ndarray)
        return replace(self, begins=self.begins - lag, lag=lag)

    def until(self, end: float) -> "Spline":
        """The spline with pieces up to `end`. Future steps are linear between the knots."""
        assert isinstance(self.begins, np.ndarray)
        limits.require_room(int(4 * len(self.levels) * (end - self.begins[0]) / self.spacing))
        if self.period is not None:
            first = math.floor((self.begins[0] + self.lag) / self.spacing + 1e-9)
            places = np.arange(first, math.floor((end + self.lag) / self.spacing) + 1)
            return replace(
                self, begins=places * self.spacing - self.lag, weights=self._weights(places)
            )
        assert self.weights is not None
        steps = max(math.ceil((end - self.begins[-1]) / self.spacing - 1e-9), 0)
        limits.require_room(100 * steps**2)
        future = tuple(f"{self.name}[+{step + 1}]" for step in range(steps))
        weights = np.pad(self.weights, ((0, 0), (0, steps), (0, 0)), "edge")
        walk = np.zeros((steps, *weights.shape[1:]))
        walk[:, -steps - 1 :, 0] = np.triu(np.ones((steps, steps + 1)), 1)
        walk[:, -steps - 1 :, 1] = np.eye(steps, steps + 1) / self.spacing
        return replace(
            self,
            begins=np.append(self.begins, self.begins[-1] + self.spacing * np.arange(1, steps + 1)),
            levels=self.levels + future,
            weights=np.concatenate([weights, walk]),
            scalars={**self.scalars, **dict.fromkeys(future, 0.0)},
            future=self.future + future,
        )

    def _weights(self, places: np.ndarray) -> Floats:
        weights = np.zeros((len(self.levels), len(places), 4))
        for offset, row in enumerate(_BASIS / self.spacing ** np.arange(4)):
            weights[(places + offset) % len(self.levels), np.arange(len(places))] = row
        return weights


def _checked_count(name: str, pieces: int) -> int:
    if pieces > 2 * _MOST_PIECES:
        raise SettingError(
            f"The spacing of {name} gives {pieces:,} knots, above the limit of "
            f"{2 * _MOST_PIECES:,}. Space them further apart."
        )
    return pieces
