"""Groups of one model, solved as an ensemble wherever they have the same times."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fitpop._core.arrays import Floats
from fitpop.likelihood._predictor import Predictor
from fitpop.solvers._deterministic.propagator import Solved


def solve_each(
    predictors: Sequence[Predictor],
    values: Sequence[Mapping[str, Any]],
    seeds: Sequence[Mapping[str, Floats]],
) -> list[Solved]:
    """What each predictor's `solve` would give. A group with curves has its own knots and run."""
    inputs = [one.inputs(v, 1, s) for one, v, s in zip(predictors, values, seeds, strict=True)]
    alike: dict[object, list[int]] = {}
    for at, (one, (params, _, curves)) in enumerate(zip(predictors, inputs, strict=True)):
        key = (
            at if curves else (one.propagator.times.tobytes(), one.propagator.counted, params.shape)
        )
        alike.setdefault(key, []).append(at)
    found = {}
    for first, *others in alike.values():
        members = [first, *others]
        params = np.concatenate([inputs[at][0] for at in members])
        initial = np.concatenate([inputs[at][1] for at in members])
        solved = predictors[first].propagator.run(params, initial, inputs[first][2])
        by_member = np.ascontiguousarray(np.moveaxis(solved.values, -1, 0))
        for place, at in enumerate(members):
            found[at] = Solved(by_member[place, ..., None], solved.failures[place : place + 1])
    return [found[at] for at in range(len(predictors))]
