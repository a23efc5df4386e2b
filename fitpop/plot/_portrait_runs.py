"""The runs that a portrait draws: the user's own, or new ones with enough points to be smooth."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from fitpop._core.arrays import Floats
from fitpop._core.errors import SettingError, collect_warnings
from fitpop.model._model import Model
from fitpop.plot._panels import require
from fitpop.solvers._deterministic.fixed_step import FixedStep
from fitpop.solvers._inputs import ModelOrFit, Values
from fitpop.solvers._schedule import divide_gaps
from fitpop.solvers._simulate import simulate
from fitpop.solvers._solver import Solver
from fitpop.solvers._stochastic.replicates import Stochastic
from fitpop.solvers._trajectory import Trajectory

Source = ModelOrFit | Trajectory | Sequence[Trajectory]
Solvers = Solver | Sequence[Solver] | None

_MOST_STEPS_DRAWN = 10_000


def portrait_runs(
    source: Source,
    params: Values | None,
    initial: Values | None,
    times: ArrayLike | None,
    solver: Solvers,
) -> list[Trajectory]:
    if isinstance(source, Trajectory | Sequence):
        if any(given is not None for given in (params, initial, times, solver)):
            raise SettingError(
                "A run has its own params, initial, times and solver. Leave them out, or give "
                "the model in its place. Several runs go in one list."
            )
        return _given_runs([source] if isinstance(source, Trajectory) else source)
    runs = []
    solvers: Sequence[Solver | None] = solver if isinstance(solver, Sequence) else [solver]
    for each in solvers or [None]:
        if isinstance(each, Stochastic):
            raise SettingError(
                f"{each} draws at random. Make the runs with fp.simulate(..., seed=1), and give "
                "them in place of the model."
            )
        with collect_warnings([]):
            # `simulate` alone knows which times and solver a model or a fit implies.
            coarse = simulate(source, params, initial, times, each)
        grid = coarse.times
        if isinstance(coarse.solver, FixedStep):
            is_example = times is None and isinstance(source, Model)
            drawn = _whole_steps(grid[[0, -1]] if is_example else grid, coarse.solver.step)
        else:
            # Orbits are drawn smooth, however few the times and however quick the start.
            even = np.linspace(0, 1, 1000, endpoint=False)
            shares = np.union1d(even, np.geomspace(1e-5, 0.05, 200))
            drawn = np.union1d(grid, grid[0] + shares * (grid[-1] - grid[0]))
        runs.append(simulate(source, params, initial, drawn, each))
    return runs


def _given_runs(runs: Sequence[Trajectory]) -> list[Trajectory]:
    for run in runs if runs and not isinstance(runs, str) else [runs]:
        require(run, Trajectory, "Expected a model, a fit, a run or a list of runs")
    for run in runs:
        if run.states != runs[0].states:
            raise SettingError(
                f"The runs of one portrait need the same states, not {list(runs[0].states)} and "
                f"{list(run.states)}. Draw one over the other with ax= and states=."
            )
    return list(runs)


def _whole_steps(grid: Floats, step: float) -> Floats:
    """`grid` with the ends of the steps between. Any other time would shorten a step."""
    counts, sizes = divide_gaps(grid, step)
    stride = int(counts.sum() // _MOST_STEPS_DRAWN) + 1
    gaps = zip(grid, counts, sizes, strict=False)
    parts = [start + size * np.arange(0, count, stride) for start, count, size in gaps]
    return np.concatenate([*parts, grid[-1:]])
