"""The objective and the estimates against the solver's step."""

import math
from functools import partial

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator

from fitpop._core.arrays import Floats
from fitpop.fitting import StepStudy
from fitpop.plot._appearance import Appearance, Colors, Labels, appearances
from fitpop.plot._fits import flagged
from fitpop.plot._panels import Panel, arrange, require
from fitpop.plot._style import COLOURS, GREY, INK, OwnAxes, brief, legend_above, own_axes


def steps(
    study: StepStudy, *, color: Colors = None, label: Labels = None, ax: OwnAxes = None
) -> Figure:
    """The objective and each estimate against the step, beside the ODE fit and its standard error.

    Refits that ended on a bound, or did not converge, have marks of their own. For Mickens, a last
    panel sets the error of each order against its cost, unless `ax` has no Axes for it.
    """
    require(study, StepStudy, "Expected the result of fp.step_study")
    parts = step_panels(study, color, label)
    if len(own_axes(ax)) == 2 + len(study.ode._estimates):
        parts = parts[: 2 + len(study.ode._estimates)]
    return arrange(parts, ax)


def step_panels(study: StepStudy, color: Colors = None, label: Labels = None) -> list[Panel]:
    (look,) = appearances(["refit"], color, label)
    objective = study.problem._objective.description
    at_fixed = partial(_draw_at_fixed, study, look)
    refitted = partial(_draw_objectives, study, look)
    parts = [
        Panel(f"The {objective} at fixed parameters, against the step", at_fixed),
        Panel(f"The {objective} of each refit, against the step", refitted),
    ]
    for name in study.ode._estimates:
        draw = partial(_draw_estimates, study, look, name)
        parts.append(Panel(f"The estimate of {name} against the step", draw))
    if (study.costs["curve_error"] > 0).any():
        parts.append(Panel("The error of each order against its cost", partial(_draw_costs, study)))
    return flagged(study.ode, parts)


def _draw_costs(study: StepStudy, axes: Axes) -> None:
    table = study.costs[study.costs["curve_error"] > 0].sort_values("evaluations")
    for order, style, colour in ((1, "o-", COLOURS[0]), (2, "D-", COLOURS[3])):
        own = table[table["order"] == order]
        axes.plot(
            own["evaluations"], own["curve_error"], style, color=colour, label=f"order {order}"
        )
    axes.set(xscale="log", xlabel="evaluations of the rates in a run")
    axes.set(yscale="log", ylabel="error of the curve, over its height")
    axes.tick_params(which="minor", labelbottom=False)
    legend_above(axes)


def _draw_at_fixed(study: StepStudy, look: Appearance, axes: Axes) -> None:
    table = study.table.sort_values("step")
    values = table["objective_at_fixed"].to_numpy()
    axes.plot(table["step"], values, "o-", color=look["color"], label="at fixed parameters")
    _objective_axes(study, axes, values)


def _draw_objectives(study: StepStudy, look: Appearance, axes: Axes) -> None:
    values = study.table["objective"].to_numpy()
    _draw_refits(study, look, axes, values, study.ode.objective)
    _objective_axes(study, axes, np.append(values, study.ode.objective))


def _draw_estimates(study: StepStudy, look: Appearance, name: str, axes: Axes) -> None:
    values = np.array([fit._estimates[name] if fit else math.nan for fit in study.fits])
    exact, error = study.ode._estimates[name], study.ode._errors.get(name, math.nan)
    _draw_refits(study, look, axes, values, exact)
    if math.isfinite(exact + error):
        label = "± 1 SE"
        axes.axhspan(exact - error, exact + error, color=COLOURS[2], alpha=0.15, lw=0, label=label)
    for bound in {fit.params[name] for fit in study.fits if fit and name in fit.at_bounds}:
        axes.axhline(bound, color=COLOURS[1], linewidth=0.8, linestyle="--", zorder=1)
    axes.use_sticky_edges = False
    _label_axes(study, axes, brief(name, 38))


def _draw_refits(
    study: StepStudy, look: Appearance, axes: Axes, values: Floats, ode: float
) -> None:
    sizes = study.table["step"].to_numpy()
    converged = study.table["converged"].to_numpy()
    bounded = np.array([bool(fit and fit.at_bounds) for fit in study.fits])
    order = np.argsort(sizes)
    axes.plot(sizes[order], np.where(converged, values, np.nan)[order], color=look["color"], lw=1)
    kinds = (
        (look["label"], "o", look["color"], converged & ~bounded),
        ("on a bound", "s", COLOURS[1], converged & bounded),
        ("not converged", "x", INK, ~converged & np.isfinite(values)),
    )
    for label, marker, colour, chosen in kinds:
        if chosen.any():
            axes.plot(sizes[chosen], values[chosen], marker, color=colour, label=label)
    label = "ODE" if study.ode.converged else "ODE, not converged"
    axes.axhline(ode, color=COLOURS[2], linewidth=1.2, label=label, zorder=1)


def _objective_axes(study: StepStudy, axes: Axes, values: Floats) -> None:
    known = values[np.isfinite(values)]
    if known.size and 0 < 100 * known.min() < known.max():
        axes.set_yscale("log")
    elif known.size and 1e3 < np.ptp(known) < 1e10:
        axes.yaxis.set_major_formatter("{x:,.0f}")
    _label_axes(study, axes, study.problem._objective.description)


def _label_axes(study: StepStudy, axes: Axes, quantity: str) -> None:
    sizes = list(study.table["step"])
    if study.recommended is not None:
        sizes.append(study.recommended)
        axes.axvline(study.recommended, color=GREY, linestyle=":", label="recommended")
    low, high = min(sizes) / 1.6, max(sizes) * 1.6
    axes.set(xlim=(low, high), xscale="log", xlabel="step", ylabel=quantity)
    axes.xaxis.set_major_locator(LogLocator(subs=(1,) if high > 100 * low else (1, 2, 5)))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.tick_params(which="minor", labelbottom=False)
    legend_above(axes)
