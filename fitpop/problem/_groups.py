"""A long table and its parameters, taken apart into one problem for each group, and joined."""

import dataclasses
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from fitpop._core import kinds
from fitpop._core.arrays import Floats, Ints
from fitpop._core.calendar import is_date
from fitpop._core.errors import DataError, FitpopError, SettingError, require_known, shorten
from fitpop.likelihood import Groups, GroupSquares, Part, by_groups
from fitpop.model import Expression, merged, parse_derived
from fitpop.parameters import (
    Curve,
    GroupLayout,
    Member,
    Piecewise,
    Setting,
    Smooth,
    in_group,
    own_entries,
)
from fitpop.problem._columns import column_values, columns_in, whole_column
from fitpop.problem._labels import doubts_on_labels
from fitpop.problem._reporting import weekdays
from fitpop.problem._steady import of_group
from fitpop.problem._timeline import read_timeline
from fitpop.solvers import distinct
from fitpop.tables import as_dates


@dataclass(frozen=True, repr=False)
class _Shared(Smooth):
    """A curve with the same knots in every group: those for the times of them all."""

    span: tuple[float, Floats] = (0.0, np.empty(0))

    def _piecewise(self, name: str, setting: Setting) -> Piecewise:
        return super()._piecewise(name, setting._replace(start=self.span[0], times=self.span[1]))


def values_by_group(whole: Any, given: Mapping[str, Any]) -> dict[str, Any]:
    """A name such as "I0" stands for each group's own, unless that is given or was stated apart."""
    layout = whole._objective.layout
    families = ((name, one) for name in given for one in layout.families.get(name, ()))
    values = {one: given[name] for name, one in families if one not in whole.params}
    values |= {n: v for n, v in given.items() if n in layout.scalars or n not in layout.families}
    dated = [name for name, value in values.items() if is_date(value)]
    for key, _, label in own_entries(dated, whole._groups):
        values[key] = whole._groups[label]._timeline.time_of(values[key], key)
    return values


def joined(whole: Any, rows: dict[str, Ints], build: Callable[..., Any]) -> dict[str, Any]:
    """The attributes of `whole`, a problem with `by`. `build` makes the problem of a group."""
    splitter = _Splitter(whole, rows, build)
    members, groups = splitter.groups()
    if smooth := [name for name, one in splitter.shared.items() if _is_one_curve(one)]:
        objectives = [group._objective for group in groups.values()]
        times = distinct(np.concatenate([s.output.times for o in objectives for s in o.series]))
        span = min(float(one.predictor.grid[0]) for one in objectives), times
        for name in smooth:
            given = splitter.shared[name]
            splitter.shared[name] = _Shared(given.start, given.period, span=span)
        members, groups = splitter.groups()
    splitter.require_all_used(members, groups)
    _require_same_weekdays(groups)
    layout = GroupLayout(members)
    parts = [
        Part(label, one._objective, layout.places([names[n] for n in one._objective.names]), names)
        for (label, one), names in zip(groups.items(), layout.renamed, strict=True)
    ]
    objective = (GroupSquares if parts[0].objective.is_least_squares else Groups)(parts, layout)
    derived = _derived(parts, groups, layout)
    derived |= parse_derived(splitter.across, list(layout.scalars), taken=whole.model.states)
    doubts = by_groups({label: group.warnings for label, group in groups.items()})
    return {
        "_groups": groups, "_rows": splitter.rows, "_timeline": splitter.timeline,
        "_objective": objective, "_quantities": derived, "_derived": derived,
        "warnings": (*doubts_on_labels(rows), *splitter.doubts, *doubts),
    }  # fmt: skip


def _require_same_weekdays(groups: Mapping[str, Any]) -> None:
    """The factors' product is 1 over the days that have data, so those must agree."""
    first: dict[str, tuple[str, set[int]]] = {}
    for label, group in groups.items():
        for stated, series in zip(group.observe, group._objective.series, strict=True):
            days = set(weekdays(series.output.times, group._timeline)) if stated.weekday else set()
            other, known = first.setdefault(f"{series.label} {stated.weekday}", (label, days))
            if days != known:
                raise SettingError(
                    f"{shorten(series.label)} has values on other days of the week in group "
                    f"{label!r} than in {other!r}. Fit them apart, or leave out weekday."
                )


def _is_one_curve(given: object) -> bool:
    return isinstance(given, Smooth) and not given.each


class _Splitter:
    """Makes each group's problem from the whole's arguments."""

    def __init__(self, whole: Any, rows: dict[str, Ints], build: Callable[..., Any]) -> None:
        self.whole, self.build, frame = whole, build, whole.data
        self.shared = dict(whole.params)
        self.own: dict[str, dict[str, Any]] = {label: {} for label in rows}
        for key, name, label in own_entries(whole.params, rows):
            self.own[label][name] = self.shared.pop(key)
        self.t0_column = whole_column(frame, whole.t0) if isinstance(whole.t0, str) else None
        timeline = read_timeline(frame, whole.time, list(rows.values()))
        self.timeline = timeline if self.t0_column is not None else timeline.since(whole.t0)
        self.across = {
            name: text
            for name, text in whole.derived.items()
            if own_entries(Expression.parse(text, name).names, rows)
        }
        filled = [_is_filled(frame, one.data) for one in whole.observe]
        for one, cells in zip(whole.observe, filled, strict=True):
            if not cells.any():
                raise DataError(f"{shorten(one.data)} has no value to fit: every row is empty.")
        self.observe = {
            label: [o for o, cells in zip(whole.observe, filled, strict=True) if cells[own].any()]
            for label, own in rows.items()
        }
        self.rows = {label: own for label, own in rows.items() if self.observe[label]}
        empty = {
            label: ["It has no value to fit, and is left out."]
            for label in rows.keys() - self.rows.keys()
        }
        self.doubts = by_groups(dict.fromkeys(rows, ()) | empty)
        self._columns: dict[str, Any] = {}

    def groups(self) -> tuple[list[Member], dict[str, Any]]:
        members, groups = [], {}
        for label in self.rows:
            try:
                member, groups[label] = self._group(label)
            except FitpopError as error:
                counting = ", counting its own rows" * ("row " in str(error).lower())
                raise type(error)(f"In group {label!r}{counting}: {error}") from None
            members.append(member)
        return members, groups

    def _group(self, label: str) -> tuple[Member, Any]:
        whole, rows, strata = self.whole, self.rows[label], self.whole.model._strata
        params, own, aliases = merged(strata, self.shared, self.own[label]), [*self.own[label]], {}
        for name, given in params.items():
            if not isinstance(given, str) or is_date(given):
                continue
            own.append(name)
            value = given if self._is_parameter(given) else self._constant(given, rows, name)
            if isinstance(value, str) and not is_date(value):
                aliases[name], value = value, self.shared[value]
            params[name] = value
        t0 = whole.t0 if self.t0_column is None else self._constant(whole.t0, rows, "t0")
        timeline = dataclasses.replace(self.timeline, times=self.timeline.times[rows])
        changes = {
            "data": whole.data.take(rows).reset_index(drop=True),
            "observe": self.observe[label],
            "params": params,
            "t0": t0,
            "derived": {n: text for n, text in whole.derived.items() if n not in self.across},
            "title": f"{whole.title or whole.model.name}: {label}",
            "by": None,
            "steady_state": of_group(whole.steady_state, label),
            "label": label,
            "timeline": timeline if self.t0_column is None else timeline.since(t0),
        }
        problem = self.build(**kinds.arguments(whole) | changes)
        own += [name for name in problem.params for key in own if strata.covers(key, name)]
        return Member(label, problem._objective.layout, set(own), aliases), problem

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
            raise DataError(
                f"{name} is read from {shorten(text)}, which must have one value in each group, "
                f"and has {found}."
                + f" If it changes in time, use fp.Covariate({text!r})."
                * (len(values) > 1 and name != "t0")
            )
        return pd.Timestamp(values[0]) if cells.dtype.kind == "M" else values[0]

    def _column(self, text: str, name: str) -> Any:
        frame = self.whole.data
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

    def require_all_used(self, members: list[Member], groups: Mapping[str, Any]) -> None:
        used = {
            m.aliases.get(n, n)
            for m, g in zip(members, groups.values(), strict=True)
            for n in g._needed
        }
        used |= {name for member in members for name in member.aliases}
        for key in self.shared.keys() - used:
            if (name := key.rpartition("[")[0]) in used:
                require_known(f"group in {key}:", [key[len(name) + 1 : -1]], list(self.own))
        require_known("parameter", self.shared, sorted(used))
        strata = self.whole.model._strata
        for label, group in groups.items():
            needed = group._needed
            require_known(
                f"parameter of group {label!r}:", strata.entries(self.own[label], needed), needed
            )


def _is_filled(frame: pd.DataFrame, text: str) -> Any:
    columns = list(columns_in(frame, text, "the data's side of an observation").values())
    return frame[columns].notna().all(axis=1).to_numpy()


def _derived(
    parts: list[Part], groups: Mapping[str, Any], layout: GroupLayout
) -> dict[str, Expression]:
    """One of shared parameters stands once. Any other stands for each group, and at the centre."""
    by_name: dict[str, dict[str, Expression]] = {}
    for part in parts:
        for name, expression in groups[part.label]._derived.items():
            each = by_name.setdefault(name, {})
            if all(one in layout.scalars for one in expression.names):
                each.setdefault(name, expression)
            if any(part.names[one] != one for one in expression.names):
                each[in_group(name, part.label)] = expression.renamed(part.names)
    return {name: one for each in by_name.values() for name, one in each.items()}
