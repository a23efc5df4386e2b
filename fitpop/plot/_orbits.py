"""What every phase portrait shows: orbits, their starts, and the equilibria."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from fitpop._core.arrays import Floats
from fitpop._core.doubts import Doubt, collect_warnings, warn
from fitpop._core.errors import SettingError, require_known, shorten
from fitpop.analysis import Equilibrium, Field, Totals, equilibria, has_one_field, require_states
from fitpop.model import Model
from fitpop.plot._appearance import Appearance, Colors, Labels
from fitpop.plot._members import MemberGroups
from fitpop.plot._panels import require
from fitpop.plot._style import INK, OwnAxes, free_corner, legend_entries, own_axes, plain
from fitpop.solvers import (
    FixedStep,
    ModelOrFit,
    Ode,
    Solver,
    Stochastic,
    Trajectory,
    Values,
    divide_gaps,
    simulate,
)

Source = ModelOrFit | Trajectory | Sequence[Trajectory]
Solvers = Solver | Sequence[Solver] | None

_MOST_STEPS_DRAWN = 10_000
# Equilibria are marked for at most this many values of the parameters and the conserved totals.
_MOST_SEARCHES = 12
_MOST_ARROWS = 50
_MARKS: dict[bool | None, dict[str, str]] = {
    True: {"label": "stable"},
    False: {"label": "unstable", "markerfacecolor": "white"},
    None: {"label": "undecided", "fillstyle": "left", "markerfacecoloralt": "white"},
}
_DOT = {"linestyle": "none", "marker": "o", "clip_on": False, "in_layout": False}

# Turns states, along the last axis, into a figure's coordinates.
Projection = Callable[[Floats], Floats]


def portrait_runs(
    source: Source,
    params: Values | None,
    initial: Values | None,
    times: ArrayLike | None,
    solver: Solvers,
) -> list[Trajectory]:
    if isinstance(source, Trajectory | Sequence):
        if any(given is not None for given in (params, initial, times, solver)):
            raise SettingError(
                "A run has its own params, initial, times and solver. Leave them out, or give "
                "the model in its place. Several runs go in one list."
            )
        return _given_runs([source] if isinstance(source, Trajectory) else source)
    runs = []
    solvers: Sequence[Solver | None] = solver if isinstance(solver, Sequence) else [solver]
    for each in solvers or [None]:
        if isinstance(each, Stochastic):
            raise SettingError(
                f"{each} draws at random. Make the runs with fp.simulate(..., seed=1), and give "
                "them in place of the model."
            )
        with collect_warnings([]):
            # `simulate` alone knows which times and solver a model or a fit implies.
            coarse = simulate(source, params, initial, times, each)
        grid = coarse.times
        if isinstance(coarse.solver, FixedStep):
            is_example = times is None and isinstance(source, Model)
            drawn = _whole_steps(grid[[0, -1]] if is_example else grid, coarse.solver.step)
        else:
            # Orbits are drawn smooth, however few the times and however quick the start.
            even = np.linspace(0, 1, 1000, endpoint=False)
            shares = np.union1d(even, np.geomspace(1e-5, 0.05, 200))
            drawn = np.union1d(grid, grid[0] + shares * (grid[-1] - grid[0]))
        runs.append(simulate(source, params, initial, drawn, each))
    return runs


@dataclass(frozen=True)
class System:
    """One model at one value of each parameter, and the states that its orbits pass through.

    `totals` is None where they differ among the orbits.
    """

    field: Field
    points: Floats
    totals: Totals | None
    equilibria: tuple[Equilibrium, ...]
    colour: Any


@dataclass(frozen=True)
class Orbits:
    """`groups` has the paths, each by time and name, that share a colour and a label.

    `names` are the states, and then any totals or derived quantities that were asked for.
    """

    model: Model
    names: list[str]
    title: str
    groups: list[tuple[list[Floats], Appearance]]
    systems: list[System]

    @classmethod
    def of(
        cls, runs: Sequence[Trajectory], states: Any, color: Colors, label: Labels, ax: OwnAxes
    ) -> "Orbits":
        model, paths, keys = runs[0].model, list[Floats](), []
        require_states(model)
        others = [*filter(str.isidentifier, model._outputs), *model._strata.totals(model.states)]
        names = [*model.states, *(n for n in others if states is not None and n in list(states))]
        for run in runs:
            count = run.members or 1
            paths += list(np.stack([np.atleast_2d(run[s]) for s in names], axis=-1))
            values = np.broadcast_to(run._job.params, (count, len(run.model.parameters))).T
            keys += [(run.model._key, *(v[member] for v in values)) for member in range(count)]
        models = {run.model._key: run.model for run in runs}
        found = MemberGroups.of(runs, by_start=False)
        looks = found.appearances(color, label, ax, str(runs[0].solver))
        is_plain = runs[0].solver == Ode() and not any(axes.lines for axes in own_axes(ax))
        if len(looks) == 1 and label is None and is_plain:
            looks[0]["label"] = "_unlisted"
        groups, colours = [], dict[tuple[Any, ...], Any]()
        for members, look in zip(found.members.values(), looks, strict=True):
            groups.append(([paths[member] for member in members], look))
            colours |= {keys[member]: look["color"] for member in members}
        systems = []
        for key, colour in colours.items() if len(colours) <= _MOST_SEARCHES else ():
            own = [
                path[:, : len(model.states)]
                for path, each in zip(paths, keys, strict=True)
                if each == key
            ]
            field = Field(models[key[0]], np.array([key[1:]], dtype=float))
            searches = _MOST_SEARCHES // len(colours)
            systems.append(_system(field, own, colour if len(colours) > 1 else INK, searches))
        title = plain(", ".join(dict.fromkeys(run.model.name for run in runs)))
        if found.varying and len(groups) == 1:
            title += plain(f", over {', '.join(found.varying)}")
        return cls(model, names, title, groups, systems)

    @property
    def points(self) -> Floats:
        return np.vstack([path for paths, _ in self.groups for path in paths])

    def columns(self, states: Sequence[str] | None, count: int) -> list[int]:
        """Where the chosen states are. By default, the first ones."""
        names = self.model.states[:count] if states is None else states
        if isinstance(names, str) or len(set(names)) != count or len(names) != count:
            raise SettingError(
                f"This portrait needs {count} different states, not {shorten(names)}."
            )
        require_known("state", names, self.names)
        return [self.names.index(name) for name in names]

    def _places(self, system: System, each: Equilibrium) -> Floats:
        """By point and name, where an equilibrium is."""
        states = each._points if len(each._points) else np.array([[*each.state.values()]])
        values, others = system.field.named(states), self.names[states.shape[1] :]
        further = (system.field.model._parse(name, name) for name in others)
        return np.column_stack([states, *(one.evaluate(values) for one in further)])

    def draw(self, axes: Any, project: Projection, low: Floats, high: Floats) -> None:
        """Draw what lies between the coordinates `low` and `high`."""
        slack = 1e-9 * (high - low)

        def visible(points: Floats) -> Any:
            return ((points >= low - slack) & (points <= high + slack)).all(axis=-1)

        for paths, look in self.groups:
            for index, path in enumerate(map(project, paths)):
                style = look | ({"label": "_unlisted"} if index else {})
                axes.plot(*path.T, linewidth=1.3, zorder=3, **style)
                if path.shape[1] == 2 and index * len(self.groups) < _MOST_ARROWS:
                    _arrow(axes, path, high - low, look["color"])
        for paths, look in self.groups:
            starts = project(np.array([path[0] for path in paths]))
            style = _DOT | {"color": look["color"], "label": "start"}
            axes.plot(*starts[visible(starts)].T, markersize=4, zorder=7, **style)
        for system in self.systems:
            for each in system.equilibria:
                places = project(self._places(system, each))
                if len(each._points):
                    _draw_continuum(axes, each, places, visible, system.colour)
                elif visible(point := places[0]):
                    mark = _DOT | _MARKS[each.stable]
                    axes.plot(*point[:, None], color=system.colour, markersize=8, zorder=6, **mark)

    def extent(self, columns: list[int]) -> tuple[Floats, Floats]:
        """A box around the orbits, and the equilibria that are not far from them."""
        points = self.points[:, columns]
        low, high = points.min(axis=0), points.max(axis=0)
        reach = np.where(high > low, high - low, np.where(high != 0, np.abs(high), 1))
        for system, each in ((one, each) for one in self.systems for each in one.equilibria):
            point = self._places(system, replace(each, _points=np.empty(0)))[0, columns]
            if ((point >= low - reach / 2) & (point <= high + reach / 2)).all():
                points = np.vstack([points, point])
        low, high = points.min(axis=0), points.max(axis=0)
        margin = 0.06 * np.maximum(high - low, reach)
        return (np.maximum(low - margin, 0) if self.model.flows else low - margin), high + margin


def legend(axes: Sequence[Any], shared: bool) -> None:
    """One entry for each kind of mark, below the figure if it is ours, or else inside the axes."""
    entries = legend_entries(*axes, by_colour=False)
    if shared:
        longest = max(map(len, entries.labels))
        columns = min(3, max(1, 66 // (longest + 6))) if len(axes) == 1 else min(7, 150 // longest)
        place = {"loc": "outside lower center", "ncols": max(columns, 1), "frameon": False}
        axes[0].figure.legend(*entries, fontsize="small", **place)
    else:
        only = axes[0]
        drawn = only.transLimits.transform(np.vstack([line.get_xydata() for line in only.lines]))
        corner = "upper right" if only.name == "3d" else free_corner(drawn)
        only.legend(*entries, loc=corner, framealpha=0.8, fontsize="small")


def _given_runs(runs: Sequence[Trajectory]) -> list[Trajectory]:
    for run in runs if runs and not isinstance(runs, str) else [runs]:
        require(run, Trajectory, "Expected a model, a fit, a run or a list of runs")
    for run in runs:
        if run.states != runs[0].states:
            raise SettingError(
                f"The runs of one portrait need the same states, not {list(runs[0].states)} and "
                f"{list(run.states)}. Draw one over the other with ax= and states=."
            )
    return list(runs)


def _whole_steps(grid: Floats, step: float) -> Floats:
    """`grid` with the ends of the steps between. Any other time would shorten a step."""
    counts, sizes = divide_gaps(grid, step)
    stride = int(counts.sum() // _MOST_STEPS_DRAWN) + 1
    gaps = zip(grid, counts, sizes, strict=False)
    parts = [start + size * np.arange(0, count, stride) for start, count, size in gaps]
    return np.concatenate([*parts, grid[-1:]])


def _system(field: Field, paths: list[Floats], colour: Any, most_searches: int) -> System:
    points, starts = np.vstack(paths), np.array([path[0] for path in paths])
    if not has_one_field(field.model) or field.model._system.has_jumps:
        return System(field, points, None, (), colour)
    totals = Totals.of(field, starts[0])
    sums = np.round(starts @ totals.weights.T / (np.abs(starts).max() or 1), 9)
    distinct = starts[np.unique(sums, axis=0, return_index=True)[1]]
    found = []
    if len(distinct) <= most_searches:
        found = [each for start in distinct for each in _equilibria(field, points, start)]
    return System(field, points, totals if len(distinct) == 1 else None, tuple(found), colour)


def _equilibria(field: Field, points: Floats, start: Floats) -> list[Equilibrium]:
    """Where there are too many to list, those around the orbits."""
    model = field.model
    params = dict(zip(model.parameters, field.params[0], strict=True))
    initial = dict(zip(model.states, start, strict=True))
    low, high = points.min(axis=0), points.max(axis=0)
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
    warn([Doubt("more-equilibria", f"{model.name} has too many equilibria to mark.")])
    return []


def _draw_continuum(
    axes: Any, each: Equilibrium, points: Floats, visible: Callable[[Floats], Any], colour: Any
) -> None:
    for repels, label in ((False, "equilibria"), (True, "unstable equilibria")):
        part = points[each._repelling == repels]
        if len(part):
            style = {"linestyle": (0, (1, 1)) if repels else "-", "linewidth": 3}
            style |= {"clip_on": not visible(part).all(), "in_layout": False}
            if each.kind == "surface":
                style = {"linestyle": "none", "marker": "x" if repels else "."}
            axes.plot(*part.T, color=colour, zorder=4, label=label, **style)


def _arrow(axes: Any, path: Floats, size: Floats, colour: Any) -> None:
    """An arrowhead early on the way, which shows its direction."""
    covered = np.cumsum(np.hypot(*(np.diff(path, axis=0) / size).T))
    if covered.size and covered[-1] > 0.02:
        at = int(np.searchsorted(covered, min(covered[-1] / 2, 0.2)))
        props = {"arrowstyle": "-|>", "color": colour, "shrinkA": 0, "shrinkB": 0}
        axes.annotate("", path[at + 1], path[at], arrowprops=props, zorder=3)
