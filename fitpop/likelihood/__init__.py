"""How a problem is scored. Nothing here is public."""

from typing import TYPE_CHECKING

from fitpop._core.lazy import on_first_use

if TYPE_CHECKING:
    from fitpop.likelihood._choice import objective_of
    from fitpop.likelihood._curvature import (
        SINGULAR,
        among,
        dense,
        inverse_root,
        is_dense,
        like,
        log_determinant,
        normalised_axes,
        plus_diagonal,
        plus_outer,
        scaled,
        side_by_side,
        sparse_matrix,
    )
    from fitpop.likelihood._delay import Lag, Tabled
    from fitpop.likelihood._groups import Groups, GroupSquares
    from fitpop.likelihood._objective import Local, Objective, Part
    from fitpop.likelihood._particle_filter import Pass
    from fitpop.likelihood._particles import PARTICLES_IN_A_PASS, Record
    from fitpop.likelihood._path import SumOfSquares
    from fitpop.likelihood._predictive import filled
    from fitpop.likelihood._predictor import BEFORE_CHANGE, Predictor
    from fitpop.likelihood._reports import Days, Reporting, weekday_at
    from fitpop.likelihood._runs import carried_on
    from fitpop.likelihood._series import ABOVE, BELOW, Column, Correction, Output, Series
else:
    __getattr__ = on_first_use(__name__)
