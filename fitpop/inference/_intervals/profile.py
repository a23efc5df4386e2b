"""Confidence intervals by likelihood ratio."""

import copy
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import overload

import numpy as np
import pandas as pd

from fitpop._core.advice import advise
from fitpop._core.arrays import Floats
from fitpop._core.display import labelled_frame, number, percent
from fitpop._core.doubts import Doubt, Heir, warn
from fitpop._core.errors import ModelError, SettingError, SolverError, require_known, shorten
from fitpop._core.parallel import run_tasks
from fitpop.fitting import WIDEN_BOUND, Fit, FromFit, Joint, Several, refit, require_for, scales
from fitpop.inference._intervals.assumptions import (
    doubts_on_few_values,
    known_at_bounds,
    require_constant,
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
    in_words,
    interval_table,
    rounded,
)
from fitpop.inference._intervals.particle_profile import ParticleProfile
from fitpop.inference._intervals.profile_search import (
    HIGHEST_LEVEL,
    ProfileSearch,
    Side,
    Traced,
    crossing,
    height_of,
)
from fitpop.likelihood import Objective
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
        inflation: With particle filters, the factor by which the smoothed deviance was divided to
            allow for Monte Carlo error.
    """

    fit: Fit
    name: str
    estimate: float
    better: Mapping[str, float] | None
    _own_doubts: tuple[Doubt, ...]
    # A row for each point, by rising value: value, deviance, then the parameters.
    _points: Floats
    # What ended the walk on each side.
    _ends: tuple[str, str]
    # Where the two sides meet: the estimate, or a large value in place of an infinite one.
    _top: float
    inflation: float | None = None
    _heir = Heir.INTERVAL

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
        if end == BOUND and direction < 0 and self.name in objective.layout.spreads:
            return 0.0, DATA, []  # The data allow no spread at all.
        if end in (OPEN, BOUND) and param is not None:
            return (param.upper if direction > 0 else param.lower), end, [self.name]
        if end == OPEN or self.estimate == direction * math.inf:
            return direction * math.inf, OPEN, held
        others = [name for name in held if name != self.name]
        if end != DATA:
            return value, end, others
        others = [name for name in others if name not in known_at_bounds(self.fit)]
        return value, BOUND if others else DATA, others

    @property
    def _heading(self) -> str:
        estimate = rounded(self.estimate, self.interval())[0]
        heading = f"Profile {_profiled(self.fit)} of {self.name}, estimated at {estimate}"
        if self.inflation:
            heading += f", adjusted for Monte Carlo error by a factor of {self.inflation:.3f}"
        return heading

    @property
    def _tables(self) -> tuple[pd.DataFrame, ...]:
        levels = (0.68, 0.9, USUAL_LEVEL, 0.99)
        found = {percent(level): (self.estimate, self.interval(level)) for level in levels}
        return (interval_table(found, "level", "estimate", "low", "high").drop(columns="estimate"),)


def _profiled(fit: Fit) -> str:
    return "marginal " * bool(fit.smoothness) + "likelihood" + " times prior" * fit.priors


class Profiles(Several[Profile]):
    """Several profiles of one fit, in the order asked for. Index them by place or by name."""

    _level = USUAL_LEVEL

    @property
    def table(self) -> pd.DataFrame:
        """A row for each profile: name, estimate, the 95% low and high, a remark and the level."""
        return self.intervals(self._level)

    def intervals(self, level: float = USUAL_LEVEL) -> pd.DataFrame:
        """`table` at another level."""
        found = ((one, one.interval(level)) for one in self)
        rows = [(one.name, one.estimate, *ends, ends.remark, level) for one, ends in found]
        return pd.DataFrame(rows, columns=["name", "estimate", "low", "high", "remark", "level"])

    @property
    def _intervals(self) -> dict[str, tuple[float, Interval]]:
        return {one.name: (one.estimate, one.interval(self._level)) for one in self}

    @property
    def _heading(self) -> str:
        with_priors = ", with the priors" if self.fit.priors else ""
        return f"{percent(self._level)} profile-likelihood intervals{with_priors}"

    @property
    def _tables(self) -> tuple[pd.DataFrame, ...]:
        return (interval_table(self._intervals, "name", "estimate", "low", "high"),)

    @property
    def _conclusions(self) -> tuple[str, ...]:
        opening = f"{percent(self._level)} intervals by likelihood ratio"
        return (f"{opening}: {in_words(self._intervals)}.",)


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
    With particle filters it is smoothed, and adjusted for their Monte Carlo error. With random
    effects, ℓ is the marginal one.

    Args:
        fit: A converged fit.
        name: An estimated parameter, a derived quantity such as R0, an expression of them such
            as "1 / gamma", or a spread or a smoothness such as "sd(ka)". A list of these gives
            `Profiles`, and so does None, for every estimate.
        executor: Where the two sides are followed, instead of this machine's cores.
    """
    require_for("profile", fit)
    names = _varying(fit) if name is None else [name] if isinstance(name, str) else name
    if not np.iterable(names) or not (names := list(names)):
        raise SettingError(
            f'profile needs a name, an expression or a list of them, such as ["beta", '
            f'"1 / gamma"], not {shorten(name)}.'
        )
    # A mistake in the last name should not wait for the profiles of the others.
    quantities = [_quantity_named(fit, one) for one in names]
    results = Profiles(_profile(fit, quantity, executor) for quantity in quantities)
    warn(results.warnings)
    return next(iter(results)) if isinstance(name, str) else results


def profiles_at(
    fit: Fit,
    names: Sequence[str] = (),
    level: float = USUAL_LEVEL,
    executor: Executor | None = None,
) -> Profiles:
    """`profile` with the keys of a study file."""
    level, results = checked_level(level), profile(fit, list(names) or None, executor=executor)
    results._level = level
    return results


def _profile(fit: Fit, quantity: Expression, executor: Executor | None) -> Profile:
    objective, name = fit._objective, quantity.text
    below, above, better, inflation = (
        ParticleProfile(fit, quantity, executor).run()
        if objective.by_particles
        else _by_gradients(fit, quantity, executor)
    )
    x, doubts = fit._x, []
    if better is not None:
        x, comparison = better[0][: len(x)], better[1]
        finding = (
            f"The profile of {name} found a better optimum than the fit: {comparison}. Its "
            "intervals are around that one."
        )
        advice = f"Fit again with starts=[{_as_start(fit, x)}]."
        doubts.append(Doubt("local-optimum", finding, advice, name))
    points, top = below.points[:0:-1] + above.points, above.points[0].x[len(x) :]
    spreads = dict(zip(objective.layout.spreads, top, strict=False))
    rows = np.array([(point.value, max(point.deviance, 0), *point.x[: len(x)]) for point in points])
    result = Profile(
        fit, name, float(quantity.evaluate(objective.named(x) | spreads)),
        better and dict(zip(fit.params, x.tolist(), strict=True)), (), rows,
        (below.end, above.end), above.points[0].value, inflation,
    )  # fmt: skip
    doubts += [*_on_side(result, below, -1), *_on_side(result, above, 1)]
    doubts += [] if objective.by_particles else doubts_on_few_values(objective)
    return replace(result, _own_doubts=tuple(doubts))


def _by_gradients(fit: Fit, quantity: Expression, executor: Executor | None) -> Traced:
    objective: Objective | Joint = fit._objective
    x, name, error = fit._x, quantity.text, _standard_error(fit, quantity)
    description, fitted = fit._objective.description, fit.objective
    if fit.smoothness:
        marginal = fit._marginal()
        fitted, description = marginal.value(marginal.start), "marginal negative log-likelihood"
        objective, x = Joint(marginal), marginal.found.joint.x
    first = x
    for _ in range(_MOST_OPTIMA):
        top = x if isinstance(objective, Joint) else _off_the_pole(fit, quantity, x)
        search = ProfileSearch(objective, quantity, top, error)
        walk = functools.partial(_side, search)
        below, above = run_tasks(walk, (-1, 1), label=f"Profile of {name}", executor=executor)
        lowest = min(below.points[:0:-1] + above.points, key=lambda point: point.deviance)
        if lowest.deviance >= search.better:
            better = x, f"a {description} of {number(search.least, 8)} against {number(fitted, 8)}"
            return Traced(below, above, None if x is first else better)
        x = refit(objective, lowest.x).local.x
    raise SolverError(
        f"The profile of {name} meets one better optimum after another, the last at "
        f"{_as_start(fit, x)}. Fit again from there, or with more starts."
    )


def _side(search: ProfileSearch, direction: int) -> Side:
    if isinstance(search.objective, Joint):
        search = copy.copy(search)
        search.objective = search.objective.afresh()  # type: ignore[union-attr]
    return search.side(direction)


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
    return {name: float(f"{value:.8g}") for name, value in zip(fit.params, x, strict=False)}


def _on_side(result: Profile, side: Side, direction: int) -> Iterator[Doubt]:
    """The doubts about one end of the usual interval."""
    value, end, held = result._end(direction, USUAL_LEVEL)
    where = "above" if direction > 0 else "below"

    def doubt(finding: str, advice: str = "") -> Doubt:
        opening = f"The {percent(USUAL_LEVEL)} interval of {result.name}"
        return Doubt("interval", f"{opening} {finding}.", advice, result.name)

    if end == OPEN:
        yield doubt(
            f"is open {where}: the data fit about as well at {side.points[-1].value:.3g}, which is "
            "as far as it was followed"
        )
    elif end == BOUND:
        cause = f"the bound of {' and '.join(held)}" if held else "the end of its range"
        finding = f"is cut off {where}, at {value:.6g}, by {cause} and not by the data"
        yield doubt(finding, WIDEN_BOUND if held else "")
    elif end == FAILURE:
        yield doubt(
            f"is cut off {where}, at {value:.6g}, because the model cannot be fitted further on. "
            "The data alone would allow more"
        )
    inside = np.array([point.height <= height_of(USUAL_LEVEL) for point in side.points])
    if np.any(inside[1:] & ~inside[:-1]):
        finding = (
            f"spans a second optimum {where} the estimate, and the values between the two, which "
            "the data reject"
        )
        yield doubt(finding, advise("Look at {plot_profile}."))
    # A point that is too high matters only if it should have been inside.
    unsure = sum(not point.converged for point in side.points[max(inside.sum() - 1, 1) :])
    if unsure and end in (DATA, BOUND) and not inside[-1]:
        yield doubt(
            f"may reach further {where}: {unsure} of the fits around that end did not converge"
        )


def _varying(fit: Fit) -> list[str]:
    """The estimates, and the derived quantities that depend on one."""
    derived, free = fit.problem._derived, set(fit.params)
    names = [n for n in fit._estimates if n not in derived or free & {*derived[n].names}]
    if not names:
        raise SettingError(
            "Only a smooth curve is estimated, so there is nothing to profile. "
            + advise("{over_time} gives the curve with its band.")
        )
    return names


def _quantity_named(fit: Fit, name: str) -> Expression:
    """An expression of the parameters alone, whose text is `name`."""
    problem = fit.problem
    if isinstance(name, str) and name in fit._objective.layout.spreads:
        return Expression(name, Node("name", (), name))
    if not isinstance(name, str) or name.isidentifier() or name in fit._estimates:
        require_quantity(fit, name)
        tree = Node("name", (), name)
    else:
        try:
            written = Expression.parse(name, "the quantity to profile")
        except ModelError as error:
            raise SettingError(error.message) from None
        for one in written.names:
            require_constant(fit, one)
        known = [*fit._objective.layout.scalars, *fit.derived]
        require_known(f"parameter or derived quantity in {shorten(name)}:", written.names, known)
        tree = written.tree
    quantity = Expression(name, _expanded(tree, problem._derived))
    if not {*quantity.names} & {*fit.params}:
        raise SettingError(f"{name} depends on no estimated parameter, so it has no interval.")
    return quantity


def _standard_error(fit: Fit, quantity: Expression) -> float:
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
