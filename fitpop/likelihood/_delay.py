"""Counts of events to counts of reports, by convolution with a gamma distribution."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from fitpop._core.arrays import Floats
from fitpop._core.differences import slope_at
from fitpop._core.limits import require_room
from fitpop.model import Expression

# A delay with a smaller sd, as a share of its mean, is a plain shift.
_SHARPEST = 1e-6


class GammaDelay(NamedTuple):
    """Events are counted in cells of time about `cell` long, and spread evenly within each."""

    mean: Expression
    sd: Expression
    cell: float

    @property
    def names(self) -> tuple[str, ...]:
        return (*self.mean.names, *self.sd.names)


class Convolution:
    """A delay laid over the cells from `t0` on, for windows from `opens` to `closes`.

    Attributes:
        edges: Where the cells begin and end. The last may be short.
    """

    def __init__(
        self, delay: GammaDelay, t0: float, opens: Floats, closes: Floats, step: float | None
    ) -> None:
        """Cells hold a whole number of a solver's fixed `step`."""
        self.delay, self._rows = delay, len(closes)
        self._cell = cell = delay.cell if step is None else step * max(delay.cell // step, 1)
        reach, widths = ((closes - t0) / cell).round(9), ((closes - opens) / cell).round(9)
        self._begun = np.ceil(reach).astype(int).clip(min=1)
        require_room(128 * int(self._begun.max()))
        self.edges = np.append(t0 + cell * np.arange(self._begun.max()), closes.max())
        self._stretch = cell / np.diff(self.edges)
        # Rows that lie alike among the cells share their weights, as regular rows all do.
        alike = np.column_stack([(self._begun - reach).round(9), widths])
        self._kinds, kind = np.unique(alike, axis=0, return_inverse=True)
        self._of_kind = [np.flatnonzero(kind.ravel() == at) for at in range(len(self._kinds))]

    def reported(
        self, counts: Floats, values: Mapping[str, Any], seeds: Mapping[str, Floats] | None = None
    ) -> Floats:
        """From counts by row, cell and member, to reports by row, window and member.

        Rows after the first are derivatives, in the directions of `seeds`.
        """
        counts = np.ascontiguousarray(counts.transpose(0, 2, 1)) * self._stretch
        mean, sd = (np.reshape(one.evaluate(values), (-1, 1)) for one in self.delay[:2])
        found = self._summed(counts, mean, sd, None)
        for at, part in enumerate((self.delay.mean, self.delay.sd) if seeds else ()):
            if seeds and seeds.keys() & part.names:
                rates = np.reshape(part.differentiate(values, seeds), (-1, 1, 1))
                found[1:] += rates * self._summed(counts[:1], mean, sd, at)
        return found

    def _summed(self, counts: Floats, mean: Floats, sd: Floats, by: int | None) -> Floats:
        """The reports, or their slope `by` the mean (0) or the sd (1)."""
        found = np.empty((len(counts), self._rows, counts.shape[1]))
        with np.errstate(all="ignore"):
            mean, sd = np.where(mean > 0, mean, np.nan) / self._cell, sd / self._cell
            sd = np.where(sd >= 0, np.maximum(sd, _SHARPEST * mean), np.nan)
            for (early, width), rows in zip(self._kinds, self._of_kind, strict=True):
                lags = np.arange(self._begun[rows].max(), -1, -1) - early
                weights = _weights(lags, width, mean, sd, by) / (1 if by is None else self._cell)
                for row, cells in zip(rows, self._begun[rows], strict=True):
                    found[:, row] = np.vecdot(counts[..., :cells], weights[:, -cells:])
        return found


def _weights(lags: Floats, width: float, mean: Floats, sd: Floats, by: int | None) -> Any:
    """The share of each cell's events that is reported in a window, by member and cell.

    `lags` run from each edge of the cells to the window's close. The unit of time is a cell.
    """
    if by == 0:
        scale = np.minimum(mean, np.maximum(sd, 1))
        return slope_at(lambda x: _weights(lags, width, x, sd, None), mean, scale)
    if by == 1:
        return slope_at(lambda x: _weights(lags, width, mean, x, None), sd, sd)
    closing = _excess(lags, mean, sd)
    if width == math.floor(width) and width < len(lags):
        recent = _excess(lags[-int(width) :] - width, mean, sd)
        opening = np.concatenate([closing[:, int(width) :], recent], axis=1)
    else:
        opening = _excess(lags - width, mean, sd)
    # The integral of the distribution function is that of a plain shift, plus the excess.
    shifted = np.minimum(lags[:-1] - mean, width) - np.maximum(lags[1:] - mean, 0)
    return np.maximum(np.maximum(shifted, 0) - np.diff(closing - opening), 0)


def _excess(x: Floats, mean: Floats, sd: Floats) -> Any:
    """E max(x − D, 0) − max(x − mean, 0), from the nearer tail, so that it keeps its digits."""
    shape, scaled = np.broadcast_arrays((mean / sd) ** 2, np.maximum(x, 0) * mean / sd**2)
    late, tails = scaled > shape, np.empty((2, *shape.shape))
    for tail, power in zip(tails, (shape, shape + 1), strict=True):
        tail[~late] = special.gammainc(power[~late], scaled[~late])
        tail[late] = -special.gammaincc(power[late], scaled[late])
    return x * tails[0] - mean * tails[1]
