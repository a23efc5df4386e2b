"""Fitting a problem, from one start or from many."""

import functools
import math
import time
from collections.abc import Iterator, Sequence
from concurrent.futures import Executor

import numpy as np

from fitpop._core.advice import Text, advise, join
from fitpop._core.arrays import Floats
from fitpop._core.display import first_few
from fitpop._core.doubts import Doubt, warn
from fitpop._core.errors import SettingError, SolverError, shorten, whole_number
from fitpop._core.parallel import run_tasks
from fitpop._core.verbs import GRADIENT
from fitpop.fitting._needs import require_for, require_of
from fitpop.fitting._optimizers import OPTIMIZERS, lbfgsb, optimizer_name
from fitpop.fitting._particles.fit import fit_by_particles
from fitpop.fitting._restarts import across_rows, look_further
from fitpop.fitting._result import Fit, Start
from fitpop.fitting._search import CONVERGED, FAILED, STALLED, Outcome, search
from fitpop.fitting._smoothness import anchored, with_chosen_terms
from fitpop.fitting._starts import (
    STOPPED_EARLY,
    Starts,
    from_afar,
    is_wide,
    scatter,
    starting_points,
)
from fitpop.fitting._verdict import diagnose, judge
from fitpop.likelihood import Objective
from fitpop.problem import Problem

_PROBES = 32
_SMOOTH_STARTS = 16


def fit(
    problem: Problem,
    optimizer: str = "l-bfgs-b",
    *,
    starts: Starts = 1,
    seed: int = 0,
    max_evaluations: int | None = None,
    precondition: bool = True,
    executor: Executor | None = None,
    priors: bool = False,
) -> Fit:
    """Find the parameters that minimise the problem's objective, and judge the result.

    With a stochastic solver such as `Gillespie`, the optimiser and the starts serve a first,
    linear-noise fit. Particle filters go on from there, with random numbers from the seed, and
    count as the evaluations.

    Args:
        problem: What to fit.
        optimizer: "l-bfgs-b" (SciPy), "cobyla" (NLopt) or "lmfit".
        starts: How many searches to run: one from the problem's start, and the others from points
            scattered over the bounds. Where these span decades, hopeless searches are stopped
            early. Or a list of starts, each a mapping by name.
        seed: The seed of the scattered points.
        max_evaluations: The budget of each search. By default 1,000 for each parameter, and 1,000.
        precondition: False gives the library the raw problem and its own default settings, once.
            The verdict is still fitpop's.
        executor: Where the searches run, instead of this machine's cores.
        priors: True finds the mode of the posterior, under the prior of each `Param`.
    """
    result = quiet_fit(
        problem, optimizer, starts, seed, max_evaluations, precondition, executor, priors
    )
    warn(result._lack_of_fit + result.warnings)
    return result


def quiet_fit(
    problem: Problem,
    optimizer: str = "l-bfgs-b",
    starts: Starts = 1,
    seed: int = 0,
    max_evaluations: int | None = None,
    precondition: bool = True,
    executor: Executor | None = None,
    priors: bool = False,
) -> Fit:
    """`fit`, for callers that report its warnings in their own way."""
    began = time.perf_counter()
    require_for("fit", problem)
    name, seed = optimizer_name(optimizer), whole_number("seed", seed, least=0)
    budget = None if max_evaluations is None else whole_number("max_evaluations", max_evaluations)
    objective, points = problem._objective, starting_points(problem, starts, seed)
    if not isinstance(priors, bool):
        raise SettingError(f"priors is true or false, not {shorten(priors)}.")
    if priors and not objective.layout.priors:
        example = Text(
            "fp.Param(start, prior=scipy.stats.norm(1, 0.5))",
            '{ start = 1, prior = { name = "norm", loc = 1, scale = 0.5 } }',
        )
        raise SettingError(advise("{priors} needs a prior. Give one as {one}.", one=example))
    if priors:
        require_of(
            problem, GRADIENT, "{solver} finds no posterior mode: use {sample}, or {linear_noise}."
        )
    if objective.by_particles:
        # Smooth fits cost little beside the filters, and the climb from a wrong mode costs much.
        several = max(starts, _SMOOTH_STARTS) if isinstance(starts, int) else starts
        smooth_fit = functools.partial(
            quiet_fit, optimizer=name, starts=several, seed=seed, executor=executor
        )
        return fit_by_particles(problem, smooth_fit, points, seed, budget, executor)
    has_terms, settled, evaluations = priors or bool(objective.layout.effects), True, 0

    def searched(objective: Objective, points: list[Floats]) -> list[Outcome]:
        run = functools.partial(
            search, objective, optimizer=OPTIMIZERS[name], budget=budget, precondition=precondition
        )
        if len(points) == 1:
            return [run(points[0])]
        if precondition and not isinstance(starts, list | tuple) and is_wide(objective):
            return from_afar(objective, points, run, budget, executor)
        return list(run_tasks(run, points, label="Starts", executor=executor))

    # The weights suit the optimum that they were chosen at, so a better one has them chosen again.
    for _ in range(2):
        if has_terms:
            objective, near, settled = with_chosen_terms(objective, points[0], priors, budget)
            points[0], evaluations = near.local.x, evaluations + near.evaluations
        outcomes = searched(objective, points)
        best = first = _best(objective, outcomes)
        evaluations += sum(outcome.evaluations for outcome in outcomes)
        if not has_terms or outcomes[0].local.value <= best.local.value + objective.leeway(
            best.local.value
        ):
            break
        points[0] = best.local.x
    if precondition and budget is None:
        others, spent = across_rows(problem, objective, best, OPTIMIZERS[name])
        outcomes, evaluations = outcomes + others, evaluations + spent
        best = first = _best(objective, outcomes)
    diagnosis = diagnose(objective, best)
    if diagnosis.doubtful and budget is None:
        method = OPTIMIZERS[name] if precondition else lbfgsb
        others, spent = look_further(objective, best, method, seed, diagnosis)
        beaten = best.local.value - objective.leeway(best.local.value)
        if precondition:
            outcomes, evaluations = outcomes + others, evaluations + spent
            best = _best(objective, outcomes)
        elif best.status == CONVERGED and any(other.local.value < beaten for other in others):
            best = best._replace(status=STALLED)  # The library's own point stands, judged.
        diagnosis = diagnosis if best is first else diagnose(objective, best)
    if priors:
        objective = anchored(objective, best.local.x)
        best = best._replace(local=objective.linearise(best.local.x))
        diagnosis = diagnose(objective, best)
    judgement = judge(objective, best, diagnosis)
    if judgement.verdict.status == CONVERGED and not settled:
        finding = (
            f"The amount by which {' and '.join(objective.layout.effects)} may vary did not "
            "settle, so it may be too much or too little."
        )
        judgement.doubts.append(Doubt("local-optimum", finding, advise("Try {more_starts}.")))
    sds = objective.penalty.sds(objective.unit(best.local.value)) if objective.penalty else ()
    searches = tuple(_described(objective, outcome) for outcome in outcomes)
    judgement.doubts.extend(_on_starts(objective, searches[: len(points)], best))
    return Fit._judged(
        problem,
        best.local.x,
        judgement,
        optimizer=name,
        objective=best.local.value,
        evaluations=evaluations,
        seconds=time.perf_counter() - began,
        seed=seed,
        starts=searches,
        priors=priors,
        smoothness=dict(zip(objective.layout.effects, map(float, sds), strict=True)),
        _path=np.array([(count, value, *point.tolist()) for count, value, point in best.path]),
    )


def _best(objective: Objective, outcomes: Sequence[Outcome]) -> Outcome:
    """The first search that converged at the lowest value, or else the lowest."""
    searched = [outcome for outcome in outcomes if outcome.status != STOPPED_EARLY]
    lowest = min(searched, key=lambda outcome: outcome.local.value)
    if lowest.status == FAILED:
        which = "the start" if len(outcomes) == 1 else f"all {len(outcomes)} starts. The first"
        reason = objective.explain(objective.named(lowest.local.x))
        raise SolverError(
            join(" ", [f"The model fails at {which}:", reason, _after_failure(objective)])
        )
    tied = lowest.local.value + 1e-6 * objective.unit(lowest.local.value)
    return next((o for o in outcomes if o.status == CONVERGED and o.local.value <= tied), lowest)


def _after_failure(objective: Objective) -> str:
    """Advice on a start at which the model fails, from trying others."""
    probes = scatter(objective, _PROBES, 0)
    values = objective.values(probes)
    rounded = np.array([float(f"{value:.4g}") for value in probes[values.argmin()]])
    start = np.clip(rounded, objective.lower, objective.upper)
    if objective.linearise(start).value < math.inf:
        values_by_name = _by_name(objective, start).items()
        named = first_few([f"{name} = {at:.12g}" for name, at in values_by_name])
        return f"It runs at {named}. " + advise("Start from there, or try {more_starts}.")
    if values.min() < math.inf:
        return advise("Choose a start at which it runs, or try {more_starts}.")
    return (
        f"It also fails at each of {_PROBES} points scattered around, so look at the set-up before "
        "the start. Where the model gives 0 and the data do not, give an earlier t0 or another "
        "initial state. Otherwise check the rates, the fixed values, the bounds and the solver."
    )


def _by_name(objective: Objective, x: Floats) -> dict[str, float]:
    return dict(zip(objective.names, x.tolist(), strict=True))


def _described(objective: Objective, outcome: Outcome) -> Start:
    local = outcome.local
    reason = objective.explain(objective.named(local.x)) if outcome.status == FAILED else ""
    start, params = _by_name(objective, outcome.path[0][2]), _by_name(objective, local.x)
    return Start(start, params, local.value, outcome.status, outcome.evaluations, reason)


def _on_starts(objective: Objective, searches: Sequence[Start], best: Outcome) -> Iterator[Doubt]:
    failed = [index for index, one in enumerate(searches) if math.isinf(one.objective)]
    if failed:
        opening = f"{len(failed)} of {len(searches)} starts failed and were left out."
        yield Doubt("starts", f"{opening} Start {failed[0] + 1}: " + searches[failed[0]].reason)
    same = best.local.value + objective.leeway(best.local.value)
    if len(searches) - len(failed) >= 4 and sum(one.objective <= same for one in searches) <= 1:
        finding = (
            f"Only one of {len(searches)} starts reached this optimum, so a better one may have "
            "been missed."
        )
        yield Doubt("local-optimum", finding, "Try more starts.")
