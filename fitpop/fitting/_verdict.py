"""fitpop's own judgement of where a search ended, in flags and in sentences."""

import functools
import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from fitpop._core.arrays import Bools, Floats
from fitpop._core.display import first_few
from fitpop.fitting._confounding import confounding, without_effect
from fitpop.fitting._optimizers import gauss_newton
from fitpop.fitting._residuals import GROSS, needless_dispersion, undescribed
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
from fitpop.likelihood import Local, Objective, dense, like
from fitpop.solvers import FixedStep

# A fit is poor when a constant beats it by this much log-likelihood. Several constants can beat
# the truth by more, so they must do so by what chance gives no more often than this.
_POOR, _BY_CHANCE = 2.0, 1e-3
# The step that looks for a minimum where the model is flat, as a share of a parameter's scale.
_PROBE = 1e-3
# On a plateau rounding can rise both ways too, but by less log-likelihood than this over a scale.
_CURVED = 1e-2
# The refit at half the step first finds the shift to within 0.4 standard errors. Only a shift
# that close to one standard error is worth finding closely.
_ROUGH_GOAL, _ROUGH_ERROR, _CLOSE_GOAL = 0.02, 0.4, 1e-6
_MOST_SENTENCES = 8


@dataclass(frozen=True)
class Verdict:
    """How far a fit can be trusted. The fit's `warnings` say what to do about each doubt.

    Attributes:
        status: "converged", "out of budget" or "stalled".
        at_bounds: The parameters that ended on a bound.
        confounded: The parameters that the data cannot tell apart, or do not determine.
        step_sensitive: The estimates that the solver's step moves by more than a standard error.
        undescribed: The series that the curve misses grossly. `status` is of the search alone.
    """

    status: str
    at_bounds: tuple[str, ...] = ()
    confounded: tuple[str, ...] = ()
    step_sensitive: tuple[str, ...] = ()
    undescribed: tuple[str, ...] = ()

    def __str__(self) -> str:
        doubts = {
            "on a bound": self.at_bounds,
            "confounded": self.confounded,
            "sensitive to the step": self.step_sensitive,
        }
        link = "but" if self.status == CONVERGED else "and"
        status = self.status + f" {link} does not describe the data" * bool(self.undescribed)
        return ", ".join([status, *(doubt for doubt, names in doubts.items() if names)])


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
    objective: Objective
    of_constants: float

    @functools.cached_property
    def undescribed(self) -> tuple[str, ...]:
        objective, local = self.objective, self.local
        # One series' sum of squares bounds what the curve misses, which saves solving the model.
        is_bounded = objective.is_least_squares and len(objective.series) == 1
        if self.status == OUT_OF_BUDGET or (is_bounded and local.value < GROSS * self.of_constants):
            return ()
        return tuple(undescribed(objective, local.x))

    @property
    def is_lost(self) -> bool:
        return self.status != CONVERGED or self.poor

    @property
    def doubtful(self) -> bool:
        odd = self.on_bound | self.flat | self.turning
        return self.is_lost or bool(odd.any() or self.undescribed)


def diagnose(objective: Objective, outcome: Outcome) -> Diagnosis:
    local = outcome.local
    unit = objective.unit(local.value)
    on_bound = objective.on_bound(local.x)
    flat = local.curvature.diagonal() * scales(objective, local.x) ** 2 < 100 * FLAT * unit
    turning = flat & ~on_bound & (outcome.status == CONVERGED)
    if turning.any():
        local, turning = _turning_points(objective, local, turning)
        flat &= ~turning
    of_constants = objective.of_constants(local.x)
    poor = local.value > of_constants + _margin_of_constants(objective) * unit
    poor &= objective.prior is None  # A prior may rightly pull a fit away from the data.
    # A slope of zero is no optimum where the model has stopped responding.
    lost = (flat.all() and not on_bound.all()) or (poor and (flat.any() or not on_bound.any()))
    status = STALLED if outcome.status == CONVERGED and lost else outcome.status
    return Diagnosis(status, on_bound, flat, turning, poor, local, objective, of_constants)


def _margin_of_constants(objective: Objective) -> float:
    count = len(objective.series)
    if objective.observations < 2 * count:  # A constant passes through a single value.
        return math.inf
    return _POOR if count == 1 else float(special.chdtri(count, _BY_CHANCE)) / 2


def _turning_points(objective: Objective, local: Local, flat: Bools) -> tuple[Local, Bools]:
    """Gauss-Newton sees no curvature where the Jacobian vanishes. Differences of gradients do."""
    x, scale = local.x, scales(objective, local.x)
    steps = np.minimum(_PROBE * scale, np.minimum(x - objective.lower, objective.upper - x))
    rows, rising = [], np.zeros_like(flat)
    for index in np.flatnonzero(flat):
        step = np.where(np.arange(len(x)) == index, steps, 0)
        ahead, behind = objective.linearise(x + step), objective.linearise(x - step)
        if all(local.value < side.value < math.inf for side in (ahead, behind)):
            rows.append((ahead.gradient - behind.gradient) / (2 * steps[index]))
            rising[index] = True
    hessian = np.reshape(rows, (len(rows), len(x)))[:, rising]
    hessian = (hessian + hessian.T) / 2
    strengths = np.linalg.eigvalsh(hessian * scale[rising] * scale[rising, None])
    if not rows or (strengths < _CURVED * objective.unit(local.value)).any():
        return local, np.zeros_like(flat)
    curvature = dense(local.curvature).copy()
    curvature[np.ix_(rising, rising)] = hessian
    return local._replace(curvature=like(local.curvature, curvature)), rising


def judge(
    objective: Objective, outcome: Outcome, diagnosis: Diagnosis
) -> tuple[Verdict, Uncertainty | None, list[str]]:
    """The verdict, the uncertainty if the search converged, and a sentence on each doubt."""
    local, names = diagnosis.local, objective.names
    at_bounds, missed = _where(names, diagnosis.on_bound), diagnosis.undescribed
    odd, needless = diagnosis.flat | diagnosis.on_bound, np.zeros_like(diagnosis.flat)
    if diagnosis.status == CONVERGED and odd.any():
        needless = needless_dispersion(objective, local.x, odd)
    sentences = _on_convergence(outcome, diagnosis)
    sentences += _on_bounds(objective, local, diagnosis.on_bound & ~needless)
    if diagnosis.status != CONVERGED and (outcome.status != STALLED or diagnosis.poor):
        return Verdict(diagnosis.status, at_bounds, undescribed=missed), None, sentences
    unfelt, on_flat = without_effect(objective, local, diagnosis.flat & ~needless)
    # Fixing a parameter is no cure for a curve that misses the data.
    advise = not (diagnosis.poor or missed)
    uncertainty = uncertainty_at(objective, local) if diagnosis.status == CONVERGED else None
    involved, on_valleys = confounding(objective, local, diagnosis.flat, uncertainty, advise=advise)
    confounded, on_confounding = (
        objective.layout.shown(_where(names, unfelt | involved)),
        on_flat + on_valleys,
    )
    if uncertainty is None:  # It stalled, and the valley is the likely cause.
        return Verdict(STALLED, at_bounds, confounded, (), missed), None, sentences + on_confounding
    sentences += [
        f"The counts scatter no more than Poisson counts do, so the data set no size for {name}, "
        f"which ended at {local.x[names.index(name)]:.3g}. Poisson noise will do: use "
        f"fp.noise.Poisson(), and drop {name}."
        for name in _where(names, needless)
    ]
    if objective.observations <= objective.size:
        sentences.append(
            f"{objective.observations} values cannot both fix {objective.size} parameters and "
            "measure the noise. Add data, or fix some parameters."
        )
    sentences += [
        f"The curve turns back at this value of {name}, as a square does at 0. That acts like a "
        "bound, so the standard errors are rough. See fp.profile."
        for name in _where(names, diagnosis.turning)
    ]
    sensitive, on_step = _step_sensitivity(objective, local, uncertainty)
    verdict = Verdict(CONVERGED, at_bounds, confounded, sensitive, missed)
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
    if outcome.status == STALLED and outcome.is_noisy:
        return [
            "Not converged: the search stalled where the objective and its gradient disagree, as "
            "when the solver's error hides what is left to gain. Tighten the solver's rtol."
        ]
    if diagnosis.status == STALLED and outcome.status == STALLED:
        return [
            "Not converged: the search stalled at a point that it cannot show to be a minimum, as "
            f"on a flat region, in a narrow valley or at a jump. {retry}, or another optimizer."
        ]
    if diagnosis.status == STALLED:
        symptom = (
            "explains the data no better than a constant"
            if diagnosis.poor
            else "no longer responds to its parameters"
        )
        return [
            f"Not converged: the search stalled where the model {symptom}. "
            f"{retry}, and check the model and its fixed values."
        ]
    if diagnosis.poor:
        return [f"The fit is worse than a constant through the data. {retry}, and check the model."]
    return []


def _on_bounds(objective: Objective, local: Local, on_bound: Bools) -> list[str]:
    sides = np.where(local.x <= objective.lower, "lower", "upper")
    others = "" if on_bound.all() else " The other errors take it as known."
    if on_bound.sum() > _MOST_SENTENCES:
        return [
            f"{first_few(_where(objective.names, on_bound))} are each on a bound, so the bounds "
            "and not the data set them, and they have no standard errors. The other errors take "
            "them as known. Widen the bounds, unless they are true limits."
        ]
    return [
        f"{objective.names[i]} is on its {sides[i]} bound, {local.x[i]:g}, so the bound and not "
        f"the data sets it, and it has no standard error.{others} Widen the bound, unless it is a "
        "true limit."
        for i in np.flatnonzero(on_bound)
    ]


def _step_sensitivity(
    objective: Objective, local: Local, uncertainty: Uncertainty
) -> tuple[tuple[str, ...], list[str]]:
    """Refit at half the step, and extrapolate the change to a step of zero."""
    solver, finer = objective.solver, objective.at_half_step()
    if finer is None or not isinstance(solver, FixedStep):
        return (), []
    advice = "Shorten the step, or use fp.Ode(); step_study shows how far."
    errors, x = uncertainty.stderr(), local.x
    for goal in (_ROUGH_GOAL, _CLOSE_GOAL):
        refit = search(finer, x, gauss_newton, goal=goal, budget=60)
        if refit.status == FAILED:
            return objective.layout.shown(objective.names), [
                f"The model fails at half the step of {solver}. {advice}"
            ]
        x = refit.local.x
        shift: Floats = (x - local.x) / (1 - 0.5**solver.order)
        if not (np.abs(np.abs(shift) - errors) < _ROUGH_ERROR * errors).any():
            break
    # Noiseless data leave no standard error to speak of, so a shift must also show in the digits.
    moved = np.abs(shift) > np.maximum(np.nan_to_num(errors, posinf=math.inf), 1e-6 * abs(local.x))
    if not moved.any():
        return (), []
    hidden, curves = objective.layout.is_hidden, objective.layout.shown
    listed = (
        f"{objective.names[i]} by about {shift[i]:+.2g}"
        + (f" ({abs(shift[i]) / errors[i]:,.1f} standard errors)" if errors[i] > 0 else "")
        for i in np.flatnonzero(moved & ~hidden)
    )
    parts = [
        f"parts of {name} by over a standard error"
        for name in curves(_where(objective.names, moved & hidden))
    ]
    changes = first_few([*listed, *parts])
    sentence = (
        f"The estimates depend on the step of {solver.step:g}: a step near zero would move "
        f"{changes}. {advice}"
    )
    return curves(_where(objective.names, moved)), [sentence]
