"""Points to start searches from."""

from collections.abc import Mapping, Sequence

import numpy as np

from fitpop._core import limits
from fitpop._core.arrays import Floats
from fitpop._core.errors import SettingError, require_known, shorten, whole_number
from fitpop.likelihood._objective import Objective
from fitpop.model._model import named_entries
from fitpop.model._stratum_values import by_entry
from fitpop.problem import Param, Problem
from fitpop.problem._groups import values_by_group

Starts = int | Sequence[Mapping[str, float]]


def starting_points(problem: Problem, starts: Starts, seed: int) -> list[Floats]:
    """The points that a user lists; or the problem's start and others scattered around."""
    objective = problem._objective
    if isinstance(starts, (list, tuple)):
        if not starts:
            raise SettingError("starts is an empty list. Give a count, or at least one start.")
        return [_listed_point(problem, start) for start in starts]
    count = whole_number("starts, unless it is a list of mappings,", starts, most=limits.STARTS)
    return [objective.start, *(scatter(objective, count - 1, seed) if count > 1 else ())]


def scatter(objective: Objective, count: int, seed: int) -> Floats:
    """A Latin hypercube over the bounds. Where a side is open, it keeps near the start."""
    rng = np.random.default_rng(seed)
    boxes = zip(objective.start, objective.lower, objective.upper, strict=True)
    columns = []
    for start, lower, upper in boxes:
        shares = (rng.permutation(count) + rng.random(count)) / count
        if upper - lower == np.inf and lower >= 0 and start > 0:
            lower, upper = max(lower, start / 10), start * 10
        elif upper - lower == np.inf:
            reach = 3 * (abs(start) or 1)
            lower, upper = max(lower, start - reach), min(upper, start + reach)
        elif (
            lower == 0 and upper >= 1e3 * start > 0
        ):  # The start tells the size, and not the bound.
            lower = start / 100
        if lower > 0 and upper >= 20 * lower:
            columns.append(lower * (upper / lower) ** shares)
        else:
            columns.append(lower + (upper - lower) * shares)
    points = np.column_stack(columns)
    for spline in objective.layout.splines.values():  # A curve starts flat, at another level.
        places = objective.layout.places(spline.levels)
        points[:, places] = objective.start[places] + rng.uniform(-1.5, 1.5, (count, 1))
    return points


def _listed_point(problem: Problem, start: object) -> Floats:
    if not isinstance(start, Mapping):
        raise SettingError(f"Each of starts must map names to values, not {shorten(start)}.")
    start = by_entry(problem.model._strata, named_entries("A start", start), problem.free)
    start = values_by_group(problem, start) if problem.groups else start
    require_known("parameter to estimate", start, problem.free)
    return np.array(
        [
            Param(start.get(name, param.start), param.lower, param.upper)._checked(name).start
            for name, param in problem.free.items()
        ]
    )
