"""The result of a simulation."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd

from fitpop._core.arrays import Floats
from fitpop._core.display import Displayed, Summary, labelled_frame, number, shown_times
from fitpop._core.doubts import Doubt
from fitpop._core.errors import require_known
from fitpop.model import Model, incidence_name
from fitpop.solvers._schedule.stops import HELD
from fitpop.solvers._solver import Job, Solver

_MOST_COLUMNS = 8


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory(Displayed):
    """A model's states over time, for one run or for each member of an ensemble.

    `run["I"]` has the shape (times,), or (members, times) for an ensemble. The key may also be
    an expression of the states, the parameters and `t`, such as "I1 + I2". It may use derived
    quantities, and `incidence(flow)`: what passed since the time before, and 0 at the first time.
    With strata, "I[child]" is one of them and "I" their total.
    """

    model: Model
    solver: Solver
    times: Floats
    params: Mapping[str, Any]
    warnings: tuple[Doubt, ...]
    _values: Floats
    _job: Job = field(kw_only=True)

    @classmethod
    def _of(
        cls, job: Job, solver: Solver, values: Floats, warnings: tuple[Doubt, ...], **more: Any
    ) -> Self:
        """The result of a job, from `values` by state, member and time."""
        columns = job.params.T if len(job.params) > 1 else job.params[0].tolist()
        params = dict(zip(job.model.parameters, columns, strict=True))
        params = {name: value for name, value in params.items() if name not in job.curves}
        warnings = job.doubts + warnings
        kept = values if job.is_ensemble else values[:, 0]
        job = job if job.executor is None else replace(job, executor=None)
        return cls(job.model, solver, job.times, params, warnings, kept, **more, _job=job)

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(self.model.states)

    @property
    def dates(self) -> pd.DatetimeIndex | None:
        """The times as dates, if the run has dates."""
        calendar = self._job.calendar
        return None if calendar.origin is None else pd.DatetimeIndex(calendar.shown(self.times))

    @property
    def members(self) -> int | None:
        """How many runs the ensemble has, or None for a single run."""
        return int(self._values.shape[1]) if self._values.ndim == 3 else None

    def __getitem__(self, key: str) -> Floats:
        values: dict[str, Any] = dict(zip(self.states, self._values, strict=True))
        if key in values:
            return np.asarray(values[key])
        for name, value in {**self._job.scalars, **self.params}.items():
            values[name] = value[:, None] if np.ndim(value) else value
        values["t"] = self.times
        for name, curve in self._job.curves.items():
            values[name] = curve.at(self.times)[slice(None) if self.members else 0, 0]
        for name, quantity in {**self._job.quantities, **self.model._derived}.items():
            if name not in values and set(quantity.names) <= set(values):
                values[name] = quantity.evaluate(values)
        expression = self.model._parse(
            f"`{key}`" if key in values else str(key), "the key of a trajectory", values
        )
        if flows := self.model._flows_in(expression):
            values |= self._incidence(flows)
        require_known("state or parameter", expression.names, values)
        return np.broadcast_to(expression.evaluate(values), self._values.shape[1:]).copy()

    def _incidence(self, flows: tuple[str, ...]) -> dict[str, Floats]:
        """It is worked out on demand, so that a run pays nothing for it."""
        job = self._job
        whole = (
            self.solver._simulate(job)._values if len(job.times) > len(self.times) else self._values
        )
        states = whole.reshape(len(self.states), -1, len(job.times))
        passed = self.solver._passed(job, flows, states)[..., -len(self.times) :].copy()
        passed[..., 0] = 0
        shaped = passed.reshape(len(flows), *self._values.shape[1:])
        return dict(zip(map(incidence_name, flows), shaped, strict=True))

    def to_frame(self) -> pd.DataFrame:
        """A row for each time `t`, and a column for each state and for all else that varies.

        An ensemble also has `member`, and a column for each parameter in which members differ.
        """
        index: dict[str, Any] = {"t": np.tile(self.times, self.members or 1)}
        if self.dates is not None and "date" not in self.states:
            index["date"] = np.tile(self.dates, self.members or 1)
        if self.members is not None:
            label = "member index" if "member" in self.states else "member"
            index = {label: np.arange(self.members).repeat(len(self.times)), **index}
        varied = {name: self[name].ravel() for name, one in self.params.items() if np.ptp(one)}
        varied |= {name: self[name].ravel() for name in self._job.curves if name != HELD}
        varied |= {name: self[name].ravel() for name in self.model._outputs}
        return labelled_frame(index | {state: self[state].ravel() for state in self.states}, varied)

    def _summary(self) -> Summary:
        heading = f"{self.model.name} by {self.solver}, at {len(self.times):,} times"
        shown = shown_times(self.times)
        values = self._values[..., shown]
        if self.members is not None:
            heading += f"; the mean of {self.members:,} members"
            values = values.mean(axis=1)
        columns = dict(zip(self.states, values, strict=True))
        if len(columns) > _MOST_COLUMNS and (totals := self.model._strata.totals(self.states)):
            heading += f"; totals over the {'strata' if self.model.strata else 'stages'}"
            for base, entries in totals.items():
                columns[base] = sum(map(columns.pop, entries))
        for name in list(self.model._outputs)[: max(_MOST_COLUMNS - len(columns), 0)]:
            columns[name] = np.atleast_2d(self[name])[:, shown].mean(axis=0)
        table = pd.DataFrame({"t": self.times[shown]} | columns).map(number)
        if self.dates is not None:
            dates = list(map(self._job.calendar.describe, self.times[shown]))
            table.insert(1, "date", dates, allow_duplicates=True)
        return Summary(heading, (table,), self.warnings)
