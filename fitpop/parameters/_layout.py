"""How the vector `x` that optimisers and samplers move maps to named values."""

import functools
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import replace
from types import MappingProxyType
from typing import Any

import numpy as np

from fitpop._core.arrays import Floats, Ints
from fitpop.model import Expression
from fitpop.parameters._curves import Curve, Setting
from fitpop.parameters._delay import DelayError
from fitpop.parameters._keys import Key, Keys
from fitpop.parameters._param import Param, checked, has_date
from fitpop.parameters._penalty import Errors, RandomEffect
from fitpop.parameters._piecewise import Piecewise
from fitpop.parameters._priors import Prior
from fitpop.parameters._spline import Spline

_LOG_SCALE = 10.0
DELAY_ERROR = "the estimated delay"


class Layout:
    """`x` holds the estimated parameters in the order of `names`.

    Attributes:
        scalars: Every parameter, estimated or fixed, with dates as model time. A curve has scalars
            of its own, such as `beta[0]`, and is not itself among them.
        curves: The parameters that change in time, of which `splines` are the smooth ones.
        keys: What each name belongs to.
        hidden: The scalars that tables leave out: coefficients of splines, dates, and `errors`.
        errors: The parameters that stand for the errors of estimated delays.
        effects: By name, what is penalised by an amount that the fit chooses.
        families: For each name that stands for a value in each group, the groups' names of it.
        pooled: For each pooled parameter, the groups' names of it.
        is_dense: Whether matrices over `x` are arrays, and not sparse.
    """

    is_dense = True
    families: Mapping[str, Sequence[str]] = MappingProxyType({})
    pooled: Mapping[str, Sequence[str]] = MappingProxyType({})

    def __init__(
        self, params: Mapping[str, object], setting: Setting, dates: Collection[str]
    ) -> None:
        """`dates` are those that expressions mention."""
        self.scalars: dict[str, Param | float] = {}
        self.curves: dict[str, Piecewise] = {}
        self.given, self._setting = dict(params), setting
        for name, one in params.items():
            if isinstance(one, Curve):
                self.curves[name] = one._piecewise(name, setting)
                self.scalars |= self.curves[name].scalars
            else:
                self.scalars[name] = checked(name, one, setting.calendar)
                # Dates stay as they were given, since their numbers depend on t0.
                self.given[name] = one if has_date(one) else self.scalars[name]
        self.scalars |= {
            date: setting.calendar.time_of(date, "A time in an expression") for date in dates
        }
        self.keys = Keys()
        self.keys.add(map(Key, self.scalars))
        self.keys.add(key for curve in self.curves.values() for key in curve.keys)
        self.splines = {name: one for name, one in self.curves.items() if isinstance(one, Spline)}
        self.hidden = {*dates, *(level for one in self.splines.values() for level in one.levels)}
        self._arrange()
        self.effects = {
            name: one.effect(self.places(one.levels)) for name, one in self.splines.items()
        } | self._error_effect()

    def _arrange(self) -> None:
        """Lay out `x` for the `scalars`."""
        listed = self.scalars.items()
        self.free = {name: one for name, one in listed if isinstance(one, Param)}
        self.fixed = {name: np.float64(one) for name, one in listed if not isinstance(one, Param)}
        self.names = tuple(self.free)
        self._places = {name: at for at, name in enumerate(self.names)}
        self.start = np.array([param.start for param in self.free.values()])
        self.lower = np.array([param.lower for param in self.free.values()])
        self.upper = np.array([param.upper for param in self.free.values()])
        self.errors = [name for name, one in self.free.items() if isinstance(one, DelayError)]
        self.hidden |= set(self.errors)
        self.is_hidden = np.array([name in self.hidden for name in self.names], dtype=bool)
        # A coefficient is a logarithm, whose size says nothing of how far it may move.
        self.least_scale = _LOG_SCALE * self.is_hidden

    def _error_effect(self) -> dict[str, RandomEffect]:
        """As a curve's, its freedom is counted and it is sampled with the rest."""
        places = self.places(self.errors)
        return {DELAY_ERROR: Errors(places, places, len(places), 1, 1, True)} if len(places) else {}

    @functools.cached_property
    def seeds(self) -> dict[str, Floats]:
        """For each estimated parameter, its derivatives by `x`, as a column."""
        return _unit_columns(self.names)

    @functools.cached_property
    def priors(self) -> dict[int, Prior]:
        """By place in `x`."""
        listed = enumerate(self.free.items())
        return {at: Prior(name, one) for at, (name, one) in listed if one.prior is not None}

    @property
    def spreads(self) -> dict[str, str]:
        """By a name such as "sd(ka)", each random effect whose sd is estimated."""
        return {f"sd({name})": name for name, one in self.effects.items() if one.given_sd is None}

    @property
    def random_places(self) -> Ints:
        """Those of the curves' coefficients, the groups' pooled values and the delays' errors."""
        curves = (name for spline in self.splines.values() for name in spline.levels)
        pooled = (name for own in self.pooled.values() for name in own)
        return self.places([*curves, *pooled, *self.errors])

    def places(self, names: Sequence[str]) -> Ints:
        return np.array([self._places[name] for name in names], dtype=np.int64)

    def shown(self, names: Iterable[str]) -> tuple[str, ...]:
        """The names, with each spline's own in place of its coefficients."""
        owners = {level: name for name, one in self.splines.items() for level in one.levels}
        return tuple(dict.fromkeys(owners.get(name, name) for name in names))

    def curves_until(self, end: float) -> dict[str, Piecewise]:
        """The curves for a run that may go on past the data."""
        setting, curves = self._setting._replace(times=np.array([end])), {}
        for name, curve in self.curves.items():
            given: Any = self.given[name]
            curves[name] = (
                curve.until(end) if isinstance(curve, Spline) else given._piecewise(name, setting)
            )
        return curves

    def curves_at(self, values: Mapping[str, float], end: float) -> dict[str, Piecewise]:
        """As `curves_until`, with these values for their scalars."""
        return {
            name: replace(curve, scalars={n: values.get(n, 0.0) for n in curve.scalars})
            for name, curve in self.curves_until(end).items()
        }

    def named(self, x: Floats) -> dict[str, Any]:
        """All parameters by name: numbers for a vector, and columns for a vector in each row."""
        columns = x if x.ndim == 1 else np.moveaxis(x, -1, 0)[..., None]
        return {**self.fixed, **dict(zip(self.names, columns, strict=True))}

    def gradient(self, expression: Expression, values: Mapping[str, Any]) -> Floats:
        """Of an expression of the parameters, by `x`, at one set of values."""
        return gradient_by(self.names, expression, values)

    def slopes(self, expression: Expression, values: Mapping[str, Any]) -> tuple[Ints, Floats]:
        """The places in `x` that an expression depends on, and its gradient there."""
        used = [name for name in expression.names if name in self._places]
        slopes = expression.differentiate(values, _unit_columns(used)) + np.zeros((len(used), 1))
        return self.places(used), np.asarray(slopes[:, 0])


def gradient_by(names: Sequence[str], expression: Expression, values: Mapping[str, Any]) -> Floats:
    """As `Layout.gradient`, by any vector whose entries have these names."""
    gradient, used = np.zeros(len(names)), [name for name in expression.names if name in names]
    slopes = expression.differentiate(values, _unit_columns(used)) + np.zeros((len(used), 1))
    gradient[[names.index(name) for name in used]] = slopes[:, 0]
    return gradient


def _unit_columns(names: Sequence[str]) -> dict[str, Floats]:
    return dict(zip(names, np.eye(len(names))[:, :, None], strict=True))
