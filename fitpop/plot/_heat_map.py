"""The map of a sweep over two values."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.colors import CenteredNorm, Colormap
from matplotlib.figure import Figure
from matplotlib.patches import Patch
from matplotlib.ticker import LogLocator
from matplotlib.typing import ColorType

from fitpop._core.arrays import Floats
from fitpop._core.errors import SettingError, require_known, shorten
from fitpop.plot._appearance import colour_map
from fitpop.plot._style import free_corner, panels, plain

_NO_ANSWER = "#DDDDDD"


def heat_map(
    table: pd.DataFrame,
    value: str,
    *,
    x: str | None = None,
    y: str | None = None,
    minus: pd.DataFrame | None = None,
    cell_labels: bool | None = None,
    log: bool = False,
    color: ColorType | Colormap | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Colour a column of a sweep over its two swept values. Where there is no answer, it is grey.

    Values that were spaced by a constant factor get a logarithmic axis.

    Args:
        table: What `analysis.sweep` returned, or any table with a row for each pair.
        value: The column to colour by.
        x, y: The columns on the axes. By default the first two.
        minus: A sweep of the same grid to subtract. The colours are then centred on zero.
        cell_labels: Whether each cell shows its number. By default, in a difference up to 12 × 12.
        log: Whether the colours are logarithmic.
        color: A colour map or its name, or a colour to shade towards.
        label: What to call the value.
        ax: Axes to draw on, instead of a new figure.
    """
    numeric = numeric_columns(table, value, x, y)
    spare = (name for name in table.columns[:2] if name not in (value, x, y) and name in numeric)
    x, y = (next(spare, None) if name is None else name for name in (x, y))
    if x is None or y is None or len({x, y, value}) < 3:
        raise SettingError("A heat map needs a sweep over two values. Name them in x= and y=.")
    grid = _grid(table, value, x, y)
    norm: str | CenteredNorm = "log" if log and grid.count().any() else "linear"
    if minus is not None:
        other = _grid(minus, value, x, y)
        pairs = zip(grid.axes, other.axes, strict=True)
        if log or grid.shape != other.shape or not all(np.allclose(*two, atol=0) for two in pairs):
            raise SettingError(f"A difference needs the same {x} and {y} in both, and no log=True.")
        grid, color = grid - other.to_numpy(), "RdBu_r" if color is None else color
        norm = CenteredNorm(halfrange=np.nan_to_num(grid.abs().max().max()) or 1)
        label = plain(f"difference in {value}") if label is None else label
    values = np.ma.masked_invalid(grid.to_numpy())
    if log and (values <= 0).any():
        raise SettingError(f"{value} goes down to {values.min():g}, which log=True cannot show.")
    (across, xscale), (up, yscale) = (_edges(np.array(each, float)) for each in grid.axes[::-1])
    shades = colour_map(color).with_extremes(bad=_NO_ANSWER)
    figure, (axes,) = panels(size=(5.2, 4), ax=ax)
    mesh = axes.pcolormesh(across, up, values, norm=norm, cmap=shades)
    is_small_difference = minus is not None and max(grid.shape) <= 12
    if is_small_difference if cell_labels is None else cell_labels:
        for row, column in np.argwhere(~np.ma.getmaskarray(values)):
            cell = values[row, column]
            ink = "white" if sum(shades(mesh.norm(cell))[:3]) < 1.5 else "black"
            text = f"{cell:.0f}" if abs(cell) >= 10 else f"{cell:.2g}"
            at = grid.columns[column], grid.index[row]
            axes.text(*at, text, color=ink, ha="center", va="center", size="xx-small")
    axes.set(xlabel=plain(x), ylabel=plain(y), xscale=xscale, yscale=yscale)
    axes.set_title(plain(value) if label is None else label)
    scales = [axes.xaxis, axes.yaxis]
    if values.count():
        scales.append(figure.colorbar(mesh, ax=axes).ax.yaxis)
    for axis in scales:
        low, high = axis.get_view_interval()
        if axis.get_scale() == "log" and 5 < high / low < 1e3:
            axis.set_major_locator(LogLocator(subs=(1, 2, 5)))
            axis.set_major_formatter("{x:g}")
            axis.set_minor_formatter("")
    if values.count() < values.size:
        patch = Patch(facecolor=_NO_ANSWER, edgecolor="grey", label="no answer")
        answered = np.argwhere(~np.ma.getmaskarray(values)) / np.subtract(values.shape, 1)
        axes.legend(handles=[patch], fontsize="small", loc=free_corner(answered[:, ::-1]))
    return figure


def numeric_columns(table: pd.DataFrame, *needed: str | None) -> list[str]:
    if not isinstance(table, pd.DataFrame):
        raise SettingError(f"Expected the table of a sweep, not {shorten(table)}.")
    numeric = list(table.select_dtypes(["number", "bool"]).columns)
    require_known("numeric column", [name for name in needed if name is not None], numeric)
    return numeric


def _grid(table: pd.DataFrame, value: str, x: str, y: str) -> pd.DataFrame:
    numeric_columns(table, value, x, y)
    if table.duplicated([x, y]).any():
        raise SettingError(f"Several rows have the same {x} and {y}. Select one of each first.")
    grid = table.pivot(index=y, columns=x, values=value).astype(float)
    if min(grid.shape) < 2 or len(table) < grid.size / 4 or len(table) == max(grid.shape):
        raise SettingError(f"{x} and {y} do not span a grid. Sweep over two values.")
    return grid


def is_geometric(values: Floats) -> bool:
    is_wide = values[0] > 0 and len(values) > 2 and values[-1] > 3 * values[0]
    return bool(is_wide and np.allclose(values[1:] / values[:-1], values[1] / values[0]))


def _edges(centres: Floats) -> tuple[Floats, str]:
    """The edges of the cells, and the scale of their axis."""
    geometric = is_geometric(centres)
    even = np.log(centres) if geometric else centres
    padded = np.pad(even, 1, mode="reflect", reflect_type="odd")
    edges = (padded[1:] + padded[:-1]) / 2
    return (np.exp(edges), "log") if geometric else (edges, "linear")
