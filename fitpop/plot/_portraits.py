"""Phase portraits in the plane of two states."""

import itertools
from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from numpy.typing import ArrayLike

from fitpop._core.arrays import Floats
from fitpop._core.errors import SettingError
from fitpop.analysis._equilibria import bounds
from fitpop.model._model import Model
from fitpop.plot._orbits import Orbits, legend
from fitpop.plot._style import COLOURS, GREY, panels, plain
from fitpop.solvers._inputs import Values

_ARROWS = 17
_NULLCLINE_GRID = 240
_MOST_PAIRED = 6


def phase_portrait(
    model: Model,
    params: Values | None = None,
    initial: Values | None = None,
    times: ArrayLike | None = None,
    *,
    states: Sequence[str] | None = None,
    within: Mapping[str, tuple[float, float]] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw orbits in the plane of two states, with the flow, the nullclines and the equilibria.

    The flow and the nullclines appear where the two states decide their own rates of change,
    alone or through a conserved total. Otherwise the plane is a projection, and has none.

    Args:
        model, params, initial, times: As for `simulate`. Arrays in `initial` give several starts.
        states: The horizontal and the vertical state. By default the first two.
        within: By state, the range to show.
        ax: Axes to draw on, instead of a new figure.
    """
    orbits = Orbits.of(model, params, initial, times)
    columns = orbits.columns(states, 2)
    least, most = (ends[columns] for ends in bounds(model, within))
    low, high = orbits.extent(columns)
    box = np.where(np.isfinite(most), [least, most], [low, high])
    figure, (axes,) = panels(size=(5, 4.8), ax=ax)
    _draw_plane(axes, orbits, columns, *box)
    axes.set_title(plain(model.name))
    legend([axes], shared=ax is None)
    return figure


def phase_pairs(
    model: Model,
    params: Values | None = None,
    initial: Values | None = None,
    times: ArrayLike | None = None,
    *,
    states: Sequence[str] | None = None,
) -> Figure:
    """Draw a `phase_portrait` for each pair of `states`, by default of all states."""
    orbits = Orbits.of(model, params, initial, times)
    count = len(model.states if states is None else states)
    if not 2 <= count <= _MOST_PAIRED:
        raise SettingError(
            f"Pairs need 2 to {_MOST_PAIRED} states, not {count}. Name them in states=."
        )
    pairs = [list(pair) for pair in itertools.combinations(orbits.columns(states, count), 2)]
    figure, grid = panels(len(pairs), columns=3, size=(3.7, 3.8))
    for axes, pair in zip(grid, pairs, strict=True):
        _draw_plane(axes, orbits, pair, *orbits.extent(pair))
    figure.suptitle(plain(model.name))
    legend(grid, shared=True)
    return figure


def _draw_plane(axes: Axes, orbits: Orbits, columns: list[int], low: Floats, high: Floats) -> None:
    names = [plain(orbits.model.states[column]) for column in columns]
    centres = (np.arange(_ARROWS) + 0.5) / _ARROWS
    if (flow := _flow(orbits, columns, low, high, centres)) is not None:
        points, slopes = flow
        with np.errstate(all="ignore"):
            lengths = np.hypot(*(slopes / (high - low)).transpose(2, 0, 1))[..., None]
            arrows = np.ma.masked_invalid(0.6 / _ARROWS * slopes / lengths)
        axes.quiver(
            *points.T, *arrows.T, angles="xy", scale_units="xy", scale=1, pivot="mid",
            color=GREY, alpha=0.55, width=0.004,
        )  # fmt: skip
    # The grid stops short of the edges, where a state and so its rate is often exactly zero.
    if (
        flow := _flow(orbits, columns, low, high, np.linspace(1e-6, 1, _NULLCLINE_GRID))
    ) is not None:
        points, slopes = flow
        for name, slope, column in zip(names, slopes.T, columns, strict=True):
            colour = COLOURS[1 + column % (len(COLOURS) - 1)]
            if (slope > 0).any() and (slope < 0).any():
                axes.contour(*points.T, slope, [0], colors=colour, linestyles="--", linewidths=1.2)
                axes.plot([], [], "--", color=colour, linewidth=1.2, label=f"{name}′ = 0")
    orbits.draw(axes, lambda states: states[..., columns], low, high)
    axes.set(xlim=(low[0], high[0]), ylim=(low[1], high[1]), xlabel=names[0], ylabel=names[1])


def _flow(
    orbits: Orbits, columns: list[int], low: Floats, high: Floats, shares: Floats
) -> tuple[Floats, Floats] | None:
    """A grid over the plane and the rates of change on it; None if other states have a say."""
    model, totals = orbits.model, orbits.totals
    if model._depends_on_time:
        return None
    points = np.stack(np.meshgrid(*(low + np.outer(shares, high - low)).T), axis=-1)
    others = [column for column in range(len(model.states)) if column not in columns]
    states = np.tile(orbits.paths[0, 0], (len(shares) ** 2, 1))
    states[:, columns] = points.reshape(-1, 2)
    fixed: list[int] = []
    if totals is not None and others and totals.weights.size:
        weights = totals.weights[:, others]
        inverse = np.linalg.pinv(weights)
        states[:, others] -= (states @ totals.weights.T - totals.values) @ inverse.T
        fixed = [
            c
            for c, share in zip(others, (inverse @ weights).diagonal(), strict=True)
            if share > 1 - 1e-9
        ]
    slopes = orbits.field.slopes(states)[:, columns]
    free = [column for column in others if column not in fixed]
    shaken = states.copy()
    shaken[:, free] += np.abs(orbits.paths).max() * np.linspace(0.3, 0.7, len(free))
    if not np.allclose(orbits.field.slopes(shaken)[:, columns], slopes, 1e-9, 0, equal_nan=True):
        return None
    if model.flows:
        slopes[(states[:, fixed] < 0).any(axis=1)] = np.nan
    return points, slopes.reshape(points.shape)
