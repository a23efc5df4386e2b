"""fitpop's own judgement of where a search ended, in flags and in sentences."""

import math
from dataclasses import dataclass

import numpy as np

from fitpop._core.arrays import Bools, Floats
from fitpop.fitting._confounding import confounding
from fitpop.fitting._optimizers import gauss_newton
from fitpop.fitting._search import (
    CONVERGED,
    FAILED,
    FLAT,
    OUT_OF_BUDGET,
    STALLED,
    Outcome,
    scales,
    search,
)
from fitpop.fitting._uncertainty import Uncertainty, uncertainty_at
from fitpop.likelihood._objective import Local, Objective
from fitpop.solvers._deterministic.fixed_step import FixedStep

# A fit is poor when constants beat it by this much log-likelihood.
_POOR = 2.0
# The step that looks for a minimum where the model is flat, as a share of a parameter's scale.
_PROBE = 1e-3
# On a plateau rounding can rise both ways too, but by less log-likelihood than this over a scale.
_CURVED = 1e-2
# The refit at half the step first finds the shift to within 0.4 standard errors. Only a shift
# that close to one standard error is worth finding closely.
_ROUGH_GOAL, _ROUGH_ERROR, _CLOSE_GOAL = 0.02, 0.4, 1e-6


@dataclass(frozen=True)
class Verdict:
    """How far a fit can be trusted. The fit's `warnings` say what to do about each doubt.

    Attributes:
        status: "converged", "out of budget" or "stalled".
        at_bounds: The parameters that ended on a bound.
        confounded: The parameters that the data cannot tell apart, or do not determine.
        step_sensitive: The estimates that the solver's step moves by more than a standard error.
    """

    status: str
    at_bounds: tuple[str, ...] = ()
    confounded: tuple[str, ...] = ()
    step_sensitive: tuple[str, ...] = ()

    def __str__(self) -> str:
        doubts = {
            "on a bound": self.at_bounds,
            "confounded": self.confounded,
            "sensitive to the step": self.step_sensitive,
        }
        return ", ".join([self.status, *(doubt for doubt, names in doubts.items() if names)])


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """The checks that decide whether a search is worth repeating from elsewhere.

    The model does not respond to a parameter that is `flat`, nor to one that is `turning`, as a²
    is at 0. But a turning one lies at a true minimum, whose curvature is in `local`.
    """

    status: str
    on_bound: Bools
    flat: Bools
    turning: Bools
    poor: bool
    local: Local

    @property
    def doubtful(self) -> bool:
        odd = self.on_bound | self.flat | self.turning
        return self.status != CONVERGED or self.poor or bool(odd.any())


def diagnose(objective: Objective, outcome: Outcome) -> Diagnosis:
    local = outcome.local
    unit = objective.unit(local.value)
    on_bound = objective.on_bound(local.x)
    flat = local.curvature.diagonal() * scales(objective, local.x) ** 2 < 100 * FLAT * unit
    turning = flat & ~on_bound & (outcome.status == CONVERGED)
    if turning.any():
        local, turning = _turning_points(objective, local, turning)
        flat &= ~turning
    poor = local.value > objective.of_constants(local.x) + _POOR * unit
    # A slope of zero is no optimum where the model has stopped responding.
    lost = (flat.all() and not on_bound.all()) or (poor and (flat.any() or not on_bound.any()))
    status = STALLED if outcome.status == CONVERGED and lost else outcome.status
    return Diagnosis(status, on_bound, flat, turning, poor, local)


def _turning_points(objective: Objective, local: Local, flat: Bools) -> tuple[Local, Bools]:
    """Gauss-Newton sees no curvature where the Jacobian vanishes. Differences of gradients do."""
    x, scale = local.x, scales(objective, local.x)
    steps = np.minimum(_PROBE * scale, np.minimum(x - objective.lower, objective.upper - x))
    hessian, rising = np.zeros_like(local.curvature), np.zeros_like(flat)
    for index in np.flatnonzero(flat):
        step = np.eye(len(x))[index] * steps
        ahead, behind = objective.linearise(x + step), objective.linearise(x - step)
        if all(local.value < side.value < math.inf for side in (ahead, behind)):
            hessian[index] = (ahead.gradient - behind.gradient) / (2 * steps[index])
            rising[index] = True
    block = np.ix_(rising, rising)
    curvature = local.curvature.copy()
    curvature[block] = (hessian + hessian.T)[block] / 2
    strengths = np.linalg.eigvalsh((curvature * scale * scale[:, None])[block])
    if (strengths < _CURVED * objective.unit(local.value)).any():
        return local, np.zeros_like(flat)
    return local._replace(curvature=curvature), rising


def judge(
    objective: Objective, outcome: Outcome, diagnosis: Diagnosis
) -> tuple[Verdict, Uncertainty | None, list[str]]:
    """The verdict, the uncertainty if the search converged, and a sentence on each doubt."""
    local, names = diagnosis.local, objective.names
    at_bounds = _where(names, diagnosis.on_bound)
    sentences = _on_convergence(outcome, diagnosis) + _on_bounds(objective, local, diagnosis)
    information = local.curvature / objective.unit(local.value)
    confounded, on_confounding = confounding(names, local.x, information, diagnosis.flat)
    if outcome.status == STALLED and not diagnosis.poor:  # The valley is the likely cause.
        return Verdict(STALLED, at_bounds, confounded), None, sentences + on_confounding
    if diagnosis.status != CONVERGED:
        return Verdict(diagnosis.status, at_bounds), None, sentences
    if objective.observations <= len(names):
        sentences.append(
            f"{objective.observations} values cannot both fix {len(names)} parameters and measure "
            "the noise. Add data, or fix some parameters."
        )
    sentences += [
        f"The curve turns back at this value of {name}, as a square does at 0. That acts like a "
        "bound, so the standard errors are rough. See fp.profile."
        for name in _where(names, diagnosis.turning)
    ]
    uncertainty = uncertainty_at(objective, local)
    sensitive, on_step = _step_sensitivity(objective, local, uncertainty)
    verdict = Verdict(CONVERGED, at_bounds, confounded, sensitive)
    return verdict, uncertainty, sentences + on_confounding + on_step


def _where(names: tuple[str, ...], flags: Bools) -> tuple[str, ...]:
    return tuple(name for name, flag in zip(names, flags, strict=True) if flag)


def _on_convergence(outcome: Outcome, diagnosis: Diagnosis) -> list[str]:
    retry = "Try more starts (starts=16) or a better first guess"
    if diagnosis.status == OUT_OF_BUDGET:
        return [
            f"Not converged: the budget of {outcome.evaluations:,} evaluations ran out. This is "
            "the best point seen, not an estimate. Raise max_evaluations."
        ]
    if diagnosis.status == STALLED and outcome.status == STALLED:
        return [
            "Not converged: the search stalled on a flat region or in a narrow valley, short of "
            f"the minimum. {retry}, or another optimizer."
        ]
    if diagnosis.status == STALLED:
        symptom = (
            "explains the data no better than a constant"
            if diagnosis.poor
            else "no longer responds to its parameters"
        )
        return [
            f"Not converged: the search stalled on a flat region, where the model {symptom}. "
            f"{retry}, and check the model and its fixed values."
        ]
    if diagnosis.poor:
        return [f"The fit is worse than a constant through the data. {retry}, and check the model."]
    return []


def _on_bounds(objective: Objective, local: Local, diagnosis: Diagnosis) -> list[str]:
    sides = np.where(local.x <= objective.lower, "lower", "upper")
    others = "" if diagnosis.on_bound.all() else " The other errors take it as known."
    return [
        f"{objective.names[i]} is on its {sides[i]} bound, {local.x[i]:g}, so the bound and not "
        f"the data sets it, and it has no standard error.{others} Widen the bound, unless it is a "
        "true limit."
        for i in np.flatnonzero(diagnosis.on_bound)
    ]


def _step_sensitivity(
    objective: Objective, local: Local, uncertainty: Uncertainty
) -> tuple[tuple[str, ...], list[str]]:
    """Refit at half the step, and extrapolate the change to a step of zero."""
    propagator = objective.predictor.propagator
    solver = propagator.solver
    if not isinstance(solver, FixedStep) or len(propagator.times) < 2:
        return (), []
    finer = objective.with_solver(solver._halved(propagator.times))
    advice = "Shorten the step, or use fp.Ode(); step_study shows how far."
    errors, x = uncertainty.stderr(np.eye(len(local.x))), local.x
    for goal in (_ROUGH_GOAL, _CLOSE_GOAL):
        refit = search(finer, x, gauss_newton, goal=goal, budget=60)
        if refit.status == FAILED:
            return objective.names, [f"The model fails at half the step of {solver}. {advice}"]
        x = refit.local.x
        shift: Floats = (x - local.x) / (1 - 0.5**solver.order)
        if not (np.abs(np.abs(shift) - errors) < _ROUGH_ERROR * errors).any():
            break
    # Noiseless data leave no standard error to speak of, so a shift must also show in the digits.
    moved = np.abs(shift) > np.maximum(np.nan_to_num(errors, posinf=math.inf), 1e-6 * abs(local.x))
    if not moved.any():
        return (), []
    changes = "; ".join(
        f"{objective.names[i]} by about {shift[i]:+.2g}"
        + (f" ({abs(shift[i]) / errors[i]:,.1f} standard errors)" if errors[i] > 0 else "")
        for i in np.flatnonzero(moved)
    )
    sentence = (
        f"The estimates depend on the step of {solver.step:g}: a step near zero would move "
        f"{changes}. {advice}"
    )
    return _where(objective.names, moved), [sentence]
