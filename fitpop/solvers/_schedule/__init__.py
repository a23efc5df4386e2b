"""Where time is cut and what happens there: outputs, switches, knots, events and fixed steps."""

from fitpop.solvers._schedule.grids import (
    distinct,
    divide_gaps,
    forecast_grid,
    shortened_steps,
    steps_passed,
    usual_gap,
)
from fitpop.solvers._schedule.stops import Stops, jump_code
from fitpop.solvers._schedule.switches import Schedule

__all__ = [
    "Schedule", "Stops", "distinct", "divide_gaps", "forecast_grid", "jump_code", "shortened_steps",
    "steps_passed", "usual_gap",
]  # fmt: skip
