"""A fit by particles: a smooth approximation's optimum, iterated filtering, and a close finish."""

import contextlib
import functools
import math
import time
from collections.abc import Callable, Sequence
from concurrent.futures import Executor

import numpy as np

from fitpop._core.advice import advise
from fitpop._core.arrays import Floats
from fitpop._core.errors import FitpopError, SettingError, SolverError
from fitpop._core.parallel import run_tasks
from fitpop._core.progress import announce
from fitpop.fitting._particles import iterated_filtering as iterated
from fitpop.fitting._particles.ascent import BEND, MOST_PARTICLES, WORST_NOISE, Ascent
from fitpop.fitting._particles.coordinates import UNKNOWN, Transform
from fitpop.fitting._particles.regression import Filters, Quadratic
from fitpop.fitting._particles.verdict import judge
from fitpop.fitting._result import Fit, MonteCarlo, Start
from fitpop.fitting._search import CONVERGED, FAILED, OUT_OF_BUDGET, STALLED
from fitpop.problem import Problem
from fitpop.solvers import LinearNoise, Ode

_LABEL = "Climbing the likelihood"
_MOST_ROUNDS, _TOLERANCE = 60, 0.1
# Optima of the approximation within this much log-likelihood of its best are tried, up to so many.
_RIVAL, _MOST_RIVALS = 5.0, 3
# The noise that the last survey aims for, and its size in rounds.
_LAST_NOISE, _LAST_SIZE, _LAST_FILTERS = 0.5, 4, 16


def fit_by_particles(
    problem: Problem, smooth_fit: Callable[[Problem], Fit], points: Sequence[Floats], seed: int,
    budget: int | None, executor: Executor | None,
) -> Fit:  # fmt: skip
    """`smooth_fit` fits a problem that has gradients, from the user's starts: the `points`."""
    began, objective, filters = time.perf_counter(), problem._objective, Filters(seed, executor)
    if objective.layout.errors:
        instead = advise("give its weights without their stderr, or use {linear_noise}.")
        raise SettingError(f"{problem.solver} cannot allow for the error of a delay: " + instead)
    if effects := " and ".join(objective.layout.effects):
        instead = advise("use {linear_noise}, or {steps} for a curve and {each} for groups.")
        raise SettingError(f"{problem.solver} cannot choose how far {effects} may vary: " + instead)
    guide = _guide(problem, smooth_fit)
    transform, places, spread = _entries(problem, guide, points)
    sizes, iterations = np.sqrt(spread.diagonal()).clip(max=UNKNOWN) / 2, 20 if guide else 100
    plans = [iterated.Plan(u, sizes, iterations, filters.seed()) for u in places]
    work = functools.partial(iterated.iterated_filtering, transform)
    ends = list(run_tasks(work, plans, label="Iterated filtering", executor=executor))
    filters.count += iterations * len(plans)
    ascents = [Ascent(transform, u, BEND * spread, iterated.PARTICLES, filters) for u in places]
    levels = [_enter(ascent, end) for ascent, end in zip(ascents, ends, strict=True)]
    if max(levels) == -math.inf:
        own = objective.named(ascents[0].x)
        raise SolverError(
            "The model fails at the start, and wherever iterated filtering led from it. "
            + objective.explain(own)
        )
    statuses = [FAILED if level == -math.inf else STALLED for level in levels]
    ranked = sorted(range(len(levels)), key=lambda at: -levels[at])
    rivals = [at for at in ranked[:_MOST_RIVALS] if levels[at] > -math.inf]
    limit = budget or math.inf
    try:
        for at in rivals:
            if levels[at] < max(levels) - _RIVAL:
                continue
            statuses[at] = _search(ascents[at], limit)
            if len(rivals) > 1:
                levels[at] = ascents[at].level(20).value
        best = max(rivals, key=levels.__getitem__)
        ascent, quadratic = ascents[best], None
        if statuses[best] == CONVERGED:
            statuses[best], quadratic = _finish(ascent, limit)
        x = ascent.x
        last = ascent.level(_LAST_FILTERS, particles=4 * ascent.particles)
        levels[best] = last.value
        if last.value == -math.inf:
            raise SolverError(
                "The search ended where the model fails. " + objective.explain(objective.named(x))
            )
        judgement = judge(problem, ascent, statuses[best], quadratic)
    finally:
        announce(_LABEL, _MOST_ROUNDS, _MOST_ROUNDS)

    def named(x: Floats) -> dict[str, float]:
        return dict(zip(objective.names, x.tolist(), strict=True))

    each = transform.points(np.array(places)), ascents, levels, statuses
    starts = [
        Start(named(start), named(one.x), -level, status, filters.count * (one is ascent))
        for start, one, level, status in zip(*each, strict=True)
    ]
    error = last.error if ascent.noise < WORST_NOISE else math.nan
    chosen = named(sizes * transform.slopes(places[best]))
    return Fit._judged(
        problem, x, judgement, optimizer="iterated filtering", objective=-last.value,
        evaluations=filters.count, seconds=time.perf_counter() - began, seed=seed,
        starts=tuple(starts), _path=np.array([*ascent.path, (filters.count, -last.value, *x)]),
        monte_carlo=MonteCarlo(error, ascent.particles, iterations, chosen, plans[0].cooling),
    )  # fmt: skip


def _guide(problem: Problem, smooth_fit: Callable[[Problem], Fit]) -> Fit | None:
    """The linear-noise fit; or, for what that cannot score, the fit without chance."""
    with contextlib.suppress(FitpopError):
        return smooth_fit(problem.replace(solver=LinearNoise()))
    with contextlib.suppress(FitpopError):
        unused = problem.model._only_in_white_noise.intersection(problem.free)
        return smooth_fit(problem.replace(solver=Ode(), params=dict.fromkeys(unused, 0)))
    return None


def _entries(
    problem: Problem, guide: Fit | None, points: Sequence[Floats]
) -> tuple[Transform, list[Floats], Floats]:
    """The transform, the places to start from, and a guess at the estimates' covariance there."""
    objective = problem._objective
    if guide is None:
        transform = Transform.of(objective, points[0])
        unknown = UNKNOWN**2 * np.eye(len(points[0]))
        return transform, [transform.entry(x, True) for x in points], unknown
    optima: list[tuple[float, Floats]] = []
    ends = sorted(guide.starts, key=lambda one: one.objective)
    for params, value in [
        (guide.params, guide.objective),
        *((e.params, e.objective) for e in ends),
    ]:
        if value < guide.objective + _RIVAL and all(abs(value - o[0]) > 0.01 for o in optima):
            x = [params.get(name, param.start) for name, param in problem.free.items()]
            optima.append((value, np.array(x)))
    transform = Transform.of(objective, optima[0][1])
    spread, is_sure = transform.spread_of(guide.covariance, optima[0][1])
    return transform, [transform.entry(x, is_sure) for _, x in optima[:_MOST_RIVALS]], spread


def _enter(ascent: Ascent, end: Floats) -> float:
    """Go to where iterated filtering ended, unless plain filters find its start to be better."""
    ascent.filters.adapt(ascent.transform.objective, ascent.x)
    before, after = ascent.level(10), ascent.level(10, ascent.transform.points(end[None])[0])
    if after.value >= before.value:
        ascent.u = end
    return max(before.value, after.value)


def _search(ascent: Ascent, limit: float) -> str:
    calm = hopeless = looks = 0
    for done in range(_MOST_ROUNDS):
        announce(_LABEL, done, _MOST_ROUNDS)
        if ascent.filters.count >= limit:
            return OUT_OF_BUDGET
        if done % 3 == 0:
            ascent.filters.adapt(ascent.transform.objective, ascent.x)
        calm = calm + 1 if ascent.climb(_TOLERANCE) else 0
        is_noisy = ascent.particles == MOST_PARTICLES and ascent.noise > WORST_NOISE
        hopeless += is_noisy and ascent.gain < 3 * ascent.noise
        if hopeless == 3:
            break
        if calm == 2:
            if looks == 3 or not ascent.look_far(12):
                return CONVERGED
            calm, looks = 1, looks + 1
    return STALLED


def _finish(ascent: Ascent, limit: float) -> tuple[str, Quadratic | None]:
    """One large survey gives the last step and the curvature. A long step calls for another."""
    ascent.filters.adapt(ascent.transform.objective, ascent.x)
    ascent.tune(_LAST_NOISE)
    if not ascent.transform.moving.size:
        return CONVERGED, None
    for _ in range(3):
        if ascent.filters.count >= limit:
            return OUT_OF_BUDGET, None
        quadratic = ascent.survey(max(_LAST_SIZE * ascent.least_points, 300), cubic=True)[0]
        ascent.step(quadratic, reshapes=False)
        if ascent.gain < 2 * _TOLERANCE:
            return CONVERGED, quadratic
    return STALLED, None
