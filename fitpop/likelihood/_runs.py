"""Runs by chance of a fitted model, laid out as its deterministic ones are."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fitpop._core.advice import advise
from fitpop._core.arrays import Floats
from fitpop._core.errors import SolverError
from fitpop._core.progress import listening
from fitpop.likelihood._objective import Objective
from fitpop.likelihood._predictor import Predictor
from fitpop.likelihood._series import Series
from fitpop.model import Model
from fitpop.parameters import Pieces
from fitpop.solvers import (
    EulerMultinomial,
    Gillespie,
    Job,
    Propagator,
    Solved,
    Stochastic,
    TauLeap,
    changes_by_flow,
    rounded_at_random,
)

# Past this many events in a run, leaps are quicker, and their error is small beside its spread.
_MOST_EVENTS = 100_000
# A leap moves at most about this share of a state.
_LEAP = 0.01
# An outbreak is seen because it took off, so a drawn one must reach this share of the data's total.
_TAKEN_OFF = 0.1
_MOST_RUNS = 1_000


def solver_for(predictor: Predictor, values: Mapping[str, Any], states: Floats) -> Stochastic:
    """The exact solver if it can make a run like `states`, which is by state and time."""
    model, times = predictor.model, predictor.grid
    known = {**values, "t": times, **dict(zip(model.states, states, strict=True))}
    known |= {name: one.pieces(values).at(times)[0, 0] for name, one in predictor.curves.items()}
    rates = np.nan_to_num([flow.rate.evaluate(known) + 0 * times for flow in model._flows])
    is_noisy = any(np.any(sigma.evaluate(known)) for sigma in model._white_noise.values())
    if not is_noisy and np.diff(times) @ rates.sum(axis=0)[1:] <= _MOST_EVENTS:
        return Gillespie()
    sizes = np.maximum(states, 1 + 0.01 * states.max(axis=1, keepdims=True))
    turnover, span = (np.abs(changes_by_flow(model)).T @ rates / sizes).max(), np.ptp(times)
    step = float(np.clip(_LEAP / (turnover + 1e-300), 1e-5 * span, 1e-2 * span))
    return EulerMultinomial(step) if is_noisy else TauLeap(step)


def simulated_outbreak(
    predictor: Predictor,
    series: Sequence[Series],
    solver: Stochastic,
    values: Mapping[str, Any],
    rng: np.random.Generator,
) -> list[Floats]:
    """New values of each series from one whole run, which takes off if the data did."""
    propagator, inputs = predictor.propagator, predictor.inputs(values)
    sized = [at for at, one in enumerate(series) if one.observed.min() >= 0]
    least = _TAKEN_OFF * sum(series[at].observed.sum() for at in sized)
    for _ in range(_MOST_RUNS):
        run = stochastic_runs(
            propagator.model, solver, propagator.times, propagator.counted, inputs, rng
        )
        found = predictor.predicted(values, run)
        if sum(found[at][0].sum() for at in sized) >= least:
            return [one.draw(rng, *both)[0] for one, both in zip(series, found, strict=True)]
    raise SolverError(
        f"None of {_MOST_RUNS:,} runs by chance reached {_TAKEN_OFF:.0%} of the data's total, "
        "so data like these cannot be drawn at these values. "
        + advise("Use {profile} or {sample}.")
    )


def carried_on(
    objective: Objective,
    propagator: Propagator,
    values: Mapping[str, Any],
    inputs: tuple[Floats, Floats, Mapping[str, Pieces]],
    until: float,
    rng: np.random.Generator,
) -> Solved:
    """In place of `propagator.run(*inputs)`: paths given the data, and after `until` by chance."""
    (params, initial, curves), times, counted = inputs, propagator.times, propagator.counted
    members, _, states = initial.shape
    found = np.full((1, states + len(counted), len(times), members), np.nan)
    past = int(np.sum(times <= until + 1e-11 * np.abs(times).max()))
    failures, counts = np.zeros((members, 3)), 0.0
    if past:
        until = max(until, times[past - 1])  # They may differ by rounding.
        reached = np.union1d(times[:past], min(until, times[-1]))
        paths = objective.paths(values, members, reached, counted, rng)
        found[:, :, :past], failures = paths.values[:, :, :past], paths.failures
        initial = paths.values[0, :states, -1].T[:, None]
        counts = paths.values[0, states:, past:].sum(axis=1)
    sound = np.flatnonzero((failures[:, 0] == 0) & (initial[:, 0] >= 0).all(axis=1))
    if past < len(times) and sound.size:
        typical = {
            n: np.median(one[sound]) if np.ndim(one) == 2 else one for n, one in values.items()
        }
        ahead = np.append([until] * bool(past), times[past:])
        own = params[sound], initial[sound], {name: one.of(sound) for name, one in curves.items()}
        solver = objective.process(typical)
        runs = stochastic_runs(propagator.model, solver, ahead, counted, own, rng, bool(past))
        found[:, :, past:, sound] = runs.values[:, :, bool(past) :]
        found[0, states:, past] += counts
    return Solved(found, failures)


def stochastic_runs(
    model: Model,
    solver: Stochastic,
    times: Floats,
    counted: tuple[str, ...],
    inputs: tuple[Floats, Floats, Mapping[str, Pieces]],
    rng: np.random.Generator,
    resumes: bool = False,
) -> Solved:
    """A run for each member, from the arguments of `Propagator.run`, without derivatives.

    A run that `resumes` another does not repeat the events at its first time.
    """
    params, initial, curves = inputs
    start = np.pad(
        rounded_at_random(initial[:, 0], rng.random(len(initial))), ((0, 0), (0, len(counted)))
    )
    counting, seed = model._counting(counted), int(rng.integers(2**53))
    if resumes:
        times = np.append(times[0] + 1e-12 * np.abs(times).max(), times[1:])
    job = Job(
        counting, params[:, 0], start, times, True, None, seed, None, curves=curves, resumes=resumes
    )
    with listening(None):
        values = solver._simulate(job)._values.swapaxes(1, 2).copy()
    counts = values[len(model.states) :]
    counts[:] = np.diff(counts, axis=1, prepend=0)
    return Solved(values[None], np.zeros((len(start), 3)))
