"""The marginal likelihood of a problem with random effects, by Laplace's approximation.

The random effects are the groups' values of pooled parameters and the coefficients of smooth
curves. At given outer parameters (the noise, the spreads and, with pooling, all that is shared) the
rest are moved to their mode, and half the log-determinant of Fisher's information there is added.
What is neither outer nor random is integrated out too, as in REML.

The gradient takes one difference for each outer parameter, along the line on which the mode moves.
"""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from fitpop._core.arrays import Bools, Floats
from fitpop.fitting._optimizers import gauss_newton, lbfgsb
from fitpop.fitting._search import CONVERGED, FAILED, FLAT, refit, scales, search
from fitpop.fitting._uncertainty import Uncertainty, from_curvature
from fitpop.likelihood import (
    Local,
    Objective,
    among,
    dense,
    inverse_root,
    is_dense,
    like,
    log_determinant,
    normalised_axes,
    plus_diagonal,
    side_by_side,
    sparse_matrix,
)
from fitpop.parameters import Penalty, RandomEffect, Tilt

# In log-likelihood, how near the optimum a search comes before a last Newton step.
_GOAL, _REFIT_GOAL = 1e-4, 3e-3
_STEP = 1e-4
# In standard errors, how closely the mode and its lines are found: after a short move of the outer
# parameters, and after a long one.
_CLOSE, _ROUGH = 5e-3, 0.2
# A spread is as good as 0 at this share of its usual size, or of what the data can tell apart.
_LEAST_SD = 1e-3
# In logarithms and logits.
_GREATEST_SD = 50.0
# A parameter that is integrated out without a penalty is kept within so many times its size.
_VAGUE = 5.0
# Beyond so many parameters, the data fix a smoothness too well for its error to matter.
_MOST_AVERAGED = 600


class Mode(NamedTuple):
    """The inner parameters at their best. `joint` is over the whole vector, `marginal` the outer.

    Attributes:
        root: Columns along which the curvature of the free inner parameters is the identity.
        lines: For each outer parameter, a column of how the whole vector moves with it.
        correction: The gradient of the log-determinant's term, by the outer parameters.
    """

    joint: Local
    marginal: Local
    root: Any
    lines: Floats
    correction: Floats


class Marginal:
    """The negative log marginal likelihood, as a function of the outer parameters.

    The whole vector is `x`, then each spread that is estimated, then the σ of least squares.
    """

    goal = _GOAL

    def __init__(
        self, objective: Objective, x: Floats, sds: Mapping[str, float], unit: float
    ) -> None:
        """`objective` has any priors, and the centres of its penalty. The rest is the start."""
        layout, self.objective, self._size = objective.layout, objective, len(x)
        self._data, self._effects = objective.with_terms(None), list(layout.effects.values())
        self._centres = objective.penalty.centres if objective.penalty else [0.0] * len(sds)
        self._sds = np.array([sds[name] for name in layout.effects])
        self._estimated = np.array([one.given_sd is None for one in self._effects])
        usual = np.array([one.usual_sd for one in self._effects])[self._estimated]
        sigma = [math.sqrt(unit / 2)] * objective.is_least_squares
        least = [math.sqrt(getattr(objective, "least_variance", 0))] * len(sigma)
        self.whole_names = (*objective.names, *layout.spreads, *["σ"] * len(sigma))
        self._last_data, self.evaluations = self._data.linearise(x.copy()), 1
        felt = 10 * resolutions(self._last_data, self._effects, unit)[self._estimated]
        lowest = 10 ** np.floor(np.log10(_LEAST_SD * np.fmin(usual, felt)))
        highest = [_GREATEST_SD if e.is_curve or e.scale else np.inf for e in self._effects]
        self.whole_lower = np.concatenate([objective.lower, lowest, least])
        self.whole_upper = np.concatenate(
            [objective.upper, np.compress(self._estimated, highest), [np.inf] * len(sigma)]
        )
        self.z = np.concatenate([x, self._sds[self._estimated], sigma]).clip(
            self.whole_lower, self.whole_upper
        )
        self.whole_start = np.concatenate([objective.start, usual, sigma])
        self._scales = scales(objective, x)
        is_random = np.zeros(len(x), dtype=bool)
        is_random[layout.random_places] = True
        self._is_noise = np.isin(objective.names, noise_parameters(objective)) & ~is_random
        is_outer = self._is_noise.copy()
        if layout.pooled:
            is_outer |= np.array([not layout.keys.group_of(name) for name in objective.names])
        self._inner = ~is_outer | is_random
        self._is_vague = self._inner & ~is_random
        self.outer = np.flatnonzero(np.append(~self._inner, np.ones(len(self.z) - len(x), bool)))
        self.lower, self.upper = self.whole_lower[self.outer], self.whole_upper[self.outer]
        self.start, self.least_scale = self.z[self.outer], np.zeros(len(self.outer))
        self.mode: Mode | None = None
        self._tolerance = _ROUGH

    def unit(self, value: float) -> float:
        return 1

    def value(self, outer: Floats) -> float:
        return self.linearise(outer).value

    def linearise(self, outer: Floats) -> Local:
        last = self.mode
        if last is not None and np.array_equal(outer, last.marginal.x):
            return last.marginal
        z = (self.z if last is None else last.joint.x).copy()
        z[self.outer] = outer
        with np.errstate(all="ignore"):
            if last is not None:
                sizes = self._sizes(last.joint.x)[self.outer]
                is_logged = self._is_logged(last.joint.x)[self.outer] & (outer > 0)
                moves = np.where(is_logged, sizes * np.log(outer / sizes), outer - last.marginal.x)
                distance = math.sqrt(abs(moves @ last.marginal.curvature @ moves))
                self._tolerance = min(max(distance / 10, _CLOSE), _ROUGH)
                ahead = self._moved(z, (last.lines @ moves)[: self._size] * self._inner)
                here = self.joint(ahead)
                # After a long step the line may mislead.
                if not here.value < last.joint.value + 1 + abs(
                    last.joint.gradient[self.outer] @ moves
                ):
                    here = min(here, self.joint(z), key=lambda one: one.value)
            else:
                here = self.joint(z)
            mode = self._differentiated(*self._at_mode(here)) if here.value < math.inf else None
        if mode is None or not np.isfinite([mode.marginal.value, *mode.marginal.gradient]).all():
            return Local(outer, math.inf, 0 * outer, np.eye(len(outer)))
        self.mode = mode
        return mode.marginal

    def optimum(self, budget: int | None = None, goal: float = _GOAL) -> str:
        """Move `mode` to the greatest marginal likelihood, and give the search's status."""
        options: dict[str, Any] = {"budget": budget or 40, "goal": goal, "reach": 1.5}
        x, is_spread = self.start, self.outer >= self._size
        # Near 0 a spread has a plateau, and a search that leapt there would not come back.
        for share in (0.2, 0.2, 0):
            lower = np.where(is_spread, np.maximum(share * x, self.lower), self.lower)
            outcome = search(self, x, gauss_newton, limits=(lower, self.upper), **options)
            x = outcome.local.x
            if outcome.status == FAILED or np.all((x > lower) | (lower == self.lower)):
                break
        if outcome.status not in (CONVERGED, FAILED) and budget is None:
            outcome = search(self, outcome.local.x, lbfgsb, budget=150, goal=goal)
        here = self.linearise(outcome.local.x)
        if outcome.status == CONVERGED and goal <= _GOAL and len(here.x):
            root = inverse_root(here.curvature, ~self._on_bound(here.x))
            limit = self._sizes(self.found.joint.x)[self.outer] / 2
            step = np.clip(-root @ (here.gradient @ root), -limit, limit)
            # A spread that falls towards zero does so by factors, and would never arrive.
            vanishes = is_spread & (step < 0) & (here.curvature.diagonal() * here.x**2 < 0.02)
            last = np.where(vanishes, self.lower, here.x + step).clip(self.lower, self.upper)
            if not self.value(last) < here.value + goal:
                self.linearise(here.x)
        return outcome.status

    def refitted(self, simulated: Objective, rng: np.random.Generator) -> tuple[str, Floats]:
        """The status and the whole vector, for data that were simulated at this mode."""
        z, other = self.found.joint.x, copy.copy(self)
        other.start = z[self.outer]
        other._centres = self.penalty(z).perturbed(z[: self._size], self.sds(z), rng).centres
        other.objective, other._data = simulated, simulated.with_terms(None)
        other.z, other.mode, other._tolerance = z, None, _ROUGH
        other._last_data = other._data.linearise(z[: self._size].copy())
        status = other.optimum(goal=_REFIT_GOAL)
        return status, z if other.mode is None else other.mode.joint.x

    @property
    def found(self) -> Mode:
        assert self.mode is not None
        return self.mode

    def _on_bound(self, outer: Floats) -> Bools:
        return (outer <= self.lower) | (outer >= self.upper)

    def for_searches(self, holds_noise: bool) -> Objective:
        """The penalised objective, tilted so that its minimum is where the marginal's is."""
        (z, _, _, curvature), size = self.found.joint, self._size
        unit, tilt = self.whole_unit(z), np.zeros(len(z))
        tilt[self.outer] = unit * self.found.correction
        stiffness = 100 * curvature.diagonal() * self._is_noise * holds_noise
        pull = Tilt(z[:size], tilt[:size], self._sizes(z)[:size] / 2, unit * stiffness)
        return self.objective.with_terms(
            replace(self.penalty(z, unit), tilt=pull), self.objective.prior
        )

    def uncertainty(self) -> Uncertainty:
        """Of the whole vector: that of the inner parameters, and that which the outer ones add."""
        joint, marginal, _, lines, _ = self.found
        held = (joint.x <= self.whole_lower) | (joint.x >= self.whole_upper)
        curvature, size, everywhere = joint.curvature, self._size, np.arange(len(held)) < self._size
        loose = from_curvature(curvature, held[:size]).undetermined
        root = from_curvature(curvature, held[:size] | ~self._inner).root
        is_dense_enough = is_dense(root) or (
            size <= _MOST_AVERAGED and self.objective.layout.splines
        )
        for at, effect in enumerate(self._effects if is_dense_enough else ()):
            if effect.is_curve and effect.given_sd is None:
                root = self._over_smoothness(dense(root), effect, self.sds(joint.x)[at])
        outer = lines @ from_curvature(marginal.curvature, held[self.outer]).root * ~held[:, None]
        return Uncertainty(
            side_by_side(among(root, everywhere), outer), among(loose, everywhere), held
        )

    def _over_smoothness(self, root: Floats, effect: RandomEffect, sd: float) -> Floats:
        """A root of the covariance, averaged over the posterior of one curve's smoothness.

        That posterior is worked out on the quadratic model, along axes that all smoothnesses share.
        """
        x, sds = self.found.joint.x[: self._size], sd * np.exp(np.linspace(-5, 3, 161))
        along, differences = effect.jacobian(x, True) @ root / sd, effect.differences(x) / sd
        shares, axes = np.linalg.eigh(along.T @ along)
        extra = (sd / sds[:, None]) ** 2 - 1
        precisions = 1 + extra * shares.clip(0, 1)
        costs = np.log(precisions) - (extra * (differences @ along @ axes)) ** 2 / precisions
        costs = (costs.sum(axis=1) + extra[:, 0] * (differences @ differences)) / 2
        costs += effect.cost_of(sds, self.objective.observations)[0]
        return np.asarray(root @ axes * np.sqrt(special.softmax(-costs) @ (1 / precisions)))

    def penalty(self, z: Floats, unit: float = 1.0) -> Penalty:
        return Penalty(self._effects, unit / (2 * self.sds(z) ** 2), self._centres, unit)

    def sds(self, z: Floats) -> Floats:
        sds = self._sds.copy()
        sds[self._estimated] = z[self._size :][: self._estimated.sum()]
        return sds

    def whole_unit(self, z: Floats) -> float:
        """What one unit of log-likelihood is worth in the objective."""
        return 2 * z[-1] ** 2 if self.objective.is_least_squares else 1.0

    def joint(self, z: Floats) -> Local:
        """Of the data and the effects together. The curvature is over `x` alone."""
        x, unit, penalty, sds = z[: self._size], self.whole_unit(z), self.penalty(z), self.sds(z)
        if not np.array_equal(x, self._last_data.x):
            self._last_data, self.evaluations = self._data.linearise(x.copy()), self.evaluations + 1
        _, value, gradient, curvature = data = self._last_data
        slope, bend = penalty.slopes(x, is_dense(curvature))
        squares = penalty.weights * penalty.squares(x)
        costs, rises = np.transpose(
            [
                one.cost_of(sd, self.objective.observations)
                for one, sd in zip(self._effects, sds, strict=True)
            ]
        )
        value = value / unit + squares.sum() + costs.sum()
        gradient, curvature = gradient / unit + slope, curvature / unit + bend
        if (prior := self.objective.prior) is not None:
            slope, bend = prior.slopes(x)
            value, gradient = value + prior.value(x), gradient + slope
            curvature = plus_diagonal(curvature, bend)
        gradient = np.append(gradient, ((rises - 2 * squares) / sds)[self._estimated])
        if self.objective.is_least_squares:
            count = self.objective.observations
            value += count * math.log(z[-1])
            gradient = np.append(gradient, (count - 2 * data.value / unit) / z[-1])
        return Local(
            z,
            float(value) if np.isfinite(value + gradient.sum()) else math.inf,
            gradient,
            curvature,
        )

    def _is_logged(self, z: Floats) -> Bools:
        return (self.whole_lower >= 0) & (z > 0)

    def _sizes(self, z: Floats) -> Floats:
        usual = np.append(self._scales, self.whole_start[self._size :])
        return np.where(self._is_logged(z), z, np.maximum(np.abs(z), 0.1 * usual))

    def _moved(self, z: Floats, step: Floats) -> Floats:
        """A step in `x`, which a positive parameter takes in its logarithm."""
        step = np.append(step, np.zeros(len(z) - len(step)))
        by_factors = z * np.exp((step / z).clip(-3, 3))
        moved = np.where(self._is_logged(z), by_factors, z + step)
        return np.asarray(moved.clip(self.whole_lower, self.whole_upper))

    def _root(self, here: Local) -> Any:
        x, gradient = here.x[: self._size], here.gradient[: self._size]
        is_held = (x <= self._data.lower) & (gradient > 0) | (x >= self._data.upper) & (
            gradient < 0
        )
        ridge = FLAT / self._scales**2
        return inverse_root(plus_diagonal(here.curvature, ridge), self._inner & ~is_held)

    def _at_mode(self, here: Local) -> tuple[Local, Any]:
        """Fisher's scoring, sped up by Anderson's mixing. A full search takes over if it fails."""
        goal = (self._tolerance / 100) ** 2
        for is_last in (False, True):
            points: list[Floats] = []
            pulls: list[Floats] = []
            root = self._root(here)
            for _ in range(12):
                pull = here.gradient[: self._size] @ root
                if pull @ pull / 2 < goal:
                    return here, root
                if not points or pull @ pull > 0.1:
                    root, points, pulls = (self._root(here) if pulls else root), [], []
                    pull = here.gradient[: self._size] @ root
                points.append(self._moved(here.x, -(root @ pull)))
                pulls.append(pull)
                mixed = here.x.copy()
                mixed[: self._size] += (
                    self._inner * (_mixing(pulls) @ np.array(points) - here.x)[: self._size]
                )
                trial = self.joint(mixed.clip(self.whole_lower, self.whole_upper))
                if not trial.value < here.value + 1e-7:
                    trial, points = self.joint(self._moved(here.x, -(root @ pull) / 4)), []
                if not trial.value < here.value + 1e-7:
                    break
                here = trial
            if is_last or pull @ pull / 2 < 100 * goal:
                break
            here = self.joint(self._searched(here.x))
        return here, self._root(here)

    def _searched(self, z: Floats) -> Floats:
        x, objective = z[: self._size], self.objective
        limits = (
            np.where(self._inner, objective.lower, x),
            np.where(self._inner, objective.upper, x),
        )
        outcome = refit(_Conditional(self, z), x, limits)
        return np.append(outcome.local.x, z[self._size :])

    def _volume(self, here: Local) -> float:
        """Half the log-determinant of the information, on the scales where effects are normal."""
        x, sizes = here.x[: self._size], self._sizes(here.x)[: self._size]
        sizes = np.where(self._is_logged(here.x)[: self._size], sizes, self._scales)
        information = plus_diagonal(here.curvature, self._is_vague / (_VAGUE * sizes) ** 2)
        log_sizes = np.log(sizes[self._is_vague]).sum() - self.penalty(here.x).log_jacobian(x)
        return log_determinant(information, self._inner) / 2 + float(log_sizes)

    def _differentiated(self, here: Local, root: Any) -> Mode:
        z, size, outer, volume = here.x, self._size, self.outer, self._volume(here)
        sizes = self._sizes(z)[outer]
        lines = np.zeros((len(z), len(outer))) if self.mode is None else self.mode.lines.copy()
        if self.mode is not None:
            ratios = self._sizes(z) / self._sizes(self.mode.joint.x)
            lines *= np.where(self._is_logged(z), ratios, 1)[:, None] / ratios[outer]
        lines[outer] = np.eye(len(outer))
        bends, correction = np.zeros(lines.shape), np.zeros(len(outer))
        for at, place in enumerate(outer):
            sign = -1 if z[place] + _STEP * sizes[at] > self.upper[at] else 1
            line, tried, pulls = lines[:, at].copy(), [], []
            for _ in range(6):
                step = sign * _STEP / np.max(np.abs(line) / np.where(self._is_logged(z), z, np.inf),
                                             initial=1 / sizes[at])  # fmt: skip
                there = self.joint(self._moved(z, step * line))
                change = self._volume(there) - volume
                bend = (there.gradient - here.gradient) / step
                pulls.append(bend[:size] @ root)
                tried.append(np.concatenate([line, bend, [change / step]]))
                weights = _mixing(pulls)
                line, bend, (correction[at],) = np.split(weights @ tried, [len(z), 2 * len(z)])
                pull = weights @ pulls
                line[:size] -= root @ pull
                if not pull @ pull > self._tolerance**2 * max(abs(bend @ line), sizes[at] ** -2):
                    break
            lines[:, at], bends[:, at] = line, bend
        gradient = here.gradient @ lines + correction
        # The curvature is worked out in the logarithms of what is positive.
        is_logged = self._is_logged(z)[outer]
        bend = lines.T @ bends * np.outer(sizes, sizes)
        bend += np.diag(is_logged * (gradient - correction) * sizes)
        bend += self._bend_of_determinant(z, root @ root.T, correction * sizes)
        if not np.isfinite(bend).all():
            gradient, bend = gradient * np.nan, np.eye(len(outer))
        values, vectors, norms = normalised_axes(
            (bend + bend.T) / 2 + np.diag(np.abs(bend.diagonal()) - bend.diagonal())
        )
        vectors = vectors / (norms * sizes)[:, None]
        curvature = vectors * np.abs(values) @ vectors.T
        value = here.value + volume
        return Mode(here, Local(z[outer], value, gradient, curvature), root, lines, correction)

    def _bend_of_determinant(self, z: Floats, inverse: Any, slopes: Floats) -> Floats:
        """As if each outer parameter scaled all of the data's information by one factor."""
        x, penalty = z[: self._size], self.penalty(z)
        jacobians = [one.jacobian(x, is_dense(inverse)) for one in self._effects]
        shares = [
            2 * weight * (inverse @ (one.T @ one))
            for weight, one in zip(penalty.weights, jacobians, strict=True)
        ]
        traces = np.array([one.diagonal().sum() for one in shares])
        products = np.array([[(one * other.T).sum() for other in shares] for one in shares])
        by_spreads = np.zeros((len(shares), len(slopes)))
        places = np.searchsorted(self.outer, self._size) + np.arange(self._estimated.sum())
        by_spreads[self._estimated, places] = -2
        of_data = max(self._inner.sum() - traces.sum(), 1e-9)
        relative = by_spreads - (2 * slopes - traces @ by_spreads) / of_data
        return np.asarray(relative.T @ (np.diag(traces) - products) @ relative / 2)


class _Conditional:
    """The joint density as a function of `x`, at given spreads."""

    def __init__(self, marginal: Marginal, z: Floats) -> None:
        objective, self.marginal = marginal.objective, marginal
        self.start, self.lower, self.upper = objective.start, objective.lower, objective.upper
        self.least_scale, self.unit, self._rest = (
            objective.least_scale,
            marginal.unit,
            z[len(self.start) :],
        )
        self.goal = 1e-9

    def value(self, x: Floats) -> float:
        return self.linearise(x).value

    def linearise(self, x: Floats) -> Local:
        joint = self.marginal.joint(np.append(x, self._rest))
        return joint._replace(x=x, gradient=joint.gradient[: len(x)])


class Joint:
    """What a profile minimises: the marginal's value, and what the inner parameters add to it.

    It is a function of the whole vector, so that a group's own value can be held like any other.
    """

    goal = _GOAL

    def __init__(self, marginal: Marginal) -> None:
        self._marginal, self.names = marginal, marginal.whole_names
        self.start, self.lower = marginal.whole_start, marginal.whole_lower
        self.upper, self.unit = marginal.whole_upper, marginal.unit
        self.least_scale = np.zeros(len(self.names))
        self.least_scale[: marginal._size] = marginal.objective.least_scale

    def afresh(self) -> "Joint":
        """A copy that remembers its own last mode, so that no other walk disturbs it."""
        return Joint(copy.copy(self._marginal))

    def named(self, z: Floats) -> dict[str, Any]:
        return self._marginal.objective.layout.fixed | dict(zip(self.names, z, strict=True))

    def deviance(self, value: float, least: float) -> float:
        return 2 * (value - least)

    def value(self, z: Floats) -> float:
        return self.linearise(z).value

    def linearise(self, z: Floats) -> Local:
        marginal, outer, size = self._marginal, self._marginal.outer, self._marginal._size
        with np.errstate(all="ignore"):
            here = marginal.joint(z)
        if here.value == math.inf or marginal.linearise(z[outer]).value == math.inf:
            return Local(z, math.inf, 0 * z, like(here.curvature, np.eye(len(z))))
        mode, gradient = marginal.found, here.gradient.copy()
        gradient[outer] += mode.marginal.gradient - mode.joint.gradient @ mode.lines
        # The inner parameters count by their distance from the mode, which moves along `lines`.
        places = np.flatnonzero(marginal._inner)
        lines = mode.lines[:size] * marginal._inner[:, None]
        is_outer = np.isin(np.arange(len(z)), outer)
        of_outer = among(like(here.curvature, np.eye(len(outer))), is_outer)
        distances = like(
            here.curvature, sparse_matrix(np.ones(len(places)), places, places, (size, len(z)))
        )
        distances = distances - like(here.curvature, lines) @ of_outer.T
        curvature = distances.T @ here.curvature @ distances
        curvature = (
            curvature + of_outer @ like(here.curvature, mode.marginal.curvature) @ of_outer.T
        )
        value = mode.marginal.value + here.value - mode.joint.value
        return Local(z, value, gradient, like(here.curvature, curvature))


def _mixing(residuals: Sequence[Floats]) -> Floats:
    """The weights, which add up to 1, of the shortest mixture of the residuals."""
    if len(residuals) == 1 or not np.isfinite(residuals[-1]).all():
        return np.append(np.zeros(len(residuals) - 1), 1)
    differences = (np.array(residuals[:-1]) - residuals[-1]).T
    weights = np.linalg.lstsq(differences, -residuals[-1], rcond=1e-8)[0]
    return np.append(weights, 1 - weights.sum())


def resolutions(data: Local, effects: Sequence[RandomEffect], unit: float) -> Floats:
    """For each effect, the standard error of a typical value of it, were all else known."""
    information = np.asarray(data.curvature.diagonal()) / unit
    each = [information[one.first] / one.scaled(data.x[one.first])[1] ** 2 for one in effects]
    with np.errstate(all="ignore"):
        return np.array([np.median(one) ** -0.5 for one in each])


def noise_parameters(objective: Objective) -> list[str]:
    """Those that set the size of the noise in the observations or in the process."""
    names = [name for series in objective.series for name in series.spread_names]
    for part in objective.parts:
        noises = part.objective.predictor.model._white_noise.values()
        names += [part.names.get(name, name) for one in noises for name in one.names]
    return names
