"""Confidence intervals by likelihood ratio."""

import math
from collections.abc import Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any, overload

import numpy as np
import pandas as pd

from fitpop._core.arrays import Floats
from fitpop._core.display import Displayed, Summary, labelled_frame, number
from fitpop._core.doubts import warn
from fitpop._core.errors import ModelError, SettingError, SolverError, require_known, shorten
from fitpop._core.parallel import run_tasks
from fitpop.fitting import Fit, FromFit, misfits, scales, with_error
from fitpop.inference._intervals.assumptions import (
    doubts_on_few_groups,
    doubts_on_few_values,
    known_at_bounds,
    require_constant,
    require_estimate,
    require_quantity,
)
from fitpop.inference._intervals.interval import (
    BOUND,
    DATA,
    FAILURE,
    OPEN,
    USUAL_LEVEL,
    Interval,
    checked_level,
    percent,
    rounded,
    without_empty_remarks,
)
from fitpop.inference._intervals.particle_profile import ParticleProfile
from fitpop.inference._intervals.profile_search import (
    BETTER,
    HIGHEST_LEVEL,
    ProfileSearch,
    Side,
    crossing,
    height_of,
)
from fitpop.inference._intervals.profile_table import intervals
from fitpop.inference._intervals.refit import refit
from fitpop.model import Expression, Node

_MOST_OPTIMA = 6
# As a share of a parameter's scale, a move off a bound that the fit does not feel.
_NUDGE = 1e-8


@dataclass(frozen=True, eq=False, repr=False)
class Profile(FromFit):
    """How much worse the best fit gets as one quantity is held away from its estimate.

    Attributes:
        name: The parameter, derived quantity or expression.
        estimate: Its value at the optimum.
        better: The parameters of a better optimum than the fit's, if the profile met one. The
            estimate and the intervals are then those of that optimum.
        warnings: A sentence on each doubt.
        inflation: With particle filters, the factor by which the smoothed deviance was divided to
            allow for Monte Carlo error.
    """

    fit: Fit
    name: str
    estimate: float
    better: Mapping[str, float] | None
    warnings: tuple[str, ...]
    # A row for each point, by rising value: value, deviance, then the parameters.
    _points: Floats
    # What ended the walk on each side.
    _ends: tuple[str, str]
    # Where the two sides meet: the estimate, or a large value in place of an infinite one.
    _top: float
    inflation: float | None = None

    @property
    def table(self) -> pd.DataFrame:
        """A row for each point: value, deviance, and the parameters that fit best there."""
        value, deviance, *params = self._points.T.copy()
        own = {"value": value, "deviance": deviance}
        pairs, hidden = zip(self.fit.params, params, strict=True), self.fit._objective.layout.hidden
        return labelled_frame(own, {name: one for name, one in pairs if name not in hidden})

    def interval(self, level: float = USUAL_LEVEL) -> Interval:
        """The values whose deviance is below the `level` quantile of χ² with one degree."""
        if checked_level(level) > HIGHEST_LEVEL:
            raise SettingError(f"A profile reaches the level {HIGHEST_LEVEL}, and not {level}.")
        (low, below, _), (high, above, _) = (self._end(way, level) for way in (-1, 1))
        return Interval(low, high, (below, above))

    def _outwards(self, direction: int) -> Floats:
        points = self._points[::direction]
        return points[direction * (points[:, 0] - self._top) >= 0]

    def _end(self, direction: int, level: float) -> tuple[float, str, list[str]]:
        """An end of the interval, what set it, and the parameters on a bound there."""
        points, objective = self._outwards(direction), self.fit._objective
        values, heights = points[:, 0], np.sqrt(points[:, 1])
        if heights[-1] > height_of(level):
            value, end = crossing(values, heights, height_of(level)), DATA
        else:
            value, end = values[-1], self._ends[direction > 0]
        x = points[np.abs(values - value).argmin(), 2:]
        on_bound = objective.on_bound(x)
        held = [name for name, flag in zip(objective.names, on_bound, strict=True) if flag]
        param = self.problem.free.get(self.name)
        if end in (OPEN, BOUND) and param is not None:
            return (param.upper if direction > 0 else param.lower), end, [self.name]
        if end == OPEN or self.estimate == direction * math.inf:
            return direction * math.inf, OPEN, held
        others = [name for name in held if name != self.name]
        if end != DATA:
            return value, end, others
        others = [name for name in others if name not in known_at_bounds(self.fit)]
        return value, BOUND if others else DATA, others

    def _summary(self) -> Summary:
        rows = []
        for level in (0.68, 0.9, USUAL_LEVEL, 0.99):
            interval = self.interval(level)
            rows.append((percent(level), *rounded(self.estimate, interval)[1:], interval.remark))
        table = pd.DataFrame(rows, columns=["level", "low", "high", "remark"])
        estimate = rounded(self.estimate, self.interval())[0]
        return Summary(
            f"{self.fit._caveat}Profile likelihood of {self.name}, estimated at {estimate}"
            + (
                f", adjusted for Monte Carlo error by a factor of {self.inflation:.3f}"
                if self.inflation
                else ""
            ),
            (without_empty_remarks(table),),
            self.warnings + self.fit.process_noise,
        )


class Profiles(tuple[Profile, ...], Displayed):
    """Several profiles of one fit, in the order asked for. Index them by place or by name."""

    __repr__ = Displayed.__repr__

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, str):
            return super().__getitem__(key)
        by_name = {one.name: one for one in self}
        require_known("profile", [key], by_name)
        return by_name[key]

    @property
    def table(self) -> pd.DataFrame:
        """A row for each profile: name, estimate, the 95% low and high, a remark and the level."""
        return self.intervals()

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(dict.fromkeys(doubt for one in self for doubt in one.warnings))

    def intervals(self, level: float = USUAL_LEVEL) -> pd.DataFrame:
        """`table` at another level."""
        return intervals(self, level)[0]

    def _summary(self) -> Summary:
        return intervals(self)[1]


@overload
def profile(fit: Fit, name: str, *, executor: Executor | None = None) -> Profile: ...  # type: ignore[overload-overlap]
@overload
def profile(
    fit: Fit, name: Sequence[str] | None = None, *, executor: Executor | None = None
) -> Profiles: ...
def profile(
    fit: Fit, name: str | Sequence[str] | None = None, *, executor: Executor | None = None
) -> Profile | Profiles:
    """Hold a quantity at value after value, and fit the parameters again at each.

    The deviance at a value is 2 (ℓ − ℓ₀), where ℓ is the least negative log-likelihood there and
    ℓ₀ the fit's. For least squares on n values, with σ profiled out, it is n log(SS / SS₀).
    With particle filters it is smoothed, and adjusted for their Monte Carlo error.

    Args:
        fit: A converged fit.
        name: An estimated parameter, a derived quantity such as R0, or an expression of them such
            as "1 / gamma". A list of these gives `Profiles`, and so does None, for every estimate.
        executor: Where the two sides are followed, instead of this machine's cores.
    """
    require_estimate(fit, "profile")
    names = varying(fit) if name is None else [name] if isinstance(name, str) else name
    if not np.iterable(names) or not (names := list(names)):
        raise SettingError(
            f'profile needs a name, an expression or a list of them, such as ["beta", '
            f'"1 / gamma"], not {shorten(name)}.'
        )
    # A mistake in the last name should not wait for the profiles of the others.
    quantities = [quantity_named(fit, one) for one in names]
    results = Profiles(_profile(fit, quantity, executor) for quantity in quantities)
    warn(results.warnings)
    return next(iter(results)) if isinstance(name, str) else results


def _profile(fit: Fit, quantity: Expression, executor: Executor | None) -> Profile:
    objective, name = fit._objective, quantity.text
    if objective.by_particles:
        return _by_particles(fit, quantity, executor)
    x, error = fit._x, standard_error(fit, quantity)
    for _ in range(_MOST_OPTIMA):
        search = ProfileSearch(objective, quantity, _off_the_pole(fit, quantity, x), error)
        below, above = run_tasks(
            search.side, (-1, 1), label=f"Profile of {name}", executor=executor
        )
        points = below.points[:0:-1] + above.points
        lowest = min(points, key=lambda point: point.deviance)
        if lowest.deviance >= BETTER:
            break
        x = refit(objective, lowest.x).local.x
    else:
        raise SolverError(
            f"The profile of {name} meets one better optimum after another, the last at "
            f"{_as_start(fit, x)}. Fit again from there, or with more starts."
        )
    doubts, better = [], None
    if not np.array_equal(x, fit._x):
        better = dict(zip(fit.params, x.tolist(), strict=True))
        doubts.append(
            f"The profile of {name} found a better optimum than the fit: a {objective.description} "
            f"of {number(search.least, 8)} against {number(fit.objective, 8)}. Its intervals are "
            f"around that one. Fit again with starts=[{_as_start(fit, x)}]."
        )
    rows = np.array([(point.value, max(point.deviance, 0), *point.x) for point in points])
    estimate = float(quantity.evaluate(objective.named(x)))
    result = Profile(
        fit, name, estimate, better, (), rows, (below.end, above.end), search.top.value
    )
    doubts += _on_side(result, below, -1) + _on_side(result, above, 1)
    doubts += misfits(objective, x)
    doubts += doubts_on_few_values(objective) + doubts_on_few_groups(objective)
    return replace(result, warnings=tuple(doubts))


def _by_particles(fit: Fit, quantity: Expression, executor: Executor | None) -> Profile:
    search, objective = ParticleProfile(fit, quantity, executor), fit._objective
    below, above, top, inflation = search.run()
    summit, doubts, better, x = above.points[0], [], None, fit._x
    if summit.value != search.first_value:
        x, better = summit.x, dict(zip(fit.params, summit.x.tolist(), strict=True))
        doubts.append(
            f"The profile of {quantity.text} found a better optimum than the fit: a log-likelihood "
            f"of {with_error(*top)} against {number(fit.log_likelihood, 5)}. Its intervals are "
            f"around that one. Fit again with starts=[{_as_start(fit, x)}]."
        )
    rows = np.array(
        [(p.value, max(p.deviance, 0), *p.x) for p in below.points[:0:-1] + above.points]
    )
    estimate, ends = float(quantity.evaluate(objective.named(x))), (below.end, above.end)
    result = Profile(fit, quantity.text, estimate, better, (), rows, ends, summit.value, inflation)
    doubts += _on_side(result, below, -1) + _on_side(result, above, 1)
    return replace(result, warnings=(*doubts, *fit.misfits))


def _off_the_pole(fit: Fit, quantity: Expression, x: Floats) -> Floats:
    """`x`, or a point just inside its bounds if the quantity is infinite there, as R0 at γ = 0."""
    objective = fit._objective
    nudge = _NUDGE * scales(objective, x)
    for point in (x, np.clip(x, objective.lower + nudge, objective.upper - nudge)):
        if math.isfinite(value := quantity.evaluate(objective.named(point))):
            return point
    raise SettingError(
        f"{quantity.text} is {value} at the estimates, so its profile has nowhere to start. "
        "Profile the parameters in it."
    )


def _as_start(fit: Fit, x: Floats) -> dict[str, float]:
    return {name: float(f"{value:.8g}") for name, value in zip(fit.params, x, strict=True)}


def _on_side(result: Profile, side: Side, direction: int) -> list[str]:
    """The doubts about one end of the usual interval."""
    value, end, held = result._end(direction, USUAL_LEVEL)
    where = "above" if direction > 0 else "below"
    subject = f"The {percent(USUAL_LEVEL)} interval of {result.name}"
    sentences = []
    if end == OPEN:
        sentences.append(
            f"{subject} is open {where}: the data fit about as well at "
            f"{side.points[-1].value:.3g}, which is as far as it was followed."
        )
    elif end == BOUND:
        cause = f"the bound of {' and '.join(held)}" if held else "the end of its range"
        sentences.append(
            f"{subject} is cut off {where}, at {value:.6g}, by {cause} and not by the data."
            + " Widen the bound, unless it is a true limit." * bool(held)
        )
    elif end == FAILURE:
        sentences.append(
            f"{subject} is cut off {where}, at {value:.6g}, because the model cannot be fitted "
            "further on. The data alone would allow more."
        )
    inside = np.array([point.height <= height_of(USUAL_LEVEL) for point in side.points])
    if np.any(inside[1:] & ~inside[:-1]):
        sentences.append(
            f"{subject} spans a second optimum {where} the estimate, and the values between the "
            "two, which the data reject. Look at fp.plot.profile."
        )
    # A point that is too high matters only if it should have been inside.
    unsure = sum(not point.converged for point in side.points[max(inside.sum() - 1, 1) :])
    if unsure and end in (DATA, BOUND) and not inside[-1]:
        sentences.append(
            f"{subject} may reach further {where}: {unsure} of the fits around that end did not "
            "converge."
        )
    return sentences


def varying(fit: Fit) -> list[str]:
    """The estimates, and the derived quantities that depend on one."""
    derived, free = fit.problem._derived, set(fit.params)
    names = [name for name in fit._estimates if name in free or free & {*derived[name].names}]
    if not names:
        raise SettingError(
            "Only a smooth curve is estimated, so there is nothing to profile. fp.over_time gives "
            "the curve with its band."
        )
    return names


def quantity_named(fit: Fit, name: str) -> Expression:
    """An expression of the parameters alone, whose text is `name`."""
    problem = fit.problem
    if not isinstance(name, str) or name.isidentifier() or name in fit._estimates:
        require_quantity(fit, name)
        tree = Node("name", (), name)
    else:
        try:
            written = Expression.parse(name, "the quantity to profile")
        except ModelError as error:
            raise SettingError(str(error)) from None
        for one in written.names:
            require_constant(fit, one)
        known = [*fit._objective.layout.scalars, *fit.derived]
        require_known(f"parameter or derived quantity in {shorten(name)}:", written.names, known)
        tree = written.tree
    quantity = Expression(name, _expanded(tree, problem._derived))
    if not {*quantity.names} & {*fit.params}:
        raise SettingError(f"{name} depends on no estimated parameter, so it has no interval.")
    return quantity


def standard_error(fit: Fit, quantity: Expression) -> float:
    """By the delta method. It is NaN if a parameter in the quantity has none."""
    if quantity.text in fit._errors:
        return fit._errors[quantity.text]
    layout = fit._objective.layout
    gradient = layout.gradient(quantity, layout.named(fit._x))
    used = gradient != 0
    with np.errstate(all="ignore"):
        variance = gradient[used] @ fit._covariance_of(used) @ gradient[used]
    return math.sqrt(variance) if variance >= 0 else math.nan


def _expanded(node: Node, derived: Mapping[str, Expression]) -> Node:
    if node.op == "name" and node.leaf in derived:
        return derived[str(node.leaf)].tree
    return Node(node.op, tuple(_expanded(arg, derived) for arg in node.args), node.leaf)
