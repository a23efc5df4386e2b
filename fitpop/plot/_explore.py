"""Time courses with a slider for each parameter."""

import functools
import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import pyplot as plt
from matplotlib.figure import Figure
from matplotlib.widgets import Slider
from numpy.typing import ArrayLike

from fitpop._core.calendar import is_date
from fitpop._core.display import number
from fitpop._core.errors import FitpopError, SettingError, require_known
from fitpop.analysis import value_range
from fitpop.model import Model, named_entries
from fitpop.plot._appearance import Colors, Labels
from fitpop.plot._style import COLOURS, plain, prepared
from fitpop.plot._trajectory import TimeCourses, add_legend, shown_names
from fitpop.solvers import ModelOrFit, Solver, Values, filled_in, simulate, unpacked

_MOST_SLIDERS = 20


def explore(
    model: ModelOrFit,
    params: Values | None = None,
    initial: Values | None = None,
    times: ArrayLike | None = None,
    solver: Solver | None = None,
    *,
    sliders: Mapping[str, tuple[float, float]] | None = None,
    show: str | Sequence[str] | None = None,
    log: bool = False,
    color: Colors = None,
    label: Labels = None,
) -> Figure:
    """Draw the time courses, and redraw them whenever a slider moves.

    It needs an interactive figure: `matplotlib.pyplot.show()` in a script, or `%matplotlib
    widget` in a notebook. The figure's `sliders` holds the widgets by name.

    Args:
        model, params, initial, times, solver: As for `simulate`.
        sliders: By parameter or initial state, the range of its slider. By default each
            parameter has one, from a tenth of its value to three times it.
        show, log, color, label: As for `trajectory`.
    """
    run = simulate(model, params, initial, times, solver)
    if run.members is not None:
        raise SettingError("explore shows one run. Give one number for each value, not an array.")
    source, model = model, run.model
    given, starts = filled_in(*unpacked(source, params, initial))
    first = dict(zip(model.states, run._job.initial[0], strict=True))
    now: dict[str, Any] = {**model.defaults, **given, **run.params, **first}
    now = {n: v for n, v in now.items() if not (n in run._job.curves or is_date(n) or is_date(v))}
    moments = run.times if run.dates is None else run.dates
    if source is not model:
        # A fit supplies what has not been changed, and drops what is no longer needed.
        given, starts = (dict({} if one is None else one) for one in (params, initial))
    ranges = _ranges(model, sliders, now)
    names = shown_names(run, show)
    courses = TimeCourses(run, names, np.arange(1), color, label)

    heights = [3.6, *[0.3] * len(ranges)]
    figure, (axes, *slider_axes) = plt.subplots(
        len(heights), height_ratios=heights, figsize=(7, sum(heights) + 0.5), layout="constrained"
    )
    axes.spines[["top", "right"]].set_visible(False)
    lines = courses.draw(axes, linewidth=1.6)
    axes.set_yscale("log" if log else "linear")
    add_legend(axes, beside=True)
    error_text = axes.text(0.5, 0.5, "", transform=axes.transAxes, ha="center", color=COLOURS[1])

    def describe() -> None:
        constant = {n: e for n, e in model._derived.items() if set(e.names) <= set(now)}
        derived = [f"{n} = {number(e.evaluate(now), 4)}" for n, e in constant.items()]
        axes.set_title(plain(", ".join([model.name, *derived])))

    def move(name: str, value: float) -> None:
        now[name] = (starts if name in model.states else given)[name] = value
        try:
            moved, message = simulate(source, given, starts, moments, solver), ""
        except FitpopError as error:
            moved, message = None, str(error)
        # The curves of other values must not stay, as if they were the answer.
        for line, shown in zip(lines, names, strict=True):
            line.set_ydata(np.full(len(run.times), np.nan) if moved is None else moved[shown])
        error_text.set_text(plain(textwrap.fill(message, 60)))
        if moved is not None:
            axes.relim()
            axes.autoscale_view()
        describe()
        figure.canvas.draw_idle()

    widgets = {}
    for place, (name, (low, high)) in zip(slider_axes, ranges.items(), strict=True):
        text = plain(f"initial {name}" if name in model.states else name)
        widgets[name] = Slider(
            place, text, low, high, valinit=now[name], valfmt="%.4g", color=COLOURS[0]
        )
        widgets[name].on_changed(functools.partial(move, name))
    describe()
    # A layout that followed the labels would shift a slider under the pointer.
    figure.draw_without_rendering()
    figure.set_layout_engine("none")
    # Matplotlib holds widgets weakly. Without this they would stop answering.
    figure.sliders = widgets  # type: ignore[attr-defined]
    return prepared(figure)


def _ranges(
    model: Model, sliders: object, now: Mapping[str, float]
) -> dict[str, tuple[float, float]]:
    if sliders is None:
        sliders = {
            name: sorted((value / 10, 3 * value)) if value else (0, 1)
            for name, value in now.items()
            if name not in model.states
        }
    ranges = {
        name: value_range(f"The slider of {name}", ends)
        for name, ends in named_entries("sliders", sliders).items()
    }
    require_known("parameter or state", ranges, now)
    if not 1 <= len(ranges) <= _MOST_SLIDERS:
        raise SettingError(
            f"There is room for 1 to {_MOST_SLIDERS} sliders, not {len(ranges)}. "
            "Choose them in sliders=."
        )
    for name, (low, high) in ranges.items():
        if not low <= now[name] <= high:
            raise SettingError(
                f"{name} is {now[name]:g}, outside its slider's range [{low:g}, {high:g}]. "
                "Widen the range."
            )
    return ranges
