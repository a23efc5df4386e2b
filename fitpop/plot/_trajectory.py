"""Time courses of a simulation."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.legend import Legend
from matplotlib.lines import Line2D

from fitpop._core.arrays import Floats, Ints
from fitpop._core.calendar import Calendar
from fitpop._core.errors import SettingError
from fitpop.analysis import Distribution, Ensemble
from fitpop.plot._appearance import Colors, Labels, appearances
from fitpop.plot._members import MemberGroups
from fitpop.plot._panels import require
from fitpop.plot._style import COLOURS, INK, brief, legend_entries, panels, plain, time_axis
from fitpop.solvers import Trajectory

_Timed = Trajectory | Ensemble | Distribution

_DASHES = ("-", "--", ":", "-.", (0, (8, 2)), (0, (5, 1, 1, 1, 1, 1)), (0, (1, 3)))
_MOST_MEMBERS = 200
# With more states than this, strata are drawn as their totals.
_MOST_STATES = 8


def trajectory(
    run: Trajectory,
    show: str | Sequence[str] | None = None,
    *,
    log: bool = False,
    color: Colors = None,
    label: Labels = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw states against time. An ensemble has a line a member, up to 200.

    Members are labelled by what varies: by colour if one quantity is shown, or else by dashes.

    Args:
        run: What `simulate` returned.
        show: States or expressions, such as "I1 + I2". By default every state.
        log: Whether the vertical axis is logarithmic.
        color, label: One for all, a list with one each, or a mapping by the default labels.
        ax: Axes to draw on, instead of a new figure.
    """
    require(run, Trajectory, "Expected what fp.simulate returns")
    members = run.members or 1
    rows = np.linspace(0, members - 1, min(members, _MOST_MEMBERS)).round().astype(int)
    courses = TimeCourses(run, shown_names(run, show), rows, color, label, ax)
    figure, (axes,) = panels(ax=ax)
    courses.draw(axes, linewidth=1.6 if members == 1 else 1.1, alpha=min(1, 3 / len(rows) ** 0.5))
    if log:
        axes.set_yscale("log")
    entries = len(legend_entries(axes).labels)
    if entries > 1 or label is not None:
        add_legend(axes, beside=ax is None or entries > 5)
    part = f", {_MOST_MEMBERS} of {members:,} members" if members > _MOST_MEMBERS else ""
    axes.set_title(plain(run.model.name) + part + courses.unlabelled)
    return figure


class TimeCourses:
    """The lines of the members `rows` for each quantity in `names`, checked and ready to draw.

    Attributes:
        unlabelled: For a title: what varies among members that are too many to label.
    """

    def __init__(
        self,
        run: Trajectory,
        names: list[str],
        rows: Ints,
        color: Colors,
        label: Labels,
        ax: Axes | None = None,
    ) -> None:
        self._run, self._names, self._is_own_figure = run, names, ax is None
        values = [np.atleast_2d(run[name]) for name in names]
        groups = MemberGroups.of([run], by_start=True, rows=rows)
        members = {"": rows} if groups.graded and len(names) > 1 else groups.members
        varying = ", ".join(groups.varying)
        self.unlabelled = brief(f", over {varying}") if varying and len(members) == 1 else ""
        self._dashes: dict[str, Any] = {}
        if len(names) == 1:
            looks = groups.appearances(color, label, ax, names[0])
            self._lines = [(values[0][m], s) for m, s in zip(members.values(), looks, strict=True)]
            return
        self._lines = []
        if len(members) > 1:
            self._dashes = dict(zip(members, _DASHES, strict=False))
        for index, look in enumerate(appearances(names, color, label, ax)):
            for place, (group, chosen) in enumerate(members.items()):
                dashes = self._dashes.get(group, _DASHES[index // len(COLOURS) % len(_DASHES)])
                style = look | {"linestyle": dashes} | ({"label": "_unlisted"} if place else {})
                self._lines.append((values[index][chosen], style))

    def draw(self, axes: Axes, **options: Any) -> list[Line2D]:
        """Draw them, and return the first line of each quantity and group."""
        firsts = []
        for values, style in self._lines:
            properties: dict[str, Any] = options | style | {"label": "_unlisted"}
            lines = axes.plot(times_or_dates(self._run), values.T, **properties)
            lines[0].set_label(style["label"])
            firsts.append(lines[0])
        quantity = plain(self._names[0]) if len(self._names) == 1 else ""
        # Drawn over another quantity, the axis is no longer that of either.
        if len(axes.lines) == sum(len(values) for values, _ in self._lines):
            axes.set_ylabel(quantity or axes.get_ylabel())
        elif axes.get_ylabel() != quantity and axes.get_ylabel() in legend_entries(axes).labels:
            axes.set_ylabel("")
        label_time(axes, self._run)
        axes.margins(x=0)
        if self._dashes:
            keys = [Line2D([], [], color=INK, linewidth=1.1, ls=s) for s in self._dashes.values()]
            beside = {"loc": "lower left", "bbox_to_anchor": (1, 0), "frameon": False}
            place: dict[str, Any] = beside if self._is_own_figure else {"loc": "center right"}
            legend = Legend(axes, keys, [*map(plain, self._dashes)], fontsize="small", **place)
            axes.add_artist(legend).set_clip_on(False)
        return firsts


def shown_names(run: Trajectory, show: str | Sequence[str] | None) -> list[str]:
    if show is None and len(run.states) > _MOST_STATES:
        families = run.model._strata.totals(run.states).items()
        totals = {state: base for base, states in families if len(states) > 1 for state in states}
        show = [totals.get(state, state) for state in run.states]
    names = (
        [show]
        if isinstance(show, str)
        else list((run.states or run.model._shown) if show is None else show)
    )
    if not names:
        raise SettingError("show is empty. Name a state, or leave it out to see them all.")
    return list(dict.fromkeys(names))


def times_or_dates(source: _Timed, times: Floats | None = None) -> Any:
    """A result's times, or other `times` of its model, as dates if it has dates."""
    times = source.times if times is None else times
    if not isinstance(source, Trajectory) or source.dates is None:
        return times
    return Calendar(source.dates[0]).shown(times - source.times[0])


def label_time(axes: Axes, source: _Timed) -> None:
    if isinstance(source, Trajectory) and source.dates is not None:
        time_axis(axes, "date", dates=True)
    else:
        axes.set_xlabel("time")


def add_legend(axes: Axes, beside: bool, **options: Any) -> None:
    entries = legend_entries(axes)
    options = options or {"fontsize": "small"}
    if beside:
        options = {"loc": "upper left", "bbox_to_anchor": (1, 1), "frameon": False}
        options["ncols"] = -(-len(entries.labels) // 14)
    elif any(isinstance(each, Legend) for each in axes.artists):
        # Matplotlib's search for the best place does not see the legend of the dashes.
        options["loc"] = "upper right"
    for handle in axes.legend(*entries, **options).get_lines():
        handle.set_alpha(1)
