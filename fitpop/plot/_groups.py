"""Groups as small multiples, and their estimates side by side."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fitpop._core.errors import SettingError
from fitpop.fitting import Fit
from fitpop.likelihood import Part
from fitpop.parameters import in_group
from fitpop.plot._appearance import Appearance, Colors, Labels, appearances
from fitpop.plot._panels import Panel, arrange, require
from fitpop.plot._style import (
    COLOURS,
    GREY,
    OwnAxes,
    brief,
    flag,
    flag_misfit,
    legend_above,
    name_group,
)
from fitpop.problem import Problem

_MOST_GROUPS = 24


def small_multiples(
    problem: Problem, panels_of: Callable[[Part, Problem], Sequence[Panel]]
) -> list[Panel]:
    """The panels of each group, under its label. Of very many groups, those of the first."""
    parts = problem._objective.parts

    def draw(panel: Panel, title: str, axes: Axes) -> None:
        panel.draw(axes)
        name_group(axes, title)

    panels = []
    for place, part in enumerate(parts[:_MOST_GROUPS], 1):
        title = brief(part.label, 24) + f" ({place} of {len(parts):,})" * (
            len(parts) > _MOST_GROUPS
        )
        panels += [
            Panel(f"{one.description}, in {part.label}", partial(draw, one, title))
            for one in panels_of(part, problem._groups[part.label])
        ]
    return panels


def groups(fit: Fit, *, color: Colors = None, label: Labels = None, ax: OwnAxes = None) -> Figure:
    """Each group's own estimates side by side, with two standard errors either way."""
    require(fit, Fit, "Expected the result of fp.fit")
    if not (parts := estimate_panels(fit, color, label)):
        raise SettingError("The groups share every estimate. Give a parameter each=True.")
    return arrange(parts, ax)


def estimate_panels(fit: Fit, color: Colors = None, label: Labels = None) -> list[Panel]:
    (look,) = appearances(["estimate"], color, label)
    look["label"] = label and look["label"]
    return [
        Panel(f"{name} in each group", partial(_draw_estimates, fit, str(name), look))
        for name in fit.by_group
    ]


def _draw_estimates(fit: Fit, name: str, look: Appearance, axes: Axes) -> None:
    values = fit.by_group[name].dropna()
    if is_crowded := len(values) > _MOST_GROUPS:
        values = values.sort_values()
    known = fit._errors
    errors = np.array([known.get(in_group(name, label), np.nan) for label in values.index])
    rows, has_error = np.arange(len(values)), np.isfinite(errors)
    marks: dict[str, Any] = {"linestyle": "", "marker": "o", "markersize": 2 if is_crowded else 5}
    axes.errorbar(
        values[has_error], rows[has_error], xerr=2 * errors[has_error], **look,
        elinewidth=0.4 if is_crowded else 1.5, **marks,
    )  # fmt: skip
    axes.plot(values[~has_error], rows[~has_error], color=COLOURS[1], fillstyle="none", **marks)
    notes = ["± 2 standard errors" + "; open: has none" * (not has_error.all())]
    if name in fit._estimates:
        axes.axvline(fit._estimates[name], color=GREY, linestyle="--", linewidth=1)
        notes.append("dashed: the centre")
    if is_crowded:
        axes.set(yticks=[], ylabel=f"{len(values):,} groups, in order")
    else:
        axes.set_yticks(rows, [brief(label, 20) for label in values.index])
    axes.set(xlabel=f"{brief(name, 20)} ({'; '.join(notes)})", ylim=(len(values) - 0.5, -0.5))
    axes.locator_params(axis="x", nbins=5)
    legend_above(axes)
    if not fit.converged:
        flag(axes, "NOT CONVERGED: these are no estimates")
    flag_misfit(axes, fit.describes_data)
