"""Running a model forward."""

from concurrent.futures import Executor
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fitpop._core import limits
from fitpop._core.arrays import Floats
from fitpop._core.calendar import NO_DATES, Calendar, as_timestamp, is_date
from fitpop._core.doubts import warn
from fitpop._core.errors import SettingError, shorten, whole_number
from fitpop.model import Model
from fitpop.solvers._deterministic.ode import Ode
from fitpop.solvers._inputs import (
    Fitted,
    Inputs,
    ModelOrFit,
    Values,
    fitted_values,
    job_of,
    output_times,
    unpacked,
)
from fitpop.solvers._solver import Solver
from fitpop.solvers._trajectory import Trajectory

_DEFAULT = Ode()


def simulate(
    model: ModelOrFit,
    params: Values | None = None,
    initial: Values | None = None,
    times: ArrayLike | None = None,
    solver: Solver | None = None,
    *,
    replicates: int | None = None,
    seed: int | None = None,
    executor: Executor | None = None,
) -> Trajectory:
    """Run a model from `initial`, which holds at `times[0]`, and return it at each time.

    Args:
        model: The model. Its example stands in for `params`, `initial` or `times` if left out.
            Or a fit, which supplies its estimates, initial states, times and solver, and always
            starts at its own t0.
        params: A number, a `Covariate` or `Steps` for each parameter. Arrays of length n
            give an ensemble of n members. A fit takes any of its own, such as a row of draws.
        initial: For each state a number, an array, or an expression of the parameters.
        times: Increasing output times. If they are dates, `t` is in days since the first.
        solver: By default `Ode()`.
        replicates: How many runs a stochastic solver makes.
        seed: The seed of a stochastic solver.
        executor: Where the batches of an ensemble run, instead of this machine's cores.
    """
    fit = None if isinstance(model, Model) or not isinstance(model, Fitted) else model._inputs()
    if solver is None:
        solver = fit.solver if fit else _DEFAULT
    if not isinstance(solver, Solver):
        raise SettingError(
            f"solver must be one such as fp.Ode() or fp.Mickens(0.1), not {shorten(solver)}."
        )
    declared = fit.model if fit else unpacked(model, None, None)[0]
    calendar, wanted = _times(declared, times, fit)
    grid = np.union1d(fit.times[:1], wanted) if fit else wanted
    if fit:
        warn(fit.doubts)
        params, others, initial = fitted_values(fit, params, initial, grid[-1])
        job = job_of(fit.model, params, initial, grid, calendar, others)
        job = replace(job, quantities=fit.derived, rounds=fit.is_fitted)
    else:
        job = job_of(declared, params, initial, grid, calendar)
    if replicates is not None:
        replicates = whole_number("replicates", replicates, most=limits.REPLICATES)
        job = replace(job, is_ensemble=True, replicates=replicates)
    if seed is not None or executor is not None:
        job = replace(job, seed=seed, executor=executor)
    run: Trajectory = solver._simulate(job)
    warn(run.warnings)
    return run if grid[0] == wanted[0] else replace(run, times=wanted, _values=run._values[..., 1:])


def _times(model: Model, times: Any, fit: Inputs | None) -> tuple[Calendar, Floats]:
    if fit and times is None:
        return fit.calendar, fit.times
    calendar = fit.calendar if fit else NO_DATES
    if np.iterable(times) and not isinstance(times, str) and is_date(first := next(iter(times), 0)):
        calendar = calendar if fit else Calendar(as_timestamp(first))
        times = calendar.times_of(times, "One of times")
    grid = output_times(model, times)
    if fit and grid[0] < fit.times[0]:
        raise SettingError(
            f"times begins at {calendar.describe(grid[0])}, before the fitted model starts, at "
            f"{calendar.describe(fit.times[0])}."
        )
    return calendar, grid
