"""The result of a simulation."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd

from fitpop._core.arrays import Floats
from fitpop._core.display import Displayed, Summary, number, shown_times
from fitpop._core.errors import require_known
from fitpop.model._expression import Expression
from fitpop.model._model import Model
from fitpop.solvers._solver import Job, Solver


@dataclass(frozen=True, eq=False, repr=False)
class Trajectory(Displayed):
    """A model's states over time, for one run or for each member of an ensemble.

    `run["I"]` has the shape (times,), or (members, times) for an ensemble. The key may also be
    an expression of the states, the parameters and `t`, such as "I1 + I2".
    """

    model: Model
    solver: Solver
    times: Floats
    params: Mapping[str, Any]
    warnings: tuple[str, ...]
    _values: Floats

    @classmethod
    def _of(
        cls, job: Job, solver: Solver, values: Floats, warnings: tuple[str, ...], **more: Any
    ) -> Self:
        """The result of a job, from `values` by state, member and time."""
        columns = job.params.T if len(job.params) > 1 else job.params[0].tolist()
        params = dict(zip(job.model.parameters, columns, strict=True))
        kept = values if job.is_ensemble else values[:, 0]
        return cls(job.model, solver, job.times, params, warnings, kept, **more)

    @property
    def states(self) -> tuple[str, ...]:
        return tuple(self.model.states)

    @property
    def members(self) -> int | None:
        """How many runs the ensemble has, or None for a single run."""
        return int(self._values.shape[1]) if self._values.ndim == 3 else None

    def __getitem__(self, key: str) -> Floats:
        values: dict[str, Any] = dict(zip(self.states, self._values, strict=True))
        if key not in values:
            for name, value in self.params.items():
                values[name] = value[:, None] if np.ndim(value) else value
            values["t"] = self.times
            expression = Expression.parse(str(key), "the key of a trajectory")
            require_known("state or parameter", expression.names, values)
            return np.broadcast_to(expression.evaluate(values), self._values.shape[1:]).copy()
        return np.asarray(values[key])

    def to_frame(self) -> pd.DataFrame:
        """A row for each time `t`, and a column for each state. An ensemble also has `member`."""
        index: dict[str, Any] = {"t": np.tile(self.times, self.members or 1)}
        if self.members is not None:
            label = "member index" if "member" in self.states else "member"
            index = {label: np.arange(self.members).repeat(len(self.times)), **index}
        return pd.DataFrame(index | {state: self[state].ravel() for state in self.states})

    def _summary(self) -> Summary:
        heading = f"{self.model.name} by {self.solver}, at {len(self.times):,} times"
        shown = shown_times(self.times)
        values = self._values[..., shown]
        if self.members is not None:
            heading += f"; the mean of {self.members:,} members"
            values = values.mean(axis=1)
        table = pd.DataFrame({"t": self.times[shown]} | dict(zip(self.states, values, strict=True)))
        return Summary(heading, (table.map(number),), self.warnings)
