"""Phase portraits in the plane of two states, in the space of three, and in a triangle."""

import html
import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import same_color, to_hex
from matplotlib.figure import Figure
from matplotlib.quiver import Quiver
from numpy.typing import ArrayLike

from fitpop._core.arrays import Floats
from fitpop._core.errors import SettingError, require_known
from fitpop.analysis import bounds, has_one_field, prevalence
from fitpop.plot._appearance import Colors, Labels
from fitpop.plot._orbits import Orbits, Solvers, Source, System, legend, portrait_runs
from fitpop.plot._style import COLOURS, GREY, INK, OwnAxes, panels, plain
from fitpop.solvers import Values

_ARROWS = 17
_NULLCLINE_GRID = 240
_MOST_PAIRED = 6
_CORNERS = np.array([[0, 0], [0.5, np.sqrt(0.75)], [1, 0]])
# A grid over the triangle. It stops short of the edges, where a rate is often exactly zero.
_FIRST, _REST = np.meshgrid(*[np.linspace(1e-6, 1 - 1e-6, 200)] * 2)
_SHARES = np.stack([_FIRST, (1 - _FIRST) * _REST, (1 - _FIRST) * (1 - _REST)], axis=-1)


def phase_portrait(
    model: Source,
    params: Values | None = None,
    initial: Values | None = None,
    times: ArrayLike | None = None,
    *,
    states: Sequence[str] | None = None,
    within: Mapping[str, tuple[float, float]] | None = None,
    solver: Solvers = None,
    color: Colors = None,
    label: Labels = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw orbits in the plane of two states, with the flow, the nullclines and the equilibria.

    The flow and the nullclines appear where the two states decide their own rates of change,
    alone or through a conserved total. Otherwise the plane is a projection, and has none.
    Nor has a portrait of several values of the parameters.

    Args:
        model: A model or a fit; or a run, or a list of runs, to draw as they are.
        params, initial, times: As for `simulate`. Arrays give several orbits.
        states: The horizontal and the vertical state, total or derived quantity. By default the
            first two states.
        within: By state, the range to show.
        solver: A deterministic solver, or a list of them to compare.
        color, label: One for all orbits, or one for each solver, run or value of the parameters.
        ax: Axes to draw on, instead of a new figure. An earlier portrait there keeps its flow.
    """
    runs = portrait_runs(model, params, initial, times, solver)
    orbits = Orbits.of(runs, states, color, label, ax)
    columns = orbits.columns(states, 2)
    least, most = np.pad(bounds(orbits.model, within), [(0, 0), (0, 2)], constant_values=np.inf)[
        :, columns
    ]
    low, high = _extent(orbits, columns, ax)
    box = np.where(np.isfinite(most), [least, most], [low, high])
    figure, (axes,) = panels(size=(5, 4.8), ax=ax)
    _draw_box(axes, orbits, columns, *box)
    axes.set_title(orbits.title)
    legend([axes], shared=ax is None)
    return figure


def phase_pairs(
    model: Source,
    params: Values | None = None,
    initial: Values | None = None,
    times: ArrayLike | None = None,
    *,
    states: Sequence[str] | None = None,
    solver: Solvers = None,
    color: Colors = None,
    label: Labels = None,
    ax: OwnAxes = None,
) -> Figure:
    """Draw a `phase_portrait` for each pair of `states`, by default of all states."""
    runs = portrait_runs(model, params, initial, times, solver)
    orbits = Orbits.of(runs, states, color, label, ax)
    count = len(orbits.model.states if states is None else states)
    if not 2 <= count <= _MOST_PAIRED:
        raise SettingError(
            f"Pairs need 2 to {_MOST_PAIRED} states, not {count}. Name them in states=."
        )
    pairs = [list(pair) for pair in itertools.combinations(orbits.columns(states, count), 2)]
    figure, grid = panels(len(pairs), columns=3, size=(3.7, 3.8), ax=ax)
    for axes, pair in zip(grid, pairs, strict=True):
        _draw_box(axes, orbits, pair, *_extent(orbits, pair, axes))
    if ax is None:
        figure.suptitle(orbits.title)
    legend(grid, shared=ax is None)
    return figure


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
    interactive: bool = False,
) -> Any:
    """Draw orbits and equilibria in the space of three states, by default the first three.

    The arguments are as for `phase_portrait`. An `ax` needs projection="3d".

    Args:
        interactive: Whether to return a plotly figure, which turns in a notebook or, after
            `write_html`, in a browser with no network. It needs the extra `plotly`.
    """
    if ax is not None and ax.name != "3d":
        raise SettingError('ax must be three-dimensional: make it with projection="3d".')
    runs = portrait_runs(model, params, initial, times, solver)
    orbits = Orbits.of(runs, states, color, label, ax)
    columns = orbits.columns(states, 3)
    figure, made = panels(size=(5.4, 5), ax=ax, subplot_kw={"projection": "3d"})
    axes: Any = made[0]
    _draw_box(axes, orbits, columns, *_extent(orbits, columns, axes))
    axes.locator_params(nbins=5)
    if interactive:
        return _turning(axes, orbits.title, is_own=ax is None)
    axes.view_init(elev=24, azim=40)
    axes.set_box_aspect(None, zoom=0.88)
    axes.set_title(orbits.title)
    legend([axes], shared=ax is None)
    return figure


def _turning(axes: Any, title: str, is_own: bool) -> Any:
    """What is drawn in 3-D axes, as a plotly figure."""
    if is_own:
        plt.close(axes.figure)
    try:
        from plotly import graph_objects
    except ImportError:
        raise SettingError('interactive=True needs plotly: pip install "fitpop[plotly]".') from None

    def text(label: str) -> str:  # Plotly reads tags as HTML.
        return html.escape(label.replace(r"\$", "$").strip(), quote=False)

    scene = {f"{a}axis_title": text(getattr(axes, f"get_{a}label")()) for a in "xyz"}
    view = {"aspectmode": "cube", "camera_eye": {"x": 1.7, "y": 1.4, "z": 0.9}}
    figure = graph_objects.Figure(layout={"title": text(title), "scene": scene | view})
    for line in axes.lines:
        name, colour = line.get_label(), to_hex(line.get_color())
        shape = "circle-open" if name in ("unstable", "undecided") else "circle"
        figure.add_scatter3d(
            **{a: list(one) for a, one in zip("xyz", line.get_data_3d(), strict=True)},
            mode="markers" if line.get_linestyle() == "None" else "lines",
            marker={"size": line.get_markersize(), "color": colour, "symbol": shape},
            line={"color": colour, "width": 3 * line.get_linewidth()},
            name=text(name.replace("_unlisted", "")),
            showlegend=name != "_unlisted" and text(name) not in [one.name for one in figure.data],
        )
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
    runs = portrait_runs(model, params, initial, times, solver)
    orbits = Orbits.of(runs, states, color, label, ax)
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
        axes.text(x, y, plain(orbits.names[column]), ha="center", va="center", size="large")
    orbits.draw(axes, project, np.zeros(2), np.ones(2))
    for slope, colour, name in peak_lines:
        _draw_nullcline(axes, _SHARES @ _CORNERS, slope, colour, name)
    axes.set(xlim=(-0.1, 1.1), ylim=(-0.08, 0.98), aspect="equal", title=orbits.title)
    axes.set_axis_off()
    legend([axes], shared=ax is None)
    return figure


def _extent(orbits: Orbits, columns: list[int], ax: Axes | None) -> tuple[Floats, Floats]:
    """A box around the orbits, and whatever is in the user's axes."""
    low, high = orbits.extent(columns)
    if ax is None or not ax.has_data():
        return low, high
    least, most = np.sort([getattr(ax, f"get_{axis}lim")() for axis in "xyz"[: len(columns)]]).T
    return np.minimum(low, least), np.maximum(high, most)


def _draw_box(axes: Axes, orbits: Orbits, columns: list[int], low: Floats, high: Floats) -> None:
    """The orbits in two states or three. A plane without a flow gets that of a lone system."""
    has_flow = any(isinstance(each, Quiver) for each in axes.collections)
    are_states = max(columns) < len(orbits.model.states)
    if len(columns) == 2 and len(orbits.systems) == 1 and are_states and not has_flow:
        taken = [look["color"] for _, look in orbits.groups]
        _draw_flow(axes, orbits.systems[0], columns, low, high, taken)
    orbits.draw(axes, lambda states: states[..., columns], low, high)
    for axis, column, *ends in zip("xyz", columns, low, high, strict=False):
        axes.set(**{f"{axis}label": plain(orbits.names[column]), f"{axis}lim": ends})


def _draw_flow(
    axes: Axes, system: System, columns: list[int], low: Floats, high: Floats, taken: list[Any]
) -> None:
    """The direction field, and the nullclines in other colours than those `taken` by orbits."""
    centres = (np.arange(_ARROWS) + 0.5) / _ARROWS
    if (flow := _field_in_plane(system, columns, low, high, centres)) is not None:
        points, slopes = flow
        with np.errstate(all="ignore"):
            lengths = np.hypot(*(slopes / (high - low)).transpose(2, 0, 1))[..., None]
            arrows = np.ma.masked_invalid(0.6 / _ARROWS * slopes / lengths)
        axes.quiver(
            *points.T, *arrows.T, angles="xy", scale_units="xy", scale=1, pivot="mid",
            color=GREY, alpha=0.55, width=0.004,
        )  # fmt: skip
    # The grid stops short of the edges, where a state and so its rate is often exactly zero.
    shares = np.linspace(1e-6, 1, _NULLCLINE_GRID)
    if (flow := _field_in_plane(system, columns, low, high, shares)) is not None:
        points, slopes = flow
        free = [c for c in COLOURS[1:] if not any(same_color(c, each) for each in taken)] or [INK]
        for slope, column in zip(slopes.T, columns, strict=True):
            name = plain(system.field.model.states[column])
            _draw_nullcline(axes, points, slope, free[column % len(free)], f"{name}′ = 0")


def _draw_nullcline(axes: Axes, points: Floats, slope: Floats, colour: Any, label: str) -> None:
    """The line where `slope` is zero on a grid of `points`, if there is one."""
    if (slope > 0).any() and (slope < 0).any():
        axes.contour(*points.T, slope, [0], colors=[colour], linestyles="--", linewidths=1.2)
        axes.plot([], [], "--", color=colour, linewidth=1.2, label=label)


def _closed_slopes(
    system: System, states: Floats, wanted: list[int], free: list[int]
) -> Floats | None:
    """The `wanted` states' rates of change; None if they depend on time or on `free` states."""
    if not has_one_field(system.field.model):
        return None
    slopes, perturbed = system.field.slopes(states)[:, wanted], states.copy()
    perturbed[:, free] += np.abs(system.points).max() * np.linspace(0.3, 0.7, len(free))
    same = np.allclose(system.field.slopes(perturbed)[:, wanted], slopes, 1e-9, 0, equal_nan=True)
    return slopes if same else None


def _field_in_plane(
    system: System, columns: list[int], low: Floats, high: Floats, shares: Floats
) -> tuple[Floats, Floats] | None:
    """A grid over the plane and the rates of change on it; None if they depend on other states."""
    model, totals = system.field.model, system.totals
    points = np.stack(np.meshgrid(*(low + np.outer(shares, high - low)).T), axis=-1)
    others = [column for column in range(len(model.states)) if column not in columns]
    states = np.tile(system.points[0], (len(shares) ** 2, 1))
    states[:, columns] = points.reshape(-1, 2)
    fixed: list[int] = []
    if totals is not None and others and totals.weights.size:
        weights = totals.weights[:, others]
        inverse = np.linalg.pinv(weights)
        states[:, others] -= (states @ totals.weights.T - totals.values) @ inverse.T
        fixed = np.compress((inverse @ weights).diagonal() > 1 - 1e-9, others).tolist()
    slopes = _closed_slopes(system, states, columns, [c for c in others if c not in fixed])
    if slopes is None:
        return None
    if model.flows:
        slopes[(states[:, fixed] < 0).any(axis=1)] = np.nan
    return points, slopes.reshape(points.shape)


def _peak_lines(
    orbits: Orbits, columns: list[int], peak: str | bool
) -> list[tuple[Floats, Any, str]]:
    """For each system, the state's rate of change over the triangle, a colour and a label."""
    model = orbits.model
    shown = [orbits.names[column] for column in columns]
    if not isinstance(peak, bool):
        require_known("state of the triangle", [peak], shown)
    name = prevalence(model) if peak is True else peak
    if name not in shown or not set(shown) <= set(model.states):
        return []
    lines = []
    for system in orbits.systems:
        if (
            slope := _slope_in_triangle(system, columns, model.states.index(str(name)))
        ) is not None:
            lines.append((slope, system.colour, plain(f"peak of {name}")))
    if peak is not True and len(lines) < max(len(orbits.systems), 1):
        raise SettingError(
            f"The peaks of {name} have a line only if {' + '.join(shown)} is one constant on all "
            "orbits and the three decide its rate, for at most 12 values of the parameters. "
            "Leave out peak, or find them with fp.analysis.maxima."
        )
    return lines


def _slope_in_triangle(system: System, columns: list[int], column: int) -> Floats | None:
    model, sums = system.field.model, system.points[:, columns].sum(axis=1)
    if np.ptp(sums) > 1e-6 * sums.max():
        return None
    states = np.tile(system.points[0], (_FIRST.size, 1))
    states[:, columns] = sums[0] * _SHARES.reshape(-1, 3)
    others = [other for other in range(len(model.states)) if other not in columns]
    slopes = _closed_slopes(system, states, [column], others)
    return None if slopes is None else slopes.reshape(_FIRST.shape).T
