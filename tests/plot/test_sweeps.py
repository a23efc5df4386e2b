"""Sweeps over one value, differences of heat maps, and portraits that turn."""

import re
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest

import fitpop as fp
from fitpop import analysis

SIR = fp.models.sir()


def drawn(figure, label):
    points = np.vstack(
        [one.get_xydata() for one in figure.axes[0].lines if one.get_label() == label]
    )
    return points[~np.isnan(points).any(axis=1)]


def test_a_bifurcation_diagram_has_each_branch_with_its_stability():
    model = fp.Model(equations={"x": "r * x - x^3"})
    values = np.linspace(-1, 1, 12)
    table = analysis.sweep(analysis.equilibria, model, {"r": values})
    assert table.groupby("r").size().tolist() == [1] * 6 + [3] * 6
    figure = fp.plot.bifurcation(table, "x")
    r, x = drawn(figure, "stable").T
    swept = np.isin(r, values)
    assert np.abs(x[swept]) == pytest.approx(np.sqrt(r[swept].clip(0)), abs=1e-9)
    # No line joins two branches.
    assert np.abs(x) == pytest.approx(np.sqrt(r.clip(0)), abs=0.02)
    r, x = drawn(figure, "unstable").T
    assert (r.min(), r.max(), np.abs(x).max()) == pytest.approx((0, 1, 0))
    assert {one.get_linestyle() for one in figure.axes[0].lines} == {"-", "--"}
    with pytest.raises(fp.SettingError, match="a sweep of equilibria over one name"):
        fp.plot.bifurcation(analysis.sweep(analysis.peak, SIR, {"beta": [1, 2]}), "height")


def test_a_sweep_of_equilibria_has_the_totals_of_stages():
    table = analysis.sweep(analysis.equilibria, fp.models.sirs(2), {"beta": [0.4, 0.8]})
    endemic = table[table["I"] > 0]
    assert endemic["R"].tolist() == pytest.approx([500 / 1.1, 750 / 1.1])


def test_a_sweep_over_the_step_shows_the_order_of_the_scheme():
    steps, exact = [0.02, 0.04, 0.08], analysis.peak(SIR).height
    table = analysis.sweep(analysis.peak, SIR, {"step": steps}, solver=fp.Mickens(1), duration=40)
    assert np.log2((table["height"] - exact).pct_change()[1:] + 1).tolist() == pytest.approx(
        [1, 1], abs=0.03
    )
    axes = fp.plot.sweep(table, "height").axes[0]
    assert axes.lines[0].get_xydata() == pytest.approx(table[["step", "height"]].to_numpy())
    assert (axes.get_title(), axes.get_xscale()) == ("Peak of I in sir", "log")
    assert "end of the duration" in analysis.peak(SIR, solver=fp.Mickens(1), duration=3).reason
    with pytest.raises(fp.SettingError, match="has no step to sweep"):
        analysis.sweep(analysis.peak, SIR, {"step": steps}, solver=fp.Ode())
    with pytest.raises(fp.SettingError, match="a fixed step and a duration"):
        analysis.peak(SIR, solver=fp.Mickens(1))


def test_a_measure_of_ones_own_is_swept_over_the_step_and_a_parameter():
    def left(model, params, initial, solver):
        return {"left": fp.simulate(model, params, initial, [0, 1], solver)["X"][..., -1]}

    over = {"step": [0.25, 0.5], "d": [1, 2]}
    table = analysis.sweep(left, fp.models.death(), over, solver=fp.Mickens(1))
    assert table["left"].tolist() == pytest.approx(
        25 / (1 + table.d * table.step) ** (1 / table.step)
    )
    figure = fp.plot.sweep(table, "left", by="step")
    assert drawn(figure, "step = 0.5") == pytest.approx(table[["d", "left"]][2:].to_numpy())
    with pytest.raises(fp.SettingError, match="by="):
        fp.plot.sweep(table, "left")


def test_a_difference_is_centred_on_zero_and_labelled():
    over = {"a": [1, 2, 3], "b": [0, 10]}
    first, second = (
        analysis.sweep(lambda m, p, i, k=k: {"y": k * p["a"] + p["b"] / k}, fp.models.death(), over)
        for k in (1, 2)
    )
    axes = fp.plot.heat_map(first, "y", minus=second[::-1]).axes[0]
    cells = {text.get_position(): text.get_text() for text in axes.texts}
    assert cells == {(a, b): f"{b / 2 - a:g}" for a in over["a"] for b in over["b"]}
    assert axes.collections[0].get_clim() == (-4, 4)
    assert not fp.plot.heat_map(first, "y").axes[0].texts
    with pytest.raises(fp.SettingError, match="the same a and b"):
        fp.plot.heat_map(first, "y", minus=second.assign(a=second["a"] + 1))


def test_a_portrait_shows_totals_and_derived_quantities():
    figure = fp.plot.phase_portrait(fp.models.sirs(2), states=["S", "R"])
    assert drawn(figure, "stable")[0] == pytest.approx([250, 750 / 1.1])
    model = fp.Model(
        equations={"S": "1 - S * I - S / 4", "I": "S * I - I"}, derived={"R": "4 - S - I"}
    )
    figure = fp.plot.phase_3d(model, {}, {"S": 3, "I": 1}, [0, 50], states=["S", "I", "R"])
    stable = next(one for one in figure.axes[0].lines if one.get_label() == "stable")
    assert np.ravel(stable.get_data_3d()) == pytest.approx([1, 0.75, 2.25])


def test_an_equilibrium_does_not_hide_the_start():
    lines = {one.get_label(): one for one in fp.plot.phase_portrait(fp.models.sirs()).axes[0].lines}
    assert lines["start"].get_zorder() > lines["unstable"].get_zorder()
    assert lines["start"].get_markersize() < lines["unstable"].get_markersize()


def test_a_portrait_turns_in_a_page_that_needs_no_network(monkeypatch):
    run = fp.simulate(fp.models.sirs())
    figure = fp.plot.phase_3d(run, interactive=True, label="<b>$5")
    assert figure.data[0].z == pytest.approx(run["R"])
    assert [one.name for one in figure.data] == ["&lt;b&gt;$5", "start", "unstable", "stable"]
    assert figure.layout.scene.yaxis.title.text == "I"
    assert not re.search(r"<script[^>]* src=", figure.to_html())
    assert len(figure.to_html()) > 1e6
    assert not plt.get_fignums()
    monkeypatch.setitem(sys.modules, "plotly", None)
    with pytest.raises(fp.SettingError, match=r"fitpop\[plotly\]"):
        fp.plot.phase_3d(run, interactive=True)
