"""Past forecasts over what followed, and their scores."""

from functools import partial

import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from fitpop._core.display import percent
from fitpop.inference import Backtest
from fitpop.likelihood import Series
from fitpop.plot._appearance import Appearance, Colors, Labels, appearances
from fitpop.plot._fits import label_axes
from fitpop.plot._panels import Panel, arrange, require
from fitpop.plot._style import COLOURS, GREY, INK, OwnAxes, brief, flag, legend_above
from fitpop.problem import Problem

_MOST_SERIES = 11


def backtest(
    result: Backtest,
    *,
    log: bool = False,
    color: Colors = None,
    label: Labels = None,
    ax: OwnAxes = None,
) -> Figure:
    """The forecasts over each of the first 11 series, and their score by horizon."""
    require(result, Backtest, "Expected the result of fp.backtest")
    return arrange(backtest_panels(result, log, color, label), ax)


def backtest_panels(
    result: Backtest, log: bool = False, color: Colors = None, label: Labels = None
) -> list[Panel]:
    (look,) = appearances(["forecast"], color, label)
    # Two shades, so that forecasts that overlap can be told apart.
    shades = [look, look if color else look | {"color": COLOURS[2]}]
    parts, table = [], result.table
    for label, problem in result.problem._each_group.items():
        own = table[table["group"] == label] if label else table
        for series in problem._objective.series:
            name = f"{series.label} in {label}" if label else series.label
            rows = own[own["series"] == series.label]
            draw = partial(_draw_forecasts, problem, series, name, rows, result.level, log, shades)
            parts.append(Panel(f"Past forecasts of {name}, over the data", draw))
    scores = Panel("The score against the baseline's, by horizon", partial(_draw_scores, result))
    return [*parts[:_MOST_SERIES], scores]


def _draw_forecasts(
    problem: Problem, series: Series, name: str, rows: pd.DataFrame, level: float, log: bool,
    shades: list[Appearance], axes: Axes,
) -> None:  # fmt: skip
    times = series.output.shown()
    axes.plot(times, series.observed, "o", color=INK, markersize=2, label="data", zorder=3)
    for place, (_, one) in enumerate(rows.groupby("origin")):
        colour, is_single = shades[place % 2]["color"], one["time"].nunique() == 1
        band = {
            "color": colour,
            "alpha": 0.25,
            "label": None if place else f"{percent(level)} band",
        }
        edges = one["time"], one["low"], one["high"]
        if is_single:
            axes.vlines(*edges, linewidth=6, **band)
        else:
            axes.fill_between(*edges, linewidth=0, **band)
        line = {
            "color": colour,
            "marker": "_" * is_single,
            "label": None if place else shades[0]["label"],
        }
        axes.plot(one["time"], one["median"], linewidth=1.2, **line)
    if log:
        axes.set_yscale("log")
    elif 0 < (top := 2 * series.observed.max()) < axes.get_ylim()[1] and series.observed.min() >= 0:
        axes.set_ylim(-top / 30, top)  # One wide band must not flatten the data.
    label_axes(axes, problem, name)


def _draw_scores(result: Backtest, axes: Axes) -> None:
    for place, (label, one) in enumerate(result.scores.groupby("series")):
        look = {"color": COLOURS[place % len(COLOURS)], "label": brief(str(label), 24)}
        axes.plot(one["horizon"], one["relative_score"], "o-", markersize=3, **look)  # type: ignore[arg-type]
    axes.axhline(1, color=GREY, linestyle="--", linewidth=1, label=result.baseline)
    axes.set(xlabel="rows ahead", ylabel="score ÷ baseline's (lower is better)")
    axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    legend_above(axes)
    if not result.relative_score < 1:
        flag(axes, "The baseline wins")
