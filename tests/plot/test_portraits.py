"""Portraits of any run, solver or array of parameters, and ensembles labelled by what varies."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.colors import to_hex
from matplotlib.contour import ContourSet
from matplotlib.quiver import Quiver
from scipy.integrate import solve_ivp

import fitpop as fp
from fitpop import models, plot

SIR, VITAL = models.sir(), models.sir_demography()
RATES, START = {"beta": 0.8, "gamma": 0.4, "mu": 0.01, "N": 1000}, {"S": 999, "I": 1, "R": 0}


def lines(figure, label):
    return [line for line in figure.axes[0].lines if line.get_label() == label]


def legend(figure):
    shown = figure.axes[0].get_legend() or figure.legends[0]
    return [text.get_text() for text in shown.get_texts()]


def drawn(figure, kind):
    return [each for each in figure.axes[0].collections if isinstance(each, kind)]


def mickens_by_hand(steps):
    phi, points = np.expm1(0.01) / 0.01, [(999.0, 1.0)]
    for _ in range(steps):
        s, i = points[-1]
        s = (s + phi * 10) / (1 + phi * (0.8 * i / 1000 + 0.01))
        points.append((s, (i + phi * 0.8 * s * i / 1000) / (1 + phi * 0.41)))
    return np.array(points)


def test_mickens_beside_the_ode_has_each_of_its_own_steps():
    figure = plot.phase_portrait(VITAL, RATES, START, [0, 300], solver=[fp.Mickens(1), fp.Ode()])
    (scheme,), (exact,) = lines(figure, "Mickens(1)"), lines(figure, "Ode()")
    np.testing.assert_allclose(scheme.get_xydata(), mickens_by_hand(300), rtol=1e-9)
    assert exact.get_ydata().max() > 1.2 * scheme.get_ydata().max()
    keys = ["Mickens(1)", "Ode()", "S′ = 0", "I′ = 0"]
    assert len({to_hex(lines(figure, key)[0].get_color()) for key in keys}) == 4
    assert set(keys) < set(legend(figure))


@pytest.mark.parametrize("method", ["BDF", "Radau"])
def test_a_method_of_scipy_ends_where_it_does_in_scipy(method):
    solvers = [fp.Ode(each, rtol=1e-3, atol=1e-6) for each in ("BDF", "Radau")]
    figure = plot.phase_portrait(models.lotka_volterra_scaled(), times=[0, 20], solver=solvers)
    (line,) = [line for line in figure.axes[0].lines if method in line.get_label()]
    end = solve_ivp(
        lambda t, y: [y[0] - y[0] * y[1], y[0] * y[1] - y[1]], (0, 20), [2, 1], method
    ).y[:, -1]
    np.testing.assert_allclose(line.get_xydata()[-1], end, rtol=1e-6)


@pytest.mark.parametrize("draw", [plot.phase_portrait, plot.phase_pairs])
def test_runs_are_drawn_as_they_are(draw):
    solvers = fp.Mickens(1), fp.Gillespie()
    runs = [
        fp.simulate(VITAL, RATES, START, range(50), solver, **seed)
        for solver, seed in zip(solvers, [{}, {"seed": 1}], strict=True)
    ]
    figure = draw(runs)
    for run in runs:
        (line,) = lines(figure, str(run.solver))
        np.testing.assert_array_equal(line.get_data(), [run["S"], run["I"]])


def test_phase_paths_take_a_deterministic_run():
    figure = plot.phase_paths(fp.simulate(VITAL, RATES, START, range(51), fp.Mickens(1)))
    np.testing.assert_allclose(figure.axes[0].lines[0].get_xydata(), mickens_by_hand(50))


def test_each_value_of_a_parameter_has_its_orbit_and_equilibrium_and_there_is_no_flow():
    figure = plot.phase_portrait(models.lotka_volterra_logistic(), {"p": 1, "q": [0.2, 0.5]})
    for q, mark in zip([0.2, 0.5], lines(figure, "stable"), strict=True):
        np.testing.assert_allclose(mark.get_xydata(), [[1, 1 - q]])
        assert mark.get_color() == lines(figure, f"q = {q}")[0].get_color()
    assert not figure.axes[0].collections
    assert legend(figure).count("stable") == 1


def test_a_portrait_over_another_keeps_both_in_view():
    figure = plot.phase_portrait(VITAL, RATES, START, [0, 300], label="exact")
    axes, top = figure.axes[0], figure.axes[0].get_ylim()[1]
    plot.phase_portrait(fp.simulate(VITAL, RATES, START, range(10), fp.Mickens(1)), ax=axes)
    assert axes.get_ylim()[1] == top
    assert len(drawn(figure, Quiver)) == 1
    assert lines(figure, "exact")[0].get_color() != lines(figure, "Mickens(1)")[0].get_color()


@pytest.mark.parametrize(
    ("model", "params", "shares"),
    [(SIR, {"beta": [0.8, 0.4], "gamma": 0.2, "N": 1000}, [0.25, 0.5]), (VITAL, RATES, [0.5125])],
)
def test_the_triangle_has_the_line_of_peak_prevalence(model, params, shares):
    for line, share in zip(drawn(plot.ternary(model, params), ContourSet), shares, strict=True):
        x, y = line.get_paths()[0].vertices.T
        np.testing.assert_allclose(1 - x - y / np.sqrt(3), share, atol=1e-3)
    assert not drawn(plot.ternary(model, params, peak=False), ContourSet)


def test_a_triangle_whose_sum_changes_has_no_such_line():
    assert not drawn(plot.ternary(models.seir()), ContourSet)
    with pytest.raises(fp.SettingError, match=r"S \+ E \+ I is one constant"):
        plot.ternary(models.seir(), peak="I")


@pytest.mark.parametrize(
    ("params", "initial", "labels"),
    [
        ({"beta": [0.5, 0.50001]}, START, ["beta = 0.5", "beta = 0.50001"]),
        ({"N": [100, 1e4]}, START | {"S": "N - 1"}, ["N = 100", "N = 10,000"]),
        ({}, START | {"I": [1, 20]}, ["I(0) = 1", "I(0) = 20"]),
    ],
)
def test_members_are_labelled_by_what_varies(params, initial, labels):
    run = fp.simulate(VITAL, RATES | params, initial)
    figure = plot.trajectory(run, "I")
    assert legend(figure) == labels
    np.testing.assert_array_equal([lines(figure, x)[0].get_ydata() for x in labels], run["I"])
    assert len({line.get_color() for line in figure.axes[0].lines}) == 2
    several = plot.trajectory(run, ["S", "I"]).axes[0]
    assert len({(line.get_color(), line.get_linestyle()) for line in several.lines}) == 4
    assert [text.get_text() for text in several.artists[0].get_texts()] == labels


def test_many_values_are_graded_in_order_or_named_in_the_title():
    betas = np.random.default_rng(1).permutation(np.linspace(0.5, 1, 11))
    figure = plot.trajectory(fp.simulate(VITAL, RATES | {"beta": betas}, START, range(300)), "I")
    assert legend(figure) == [f"beta = {b:g}" for b in (0.5, 0.6, 0.7, 0.8, 0.9, 1)]
    assert (np.diff([line.get_ydata().max() for line in figure.axes[0].lines]) > 0).all()
    both = fp.simulate(VITAL, RATES | {"beta": betas, "gamma": betas / 3})
    assert plot.trajectory(both, "I").axes[0].get_title().endswith("over beta, gamma")


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda: plot.phase_portrait(fp.simulate(SIR), {"beta": 1}), "has its own params"),
        (lambda: plot.phase_portrait(SIR, solver=fp.Gillespie()), "draws at random"),
        (lambda: plot.phase_portrait(SIR, solver="BDF"), "solver must be one such as"),
        (lambda: plot.ternary([fp.simulate(SIR), fp.simulate(models.sis())]), "same states"),
        (lambda: plot.phase_portrait([]), "a run or a list of runs"),
        (lambda: plot.ternary(SIR, peak="E"), "Unknown state of the triangle"),
    ],
)
def test_bad_input_is_named_and_leaves_no_figure(draw, message):
    with pytest.raises(fp.SettingError, match=message):
        draw()
    assert not plt.get_fignums()
