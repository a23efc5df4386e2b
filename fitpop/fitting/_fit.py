"""Fitting a problem, from one start or from many."""

import functools
import math
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import replace
from typing import Any, cast

import numpy as np

from fitpop._core.advice import Text, advise, join
from fitpop._core.arrays import Floats
from fitpop._core.display import first_few
from fitpop._core.doubts import Doubt, warn
from fitpop._core.errors import SettingError, SolverError, shorten, whole_number
from fitpop._core.parallel import run_tasks
from fitpop._core.verbs import GRADIENT
from fitpop.fitting._effects import anchored, first_sds, near_mode, with_priors
from fitpop.fitting._marginal import Marginal
from fitpop.fitting._needs import require_for, require_of
from fitpop.fitting._optimizers import OPTIMIZERS, lbfgsb, optimizer_name
from fitpop.fitting._particles.fit import fit_by_particles
from fitpop.fitting._restarts import across_rows, look_further
from fitpop.fitting._result import Fit, Start
from fitpop.fitting._search import CONVERGED, FAILED, OUT_OF_BUDGET, STALLED, Outcome, search
from fitpop.fitting._starts import (
    STOPPED_EARLY,
    Starts,
    from_afar,
    is_wide,
    scatter,
    starting_points,
)
from fitpop.fitting._uncertainty import Uncertainty
from fitpop.fitting._verdict import Diagnosis, diagnose, judge
from fitpop.likelihood import Objective
from fitpop.problem import Problem

_PROBES = 32
_SMOOTH_STARTS = 16

# Of the number of values. Beyond it, too few are left to measure the noise.
_MOST_FREEDOM = 0.75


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
            early. Or a list of starts, each a mapping by name or an earlier fit.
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
    if priors:
        objective, points[0] = with_priors(objective, points[0])

    def searched(objective: Objective, points: list[Floats]) -> list[Outcome]:
        run = functools.partial(
            search, objective, optimizer=OPTIMIZERS[name], budget=budget, precondition=precondition
        )
        if len(points) == 1:
            return [run(points[0])]
        if precondition and not isinstance(starts, list | tuple | Fit) and is_wide(objective):
            return from_afar(objective, points, run, budget, executor)
        return list(run_tasks(run, points, label="Starts", executor=executor))

    def explored(objective: Objective, points: list[Floats]) -> tuple[list[Outcome], Outcome, int]:
        """All the searches, the best one, and the evaluations that they took."""
        outcomes = searched(objective, points)
        spent = sum(outcome.evaluations for outcome in outcomes)
        if precondition and budget is None:
            best = _best(objective, outcomes)
            others, more = across_rows(problem, objective, best, OPTIMIZERS[name])
            outcomes, spent = outcomes + others, spent + more
        best = _best(objective, outcomes)
        if budget is None and (diagnosis := diagnosed(objective, best)).doubtful:
            method = OPTIMIZERS[name] if precondition else lbfgsb
            others, more = look_further(objective, best, method, seed, diagnosis)
            if precondition:
                return outcomes + others, _best(objective, outcomes + others), spent + more
            beaten = best.local.value - objective.leeway(best.local.value)
            if best.status == CONVERGED and any(other.local.value < beaten for other in others):
                best = best._replace(status=STALLED)  # The library's own point stands, judged.
        return outcomes, best, spent

    marginal, status, last = None, CONVERGED, list[Any]()

    def diagnosed(objective: Objective, outcome: Outcome) -> Diagnosis:
        if not (last and last[0] is objective and last[1] is outcome):
            last[:] = objective, outcome, diagnose(objective, outcome)
        return cast("Diagnosis", last[2])

    if objective.layout.effects:
        marginal, status, outcomes, best, evaluations = _with_effects(
            objective.for_marginal(), points, explored, budget
        )
        objective = marginal.for_searches(holds_noise=False)
        best = best._replace(local=objective.linearise(best.local.x))
        best = best._replace(status=status) if status == OUT_OF_BUDGET else best
    else:
        outcomes, best, evaluations = explored(objective, points)
    if priors:
        objective = anchored(objective, best.local.x)
        best = best._replace(local=objective.linearise(best.local.x))
    whole = marginal.uncertainty() if marginal else None
    known = whole and whole.first(len(objective.names))
    judgement = judge(objective, best, diagnosed(objective, best), known)
    if judgement.verdict.status == CONVERGED and status != CONVERGED:
        finding = (
            f"The amount by which {' and '.join(objective.layout.effects)} may vary did not "
            "settle, so it may be too much or too little."
        )
        judgement.doubts.append(Doubt("local-optimum", finding, advise("Try {more_starts}.")))
    searches = tuple(_described(objective, outcome) for outcome in outcomes)
    judgement.doubts.extend(_on_starts(objective, searches[: len(points)], best))
    fit = Fit._judged(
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
        _path=np.array([(count, value, *point.tolist()) for count, value, point in best.path]),
    )
    return _with_spreads(fit, marginal, whole) if marginal and whole else fit


def _with_effects(
    objective: Objective,
    points: list[Floats],
    explored: Callable[[Objective, list[Floats]], tuple[list[Outcome], Outcome, int]],
    budget: int | None,
) -> tuple[Marginal, str, list[Outcome], Outcome, int]:
    """The marginal likelihood at its best and its status, and then what `explored` gives there.

    The noise and the spreads suit the optimum that they were chosen at, so a better optimum has
    them chosen again.
    """
    penalised, near = near_mode(objective, points[0], budget)
    if near.status == FAILED:
        near = explored(penalised, points)[1]
    x, evaluations = near.local.x, near.evaluations
    unit = penalised.unit(near.local.value)
    sds = first_sds(objective, x, unit)
    for is_last in (False, True):
        marginal = Marginal(objective, x, sds, unit)
        status = marginal.optimum(budget and max((budget - evaluations) // 10, 1))
        if marginal.mode is None:
            raise SolverError(
                "The marginal likelihood has no value near the start. "
                + objective.explain(objective.named(x))
            )
        z, held = marginal.mode.joint.x, marginal.for_searches(holds_noise=True)
        outcomes, best, spent = explored(held, [z[: len(x)], *points[1:]])
        evaluations += marginal.evaluations + spent
        is_better = outcomes[0].local.value > best.local.value + held.leeway(best.local.value)
        if is_last or not is_better:
            break
        x, unit = best.local.x, marginal.whole_unit(z)
        sds = dict(zip(sds, marginal.sds(z).tolist(), strict=True))
    return marginal, status, outcomes, best, evaluations


def _with_spreads(fit: Fit, marginal: Marginal, uncertainty: Uncertainty) -> Fit:
    layout, z, doubts = marginal.objective.layout, marginal.found.joint.x, []
    places = slice(len(fit.params), len(fit.params) + len(layout.spreads))
    errors = dict(zip(layout.spreads, uncertainty.stderr()[places].tolist(), strict=True))
    for label, is_held in zip(
        layout.spreads, z[places] <= marginal.whole_lower[places], strict=True
    ):
        if is_held and fit.converged:
            name = layout.spreads[label]
            finding = (
                f"The groups differ no more than their noise would make them, so {label} is as "
                f"good as 0. The standard errors of their own {name} leave out any difference."
            )
            advice = advise("{profile} shows how large {label} could be.", label=label)
            doubts.append(Doubt("no-spread", finding, advice, label))
    fit = replace(
        fit,
        smoothness=dict(zip(layout.effects, marginal.sds(z).tolist(), strict=True)),
        derived={**fit.derived, **dict(zip(layout.spreads, z[places].tolist(), strict=True))},
        derived_stderr={**fit.derived_stderr, **(errors if fit.stderr else {})},
        _unit=float(marginal.whole_unit(z)),
    )
    count = marginal.objective.observations
    if layout.splines and fit.converged and fit.degrees_of_freedom > _MOST_FREEDOM * count:
        finding = (
            f"The fit spends {fit.degrees_of_freedom:.1f} degrees of freedom on {count:,} values. "
            "Its curve may follow the noise, and then the bands are too narrow."
        )
        advice = advise("Add data, or give the smooth curve a longer spacing.")
        doubts.append(Doubt("noise-size", finding, advice))
    return replace(fit, warnings=(*fit.warnings, *doubts))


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
