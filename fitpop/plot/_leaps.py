"""The answer of tau-leaping against its step."""

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fitpop.analysis import LeapStudy
from fitpop.plot._appearance import Colors, Labels, appearances
from fitpop.plot._panels import require
from fitpop.plot._style import INK, brief, legend_entries, panels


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
