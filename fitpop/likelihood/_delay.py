"""Counts of events to counts of reports, by convolution with the distribution of a delay."""

import functools
import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special

from fitpop._core.arrays import Floats
from fitpop._core.differences import slope_at
from fitpop._core.limits import require_room
from fitpop.model import Expression
from fitpop.solvers import Seeds

# A delay with a smaller sd, as a share of its mean, is a plain shift.
_SHARPEST = 1e-6


@dataclass(frozen=True, eq=False)
class Lag:
    """A gamma delay, whose `parts` are its mean and sd. Methods take their values as `args`.

    Attributes:
        cell: Events are counted in cells of time about this long, and spread evenly within each.
        has_past: Whether events before the start, in a steady state, are reported too.
    """

    parts: tuple[Expression, ...]
    text: str
    cell: float
    has_past: bool

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(name for part in self.parts for name in part.names)

    @property
    def identity(self) -> tuple[object, ...]:
        return tuple(part.text for part in self.parts) + ("past",) * self.has_past

    def args(self, values: Mapping[str, Any]) -> list[Floats]:
        """Each as a column, by member."""
        return [np.reshape(part.evaluate(values), (-1, 1)) for part in self.parts]

    def mean(self, args: list[Floats]) -> Floats:
        return np.where(args[0] > 0, args[0], np.nan)

    def excess(self, x: Floats, args: list[Floats]) -> Any:
        """E max(x − D, 0) − max(x − mean, 0), from the nearer tail, so that it keeps its digits."""
        mean, sd = self.mean(args), self._sd(args)
        shape, scaled = np.broadcast_arrays((mean / sd) ** 2, np.maximum(x, 0) * mean / sd**2)
        late, tails = scaled > shape, np.empty((2, *shape.shape))
        for tail, power in zip(tails, (shape, shape + 1), strict=True):
            tail[~late] = special.gammainc(power[~late], scaled[~late])
            tail[late] = -special.gammaincc(power[late], scaled[late])
        return x * tails[0] - mean * tails[1]

    def slope(self, of: Callable[[list[Floats]], Any], args: list[Floats], by: int) -> Any:
        args, scale = self._smooth_over(args, by)
        return slope_at(lambda x: of([*args[:by], x, *args[by + 1 :]]), args[by], scale)

    def moving(self, values: Mapping[str, Any], seeds: Seeds) -> Iterator[tuple[int, Floats]]:
        """Each part that moves with `seeds`, and its rates as a column."""
        for at, part in enumerate(self.parts):
            if seeds and seeds.keys() & part.names:
                yield at, np.reshape(part.differentiate(values, seeds), (-1, 1))

    def pending(
        self, ages: Floats, widths: Floats, values: Mapping[str, Any], seeds: Seeds
    ) -> Floats:
        """What is not yet reported of one event per unit of time, from `ages` to `widths` older.

        It is by member, row and age. Rows after the first are derivatives.
        """

        def of(args: list[Floats]) -> Any:
            shifted = np.clip(self.mean(args) - ages, 0, widths)
            return shifted + self.excess(ages, args) - self.excess(ages + widths, args)

        args = self.args(values)
        with np.errstate(all="ignore"):
            found = np.clip(of(args), 0, widths)[:, None]
            slopes = [rates * self.slope(of, args, at) for at, rates in self.moving(values, seeds)]
        return np.concatenate([found, np.sum(slopes, axis=0)[None]], axis=1) if slopes else found

    def _sd(self, args: list[Floats]) -> Floats:
        return np.where(args[1] >= 0, np.maximum(args[1], _SHARPEST * args[0]), np.nan)

    def _smooth_over(self, args: list[Floats], by: int) -> tuple[list[Floats], Any]:
        mean, sd = args[0], self._sd(args)
        return [mean, sd], sd if by else np.minimum(mean, np.maximum(sd, self.cell))


@dataclass(frozen=True, eq=False)
class Tabled(Lag):
    """A delay that is one of `lags`, with these `masses`.

    If they are estimates, its `parts` are standard normal errors. Each scales the steps in the
    logarithm of the distribution function, by its row of `loadings`.
    """

    lags: Floats
    masses: Floats
    loadings: Floats

    @property
    def identity(self) -> tuple[object, ...]:
        tables = (one.round(9).tolist() for one in (self.lags, self.masses, self.loadings))
        return (*super().identity, *tables)

    def mean(self, args: list[Floats]) -> Floats:
        return self._masses(args) @ self.lags[:, None]

    def excess(self, x: Floats, args: list[Floats]) -> Any:
        masses, at = self._masses(args), np.searchsorted(self.lags, x)
        both = np.pad([masses, masses * self.lags], ((0, 0), (0, 0), (1, 1)))
        early, late = both.cumsum(axis=2)[..., at], both[..., ::-1].cumsum(axis=2)[..., -2 - at]
        return np.where(x < self.mean(args), x * early[0] - early[1], late[1] - x * late[0])

    def _masses(self, args: list[Floats]) -> Floats:
        if not args:
            return self.masses[None]
        errors = np.hstack(np.broadcast_arrays(*args))
        steps = np.diff(np.log(self.masses.cumsum())) * np.exp(errors @ self.loadings)
        shares = np.exp(-steps[:, ::-1].cumsum(axis=1)[:, ::-1])
        return np.asarray(np.diff(shares, prepend=0, append=1))

    def _smooth_over(self, args: list[Floats], by: int) -> tuple[list[Floats], Any]:
        return args, 1.0


class Convolution:
    """A delay laid over the cells from `t0` on, for windows from `opens` to `closes`.

    Attributes:
        edges: Where the cells begin and end. The last may be short.
    """

    def __init__(
        self, delay: Lag, t0: float, opens: Floats, closes: Floats, step: float | None
    ) -> None:
        """Cells hold a whole number of a solver's fixed `step`."""
        self.delay, self._rows = delay, len(closes)
        self._windows = opens - t0, closes - opens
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
        self, counts: Floats, rate: Floats | None, values: Mapping[str, Any], seeds: Seeds
    ) -> Floats:
        """From counts by row, cell and member, to reports by row, window and member.

        `rate` is that of the events before the start, by member and row. Rows after the first are
        derivatives, in the directions of `seeds`.
        """
        counts = np.ascontiguousarray(counts.transpose(0, 2, 1)) * self._stretch
        args = self.delay.args(values)
        found = self._summed(counts, args, None)
        for at, rates in self.delay.moving(values, seeds):
            found[1:] += rates[..., None] * self._summed(counts[:1], args, at)
        if rate is not None:
            pending = self.delay.pending(*self._windows, values, seeds)
            found += product(rate[..., None], pending).transpose(1, 2, 0)
        return found

    def _summed(self, counts: Floats, args: list[Floats], by: int | None) -> Floats:
        """The reports, or their slope `by` one of the delay's parts."""
        found = np.empty((len(counts), self._rows, counts.shape[1]))
        with np.errstate(all="ignore"):
            for (early, width), rows in zip(self._kinds, self._of_kind, strict=True):
                lags = np.arange(self._begun[rows].max(), -1, -1) - early
                of = functools.partial(self._weights, lags, width)
                weights = of(args) if by is None else self.delay.slope(of, args, by)
                for row, cells in zip(rows, self._begun[rows], strict=True):
                    found[:, row] = np.vecdot(counts[..., :cells], weights[:, -cells:])
        return found

    def _weights(self, lags: Floats, width: float, args: list[Floats]) -> Any:
        """The share of each cell's events that is reported in a window, by member and cell.

        `lags` run from each edge of the cells to the window's close. Their unit of time is a cell.
        """

        def excess(x: Floats) -> Any:
            return self.delay.excess(x * self._cell, args) / self._cell

        closing, mean = excess(lags), self.delay.mean(args) / self._cell
        if width == math.floor(width) and width < len(lags):
            recent = excess(lags[-int(width) :] - width)
            opening = np.concatenate([closing[:, int(width) :], recent], axis=1)
        else:
            opening = excess(lags - width)
        # The integral of the distribution function is that of a plain shift, plus the excess.
        shifted = np.minimum(lags[:-1] - mean, width) - np.maximum(lags[1:] - mean, 0)
        return np.maximum(np.maximum(shifted, 0) - np.diff(closing - opening), 0)


def product(first: Floats, second: Floats) -> Floats:
    """Of arrays by member, row and time, whose rows after the first, if any, are derivatives."""
    first, second = sorted((first, second), key=lambda one: -one.shape[1])
    found = first * second[:, :1]
    if second.shape[1] > 1:
        found[:, 1:] += first[:, :1] * second[:, 1:]
    return found
