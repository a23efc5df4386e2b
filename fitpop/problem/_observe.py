"""What a user says of a series to compare."""

from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass

from fitpop._core.errors import SettingError, positive_number, shorten
from fitpop.noise import Noise

PREVIOUS, LAST_VALUE = "previous", "last value"


@dataclass(frozen=True)
class Observe:
    """A series in the data, and what in the model it is compared with.

    Args:
        data: A column, or an expression of columns. Rows where it is empty are skipped.
        model: An expression of states, parameters, `t` and `incidence(flow)`, which is what
            passed through the flow in the window that ends at the row's time.
        noise: A model from `fitpop.noise`. Without one, the fit is by least squares.
        window: The length of each row's window; "previous" for the time since the row before; or
            "last value" for the time since the last row in which this series is not empty.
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
        if not isinstance(self.window, Hashable) or self.window not in (None, PREVIOUS, LAST_VALUE):
            spellings = f"{PREVIOUS!r} or {LAST_VALUE!r}"
            positive_number(f"The window of {series}, unless it is {spellings},", self.window)
        if not isinstance(self.cumulative, bool):
            raise SettingError(f"cumulative is true or false, not {shorten(self.cumulative)}.")
