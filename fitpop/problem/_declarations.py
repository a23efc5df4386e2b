"""What a user says of a parameter to estimate, and of a series to compare."""

import math
from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from fitpop._errors import SettingError, positive_number, real_number, shorten
from fitpop.noise import Noise

PREVIOUS = "previous"


@dataclass(frozen=True)
class Param:
    """A parameter to estimate.

    Args:
        start: Where the search starts.
        lower: The least value allowed.
        upper: The greatest value allowed.
        prior: A frozen `scipy.stats` distribution, which only `sample` uses. Without one, the
            prior is flat between the bounds.
    """

    start: float
    lower: float = -math.inf
    upper: float = math.inf
    prior: Any = None

    def _checked(self, name: str) -> "Param":
        """A copy in floats. Only the problem knows the name that an error needs."""
        start = real_number(f"The start of {name}", self.start)
        lower, upper = (
            default if bound is None else real_number(f"A bound of {name}", bound, finite=False)
            for bound, default in ((self.lower, -math.inf), (self.upper, math.inf))
        )
        if lower >= upper:
            advice = "Swap them." if lower > upper else "To fix it, give it as a plain number."
            raise SettingError(
                f"{name} has the bounds [{lower:g}, {upper:g}], but the lower bound must be "
                f"below the upper. {advice}"
            )
        if not lower <= start <= upper:
            raise SettingError(
                f"{name} starts at {start:.12g}, outside its bounds [{lower:g}, {upper:g}]. "
                "Move the start or widen the bounds."
            )
        if self.prior is not None and not hasattr(self.prior, "logpdf"):
            raise SettingError(
                f"The prior of {name} must be a continuous distribution such as "
                f"scipy.stats.norm(1, 0.5), not {shorten(self.prior)}."
            )
        return Param(start, lower, upper, self.prior)


@dataclass(frozen=True)
class Observe:
    """A series in the data, and what in the model it is compared with.

    Args:
        data: A column, or an expression of columns. Rows where it is empty are skipped.
        model: An expression of states, parameters, `t` and `incidence(flow)`, which is what
            passed through the flow in the window that ends at the row's time.
        noise: A model from `fitpop.noise`. Without one, the fit is by least squares.
        window: The length of each row's window, or "previous" for the time since the row before.
        weights: For least squares, a column or an expression of columns that multiplies each
            squared residual.
        cumulative: Whether the data are running totals. They are then differenced, and each
            difference covers the time since the total before it. The first total covers `window`
            if that is a number, or else the time since `t0`.
        label: What figures and tables call the series. By default, `data`.
    """

    data: str
    model: str
    noise: Noise | None = None
    window: float | str | None = None
    _: KW_ONLY
    weights: str | float | None = None
    cumulative: bool = False
    label: str | None = None

    def __post_init__(self) -> None:
        series = shorten(self.data)
        if self.noise is not None and not isinstance(self.noise, Noise):
            raise SettingError(
                f"The noise of {series} must be one such as fp.noise.Poisson(), "
                f"not {shorten(self.noise)}."
            )
        if self.noise is not None and self.weights is not None:
            raise SettingError(f"{series} has noise and weights. Weights are for least squares.")
        if not isinstance(self.window, Hashable) or self.window not in (None, PREVIOUS):
            positive_number(f"The window of {series}, unless it is {PREVIOUS!r},", self.window)
        if not isinstance(self.cumulative, bool):
            raise SettingError(f"cumulative is true or false, not {shorten(self.cumulative)}.")
