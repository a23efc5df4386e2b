"""A sweep over one value: a measure as a line, and equilibria as a bifurcation diagram."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.optimize import linear_sum_assignment

from fitpop._core.arrays import Floats, Ints
from fitpop._core.errors import SettingError
from fitpop.plot._appearance import Colors, Labels, appearances
from fitpop.plot._heat_map import is_geometric, numeric_columns
from fitpop.plot._style import legend_above, panels, plain

_STABILITY = {"stable": "-", "unstable": "--", "undecided": ":"}
# As a share of the states' ranges, the furthest that a branch moves from one value to the next.
_LONGEST_LINK = 0.5


def sweep(
    table: pd.DataFrame,
    value: str,
    *,
    by: str | None = None,
    color: Colors = None,
    label: Labels = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw the column `value` of `analysis.sweep` against what was swept, such as the step.

    Of two swept names, `by` is the one that gets a line for each of its values.
    """
    x = next(name for name in numeric_columns(table, value, by) if name != by)
    if table.duplicated([x, by] if by else [x]).any():
        raise SettingError(f"Several rows have the same {x}. Name what else was swept in by=.")
    lines = {f"{by} = {key:g}": rows for key, rows in table.groupby(by)} if by else {value: table}
    figure, (axes,) = panels(ax=ax)
    for rows, look in zip(lines.values(), appearances([*lines], color, label, ax), strict=True):
        axes.plot(*rows.sort_values(x)[[x, value]].to_numpy(float).T, marker=".", **look)
    _label(axes, table, x, value)
    return figure


def bifurcation(
    table: pd.DataFrame,
    state: str,
    *,
    color: Colors = None,
    label: Labels = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw a state's equilibria against one parameter: solid where stable, and dashed where not.

    `table` is what `analysis.sweep(analysis.equilibria, ...)` returned.
    """
    x, *states = numeric_columns(table, state)
    if "stable" not in table or table.attrs.get("swept", [x]) != [x]:
        raise SettingError("A bifurcation diagram needs a sweep of equilibria over one name.")
    kinds = table["stable"].map({True: "stable", False: "unstable"}).fillna("undecided").to_numpy()
    points, states = table[[x, state]].to_numpy(float), [one for one in states if one != "stable"]
    branches = _branches(points[:, 0], table[states].to_numpy(float))
    figure, (axes,) = panels(ax=ax)
    present = [kind for kind in _STABILITY if kind in kinds]
    for kind, look in zip(present, appearances(present, color, label, ax), strict=True):
        for rows in (rows for rows in branches if kind in kinds[rows]):
            # Each stretch reaches halfway to the first point of another kind.
            places = np.arange(2 * len(rows) - 1)
            before, after = rows[places // 2], rows[(places + 1) // 2]
            line = (points[before] + points[after]) / 2
            line[(kinds[before] != kind) & (kinds[after] != kind)] = np.nan
            style = _STABILITY[kind] + "o" * (len(rows) == 1)
            axes.plot(*line.T, style, zorder=2 + (kind == "stable"), **look)
    _label(axes, table, x, state)
    return figure


def _branches(swept: Floats, states: Floats) -> list[Ints]:
    """The rows of each branch. An equilibrium continues the nearest one at the value before."""
    scaled = states / np.maximum(np.ptp(states, axis=0), 1e-6 * np.abs(states).max() or 1)
    branches: list[list[int]] = []
    ends: dict[Any, list[int]] = {}
    for rows in (np.flatnonzero(swept == value) for value in np.unique(swept)):
        gaps = np.abs(scaled[rows, None] - scaled[[*ends]]).max(axis=2)
        pairs = zip(*linear_sum_assignment(gaps**2), strict=True)
        links = {
            rows[new]: [*ends.values()][old] for new, old in pairs if gaps[new, old] < _LONGEST_LINK
        }
        ends = {row: links.get(row, []) for row in rows}
        branches += [branch for branch in ends.values() if not branch]
        for row, branch in ends.items():
            branch.append(row)
    return list(map(np.array, branches))


def _label(axes: Axes, table: pd.DataFrame, x: str, y: str) -> None:
    is_log = is_geometric(np.unique(table[x])) or (x == "step" and table[x].min() > 0)
    axes.set(xlabel=plain(x), ylabel=plain(y), xscale="log" if is_log else "linear")
    axes.set_title(plain(table.attrs.get("measure", "")), pad=22)
    if axes.get_legend_handles_labels()[1] != [plain(y)]:
        legend_above(axes)
