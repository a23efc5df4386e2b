"""Where searches start: at listed or scattered points, which may first be brought nearer.

Where bounds span decades, a scattered start is far from any optimum, and the curvature changes with
every step. So each evaluation gets a trust-region step of its own on the Gauss-Newton or Fisher
matrix (Moré 1978), in the logarithms of those parameters, projected onto the bounds.
"""

import functools
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import replace

import numpy as np

from fitpop._core import limits
from fitpop._core.arrays import Floats
from fitpop._core.errors import SettingError, real_number, require_known, shorten, whole_number
from fitpop._core.parallel import run_tasks
from fitpop.fitting._preconditioning import Target, Tracker
from fitpop.fitting._result import Fit
from fitpop.fitting._search import FAILED, Outcome, continued, default_budget, scales
from fitpop.likelihood import Objective, dense
from fitpop.model import by_entry, named_entries
from fitpop.problem import Problem

Starts = int | Fit | Sequence[Mapping[str, float] | Fit]
STOPPED_EARLY = "stopped early"

# Steps are in logarithms, or in tenths of a parameter's scale.
_FIRST_RADIUS, _WIDEST = 1.0, 5.0
# It ends when so many evaluations have gained less than so much log-likelihood.
_PATIENCE, _LITTLE = 20, 0.02
# In evaluations for each parameter.
_LONGEST = 50
# Of the descents that end within so much log-likelihood of the lowest, so many are searched on.
_HOPEFUL, _MOST_SEARCHED = 10.0, 5
_MANY_DECADES = 1e3


def starting_points(problem: Problem, starts: Starts, seed: int) -> list[Floats]:
    """The points that a user lists; or the problem's start and others scattered around."""
    objective = problem._objective
    starts = [starts] if isinstance(starts, Fit) else starts
    if isinstance(starts, (list, tuple)):
        if not starts:
            raise SettingError("starts is an empty list. Give a count, or at least one start.")
        listed = limits.listed("starts", starts, limits.STARTS)
        return [_listed_point(problem, start) for start in listed]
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
    start = start.params if isinstance(start, Fit) else start
    if not isinstance(start, Mapping):
        raise SettingError(f"Each of starts must map names to values, not {shorten(start)}.")
    given = by_entry(problem.model._strata, named_entries("A start", start), problem.free)
    objective, curves = problem._objective, {}
    for name, spline in objective.layout.splines.items():
        key = problem._keys.known[spline.levels[0]]
        names = (problem._keys.name_of(key._replace(place=at)) for at in itertools.count())
        curves[name] = [
            real_number(n, given.pop(n)) for n in itertools.takewhile(given.__contains__, names)
        ]
    given = problem._by_scalar(given)
    require_known("parameter to estimate", given, problem.free)
    starts = (replace(p, start=given.get(n, p.start))._checked(n) for n, p in problem.free.items())
    x = np.array([param.start for param in starts])
    for name, old in curves.items():
        if old:
            x = _with_curve(objective, x, objective.layout.splines[name].levels, np.array(old))
    return x


def _with_curve(objective: Objective, x: Floats, levels: Sequence[str], old: Floats) -> Floats:
    """Rows that were added move the knots, so an earlier curve is laid over them as fits best."""
    points, places = np.tile(x, (3, 1)), np.arange(len(levels), dtype=float)
    stretched = places * (len(old) - 1) / places[-1]
    for point, at in zip(points, (places, stretched, places + len(old) - len(levels)), strict=True):
        point[objective.layout.places(levels)] = np.interp(at, range(len(old)), old)
    return np.asarray(points[objective.values(points).argmin()])


def is_wide(objective: Objective) -> bool:
    """Whether scattered starts lie so far out that most are not worth a full search."""
    spans = (objective.lower > 0) & (objective.upper / _MANY_DECADES >= objective.lower)
    return objective.layout.is_dense and bool((spans & (objective.upper < math.inf)).any())


def from_afar(
    objective: Objective,
    points: Sequence[Floats],
    search: Callable[..., Outcome],
    budget: int | None,
    executor: Executor | None,
) -> list[Outcome]:
    """`search` takes a start and a budget. The first point, the problem's own, always gets one."""
    budget = budget or default_budget(objective)
    quick = functools.partial(descend, objective, budget=min(budget, _LONGEST * len(points[0])))
    outcomes = [
        search(points[0]),
        *run_tasks(quick, points[1:], label="Starts", executor=executor),
    ]
    values = np.array([outcome.local.value for outcome in outcomes])
    if (least := values.min()) == math.inf:
        return outcomes
    hopeful = [
        at for at in values.argsort(kind="stable")[:_MOST_SEARCHED]
        if at and values[at] <= least + _HOPEFUL * objective.unit(least)
    ]  # fmt: skip
    finish = functools.partial(_finished, search, budget)
    finished = run_tasks(
        finish, [outcomes[at] for at in hopeful], label="Optima", executor=executor
    )
    for at, outcome in zip(hopeful, finished, strict=True):
        outcomes[at] = outcome
    return outcomes


def _finished(search: Callable[..., Outcome], budget: int, begun: Outcome) -> Outcome:
    rest = search(begun.local.x, budget=budget - begun.evaluations + 1)
    # Its first evaluation is the last one again.
    return continued(begun._replace(evaluations=begun.evaluations - 1), rest)


def descend(target: Target, start: Floats, budget: int) -> Outcome:
    """Its status says nothing of convergence, which is for `search` to find."""
    tracker = Tracker(target, start, budget)
    if tracker.best == math.inf:
        return Outcome(tracker.here(), FAILED, 1, tracker.path)
    radius, bests = _FIRST_RADIUS, [tracker.best]
    with np.errstate(all="ignore"):
        while not tracker.spent:
            here = tracker.here()
            x, unit = here.x, target.unit(here.value)
            if len(bests) > _PATIENCE and bests[-_PATIENCE] - here.value < _LITTLE * unit:
                break
            is_spread = np.where(target.lower > 0, 20 * target.lower, 100 * x) <= target.upper
            logged = is_spread & (target.lower >= 0) & (x > 0)
            size = np.where(logged, x, 0.1 * scales(target, x))
            gradient, curvature = here.gradient * size, dense(here.curvature) * np.outer(size, size)
            room = [
                np.where(logged, np.log(bound / x), (bound - x) / size)
                for bound in (target.lower, target.upper)
            ]
            step = _step(gradient, curvature, radius, *room)
            predicted = -(gradient @ step + step @ curvature @ step / 2)
            if not predicted > 1e-9 * unit:
                break
            trial = np.where(logged, x * np.exp(step), x + step * size)
            trial = np.select(
                [step <= room[0], step >= room[1]], [target.lower, target.upper], trial
            )
            share = (
                here.value - tracker.linearise(trial.clip(target.lower, target.upper)).value
            ) / predicted
            length = float(np.linalg.norm(step))
            if share < 0.25:
                radius = length / 3
            elif share > 0.75:
                radius = min(max(radius, 2 * length), _WIDEST)
            bests.append(tracker.best)
    return Outcome(tracker.here(), STOPPED_EARLY, tracker.evaluations, tracker.path)


def _step(gradient: Floats, curvature: Floats, radius: float, low: Floats, high: Floats) -> Floats:
    """Within the radius and the box. A parameter that would leave the box is put on its side."""
    step = np.zeros(len(gradient))
    free = ~((low >= 0) & (gradient > 0) | (high <= 0) & (gradient < 0))
    while free.any() and np.isfinite(curvature).all():
        step[free] = 0
        values, vectors = np.linalg.eigh(curvature[np.ix_(free, free)])
        slopes = (gradient + curvature @ step)[free] @ vectors
        dampings = np.linalg.norm(slopes) / radius * 2.0 ** -np.arange(0, 60, 0.5)[:, None]
        trials = -slopes / (values.clip(min=0) + dampings)
        fits = np.count_nonzero(np.linalg.norm(trials, axis=1) <= radius)
        step[free] = np.nan_to_num(vectors @ trials[max(fits - 1, 0)])
        shares = np.where(step < low, low / step, np.where(step > high, high / step, np.inf))
        if shares.min() == np.inf:
            break
        first = shares.argmin()
        step[first], free[first] = np.clip(step[first], low[first], high[first]), False
    return step
