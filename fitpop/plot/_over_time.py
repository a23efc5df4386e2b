"""Quantities in time, with their bands."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fitpop._core.display import percent
from fitpop.inference import RT, OverTime, last_observed
from fitpop.plot._appearance import Appearance, Colors, Labels, appearances
from fitpop.plot._fits import label_axes
from fitpop.plot._groups import small_multiples
from fitpop.plot._panels import Panel, arrange, require
from fitpop.plot._style import COLOURS, GREY, INK, OwnAxes, flag, flag_misfit


def over_time(
    results: OverTime | Sequence[OverTime],
    *,
    log: bool = False,
    color: Colors = None,
    label: Labels = None,
    ax: OwnAxes = None,
) -> Figure:
    """Each quantity with its band, in a panel of its own. Rt has a line at 1."""
    listed = list(results) if isinstance(results, list | tuple) and results else [results]
    for one in listed:
        require(one, OverTime, "Expected the result of fp.over_time, or a list of them")
    checked = [one for one in listed if isinstance(one, OverTime)]
    return arrange(over_time_panels(checked, log, color, label, ax), ax)


def over_time_panels(
    results: Sequence[OverTime],
    log: bool = False,
    color: Colors = None,
    label: Labels = None,
    ax: OwnAxes = None,
) -> list[Panel]:
    looks = appearances([one.name for one in results], color, label, ax, COLOURS[:1])
    return [panel for pair in zip(results, looks, strict=True) for panel in _panels(*pair, log)]


def _panels(result: OverTime, look: Appearance, log: bool) -> list[Panel]:
    if result._groups:
        return small_multiples(
            result.problem, lambda part, _: _panels(result.group(part.label), look, log)
        )
    return [Panel(f"{result.name} against time, with its band", partial(_draw, result, look, log))]


def _draw(result: OverTime, look: Appearance, log: bool, axes: Axes) -> None:
    curve, shown = result._curve, result.problem._timeline.shown
    times, band = shown(curve["time"].to_numpy()), f"{percent(result.level)} band"
    fill = {"color": look["color"], "alpha": 0.25, "label": band}
    if len(curve) == 1:
        axes.vlines(times, curve["low"], curve["high"], linewidth=8, **fill)
    elif (curve["high"] > curve["low"]).any():
        axes.fill_between(times, curve["low"], curve["high"], linewidth=0, **fill)
    axes.plot(times, curve["estimate"], marker="_" if len(curve) == 1 else "", **look)
    if result.name == RT:
        axes.axhline(1, color=INK, linestyle="--", linewidth=0.8)
    if curve["time"].iloc[0] < (end := last_observed(result.problem)) < curve["time"].iloc[-1]:
        (last,) = shown(np.array([end]))
        axes.axvline(last, color=GREY, linestyle=":", linewidth=1, label="end of the data")
    if log:
        axes.set_yscale("log")
    axes.margins(x=0)
    label_axes(axes, result.problem, result.name)
    if not result.converged:
        flag(axes, "NOT CONVERGED: do not trust this band")
    flag_misfit(axes, result.fit.describes_data)
