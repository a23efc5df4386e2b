"""The optimisers side by side: their curves, their progress and their paths."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LinearSegmentedColormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, MaxNLocator

from fitpop._core.arrays import Floats
from fitpop._core.errors import SettingError, require_known, shorten
from fitpop.fitting import Comparison, Fit
from fitpop.plot._appearance import Colors, Labels, appearances
from fitpop.plot._fits import Curve, curve_panels, flagged
from fitpop.plot._panels import Panel, arrange, require
from fitpop.plot._style import COLOURS, GREY, INK, OwnAxes, brief, legend_above
from fitpop.plot._valley import Valley

_PALETTE, _MARKERS = ("#3F9FD9", COLOURS[1], INK, COLOURS[3]), "os^D"
# Pale throughout, so that the paths stand out.
_SHADES = LinearSegmentedColormap.from_list("shades", ["#FFE14D", "#B5DDB0", "#BCCFDE", "#F4F4F6"])
# Heights in units of log-likelihood: the least that a contour shows, and that progress does.
_LOWEST_CONTOUR = 0.3
_LOWEST_EXCESS = 1e-6
_MOST_MARKS = 60

# Each search's points, and its line's properties.
Paths = list[tuple[Floats, dict[str, Any]]]


def optimizers(
    comparison: Comparison, *, color: Colors = None, label: Labels = None, ax: OwnAxes = None
) -> Figure:
    """Each optimiser's curve over the data, and how fast its objective fell."""
    require(comparison, Comparison, "Expected the result of fp.compare_optimizers")
    return arrange(optimizer_panels(comparison, color, label), ax)


def valley(
    source: Comparison | Fit,
    params: Sequence[str] | None = None,
    *,
    color: Colors = None,
    label: Labels = None,
    ax: OwnAxes = None,
) -> Figure:
    """The objective around the best fit, with each optimiser's path.

    Two parameters give two views: the plane, and the valley laid level and magnified across.

    Args:
        source: A comparison of optimisers, or one fit.
        params: One or two estimated parameters. By default, the two that are most confounded.
            The others are held where the best fit has them.
    """
    require(source, (Comparison, Fit), "Expected the result of fp.compare_optimizers or fp.fit")
    if params is not None:
        params = [params] if isinstance(params, str) else params
        require(params, (list, tuple), "params must be a list of names")
        require_known("estimated parameter", params, source.problem.free)
        if not 1 <= len(set(params)) == len(params) <= 2:
            raise SettingError(f"params must name one parameter or two, not {shorten(params)}.")
    return arrange(valley_panels(source, params, color, label), ax)


def optimizer_panels(
    comparison: Comparison, color: Colors = None, label: Labels = None
) -> list[Panel]:
    fits, curves = list(comparison.fits.values()), []
    styles = _styles(fits, color, label)
    for fit, look in zip(fits, styles, strict=True):
        style = {"color": look["color"], "linewidth": 2.5 * look["linewidth"] - 1}
        curves.append(Curve(look["label"], fit.params, style | {"solid_capstyle": "butt"}))
    return [
        *flagged(
            comparison.best, curve_panels(comparison.problem, curves, "Each optimiser's curve")
        ),
        Panel(
            "Each optimiser's objective against evaluations", partial(_progress, comparison, styles)
        ),
    ]


def valley_panels(
    source: Comparison | Fit,
    names: Sequence[str] | None = None,
    color: Colors = None,
    label: Labels = None,
) -> list[Panel]:
    fits = list(source.fits.values()) if isinstance(source, Comparison) else [source]
    best = min(fits, key=lambda fit: fit.objective)
    # A search may end a hair from its last improvement, on a bound.
    whole = [np.vstack([fit._path[:, 2:], fit._x]) for fit in fits]
    view, styles = Valley(best, whole, names), _styles(fits, color, label)
    paths = [(path[:, view.places], style) for path, style in zip(whole, styles, strict=True)]
    subject = f"The {view.objective.description} over {' and '.join(view.names)}"
    if len(view.names) == 1:
        line = Panel(f"{subject}, and where each search went", partial(_line, view, paths))
        return flagged(best, [line])
    views = [
        Panel(f"{subject}, with each search's path", partial(_plane, view, paths)),
        Panel(f"{subject}, along and across its valley", partial(_along_valley, view, paths)),
    ]
    return flagged(best, views)


def _styles(fits: Sequence[Fit], color: Colors, label: Labels) -> list[dict[str, Any]]:
    """Each line is thinner than the one beneath it, so that all show where they coincide."""
    names = [fit.optimizer for fit in fits]
    styles = appearances(names, color, label, None, _PALETTE if len(fits) > 1 else [INK])
    for index, (fit, style) in enumerate(zip(fits, styles, strict=True)):
        style["label"] += "" if fit.converged else " (not converged)"
        style["marker"] = _MARKERS[index % len(_MARKERS)]
        style["linewidth"] = 0.8 + 1.2 * (len(fits) - 1 - index)
    return styles


def _progress(comparison: Comparison, styles: list[dict[str, Any]], axes: Axes) -> None:
    objective, lowest = comparison.problem._objective, comparison.best.objective
    floor = _LOWEST_EXCESS * objective.unit(lowest)
    for fit, style in zip(comparison.fits.values(), styles, strict=True):
        evaluations, values = fit._path[:, :2].T
        excess = np.maximum(values - lowest, floor)
        axes.step(evaluations, excess, where="post", markevery=[-1], **style)
    axes.set(xscale="log", yscale="log", xlabel="evaluations")
    axes.xaxis.set_major_formatter("{x:,.0f}")
    axes.tick_params(which="minor", labelbottom=False, labelleft=False)
    axes.set_ylabel(f"{objective.description} − lowest")
    legend_above(axes)


def _line(view: Valley, paths: Paths, axes: Axes) -> None:
    values, heights = view.line()
    axes.plot(values, heights, color=GREY)
    on_line = [(np.column_stack([p, np.interp(p, values, heights)]), look) for p, look in paths]
    _draw_paths(axes, on_line, linestyle="")
    axes.set(xlabel=brief(view.names[0]), ylabel=view.objective.description)
    _note_held(view, axes)


def _plane(view: Valley, paths: Paths, axes: Axes) -> None:
    _contours(view, axes, *view.plane())
    _draw_paths(axes, paths, clip_on=False)
    axes.set(xlabel=brief(view.names[0]), ylabel=brief(view.names[1], 38))
    _note_held(view, axes)


def _along_valley(view: Valley, paths: Paths, axes: Axes) -> None:
    first, second, values = view.strip()
    _contours(view, axes, first, view.across(first, second), values)
    level = [(np.column_stack([p[:, 0], view.across(*p.T)]), look) for p, look in paths]
    _draw_paths(axes, level)
    along, across = (brief(name, 14) for name in view.names)
    axes.set(xlabel=f"along the valley: {along}", ylabel=f"across it: {across} − valley's axis")
    _note_held(view, axes)


def _contours(view: Valley, axes: Axes, x: Floats, y: Floats, values: Floats) -> None:
    lowest = np.fmin(np.fmin.reduce(values, axis=None), view.best.objective)
    # The few lowest and highest points must not use up the colours.
    floor, top = np.nanquantile(np.append(values - lowest, 0), [0.01, 0.98])
    floor = max(floor, _LOWEST_CONTOUR * view.unit)
    levels = np.geomspace(floor, max(top, 100 * floor), 13)
    heights = np.clip(values - lowest, levels[0] * 1.001, levels[-1] * 0.999)
    filled = axes.contourf(x, y, heights, levels, norm=LogNorm(), cmap=_SHADES)
    bar = axes.figure.colorbar(filled, ax=axes, ticks=LogLocator(numticks=6), pad=0.02, aspect=30)
    bar.set_label(f"{view.objective.description} − lowest")
    bar.minorticks_off()
    axes.xaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 3, 4, 5, 10]))
    axes.set(xlim=(x.min(), x.max()), ylim=(y.min(), y.max()))


def _draw_paths(axes: Axes, paths: Paths, **options: Any) -> None:
    for path, look in paths:
        style = look | options
        name = style.pop("label")
        every = 1 + len(path) // _MOST_MARKS
        axes.plot(
            *path.T, label=name, markersize=2.5 + style["linewidth"], markevery=every, **style
        )
        size = 7 + 3 * style["linewidth"]
        axes.plot(*path[-1], markersize=size, markerfacecolor="none", markeredgewidth=1.2, **style)
    starts = np.array([path[0] for path, _ in paths])
    star: dict[str, Any] = {"marker": "*", "markersize": 13, "linestyle": "", **options}
    axes.plot(*starts.T, color=INK, markerfacecolor="white", label="start", **star)
    legend_above(axes)


def _note_held(view: Valley, axes: Axes) -> None:
    if len(view.names) < len(view.objective.names):
        axes.set_xlabel(f"{axes.get_xlabel()}\n(other parameters held at the best point)")
