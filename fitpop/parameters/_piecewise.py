"""A parameter that changes in time, as polynomial pieces that are linear in its own scalars."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from fitpop._core.arrays import Floats, Ints
from fitpop._core.doubts import Doubt
from fitpop.model import Shape
from fitpop.parameters._keys import Key
from fitpop.parameters._param import Param


class Pieces(NamedTuple):
    """A curve at given values. Arrays are by member, row and piece, and may have one member or row.

    Row 0 holds values and the other rows derivatives. The first piece also holds before it begins.
    """

    begins: Floats
    coefficients: Floats
    shape: Shape

    def of(self, members: slice | Ints) -> "Pieces":
        begins, coefficients = (x[members] if len(x) > 1 else x for x in self[:2])
        return Pieces(begins, coefficients, self.shape)

    def at(self, times: Floats) -> Floats:
        """By member, row and time."""
        begins = self.begins[:, 0]
        places = np.array([np.searchsorted(row[1:], times, "right") for row in begins])
        since = (times - np.take_along_axis(begins, places, axis=1))[:, None]
        chosen = np.take_along_axis(self.coefficients, places[:, None, :, None], axis=2)
        value = chosen[..., -1]
        for power in reversed(range(self.shape.degree)):
            value = chosen[..., power] + since * value
        if self.shape.logged:
            with np.errstate(over="ignore", invalid="ignore"):
                level = np.exp(value[:, :1])
                return np.concatenate([level, level * value[:, 1:]], axis=1)
        return np.asarray(value)

    def changed(self, at: float, offset: Any, factor: Any) -> "Pieces":
        """Without derivatives, the curve that is `offset + factor *` this one from `at` on.

        For a logged curve, one of the two is zero.
        """
        begins, old = self.begins[:, :1], self.coefficients[:, :1]
        offset, factor = (np.reshape(x, (-1, 1, 1)) for x in (offset, factor))
        later = np.maximum(begins, at)
        later[..., 0] = at
        # Each piece is written again about the time from which it now holds.
        degrees, since = range(self.shape.degree + 1), later - begins
        terms = [
            sum(
                math.comb(high, low) * since ** (high - low) * old[..., high]
                for high in degrees[low:]
            )
            for low in degrees
        ]
        with np.errstate(divide="ignore", invalid="ignore"):
            scale = factor != 0 if self.shape.logged else factor
            terms = [scale * term for term in terms]
            terms[0] = terms[0] + (np.log(offset + factor) if self.shape.logged else offset)
        new = np.stack(np.broadcast_arrays(*terms), axis=-1)
        both = np.concatenate(np.broadcast_arrays(old, new), axis=2)
        return Pieces(np.concatenate([np.minimum(begins, at), later], axis=2), both, self.shape)

    def averaged(self, opens: Floats, closes: Floats) -> Floats:
        """As `at`, over windows, for a curve that is flat between its knots."""
        levels = self.coefficients[..., 0]
        jumps, width = np.diff(levels, axis=2)[..., None], closes - opens
        after = (closes - self.begins[:, :1, 1:, None]) / width
        average = levels[..., :1] + (jumps * after.clip(0, 1)).sum(axis=2)
        if self.begins.shape[1] > 1:
            moves = self.begins[:, 1:, 1:, None] * ((after >= 0) & (after < 1)) / width
            average[:, 1:] -= (jumps[:, :1] * moves).sum(axis=2)
        return np.asarray(average)


@dataclass(frozen=True, eq=False)
class Piecewise:
    """A curve made ready for one run of time.

    Attributes:
        begins: When each piece begins, as numbers or as names of scalars.
        known: The coefficients by piece and power, where no scalar sets them.
        levels: The scalars that set them otherwise.
        weights: By level, piece and power, what each adds to a coefficient.
        scalars: The value or the `Param` of each of those names.
        averages: Whether what is counted over a window takes the curve's average there.
        doubts: What a user should know of the curve in this run.
        keys: What each of the scalars is.
    """

    shape: Shape
    begins: Floats | tuple[str, ...]
    known: Floats | None = None
    levels: tuple[str, ...] = ()
    weights: Floats | None = None
    scalars: Mapping[str, Param | float] = field(default_factory=dict)
    averages: bool = False
    doubts: tuple[Doubt, ...] = ()
    keys: tuple[Key, ...] = ()
    # When a forecast changes it, and the key in `values` of the offset and the factor.
    change: tuple[float, str] | None = None

    def pieces(
        self, values: Mapping[str, Any], seeds: Mapping[str, Floats] | None = None
    ) -> Pieces:
        if self.change is not None:
            at, key = self.change
            return replace(self, change=None).pieces(values).changed(at, *values[key])
        if isinstance(self.begins, tuple):
            given = _table(self.begins, values, seeds)
            # A time that has overtaken the next one leaves that stretch empty.
            is_latest = given[:, :1] >= np.maximum.accumulate(given[:, :1], axis=2)
            latest = np.maximum.accumulate(is_latest * np.arange(given.shape[2]), axis=2)
            begins = np.pad(np.take_along_axis(given, latest, axis=2), ((0, 0), (0, 0), (1, 0)))
        else:
            begins = self.begins[None, None]
        if self.weights is None:
            assert self.known is not None
            return Pieces(begins, self.known[None, None], self.shape)
        levels = _table(self.levels, values, seeds)
        return Pieces(begins, np.tensordot(levels, self.weights, 1), self.shape)


def _table(
    names: Sequence[str], values: Mapping[str, Any], seeds: Mapping[str, Floats] | None
) -> Floats:
    """The scalars by member, row and name."""
    rows = 1 + len(next(iter(seeds.values()))) if seeds else 1
    table = np.zeros((max(np.size(values[name]) for name in names), rows, len(names)))
    for index, name in enumerate(names):
        table[:, 0, index] = np.ravel(values[name])
        if seeds and name in seeds:
            table[0, 1:, index] = seeds[name][:, 0]
    return table
