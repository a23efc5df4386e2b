"""A quantity of a fitted model in time, for many values of the parameters."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from fitpop._core.arrays import Floats
from fitpop._core.calendar import is_date
from fitpop._core.errors import ModelError, SettingError, require_known, shorten
from fitpop._core.limits import require_room
from fitpop.analysis import NextGeneration
from fitpop.fitting import Fit
from fitpop.inference._draws.paths import Projection
from fitpop.likelihood import Output
from fitpop.model import Expression, Node, inlined
from fitpop.problem import Problem
from fitpop.solvers import usual_gap

RT = "Rt"
_MEMBERS_AT_ONCE = 128


class Quantity:
    """An expression of states, parameters, curves, derived quantities, `t` and Rt.

    Attributes:
        needs: The names that it comes down to, without derived quantities and Rt.
        window: The length of time over which it counts flows, or 0 if it counts none.
    """

    def __init__(
        self, problem: Problem, text: object, infections: Any = None, infected: Any = None
    ) -> None:
        if not isinstance(text, str):
            raise SettingError(
                f'over_time needs one expression as text, such as "Rt", not {shorten(text)}.'
            )
        model, layout = problem.model, problem._objective.layout
        own = [*model.states, *layout.scalars, *layout.curves, *problem._quantities, "t"]
        try:
            named = _named(text) if text in own else model._parse(text, "the quantity", own)
            self.flows = model._flows_in(inlined(named, problem._quantities))
        except ModelError as error:
            raise SettingError(error.message) from None
        self.expression, self._derived = named, problem._quantities
        self._dates = {n: problem._timeline.time_of(n, "A time") for n in named.names if is_date(n)}
        plain = [n for n in named.names if n not in self._dates and not n.startswith("incidence(")]
        asked = [name for name in plain if name not in layout.hidden]
        shown = [name for name in (*own, RT) if name not in layout.hidden]
        require_known("state, parameter or derived quantity", asked, shown)
        self.generation = None
        if RT in named.names and RT not in own:
            self.generation = NextGeneration.of(model, infections, infected)
        self.needs = list(dict.fromkeys(self._needs(named.names)))
        times = np.unique(np.concatenate([o.times for o in problem._objective.predictor.outputs]))
        self.window = (usual_gap(times) if len(times) > 1 else 1.0) if self.flows else 0.0

    def _needs(self, names: Sequence[str]) -> list[str]:
        found = []
        for name in names:
            if name == RT and self.generation:
                found += self.generation.names
            else:
                found += self._needs(self._derived[name].names) if name in self._derived else [name]
        return found

    def evaluate(self, values: Mapping[str, Any]) -> Any:
        known = {**values, **self._dates}
        for name, derived in self._derived.items():
            if set(derived.names) <= set(known):
                known[name] = derived.evaluate(known)
        if self.generation:
            known[RT] = self.generation.radius(known)
        return self.expression.evaluate(known)


class QuantityPaths:
    """A quantity at `times`. A point is the estimated parameters, and then the `future` steps.

    Attributes:
        future: The sd of each step that smooth curves take after the data.
    """

    def __init__(self, fit: Fit, quantity: Quantity, times: Floats) -> None:
        self.fit, self.quantity, self.times = fit, quantity, times
        model, curves = fit.problem.model, fit._objective.layout.curves
        moving = [
            name
            for name in quantity.needs
            if name in model.states or name in curves or name.startswith("incidence(")
        ]
        self._moving = moving or list(model.states[:1] or "t")
        opens = np.maximum(times - quantity.window, fit._objective.predictor.grid[0])
        outputs = [
            Output(one, quantity.flows if name not in model.states else (), times, opens)
            for name, one in zip(self._moving, map(_named, self._moving), strict=True)
        ]
        self.projection = Projection(fit._objective, outputs, {}, times[-1], fit.smoothness)
        self.future = np.array(list(self.projection._future.values()))

    def states(self, points: Floats) -> dict[str, Floats]:
        """The states, counts and curves that are needed, each by member and time.

        This alone runs the model. It gives NaN for a member that fails.
        """
        return dict(zip(self._moving, self.projection.means(points), strict=True))

    def values(self, points: Floats) -> Floats:
        """The quantity by member and time."""
        require_room(len(points) * len(self.times))
        found = np.empty((len(points), len(self.times)))
        objective = self.fit._objective
        for first in range(0, len(points), _MEMBERS_AT_ONCE):
            rows = slice(first, first + _MEMBERS_AT_ONCE)
            values = objective.named(points[rows, : len(objective.names)]) | {"t": self.times}
            found[rows] = self.quantity.evaluate(values | self.states(points[rows]))
        return found


def _named(name: str) -> Expression:
    return Expression(name, Node("name", (), name))
