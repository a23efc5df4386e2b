"""The optimisers side by side: their curves, their progress and their paths in the valley."""

import functools
import itertools
import math
import time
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
from fitpop.problem import shown_parameters

# The view reaches this many standard errors from the fit, and further if a path does.
_REACH = 3.5
# The close view shows this many of the valley's widths on each side of it.
_STRIP = 8
# Points along each side of a grid: the most that can be evaluated in about _SECONDS.
_SIDES = (81, 41, 21, 11)
_SECONDS = 2.0
_VALUES_AT_ONCE = 2_000_000
_PALETTE, _MARKERS = ("#3F9FD9", COLOURS[1], INK, COLOURS[3]), "os^D"
# Pale throughout, so that the paths stand out.
_SHADES = LinearSegmentedColormap.from_list("shades", ["#FFE14D", "#B5DDB0", "#BCCFDE", "#F4F4F6"])
# The least excess over the lowest objective, in log-likelihood, for a contour and for progress.
_LOWEST_CONTOUR = 0.3
_LOWEST_EXCESS = 1e-6
_MOST_MARKS = 60

# Each search's points, and its line's properties.
_Paths = list[tuple[Floats, dict[str, Any]]]
# Grids of two parameters, and of the objective.
_Surface = tuple[Floats, Floats, Floats]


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
    over_data = curve_panels(comparison.problem, curves, "Each optimiser's curve")
    draw = partial(_draw_progress, comparison, styles)
    progress = Panel("Each optimiser's objective against evaluations", draw)
    return [*flagged(comparison.best, over_data), progress]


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
        line = Panel(f"{subject}, and where each search went", partial(_draw_slice, view, paths))
        return flagged(best, [line])
    views = [
        Panel(f"{subject}, with each search's path", partial(_draw_plane, view, paths)),
        Panel(f"{subject}, along and across its valley", partial(_draw_along_valley, view, paths)),
    ]
    return flagged(best, views)


class Valley:
    """A slice through `best` along one or two parameters. The others keep their values.

    With two, the valley's axis is the line through `best` along which the second parameter makes
    up for a change in the first. It has the gradient `slope`, and the valley is `width` wide.
    """

    def __init__(self, best: Fit, paths: Sequence[Floats], names: Sequence[str] | None) -> None:
        """`paths` have a column for each parameter. By default, `names` are the most confounded."""
        self.best, self.objective = best, best._objective
        self.unit = self.objective.unit(best.objective)
        information = np.nan_to_num(self.objective.linearise(best._x).curvature / self.unit)
        known = self.objective.names
        shown = [known.index(name) for name in shown_parameters(best.problem) or known]
        pair = [shown[at] for at in _most_correlated(information[np.ix_(shown, shown)])]
        self.places = [known.index(name) for name in names] if names else pair
        self.names = [known[place] for place in self.places]
        holds_others = len(self.names) < len(known)
        self.note = "\n(other parameters held at the best point)" if holds_others else ""
        self.centre = best._x[self.places]
        self.lower = self.objective.lower[self.places]
        self.upper = self.objective.upper[self.places]
        seen = np.vstack([best._x, *paths])[:, self.places]
        size = np.maximum(np.abs(self.centre), np.ptp(seen, axis=0))
        size[size == 0] = 1
        # Damped, so that where the data say nothing the view is as large as the parameter.
        matrix = information[np.ix_(self.places, self.places)] + np.diag((_REACH / size) ** 2)
        matrix += 1e-12 * np.diag(matrix.diagonal())
        self.slope = float(-matrix[0, -1] / matrix[-1, -1])
        self.width = float(matrix[-1, -1] ** -0.5)
        reach = _REACH * np.sqrt(np.linalg.inv(matrix).diagonal())
        self._near = [self.centre - reach, self.centre + reach]
        self._ends = np.array([path[-1, self.places] for path in paths])
        self.low, self.high = self._window([seen, *self._near])

    def across(self, first: Floats, second: Floats) -> Floats:
        """How far the second parameter lies from the valley's axis."""
        return np.asarray(second - self.centre[1] - self.slope * (first - self.centre[0]))

    def line(self) -> tuple[Floats, Floats]:
        """With one parameter: its values, and the objective at each."""
        values = np.union1d(np.linspace(self.low, self.high, 4 * self._side), self.centre)
        return values, self._objective_at(values[:, None])

    def plane(self) -> _Surface:
        """With two: the rectangle that holds every path."""
        return self._surface(self.low, self.high, math.inf)

    def strip(self) -> _Surface:
        """With two: the valley's floor, near the best point and other searches' ends on it."""
        depth = _STRIP * self.width
        on_floor = self._ends[np.abs(self.across(*self._ends.T)) < depth]
        low, high = self._window([on_floor, *self._near])
        low[1], high[1] = self.lower[1], self.upper[1]
        return self._surface(low, high, depth)

    def _window(self, points: Sequence[Floats]) -> tuple[Floats, Floats]:
        rows = np.vstack(points)
        margin = 0.06 * np.ptp(rows, axis=0)
        low, high = rows.min(axis=0) - margin, rows.max(axis=0) + margin
        return np.maximum(low, self.lower), np.minimum(high, self.upper)

    def _surface(self, low: Floats, high: Floats, depth: float) -> _Surface:
        """The part of a rectangle that is within `depth` of the axis."""
        along = np.union1d(np.linspace(low[0], high[0], self._side), self.centre[:1])
        axis = self.centre[1] + self.slope * (along - self.centre[0])
        # An even grid would show a thin valley as a string of beads. This one crowds into it.
        offsets = np.clip([low[1] - axis, high[1] - axis], -depth, depth)
        bottom, top = np.arcsinh(offsets / self.width)
        second = axis + self.width * np.sinh(np.linspace(bottom, top, self._side))
        second = second.clip(low[1], high[1])
        first = np.broadcast_to(along, second.shape)
        values = self._objective_at(np.column_stack([first.ravel(), second.ravel()]))
        return first, second, values.reshape(second.shape)

    @functools.cached_property
    def _side(self) -> int:
        probes = np.linspace(self.low, self.high, 16)
        self._objective_at(np.tile(self.centre, (len(probes), 1)))  # This may have to compile.
        began = time.process_time()
        self._objective_at(probes)
        each = (time.process_time() - began) / len(probes)
        return next((side for side in _SIDES if side**2 * each <= _SECONDS), _SIDES[-1])

    def _objective_at(self, chosen: Floats) -> Floats:
        """It is NaN where the model fails."""
        points = np.tile(self.best._x, (len(chosen), 1))
        points[:, self.places] = chosen
        states = len(self.best.problem.model.states)
        each = self.objective.observations + max(map(len, self.objective.grids)) * states
        batches = min(1 + len(points) * each // _VALUES_AT_ONCE, len(points))
        values = np.concatenate([self.objective.values(p) for p in np.array_split(points, batches)])
        return np.where(np.isfinite(values), values, np.nan)


def _most_correlated(information: Floats) -> list[int]:
    """The two parameters that are most correlated while the others are held."""
    roots = np.sqrt(np.maximum(information.diagonal(), 1e-300))
    correlation = np.abs(information / roots / roots[:, None])
    pairs = itertools.combinations(range(len(roots)), 2)
    return list(max(pairs, key=lambda pair: correlation[pair], default=(0,)))


def _styles(fits: Sequence[Fit], color: Colors, label: Labels) -> list[dict[str, Any]]:
    """Each line is thinner than the one beneath it, so that all show where they coincide."""
    names = [fit.optimizer for fit in fits]
    styles = appearances(names, color, label, None, _PALETTE if len(fits) > 1 else [INK])
    for index, (fit, style) in enumerate(zip(fits, styles, strict=True)):
        style["label"] += "" if fit.converged else " (not converged)"
        style["marker"] = _MARKERS[index % len(_MARKERS)]
        style["linewidth"] = 0.8 + 1.2 * (len(fits) - 1 - index)
    return styles


def _draw_progress(comparison: Comparison, styles: list[dict[str, Any]], axes: Axes) -> None:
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


def _draw_slice(view: Valley, paths: _Paths, axes: Axes) -> None:
    values, heights = view.line()
    axes.plot(values, heights, color=GREY)
    on_line = [(np.column_stack([p, np.interp(p, values, heights)]), look) for p, look in paths]
    _draw_paths(axes, on_line, linestyle="")
    axes.set(xlabel=brief(view.names[0]) + view.note, ylabel=view.objective.description)


def _draw_plane(view: Valley, paths: _Paths, axes: Axes) -> None:
    _draw_contours(view, axes, *view.plane())
    _draw_paths(axes, paths, clip_on=False)
    axes.set(xlabel=brief(view.names[0]) + view.note, ylabel=brief(view.names[1], 38))


def _draw_along_valley(view: Valley, paths: _Paths, axes: Axes) -> None:
    first, second, values = view.strip()
    _draw_contours(view, axes, first, view.across(first, second), values)
    level = [(np.column_stack([p[:, 0], view.across(*p.T)]), look) for p, look in paths]
    _draw_paths(axes, level)
    along, across = (brief(name, 14) for name in view.names)
    axes.set_xlabel(f"along the valley: {along}{view.note}")
    axes.set_ylabel(f"across it: {across} − valley's axis")


def _draw_contours(view: Valley, axes: Axes, x: Floats, y: Floats, values: Floats) -> None:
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


def _draw_paths(axes: Axes, paths: _Paths, **options: Any) -> None:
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
