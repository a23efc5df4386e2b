"""Which parameters, or combinations of them, the data cannot determine.

The curvature only suggests where to look. Each claim is then tried on the objective itself.
"""

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from fitpop._core.advice import advise
from fitpop._core.arrays import Bools, Floats, Ints
from fitpop._core.doubts import Doubt
from fitpop.fitting._optimizers import gauss_newton
from fitpop.fitting._search import scales, search
from fitpop.fitting._uncertainty import Uncertainty
from fitpop.likelihood import (
    SINGULAR,
    Local,
    Objective,
    dense,
    inverse_root,
    normalised_axes,
    scaled,
)

# For two parameters, this is a correlation beyond 0.995.
_NEARLY_SINGULAR = 5e-3
# As deviances: a change that is hardly one, and one that the data reject at 95%.
_SLIGHT, _REJECTED = 1.0, 3.84
# Moves of a parameter: a share of its size that is worth naming, and a factor that is far.
_NOTABLE, _FAR = 0.1, 10.0
# A valley is followed far only if the curvature puts a standard error above this share.
_LOOSE = 0.2
# A valley keeps its slope if that changes by less than this share.
_SAME = 5e-3
# A parameter is named in a valley if it moves by this share of its size.
_FOLLOWS = 5e-3
_MOST_VALLEYS = 6
_MOST_LISTED = 8
_REFIT_BUDGET = 12

_ADVICE = "Fix one of them from other knowledge, or add data that tell them apart."
_ADVICE_ON_ONE = "Fix it at a known value, or simplify the model."


def without_effect(objective: Objective, local: Local, flat: Bools) -> tuple[Bools, list[Doubt]]:
    """Of the parameters in which the fit has no slope, those that it does not feel either."""
    if not flat.any():
        return flat, []
    x = local.x
    moves = (np.flatnonzero(flat)[:, None] == np.arange(len(x))) * _NOTABLE * _sizes(objective, x)
    points = np.clip(np.vstack([x + moves, x - moves]), objective.lower, objective.upper)
    changes = np.abs([objective.deviance(value, local.value) for value in objective.values(points)])
    unfelt = flat.copy()
    unfelt[flat] = (changes.reshape(2, -1) < _SLIGHT).all(axis=0)
    doubts = []
    if names := list(itertools.compress(objective.names, unfelt)):
        finding = (
            f"The data do not determine {_listed(names)}: the fit hardly changes with it here."
        )
        doubts.append(Doubt("confounded", finding, _ADVICE_ON_ONE, names))
    if names := list(itertools.compress(objective.names, flat & ~unfelt)):
        finding = (
            f"The fit has no slope in {_listed(names)} here, yet a move of a tenth changes it. A "
            "search cannot follow that, and the standard error says nothing."
        )
        advice = advise("Try {more_starts}, and see {profile}.")
        doubts.append(Doubt("local-optimum", finding, advice, names))
    return unfelt, doubts


def confounding(
    objective: Objective, local: Local, flat: Bools, errors: Uncertainty | None, advises: bool
) -> tuple[Bools, list[Doubt]]:
    """Which of the parameters that are not flat are confounded, and a doubt on each valley."""
    involved = np.zeros_like(flat)
    doubts: list[Doubt] = []
    hidden = objective.layout.is_hidden & ~flat
    seen = np.flatnonzero(~flat & ~hidden)
    information, following = _marginal(local.curvature / objective.unit(local.value), seen, hidden)
    values, vectors, norms = normalised_axes(information)
    count = np.count_nonzero(values[:_MOST_VALLEYS] <= _NEARLY_SINGULAR)
    if not count:
        return involved, doubts
    root = scaled(vectors, columns=np.maximum(values, SINGULAR) ** -0.5)
    sizes = np.abs(dense(vectors[:, :count]))
    members = sizes > np.minimum(0.2, 3 * np.sqrt(values[:count].clip(1e-6))) * sizes.max(axis=0)
    for at in range(count):
        group = seen[members[:, at]]
        if len(group) == 2 and _correlation(root[members[:, at]]) < 1 - _NEARLY_SINGULAR:
            # The pair is not alone: it shares a parameter with another valley.
            group = seen[members[:, members[members[:, at]].any(axis=0)].any(axis=1)]
            if len(group) == 2:
                continue
        if len(group) < 2 or involved[group].all():
            continue
        direction = np.zeros(len(flat))
        direction[seen] = dense(root[:, [at]])[:, 0] * norms
        direction[hidden] = following @ direction[seen]
        named, claim = _Valley(objective, local, group, direction).claim(errors)
        if not involved[named].all():
            involved[named] = True
            advice = (_ADVICE if len(named) > 1 else _ADVICE_ON_ONE) if advises else ""
            doubts.append(Doubt("confounded", claim, advice, (objective.names[i] for i in named)))
    return involved, doubts


def _in_starts(objective: Objective) -> set[str]:
    parts = [(part.names, part.objective.predictor.initial_names) for part in objective.parts]
    return {names.get(name, name) for names, used in parts for name in used}


def _sizes(objective: Objective, x: Floats) -> Floats:
    return np.abs(x) if x.all() else np.where(x == 0, scales(objective, x), np.abs(x))


def _marginal(information: Any, seen: Ints, hidden: Bools) -> tuple[Any, Any]:
    """The information on `seen` while the coefficients of curves follow, and how those do."""
    own, between = information[seen][:, seen], information[hidden][:, seen]
    if not hidden.any():
        return own, between
    root = inverse_root(information, hidden)[hidden]
    following = -root @ (root.T @ between)
    return own + between.T @ following, following


def _correlation(rows: Any) -> float:
    """In size, of two parameters, from their rows in a root of the covariance."""
    first, second = dense(rows)
    return abs(float(first @ second)) / math.sqrt((first @ first) * (second @ second))


class _Valley:
    """A direction of little curvature, one standard error long. The `leader` moves the most."""

    def __init__(self, objective: Objective, local: Local, group: Ints, direction: Floats) -> None:
        self.objective, self.x, self.least, self.group = objective, local.x, local.value, group
        sizes = _sizes(objective, local.x)
        self.leader = group[(np.abs(direction) / sizes)[group].argmax()]
        self.size, self.error = sizes[self.leader], abs(direction[self.leader])
        self.slopes = direction / direction[self.leader]
        self.names = [objective.names[index] for index in group]

    def claim(self, errors: Uncertainty | None) -> tuple[Ints, str]:
        """The strongest sentence that the objective bears out, and the parameters that it names."""
        far = self._far_point() if self.error > _LOOSE * self.size else None
        if len(self.group) > 2:
            return self._claim_on_several(far, errors)
        subject, move = _listed(self.names), min(self.error, self.size / 2)
        if far is not None:
            known = self._constant_up_to(far)
            return self.group, f"{subject} are confounded: only {known} is determined."
        if self._are_distinct(errors) or self._reach((move, -move), _REJECTED) is None:
            return self.group[:0], ""
        return self.group, (
            f"{subject} are nearly confounded: the data determine {self._constant_here()} far "
            "better than either."
        )

    def _claim_on_several(self, far: Floats | None, errors: Uncertainty | None) -> tuple[Ints, str]:
        move, names = _NOTABLE * self.size, self.objective.names
        near = self._reach((move, -move), _SLIGHT) if self.error > move / 2 else None
        point = near if far is None else far
        if point is None:
            return self.group[:0], ""
        leader, moving = names[self.leader], (needed := self._moving(point))
        stderr = np.full(len(names), np.inf) if errors is None else errors.stderr()
        if 2 * move < stderr[self.leader] < np.inf:
            # No fit changes much within half a standard error, so that would be no evidence.
            near = self._reach([share * stderr[self.leader] for share in (0.6, -0.6)], _SLIGHT)
            loose = needed[~(stderr < _LOOSE * np.abs(self.x))[needed]]
            if {names[at] for at in loose} <= _in_starts(self.objective):
                moving = loose  # Loose initial states do not put well-known rates in doubt.
        if len(moving) < 2:
            is_far = abs(point - self.x)[self.leader] > 0.8 * self.size
            return np.array([self.leader] * bool(is_far), dtype=int), (
                f"The data hardly determine {leader}: they allow {point[self.leader]:.3g} as well"
                + (", with little change in the other estimates." if len(needed) < 2 else ".")
            )
        verdict = f"{_listed([names[i] for i in moving])} are {'nearly ' * (far is None)}confounded"
        if near is not None and (moves := self._as_text(near, moving)):
            return moving, f"{verdict}: moving {moves} together hardly changes the fit."
        return moving, f"{verdict}: the other estimates can make up for a change in {leader}."

    def _are_distinct(self, errors: Uncertainty | None) -> bool:
        """Whether the correlation that the fit will show for a pair is below the limit."""
        if errors is None or errors.undetermined.shape[1] or errors.held[self.group].any():
            return False
        return _correlation(errors.root[self.group]) < 1 - _NEARLY_SINGULAR

    def _far_point(self) -> Floats | None:
        """A point that the data allow, ten times as far out or in, or else at a distant bound."""
        here, objective = self.x[self.leader], self.objective
        size = max(self.size, abs(objective.start[self.leader]))
        outwards = math.copysign((_FAR - 1) * size, here)
        moves = []
        for move in (here / _FAR - here or -outwards, outwards):
            room = np.where(move * self.slopes > 0, objective.upper, objective.lower) - self.x
            # A parameter that falls towards zero may do so by factors, and never arrive.
            stops = [i for i in self.group if self.slopes[i] and room[i] != -self.x[i]]
            move *= np.min(room[stops] / (move * self.slopes[stops]), initial=1.0)
            moves += [move] * bool(abs(move) >= size / 4)
        return self._reach(moves, _REJECTED)

    def _reach(self, moves: Sequence[float], limit: float) -> Floats | None:
        """A point with a deviance below `limit`, at which the leader has made one of the moves."""
        return next((x for x in self._candidates(moves) if self._deviance(x) < limit), None)

    def _candidates(self, moves: Sequence[float]) -> Iterator[Floats]:
        """Straight on, by factors, and then with the other parameters fitted again."""
        objective, x, leader = self.objective, self.x, self.leader
        lower, upper = objective.lower, objective.upper
        for move in moves:
            aim = x[leader] + move
            if not lower[leader] - 1e-9 * self.size <= aim <= upper[leader] + 1e-9 * self.size:
                continue
            starts = [np.clip(x + move * self.slopes, lower, upper)]
            yield starts[0]
            if aim * x[leader] > 0:
                with np.errstate(all="ignore"):
                    powers = np.clip(np.nan_to_num(self.slopes * x[leader] / x), -5, 5)
                starts.append(np.clip(x * (aim / x[leader]) ** powers, lower, upper))
                yield starts[1]
            yield self._refitted(min(starts, key=objective.value))

    def _refitted(self, start: Floats) -> Floats:
        """The floor of the valley, where the leader is as in `start`."""
        objective, is_held = self.objective, np.arange(len(start)) == self.leader
        limits = (
            np.where(is_held, start, objective.lower),
            np.where(is_held, start, objective.upper),
        )
        return search(
            objective, start, gauss_newton, budget=_REFIT_BUDGET, goal=1e-4, limits=limits
        ).local.x

    def _deviance(self, x: Floats) -> float:
        return self.objective.deviance(self.objective.value(x), self.least)

    def _moving(self, point: Floats) -> Ints:
        """The leader, and those that must move visibly for the data to allow `point`."""
        moved = self.group[(np.abs(point - self.x) > _FOLLOWS * np.abs(self.x))[self.group]]
        if len(moved) < 2:
            return moved
        undone = np.where(np.arange(len(point)) == moved[:, None], self.x, point)
        costs = [self.objective.deviance(one, self.least) for one in self.objective.values(undone)]
        is_needed = np.array(costs) > self._deviance(point) + _SLIGHT
        return np.asarray(moved[is_needed | (moved == self.leader)])

    def _as_text(self, point: Floats, moving: Ints) -> str:
        """The move to `point` in as few digits as keep it slight. The others stay as they are."""
        for digits in (2, 3, 4, 6) if len(moving) <= _MOST_LISTED else ():
            texts = [f"{move:+.{digits}g}" for move in (point - self.x)[moving]]
            moved = self.x.copy()
            moved[moving] += [float(text) for text in texts]
            if self._deviance(moved) < _SLIGHT:
                pairs = zip((self.objective.names[i] for i in moving), texts, strict=True)
                return _listed([f"{name} by {text}" for name, text in pairs])
        return ""

    def _slope_and_power(self) -> tuple[float, float]:
        """How the first of a pair changes with the second, in itself and in logarithms."""
        (first, second), slopes = self.x[self.group], self.slopes[self.group]
        slope = float(slopes[0] / slopes[1])
        return slope, slope * second / first if first > 0 and second > 0 else math.inf

    def _constant_here(self) -> str:
        """The simplest function of a pair that is level along the valley at the estimates."""
        slope, power = self._slope_and_power()
        by_sum, by_ratio = abs(math.log(abs(slope))), abs(math.log(abs(power)))
        return self._product(power) if by_ratio < min(by_sum, 0.1) else self._sum(slope)

    def _constant_up_to(self, far: Floats) -> str:
        """The function of a pair that stays the same all the way to `far`."""
        slope, power = self._slope_and_power()
        here, there = self.x[self.group], self._refitted(far)[self.group]
        with np.errstate(all="ignore"):
            by_sum = abs(np.divide(*(there - here)) / slope - 1)
            by_ratio = abs(np.divide(*np.log(there / here)) / power - 1)
        # A line through zero is both. Its difference would be zero whatever the data.
        margin = _SAME / 10 if abs(math.log(abs(slope))) <= _SAME else -_SAME
        if by_sum < _SAME and not by_ratio < min(by_sum - margin, _SAME):
            return self._sum(slope, _SAME)
        return self._product(power, _SAME) if by_ratio < _SAME else "a combination of them"

    def _sum(self, slope: float, rounding: float = 0.1) -> str:
        factor = "" if abs(math.log(abs(slope))) <= rounding else f"{abs(slope):.3g} * "
        return f"{self.names[0]} {'-' if slope > 0 else '+'} {factor}{self.names[1]}"

    def _product(self, power: float, rounding: float = 0.1) -> str:
        exponent = "" if abs(math.log(abs(power))) <= rounding else f"^{abs(power):.3g}"
        return f"{self.names[0]} {'/' if power > 0 else '*'} {self.names[1]}{exponent}"


def _listed(words: Sequence[str]) -> str:
    if len(words) > _MOST_LISTED:
        words = [*words[: _MOST_LISTED - 1], f"{len(words) - _MOST_LISTED + 1} more"]
    return words[0] if len(words) == 1 else f"{', '.join(words[:-1])} and {words[-1]}"
