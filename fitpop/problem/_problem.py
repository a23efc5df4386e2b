"""The problem that a user states: a model, data, and what to estimate."""

import contextlib
import copy
import dataclasses
import datetime
import functools
import math
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fitpop._core import kinds, limits
from fitpop._core.advice import advise
from fitpop._core.arrays import Floats, Ints
from fitpop._core.calendar import Moment, is_date
from fitpop._core.display import Displayed, Summary, first_few, number
from fitpop._core.doubts import Doubt, by_groups
from fitpop._core.errors import (
    DataError,
    FitpopError,
    ModelError,
    SettingError,
    SolverError,
    real_number,
    require_known,
    shorten,
)
from fitpop.likelihood import (
    Groups,
    GroupSquares,
    Objective,
    Output,
    Part,
    Predictor,
    Series,
    objective_of,
)
from fitpop.model import Expression, Model, by_entry, expanded, merged, named_entries, parse_derived
from fitpop.parameters import (
    Covariate,
    Curve,
    GroupLayout,
    Key,
    Keys,
    Layout,
    Member,
    Param,
    Setting,
    ShownNames,
    Smooth,
    Steps,
)
from fitpop.problem._columns import column_values
from fitpop.problem._doubts import doubts_on_set_up, require_usable_curves
from fitpop.problem._groups import Splitter, is_filled
from fitpop.problem._labels import doubts_on_labels, rows_by_group, stacked, with_labels
from fitpop.problem._model_side import parameters_in
from fitpop.problem._observe import Observe
from fitpop.problem._periods import stated_periods
from fitpop.problem._reporting import Added, added_by, weekdays
from fitpop.problem._series import read_series
from fitpop.problem._steady import checked_steady_state, steady_formulas
from fitpop.problem._timeline import Timeline, read_timeline
from fitpop.solvers import (
    Deterministic,
    FixedStep,
    Ode,
    Solver,
    SteadyStart,
    distinct,
    parameters_used,
    require_exactly,
    require_model,
    steps_passed,
)

_CURVE_POINTS = 400
_MOST_LISTED = 8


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
    initial: Mapping[str, float | str] = field(default_factory=dict)
    t0: float | str | datetime.date | None = None
    solver: Solver = field(default_factory=Ode)
    derived: Mapping[str, str] = field(default_factory=dict)
    title: str = ""
    notes: Sequence[str] = ()
    by: str | Sequence[str] | None = None
    steady_state: bool | Mapping[str, Any] | None = None
    warnings: tuple[Doubt, ...] = field(init=False)
    _timeline: Timeline = field(init=False)
    _objective: Objective = field(init=False)
    # Every derived quantity, and those that are constant in time.
    _quantities: dict[str, Expression] = field(init=False)
    _derived: dict[str, Expression] = field(init=False)
    # By label, the problem of each group and its rows in the table. They are empty without `by`.
    _groups: Mapping[str, "Problem"] = field(init=False, default_factory=dict)
    _rows: Mapping[str, Ints] = field(init=False, default_factory=dict)
    _keys: Keys = field(init=False)

    def __post_init__(self) -> None:
        keep = functools.partial(object.__setattr__, self)
        self._require_types()
        keep("data", with_labels(self.data, self.by))
        given = [self.observe] if isinstance(self.observe, Observe) else self.observe
        keep("observe", tuple(limits.listed("series", given)))
        keep("notes", (self.notes,) if isinstance(self.notes, str) else tuple(self.notes))
        rows = {} if self.by is None else rows_by_group(self.data, self.by)
        self._expand_strata(rows)
        require_exactly("initial state", self.initial, self.model.states)
        keep("steady_state", checked_steady_state(self.steady_state, self.model, self.params, rows))
        if rows:
            self._join(rows)
        else:
            self._build()

    def _expand_strata(self, groups: Collection[str]) -> None:
        """Give `params`, `initial` and `derived` an entry for each stratum, such as N[child]."""
        model, keep = self.model, functools.partial(object.__setattr__, self)
        params, initial, derived = (
            named_entries(name, getattr(self, name)) for name in ("params", "initial", "derived")
        )
        observed: list[str] = []
        for one in self.observe if model.strata else ():
            observed += model._parse(one.model, f"the model's side of {shorten(one._label)}").names
            for spread in one.noise._spreads if one.noise else ():
                with contextlib.suppress(ModelError):  # It may be the name of a column.
                    observed += model._parse(spread, f"the noise of {shorten(one._label)}").names
        keys = Keys(groups)
        if groups and model.strata:
            bases = dict.fromkeys(
                (name.partition("[")[0] for name in (*model.defaults, *params)), 0
            )
            entries = model._by_entry(bases, initial, observed)[0]
            keys = Keys(groups, {name for name in entries if keys.read(name)[1]})
        params = keys.shown(ShownNames(params) if isinstance(self.params, ShownNames) else params)
        own = {name: params.pop(name) for name in list(filter(keys.group_of, params))}
        params, initial = model._by_entry(params, initial, observed)
        keep("_keys", keys)
        keep("params", ShownNames({**model.defaults, **params, **own}))
        keep("initial", initial)
        keep("derived", expanded(model._strata, "derived", derived))

    def _build(self, known_until: float = math.inf) -> None:
        """Make the objective of a problem without groups."""
        keep = functools.partial(object.__setattr__, self)
        initial = {
            state: Expression.parse(self.initial[state], f"the initial value of {state}")
            for state in self.model.states
        }
        keep("_timeline", self._read_timeline())
        t0 = None if self.t0 is None else self._timeline.time_of(self.t0, "t0")
        rest: Any = self.steady_state
        setting = self.model, self.data, self._timeline, t0, self.params, known_until
        series = [read_series(one, *setting, rest is not None) for one in self.observe]
        added = added_by(self.observe, series, self._timeline)
        steady = steady_formulas(rest or {}, self.model, initial, self.params, self.data)
        self._check_names([*initial.values(), *steady.of_parameters], series, added)
        outputs, start = [one.output for one in series], self._start_time(t0, series)
        times = distinct(np.concatenate([output.times for output in outputs]))
        column = functools.partial(_timed_column, self.data, self._timeline)
        mentioned: list[Expression | Output] = [
            *self.model._expressions,
            *initial.values(),
            *outputs,
        ]
        dates = dict.fromkeys(name for one in mentioned for name in one.names if is_date(name))
        every = {**self.params, **{n: p for n, p in added.params.items() if n not in self.params}}
        layout = Layout(every, Setting(self._timeline, start, times, column, known_until), dates)
        keep("params", ShownNames({name: layout.given[name] for name in self.params}))
        keep("_keys", layout.keys)
        require_usable_curves(layout, series)
        own = parse_derived(self.derived, [*self.params, *layout.scalars], self.model)
        keep("_quantities", self.model._derived | added.derived | own)
        constant = {n: e for n, e in self._quantities.items() if not layout.curves.keys() & e.names}
        keep("_derived", {n: e for n, e in constant.items() if not self.model._varies(e)})
        begins: Mapping[str, Expression] = initial
        if rest is not None:
            span = float(times[-1]) - start
            begins = SteadyStart(self.model, self.solver, initial, *steady[:2], start, span)
        predictor = Predictor(self.model, self._path_solver, begins, start, outputs, layout.curves)
        keep("_objective", objective_of(predictor, series, layout, self.solver))
        doubts = doubts_on_set_up(self.model, self.observe, series, self._timeline, layout)
        keep("warnings", (*doubts, *(one for c in layout.curves.values() for one in c.doubts)))

    def _join(self, rows: Mapping[str, Ints], until: float = math.inf) -> None:
        """Make a problem for each group, from its rows up to `until`, and their joint objective."""
        keys = copy.deepcopy(self._keys)
        observe = self.observe
        if any(one.incomplete for one in observe):
            observe = self._with_as_of(read_timeline(self.data, self.time, list(rows.values())))
        splitter = Splitter(kinds.arguments(self) | {"observe": observe}, rows, keys, until)
        members, groups = _built_groups(splitter)
        if splitter.share_knots([(g._timeline, g._objective) for g in groups.values()]):
            members, groups = _built_groups(splitter)
        if until == math.inf:
            splitter.require_all_used(members, {label: g._needed for label, g in groups.items()})
        _require_same_weekdays(groups)
        keys.known.clear()  # A group's value was named before the curves' levels were known.
        keys.add(Key(name) for group in groups.values() for name in group._quantities)
        layout = GroupLayout(members, keys)
        parts = [
            Part(label, g._objective, layout.places([names[n] for n in g._objective.names]), names)
            for (label, g), names in zip(groups.items(), layout.renamed, strict=True)
        ]
        derived = _derived_by_group(parts, groups, layout)
        derived |= parse_derived(splitter.across, list(layout.scalars), self.model, constant=True)
        empty = Doubt("data", "It has no value to fit, and is left out.")
        doubts = tuple(doubts_on_labels(rows))
        doubts += by_groups({label: [empty] * (label not in groups) for label in rows})
        doubts += by_groups({label: group.warnings for label, group in groups.items()})
        kind = GroupSquares if parts[0].objective.is_least_squares else Groups
        vars(self).update(
            params=keys.shown(self.params), _keys=keys, _groups=groups, warnings=doubts,
            _rows=splitter.rows, _timeline=splitter.timeline, _objective=kind(parts, layout),
            _quantities=derived, _derived=derived,
        )  # fmt: skip

    def _as_known_at(self, time: float) -> "Problem":
        """Without later rows, values of covariates and steps, nor derived quantities of its own."""
        time += 1e-12 * abs(time)
        if self._groups:
            past = copy.copy(self)
            vars(past)["derived"] = {}
            past._join(dict.fromkeys(self._keys.groups, np.empty(0, int)) | dict(self._rows), time)
            return past
        is_past = self._timeline.times <= time
        data = self.data[is_past]
        observe = self._with_as_of(self._timeline)
        observe = [one for one in observe if is_filled(data, one.data).any()] or observe
        timeline = dataclasses.replace(self._timeline, times=self._timeline.times[is_past])
        arguments = kinds.arguments(self)
        arguments |= {"data": data, "observe": observe, "derived": {}}
        arguments |= {"label": "", "timeline": timeline, "known_until": time}
        return GroupProblem(**arguments)

    def _with_as_of(self, timeline: Timeline) -> list[Observe]:
        """The series, with the whole table's `as_of` for a group or a past that ends earlier."""
        observe = list(self.observe)
        for at, one in enumerate(observe):
            if one.incomplete and one.as_of is None:
                rows = is_filled(self.data, one.data) & ~np.isnan(timeline.times)
                for end in np.sort(stated_periods(one, timeline, rows)[1][rows])[-1:].tolist():
                    as_of = end if timeline.origin is None else timeline.describe(end)
                    observe[at] = dataclasses.replace(one, as_of=as_of)
        return observe

    @property
    def _each_group(self) -> Mapping[str, "Problem"]:
        """By label. A problem without groups is one group, whose label is empty."""
        return self._groups or {"": self}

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
            old, new = getattr(self, key), named_entries(key, changes[key])
            if key == "params" and not isinstance(changes[key], ShownNames):
                new = self._keys.shown(new)
            both = merged(self.model._strata, old, new)
            changes[key] = ShownNames({name: one for name, one in both.items() if one is not None})
        return dataclasses.replace(self, **changes)

    def fix(self, /, **values: Moment) -> "Problem":
        """A copy in which these parameters have these values, and are not estimated."""
        layout = self._objective.layout
        known = list(dict.fromkeys([*self.params, *layout.scalars, *layout.families]))
        require_known("parameter", self.model._strata.entries(values, known), known)
        changes = ShownNames()
        for name, value in values.items():
            key = self._keys.known.get(name, Key(name))
            if not key.part:
                changes[name] = value
                continue
            owner = self._keys.name_of(Key(key.parameter, group=key.group))
            curve = changes.get(owner, self.params.get(owner))
            if not isinstance(curve, Steps):
                raise SettingError(
                    f"{name} is one {key.part} of a curve, and cannot be fixed apart from the "
                    f"rest. Give {owner} as Steps, with a number in that place."
                )
            changes[owner] = curve._fixed(key, value)
        return self.replace(params=changes)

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
        if self._groups:
            return self._by_group(Problem.predict, params)
        series, means = self._objective.series, self._means(self._objective.predictor, params)
        table = self._table([one.output for one in series], means)
        table.insert(2, "observed", np.concatenate([one.observed for one in series]))
        table["residual"] = table["observed"] - table["predicted"]
        if any(one.limits for one in series):
            sides = np.concatenate([one.censored for one in series])
            table["censored"] = np.array(["", "above", "below"])[sides]
            table.loc[sides != 0, "residual"] = np.nan
        return table

    def curve(self, params: Mapping[str, float] | None = None) -> pd.DataFrame:
        """The model's line for each series, to draw: series, time and predicted.

        A fixed-step solver is shown at its own steps, and incidence in the data's own windows.
        """
        if self._groups:
            return self._by_group(Problem.curve, params)
        if self._objective.has_process_noise:
            return self.predict(params)[["series", "time", "predicted"]]
        fitted = self._objective.predictor
        stops, between = fitted.stops, np.linspace(fitted.stops[0], fitted.stops[-1], _CURVE_POINTS)
        if isinstance(self.solver, FixedStep) and len(stops) > 1:
            passed = steps_passed(stops, self.solver.step)
            between = np.interp(np.linspace(0, passed[-1], _CURVE_POINTS).round(), passed, stops)
        times = np.union1d(stops, between)
        outputs = [
            output if output.is_by_row else dataclasses.replace(output, times=times, opens=times)
            for output in fitted.outputs
        ]
        start = fitted.initial, times[0]
        drawn = Predictor(self.model, self._path_solver, *start, outputs, fitted.curves, stops)
        return self._table(outputs, self._means(drawn, params))

    def _by_group(
        self, table_of: Callable[..., pd.DataFrame], params: Mapping[str, float] | None
    ) -> pd.DataFrame:
        values, parts = self._values(params), self._objective.parts
        return stacked({p.label: table_of(self._groups[p.label], p.own(values)) for p in parts})

    def _means(self, predictor: Predictor, params: Mapping[str, float] | None) -> list[Floats]:
        values = self._values(params)
        if self._objective.has_process_noise:
            means = [mean[0] for mean in self._objective.means(values)]
            if np.isnan(np.concatenate(means)).all():
                raise SolverError(self._objective.explain(values))
            return means
        solved = predictor.solve(values)
        if solved.failed[0]:
            raise SolverError(predictor.explain(values, solved))
        return [mean[0] for mean in predictor.means(values, solved)]

    def _table(self, outputs: Sequence[Output], means: Sequence[Floats]) -> pd.DataFrame:
        tables = [
            pd.DataFrame({"series": one.label, "time": output.shown(), "predicted": mean})
            for one, output, mean in zip(self._objective.series, outputs, means, strict=True)
        ]
        return pd.concat(tables, ignore_index=True)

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
                    f"{name} has a value for each group, but there are no groups. "
                    + advise("Name their column, as in {by}.")
                )

    def _values(
        self, params: Mapping[str, float] | None, x: Floats | None = None
    ) -> dict[str, Any]:
        given = named_entries("params", {} if params is None else params)
        given = self._by_scalar(by_entry(self.model._strata, given, self.params))
        require_known("parameter", given, self._objective.layout.scalars)
        chosen = {name: np.float64(real_number(name, value)) for name, value in given.items()}
        return self._objective.named(self._objective.start if x is None else x) | chosen

    def _by_scalar(self, given: Mapping[str, Any]) -> dict[str, Any]:
        """With dates as model time. "I0" stands for each group's own, unless that was set apart."""
        layout = self._objective.layout
        families = ((name, one) for name in given for one in layout.families.get(name, ()))
        values = {one: given[name] for name, one in families if one not in self.params}
        values |= {
            n: v for n, v in given.items() if n in layout.scalars or n not in layout.families
        }
        for name in [name for name, value in values.items() if is_date(value)]:
            timeline = self._groups.get(self._keys.group_of(name), self)._timeline
            values[name] = timeline.time_of(values[name], name)
        return values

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

    def _require_types(self) -> None:
        require_model(self.model)
        if not isinstance(self.data, pd.DataFrame):
            raise DataError(
                f"data must be a DataFrame, not {shorten(self.data)}. fp.read_table reads a file."
            )
        if self.data.empty:
            raise DataError("The table has no rows.")
        if not isinstance(self.solver, Solver):
            raise SettingError(
                "A problem needs a solver such as fp.Ode() or fp.Mickens(0.1), "
                f"not {shorten(self.solver)}."
            )
        if not np.iterable(self.notes):
            raise SettingError(f"notes must be a list of sentences, not {shorten(self.notes)}.")
        listed: Any = self.observe if isinstance(self.observe, (list, tuple)) else [self.observe]
        if not listed or not all(isinstance(one, Observe) for one in listed):
            raise SettingError(f"observe must be a list of fp.Observe, not {shorten(listed)}.")
        if len({one.noise is None for one in listed}) > 1:
            raise SettingError(
                "A sum of squares cannot be added to a log-likelihood. "
                + advise("Give every series a noise model, such as {normal}, or give none.")
            )

    def _start_time(self, t0: float | None, series: Sequence[Series]) -> float:
        earliest = min(series, key=lambda one: one.output.opens.min())
        opens = float(earliest.output.opens.min())
        if t0 is not None and opens < t0 - 1e-13 * max(abs(t0), abs(earliest.output.times[0])):
            what = "has a window that opens" if earliest.output.flows else "is"
            raise SettingError(
                f"Row {earliest.rows[0] + 1} of {shorten(earliest.label)} {what} at "
                f"{self._timeline.describe(opens)}, before t0 = {self._timeline.describe(t0)}. "
                + "A date stands for the end of that day. " * bool(earliest.output.periods.lead)
                + "Start the model earlier, or leave the row out."
            )
        return opens if t0 is None else t0

    def _summary(self) -> Summary:
        smooth_or_known = [
            n for n, one in self.params.items() if isinstance(one, Smooth | Covariate)
        ]
        rows = [
            (name, "estimated", *map(number, (p.start, p.lower, p.upper)))
            if isinstance(p, Param)
            else (name, "fixed", number(p), "", "")
            for name, p in self._objective.layout.scalars.items()
            if name not in self._objective.layout.hidden
        ]
        rows += [(n, str(self.params[n]), "", "", "") for n in smooth_or_known]
        columns = ["parameter", "role", "value", "lower", "upper"]
        table = pd.DataFrame(_in_brief(self.model, rows), columns=columns)
        compared = tuple(
            f"{len(one.observed):,} values of {one.label} against {one.output.expression.text}, "
            f"by {one.noise or 'least squares'}"
            for one in self._objective.series
        )
        heading = f"{self.title or self.model.name}, by {self.solver}"
        heading += ", from its steady state" * (self.steady_state is not None)
        if self._groups:
            heading += f", in {len(self._groups):,} groups"
            compared = compared if len(compared) <= 12 else (first_few(compared, 3),)
        return Summary(heading, (table,), compared + self.warnings)


@dataclass(frozen=True, eq=False, repr=False)
class GroupProblem(Problem):
    """One group of a problem, or a problem's past. It keeps only the parameters that it needs."""

    _: KW_ONLY
    label: str
    timeline: Timeline
    known_until: float = math.inf
    _needed: Sequence[str] = field(init=False)

    def replace(self, /, **changes: Any) -> Problem:
        if changes.keys().isdisjoint(("data", "time", "t0", "by")):
            return super().replace(**changes)
        raise SettingError(
            f"This is group {self.label!r} of a problem. Change its rows or times in the whole."
        )

    def _build(self, known_until: float = math.inf) -> None:
        super()._build(self.known_until)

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


def _built_groups(splitter: Splitter) -> tuple[list[Member], dict[str, GroupProblem]]:
    members, groups = [], {}
    for label in splitter.rows:
        try:
            arguments, own, aliases = splitter.group(label)
            groups[label] = group = GroupProblem(**arguments)
        except FitpopError as error:
            counting = ", counting its own rows" * isinstance(error, DataError)
            raise type(error)(f"In group {label!r}{counting}: " + error.message) from None
        own += [
            name for name in group.params for key in own if group.model._strata.covers(key, name)
        ]
        members.append(Member(label, group._objective.layout, set(own), aliases))
    return members, groups


def _require_same_weekdays(groups: Mapping[str, Problem]) -> None:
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


def _derived_by_group(
    parts: list[Part], groups: Mapping[str, Problem], layout: GroupLayout
) -> dict[str, Expression]:
    """One of shared parameters stands once. Any other stands for each group, and at the centre."""
    by_name: dict[str, dict[str, Expression]] = {}
    for part in parts:
        for name, expression in groups[part.label]._derived.items():
            each = by_name.setdefault(name, {})
            if all(one in layout.scalars for one in expression.names):
                each.setdefault(name, expression)
            if any(part.names[one] != one for one in expression.names):
                each[layout.keys.show(name, part.label)] = expression.renamed(part.names)
    return {name: one for each in by_name.values() for name, one in each.items()}


def _in_brief(model: Model, rows: Sequence[tuple[str, ...]]) -> list[tuple[str, ...]]:
    """Rows of name, role and values, with one row for the many fixed entries of a parameter."""
    fixed = model._strata.families(name for name, role, *_ in rows if role == "fixed")
    short = {
        name: (f"{base}[…]", "fixed", f"{len(own):,} values", "", "")
        for base, own in fixed.items()
        if len(own) > _MOST_LISTED
        for name in own
    }
    return list(dict.fromkeys(short.get(row[0], row) for row in rows))
