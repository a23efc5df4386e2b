"""A model, data and noise, joined into one objective with derivatives."""

from typing import TYPE_CHECKING

from fitpop._core.lazy import on_first_use

if TYPE_CHECKING:
    from fitpop.parameters import Delay, Param
    from fitpop.problem._columns import (
        column_values,
        columns_in,
        numbers,
        signed_values,
        whole_column,
    )
    from fitpop.problem._labels import rows_by_group, stacked, with_labels
    from fitpop.problem._observe import PREVIOUS, START, WINDOWS, Observe, Version2
    from fitpop.problem._problem import GroupProblem, Problem
    from fitpop.problem._series import read_series
    from fitpop.problem._simulated import table_with
    from fitpop.problem._timeline import read_timeline
    from fitpop.problem._wording import (
        change_times,
        is_by_day,
        moment,
        shown_parameters,
        time_label,
    )
else:
    __getattr__ = on_first_use(__name__)

__all__ = ["Delay", "Observe", "Param", "Problem"]
