"""Figures of a posterior. One that has not converged says so across its top."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import to_rgb
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator
from scipy import ndimage

from fitpop._core.arrays import Floats
from fitpop._core.display import with_uncertainty
from fitpop._core.errors import SettingError, require_known, shorten
from fitpop.inference import Posterior
from fitpop.plot._appearance import Appearance, Colors, Labels, appearances
from fitpop.plot._panels import require
from fitpop.plot._style import COLOURS, GREY, INK, MISFIT, OwnAxes, panels, plain
from fitpop.problem import shown_parameters

_WARNING_COLOUR = "#B00020"
_MOST_IN_CORNER, _MOST_TRACES = 12, 40
_WALKERS_SHOWN = 4
_BINS = 48
# The share of the draws inside each contour, and the strength of its colour.
_REGIONS = {0.95: 0.27, 0.5: 0.7}


def corner(
    posterior: Posterior,
    names: Sequence[str] | None = None,
    *,
    color: Colors = None,
    label: Labels = None,
) -> Figure:
    """Each parameter's histogram, and each pair's regions that hold 50% and 95% of the draws.

    Args:
        posterior: What `sample` returned.
        names: The parameters and derived quantities to show. By default, the parameters.
    """
    chains = _chosen_chains(posterior, names, _MOST_IN_CORNER)
    count, looks = len(chains), appearances(list(chains), color, label, None, COLOURS[:1])
    side = float(np.clip(11 / count, 1.2, 2.8)) if count > 1 else 4.5
    figure, grid = panels(count**2, columns=count, size=(side, side * 0.92))
    draws = [chain.ravel() for chain in chains.values()]
    limits = [_limits(values) for values in draws]
    labels, small = [look["label"] for look in looks], 10 if count <= 4 else 8
    for (row, column), axes in zip(np.ndindex(count, count), grid, strict=True):
        if column > row:
            axes.remove()
            continue
        if row == column:
            _draw_histogram(axes, posterior, looks[row], draws[row], small)
        else:
            _draw_pair(axes, draws[column], draws[row], looks[row]["color"])
            axes.set(ylim=limits[row], ylabel=labels[row] if column == 0 else None)
            axes.yaxis.set_major_locator(MaxNLocator(3))
        axes.set(xlim=limits[column], xlabel=labels[column] if row == count - 1 else None)
        axes.xaxis.set_major_locator(MaxNLocator(3))
        axes.tick_params(labelbottom=row == count - 1, labelleft=column == 0, labelsize=small - 1)
        axes.tick_params("x", rotation=0 if count <= 4 else 45)
    figure.align_labels()
    _heading(figure, posterior, "Posterior: mean ± sd" + ", 50% and 95% regions" * (count > 1))
    return figure


def traces(
    posterior: Posterior,
    names: Sequence[str] | None = None,
    *,
    color: Colors = None,
    label: Labels = None,
    ax: OwnAxes = None,
) -> Figure:
    """The paths of a few walkers of each ensemble, and of stuck ones, with the warm-up in grey.

    Args:
        posterior: What `sample` returned.
        names: The parameters and derived quantities to show. By default, the parameters.
    """
    chosen = list(_chosen_chains(posterior, names, _MOST_TRACES))
    columns = 1 if len(chosen) <= 4 else 2
    size = (7.5 if columns == 1 else 5.5, 1.8 if len(chosen) > 1 else 3.0)
    looks = appearances([f"ensemble {at}" for at in range(posterior.ensembles)], color, label)
    figure, grid = panels(len(chosen), columns=columns, size=size, ax=ax)
    chains = posterior._quantities(posterior._points)
    steps = np.arange(len(posterior._points)) * posterior._thin
    table = posterior.table.set_index("name")
    stuck = posterior.stuck[:20]
    shown = [(e, w) for w in range(_WALKERS_SHOWN) for e in range(posterior.ensembles)][:32]
    colours = [looks[ensemble]["color"] for ensemble, _ in shown]
    for name, axes in zip(chosen, grid, strict=True):
        paths = [np.column_stack([steps, chains[name][:, e, w]]) for e, w in (*shown, *stuck)]
        axes.axvspan(0, steps[posterior._kept][0], color=GREY, alpha=0.18, linewidth=0)
        lines = LineCollection(paths[: len(shown)], colors=colours, linewidths=0.5, alpha=0.6)
        axes.add_collection(lines)
        axes.add_collection(LineCollection(paths[len(shown) :], colors=INK, linewidths=1.2))
        axes.autoscale_view()
        axes.set(ylabel=plain(name), xlim=(0, steps[-1]))
        ess, r_hat = table["ess"][name], table["r_hat"][name]
        if not np.isnan(ess):
            axes.set_title(f"ESS {ess:,.0f}, R-hat {r_hat:.3f}", loc="right", fontsize=8, pad=2)
    for axes in grid[-columns:]:
        axes.set_xlabel("step")
    key = {look["label"]: Line2D([], [], color=look["color"]) for look in looks[: len(COLOURS)]}
    key["warm-up"] = Line2D([], [], color=GREY, alpha=0.3, linewidth=8)
    if stuck:
        key["stuck"] = Line2D([], [], color=INK)
    if ax is None:
        below: dict[str, Any] = {"loc": "outside lower center", "ncols": 6, "frameon": False}
        figure.legend(key.values(), key, fontsize=8, **below)
    else:
        grid[0].legend(key.values(), key, fontsize=8)
    _heading(figure, posterior, "Traces of the walkers" if ax is None else "")
    return figure


def _chosen_chains(
    posterior: Posterior, names: Sequence[str] | None, most: int
) -> dict[str, Floats]:
    require(posterior, Posterior, "Expected the Posterior that fp.sample returns")
    if names is None:
        names = (shown_parameters(posterior.problem) or list(posterior.fit.params))[:most]
    listed = [names] if isinstance(names, str) else list(names)
    require_known("parameter or derived quantity", listed, posterior._chains)
    if not 0 < len(listed) <= most:
        raise SettingError(f"names must list 1 to {most} quantities, not {shorten(listed)}.")
    for name in listed:
        if not np.isfinite(posterior._chains[name]).all():
            raise SettingError(f"{name} is infinite or undefined at some draws. Leave it out.")
    return {name: posterior._chains[name] for name in listed}


def _heading(figure: Figure, posterior: Posterior, text: str) -> None:
    if not posterior.converged:
        figure.suptitle("NOT CONVERGED\nThese draws are not the posterior.", color=_WARNING_COLOUR)
    elif posterior.fit.describes_data is False:
        figure.suptitle(f"{MISFIT}\n{text}".strip(), color=_WARNING_COLOUR, fontsize=11)
    elif text:
        figure.suptitle(text, fontsize=11)


def _limits(values: Floats) -> tuple[float, float]:
    low, high = np.quantile(values, [0.001, 0.999])
    margin = 0.05 * (high - low) + 1e-9 * abs(high) or 1.0
    return low - margin, high + margin


def _draw_histogram(
    axes: Axes, posterior: Posterior, look: Appearance, values: Floats, font: int
) -> None:
    colour = look["color"] if posterior.converged else GREY
    axes.stairs(*np.histogram(values, _BINS, _limits(values)), fill=True, color=colour, alpha=0.7)
    axes.set_yticks([])
    axes.spines["left"].set_visible(False)
    title = look["label"]
    if posterior.converged:
        title += "\n" + " ± ".join(with_uncertainty(float(values.mean()), float(values.std())))
    axes.set_title(title, fontsize=font)


def _draw_pair(axes: Axes, x: Floats, y: Floats, colour: Any) -> None:
    """Bins are sheared along the line of y on x, so that a narrow ridge keeps its true width."""
    every = len(x) // 1500 | 1
    axes.plot(x[::every], y[::every], ".", color=GREY, markersize=1.5, zorder=0, rasterized=True)
    if x.min() == x.max() or y.min() == y.max():
        return
    centred = x - x.mean()
    slope = centred @ y / (centred @ centred)
    rest = y - slope * centred
    counts, *edges = np.histogram2d(x, rest, _BINS, [_limits(x), _limits(rest)])
    smooth = ndimage.gaussian_filter(counts, 1.3)
    # Levels come from the raw counts, so that smoothing does not widen the regions.
    order = np.argsort(-smooth, axis=None)
    inside = np.searchsorted(counts.flat[order].cumsum(), len(x) * np.array(list(_REGIONS)))
    levels = [*smooth.flat[order][inside.clip(max=order.size - 1)], 2 * smooth.max()]
    if levels[0] < levels[1]:
        across, up = np.meshgrid(*((e[1:] + e[:-1]) / 2 for e in edges), indexing="ij")
        up = up + slope * (across - x.mean())
        shades = [1 - share * (1 - np.array(to_rgb(colour))) for share in _REGIONS.values()]
        axes.contourf(across, up, smooth, levels, colors=shades)
        axes.contour(across, up, smooth, levels[:2], colors=[colour], linewidths=0.7)
