"""Iterated filtering (IF2; Ionides, Nguyen, Atchadé, Stoev and King 2015).

Each particle carries its own parameters, which take a random walk that cools from pass to pass.
The likelihood of such a pass is not the model's, so it is not even added up.
"""

from typing import Any, NamedTuple

import numpy as np

from fitpop._core.arrays import Bools, Floats
from fitpop.fitting._particles.coordinates import Transform
from fitpop.likelihood import Part, Pass

PARTICLES = 1000
# By the last pass, the perturbations have cooled to this share of their first size.
COOLED = 0.1


class Plan(NamedTuple):
    """`sizes` is the sd by which each coordinate is perturbed over the whole of the first pass."""

    u: Floats
    sizes: Floats
    iterations: int
    seed: int

    @property
    def cooling(self) -> float:
        return float(COOLED ** (1 / self.iterations))


def iterated_filtering(transform: Transform, plan: Plan) -> Floats:
    """The mean place of the last particles. Groups are passed through in turn."""
    rng, runs = np.random.default_rng(plan.seed), np.tile(plan.u, (PARTICLES, 1))
    parts = [part for part in transform.objective.parts if part.places.size]
    visits = np.bincount(np.concatenate([part.places for part in parts]), minlength=len(plan.u))
    for iteration in range(plan.iterations):
        sizes = plan.sizes * plan.cooling**iteration / np.sqrt(np.maximum(visits, 1))
        for part in parts:
            runs[:, part.places] = _perturbed_pass(transform.of_part(part), part, runs, sizes, rng)
    return np.asarray(runs.mean(axis=0))


def _perturbed_pass(
    transform: Transform, part: Part, runs: Floats, sizes: Floats, rng: np.random.Generator
) -> Floats:
    objective: Any = part.objective
    plan, sizes, at_start = objective.filter, sizes[part.places], _set_at_the_start(objective)
    own = runs[:, part.places] + at_start * sizes * rng.standard_normal((PARTICLES, len(sizes)))
    own, walking = np.ascontiguousarray(own), np.flatnonzero(~at_start)
    steps = sizes[walking] / np.sqrt(sum(map(bool, plan.rows)))
    own[:, walking] += steps * rng.standard_normal((PARTICLES, len(walking)))
    values = objective.named(transform.points(own))
    run = Pass(plan, objective.series, values, 1, PARTICLES, int(rng.integers(2**63)), True)
    for index in run:
        run.weigh_all(index)
        if run.resample(own) is not None:
            own[:, walking] += steps * rng.standard_normal((PARTICLES, len(walking)))
            run.renew(dict(zip(objective.names, transform.points(own).T, strict=True)))
    return own


def _set_at_the_start(objective: Any) -> Bools:
    """What the initial states, the curves or the times of stops depend on cannot change later."""
    predictor = objective.predictor
    model = predictor.propagator.model
    timed = [*model._switch_times, *(time for event in model._events for time in event.times)]
    names = predictor.initial_names.union(*(one.names for one in timed))
    names.update(name for curve in predictor.curves.values() for name in curve.scalars)
    names.update(name for one in predictor.outputs for lag in one.lags for name in lag.names)
    return np.isin(objective.names, list(names))
