"""What every phase portrait shows: orbits, their starts, and the equilibria."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fitpop._core.arrays import Floats
from fitpop._core.errors import SettingError, collect_warnings, require_known, shorten, warn
from fitpop.analysis._equilibria import equilibria
from fitpop.analysis._field import Field
from fitpop.analysis._newton import Totals
from fitpop.analysis._stability import Equilibrium
from fitpop.model._model import Model
from fitpop.plot._free_corner import free_corner
from fitpop.plot._style import COLOURS, INK
from fitpop.solvers._inputs import Values, member_arrays, output_times
from fitpop.solvers._simulate import simulate

_MOST_TOTALS = 8
_MARKS: dict[bool | None, dict[str, str]] = {
    True: {"label": "stable"},
    False: {"label": "unstable", "markerfacecolor": "white"},
    None: {"label": "undecided", "fillstyle": "left", "markerfacecoloralt": "white"},
}


@dataclass(frozen=True)
class Orbits:
    """`paths` is by member, time and state. `totals` is None where they differ among members."""

    model: Model
    field: Field
    paths: Floats
    totals: Totals | None
    rests: tuple[Equilibrium, ...]

    @classmethod
    def of(
        cls, model: Model, params: Values | None, initial: Values | None, times: ArrayLike | None
    ) -> "Orbits":
        values, starts, _ = member_arrays(model, params, initial)
        if np.ptp(values, axis=0).any():
            raise SettingError(
                "A portrait holds for one value of each parameter. Only initial may have arrays."
            )
        grid = output_times(model, times)
        # Orbits are drawn smooth, however few the times and however quick the start.
        shares = np.union1d(np.linspace(0, 1, 1000, endpoint=False), np.geomspace(1e-5, 0.05, 200))
        grid = np.union1d(grid, grid[0] + shares * (grid[-1] - grid[0]))
        run = simulate(model, params, initial, grid)
        paths = run._values.reshape(len(model.states), len(starts), -1).transpose(1, 2, 0)
        field = Field(model, values[:1])
        if model._depends_on_time:
            return cls(model, field, paths, None, ())
        totals = Totals.of(field, starts[0])
        sums = np.round(starts @ totals.weights.T / (np.abs(starts).max() or 1), 9)
        distinct = np.unique(sums, axis=0, return_index=True)[1]
        rests = []
        if len(distinct) <= _MOST_TOTALS:
            rests = [each for member in distinct for each in _rests(field, paths, starts[member])]
        return cls(model, field, paths, totals if len(distinct) == 1 else None, tuple(rests))

    def columns(self, states: Sequence[str] | None, count: int) -> list[int]:
        """Where the chosen states are. By default, the first ones."""
        names = self.model.states[:count] if states is None else states
        if isinstance(names, str) or len(set(names)) != count or len(names) != count:
            raise SettingError(
                f"This portrait needs {count} different states, not {shorten(names)}."
            )
        require_known("state", names, self.model.states)
        return [self.model.states.index(name) for name in names]

    def draw(self, axes: Any, place: Any, low: Floats, high: Floats) -> None:
        """Draw through `place`, which turns states into coordinates, between `low` and `high`."""
        paths = place(self.paths)
        for index, path in enumerate(paths):
            axes.plot(*path.T, color=COLOURS[0], linewidth=1.3, zorder=3)
            if path.shape[1] == 2 and index < 50:
                _arrow(axes, path, high - low)
        dot = {"linestyle": "none", "marker": "o", "clip_on": False, "in_layout": False}
        slack = 1e-9 * (high - low)

        def visible(points: Floats) -> Any:
            return ((points >= low - slack) & (points <= high + slack)).all(axis=-1)

        starts = paths[visible(paths[:, 0]), 0]
        axes.plot(*starts.T, color=COLOURS[0], markersize=4, zorder=5, label="start", **dot)
        for rest in self.rests:
            if len(rest._points):
                points = place(rest._points)
                for repels, label in ((False, "equilibria"), (True, "unstable equilibria")):
                    part = points[rest._repelling == repels]
                    if len(part):
                        style = {"linestyle": (0, (1, 1)) if repels else "-", "linewidth": 3}
                        style |= {"clip_on": not visible(part).all(), "in_layout": False}
                        if rest.kind == "surface":
                            style = {"linestyle": "none", "marker": "x" if repels else "."}
                        axes.plot(*part.T, color=INK, zorder=4, label=label, **style)
            elif visible(point := place(np.array([*rest.state.values()]))):
                mark = dot | _MARKS[rest.stable]
                axes.plot(*point[:, None], color=INK, markersize=8, zorder=6, **mark)

    def extent(self, columns: list[int]) -> tuple[Floats, Floats]:
        """A box around the orbits, and the equilibria that are not far from them."""
        points = self.paths[..., columns].reshape(-1, len(columns))
        low, high = points.min(axis=0), points.max(axis=0)
        reach = np.where(high > low, high - low, np.where(high != 0, np.abs(high), 1))
        for rest in self.rests:
            point = np.array([*rest.state.values()])[columns]
            if ((point >= low - reach / 2) & (point <= high + reach / 2)).all():
                points = np.vstack([points, point])
        low, high = points.min(axis=0), points.max(axis=0)
        margin = 0.06 * np.maximum(high - low, reach)
        return (np.maximum(low - margin, 0) if self.model.flows else low - margin), high + margin


def legend(axes: Sequence[Any], shared: bool) -> None:
    """One entry for each kind of mark, below the figure if it is ours, or else inside the axes."""
    entries: dict[str, Any] = {}
    for each in axes:
        handles, labels = each.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    options = {"handles": entries.values(), "labels": entries.keys(), "fontsize": "small"}
    if shared:
        columns = 3 if len(axes) == 1 else 7
        axes[0].figure.legend(loc="outside lower center", ncols=columns, frameon=False, **options)
    else:
        only = axes[0]
        drawn = only.transLimits.transform(np.vstack([line.get_xydata() for line in only.lines]))
        place = "upper right" if only.name == "3d" else free_corner(drawn)
        only.legend(loc=place, framealpha=0.8, **options)


def _rests(field: Field, paths: Floats, start: Floats) -> list[Equilibrium]:
    """The equilibria. Where there are too many to list, those around the orbits."""
    model = field.model
    params = dict(zip(model.parameters, field.params[0], strict=True))
    initial = dict(zip(model.states, start, strict=True))
    low, high = paths.min(axis=(0, 1)), paths.max(axis=(0, 1))
    reach = np.where(high > low, high - low, 1)
    box = dict(zip(model.states, zip(low - reach, high + reach, strict=True), strict=True))
    for within in (None, box):
        with collect_warnings([]):
            try:
                found = equilibria(model, params, initial, within=within)
            except SettingError:
                continue
        if not found.warnings:
            return list(found)
    warn([f"{model.name} has too many equilibria to mark."])
    return []


def _arrow(axes: Any, path: Floats, size: Floats) -> None:
    """An arrowhead early on the way, which shows its direction."""
    covered = np.cumsum(np.hypot(*(np.diff(path, axis=0) / size).T))
    if covered.size and covered[-1] > 0.02:
        at = int(np.searchsorted(covered, min(covered[-1] / 2, 0.2)))
        props = {"arrowstyle": "-|>", "color": COLOURS[0], "shrinkA": 0, "shrinkB": 0}
        axes.annotate("", path[at + 1], path[at], arrowprops=props, zorder=3)
