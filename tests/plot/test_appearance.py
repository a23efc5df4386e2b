"""Colours, labels and users' own axes, and figures in a notebook."""

import inspect
import sys
from dataclasses import replace
from types import SimpleNamespace

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.collections import Collection
from matplotlib.colors import same_color, to_hex
from matplotlib.lines import Line2D
from matplotlib.text import Text

import fitpop as fp
from fitpop import analysis, models, plot

SIR, DEATH = models.sir(), models.death()
pytestmark = pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")


@pytest.fixture(scope="module")
def fit():
    return fp.fit(fp.load_study("boarding-school"))


def runs():
    return fp.simulate(SIR, solver=fp.Gillespie(), replicates=3, seed=1)


def looks(axes):
    return {line.get_label(): to_hex(line.get_color()) for line in axes.lines}


def test_every_figure_takes_a_colour_and_a_label():
    for name in plot.__all__:
        assert {"color", "label"} <= set(inspect.signature(getattr(plot, name)).parameters), name


ARGUMENTS = {
    "trajectory": lambda fit: [fp.simulate(SIR)],
    "paths": lambda fit: [runs()],
    "bands": lambda fit: [runs()],
    "phase_paths": lambda fit: [runs()],
    "extinction_times": lambda fit: [analysis.extinction(DEATH, seed=1)],
    "leap_study": lambda fit: [analysis.leap_study(DEATH, steps=[0.1], replicates=20, seed=1)],
    "profile": lambda fit: [fp.profile(fit, "beta")],
    "forecast": lambda fit: [fp.forecast(fit, until=20, seed=1)],
    **dict.fromkeys(["corner", "traces"], lambda fit: [fp.sample(fit, max_steps=200, seed=1)]),
    "optimizers": lambda fit: [fp.compare_optimizers(fit.problem)],
    "steps": lambda fit: [fp.step_study(replace(fit.problem, solver=fp.RK4(0.5)), [0.5])],
    **dict.fromkeys(["phase_portrait", "phase_pairs", "phase_3d"], lambda fit: [SIR]),
    **dict.fromkeys(["ternary", "explore"], lambda fit: [SIR]),
    **dict.fromkeys(["fit", "residuals", "valley"], lambda fit: [fit]),
    **dict.fromkeys(["data", "start"], lambda fit: [fit.problem]),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", ARGUMENTS)
def test_the_colour_and_the_label_are_drawn(name, fit):
    figure = getattr(plot, name)(*ARGUMENTS[name](fit), color="#123456", label="mine")
    colours = [line.get_color() for line in figure.findobj(Line2D)]
    colours += [patch.get_facecolor() for axes in figure.axes for patch in axes.patches]
    colours += [c for each in figure.findobj(Collection) for c in each.get_edgecolor()]
    assert "#123456" in map(to_hex, colours)
    assert any(text.get_text().startswith("mine") for text in figure.findobj(Text))


def test_one_for_all_a_list_or_a_mapping():
    run = fp.simulate(SIR)
    listed = plot.trajectory(run, color=["r", (0, 1, 0), "b"], label=["a", "b", "c"])
    assert looks(listed.axes[0]) == {"a": "#ff0000", "b": "#00ff00", "c": "#0000ff"}
    mapped = plot.trajectory(run, color={"I": "k"}, label={"I": "ill"})
    assert looks(mapped.axes[0]) == {"S": "#0072b2", "ill": "#000000", "R": "#009e73"}
    alike = plot.trajectory(run, ["S", "I"], color=(1, 0, 0), label="2003")
    assert looks(alike.axes[0]) == {"2003: S": "#ff0000", "2003: I": "#ff0000"}


def test_a_heat_map_takes_a_colour_map_or_a_colour():
    table = analysis.sweep(analysis.peak, SIR, {"beta": [1, 2], "gamma": [0.1, 0.2]})
    axes = plot.heat_map(table, "height", color="magma", label="most ill").axes[0]
    assert (axes.collections[0].cmap.name, axes.get_title()) == ("magma", "most ill")
    shades = plot.distribution(runs(), "I", color="red").axes[0].collections[0].cmap
    assert same_color(shades(1.0), "red")


def test_a_figure_over_another_takes_new_colours_and_leaves_the_scale():
    _, axes = plt.subplots()
    axes.set_yscale("log")
    plot.trajectory(fp.simulate(SIR), "I", ax=axes)
    plot.trajectory(fp.simulate(SIR), "S", ax=axes)
    assert len(set(looks(axes).values())) == 2
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["I", "S"]
    assert (axes.get_yscale(), axes.get_ylabel()) == ("log", "")


def test_two_fits_share_their_panels_and_one_entry_for_the_data():
    fit = fp.fit(fp.load_study("hare-lynx"))
    figure = plot.fit(fit, label="first")
    assert plot.fit(fit, label="second", ax=figure.axes) is figure
    for axes in figure.axes:
        assert [t.get_text() for t in axes.get_legend().get_texts()] == ["data", "first", "second"]
        assert looks(axes)["first"] != looks(axes)["second"]


def test_too_few_axes_are_not_passed_over_in_silence(fit):
    with pytest.warns(fp.FitpopWarning, match="give it 2 Axes, not 1"):
        plot.profile([fp.profile(fit, "beta")] * 2, ax=plt.subplots()[1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"color": "bleu"}, "'bleu' is no colour"),
        ({"color": ["r", "g"]}, "a list of 3"),
        ({"label": {"J": "x"}}, "Unknown name in label 'J'"),
        ({"ax": 3}, "ax must be a Matplotlib Axes"),
    ],
)
def test_a_bad_choice_is_named_and_leaves_no_figure(options, message):
    with pytest.raises(fp.SettingError, match=message):
        plot.trajectory(fp.simulate(SIR), **options)
    assert not plt.get_fignums()


def test_the_leap_study_has_each_mean_and_marks_lower_bounds():
    study = analysis.leap_study(DEATH, steps=[0.5, 0.1], until=5, replicates=200, seed=1)
    axes, table = plot.leap_study(study).axes[0], study.table[::-1]
    drawn = {line.get_label(): line.get_xydata() for line in axes.lines}
    np.testing.assert_array_equal(drawn["death"], table[["step", "mean"]])
    assert len(drawn["lower bound: censored"]) == (table["censored"] > 0).sum() > 0
    bars = [np.ptp(bar[:, 1]) for bar in axes.collections[0].get_segments()]
    np.testing.assert_allclose(bars, 4 * table["sd"] / np.sqrt(200))


def test_in_a_notebook_a_figure_is_closed_only_once_it_is_the_value_of_a_cell(monkeypatch):
    shell = SimpleNamespace(displayhook=SimpleNamespace(msg=None))
    run = fp.simulate(SIR)
    assert not hasattr(plot.trajectory(run), "_repr_mimebundle_")
    monkeypatch.setitem(sys.modules, "IPython", SimpleNamespace(get_ipython=lambda: shell))
    monkeypatch.setattr(plt, "get_backend", lambda: "inline")
    figure = plot.trajectory(run)
    for is_value in (False, True):
        shell.displayhook.msg = {"msg_type": "execute_result"} if is_value else None
        assert figure._repr_mimebundle_(include=None, exclude=None) == {}
        assert plt.fignum_exists(figure.number) != is_value
