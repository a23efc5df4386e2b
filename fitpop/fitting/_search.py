"""One search from one start: a preconditioned optimiser, restarted until a test of ours holds.

Each round builds the quadratic model from the gradient and the Gauss-Newton or Fisher matrix, over
the parameters that no bound holds (an active set). It damps that matrix as Levenberg and Marquardt
do until the Newton step lies in a trust region, and runs the optimiser for a few iterations in
coordinates where the damped matrix is the identity. The search has converged when the gain that
the undamped model predicts, half the squared Newton decrement, is negligible. The parts are in
Nocedal and Wright, Numerical Optimization (2006); their combination is ours. Where rounds gain far
less than that model predicts, the minimum may be a corner, which has a test of its own. Or the
gain may be lost in the noise of an adaptive solver, which ends the search.

Gains are in units of log-likelihood, so that no tolerance depends on the scale of the data or of
a parameter. A gain g puts the estimate √(2g) standard errors from the optimum.
"""

import contextlib
import itertools
import math
from typing import NamedTuple

import numpy as np

from fitpop._core.arrays import Bools, Floats
from fitpop.fitting._corners import descend_to_corner
from fitpop.fitting._optimizers import Optimizer, gauss_newton, lbfgsb
from fitpop.fitting._preconditioning import Preconditioned, RoundOver, Subproblem, Target, Tracker
from fitpop.likelihood import Local, dense, inverse_root, is_dense, plus_diagonal, scaled

CONVERGED = "converged"
OUT_OF_BUDGET = "out of budget"
STALLED = "stalled"
FAILED = "failed"

# A search goes on to the goal, and is accepted short of it if rounding allows no more.
GOAL = 1e-10
_ACCEPTED = 1e-5
# Curvature below this, over a parameter's whole scale, is no curvature.
FLAT = 1e-6
# The first step of a round changes no parameter by more than this share of its size.
_REACH = 0.5
_NEAR_BOUND = 1e-4
# After this many rounds in a row that gain under a hundredth of what was predicted, try a corner.
_SLOW_ROUNDS = (2, 6, 18)
# Where the quadratic predicts less than this, the minimum may be smooth, and found more closely.
_SMOOTH = 1e-3
# The test of a corner uses dense matrices, which so many parameters would outgrow.
_MOST_AT_A_CORNER = 300
# Noise is looked for over a step of at most this share of each scale, where the objective is plain.
_SHORT_STEP = 1e-2
# Where noise hides the rest, a tenth of a standard error is close enough.
_ACCEPTED_IN_NOISE = 5e-3
# A refit leaves an estimate within a thousandth of a standard error of the optimum.
_REFIT_GOAL = 1e-7
_QUICK_BUDGET, _BUDGET_PER_PARAMETER = 10, 100


class Outcome(NamedTuple):
    """Where a search ended. `path` has the evaluation, value and point of each improvement.

    `is_noisy` says that the solver's error ended the search.
    """

    local: Local
    status: str
    evaluations: int
    path: list[tuple[int, float, Floats]]
    is_noisy: bool = False


def default_budget(target: Target) -> int:
    return 1000 * (len(target.start) + 1)


def search(
    target: Target,
    start: Floats,
    optimizer: Optimizer,
    *,
    budget: int | None = None,
    precondition: bool = True,
    goal: float = GOAL,
    reach: float = _REACH,
    limits: tuple[Floats, Floats] | None = None,
) -> Outcome:
    """Minimise `target`. `limits` replaces its bounds; equal limits hold a parameter."""
    lower, upper = limits or (target.lower, target.upper)
    tracker = Tracker(target, start, budget or default_budget(target))
    if tracker.best == math.inf:
        return Outcome(tracker.here(), FAILED, 1, tracker.path)
    with np.errstate(all="ignore"):
        if not precondition:
            with contextlib.suppress(RoundOver):
                optimizer(Subproblem(tracker, tracker.here(), lower, upper))
            _settle_on_bounds(tracker, lower, upper)
        quadratic = _QuadraticModel(target, tracker.here(), lower, upper)
        idle, slow, by_factors, at_corner, hidden = 0, 0, True, False, 0.0
        while precondition and quadratic.gain > goal and not tracker.spent:
            subproblem = quadratic.subproblem(tracker, reach / 30 ** (idle // 2), goal, by_factors)
            # Among many groups no one search direction suits all, and a new curvature is cheap.
            is_afar = not (is_dense(quadratic.here.curvature) or idle) and quadratic.gain > _SMOOTH
            with contextlib.suppress(RoundOver):
                (gauss_newton if is_afar else optimizer)(subproblem)
            _settle_on_bounds(tracker, lower, upper)
            if tracker.here().value == math.inf:  # The value is finite there, but not its slope.
                tracker.adopt(quadratic.here)
            gained = (quadratic.here.value - tracker.best) / quadratic.unit
            # A valley that is straight in the parameters bends in their logarithms, and vice versa.
            by_factors ^= gained * quadratic.unit < 0.1 * subproblem.drop
            slow = slow + 1 if gained < 0.01 * quadratic.gain else 0
            quadratic = _QuadraticModel(target, tracker.here(), lower, upper)
            idle = idle + 1 if gained < min(1e-3 * quadratic.gain, _ACCEPTED) else 0
            if idle and quadratic.slide_to_bound(tracker):
                quadratic = _QuadraticModel(target, tracker.here(), lower, upper)
            if slow in _SLOW_ROUNDS and not quadratic.is_accepted(goal):
                if hidden := quadratic.hidden_gain(tracker):
                    quadratic = _QuadraticModel(target, tracker.here(), lower, upper)
                    break
                if quadratic.descend_to_corner(tracker, goal):
                    at_corner, idle = True, 0
                quadratic = _QuadraticModel(target, tracker.here(), lower, upper)
            if at_corner and (quadratic.gain > _SMOOTH or idle):
                break
            if idle > (0 if quadratic.is_accepted(goal) else 7):
                break
    short = OUT_OF_BUDGET if tracker.spent else STALLED
    is_close = 0 < hidden <= _ACCEPTED_IN_NOISE
    status = CONVERGED if at_corner or is_close or quadratic.is_accepted(goal) else short
    local = quadratic.here._replace(value=tracker.best)
    return Outcome(local, status, tracker.evaluations, tracker.path, hidden > 0)


def refit(target: Target, start: Floats, limits: tuple[Floats, Floats] | None = None) -> Outcome:
    """Take Gauss-Newton steps, and go on by L-BFGS-B where they are slow to arrive."""
    goal = getattr(target, "goal", None) or _REFIT_GOAL
    start = np.clip(start, *(limits or (target.lower, target.upper)))
    outcome = search(target, start, gauss_newton, budget=_QUICK_BUDGET, goal=goal, limits=limits)
    if outcome.status in (CONVERGED, FAILED):
        return outcome
    budget = _BUDGET_PER_PARAMETER * (len(start) + 1)
    return search(target, outcome.local.x, lbfgsb, budget=budget, goal=goal, limits=limits)


def continued(begun: Outcome, rest: Outcome) -> Outcome:
    """As one search, where `rest` went on from the end of `begun`."""
    path = [(begun.evaluations + count, value, x) for count, value, x in rest.path[1:]]
    return rest._replace(evaluations=begun.evaluations + rest.evaluations, path=begun.path + path)


def scales(target: Target, x: Floats) -> Floats:
    """A change in each parameter that counts as large."""
    width = target.upper - target.lower
    size = np.maximum(np.abs(x), np.abs(target.start) + (target.start == 0))
    return np.where(width < math.inf, width, np.maximum(size, target.least_scale))


class _QuadraticModel:
    """The quadratic around a point, over the parameters that no bound holds."""

    def __init__(self, target: Target, here: Local, lower: Floats, upper: Floats) -> None:
        self.target, self.here, self.lower, self.upper = target, here, lower, upper
        self._at_lower, self._at_upper = here.x <= lower, here.x >= upper
        self.unit = target.unit(here.value)
        self.scale = scales(target, here.x)
        self.free = ~self._pushed_out(-here.gradient) & (lower < upper)
        self.gain = math.inf
        if here.value < math.inf:
            self.step = self._newton_step(self.free)
            self.gain = -0.5 * float(here.gradient @ self.step) / self.unit

    def is_accepted(self, goal: float) -> bool:
        return self.gain <= max(goal, _ACCEPTED, 1e-9 * abs(self.here.value) / self.unit) < math.inf

    def slide_to_bound(self, tracker: Tracker) -> bool:
        """Follow the valley to a bound just ahead, which leaves an optimiser no room to turn."""
        x = self.here.x
        bound = np.where(self.step > 0, self.upper, self.lower)
        shares = np.where((self.step != 0) & (x != bound), (bound - x) / self.step, np.inf)
        first = shares.argmin()
        if shares[first] < 1 and not tracker.spent:
            trial = np.clip(x + shares[first] * self.step, self.lower, self.upper)
            trial[first] = bound[first]
            tracker.linearise(trial)
        return tracker.x is not x

    def hidden_gain(self, tracker: Tracker) -> float:
        """The most that may be left to gain, if the solver's error hides it, and otherwise 0.

        Along the Newton step, each change of the value should lie between those that the gradients
        at its two ends predict. It does so at a corner too.
        """
        x, shares = self.here.x, np.linspace(0, 0.5, 6)
        points = np.clip(x + np.outer(shares, self.step), self.lower, self.upper)
        if self.gain > 1 or (np.abs(self.step) > _SHORT_STEP * self.scale).any():
            return 0.0
        with contextlib.suppress(RoundOver):
            along = [self.here, *map(tracker.linearise, points[1:])]
            errors = [
                abs(b.value - a.value - (a.gradient + b.gradient) @ (b.x - a.x) / 2)
                - abs((b.gradient - a.gradient) @ (b.x - a.x) / 2)
                for a, b in itertools.pairwise(along)
            ]
            of_slope = float(np.median(errors)) / (shares[1] * self.unit)
            if self.gain <= of_slope < math.inf:
                return float((2 * self.gain + of_slope) ** 2 / (4 * self.gain))
        return 0.0

    def descend_to_corner(self, tracker: Tracker, goal: float) -> bool:
        """Whether that ends at a minimum."""
        axes, limits = self._axes(self.lower < self.upper, 0.0), (self.lower, self.upper)
        if not is_dense(axes) and len(self.lower) > _MOST_AT_A_CORNER:
            return False
        axes = dense(axes)
        gain = descend_to_corner(tracker, axes, limits, max(goal, _ACCEPTED / 10))
        if tracker.here().value == math.inf:
            tracker.adopt(self.here)
            return False
        return gain <= max(goal, _ACCEPTED)

    def _pushed_out(self, step: Floats) -> Bools:
        return (self._at_lower & (step < 0)) | (self._at_upper & (step > 0))

    def _axes(self, free: Bools, damping: Floats | float) -> Floats:
        """Directions along which the damped quadratic is round, as columns."""
        ridge = self.unit * (FLAT / self.scale**2 + damping)
        axes: Floats = inverse_root(plus_diagonal(self.here.curvature, ridge), free)
        return axes

    def _newton_step(self, free: Bools) -> Floats:
        self._round_axes = self._axes(free, 0.0)
        return np.asarray(-self._round_axes @ (self.here.gradient @ self._round_axes))

    def subproblem(
        self, tracker: Tracker, reach: float, goal: float, by_factors: bool
    ) -> Preconditioned:
        x, free, step = self.here.x, self.free, self.step
        while np.count_nonzero(blocked := self._pushed_out(step) & free):
            fewer = self._newton_step(free & ~blocked)
            if -0.5 * (self.here.gradient @ fewer) <= goal * self.unit:
                step = self._newton_step(free)
                break
            free, step = free & ~blocked, fewer
        # A positive parameter with room for many magnitudes moves by factors.
        logged = (self.target.lower >= 0) & (x > 0) & (self.target.upper > 100 * x) & by_factors
        size = np.where(logged, x, np.maximum(np.abs(x), 0.1 * self.scale))
        axes = self._round_axes
        damping = np.abs(self.here.gradient * size)[free].max() / (self.unit * reach * 4**6)
        while (np.abs(step) / size).max() > reach and damping < math.inf:
            axes = self._axes(free, damping / size**2)
            step, damping = -axes @ (self.here.gradient @ axes), damping * 4
        drop = max(-float(self.here.gradient @ step), 1e-300)
        basis = scaled(axes, math.sqrt(drop) / np.where(logged, x, 1))
        # Far from the optimum the valley bends, so a round ends early and is preconditioned afresh.
        tolerance = max(math.sqrt(0.1 * goal * self.unit / drop), 1e-3 * (drop > 10 * self.unit))
        return Preconditioned(
            tracker, self.here, (self.lower, self.upper), basis, logged, drop, min(tolerance, 0.1)
        )


def _settle_on_bounds(tracker: Tracker, lower: Floats, upper: Floats) -> None:
    """Try on its bound a parameter that creeps towards one, as logarithms and lmfit do."""
    here = tracker.here()
    bound = np.where(here.gradient > 0, lower, upper)
    distance = np.abs(here.x - bound)
    near = (distance > 0) & (np.abs(here.gradient) > distance * here.curvature.diagonal())
    if np.count_nonzero(near):
        near &= distance < _NEAR_BOUND * scales(tracker.target, here.x)
        with contextlib.suppress(RoundOver):
            for index in np.flatnonzero(near):
                trial = tracker.x.copy()
                trial[index] = bound[index]
                local = tracker.linearise(trial)
                if local.value <= tracker.best + GOAL * tracker.target.unit(tracker.best):
                    tracker.adopt(local)
