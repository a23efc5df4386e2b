"""What a problem's arguments must be, before anything is built from them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from fitpop._core.errors import DataError, SettingError, shorten
from fitpop.likelihood import Series
from fitpop.problem._observe import Observe
from fitpop.solvers import Solver, require_model


def require_types(problem: Any) -> None:
    require_model(problem.model)
    if not isinstance(problem.data, pd.DataFrame):
        raise DataError(
            f"data must be a DataFrame, not {shorten(problem.data)}. fp.read_table reads a file."
        )
    if problem.data.empty:
        raise DataError("The table has no rows.")
    if not isinstance(problem.solver, Solver):
        raise SettingError(
            "A problem needs a solver such as fp.Ode() or fp.Mickens(0.1), "
            f"not {shorten(problem.solver)}."
        )
    if not np.iterable(problem.notes):
        raise SettingError(f"notes must be a list of sentences, not {shorten(problem.notes)}.")
    listed: Any = (
        problem.observe if isinstance(problem.observe, (list, tuple)) else [problem.observe]
    )
    if not listed or not all(isinstance(one, Observe) for one in listed):
        raise SettingError(f"observe must be a list of fp.Observe, not {shorten(listed)}.")
    if len({one.noise is None for one in listed}) > 1:
        raise SettingError(
            "A sum of squares cannot be added to a log-likelihood. Give every series a noise "
            "model, such as fp.noise.Normal('sigma'), or give none."
        )


def start_time(problem: Any, t0: float | None, series: Sequence[Series]) -> float:
    earliest = min(series, key=lambda one: one.output.opens.min())
    opens = float(earliest.output.opens.min())
    if t0 is not None and opens < t0 - 1e-13 * max(abs(t0), abs(earliest.output.times[0])):
        what = "has a window that opens" if earliest.output.flows else "is"
        raise SettingError(
            f"Row {earliest.rows[0] + 1} of {shorten(earliest.label)} {what} at "
            f"{problem._timeline.describe(opens)}, before t0 = {problem._timeline.describe(t0)}. "
            "Start the model earlier, or leave the row out."
        )
    return opens if t0 is None else t0
