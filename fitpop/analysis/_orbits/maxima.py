"""The successive maxima of a quantity along a run."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fitpop._core.arrays import Bools, Floats, Ints
from fitpop._core.display import Displayed, Summary, number
from fitpop._core.errors import SettingError, positive_number
from fitpop.analysis._epidemics.infection import prevalence
from fitpop.analysis._field import Field
from fitpop.analysis._inputs import from_t0, quantity
from fitpop.analysis._measure import Reasons, no_reasons, shown_reasons
from fitpop.analysis._orbits.long_run import CYCLES, RESTS, LongRun
from fitpop.model import Model
from fitpop.solvers import ModelOrFit, Trajectory, Values, member_arrays

_MOST_SHOWN = 20


@dataclass(frozen=True, eq=False, repr=False)
class Maxima(Displayed):
    """The local maxima of a quantity, in order. The start and the end of a run are none.

    Attributes:
        times, heights: Of each maximum. An ensemble has a row a member, filled up with NaN.
        reason: Why the list ends, unless the time was up. An ensemble has one a member.
    """

    model: Model
    of: str
    times: Floats
    heights: Floats
    reason: Any

    @property
    def intervals(self) -> Floats:
        """The time from each maximum to the next."""
        return np.diff(self.times)

    def to_frame(self) -> pd.DataFrame:
        """A row for each maximum, with the `interval` since the one before."""
        times, heights = np.atleast_2d(self.times, self.heights)
        found = ~np.isnan(times)
        table = {"member": np.nonzero(found)[0]} if self.times.ndim == 2 else {}
        columns = {"time": times, "height": heights, "interval": np.diff(times, prepend=np.nan)}
        return pd.DataFrame(table | {name: values[found] for name, values in columns.items()})

    def _summary(self) -> Summary:
        table = self.to_frame()
        heading = f"Maxima of {self.of} in {self.model.name}: {len(table):,}"
        heading += f", of which the first {_MOST_SHOWN}" * (len(table) > _MOST_SHOWN)
        tables = (table.head(_MOST_SHOWN).map(number),) if len(table) else ()
        return Summary(heading, tables, shown_reasons(self.reason))


def maxima(
    model: ModelOrFit | Trajectory,
    params: Values | None = None,
    initial: Values | None = None,
    *,
    of: str | None = None,
    duration: float | None = None,
    prominence: float | None = None,
) -> Maxima:
    """List the successive maxima of a quantity, such as the waves of an epidemic.

    Args:
        model: A model, whose maxima are located where the derivative vanishes; or a run by any
            solver, whose maxima are read at its output times.
        params, initial: For a model, as for `simulate`. `initial` holds at time 0.
        of: A state or an expression. By default as for `peak`, or else the first state.
        duration: For a model, how long to look. By default, until it rests or repeats itself.
        prominence: For a run, how far a maximum must stand above the troughs on both sides.
            Set it for a stochastic run, in which each small reversal is a maximum.
    """
    if isinstance(model, Trajectory):
        if any(given is not None for given in (params, initial, duration)):
            raise SettingError(
                "A run has its own params, initial and duration. Leave them out, or give the model."
            )
        return _maxima_of_run(model, of, prominence)
    if prominence is not None:
        raise SettingError("prominence applies to a run. Give what fp.simulate returns.")
    model, params, initial = from_t0(model, params, initial)
    values, start, has_arrays = member_arrays(model, params, initial)
    field, watched = Field(model, values), quantity(model, _quantity_or_default(model, of), "of")
    long_run = LongRun(field, start, watched, duration, ends_at_cycle=duration is None)
    solver, found = long_run.solver, [list[tuple[float, float]]() for _ in start]
    for members in long_run.maxima():
        turns = long_run.at_maximum[members].copy()
        if not turns.all():
            turns |= _turns_at_switch(long_run, members)
        for member in members[turns]:
            found[member].append((solver.time[member], solver.value[member]))
    reasons = long_run.reasons(has_arrays, offers_duration=True)
    reasons[long_run.outcome == RESTS] = "The run then comes to rest."
    reasons[long_run.outcome == CYCLES] = "The run then repeats itself. A duration lists more."
    return _result(model, watched.text, found, reasons, has_arrays)


def _quantity_or_default(model: Model, of: str | None) -> str:
    return prevalence(model) or model._shown[0] if of is None else of


def _turns_at_switch(long_run: LongRun, members: Ints) -> Bools:
    """Whether the quantity rose before a jump of the rates, and falls after it."""
    field, states = long_run.field.of(members), long_run.solver.states[members]
    gradient, times = field.gradient(long_run.watched, states), long_run.solver.time[members]
    before, after = (field.slopes(states, times * side) for side in (1 - 1e-12, 1 + 1e-12))
    return np.asarray(((gradient * before).sum(axis=1) > 0) & ((gradient * after).sum(axis=1) < 0))


def _maxima_of_run(run: Trajectory, of: str | None, prominence: float | None) -> Maxima:
    from scipy.signal import find_peaks

    text, found = _quantity_or_default(run.model, of), []
    least = None if prominence is None else positive_number("prominence", prominence)
    for values in np.atleast_2d(run[text]):
        if not np.isfinite(values).all():
            raise SettingError(f"{text} is not finite at some times, so it has no list of maxima.")
        # The default leaves out the solver's own ripple about a state of rest.
        at = find_peaks(values, prominence=least or 1e-7 * np.abs(values).max())[0]
        found.append(list(zip(run.times[at], values[at], strict=True)))
    return _result(run.model, text, found, no_reasons(len(found)), run.members is not None)


def _result(
    model: Model, of: str, found: list[list[tuple[float, float]]], reasons: Reasons, many: bool
) -> Maxima:
    table = np.full((2, len(found), max(map(len, found))), np.nan)
    for member, pairs in enumerate(found):
        table[:, member, : len(pairs)] = np.reshape(pairs, (-1, 2)).T
    times, heights = table if many else table[:, 0]
    return Maxima(model, of, times, heights, reasons if many else reasons[0])
