"""One observed series, ready to be scored."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from fitpop._core.arrays import Floats, Ints
from fitpop.likelihood._output import EVERY_ROW, Column, Output
from fitpop.model._expression import Expression
from fitpop.noise import Noise
from fitpop.noise._counts import OutOfTrials

BELOW, ABOVE = -1, 1


class Correction(NamedTuple):
    """Where rows were joined: all that had a value, in order of time, and a sentence on it."""

    rows: Ints
    sentence: str


@dataclass(frozen=True, eq=False)
class Series:
    """The scored rows of one series, in order of time. `rows` are their places in the table.

    The methods take `values`: the parameters, and any state, count or curve that the noise uses,
    by member and row. Their `rows` picks among the scored rows, as an index, a slice or an array.

    Attributes:
        limits: By side, `BELOW` or `ABOVE`, where each row is censored; infinite where it is not.
            A censored value is observed at its limit.
    """

    label: str
    output: Output
    rows: Ints
    observed: Floats
    weights: Floats | None
    noise: Noise | None
    spreads: tuple[Expression, ...]
    limits: Mapping[int, Column] = field(default_factory=dict)
    correction: Correction | None = None

    @property
    def spread_names(self) -> list[str]:
        """The names that the noise uses, other than columns."""
        used = (name for spread in self.spreads for name in spread.names)
        return [name for name in used if name not in self.output.columns]

    @property
    def has_trials(self) -> bool:
        """Whether the first spread is a number of trials."""
        return isinstance(self.noise, OutOfTrials)

    @functools.cached_property
    def censored(self) -> Ints:
        """For each row `BELOW`, `ABOVE`, or 0 for a value that is known."""
        sides = np.zeros(len(self.observed), dtype=np.int64)
        for side, limit in self.limits.items():
            sides[side * self.observed >= side * limit.values] = side
        return sides

    @property
    def extras(self) -> list[Any]:
        """What else tells its likelihood from another's, if anything, as plain values."""
        columns = [*sorted(self.output.columns.items()), *sorted(self.limits.items())]
        found: list[Any] = [(name, one.values.tolist()) for name, one in columns]
        delay = self.output.delay
        return [*found, (delay.mean.text, delay.sd.text)] if delay else found

    def spreads_at(self, values: Mapping[str, Any], rows: Any = EVERY_ROW) -> list[Any]:
        if self.output.columns or "t" in self.output.in_noise:
            values = self.output.with_given(values, rows)
        return [spread.evaluate(values) for spread in self.spreads]

    def score(self, mean: Any, values: Mapping[str, Any], rows: Any = EVERY_ROW) -> Any:
        """The negative log-likelihood of each row, for means by member and row.

        It is infinite or NaN where a value is impossible. Silence NumPy's warnings around it.
        """
        assert self.noise is not None
        spreads = self.spreads_at(values, rows)
        scores = self.noise._score(self.observed[rows], mean, *spreads)
        if self.limits:
            scores = np.array(scores)
            for side, where, arguments in self.tails(mean, spreads, rows):
                scores[where] = -self.noise._log_tail(side, *arguments)
        return scores

    def tails(
        self, mean: Any, spreads: list[Any], rows: Any = EVERY_ROW
    ) -> Iterator[tuple[int, Any, list[Floats]]]:
        """For each side that has censored values: where, and their limits, means and spreads."""
        assert self.noise is not None
        arrays = self.censored[rows], self.observed[rows], mean, *self.noise._valid((*spreads,))
        sides, *arguments = np.broadcast_arrays(*arrays)
        for side in self.limits:
            if (where := sides == side).any():
                yield side, where, [argument[where] for argument in arguments]

    def draw(
        self, rng: np.random.Generator, mean: Any, values: Mapping[str, Any], rows: Any = EVERY_ROW
    ) -> Floats:
        """New values as they would be reported."""
        assert self.noise is not None
        return self.reported(self.noise._draw(rng, mean, *self.spreads_at(values, rows)), rows)

    def reported(self, drawn: Floats, rows: Any = EVERY_ROW) -> Floats:
        """With the limit in place of a value beyond it."""
        for side, limit in self.limits.items():
            drawn = side * np.minimum(side * drawn, side * limit.values[rows])
        return drawn

    def nearest(self, mean: Floats) -> Floats:
        """The values, where a censored one is as near to `mean` as it may be."""
        if not self.limits:
            return self.observed
        return np.where(self.censored * (mean - self.observed) > 0, mean, self.observed)

    def quantile_residuals(self, mean: Floats, values: Mapping[str, Any]) -> Floats:
        """Standard normal if the model is right (Dunn and Smyth 1996).

        A count or a censored value covers a range of quantiles, and takes a random one in it.
        """
        assert self.noise is not None
        y, spreads, noise = self.observed, self.spreads_at(values), self.noise
        share = np.random.default_rng(0).uniform(size=len(y))
        with np.errstate(all="ignore"):
            under = noise.log_cdf(y - noise.counts, mean, *spreads)
            over = noise.log_sf(y, mean, *spreads)
            under[self.censored == BELOW] = over[self.censored == ABOVE] = -np.inf
            own = np.where(noise.counts | (self.censored != 0), -self.score(mean, values), -np.inf)
            under = np.logaddexp(under, own + np.log(share))
            over = np.logaddexp(over, own + np.log1p(-share))
            found = np.where(under < over, special.ndtri_exp(under), -special.ndtri_exp(over))
        return np.asarray(found)
