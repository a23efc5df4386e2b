"""One observed series, ready to be scored, and what it asks of the model."""

import functools
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Final, NamedTuple

import numpy as np
from scipy import special

from fitpop._core.arrays import Floats, Ints
from fitpop._core.calendar import NO_DATES
from fitpop._core.periods import Periods
from fitpop.likelihood._delay import Lag
from fitpop.likelihood._reports import Days, Reporting
from fitpop.model import Expression
from fitpop.noise import Noise, OutOfTrials

EVERY_ROW = slice(None)
BELOW: Final = -1
ABOVE: Final = 1


class Column(NamedTuple):
    """A value for each scored row of a series, and for any other row that has one, by time."""

    times: Floats
    values: Floats
    other_times: Floats
    other_values: Floats

    def at(self, times: Floats) -> Floats:
        """Away from the scored rows: the value at the latest time so far, or else the first."""
        if np.array_equal(times, self.times):
            return self.values
        known, first = np.unique(np.append(self.times, self.other_times), return_index=True)
        latest = np.searchsorted(known, times + 1e-12 * np.abs(known).max(), "right") - 1
        return np.asarray(np.append(self.values, self.other_values)[first[latest.clip(min=0)]])


@dataclass(frozen=True, eq=False)
class Output:
    """An expression to report at `times`. Its `flows` are counted from `opens` to `times`.

    Attributes:
        expression: The mean of an observation. Its tree includes weekday factors and trials.
        columns: By name, the columns of the table that the expression or the noise uses.
        in_noise: The other names that the noise uses.
        delay: If set, a count is of what is reported in the window, and not of what happens in it.
        jumps: Whether the expression has a meaning at its rows alone, and no line between them.
        periods: The calendar of the series that this is of, which knows the rows to come.
    """

    expression: Expression
    flows: tuple[str, ...]
    times: Floats
    opens: Floats
    columns: Mapping[str, Column] = field(default_factory=dict)
    in_noise: tuple[str, ...] = ()
    delay: Lag | None = None
    jumps: bool = False
    periods: Periods = field(default_factory=lambda: Periods(NO_DATES, np.zeros(1)))
    reporting: Reporting | None = None

    @property
    def dated(self) -> Floats:
        """The time by which the user knows each row: its end, or its start if it is dated so."""
        return self.periods.dated(self.opens, self.times)

    def shown(self) -> Any:
        """The date or number to show for each row."""
        return self.periods.calendar.shown(self.dated)

    @functools.cached_property
    def days(self) -> Days | None:
        return Days(self.reporting, self.opens, self.times) if self.reporting else None

    @property
    def lags(self) -> list[Lag]:
        """Its delay, and the one that leaves its last rows incomplete, if it has them."""
        return [lag for lag in (self.delay, self.reporting and self.reporting.late) if lag]

    @property
    def is_incomplete(self) -> bool:
        return bool(self.reporting and self.reporting.late)

    def completed(self) -> "Output":
        """The same rows, once all their reports are in."""
        return replace(self, reporting=self.reporting and replace(self.reporting, late=None))

    def completeness(self, values: Mapping[str, Any]) -> Floats:
        """At one set of values, the share of each row that has been reported."""
        parts = (
            self.days.parts(values).values() if self.days else [np.ones((1, 1, len(self.times)))]
        )
        return np.asarray(sum(part[0, 0] for part in parts))

    @property
    def is_by_row(self) -> bool:
        return bool(self.flows) or self.jumps

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """All that the mean and the noise need from the parameters and the model, and `t`."""
        lags = (name for lag in self.lags for name in lag.names)
        used = dict.fromkeys([*self.expression.names, *self.in_noise, *lags])
        given = {*self.columns, *(self.reporting.parts if self.reporting else ())}
        return tuple(name for name in used if name not in given)

    @functools.cached_property
    def given(self) -> dict[str, Floats]:
        """`t` and the columns, at `times`."""
        return {"t": self.times} | {name: one.at(self.times) for name, one in self.columns.items()}

    def with_given(self, values: Mapping[str, Any], rows: Any = EVERY_ROW) -> dict[str, Any]:
        return {**values, **{name: one[rows] for name, one in self.given.items()}}

    def mean(self, values: Mapping[str, Any], rows: Any = EVERY_ROW) -> Any:
        """From the parameters, and the states, counts and curves at `rows`."""
        return self.expression.evaluate(self.with_given(values, rows))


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
        resets: For a running total, the times from which it counts. The first may be infinite.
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
    resets: Floats | None = None

    @property
    def spread_names(self) -> list[str]:
        """The names that the noise uses, other than columns."""
        used = (name for spread in self.spreads for name in spread.names)
        return [name for name in used if name not in self.output.columns]

    @property
    def has_trials(self) -> bool:
        """Whether the first spread is a number of trials."""
        return isinstance(self.noise, OutOfTrials)

    @property
    def outgrows_plain_weekdays(self) -> bool:
        """Whether its weekday factors are more than a whole row times that of its last day."""
        output = self.output
        if output.reporting is None or len(output.reporting.parts) < 2:
            return False
        by_day = replace(output.reporting, by_day=True, late=None)
        parts = Days(by_day, output.opens, output.times).parts({})
        return self.has_trials or any(np.any(one.round(9) % 1) for one in parts.values())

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
        reporting = self.output.reporting
        if reporting and reporting.late:
            found.append(reporting.as_of)
        if reporting and reporting.by_day and self.outgrows_plain_weekdays:
            found.append("weekdays by day")
        return [*found, *(lag.identity for lag in self.output.lags)]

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
