import gc

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from matplotlib.backend_bases import MouseEvent
from matplotlib.contour import ContourSet
from matplotlib.quiver import Quiver

import fitpop as fp
from fitpop import analysis, models, plot

SIR, SIRS = models.sir(), models.sirs()


def marks(axes, label):
    lines = [line for line in axes.lines if line.get_label() == label]
    return np.vstack([line.get_xydata() for line in lines])


def drawn(axes, kind):
    return [each for each in axes.collections if isinstance(each, kind)]


def test_time_courses_are_those_of_the_run():
    run = fp.simulate(SIR, {"beta": [0.5, 0.8], "gamma": 0.2, "N": 10})
    axes = plot.trajectory(run, ["I", "S + R"]).axes[0]
    np.testing.assert_array_equal(
        [line.get_ydata() for line in axes.lines], [*run["I"], *(run["S"] + run["R"])]
    )
    assert [text.get_text() for text in axes.get_legend().get_texts()] == ["I", "S + R"]


def test_a_name_is_not_read_as_a_formula():
    model = fp.Model(SIR.states, SIR.flows, example=SIR.example, name=r"$\oops$")
    figure = plot.trajectory(fp.simulate(model))
    figure.draw_without_rendering()
    assert figure.axes[0].get_title() == r"\$\oops\$"


def test_a_portrait_has_the_flow_nullclines_starts_and_equilibria():
    starts = {"prey": [2, 0.2], "predator": [1, 0.3]}
    axes = plot.phase_portrait(models.lotka_volterra_logistic(), initial=starts).axes[0]
    np.testing.assert_allclose(marks(axes, "start"), [[2, 1], [0.2, 0.3]])
    np.testing.assert_allclose(marks(axes, "stable"), [[1, 0.8]])
    np.testing.assert_allclose(marks(axes, "unstable")[0], [0, 0])
    prey, predator = (each.get_paths()[0].vertices.T for each in drawn(axes, ContourSet))
    np.testing.assert_allclose(prey[1], 1 - 0.2 * prey[0], atol=0.01)
    np.testing.assert_allclose(predator[0], 1, atol=0.01)
    (flow,) = drawn(axes, Quiver)
    x, y = flow.X, flow.Y
    exact = np.arctan2(y * (x - 1), x * (1 - y - 0.2 * x))
    np.testing.assert_allclose(np.arctan2(flow.V, flow.U), exact, atol=1e-9)


def test_a_conserved_total_gives_each_pair_its_flow():
    panels = plot.phase_pairs(SIRS).axes
    assert [axes.get_xlabel() + axes.get_ylabel() for axes in panels] == ["SI", "SR", "IR"]
    S, R = drawn(panels[1], ContourSet)[1].get_paths()[0].vertices.T
    np.testing.assert_allclose(0.2 * (1000 - S - R), 0.02 * R, atol=0.01)


def test_a_projection_shows_no_flow():
    assert not plot.phase_portrait(models.seir(), states=["S", "I"]).axes[0].collections


def test_a_line_of_equilibria_is_split_at_the_threshold():
    axes = plot.phase_portrait(SIR).axes[0]
    assert 200 < marks(axes, "equilibria")[:, 0].max() <= 250
    assert 250 < marks(axes, "unstable equilibria")[:, 0].min() < 300


def test_a_portrait_of_plain_equations_marks_the_equilibria_near_it():
    pendulum = fp.Model(equations={"x": "v", "v": "-sin(x)"})
    axes = plot.phase_portrait(pendulum, {}, {"x": 3, "v": 0}, [0, 20]).axes[0]
    np.testing.assert_allclose(marks(axes, "undecided"), [[0, 0]], atol=1e-12)
    np.testing.assert_allclose(marks(axes, "unstable")[:, 0], [-np.pi, np.pi])


def test_three_states_in_space_and_in_a_triangle():
    endemic = np.array([250, 750 / 11, 7500 / 11])
    space = plot.phase_3d(SIRS).axes[0]
    (stable,) = [line for line in space.lines if line.get_label() == "stable"]
    np.testing.assert_allclose(np.ravel(stable.get_data_3d()), endemic)
    _, i, r = endemic / 1000
    triangle = plot.ternary(SIRS).axes[0]
    np.testing.assert_allclose(marks(triangle, "stable"), [[r + i / 2, i * np.sqrt(3) / 2]])


@pytest.mark.slow
def test_a_heat_map_leaves_out_what_has_no_answer():
    p, r = np.geomspace(0.05, 1, 4), np.array([0.5, 1, 2])
    table = analysis.sweep(analysis.ringing, models.laser_scaled(), {"p": p, "r": r})
    axes = plot.heat_map(table.sample(frac=1, random_state=0), "linear_decay_time").axes[0]
    r = r[:, None]
    expected = np.where(r**2 < 4 * (r / p - 1), 2 / r, np.nan)
    np.testing.assert_allclose(axes.collections[0].get_array().filled(np.nan), expected)
    assert (axes.get_xlabel(), axes.get_xscale(), axes.get_yscale()) == ("p", "log", "log")
    assert axes.get_legend().get_texts()[0].get_text() == "no answer"


def drag(figure, name, share):
    """Press and release the mouse on a slider, as a person would."""
    x, y = figure.sliders[name].ax.transAxes.transform((share, 0.5))
    for kind in ("button_press_event", "button_release_event"):
        figure.canvas.callbacks.process(kind, MouseEvent(kind, figure.canvas, x, y, button=1))
    return figure.sliders[name].val


@pytest.mark.slow
def test_a_slider_moves_the_curves():
    figure = plot.explore(SIR)
    gc.collect()
    beta, N = drag(figure, "beta", 0.75), drag(figure, "N", 0.9)
    assert (beta, N) == pytest.approx((1.82, 2710), rel=0.01)
    axes, run = figure.axes[0], fp.simulate(SIR, {"beta": beta, "gamma": 0.2, "N": N})
    np.testing.assert_allclose([line.get_ydata() for line in axes.lines], [run[s] for s in "SIR"])
    assert axes.get_ylim()[1] > N
    assert axes.get_title() == f"sir, R0 = {beta / 0.2:.4g}"


def test_a_slider_that_breaks_the_run_says_so_and_recovers():
    figure = plot.explore(SIR, sliders={"gamma": (-1, 1), "I": (0, 100)}, show="I")
    axes = figure.axes[0]
    drag(figure, "gamma", 0.1)
    assert np.isnan(axes.lines[0].get_ydata()).all()
    assert "below zero" in axes.texts[0].get_text()
    drag(figure, "gamma", 0.9)
    assert drag(figure, "I", 0.5) == axes.lines[0].get_ydata()[0]
    assert not axes.texts[0].get_text()


LINE = pd.DataFrame({"beta": [1, 2, 3], "height": [4, 5, 6], "time": [3, 2, 1]})


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plot.trajectory(SIR), "what fp.simulate returns"),
        (lambda: plot.phase_portrait(models.death()), "needs 2 different states"),
        (lambda: plot.phase_portrait(SIR, states=["S", "J"]), "Unknown state 'J'"),
        (lambda: plot.ternary(models.sis()), "needs 3 different states"),
        (lambda: plot.heat_map(LINE, "height"), "over two values"),
        (lambda: plot.heat_map(LINE, "time"), "over two values"),
        (lambda: plot.explore(SIR, sliders={"beta": (1, 2)}), "outside its slider's range"),
        (lambda: plot.explore(SIR, sliders={"bta": (0, 2)}), "Did you mean 'beta'"),
    ],
)
def test_bad_input_is_named_and_leaves_no_figure(draw, message):
    with pytest.raises(fp.SettingError, match=message):
        draw()
    assert not plt.get_fignums()
