"""fitpop's own judgement of where a search ended, in flags and in sentences."""

import functools
import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from fitpop._core.advice import advise
from fitpop._core.arrays import Bools, Floats
from fitpop._core.display import first_few
from fitpop._core.doubts import Doubt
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
WIDEN_BOUND = "Widen the bound, unless it is a true limit."
_SHORTEN = advise("Shorten the step, or use {ode}; {step_study} shows how far.")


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
        link = "but" if self.status == CONVERGED else "and"
        status = self.status + f" {link} does not describe the data" * bool(self.undescribed)
        return ", ".join([status, *self._flags])

    @property
    def _flags(self) -> list[str]:
        flagged = {
            "on a bound": self.at_bounds,
            "confounded": self.confounded,
            "sensitive to the step": self.step_sensitive,
        }
        return [flag for flag, names in flagged.items() if names]


class Judgement(NamedTuple):
    """What either search ends in. There is an `uncertainty` only if it converged."""

    verdict: Verdict
    uncertainty: Uncertainty | None
    doubts: list[Doubt]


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
    objective: Objective, outcome: Outcome, diagnosis: Diagnosis, known: Uncertainty | None = None
) -> Judgement:
    """The uncertainty may be `known` already, from a marginal likelihood."""
    local, names = diagnosis.local, objective.names
    at_bounds, missed = where(names, diagnosis.on_bound), diagnosis.undescribed
    odd, needless = diagnosis.flat | diagnosis.on_bound, np.zeros_like(diagnosis.flat)
    if diagnosis.status == CONVERGED and odd.any():
        needless = needless_dispersion(objective, local.x, odd)
    doubts = _on_convergence(outcome, diagnosis)
    doubts += _on_bounds(objective, local, diagnosis.on_bound & ~needless)
    if diagnosis.status != CONVERGED and (outcome.status != STALLED or diagnosis.poor):
        return Judgement(Verdict(diagnosis.status, at_bounds, undescribed=missed), None, doubts)
    unfelt, on_flat = without_effect(objective, local, diagnosis.flat & ~needless)
    # Fixing a parameter is no cure for a curve that misses the data.
    advises = not (diagnosis.poor or missed)
    uncertainty = (
        (known or uncertainty_at(objective, local)) if diagnosis.status == CONVERGED else None
    )
    involved, on_valleys = confounding(objective, local, diagnosis.flat, uncertainty, advises)
    confounded = objective.layout.shown(where(names, unfelt | involved))
    if uncertainty is None:  # It stalled, and the valley is the likely cause.
        verdict = Verdict(STALLED, at_bounds, confounded, (), missed)
        return Judgement(verdict, None, doubts + on_flat + on_valleys)
    for name in where(names, needless):
        finding = (
            f"The counts scatter no more than Poisson counts do, so the data set no size for "
            f"{name}, which ended at {local.x[names.index(name)]:.3g}."
        )
        advice = advise("Poisson noise will do: use {poisson}, and drop {name}.", name=name)
        doubts.append(Doubt("dispersion", finding, advice, name))
    if objective.observations <= objective.size:
        finding = (
            f"{objective.observations} values cannot both fix {objective.size} parameters and "
            "measure the noise."
        )
        doubts.append(Doubt("few-values", finding, "Add data, or fix some parameters."))
    for name in where(names, diagnosis.turning):
        finding = (
            f"The curve turns back at this value of {name}, as a square does at 0. That acts like "
            "a bound, so the standard errors are rough."
        )
        doubts.append(Doubt("bound", finding, advise("See {profile}."), name))
    by_step = _step_sensitivity(objective, local, uncertainty)
    verdict = Verdict(CONVERGED, at_bounds, confounded, subjects(by_step), missed)
    return Judgement(verdict, uncertainty, doubts + on_flat + on_valleys + by_step)


def where(names: tuple[str, ...], flags: Bools) -> tuple[str, ...]:
    return tuple(itertools.compress(names, flags))


def subjects(doubts: Sequence[Doubt]) -> tuple[str, ...]:
    return tuple(name for doubt in doubts for name in doubt.subject)


def not_converged(reason: str, advice: str) -> Doubt:
    return Doubt("search", f"Not converged: {reason}.", advise(advice))


def _on_convergence(outcome: Outcome, diagnosis: Diagnosis) -> list[Doubt]:
    retry = "Try {more_starts} or a better first guess"
    if diagnosis.status == OUT_OF_BUDGET:
        reason = (
            f"the budget of {outcome.evaluations:,} evaluations ran out. This is the best point "
            "seen, not an estimate"
        )
        return [not_converged(reason, "Raise {budget}.")]
    if outcome.status == STALLED and outcome.is_noisy:
        reason = (
            "the search stalled where the objective and its gradient disagree, as when the "
            "solver's error hides what is left to gain"
        )
        return [not_converged(reason, "Tighten the solver's rtol.")]
    if diagnosis.status == STALLED and outcome.status == STALLED:
        reason = (
            "the search stalled at a point that it cannot show to be a minimum, as on a flat "
            "region, in a narrow valley or at a jump"
        )
        return [not_converged(reason, f"{retry}, or another optimizer.")]
    if diagnosis.status == STALLED:
        symptom = "no longer responds to its parameters"
        if diagnosis.poor:
            symptom = "explains the data no better than a constant"
        advice = f"{retry}, and check the model and its fixed values."
        return [not_converged(f"the search stalled where the model {symptom}", advice)]
    if diagnosis.poor:
        finding = "The fit is worse than a constant through the data."
        return [Doubt("local-optimum", finding, advise(f"{retry}, and check the model."))]
    return []


def _on_bounds(objective: Objective, local: Local, on_bound: Bools) -> list[Doubt]:
    names, doubts = where(objective.names, on_bound), []
    if len(names) > _MOST_SENTENCES:
        finding = (
            f"{first_few(names)} are each on a bound, so the bounds and not the data set them, and "
            "they have no standard errors. The other errors take them as known."
        )
        return [Doubt("bound", finding, "Widen the bounds, unless they are true limits.", names)]
    for name, at in zip(names, np.flatnonzero(on_bound).tolist(), strict=True):
        finding = (
            f"{name} is on its {side_of(objective, local.x, at)} bound, {local.x[at]:g}, so the "
            "bound and not the data sets it, and it has no standard error."
        )
        others = "" if on_bound.all() else " The other errors take it as known."
        doubts.append(Doubt("bound", finding + others, WIDEN_BOUND, name))
    return doubts


def side_of(objective: Objective, x: Floats, at: int) -> str:
    return "lower" if x[at] <= objective.lower[at] else "upper"


def _step_sensitivity(objective: Objective, local: Local, uncertainty: Uncertainty) -> list[Doubt]:
    """Refit at half the step, and extrapolate the change to a step of zero."""
    solver, finer = objective.solver, objective.at_half_step()
    if finer is None or not isinstance(solver, FixedStep):
        return []
    errors, x = uncertainty.stderr(), local.x
    for goal in (_ROUGH_GOAL, _CLOSE_GOAL):
        refit = search(finer, x, gauss_newton, goal=goal, budget=60)
        if refit.status == FAILED:
            finding = f"The model fails at half the step of {solver}."
            return [Doubt("step", finding, _SHORTEN, objective.layout.shown(objective.names))]
        x = refit.local.x
        shift: Floats = (x - local.x) / (1 - 0.5**solver.order)
        if not (np.abs(np.abs(shift) - errors) < _ROUGH_ERROR * errors).any():
            break
    # Noiseless data leave no standard error to speak of, so a shift must also show in the digits.
    shift = np.where(np.abs(shift) > 1e-6 * abs(local.x), shift, 0)
    return on_step(objective, shift, np.nan_to_num(errors, posinf=math.inf), _SHORTEN)


def on_step(objective: Objective, shifts: Floats, errors: Floats, advice: str) -> list[Doubt]:
    """A doubt if a step near zero would shift an estimate by more than its standard error."""
    moved, names, layout = np.abs(shifts) > errors, objective.names, objective.layout
    if not moved.any():
        return []
    listed = [
        f"{names[at]} by about {shifts[at]:+.2g}"
        + (f" ({abs(shifts[at]) / errors[at]:,.1f} standard errors)" if errors[at] > 0 else "")
        for at in np.flatnonzero(moved & ~layout.is_hidden)
    ]
    curves = layout.shown(where(names, moved & layout.is_hidden))
    listed += [f"parts of {name} by over a standard error" for name in curves]
    finding = (
        f"The estimates depend on the step of {objective.solver._step:g}: a step near zero would "
        f"move {first_few(listed)}."
    )
    return [Doubt("step", finding, advice, layout.shown(where(names, moved)))]
