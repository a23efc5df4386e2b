"""Runs by chance of a fitted model, laid out as its deterministic ones are."""

from collections.abc import Mapping

import numpy as np

from fitpop._core.arrays import Floats
from fitpop._core.progress import listening
from fitpop.model._model import Model
from fitpop.parameters._piecewise import Pieces
from fitpop.solvers._deterministic.propagator import Solved
from fitpop.solvers._solver import Job
from fitpop.solvers._stochastic.jump_process import changes_by_flow
from fitpop.solvers._stochastic.replicates import Stochastic
from fitpop.solvers._stochastic.solvers import Gillespie, TauLeap

# Past this many events in a run, leaps are quicker, and their error is small beside its spread.
_MOST_EVENTS = 300_000
# A leap takes at most about this share of a state.
_LEAP = 0.005


def rates_along(
    model: Model, times: Floats, states: Floats, params: Floats, curves: Mapping[str, Pieces]
) -> Floats:
    """Each flow's rate by flow and time, for the first member. `states` is by state and time."""
    values = dict(zip(model.parameters, params[0, 0], strict=True)) | {"t": times}
    values |= {name: one.at(times)[0, 0] for name, one in curves.items()}
    values |= dict(zip(model.states, states, strict=True))
    return np.nan_to_num([flow.rate.evaluate(values) + 0 * times for flow in model._flows])


def solver_for(model: Model, times: Floats, states: Floats, rates: Floats) -> Stochastic:
    """The exact solver, unless a run like this one has too many events for it."""
    if np.diff(times) @ rates.sum(axis=0)[1:] <= _MOST_EVENTS:
        return Gillespie()
    turnover = (
        np.abs(changes_by_flow(model)).T
        @ rates
        / np.maximum(states, 1 + 0.01 * states.max(axis=1, keepdims=True))
    )
    return TauLeap(max(_LEAP / turnover.max(), 1e-5 * (times[-1] - times[0])))


def rounded_at_random(states: Floats, rng: np.random.Generator) -> Floats:
    """Whole counts by member and state, with the same means. A whole total stays as it is."""
    running = np.floor(states.cumsum(axis=1).round(6) + rng.random((len(states), 1)))
    return np.asarray(np.diff(running, axis=1, prepend=0))


def runs_by_chance(
    model: Model,
    solver: Stochastic,
    times: Floats,
    counted: tuple[str, ...],
    inputs: tuple[Floats, Floats, Mapping[str, Pieces]],
    rng: np.random.Generator,
) -> Solved:
    """A run for each member, from the arguments of `Propagator.run`, without derivatives."""
    params, initial, curves = inputs
    start = np.pad(rounded_at_random(initial[:, 0], rng), ((0, 0), (0, len(counted))))
    seed = int(rng.integers(2**53))
    job = Job(
        model._counting(counted), params[:, 0], start, times, True, None, seed, None, curves=curves
    )
    with listening(None):
        values = solver._simulate(job)._values.swapaxes(1, 2).copy()
    counts = values[len(model.states) :]
    counts[:] = np.diff(counts, axis=1, prepend=0)
    return Solved(values[None], np.zeros((len(start), 3)))
