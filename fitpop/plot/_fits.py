"""A problem's data, and the model's curve and residuals beside them."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fitpop._core.arrays import Floats
from fitpop.fitting import Fit, scaled_residuals
from fitpop.likelihood import ABOVE, BELOW, Part, Series
from fitpop.plot._appearance import Appearance, Colors, Labels, appearances
from fitpop.plot._groups import small_multiples
from fitpop.plot._panels import Panel, arrange, require
from fitpop.plot._style import (
    COLOURS,
    GREY,
    INK,
    OwnAxes,
    brief,
    flag_misfit,
    legend_above,
    legend_entries,
    time_axis,
)
from fitpop.problem import Observe, Problem, columns_in, numbers, signed_values, time_label

# More points than this are drawn small and without a line.
_MANY_POINTS = 300
# A curve this many times as high as the data would flatten them on a linear axis.
_LOG_SCALE_RATIO = 20
# Windows are uneven if they differ by more than this share, which calendar months do not.
_UNEVEN = 0.1
_LATE = 2


class Curve(NamedTuple):
    """The model at `params`, with its entry in the legend and Matplotlib's line properties."""

    label: str
    params: Mapping[str, float] | None
    style: Mapping[str, Any]


def data(
    problem: Problem, *, color: Colors = None, label: Labels = None, ax: OwnAxes = None
) -> Figure:
    """Each series as the table has it. One that is a sum of columns is drawn with its terms."""
    require(problem, Problem, "Expected a Problem")
    return arrange(data_panels(problem, color, label, ax), ax)


def start(
    problem: Problem, *, color: Colors = None, label: Labels = None, ax: OwnAxes = None
) -> Figure:
    """The model at the starting guess, over each series."""
    require(problem, Problem, "Expected a Problem")
    return arrange(start_panels(problem, color, label, ax), ax)


def fit(fit: Fit, *, color: Colors = None, label: Labels = None, ax: OwnAxes = None) -> Figure:
    """The fitted curve over each series. One that did not converge is dashed, and says so."""
    require(fit, Fit, "Expected the result of fp.fit")
    return arrange(fit_panels(fit, color, label, ax), ax)


def residuals(
    fit: Fit, *, color: Colors = None, label: Labels = None, ax: OwnAxes = None
) -> Figure:
    """Data less model against time: weighted if the fit is, and in units of its noise if any."""
    require(fit, Fit, "Expected the result of fp.fit")
    return arrange(residual_panels(fit, color, label, ax), ax)


def data_panels(
    problem: Problem, color: Colors = None, label: Labels = None, ax: OwnAxes = None
) -> list[Panel]:
    if problem.groups:
        return small_multiples(problem, lambda _, group: data_panels(group, color, label, ax))
    every = problem._objective.series
    looks = _by_series(every, color, label, ax, INK)
    looks = [look | {"label": None} if label is None else look for look in looks]
    return [
        Panel(f"{series.label} against time", partial(_draw_data, problem, observe, series, look))
        for observe, series, look in zip(problem.observe, every, looks, strict=True)
    ]


def start_panels(
    problem: Problem, color: Colors = None, label: Labels = None, ax: OwnAxes = None
) -> list[Panel]:
    (look,) = appearances(["model at the start"], color, label, ax, COLOURS[1:2])
    guess = Curve(look.pop("label"), None, look | {"linestyle": "--"})
    return curve_panels(problem, [guess], "The model at the starting guess")


def fit_panels(
    fit: Fit, color: Colors = None, label: Labels = None, ax: OwnAxes = None
) -> list[Panel]:
    usual = "predicted from earlier rows" if fit._objective.has_process_noise else "fit"
    (look,) = appearances([usual], color, label, ax, COLOURS if fit.converged else COLOURS[1:2])
    name = look.pop("label")
    style, subject = look | {"linewidth": 2}, "The fitted curve"
    if not fit.converged:
        name = f"{name}: " * (label is not None) + f"not converged ({fit.verdict.status})"
        style, subject = look | {"linestyle": "--"}, "The curve of a fit that did not converge"
    return flagged(fit, curve_panels(fit.problem, [Curve(name, fit.params, style)], subject))


def residual_panels(
    fit: Fit, color: Colors = None, label: Labels = None, ax: OwnAxes = None
) -> list[Panel]:
    if fit.problem.groups:
        return small_multiples(
            fit.problem, lambda part, _: residual_panels(fit._of_part(part), color, label, ax)
        )
    objective = fit.problem._objective
    looks = _by_series(objective.series, color, label, ax, COLOURS[0])
    each = zip(objective.series, scaled_residuals(objective, fit._x), looks, strict=True)
    return [
        Panel(f"Residuals of {one[0].label} against time", partial(_draw_residuals, fit, *one))
        for one in each
    ]


def flagged(fit: Fit, parts: Sequence[Panel]) -> list[Panel]:
    """The panels, under a warning if the model does not describe the data."""

    def draw(part: Panel, axes: Axes) -> None:
        part.draw(axes)
        flag_misfit(axes, fit.describes_data)

    return [part._replace(draw=partial(draw, part)) for part in parts]


def curve_panels(problem: Problem, curves: Sequence[Curve], subject: str) -> list[Panel]:
    """A panel for each series, with `curves` over its data. `subject` names them in words."""
    if problem.groups:
        values = [problem._values(curve.params) for curve in curves]

        def of_group(part: Part, group: Problem) -> list[Panel]:
            own = [c._replace(params=part.own(v)) for c, v in zip(curves, values, strict=True)]
            return curve_panels(group, own, subject)

        return small_multiples(problem, of_group)
    lines = [_lines(problem, curve.params) for curve in curves]

    def draw(index: int, axes: Axes) -> None:
        series = problem._objective.series[index]
        quantity, divisor = _quantity(problem, problem.observe[index], series)
        observed = series.observed / divisor
        times = series.output.shown()
        draw_values(axes, problem, series, observed, _dots(len(times)))
        height = np.abs(observed).max()
        for curve, by_series in zip(curves, lines, strict=True):
            times, values = by_series[index]
            axes.plot(times, values / divisor, label=curve.label, **curve.style)
            if height and (np.abs(values / divisor) > _LOG_SCALE_RATIO * height).any():
                axes.set_yscale("symlog", linthresh=10 ** np.floor(np.log10(height)))
        label_axes(axes, problem, quantity)

    return [
        Panel(f"{subject} over the values of {series.label}", partial(draw, index))
        for index, series in enumerate(problem._objective.series)
    ]


def draw_values(
    axes: Axes, problem: Problem, series: Series, values: Floats, style: dict[str, Any]
) -> None:
    """An incomplete value is open. A censored one is a triangle that points to where it lies."""
    times, objective = series.output.shown(), problem._objective
    is_late = series.output.completeness(objective.named(objective.start)) < 0.98
    sides = np.where(is_late & (series.censored == 0), _LATE, series.censored)
    axes.plot(times[sides == 0], values[sides == 0], label="data", **style)
    kinds = (BELOW, "v", "at most"), (ABOVE, "^", "at least"), (_LATE, "o", "incomplete")
    for side, marker, label in kinds:
        if (rows := sides == side).any():
            look: Any = dict(style, marker=marker, markerfacecolor="none", markeredgewidth=1)
            axes.plot(times[rows], values[rows], label=label, **look)


def label_axes(axes: Axes, problem: Problem, quantity: str) -> None:
    time_axis(axes, time_label(problem), dates=problem._timeline.origin is not None)
    axes.set_ylabel(brief(quantity, 38))
    legend_above(axes)


def _by_series(
    every: Sequence[Series], color: Colors, label: Labels, ax: OwnAxes, default: str
) -> list[Appearance]:
    names = [series.label for series in every]
    looks = appearances(names, color, label, ax, [default])
    for name, look in zip(names, looks, strict=True):
        look["label"] = brief(name) if label is None else look["label"]
    return looks


def _quantity(problem: Problem, observe: Observe, series: Series) -> tuple[str, Floats | float]:
    """What to draw, and what to divide the series by. Counts in uneven windows would zigzag."""
    name = f"increase in {series.label}" if observe.cumulative else series.label
    if series.has_trials and series.output.columns.keys() >= set(series.spreads[0].names):
        return f"{name} / {series.spreads[0].text}", series.spreads[0].evaluate(series.output.given)
    windows = series.output.times - series.output.opens
    if np.ptp(windows) <= _UNEVEN * windows.max():
        return name, 1.0
    unit = "unit of time" if problem._timeline.origin is None else "day"
    return f"per {unit}: {name}" if len(name) > 20 else f"{name} per {unit}", windows


def _lines(problem: Problem, params: Mapping[str, float] | None) -> list[tuple[Any, Floats]]:
    """The times and values of each series' curve. Labels may repeat, so these go by position."""
    curve = problem.curve(params)
    own = [len(o.times) if o.is_by_row else 0 for o in problem._objective.predictor.outputs]
    shared = (len(curve) - sum(own)) // max(own.count(0), 1)
    cuts = np.cumsum([length or shared for length in own])[:-1]
    times, values = (np.split(curve[name].to_numpy(), cuts) for name in ("time", "predicted"))
    return list(zip(times, values, strict=True))


def _draw_data(
    problem: Problem, observe: Observe, series: Series, look: Appearance, axes: Axes
) -> None:
    frame, times = problem.data, problem._timeline.times

    def draw(values: Floats, **style: Any) -> None:
        rows = np.flatnonzero(~np.isnan(values + times))
        rows = rows[np.argsort(times[rows], kind="stable")]
        joined = len(rows) <= _MANY_POINTS and np.diff(times[rows]).all()
        style = _dots(len(rows)) | {"linestyle": "-" if joined else "", "linewidth": 1} | style
        axes.plot(problem._timeline.shown(times[rows]), values[rows], **style)

    total = signed_values(frame, observe.data, "the data")[0]
    columns = columns_in(frame, observe.data, "the data").values()
    terms = {label: numbers(frame, label) for label in columns if len(columns) > 1}
    # The columns of a ratio are in other units than the series, and cannot share its axis.
    if len(terms) < 2 or not np.allclose(sum(terms.values()), total, atol=0, equal_nan=True):
        terms = {}
    for index, (label, values) in enumerate(terms.items()):
        if len(terms) <= len(COLOURS):
            draw(values, color=COLOURS[index], label=brief(label, 24))
        else:
            draw(values, color=GREY, label=None if index else f"{len(terms)} columns")
    draw(total, color=look["color"], label=look["label"] or ("sum" if terms else None))
    quantity = f"running total of {series.label}" if observe.cumulative else series.label
    label_axes(axes, problem, quantity)


def _draw_residuals(fit: Fit, series: Series, scaled: Floats, look: Appearance, axes: Axes) -> None:
    times = series.output.shown()
    axes.axhline(0, color=GREY, linewidth=1, zorder=3)
    label = look["label"] + ("" if fit.converged else ", not converged")
    axes.plot(times, scaled, label=label, **_dots(len(times), look["color"]))
    if len(times) <= _MANY_POINTS:
        axes.vlines(times, 0, scaled, color=look["color"], linewidth=0.8)
    if series.noise is not None:
        band = "±2 standard deviations"
        entry = None if band in legend_entries(axes).labels else band
        axes.axhspan(-2, 2, color=GREY, alpha=0.15, linewidth=0, label=entry)
        quantity = "standardised residual"
    else:
        quantity = "data − model" if series.weights is None else "(data − model) × √weight"
    label_axes(axes, fit.problem, quantity)
    flag_misfit(axes, fit.describes_data)


def _dots(count: int, colour: Any = None) -> dict[str, Any]:
    dots: dict[str, Any] = {"color": INK, "markersize": 5 if count <= 60 else 3, "zorder": 2.5}
    if count > _MANY_POINTS:
        dots = {"color": GREY, "markersize": 1.5, "rasterized": True}
    if colour is not None:
        dots["color"] = colour
    return dots | {"linestyle": "", "marker": "o", "markeredgewidth": 0}
