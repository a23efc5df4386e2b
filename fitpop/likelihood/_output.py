"""What the model is asked for on behalf of one series."""

import functools
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fitpop._core.arrays import Floats
from fitpop.likelihood._delay import GammaDelay
from fitpop.model._expression import Expression

EVERY_ROW = slice(None)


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
    """

    expression: Expression
    flows: tuple[str, ...]
    times: Floats
    opens: Floats
    columns: Mapping[str, Column] = field(default_factory=dict)
    in_noise: tuple[str, ...] = ()
    delay: GammaDelay | None = None
    jumps: bool = False

    @property
    def is_by_row(self) -> bool:
        return bool(self.flows) or self.jumps

    @functools.cached_property
    def names(self) -> tuple[str, ...]:
        """All that the mean and the noise need from the parameters and the model, and `t`."""
        lags = self.delay.names if self.delay else ()
        used = dict.fromkeys([*self.expression.names, *self.in_noise, *lags])
        return tuple(name for name in used if name not in self.columns)

    @functools.cached_property
    def given(self) -> dict[str, Floats]:
        """`t` and the columns, at `times`."""
        return {"t": self.times} | {name: one.at(self.times) for name, one in self.columns.items()}

    def with_given(self, values: Mapping[str, Any], rows: Any = EVERY_ROW) -> dict[str, Any]:
        return {**values, **{name: one[rows] for name, one in self.given.items()}}

    def mean(self, values: Mapping[str, Any], rows: Any = EVERY_ROW) -> Any:
        """From the parameters, and the states, counts and curves at `rows`."""
        return self.expression.evaluate(self.with_given(values, rows))
