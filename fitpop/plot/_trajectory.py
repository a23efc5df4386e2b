"""Time courses of a simulation."""

from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fitpop._core.errors import SettingError, shorten
from fitpop.plot._style import COLOURS, panels, plain
from fitpop.solvers._trajectory import Trajectory

_DASHES = ("-", "--", ":", "-.")
_MOST_MEMBERS = 200


def trajectory(
    run: Trajectory,
    show: str | Sequence[str] | None = None,
    *,
    log: bool = False,
    ax: Axes | None = None,
) -> Figure:
    """Draw states against time, a colour each. An ensemble has a line a member, up to 200.

    Args:
        run: What `simulate` returned.
        show: States or expressions, such as "I1 + I2". By default every state.
        log: Whether the vertical axis is logarithmic.
        ax: Axes to draw on, instead of a new figure.
    """
    if not isinstance(run, Trajectory):
        raise SettingError(f"Expected what fp.simulate returns, not {shorten(run)}.")
    courses = {name: run[name] for name in shown_names(run, show)}
    figure, (axes,) = panels(ax=ax)
    draw_courses(axes, run.times, courses, log)
    if len(courses) > 1:
        add_legend(axes, beside=ax is None or len(courses) > 5)
    members = run.members or 1
    part = f", {_MOST_MEMBERS} of {members:,} members" if members > _MOST_MEMBERS else ""
    axes.set_title(plain(run.model.name) + part)
    return figure


def shown_names(run: Trajectory, show: str | Sequence[str] | None) -> list[str]:
    names = [show] if isinstance(show, str) else list(run.states if show is None else show)
    if not names:
        raise SettingError("show is empty. Name a state, or leave it out to see them all.")
    return list(dict.fromkeys(names))


def draw_courses(
    axes: Axes, times: np.ndarray, courses: dict[str, np.ndarray], log: bool
) -> list[Line2D]:
    """Draw each named course, and return the first line of each."""
    firsts = []
    for index, (name, values) in enumerate(courses.items()):
        members = np.atleast_2d(values)
        count = min(len(members), _MOST_MEMBERS)
        round_, colour = divmod(index, len(COLOURS))
        lines = axes.plot(
            times,
            members[np.linspace(0, len(members) - 1, count).round().astype(int)].T,
            color=COLOURS[colour],
            linestyle=_DASHES[round_ % len(_DASHES)],
            linewidth=1.6 if count == 1 else 1.1,
            alpha=min(1, 3 / np.sqrt(count)),
        )
        lines[0].set_label(plain(name))
        firsts.append(lines[0])
    axes.set(xlabel="time", yscale="log" if log else "linear")
    axes.margins(x=0)
    if len(courses) == 1:
        axes.set_ylabel(plain(*courses))
    return firsts


def add_legend(axes: Axes, beside: bool) -> None:
    columns = -(-len(axes.get_legend_handles_labels()[1]) // 14)
    legend = (
        axes.legend(frameon=False, loc="upper left", bbox_to_anchor=(1, 1), ncols=columns)
        if beside
        else axes.legend(fontsize="small")
    )
    for handle in legend.get_lines():
        handle.set_alpha(1)
