"""What the stochastic figures draw."""

import matplotlib.pyplot as plt
import numpy as np
import pytest
from scipy import stats

import fitpop as fp

DEATH, TIMES = fp.models.death(), np.linspace(0, 3, 7)


@pytest.fixture(scope="module")
def runs():
    return fp.simulate(DEATH, times=TIMES, solver=fp.Gillespie(), replicates=500, seed=1)


def lines_by_label(figure):
    figure.canvas.draw()
    return {line.get_label(): line for line in figure.axes[0].lines}


def test_paths_lie_over_the_deterministic_curve(runs):
    figure = fp.plot.paths(runs, count=4)
    np.testing.assert_array_equal([x.get_ydata() for x in figure.axes[0].lines[:4]], runs["X"][:4])
    t, x = lines_by_label(figure)["deterministic"].get_data()
    np.testing.assert_allclose(x, 25 * np.exp(-t), rtol=1e-5)


def test_runs_with_different_parameters_have_no_one_curve():
    mixed = fp.simulate(DEATH, {"d": [1, 2]}, solver=fp.Gillespie(), seed=1)
    assert "deterministic" not in lines_by_label(fp.plot.paths(mixed))


def test_bands_hold_the_quantiles_of_any_source(runs):
    sampled = np.quantile(runs["X"], [0.1, 0.5, 0.9], axis=0, method="inverted_cdf")
    exact = stats.binom.ppf([[0.1], [0.5], [0.9]], 25, np.exp(-TIMES))
    for source, (low, median, high) in [
        (runs, sampled),
        (fp.analysis.ensemble(DEATH, times=TIMES, replicates=500, seed=1), sampled),
        (fp.analysis.master_equation(DEATH, times=TIMES), exact),
    ]:
        figure = fp.plot.bands(source, levels=0.8)
        np.testing.assert_array_equal(lines_by_label(figure)["X"].get_ydata(), median)
        corners = set(map(tuple, figure.axes[0].collections[0].get_paths()[0].vertices))
        assert corners == {*zip(TIMES, low, strict=True), *zip(TIMES, high, strict=True)}


@pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")
@pytest.mark.parametrize(("step", "taken"), [(0.01, 0.01), (0.3, 5 / 17)])
def test_histogram_bins_fit_the_step_and_leave_room_for_the_censored(step, taken):
    found = fp.analysis.extinction(DEATH, until=5, solver=fp.TauLeap(step), seed=1)
    figure = fp.plot.extinction_times(found, fp.analysis.extinction_distribution(DEATH))
    heights, edges, _ = figure.axes[0].patches[0].get_data()
    np.testing.assert_allclose(edges / taken % 1, 0.5)
    assert heights @ np.diff(edges) == pytest.approx(1 - found.censored / 1000)
    assert f"{found.censored} outlasted" in figure.axes[0].get_title()
    assert "master equation" in lines_by_label(figure)


def test_a_histogram_of_no_extinctions_says_so():
    with pytest.warns(fp.FitpopWarning):
        found = fp.analysis.extinction(DEATH, until=0.01, seed=1)
    assert "1,000 outlasted" in fp.plot.extinction_times(found).axes[0].get_title()


def test_the_heat_map_shows_probabilities(runs):
    exact = stats.binom.pmf(np.arange(26)[:, None], 25, np.exp(-TIMES))
    for source, error in [(fp.analysis.master_equation(DEATH, times=TIMES), 1e-5), (runs, 0.08)]:
        mesh = fp.plot.distribution(source).axes[0].collections[0]
        np.testing.assert_allclose(mesh.get_array().filled(0), exact, atol=error)


def test_phase_paths_follow_the_runs():
    run = fp.simulate(fp.models.sirs(), solver=fp.Gillespie(), replicates=2, seed=1)
    axes = fp.plot.phase_paths(run, y="S", deterministic=False).axes[0]
    np.testing.assert_array_equal(axes.lines[1].get_data(), [run["I"][1], run["S"][1]])
    assert (axes.get_xlabel(), axes.get_ylabel()) == ("I", "S")


def test_figures_refuse_what_they_cannot_draw(runs):
    for draw, message in [
        (lambda: fp.plot.paths(fp.analysis.ensemble(DEATH)), "takes runs from fp.simulate"),
        (lambda: fp.plot.paths(runs, "Y"), "Unknown state"),
        (lambda: fp.plot.bands(runs, levels=[95]), "between 0 and 1"),
        (lambda: fp.plot.extinction_times(runs), "fp.analysis.extinction"),
        (lambda: fp.plot.phase_paths(runs), "needs two states"),
    ]:
        with pytest.raises(fp.SettingError, match=message):
            draw()
    assert not plt.get_fignums()
