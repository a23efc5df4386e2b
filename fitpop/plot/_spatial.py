"""Phase portraits of three states: in space, and in the triangle of their shares."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from fitpop._core.arrays import Floats
from fitpop._core.errors import SettingError
from fitpop.model._model import Model
from fitpop.plot._orbits import Orbits, legend
from fitpop.plot._style import GREY, INK, panels, plain
from fitpop.solvers._inputs import Values

_CORNERS = np.array([[0, 0], [0.5, np.sqrt(0.75)], [1, 0]])


def phase_3d(
    model: Model,
    params: Values | None = None,
    initial: Values | None = None,
    times: ArrayLike | None = None,
    *,
    states: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw orbits and equilibria in the space of three states, by default the first three.

    The arguments are as for `phase_portrait`. An `ax` needs projection="3d".
    """
    if ax is not None and ax.name != "3d":
        raise SettingError('ax must be three-dimensional: make it with projection="3d".')
    orbits = Orbits.of(model, params, initial, times)
    columns = orbits.columns(states, 3)
    figure, made = panels(size=(5.4, 5), ax=ax, subplot_kw={"projection": "3d"})
    axes: Any = made[0]
    low, high = orbits.extent(columns)
    orbits.draw(axes, lambda values: values[..., columns], low, high)
    for axis, column, ends in zip("xyz", columns, zip(low, high, strict=True), strict=True):
        axes.set(**{f"{axis}label": plain(model.states[column]), f"{axis}lim": ends})
    axes.locator_params(nbins=5)
    axes.view_init(elev=24, azim=40)
    axes.set_box_aspect(None, zoom=0.88)
    axes.set_title(plain(model.name))
    legend([axes], shared=ax is None)
    return figure


def ternary(
    model: Model,
    params: Values | None = None,
    initial: Values | None = None,
    times: ArrayLike | None = None,
    *,
    states: Sequence[str] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw the shares that three states have of their sum. At a corner, its state has it all.

    The arguments are as for `phase_portrait`. The grid lines are a fifth apart.
    """
    orbits = Orbits.of(model, params, initial, times)
    columns = orbits.columns(states, 3)
    if orbits.paths[..., columns].min() < -1e-9 * np.abs(orbits.paths).max():
        raise SettingError("A state is negative, so it has no share. Use phase_3d.")

    def place(values: Floats) -> Floats:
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
        axes.text(x, y, plain(model.states[column]), ha="center", va="center", size="large")
    orbits.draw(axes, place, np.zeros(2), np.ones(2))
    axes.set(xlim=(-0.1, 1.1), ylim=(-0.08, 0.98), aspect="equal", title=plain(model.name))
    axes.set_axis_off()
    legend([axes], shared=ax is None)
    return figure
