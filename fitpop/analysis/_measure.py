"""What every measure takes and returns: a model or a fit; numbers, or why there are none."""

from dataclasses import KW_ONLY, dataclass, fields
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from fitpop._core.arrays import Floats
from fitpop._core.calendar import is_date
from fitpop._core.display import Displayed, Summary, number
from fitpop._core.doubts import Doubt, warn
from fitpop._core.errors import SettingError
from fitpop.model import Model
from fitpop.parameters import Curve, Piecewise
from fitpop.solvers import Fitted, ModelOrFit, Ode, Values, output_times, unpacked

# A float, or None where there is no answer. For arrays of values an array, with NaN for None.
Answer = Any
Reasons = NDArray[np.object_]


@dataclass(frozen=True, eq=False, repr=False)
class Measure(Displayed):
    """`reason` says why a number is missing, and is empty otherwise. Arrays give one a member."""

    _: KW_ONLY
    reason: Any
    _heading: str

    @classmethod
    def _of(cls, heading: str, has_arrays: bool, reasons: Reasons, *columns: Floats) -> Self:
        if has_arrays:
            return cls(*columns, reason=reasons, _heading=heading)
        answers = [None if np.isnan(column[0]) else float(column[0]) for column in columns]
        return cls(*answers, reason=reasons[0], _heading=heading)

    def to_frame(self) -> pd.DataFrame:
        """A row for each member, with NaN where there is no answer."""
        names = [field.name for field in fields(self) if not field.kw_only]
        columns = {name: np.array(getattr(self, name), dtype=float, ndmin=1) for name in names}
        return pd.DataFrame(columns | {"reason": np.array(self.reason, dtype=object, ndmin=1)})

    def _summary(self) -> Summary:
        table = self.to_frame()
        reasons = [reason for reason in table.pop("reason").unique() if reason]
        tables = (table.map(number),) if table.notna().to_numpy().any() else ()
        return Summary(self._heading, tables, tuple(reasons[:10]))


def no_reasons(members: int) -> Reasons:
    return np.full(members, "", dtype=object)


def unless(reasons: Reasons, values: Floats) -> Floats:
    """`values`, with NaN wherever there is a reason against them."""
    return np.where(reasons == "", values, np.nan)


def from_t0(
    source: ModelOrFit, params: Values | None, initial: Values | None, until: float | None = None
) -> tuple[Model, Values | None, Values | None]:
    """`unpacked`, for an analysis that follows a run from time 0."""
    model, params, initial = unpacked(source, params, initial, until)
    if not isinstance(source, Fitted):
        return model, params, initial
    own = source._inputs()
    is_timed = (
        model._depends_on_time
        or any(event.times for event in model._events)
        or any(isinstance(value, Curve | Piecewise) for value in (params or {}).values())
    )
    if is_timed and own.times[0] != 0:
        raise SettingError(
            f"The rates of {model.name} depend on t, and the fit starts at t = {own.times[0]:g}, "
            "but the analyses start at 0. Read the run of fp.simulate(fit), which "
            "fp.analysis.maxima also takes, or refit with times that count from 0."
        )
    if not isinstance(own.solver, Ode):
        finding = (
            f"The fit was made with {own.solver}, which the analyses do not use, so the course "
            "that they follow may differ from the fitted curve."
        )
        advice = "Refit fit.problem.replace(solver=fp.Ode()), or read the run of fp.simulate(fit)."
        warn([Doubt("other-solver", finding, advice)])
    given = dict(params or {})
    dated = {name: own.calendar.time_of(v, name) for name, v in given.items() if is_date(v)}
    return model, given | dated, initial


def times_from_t0(source: ModelOrFit, times: ArrayLike | None) -> ArrayLike | None:
    """By default a fit's own times. Its initial states hold at t0 and at no other time."""
    if not isinstance(source, Fitted):
        return times
    own = source._inputs()
    grid = own.times - own.times[0] if times is None else output_times(own.model, times)
    if grid[0] != 0:
        raise SettingError(
            f"times must begin at 0, not {grid[0]:g}: an analysis counts time from the fit's t0, "
            f"which is {own.calendar.describe(own.times[0])}."
        )
    return grid
