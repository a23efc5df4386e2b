"""Running a model forward."""

from concurrent.futures import Executor

from numpy.typing import ArrayLike

from fitpop._core import limits
from fitpop._core.errors import SettingError, shorten, warn, whole_number
from fitpop.model._model import Model
from fitpop.solvers._deterministic.ode import Ode
from fitpop.solvers._inputs import Values, member_arrays, output_times
from fitpop.solvers._solver import Job, Solver
from fitpop.solvers._trajectory import Trajectory

_DEFAULT = Ode()


def simulate(
    model: Model,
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
        params: A number for each parameter. Arrays of length n give an ensemble of n members.
        initial: For each state a number, an array, or an expression of the parameters.
        times: Increasing output times.
        solver: By default `Ode()`.
        replicates: How many runs a stochastic solver makes.
        seed: The seed of a stochastic solver.
        executor: Where the batches of an ensemble run, instead of this machine's cores.
    """
    solver = _DEFAULT if solver is None else solver
    if not isinstance(solver, Solver):
        raise SettingError(
            f"solver must be one such as fp.Ode() or fp.Mickens(0.1), not {shorten(solver)}."
        )
    values, start, has_arrays = member_arrays(model, params, initial)
    if replicates is not None:
        replicates = whole_number("replicates", replicates, most=limits.REPLICATES)
    is_ensemble = has_arrays or replicates is not None
    grid = output_times(model, times)
    job = Job(model, values, start, grid, is_ensemble, replicates, seed, executor)
    run: Trajectory = solver._simulate(job)
    warn(run.warnings)
    return run
