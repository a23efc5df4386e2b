"""What a user says of a parameter that changes in time."""

import abc
import datetime
import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import KW_ONLY, dataclass, fields, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from fitpop._core import limits
from fitpop._core.advice import advise
from fitpop._core.arrays import Floats
from fitpop._core.calendar import Calendar
from fitpop._core.doubts import Doubt
from fitpop._core.errors import DataError, SettingError, positive_number, require_known, shorten
from fitpop.model import Shape
from fitpop.parameters._keys import LEVEL, TIME, Key
from fitpop.parameters._param import Param, checked
from fitpop.parameters._piecewise import Piecewise
from fitpop.parameters._spline import Spline

_DEGREES = {"step": 0, "linear": 1, "cubic": 3}


class Setting(NamedTuple):
    """What a curve may need of its run: the start, the times of the data, and a table's columns.

    In a backtest, nothing of a curve is known after `known_until`.
    """

    calendar: Calendar
    start: float
    times: Floats
    column: Callable[[str], tuple[Floats, Floats]] | None = None
    known_until: float = math.inf


class Curve(abc.ABC):
    """A value for a parameter that changes in time."""

    @abc.abstractmethod
    def _piecewise(self, name: str, setting: Setting) -> Piecewise: ...


@dataclass(frozen=True, repr=False)
class Covariate(Curve):
    """A known curve, such as doses, births or temperature.

    Empty values are left out, so the curve runs from the value before them to the value after.
    Outside its range the nearest value holds, with a warning if that is for more than one gap.

    Args:
        times: A column of the problem's table, or an expression of columns. Or numbers or dates.
        values: The value at each of these times, unless `times` names a column.
        between: "linear", "cubic" (a spline), or "step", where a value holds until the next time.
    """

    times: str | Sequence[float | str | datetime.date]
    values: Sequence[float] | None = None
    _: KW_ONLY
    between: str = "linear"

    def __post_init__(self) -> None:
        require_known("way to go between values", [self.between], _DEGREES)
        if isinstance(self.times, str) and self.values is None:
            return
        given: list[Any] = [
            limits.listed("points", x, limits.TIMES) if isinstance(x, range | Iterator) else x
            for x in (self.values, self.times)
        ]
        try:
            values = pd.Series(given[0]).to_numpy(float, na_value=np.nan)
            times = pd.Series(given[1]).tolist()
        except (TypeError, ValueError):
            values, times = np.empty(0), []
        if isinstance(self.times, str) or not times or len(times) != len(values):
            raise SettingError(
                "A Covariate takes the name of a column, or two equally long lists: times, and a "
                f"number for each. It got {shorten(self.times)} and {shorten(self.values)}."
            )
        object.__setattr__(self, "times", tuple(times))
        object.__setattr__(self, "values", tuple(values.tolist()))

    def __repr__(self) -> str:
        source = repr(self.times) if self.values is None else f"{len(self.values):,} values"
        return f"Covariate({source}, between={self.between!r})"

    def _piecewise(self, name: str, setting: Setting) -> Piecewise:
        times, values = self._points(name, setting)
        degree = _DEGREES[self.between] * (len(times) > 1)
        known, doubts = np.zeros((len(times) + 1, degree + 1)), []
        known[:, 0] = values[0], *values
        if degree == 1:
            known[1:-1, 1] = np.diff(values) / np.diff(times)
        if degree == 3:
            from scipy.interpolate import CubicSpline

            spline = CubicSpline(times, values)
            known[1:-1] = spline.c[::-1].T
            turns = np.nan_to_num(spline.derivative().roots(extrapolate=False), nan=times[0])
            if values.min() >= 0 > (least := spline(turns).min(initial=0)) + 1e-9 * values.max():
                finding = (
                    f"The cubic curve of {name} swings down to {least:.3g}, though none of its "
                    "values is negative."
                )
                doubts.append(Doubt("set-up", finding, 'Use between="linear".', name))
        gap, describe = np.diff(times).max(initial=0) * (1 + 1e-9), setting.calendar.describe
        if setting.start < times[0] - gap or setting.times[-1] > times[-1] + gap:
            finding = (
                f"{name} is known from {describe(times[0])} to {describe(times[-1])}, but the "
                f"model runs from {describe(setting.start)} to {describe(setting.times[-1])}. "
                "Outside that range its nearest value is held."
            )
            doubts.append(Doubt("set-up", finding, "Give it values there, if that is wrong.", name))
        return Piecewise(Shape(degree), np.append(times[0], times), known, doubts=tuple(doubts))

    def _points(self, name: str, setting: Setting) -> tuple[Floats, Floats]:
        if self.values is not None:
            times, values = (
                setting.calendar.times_of(self.times, f"A time of {name}"),
                np.array(self.values),
            )
        elif setting.column is None:
            raise SettingError(
                f"{name} is the column {shorten(self.times)}, but there is no table here. "
                + advise("Give it as {covariate}.")
            )
        else:
            times, values = setting.column(str(self.times))
        kept = ~np.isnan(values)
        if not kept.any() or not np.isfinite([times[kept], values[kept]]).all():
            raise DataError(
                f"{name} needs at least one value, and each must be finite and have a time."
            )
        times, values = np.unique([times[kept], values[kept]], axis=1)
        for at in np.flatnonzero(np.diff(times) == 0)[:1]:
            raise DataError(
                f"{name} is both {values[at]:g} and {values[at + 1]:g} at "
                f'{setting.calendar.describe(times[at])}. Keep one; for jumps, use between="step".'
            )
        is_known = times <= max(setting.known_until, times[0])
        return times[is_known], values[is_known]


@dataclass(frozen=True)
class Steps(Curve):
    """A level for each stretch of time.

    The levels of `beta` are the parameters `beta[0]`, `beta[1]` and so on, and its times are
    `beta.at[0]` and so on. What is counted over a window takes the average level there.

    Args:
        levels: A number or a `Param` for each stretch, or one `Param` that each of them copies.
        at: The times of change, in order: numbers, dates, or a `Param` for one to be estimated.
    """

    levels: Param | Sequence[float | Param]
    at: Sequence[float | str | datetime.date | Param]

    def __post_init__(self) -> None:
        at: Any = self.at if np.iterable(self.at) and not isinstance(self.at, str) else [self.at]
        object.__setattr__(self, "at", tuple(limits.listed("times in Steps", at)))
        if np.iterable(self.levels):
            object.__setattr__(self, "levels", tuple(limits.listed("levels", self.levels)))
        if not self.at or len(self._levels) != len(self.at) + 1:
            raise SettingError(
                f"Steps needs at least one time, and one level more than it has times. It got "
                f"{shorten(self.levels)} at {shorten(self.at)}."
            )

    @property
    def _levels(self) -> tuple[Any, ...]:
        if isinstance(self.levels, Param):
            return (self.levels,) * (len(self.at) + 1)
        return self.levels if isinstance(self.levels, tuple) else ()

    def _fixed(self, key: Key, value: Any) -> "Steps":
        """With a number in place of one level or time."""
        levels, at = list(self._levels), list(self.at)
        (levels if key.part == LEVEL else at)[key.place] = value
        return Steps(levels, at)

    def _piecewise(self, name: str, setting: Setting) -> Piecewise:
        given = {Key(name, LEVEL, index): one for index, one in enumerate(self._levels)}
        given |= {Key(name, TIME, index): one for index, one in enumerate(self.at)}
        values = {key: checked(key.name, one, setting.calendar) for key, one in given.items()}
        starts = np.array([getattr(v, "start", v) for k, v in values.items() if k.part == TIME])
        if np.any(np.diff(starts) <= 0):
            shown = ", ".join(map(setting.calendar.describe, starts))
            raise SettingError(f"The times of {name} must increase, and are {shown}.")
        count = np.count_nonzero(starts < setting.known_until - 1e-9 * np.abs(starts))
        keys = tuple(key for key in values if key.place < count + (key.part == LEVEL))
        scalars = {key.name: values[key] for key in keys}
        levels, times = tuple(scalars)[: count + 1], tuple(scalars)[count + 1 :]
        weights = np.eye(len(levels))[:, :, None]
        begins = times or np.array([setting.start])
        return Piecewise(Shape(0), begins, None, levels, weights, scalars, True, keys=keys)


@dataclass(frozen=True, repr=False)
class Smooth(Curve):
    """A positive curve whose shape and smoothness are both estimated.

    Its logarithm is a cubic spline with a penalty on the differences of its coefficients, which are
    the parameters `beta[0]`, `beta[1]` and so on. After the data it keeps its last level.

    Args:
        start: The constant at which the search starts.
        period: The time after which it repeats, such as 365.25 for the seasons in days.
        each: In a problem with groups, True gives each its own curve. They share one smoothness.
        spacing: The time between knots. By default seven rows, or fewer in a short series.
        smoothness: The sd of the step in its logarithm from knot to knot. By default, estimated.
        clock: Where groups have dates of their own as `t0`, a shared curve follows the
            "calendar". With "t0" it follows the time since each group's start.
    """

    start: float
    period: float | None = None
    _: KW_ONLY
    each: bool = False
    spacing: float | None = None
    smoothness: float | None = None
    clock: str = "calendar"

    def __repr__(self) -> str:
        chosen = [one.name for one in fields(Smooth)[2:] if getattr(self, one.name) != one.default]
        more = "".join(f", {name}={getattr(self, name)!r}" for name in chosen)
        return f"Smooth(start={self.start}, period={self.period}{more})"

    def __post_init__(self) -> None:
        if not isinstance(self.each, bool):
            raise SettingError(f"each of Smooth is true or false, not {shorten(self.each)}.")
        require_known("clock of Smooth", [self.clock], ["calendar", "t0"])
        for name in ("start", "period", "spacing", "smoothness"):
            if (value := getattr(self, name)) is not None or name == "start":
                object.__setattr__(self, name, positive_number(f"The {name} of Smooth", value))

    def _piecewise(self, name: str, setting: Setting) -> Spline:
        if setting.column is None:
            raise SettingError(
                f"{name} is Smooth, which only a fit gives a shape. Simulate the fit, or give "
                + advise("{covariate}.")
            )
        span = setting.start, setting.times
        spline = Spline.over(name, math.log(self.start), self.period, *span, self.spacing)
        return replace(spline, smoothness=self.smoothness)
