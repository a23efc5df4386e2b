"""Figures of profiles and forecasts."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fitpop._core.display import percent
from fitpop._core.errors import SettingError
from fitpop.inference import (
    HIGHEST_LEVEL,
    USUAL_LEVEL,
    Forecast,
    Profile,
    height_of,
    last_observed,
    rounded,
)
from fitpop.plot._appearance import Appearance, Colors, Labels, appearances
from fitpop.plot._fits import draw_values, label_axes
from fitpop.plot._groups import small_multiples
from fitpop.plot._panels import Panel, arrange
from fitpop.plot._style import (
    COLOURS,
    GREY,
    INK,
    OwnAxes,
    brief,
    flag,
    flag_misfit,
    legend_above,
    panels,
    time_axis,
)
from fitpop.problem import time_label

# A positive quantity whose profile spans more than this factor gets a logarithmic axis.
_WIDE = 30


def profile(
    profiles: Profile | Sequence[Profile],
    *,
    level: float = USUAL_LEVEL,
    color: Colors = None,
    label: Labels = None,
    ax: OwnAxes = None,
) -> Figure:
    """The deviance along each profile, with the threshold of `level` and the interval under it."""
    listed = list(profiles) if isinstance(profiles, (list, tuple)) else [profiles]
    if not listed or not all(isinstance(one, Profile) for one in listed):
        raise SettingError("plot.profile needs the result of fp.profile(fit, name), or a list.")
    results = [one for one in listed if isinstance(one, Profile)]
    looks = appearances([one.name for one in results], color, label, ax, COLOURS[:1])
    figure, axes = panels(len(listed), columns=3, size=(4.2, 3.3), ax=ax)
    for panel, one, look in zip(axes, results, looks, strict=True):
        _draw_profile(panel, one, level, look["color"]).set_label(label and look["label"])
        if label:
            panel.legend(frameon=False, fontsize="small")
        flag_misfit(panel, one.fit.describes_data)
    return figure


def profile_panels(profiles: Sequence[Profile]) -> list[Panel]:
    def draw(one: Profile, axes: Axes) -> None:
        profile(one, ax=axes)

    return [Panel(f"The profile likelihood of {one.name}", partial(draw, one)) for one in profiles]


def _draw_profile(ax: Axes, result: Profile, level: float, colour: Any) -> Line2D:
    interval, threshold = result.interval(level), height_of(level) ** 2
    values, deviances = result._points.T[:2]
    # The root of the deviance is nearly straight, so the line is filled in on that scale.
    places = np.linspace(0, len(values) - 1, 8 * len(values) - 7)
    x, roots = (np.interp(places, range(len(values)), y) for y in (values, np.sqrt(deviances)))
    (line,) = ax.plot(x, roots**2, color=colour)
    ax.axvspan(*np.clip(interval, values[0], values[-1]), color=colour, alpha=0.12, lw=0)
    ax.axhline(threshold, color=GREY, linestyle="--", linewidth=1)
    ax.plot(result.estimate, 0, "o", color=INK, markersize=5, zorder=3)
    param = result.problem.free.get(result.name)
    for bound in (param.lower, param.upper) if param else ():
        if values[0] <= bound <= values[-1]:
            ax.axvline(bound, color=COLOURS[1], linewidth=1.5)
    if values[0] > 0 and values[-1] > _WIDE * values[0]:
        ax.set_xscale("log")
    elif result._top and np.ptp(values) > _WIDE**2 * abs(result._top):
        ax.set_xscale("symlog", linthresh=10 ** np.floor(np.log10(abs(result._top))))
        ax.set_xlim(values[0], values[-1])
    else:
        ax.locator_params(axis="x", nbins=5)
    _, low, high = rounded(result.estimate, interval)
    lines = [f"{percent(level)}: {low} to {high}", interval.remark]
    lines += ["around a better optimum than the fit's"] * (result.better is not None)
    ax.set_title("\n".join(filter(None, lines)), fontsize="medium")
    top = max(height_of(HIGHEST_LEVEL) ** 2, 1.1 * threshold)
    ax.set(xlabel=brief(result.name), ylabel="deviance", ylim=(-0.03 * top, top))
    return line


def forecast(
    result: Forecast, *, color: Colors = None, label: Labels = None, ax: OwnAxes = None
) -> Figure:
    """The bands for the curve and for new observations over the data, a panel for each series."""
    if not isinstance(result, Forecast):
        raise SettingError("plot.forecast needs the result of fp.forecast(fit).")
    count = len(result.problem._objective.series)
    (look,) = appearances(["median"], color, label, ax)
    if result._groups:
        return arrange(forecast_panels(result, look), ax)
    figure, axes = panels(count, size=(7.2, 3.8 if count == 1 else 2.9), ax=ax, sharex=True)
    for place, panel in enumerate(axes):
        _draw_forecast(panel, result, place, look)
    legend_above(axes[0])
    if not result.converged:
        axes[0].set_title("NOT CONVERGED: do not trust these bands", color=COLOURS[1], pad=24)
    elif result.change:
        axes[0].set_title(brief(result._scenario, 80), fontsize="medium", color=COLOURS[1], pad=24)
    flag_misfit(axes[0], result.fit.describes_data)
    has_dates = result.problem._timeline.origin is not None
    time_axis(axes[-1], time_label(result.problem), dates=has_dates)
    return figure


def forecast_panels(result: Forecast, look: Appearance | None = None) -> list[Panel]:
    """A panel for each series in each group."""
    look = look or appearances(["median"], None, None)[0]

    def draw(own: Forecast, place: int, axes: Axes) -> None:
        _draw_forecast(axes, own, place, look)
        label_axes(axes, own.problem, axes.get_ylabel())
        if not own.converged:
            flag(axes, "NOT CONVERGED: do not trust these bands")
        flag_misfit(axes, own.fit.describes_data)
        axes.legend(fontsize="x-small", frameon=False)  # Above, it would cover the group's name.

    def of_group(own: Forecast) -> list[Panel]:
        listed = enumerate(own.problem._objective.series)
        return [Panel(f"The forecast of {one.label}", partial(draw, own, at)) for at, one in listed]

    if not result._groups:
        return of_group(result)
    return small_multiples(result.problem, lambda part, _: of_group(result.group(part.label)))


def _draw_forecast(ax: Axes, result: Forecast, place: int, look: Appearance) -> None:
    problem = result.problem
    series, shown = problem._objective.series[place], problem._timeline.shown
    curve: pd.DataFrame = result._curve[result._curve["series"] == place]
    bands = {"new data": ("new_low", "new_high", 0.15), "curve": ("low", "high", 0.35)}
    for name, (low, high, alpha) in bands.items():
        known = curve[curve[low].notna()]
        edges = (shown(known["time"].to_numpy()), known[low], known[high])
        label = f"{percent(result.level)}: {name}"
        if len(known) == 1:
            ax.vlines(*edges, color=look["color"], alpha=alpha, linewidth=8, label=label)
        elif len(known):
            ax.fill_between(*edges, color=look["color"], alpha=alpha, linewidth=0, label=label)
    times, marker = shown(curve["time"].to_numpy()), "_" if len(curve) == 1 else ""
    ax.plot(times, curve["median"], marker=marker, **look)
    dots = {"linestyle": "", "marker": "o", "color": INK, "markersize": 3.5}
    draw_values(ax, problem, series, series.observed, dots)
    end, change = shown(np.array([last_observed(problem), result._at]))
    if result.change:
        ax.axvline(change, color=COLOURS[1], linestyle="--", linewidth=1)
    if curve["time"].max() > last_observed(problem) and not (result.change and change == end):
        ax.axvline(end, color=GREY, linestyle=":", linewidth=1)
    is_total = problem.observe[place].cumulative
    ax.set_ylabel(brief(f"increase in {series.label}" if is_total else series.label))
