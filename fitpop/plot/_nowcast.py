"""The counts that are in, and those still to come."""

from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fitpop._core.display import percent
from fitpop.inference import Nowcast
from fitpop.likelihood import Series
from fitpop.plot._appearance import Appearance, Colors, Labels, appearances
from fitpop.plot._fits import label_axes
from fitpop.plot._groups import small_multiples
from fitpop.plot._panels import Panel, arrange, require
from fitpop.plot._style import GREY, INK, OwnAxes, flag, flag_misfit


def nowcast(
    result: Nowcast, *, color: Colors = None, label: Labels = None, ax: OwnAxes = None
) -> Figure:
    """The last rows of each incomplete series, with the reports still to come on top."""
    require(result, Nowcast, "Expected the result of fp.nowcast")
    return arrange(nowcast_panels(result, appearances(["still to come"], color, label, ax)[0]), ax)


def nowcast_panels(result: Nowcast, look: Appearance | None = None) -> list[Panel]:
    look = look or appearances(["still to come"], None, None)[0]
    if result._groups:
        return small_multiples(
            result.problem, lambda p, _: nowcast_panels(result.group(p.label), look)
        )
    late = [one for one in result.problem._objective.series if one.output.is_incomplete]
    return [Panel(f"The nowcast of {one.label}", partial(_draw, result, one, look)) for one in late]


def _draw(result: Nowcast, series: Series, look: Appearance, axes: Axes) -> None:
    rows = result.table[result.table["series"] == series.label]
    shown = slice(-max(3 * len(rows), 28), None)
    width = 0.8 * np.min(series.output.times - series.output.opens)
    axes.bar(
        series.output.shown()[shown], series.observed[shown], width, color=GREY, label="reported"
    )
    axes.bar(rows["time"], rows["median"] - rows["reported"], width, rows["reported"], **look)
    band = f"{percent(result.level)}: final count"
    axes.vlines(rows["time"], rows["low"], rows["high"], color=INK, linewidth=1, label=band)
    label_axes(axes, result.problem, series.label)
    if not result.converged:
        flag(axes, "NOT CONVERGED: do not trust these bands")
    flag_misfit(axes, result.fit.describes_data)
