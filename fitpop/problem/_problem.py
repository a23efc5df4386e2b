"""The problem that a user states: a model, data, and what to estimate."""

import dataclasses
import datetime
import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fitpop._core import kinds
from fitpop._core.arrays import Floats, Ints
from fitpop._core.calendar import Moment, is_date
from fitpop._core.display import Displayed, Summary
from fitpop._core.errors import SettingError, SolverError, real_number, require_known
from fitpop.likelihood import Objective, Output, Predictor, Series, objective_of
from fitpop.model import Expression, Model, by_entry, merged, named_entries, parse_derived
from fitpop.parameters import Curve, Layout, Param, Setting, own_entries
from fitpop.problem._by_stratum import by_stratum
from fitpop.problem._checks import require_types, start_time
from fitpop.problem._columns import column_values
from fitpop.problem._doubts import doubts_on_set_up, require_usable_curves
from fitpop.problem._groups import joined, values_by_group
from fitpop.problem._labels import rows_by_group, with_labels
from fitpop.problem._model_side import parameters_in
from fitpop.problem._observe import Observe
from fitpop.problem._reporting import Added, added_by
from fitpop.problem._series import read_series
from fitpop.problem._steady import checked_steady_state, steady_formulas
from fitpop.problem._summary import summary_of
from fitpop.problem._tables import lines, predictions
from fitpop.problem._timeline import Timeline, read_timeline
from fitpop.solvers import Deterministic, Ode, Solver, distinct, parameters_used, require_exactly


@dataclass(frozen=True, eq=False, repr=False)
class Problem(Displayed):
    """A model, the data that it should explain, and the parameters to estimate.

    Args:
        model: The model.
        data: A DataFrame.
        time: A column of numbers or dates, an expression of columns, or the columns
            (year, week) of ISO weeks, or (year, week, "mmwr"). With dates, the model's time is in
            days since `t0` if that is a date, or else since the first date.
        observe: The series to compare. Either all have a noise model or none has.
        params: A `Param` for each parameter to estimate, and a number or a date for each fixed one.
            One that changes in time is a `Covariate`, `Steps` or `Smooth`.
        initial: For each state, a number or an expression of the parameters. It holds at `t0`.
        t0: When the model starts, as a number or a date. By default, at the first observation
            or where its window opens.
        solver: By default `Ode()`. `LinearNoise()` allows for chance in the process, and so do
            `EulerMultinomial(step)` and `Gillespie()`, by particle filters.
        derived: Quantities to report beside the model's own, as expressions of the parameters.
        by: A column, or several, that parts the rows into groups that do not mix. A `Param` is then
            shared unless it has `each`. A parameter or `t0` may name a column that is constant in
            each group, and a key such as "I0[north]" gives one group a value of its own.
        steady_state: True has the model run from `initial` to rest first, and start from there.
            Or a mapping, with any of: "params", the values that hold until rest, as numbers or as
            expressions of parameters and columns; "reset", new values for states once at rest; and
            "groups", the labels of those that start so, if not all do.
        title: What figures and reports call the problem.
        notes: What a reader of the report should know about the set-up.

    Attributes:
        warnings: A sentence on each part of the set-up that is probably not meant. Fits raise them.
    """

    model: Model
    data: pd.DataFrame
    _: KW_ONLY
    time: str | Sequence[str]
    observe: Sequence[Observe]
    params: Mapping[str, Param | Moment | Curve]
    initial: Mapping[str, float | str]
    t0: float | str | datetime.date | None = None
    solver: Solver = field(default_factory=Ode)
    derived: Mapping[str, str] = field(default_factory=dict)
    title: str = ""
    notes: Sequence[str] = ()
    by: str | Sequence[str] | None = None
    steady_state: bool | Mapping[str, Any] | None = None
    warnings: tuple[str, ...] = field(init=False)
    _timeline: Timeline = field(init=False)
    _objective: Objective = field(init=False)
    # Every derived quantity, and those that are constant in time.
    _quantities: dict[str, Expression] = field(init=False)
    _derived: dict[str, Expression] = field(init=False)
    # By label, the problem of each group and its rows in the table. They are empty without `by`.
    _groups: Mapping[str, "Problem"] = field(init=False, default_factory=dict)
    _rows: Mapping[str, Ints] = field(init=False, default_factory=dict)

    def __post_init__(self) -> None:
        keep = functools.partial(object.__setattr__, self)
        require_types(self)
        keep("data", with_labels(self.data, self.by))
        keep("observe", (self.observe,) if isinstance(self.observe, Observe) else (*self.observe,))
        keep("notes", (self.notes,) if isinstance(self.notes, str) else tuple(self.notes))
        rows = {} if self.by is None else rows_by_group(self.data, self.by)
        named = ("params", "initial", "derived")
        stated = [named_entries(name, getattr(self, name)) for name in named]
        own_values = {key: stated[0].pop(key) for key, *_ in own_entries(stated[0], rows)}
        for name, entries in zip(named, by_stratum(self.model, self.observe, *stated), strict=True):
            keep(name, entries)
        keep("params", {**self.model.defaults, **self.params, **own_values})
        require_exactly("initial state", self.initial, self.model.states)
        keep("steady_state", checked_steady_state(self, rows))
        if rows:
            for name, value in joined(self, rows, GroupProblem).items():
                keep(name, value)
            return
        initial = {
            state: Expression.parse(self.initial[state], f"the initial value of {state}")
            for state in self.model.states
        }
        keep("_timeline", self._read_timeline())
        t0 = None if self.t0 is None else self._timeline.time_of(self.t0, "t0")
        series = [
            read_series(o, self.model, self.data, self._timeline, t0, self.params)
            for o in self.observe
        ]
        added = added_by(self.observe, series, self._timeline)
        steady = steady_formulas(self, initial)
        self._check_names([*initial.values(), *steady.of_parameters], series, added)
        outputs, start = [one.output for one in series], start_time(self, t0, series)
        times = distinct(np.concatenate([output.times for output in outputs]))
        column = functools.partial(_timed_column, self.data, self._timeline)
        mentioned: list[Expression | Output] = [
            *self.model._expressions,
            *initial.values(),
            *outputs,
        ]
        dates = dict.fromkeys(name for one in mentioned for name in one.names if is_date(name))
        every = {**self.params, **{n: p for n, p in added.params.items() if n not in self.params}}
        layout = Layout(every, Setting(self._timeline, start, times, column), dates)
        keep("params", {name: layout.given[name] for name in self.params})
        require_usable_curves(layout, series)
        own = parse_derived(self.derived, [*self.params, *layout.scalars], taken=self.model.states)
        keep("_quantities", self.model._derived | added.derived | own)
        constant = {n: e for n, e in self._quantities.items() if not layout.curves.keys() & e.names}
        keep("_derived", constant)
        begins = steady.start(self, initial, start, float(times[-1]) - start)
        predictor = Predictor(self.model, self._path_solver, begins, start, outputs, layout.curves)
        keep("_objective", objective_of(predictor, series, layout, self.solver))
        doubts = doubts_on_set_up(self.model, self.observe, series, self._timeline)
        keep("warnings", (*doubts, *(one for c in layout.curves.values() for one in c.doubts)))

    @property
    def groups(self) -> tuple[str, ...]:
        """The label of each group, as text. It is empty without `by`."""
        return tuple(self._groups)

    @property
    def free(self) -> dict[str, Param]:
        """The parameters to estimate."""
        return dict(self._objective.layout.free)

    @property
    def fixed(self) -> dict[str, float]:
        """The parameters with given values."""
        return {name: float(value) for name, value in self._objective.layout.fixed.items()}

    def replace(self, /, **changes: Any) -> "Problem":
        """A copy with other arguments. Entries of `params`, `initial` and `derived` are merged in.

        An entry of None removes that name.
        """
        require_known("argument of Problem", changes, kinds.arguments(self))
        for key in {"params", "initial", "derived"} & set(changes):
            both = merged(self.model._strata, getattr(self, key), named_entries(key, changes[key]))
            changes[key] = {name: value for name, value in both.items() if value is not None}
        return dataclasses.replace(self, **changes)

    def fix(self, /, **values: Moment) -> "Problem":
        """A copy in which these parameters have these values, and are not estimated."""
        layout = self._objective.layout
        of_curves = {name for curve in layout.curves.values() for name in curve.scalars}
        known = [*self.params, *(n for n in layout.scalars if self._groups or n not in of_curves)]
        require_known("parameter", self.model._strata.entries(values, known), known)
        return self.replace(params=values)

    def objective(self, params: Mapping[str, float] | None = None) -> float:
        """The sum of squares, or the full negative log-likelihood.

        A parameter left out of `params` has its start or its fixed value. Where the model cannot
        be solved or the data are impossible, this raises a `SolverError` that says why. With runs
        by chance it is one filter's estimate: `particle_filter` gives the error.
        """
        values = self._values(params)
        value = float(self._objective.at(values, 1)[0])
        if math.isinf(value):
            raise SolverError(self._objective.explain(values))
        return value

    def predict(self, params: Mapping[str, float] | None = None) -> pd.DataFrame:
        """A row for each scored value: series, time, observed, predicted and residual.

        Without `params` this is the starting guess. `Fit.predict` gives the fitted values.
        With `by`, the first column is the group. With limits, `censored` says on which side a value
        lies; it is observed at its limit, and has no residual.
        If the solver follows chance, each row is predicted from the rows before it.
        """
        return predictions(self, params)

    def curve(self, params: Mapping[str, float] | None = None) -> pd.DataFrame:
        """The model's line for each series, to draw: series, time and predicted.

        A fixed-step solver is shown at its own steps, and incidence in the data's own windows.
        """
        return lines(self, params)

    @property
    def _path_solver(self) -> Deterministic:
        """What gives the model's path without chance."""
        return self.solver if isinstance(self.solver, Deterministic) else Ode()

    def _read_timeline(self) -> Timeline:
        return read_timeline(self.data, self.time).since(self.t0)

    def _require_params(self, needed: Sequence[str]) -> None:
        require_exactly("parameter", self.params, needed)
        for name, given in self.params.items():
            parts = [given, *getattr(given, "_levels", ()), *getattr(given, "at", ())]
            if any(getattr(one, "each", False) for one in parts):
                raise SettingError(
                    f"{name} has a value for each group, but there are no groups. Name their "
                    'column, as in by="district".'
                )

    def _values(
        self, params: Mapping[str, float] | None, x: Floats | None = None
    ) -> dict[str, Any]:
        given = named_entries("params", {} if params is None else params)
        given = by_entry(self.model._strata, given, self.params)
        if self._groups:
            given = values_by_group(self, given)
        require_known("parameter", given, self._objective.layout.scalars)
        given |= {
            n: self._timeline.time_of(value, n) for n, value in given.items() if is_date(value)
        }
        chosen = {name: np.float64(real_number(name, value)) for name, value in given.items()}
        return self._objective.named(self._objective.start if x is None else x) | chosen

    def _derived_at(self, points: Floats) -> dict[str, Floats]:
        """Each derived quantity, for an array with a vector along its last axis."""
        values, shape = self._objective.named(points), (*points.shape[:-1], 1)
        derived = self._derived.items()
        return {name: np.broadcast_to(e.evaluate(values), shape)[..., 0] for name, e in derived}

    def _check_names(
        self, initial: Sequence[Expression], series: Sequence[Series], added: Added
    ) -> None:
        needed = parameters_used(self.model, initial)
        known = [*self.params, *needed, *added.params]
        for one in series:
            needed += parameters_in(one.label, one.output.names, self.model, known, self.data)
        is_own = [n for n in needed if n in self.params or n not in added.params]
        self._require_params([name for name in dict.fromkeys(is_own) if not is_date(name)])

    def _summary(self) -> Summary:
        return summary_of(self)


@dataclass(frozen=True, eq=False, repr=False)
class GroupProblem(Problem):
    """One group of a problem with `by`. It keeps the whole's clock, and the parameters it needs."""

    _: KW_ONLY
    label: str
    timeline: Timeline
    _needed: Sequence[str] = field(init=False)

    def replace(self, /, **changes: Any) -> Problem:
        if changes.keys().isdisjoint(("data", "time", "t0", "by")):
            return super().replace(**changes)
        raise SettingError(
            f"This is group {self.label!r} of a problem. Change its rows or times in the whole."
        )

    def _read_timeline(self) -> Timeline:
        return self.timeline

    def _require_params(self, needed: Sequence[str]) -> None:
        """Another group may need the rest, as for a series that is empty in this one."""
        formulas = [Expression.parse(text, name) for name, text in self.derived.items()]
        kept = {*needed, *(name for one in formulas for name in one.names)}
        params = {name: given for name, given in self.params.items() if name in kept}
        require_exactly("parameter", {n: None for n in params if n in needed}, needed)
        object.__setattr__(self, "params", params)
        object.__setattr__(self, "_needed", needed)


def _timed_column(frame: pd.DataFrame, timeline: Timeline, text: str) -> tuple[Floats, Floats]:
    return timeline.times, column_values(frame, text, "a covariate")
