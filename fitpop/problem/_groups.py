"""A long table and its parameters, taken apart into the arguments of a problem for each group."""

import dataclasses
import itertools
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fitpop._core import kinds
from fitpop._core.advice import Text, advise
from fitpop._core.arrays import Floats, Ints
from fitpop._core.calendar import NO_DATES, Calendar, is_date
from fitpop._core.errors import DataError, require_known, shorten
from fitpop.likelihood import Objective
from fitpop.model import Expression, merged
from fitpop.parameters import Curve, Keys, Member, Setting, Smooth, Spline
from fitpop.problem._columns import column_values, columns_in, whole_column
from fitpop.problem._steady import of_group
from fitpop.problem._timeline import Timeline, read_timeline
from fitpop.solvers import distinct
from fitpop.tables import as_dates


@dataclass(frozen=True, repr=False)
class _Shared(Smooth):
    """A curve with the same knots in every group: those for the times of them all."""

    # Their first start and their times, on the clock of `calendar` if the curve follows that.
    span: tuple[float, Floats] = (0.0, np.empty(0))
    calendar: Calendar = NO_DATES

    def _piecewise(self, name: str, setting: Setting) -> Spline:
        spline = super()._piecewise(name, setting._replace(start=self.span[0], times=self.span[1]))
        assert isinstance(setting.calendar, Timeline)
        return spline.shifted(setting.calendar.lag_behind(self.calendar))


class Splitter:
    """Makes the arguments of each group's problem from the whole's.

    Attributes:
        rows: Those of each group that has a value to fit by the time `until`.
        across: The derived quantities that name a group's own value.
    """

    def __init__(
        self, whole: Mapping[str, Any], rows: Mapping[str, Ints], keys: Keys, until: float
    ) -> None:
        self.whole, self.until, frame = whole, until, whole["data"]
        self.shared: dict[str, Any] = {}
        self.own: dict[str, dict[str, Any]] = {label: {} for label in rows}
        for text, given in whole["params"].items():
            name, label = keys.read(text, is_shown=True)
            (self.own[label] if label else self.shared)[name] = given
        t0 = whole["t0"]
        self.t0_column = whole_column(frame, t0) if isinstance(t0, str) else None
        timeline = read_timeline(frame, whole["time"], list(rows.values()))
        self.timeline = timeline if self.t0_column is not None else timeline.since(t0)
        self.across = {
            name: text
            for name, text in whole["derived"].items()
            if any(keys.read(one, is_shown=True)[1] for one in Expression.parse(text, name).names)
        }
        filled = [is_filled(frame, one.data) for one in whole["observe"]]
        for one, cells in zip(whole["observe"], filled, strict=True):
            if not cells.any():
                raise DataError(f"{shorten(one.data)} has no value to fit: every row is empty.")
        rows = {label: own[~(self.timeline.times[own] > until)] for label, own in rows.items()}
        self.observe = {
            label: list(itertools.compress(whole["observe"], (one[own].any() for one in filled)))
            for label, own in rows.items()
        }
        self.rows = {label: own for label, own in rows.items() if self.observe[label]}
        self._columns: dict[str, Any] = {}

    def share_knots(self, groups: Collection[tuple[Timeline, Objective]]) -> bool:
        """Give each curve that groups share the knots for all of these. False if there is none."""
        names = [n for n, one in self.shared.items() if isinstance(one, Smooth) and not one.each]
        for name in names:
            given = kinds.arguments(self.shared[name])
            calendar = self.timeline if given["clock"] == "calendar" else NO_DATES
            lagged = [(timeline.lag_behind(calendar), one) for timeline, one in groups]
            times = [lag + series.output.times for lag, one in lagged for series in one.series]
            start = min(lag + float(one.predictor.grid[0]) for lag, one in lagged)
            span = start, distinct(np.concatenate(times))
            self.shared[name] = _Shared(**given, span=span, calendar=calendar)
        return bool(names)

    def group(self, label: str) -> tuple[dict[str, Any], list[str], dict[str, str]]:
        """Its arguments, the parameters that are its own, and the shared ones that they name."""
        whole, rows, model = self.whole, self.rows[label], self.whole["model"]
        params = merged(model._strata, self.shared, self.own[label])
        own, aliases = [*self.own[label]], {}
        for name, given in params.items():
            if not isinstance(given, str) or is_date(given):
                continue
            own.append(name)
            value = given if self._is_parameter(given) else self._constant(given, rows, name)
            if isinstance(value, str) and not is_date(value):
                aliases[name], value = value, self.shared[value]
            params[name] = value
        t0 = whole["t0"] if self.t0_column is None else self._constant(whole["t0"], rows, "t0")
        timeline = dataclasses.replace(self.timeline, times=self.timeline.times[rows])
        timeline = timeline if self.t0_column is None else timeline.since(t0)
        changes = {
            "data": whole["data"].take(rows).reset_index(drop=True),
            "observe": self.observe[label],
            "params": params,
            "t0": t0,
            "derived": {n: text for n, text in whole["derived"].items() if n not in self.across},
            "title": f"{whole['title'] or model.name}: {label}",
            "by": None,
            "steady_state": of_group(whole["steady_state"], label),
            "label": label,
            "timeline": timeline,
            "known_until": self.until - timeline.lag_behind(self.timeline),
        }
        return {**whole, **changes}, own, aliases

    def _is_parameter(self, text: str) -> bool:
        """Whether `text` names a parameter that a group can share."""
        given = self.shared.get(text)
        is_plain = not isinstance(given, Curve | str) and not getattr(given, "each", False)
        return given is not None and is_plain

    def _constant(self, text: str, rows: Ints, name: str) -> Any:
        """The one value that a column has in these rows: a number, a date or a parameter's name."""
        if text not in self._columns:
            self._columns[text] = self._column(text, name)
        cells = self._columns[text][rows]
        values = pd.unique(cells[~pd.isna(cells)])
        if len(values) != 1:
            found = f"both {values[0]} and {values[1]}" if len(values) else "no value"
            curve = Text(f"fp.Covariate({text!r})", f'{{ name = "covariate", times = "{text}" }}')
            hint = advise(" If it changes in time, use {curve}.", curve=curve)
            raise DataError(
                f"{name} is read from {shorten(text)}, which must have one value in each group, "
                f"and has {found}." + hint * (len(values) > 1 and name != "t0")
            )
        return pd.Timestamp(values[0]) if cells.dtype.kind == "M" else values[0]

    def _column(self, text: str, name: str) -> Any:
        frame = self.whole["data"]
        label = whole_column(frame, text)
        if label is not None and frame[label].dtype.kind not in "biuf":
            cells = frame[label]
            if cells.map(self._is_parameter).any():
                names = cells.where(cells.map(self._is_parameter))
                rest = column_values(cells.where(names.isna()).to_frame(), text, name)
                return np.where(names.isna(), rest.astype(object), names.to_numpy(object))
            if (dates := as_dates(cells)) is not None:
                return dates.to_numpy()
        return column_values(frame, text, f"the value of {name}")

    def require_all_used(
        self, members: Sequence[Member], needed: Mapping[str, Sequence[str]]
    ) -> None:
        """`needed` has the parameters that each group needs."""
        used = {m.aliases.get(n, n) for m in members for n in needed[m.label]}
        used |= {name for member in members for name in member.aliases}
        for key in self.shared.keys() - used:
            if (name := key.rpartition("[")[0]) in used:
                require_known(f"group in {key}:", [key[len(name) + 1 : -1]], list(self.own))
        require_known("parameter", self.shared, sorted(used))
        for label, names in needed.items():
            own = self.whole["model"]._strata.entries(self.own[label], names)
            require_known(f"parameter of group {label!r}:", own, names)


def is_filled(frame: pd.DataFrame, text: str) -> Any:
    columns = list(columns_in(frame, text, "the data's side of an observation").values())
    return frame[columns].notna().all(axis=1).to_numpy()
