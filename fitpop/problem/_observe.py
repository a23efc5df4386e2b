"""What a user says of a series to compare."""

import numbers
from collections.abc import Hashable
from dataclasses import KW_ONLY, dataclass

from fitpop._core.calendar import Moment
from fitpop._core.errors import SettingError, positive_number, shorten
from fitpop.noise import Noise
from fitpop.parameters import Delay

PREVIOUS, LAST_VALUE, MONTHLY = WINDOWS = "previous", "last value", "month"
END, START = "end", "start"


@dataclass(frozen=True)
class Observe:
    """A series in the data, and what in the model it is compared with.

    Args:
        data: A column, or an expression of columns. Rows where it is empty are skipped.
        model: An expression of states, parameters, columns, `t` and `incidence(flow)`, which is
            what passed through the flow in the window that ends at the row's time.
        noise: A model from `fitpop.noise`. Without one, the fit is by least squares.
        window: The length of each row's window; "month"; "previous" for the time since the row
            before; or "last value" for that since the last row in which this series is not empty.
        weights: For least squares, a column or an expression of columns that multiplies each
            squared residual.
        cumulative: Whether the data are running totals. They are then differenced, and each
            difference covers the time since the total before it. The first total covers `window`
            if that is a length, or else the time since `t0`.
        label: What figures and tables call the series. By default, `data`.
        below: A number or a column. A value at or under it means "at most this". A cell typed as
            "<5" or ">100" is censored without it.
        above: Likewise, a value at or over it means "at least this".
        delay: The time from each event in `incidence(flow)` to its report.
        weekday: Whether to estimate a factor for each day of the week, such as `cases.monday`.
            Their geometric mean is 1. With trials they multiply the odds.
        dated: Whether a row's time is the "end" of its window or the "start". A week that starts
            on a Monday is then Monday to Sunday, and "previous" is the time until the next row.
        resets: "year" for running totals that start again each year.
        incomplete: For rows dated by the event, the delay to its report. Recent rows then hold
            only a share of their final counts, which `nowcast` estimates.
        as_of: When the table was drawn up. By default at the end of its last row.
    """

    data: str
    model: str
    noise: Noise | None = None
    window: float | str | None = None
    _: KW_ONLY
    weights: str | float | None = None
    cumulative: bool = False
    label: str | None = None
    below: float | str | None = None
    above: float | str | None = None
    delay: Delay | None = None
    weekday: bool = False
    dated: str = END
    resets: str | None = None
    incomplete: Delay | None = None
    as_of: Moment | None = None

    def __post_init__(self) -> None:
        series = shorten(self.data)
        if self.noise is not None and not isinstance(self.noise, Noise):
            raise SettingError(
                f"The noise of {series} must be one such as fp.noise.Poisson(), "
                f"not {shorten(self.noise)}."
            )
        if self.noise is not None and self.weights is not None:
            raise SettingError(f"{series} has noise and weights. Weights are for least squares.")
        if not isinstance(self.window, Hashable) or self.window not in (None, *WINDOWS):
            spellings = f"{MONTHLY!r}, {PREVIOUS!r} or {LAST_VALUE!r}"
            positive_number(f"The window of {series}, unless it is {spellings},", self.window)
        if not isinstance(self.dated, str) or self.dated not in (END, START):
            raise SettingError(f"dated is {END!r} or {START!r}, not {shorten(self.dated)}.")
        if self.dated == START and self.window is None and not self.cumulative:
            raise SettingError(f"{series} is dated by the start of its window. Give it a window.")
        if self.resets is not None and (str(self.resets) != "year" or not self.cumulative):
            raise SettingError(
                f"resets is 'year', and only for a cumulative series, but {series} has "
                f"resets={shorten(self.resets)} and cumulative={self.cumulative}."
            )
        for name, flag in (("cumulative", self.cumulative), ("weekday", self.weekday)):
            if not isinstance(flag, bool):
                raise SettingError(f"{name} is true or false, not {shorten(flag)}.")
        for name, limit in (("below", self.below), ("above", self.above)):
            if isinstance(limit, bool) or not isinstance(limit, str | numbers.Real | None):
                raise SettingError(f"{name} is a number or a column's name, not {shorten(limit)}.")
        for name, delay in (("delay", self.delay), ("incomplete", self.incomplete)):
            if not isinstance(delay, Delay | None):
                raise SettingError(
                    f"The {name} of {series} must be one such as fp.Delay(mean=18, sd=8), "
                    f"not {shorten(delay)}."
                )
        late = self.incomplete
        if late is None and self.as_of is not None:
            raise SettingError(
                f"as_of is for late reports. Give {series} their delay as incomplete."
            )
        if late and late.stderr and late.weights and not late.weights[0] and self.as_of is None:
            raise SettingError(
                f"No report of {series} came with a delay of 0, so its last row does not say when "
                "the table was drawn up. Give that time as as_of."
            )

    @property
    def _has_width(self) -> bool:
        """Whether a row's window is known without the other rows."""
        return self.window not in (None, PREVIOUS, LAST_VALUE)

    @property
    def _is_since_last(self) -> bool:
        return self.window in (PREVIOUS, LAST_VALUE) and self.dated == END

    @property
    def _label(self) -> str:
        return str(self.data if self.label is None else self.label)


class Version2(Observe):
    """A series that was saved before version 3, and keeps the rules that it was fitted by.

    A whole row, or its chance, takes the weekday factor of its last day, and a delay has no past.
    """
