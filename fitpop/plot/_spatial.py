"""Phase portraits of three states: in space, and in the triangle of their shares."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from fitpop._core.arrays import Floats
from fitpop._core.errors import SettingError, require_known
from fitpop.analysis import has_one_field, prevalence
from fitpop.plot._appearance import Colors, Labels
from fitpop.plot._orbits import Orbits, Solvers, Source, System, legend, portrait_runs
from fitpop.plot._portraits import draw_nullcline, own_slopes
from fitpop.plot._style import GREY, INK, panels, plain
from fitpop.solvers import Values

_CORNERS = np.array([[0, 0], [0.5, np.sqrt(0.75)], [1, 0]])
# A grid over the triangle. It stops short of the edges, where a rate is often exactly zero.
_FIRST, _REST = np.meshgrid(*[np.linspace(1e-6, 1 - 1e-6, 200)] * 2)
_SHARES = np.stack([_FIRST, (1 - _FIRST) * _REST, (1 - _FIRST) * (1 - _REST)], axis=-1)


def phase_3d(
    model: Source,
    params: Values | None = None,
    initial: Values | None = None,
    times: ArrayLike | None = None,
    *,
    states: Sequence[str] | None = None,
    solver: Solvers = None,
    color: Colors = None,
    label: Labels = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw orbits and equilibria in the space of three states, by default the first three.

    The arguments are as for `phase_portrait`. An `ax` needs projection="3d".
    """
    if ax is not None and ax.name != "3d":
        raise SettingError('ax must be three-dimensional: make it with projection="3d".')
    orbits = Orbits.of(portrait_runs(model, params, initial, times, solver), color, label, ax)
    columns = orbits.columns(states, 3)
    figure, made = panels(size=(5.4, 5), ax=ax, subplot_kw={"projection": "3d"})
    axes: Any = made[0]
    low, high = orbits.extent(columns)
    if axes.has_data():
        least, most = np.sort([axes.get_xlim(), axes.get_ylim(), axes.get_zlim()]).T
        low, high = np.minimum(low, least), np.maximum(high, most)
    orbits.draw(axes, lambda values: values[..., columns], low, high)
    for axis, column, ends in zip("xyz", columns, zip(low, high, strict=True), strict=True):
        axes.set(**{f"{axis}label": plain(orbits.model.states[column]), f"{axis}lim": ends})
    axes.locator_params(nbins=5)
    axes.view_init(elev=24, azim=40)
    axes.set_box_aspect(None, zoom=0.88)
    axes.set_title(orbits.title)
    legend([axes], shared=ax is None)
    return figure


def ternary(
    model: Source,
    params: Values | None = None,
    initial: Values | None = None,
    times: ArrayLike | None = None,
    *,
    states: Sequence[str] | None = None,
    peak: str | bool = True,
    solver: Solvers = None,
    color: Colors = None,
    label: Labels = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw the shares that three states have of their sum. At a corner, its state has it all.

    The arguments are as for `phase_portrait`. The grid lines are a fifth apart.

    Args:
        peak: The state whose line of peaks and troughs is drawn. By default the infectious one,
            where it has such a line. False draws none.
    """
    orbits = Orbits.of(portrait_runs(model, params, initial, times, solver), color, label, ax)
    columns = orbits.columns(states, 3)
    if orbits.points[:, columns].min() < -1e-9 * np.abs(orbits.points).max():
        raise SettingError("A state is negative, so it has no share. Use phase_3d.")

    peak_lines = _peak_lines(orbits, columns, peak)

    def project(values: Floats) -> Floats:
        parts = values[..., columns]
        with np.errstate(invalid="ignore"):
            return np.asarray(parts / parts.sum(axis=-1, keepdims=True) @ _CORNERS)

    figure, (axes,) = panels(size=(5, 5), ax=ax)
    for index, column in enumerate(columns):
        corner, others = _CORNERS[index], np.delete(_CORNERS, index, axis=0)
        axes.plot(*others.T, color=INK, linewidth=0.8)
        for share in (0.2, 0.4, 0.6, 0.8):
            axes.plot(*(share * corner + (1 - share) * others).T, color=GREY, linewidth=0.3)
        x, y = corner + 0.11 * (corner - _CORNERS.mean(axis=0))
        axes.text(x, y, plain(orbits.model.states[column]), ha="center", va="center", size="large")
    orbits.draw(axes, project, np.zeros(2), np.ones(2))
    for slope, colour, name in peak_lines:
        draw_nullcline(axes, _SHARES @ _CORNERS, slope, colour, name)
    axes.set(xlim=(-0.1, 1.1), ylim=(-0.08, 0.98), aspect="equal", title=orbits.title)
    axes.set_axis_off()
    legend([axes], shared=ax is None)
    return figure


def _peak_lines(
    orbits: Orbits, columns: list[int], peak: str | bool
) -> list[tuple[Floats, Any, str]]:
    """For each system, the state's rate of change over the triangle, a colour and a label."""
    model = orbits.model
    shown = [model.states[column] for column in columns]
    if not isinstance(peak, bool):
        require_known("state of the triangle", [peak], shown)
    name = prevalence(model) if peak is True else peak
    if name not in shown:
        return []
    lines = []
    for system in orbits.systems:
        if (slope := _slope(system, columns, model.states.index(str(name)))) is not None:
            lines.append((slope, system.colour, plain(f"peak of {name}")))
    if peak is not True and len(lines) < max(len(orbits.systems), 1):
        raise SettingError(
            f"The peaks of {name} have a line only if {' + '.join(shown)} is one constant on all "
            "orbits and the three decide its rate, for at most 12 values of the parameters. "
            "Leave out peak, or find them with fp.analysis.maxima."
        )
    return lines


def _slope(system: System, columns: list[int], column: int) -> Floats | None:
    model, sums = system.field.model, system.points[:, columns].sum(axis=1)
    if not has_one_field(model) or np.ptp(sums) > 1e-6 * sums.max():
        return None
    states = np.tile(system.points[0], (_FIRST.size, 1))
    states[:, columns] = sums[0] * _SHARES.reshape(-1, 3)
    others = [other for other in range(len(model.states)) if other not in columns]
    slopes = own_slopes(system, states, [column], others)
    return None if slopes is None else slopes.reshape(_FIRST.shape).T
