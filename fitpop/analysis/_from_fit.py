"""A fit in place of a model. The analyses count time from its t0."""

from numpy.typing import ArrayLike

from fitpop._core.calendar import is_date
from fitpop._core.errors import SettingError, warn
from fitpop.model._model import Model
from fitpop.parameters._curves import Curve
from fitpop.parameters._piecewise import Piecewise
from fitpop.solvers._deterministic.ode import Ode
from fitpop.solvers._inputs import Fitted, ModelOrFit, Values, output_times, unpacked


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
        doubt = (
            f"The fit was made with {own.solver}, which the analyses do not use, so the course "
            "that they follow may differ from the fitted curve. Refit "
            "fit.problem.replace(solver=fp.Ode()), or read the run of fp.simulate(fit)."
        )
        warn([doubt])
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
