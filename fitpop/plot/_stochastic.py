"""Figures of stochastic runs: paths, bands, extinction times, distributions and leaps."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, LogNorm
from matplotlib.figure import Figure
from matplotlib.typing import ColorType

from fitpop._core.arrays import Floats
from fitpop._core.errors import SettingError, real_number, shorten, whole_number
from fitpop.analysis import (
    Distribution,
    Ensemble,
    Extinction,
    ExtinctionDistribution,
    LeapStudy,
    rank,
)
from fitpop.plot._appearance import Colors, Labels, appearances, colour_map
from fitpop.plot._members import MemberGroups
from fitpop.plot._panels import require
from fitpop.plot._style import COLOURS, GREY, INK, brief, legend_entries, panels, plain
from fitpop.plot._trajectory import TimeCourses, add_legend, label_time, times_or_dates
from fitpop.solvers import Ode, StochasticTrajectory, Trajectory, divide_gaps, simulate

_Stochastic = StochasticTrajectory | Ensemble | Distribution

_TAKES = "This figure takes"
_RUNS = "runs from fp.simulate with a stochastic solver such as fp.Gillespie()"
_DASHED: dict[str, Any] = {"color": INK, "linestyle": "--", "linewidth": 1.2}
_MOST_ROWS = 120


def paths(
    run: StochasticTrajectory,
    states: str | Sequence[str] | None = None,
    *,
    count: int = 20,
    deterministic: bool = True,
    color: Colors = None,
    label: Labels = None,
    ax: Axes | None = None,
) -> Figure:
    """The first `count` runs against time, over the solution of the differential equations.

    `states` may also be expressions such as "E + I".
    """
    require(run, StochasticTrajectory, f"{_TAKES} {_RUNS}")
    keys, count = _quantities(run, states), whole_number("count", count)
    rows = np.arange(min(count, run.members or 1))
    courses = TimeCourses(run, keys, rows, color, label, ax)
    figure, (axes,) = panels(ax=ax)
    courses.draw(axes, linewidth=0.8, alpha=_opacity(len(rows)), drawstyle="steps-post")
    title = f"{len(rows):,} of {run.members or 1:,} runs{courses.unlabelled}"
    _finish(axes, run, keys, deterministic, title)
    return figure


def bands(
    source: _Stochastic,
    states: str | Sequence[str] | None = None,
    *,
    levels: float | Sequence[float] = (0.5, 0.9),
    deterministic: bool = True,
    color: Colors = None,
    label: Labels = None,
    ax: Axes | None = None,
) -> Figure:
    """The median against time, within central bands that hold the shares `levels` of the runs."""
    require(source, _Stochastic, f"{_TAKES} {_RUNS}, an ensemble or a master equation's solution")
    keys = _quantities(source, states)
    shares = sorted(real_number("A level", level) for level in np.atleast_1d(levels).tolist())
    if not shares or shares[0] <= 0 or shares[-1] >= 1:
        raise SettingError(f"levels must lie between 0 and 1, not {shorten(levels)}.")
    medians = [_quantile(source, key, 0.5) for key in keys]
    looks, times = appearances(keys, color, label, ax), times_or_dates(source)
    figure, (axes,) = panels(ax=ax)
    for key, median, look in zip(keys, medians, looks, strict=True):
        for share in shares:
            low, high = (_quantile(source, key, 0.5 + side * share / 2) for side in (-1, 1))
            axes.fill_between(times, low, high, color=look["color"], alpha=0.2, linewidth=0)
        axes.plot(times, median, **look)
    listed = ", ".join(f"{100 * share:g}%" for share in shares)
    _finish(axes, source, keys, deterministic, f"median and central {listed}")
    return figure


def extinction_times(
    found: Extinction,
    exact: ExtinctionDistribution | None = None,
    *,
    color: Colors = None,
    label: Labels = None,
    ax: Axes | None = None,
) -> Figure:
    """A histogram of extinction times, stacked by what went first, under the `exact` density.

    Its area is the share of runs that were not censored.
    """
    require(found, Extinction, f"{_TAKES} the result of fp.analysis.extinction")
    require(
        exact,
        ExtinctionDistribution | None,
        "exact must come from fp.analysis.extinction_distribution",
    )
    ended = np.isfinite(found.times)
    names = [n for n in found.first.categories if n in found.of or (found.first[ended] == n).any()]
    looks = appearances(names, color, label, ax)
    figure, (axes,) = panels(ax=ax)
    edges = _time_bins(found, found.times[ended])
    floor = np.zeros(len(edges) - 1)
    for name, look in zip(names, looks, strict=True):
        if (times := found.times[ended & (found.first == name)]).size:
            top = floor + np.histogram(times, edges)[0] / np.diff(edges) / len(found.times)
            bars = axes.stairs(top, edges, baseline=floor, fill=True, alpha=0.6, **look)
            # The axes start at zero, and still grow with whatever is drawn over them.
            bars.sticky_edges.x.append(0)
            floor = top
    if exact is not None:
        axes.plot(exact.times, exact.density, label="master equation", **_DASHED)
    method = f"step {found.solver._step:g}" if found.solver._step else "exact"
    title = f"{len(found.times):,} runs, {method}"
    if found.censored:
        title += f"; {found.censored:,} outlasted t = {found.until:g}"
        axes.axvline(found.until, color=GREY, linestyle=":", label="end of the runs")
    axes.set(xlabel="time of extinction", ylabel="density", title=title)
    axes.update_datalim([(0, 0)])
    axes.autoscale_view()
    axes.legend(*legend_entries(axes), frameon=False)
    return figure


def distribution(
    source: Distribution | StochasticTrajectory,
    state: str | None = None,
    *,
    color: ColorType | Colormap | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Figure:
    """The probability of each count against time, as a heat map, with the mean.

    `color` and `label` are as for `heat_map`.
    """
    require(
        source,
        Distribution | StochasticTrajectory,
        f"{_TAKES} a master equation's solution or {_RUNS}",
    )
    if state is None and len(source.model.states) > 1:
        raise SettingError(f"Say which state to draw: {', '.join(source.model.states)}.")
    key = source.model.states[0] if state is None else state
    weights: Floats
    values: Floats
    if isinstance(source, Distribution):
        table = source.probabilities(key)
        weights, mean = table.to_numpy(), source.mean(key)
        values = np.broadcast_to(table.columns.to_numpy(float), weights.shape)
    else:
        values = np.atleast_2d(source[key]).T
        weights, mean = np.full(values.shape, 1 / values.shape[1]), values.mean(axis=1)
    faintest, shades = 1e-5, colour_map(color)
    edges = _count_bins(values[weights >= min(faintest, weights.max() / 100)])
    heat = np.array(
        [np.histogram(x, edges, weights=w)[0] for x, w in zip(values, weights, strict=True)]
    )
    figure, (axes,) = panels(ax=ax)
    middles = (source.times[1:] + source.times[:-1]) / 2
    columns = times_or_dates(source, np.concatenate([source.times[:1], middles, source.times[-1:]]))
    shown = np.ma.masked_less(heat.T, faintest)
    scale = LogNorm(min(shown.min(), 0.1), 1)
    mesh = axes.pcolormesh(columns, edges, shown, norm=scale, cmap=shades, rasterized=True)
    figure.colorbar(mesh, ax=axes, label="probability" if label is None else label)
    axes.plot(times_or_dates(source), mean, color=COLOURS[1])
    title = f"{plain(source.model.name)}: distribution and mean"
    axes.set(ylabel=plain(key), title=title)
    label_time(axes, source)
    return figure


def phase_paths(
    run: Trajectory,
    x: str | None = None,
    y: str | None = None,
    *,
    count: int = 3,
    deterministic: bool = True,
    color: Colors = None,
    label: Labels = None,
    ax: Axes | None = None,
) -> Figure:
    """The first `count` runs in the plane of two states, by default the first two."""
    require(run, Trajectory, f"{_TAKES} runs from fp.simulate")
    spare = [state for state in run.states if state not in (x, y)]
    if len(spare) < (x, y).count(None):
        raise SettingError(f"A phase plane needs two states, and {run.model.name} has one.")
    keys = [spare.pop(0) if key is None else key for key in (x, y)]
    across, up = (np.atleast_2d(run[key])[: whole_number("count", count)] for key in keys)
    groups = MemberGroups.of([run], by_start=False, rows=np.arange(len(up)))
    if len(groups.members) > 1 or isinstance(label, str):
        members, looks = [*groups.members.values()], groups.appearances(color, label, ax, "runs")
    else:
        members = list(np.arange(len(up))[:, None])
        looks = appearances([f"run {row}" for row in range(len(up))], color, label, ax)
        looks = [look | {"label": "_unlisted"} if label is None else look for look in looks]
    figure, (axes,) = panels(size=(5.2, 4.4), ax=ax)
    for rows, look in zip(members, looks, strict=True):
        style = {"color": look["color"], "linewidth": 0.7, "alpha": _opacity(len(up))}
        axes.plot(across[rows].T, up[rows].T, **style)[0].set_label(look["label"])
    if deterministic and (curve := _deterministic(run)) is not None:
        axes.plot(curve[keys[0]], curve[keys[1]], color=INK, label="deterministic")
    axes.plot(across[:, 0], up[:, 0], "o", color=INK, label="start")
    axes.plot(across[:, -1], up[:, -1], "x", color=INK, label="end")
    axes.set(xlabel=plain(keys[0]), ylabel=plain(keys[1]), title=plain(run.model.name))
    axes.legend(*legend_entries(axes), loc="upper right")
    return figure


def leap_study(
    study: LeapStudy, *, color: Colors = None, label: Labels = None, ax: Axes | None = None
) -> Figure:
    """The mean at each step, against the exact method's. Both have two Monte Carlo errors.

    A mean that counts censored runs is only a lower bound, and has a mark of its own.
    """
    require(study, LeapStudy, "Expected the result of fp.analysis.leap_study")
    (look,) = appearances([study.model.name], color, label, ax)
    table, colour = study.table.sort_values("step"), look["color"]
    step, mean, error = table["step"], table["mean"], 2 * table["stderr"]
    figure, (axes,) = panels(size=(5.2, 3.8), ax=ax)
    exact, reach = mean.iloc[0], error.iloc[0]
    axes.axhspan(exact - reach, exact + reach, color=colour, alpha=0.15, linewidth=0)
    axes.axhline(exact, color=colour, linestyle="--", linewidth=1)
    axes.plot(step, mean, "o-", markersize=4, **look)
    axes.vlines(step, mean - error, mean + error, color=colour)
    if (censored := table["censored"] > 0).any():
        axes.plot(step[censored], mean[censored], "^", color=INK, label="lower bound: censored")
    axes.use_sticky_edges = False
    axes.set(xlabel="step of tau-leaping (0 is exact)", ylabel=brief(study.quantity))
    axes.set_title("mean ± 2 Monte Carlo errors", fontsize="medium")
    axes.legend(*legend_entries(axes), frameon=False)
    return figure


def _quantities(source: _Stochastic, states: str | Sequence[str] | None) -> list[str]:
    if states is None:
        return list(source.quantities if isinstance(source, Ensemble) else source.model.states)
    keys = [states] if isinstance(states, str) else states
    if not isinstance(keys, Sequence) or not keys:
        raise SettingError(f"states must name a state, or list some, not {shorten(states)}.")
    return list(keys)


def _opacity(lines: int) -> float:
    return min(max(2 / math.sqrt(lines), 0.05), 0.9)


def _quantile(source: _Stochastic, key: str, level: float) -> Floats:
    if isinstance(source, StochasticTrajectory):
        runs = np.atleast_2d(source[key])
        return np.asarray(np.sort(runs, axis=0)[rank(level, len(runs)) - 1])
    return source.quantile(key, level)


def _deterministic(source: _Stochastic | Trajectory) -> Trajectory | None:
    """The ODE's solution, if all runs share their parameters and start."""
    span = source.times if isinstance(source, Distribution) else source._job.times
    times = np.unique(np.linspace(span[0], span[-1], 1001))
    if isinstance(source, Distribution):
        return simulate(source.model, source.params, source.initial, times)
    job = source._job  # It has the run's curves and dates, and its states before any event.
    varied = [job.params, job.initial, *(part for one in job.curves.values() for part in one[:2])]
    if any(np.ptp(rows, axis=0).any() for rows in varied):
        return None
    curves = {name: one.of(slice(1)) for name, one in job.curves.items()}
    first = replace(job, params=job.params[:1], initial=job.initial[:1], curves=curves)
    single = replace(first, times=times, is_ensemble=False, replicates=None, seed=None)
    run: Trajectory = Ode()._simulate(single)
    return run


def _finish(
    axes: Axes, source: _Stochastic, keys: list[str], deterministic: bool, title: str
) -> None:
    if deterministic and (curve := _deterministic(source)) is not None:
        lines = axes.plot(
            times_or_dates(curve), np.transpose([curve[key] for key in keys]), **_DASHED
        )
        lines[0].set_label("deterministic")
    label = plain(keys[0]) if len(keys) == 1 else "count"
    axes.set(ylabel=label, title=f"{plain(source.model.name)}: {title}")
    label_time(axes, source)
    axes.margins(x=0)
    add_legend(axes, beside=False, frameon=False)


def _time_bins(found: Extinction, times: Floats) -> Floats:
    """Edges. A fixed step ends runs only at whole steps, so each bin must hold as many of those."""
    last = times.max() if times.size else found.until
    count = min(max(round(2 * len(times) ** (1 / 3)), 8), 80)
    if found.solver._step is None:
        return np.linspace(0, last, count + 1)
    step = divide_gaps(np.array([0, found.until]), found.solver._step)[1][0]
    steps = max(round(last / step), 1)
    width = max(round(steps / count), 1)
    return np.asarray(step * (0.5 + np.append(np.arange(0, steps, width), steps)))


def _count_bins(values: Floats) -> Floats:
    """Edges for a heat map. For whole numbers, each row holds as many of them."""
    low, high = values.min(), values.max()
    if (values % 1).any():
        return np.histogram_bin_edges(values, 100)
    width = math.ceil((high - low + 1) / _MOST_ROWS)
    return np.asarray(low - 0.5 + width * np.arange((high - low) // width + 2))
