"""The figures of problems, fits, comparisons and step studies, read back from their artists."""

import dataclasses
import itertools

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import problems
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.integrate import solve_ivp

import fitpop as fp
from fitpop.plot._comparison import Valley
from fitpop.plot._style import time_axis

pytestmark = pytest.mark.filterwarnings("error", "ignore::fitpop.FitpopWarning")

SCHOOL = fp.datasets.load("boarding_school")


@pytest.fixture(scope="module")
def comparison():
    return fp.compare_optimizers(problems.biweekly())


def lines(axes):
    return {line.get_label(): line for line in axes.lines}


def legend(axes):
    return [text.get_text() for text in axes.get_legend().get_texts()]


def sir(beta, gamma, times):
    """The boarding school's S, I and R, by SciPy."""

    def rates(_, y):
        return [-beta * y[0] * y[1] / 763, beta * y[0] * y[1] / 763 - gamma * y[1], gamma * y[1]]

    solved = solve_ivp(rates, (0, 14), [762, 1, 0], rtol=1e-10, atol=1e-10, dense_output=True)
    return solved.sol(times)


def school(*observe, data=SCHOOL, **more_params):
    params = {"beta": fp.Param(1, 0), "gamma": fp.Param(0.5, 0), "N": 763, **more_params}
    return problems.boarding_school(data=data, observe=observe, params=params)


def test_data_shows_the_terms_of_a_sum_and_skips_only_empty_cells():
    drawn = lines(fp.plot.data(problems.biweekly()).axes[0])
    assert list(drawn) == ["district_1", "district_2", "district_3", "sum"]
    assert [len(line.get_xdata()) for line in drawn.values()] == [16, 16, 15, 15]
    assert drawn["district_1"].get_xydata()[4].tolist() == [56, 116]
    assert drawn["sum"].get_xydata()[4].tolist() == [70, 172 + 38 + 4]


def test_the_columns_of_a_ratio_are_not_drawn_on_its_axis():
    problem = school(fp.Observe("in_bed / pupils", "I / N"), data=SCHOOL.assign(pupils=763))
    (line,) = fp.plot.data(problem).axes[0].lines
    assert line.get_ydata() == pytest.approx(SCHOOL["in_bed"] / 763)


def test_rows_out_of_order_are_joined_in_order_and_replicates_not_at_all():
    (line,) = fp.plot.data(problems.boarding_school(data=SCHOOL[::-1])).axes[0].lines
    assert line.get_xdata().tolist() == list(range(1, 15))
    assert line.get_linestyle() == "-"
    (line,) = fp.plot.data(problems.boarding_school(data=pd.concat([SCHOOL] * 2))).axes[0].lines
    assert line.get_linestyle() == "None"


def test_start_and_fit_draw_the_model_at_their_own_parameters():
    problem = problems.boarding_school()
    for figure, label, params in (
        (fp.plot.start(problem), "model at the start", (1, 0.5)),
        (fp.plot.fit(fp.fit(problem)), "fit", (1.663663, 0.444342)),
    ):
        drawn = lines(figure.axes[0])
        times, values = drawn[label].get_data()
        assert values == pytest.approx(sir(*params, times)[1], rel=1e-4)
        assert drawn["data"].get_ydata().tolist() == SCHOOL["in_bed"].tolist()


def test_each_series_has_its_own_curve_even_under_one_label():
    problem = school(
        fp.Observe("in_bed", "I"),
        fp.Observe("in_bed", "incidence(infection)", window=1),
        fp.Observe("in_bed", "R"),
    )
    curves = [lines(axes)["model at the start"].get_data() for axes in fp.plot.start(problem).axes]
    assert curves[0][1] == pytest.approx(sir(1, 0.5, curves[0][0])[1], rel=1e-5)
    assert curves[1][1] == pytest.approx(-np.diff(sir(1, 0.5, np.arange(15))[0]), rel=1e-5)
    assert curves[2][1] == pytest.approx(sir(1, 0.5, curves[2][0])[2], rel=1e-5, abs=1e-6)


def test_counts_in_uneven_windows_are_drawn_as_rates():
    table = pd.DataFrame({"day": [2, 3, 7, 14], "total": [4, 10, 50, 400]})
    problem = school(fp.Observe("total", "incidence(infection)", cumulative=True), data=table)
    assert fp.plot.data(problem).axes[0].get_ylabel() == "running total of total"
    (axes,) = fp.plot.start(problem).axes
    assert axes.get_ylabel() == "increase in total per unit of time"
    assert lines(axes)["data"].get_ydata().tolist() == [2, 6, 10, 50]
    rates = -np.diff(sir(1, 0.5, [0, 2, 3, 7, 14])[0]) / [2, 1, 4, 7]
    assert lines(axes)["model at the start"].get_ydata() == pytest.approx(rates, rel=1e-5)


def test_a_towering_start_does_not_flatten_the_data():
    assert fp.plot.start(problems.biweekly(start=(0.9, 0.1))).axes[0].get_yscale() == "symlog"
    assert fp.plot.start(problems.biweekly()).axes[0].get_yscale() == "linear"


def test_a_fit_that_did_not_converge_says_so_in_every_figure():
    fit = fp.fit(problems.biweekly(), max_evaluations=3)
    short = fp.compare_optimizers(problems.biweekly(), max_evaluations=3)
    for figure in (
        fp.plot.fit(fit),
        fp.plot.residuals(fit),
        fp.plot.valley(fit),
        fp.plot.optimizers(short),
    ):
        assert any("not converged" in entry for entry in legend(figure.axes[0]))
        assert "fit" not in legend(figure.axes[0])


@pytest.mark.parametrize(
    ("options", "standardise"),
    [
        ({}, lambda y, m: y - m),
        ({"weights": "1 / day"}, lambda y, m: (y - m) / np.sqrt(np.arange(1, 15))),
        ({"noise": fp.noise.Normal(20)}, lambda y, m: (y - m) / 20),
        ({"noise": fp.noise.LogNormal(0.3)}, lambda y, m: np.log(y / m) / 0.3),
        ({"noise": fp.noise.Poisson()}, lambda y, m: (y - m) / stats.poisson.std(m)),
        (
            {"noise": fp.noise.NegativeBinomial(4)},
            lambda y, m: (y - m) / stats.nbinom.std(4, 4 / (4 + m)),
        ),
    ],
)
def test_residuals_are_in_units_of_the_noise(options, standardise):
    fit = fp.fit(school(fp.Observe("in_bed", "I", **options)))
    expected = standardise(SCHOOL["in_bed"], sir(*fit.params.values(), SCHOOL["day"])[1])
    drawn = lines(fp.plot.residuals(fit).axes[0])["in_bed"]
    assert drawn.get_ydata() == pytest.approx(expected, abs=1e-3)


def test_dates_stay_dates():
    dated = SCHOOL.assign(day=pd.date_range("1978-01-22", periods=14))
    fit = fp.fit(problems.boarding_school(data=dated, t0=-1))
    for figure in (fp.plot.data(fit.problem), fp.plot.fit(fit), fp.plot.residuals(fit)):
        figure.draw_without_rendering()
        (axes,) = figure.axes
        assert "01\nFeb" in [label.get_text() for label in axes.get_xticklabels()]
        assert axes.xaxis.get_offset_text().get_text() == "1978"


@pytest.mark.parametrize("days", [0.1, 1, 2.9, 6, 14, 27, 48, 88, 91, 200, 400, 1080, 2500, 20_000])
def test_date_labels_never_collide(days):
    figure, axes = plt.subplots(figsize=(5, 3.5))
    began = pd.Timestamp("2020-11-17")
    axes.set_xlim(began, began + pd.Timedelta(days=days))
    time_axis(axes, "date", dates=True)
    figure.draw_without_rendering()
    boxes = [label.get_window_extent() for label in axes.get_xticklabels()]
    assert len(boxes) >= 2
    assert not any(box.overlaps(after) for box, after in itertools.pairwise(boxes))


@settings(max_examples=12)
@given(st.text(alphabet="$\\_^{}%<>&#x \n\x1b", min_size=1, max_size=300))
def test_any_label_is_drawn_as_text(label):
    figure = fp.plot.start(school(fp.Observe("in_bed", "I", label=label)))
    figure.draw_without_rendering()
    assert figure.axes[0].get_position().width > 0.7
    plt.close(figure)


def test_column_names_are_not_formulas_and_are_not_hidden():
    table = SCHOOL.assign(**{"$\\nope$": 1, "_hidden": 2})
    figure = fp.plot.data(school(fp.Observe("`$\\nope$` + _hidden", "I"), data=table))
    figure.draw_without_rendering()
    assert legend(figure.axes[0]) == ["\\$\\nope\\$", " _hidden", "sum"]


def test_optimisers_that_agree_all_stay_visible(comparison):
    curves, progress = fp.plot.optimizers(comparison).axes
    plane = fp.plot.valley(comparison).axes[0]
    for axes in (curves, progress, plane):
        widths = [lines(axes)[name].get_linewidth() for name in comparison.fits]
        assert all(np.diff(widths) < -1)
    for name, fit in comparison.fits.items():
        assert lines(progress)[name].get_xdata().tolist() == fit.path["evaluation"].tolist()
        assert lines(progress)[name].get_ydata()[0] == pytest.approx(49_802_441 - 720_687, abs=2)


def test_paths_run_from_the_start_to_the_minimum(comparison):
    plane, level = fp.plot.valley(comparison).axes[:2]
    for name in comparison.fits:
        path = lines(plane)[name].get_xydata()
        assert path[0].tolist() == [0.79, 0.7]
        assert path[-1] == pytest.approx([0.647109, 0.601591], abs=1e-6)
        assert lines(level)[name].get_xydata()[-1] == pytest.approx([0.647109, 0], abs=1e-6)
    # The close view is far thinner than it is long, and inside the bounds.
    assert np.ptp(level.get_ylim()) < np.ptp(level.get_xlim()) / 5
    assert 0 <= plane.get_xlim()[0] < plane.get_xlim()[1] <= 1


def test_the_valley_is_the_objective_and_its_floor_is_unbroken(comparison):
    problem, best = comparison.problem, comparison.best
    view = Valley(best, [np.array([[0.79, 0.7]])], None)
    for surface in (view.plane(), view.strip()):
        for beta, gamma, value in np.reshape(surface, (3, -1)).T[::97]:
            assert value == pytest.approx(problem.objective({"beta": beta, "gamma": gamma}))
    beta, _, values = view.plane()
    floor = values.min(axis=0)
    for column in np.flatnonzero(np.abs(beta[0] - 0.647109) < 0.04)[::4]:
        held = dataclasses.replace(problem, params={**problem.params, "beta": beta[0, column]})
        assert floor[column] == pytest.approx(fp.fit(held).objective, rel=0.002)


def test_valley_of_one_parameter_and_of_many():
    one = problems.boarding_school(params={"beta": fp.Param(1, 0), "gamma": 0.444342, "N": 763})
    (axes,) = fp.plot.valley(fp.fit(one)).axes
    beta, value = min(axes.lines[0].get_xydata(), key=lambda point: point[1])
    assert (beta, value) == pytest.approx((1.663663, 4209.613), rel=1e-6)

    many = fp.fit(school(fp.Observe("in_bed", "I", fp.noise.Normal("s")), s=fp.Param(30, 0)))
    axes = fp.plot.valley(many).axes[0]
    assert axes.get_xlabel() == "beta\n(other parameters held at the best point)"
    assert axes.get_ylabel() == "gamma"
    assert fp.plot.valley(many, ["s", "beta"]).axes[0].get_ylabel() == "beta"


def test_valley_where_the_data_say_nothing_or_everything():
    flat = fp.fit(problems.biweekly(start=(0.01, 0.9)), max_evaluations=1)
    exact = SCHOOL.assign(in_bed=sir(1.6, 0.4, SCHOOL["day"])[1])
    for fit in (flat, fp.fit(problems.boarding_school(data=exact))):
        figure = fp.plot.valley(fit)
        figure.draw_without_rendering()
        low, high = figure.axes[0].get_xlim()
        assert low <= fit.params["beta"] <= high < 10


def test_steps_marks_bounds_and_the_ode_fit():
    study = fp.step_study(problems.biweekly(), steps=[0.1, 2, 1])
    panels = {axes.get_ylabel(): axes for axes in fp.plot.steps(study).axes}
    *names, errors = panels
    assert names == ["sum of squares", "beta", "gamma", "R0"]
    assert lines(panels[errors])["order 2"].get_xdata().tolist() == [210, 420, 4200]
    drawn = lines(panels["beta"])
    assert drawn["on a bound"].get_xydata().tolist() == [[2, 1]]
    assert drawn["refit"].get_ydata() == pytest.approx([0.647109, 0.848486], abs=1e-6)
    assert drawn["ODE"].get_ydata() == pytest.approx([0.627551] * 2, abs=1e-6)
    (band,) = panels["beta"].patches
    assert band.get_height() == pytest.approx(2 * study.ode.stderr["beta"])
    assert drawn["recommended"].get_xdata()[0] == study.recommended


def test_steps_leaves_out_a_step_that_failed():
    params = {"beta": fp.Param(9, 0), "gamma": fp.Param(3, 0), "N": 763}
    problem = problems.boarding_school(solver=fp.Euler(0.01), params=params)
    study = fp.step_study(problem, steps=[1, 0.01])
    assert study.fits[0] is None
    figure = fp.plot.steps(study)
    figure.draw_without_rendering()
    assert lines(figure.axes[2])["refit"].get_xdata().tolist() == [0.01]


def test_a_hundred_thousand_rows():
    days = np.linspace(0.5, 14, 2_000).repeat(50)
    noise = np.random.default_rng(0).normal(0, 20, len(days))
    table = pd.DataFrame({"day": days, "in_bed": sir(1.6, 0.4, days)[1] + noise})
    fit = fp.fit(problems.boarding_school(data=table))
    drawn = lines(fp.plot.fit(fit).axes[0])
    assert len(drawn["data"].get_xdata()) == 100_000
    assert drawn["data"].get_rasterized()
    assert drawn["fit"].get_zorder() >= drawn["data"].get_zorder()


def test_the_users_axes_are_used():
    figure, axes = plt.subplots()
    assert fp.plot.start(problems.boarding_school(), ax=axes) is figure
    assert "data" in lines(axes)
    with pytest.raises(fp.SettingError, match="2 panels"):
        fp.plot.data(school(fp.Observe("in_bed", "I"), fp.Observe("in_bed", "R")), ax=axes)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda c: fp.plot.fit(c.problem), r"fp\.fit, not a Problem"),
        (lambda c: fp.plot.data(c.best), "Problem, not a Fit"),
        (lambda c: fp.plot.steps(c), r"fp\.step_study, not a Comparison"),
        (lambda c: fp.plot.optimizers(None), "not None"),
        (lambda c: fp.plot.fit(c.best, ax=1), "Axes"),
        (lambda c: fp.plot.valley(c, ["beta", "gama"]), "Did you mean 'gamma'"),
        (lambda c: fp.plot.valley(c, ["beta", "beta"]), "one parameter or two"),
        (lambda c: fp.plot.valley(c, []), "one parameter or two"),
    ],
)
def test_wrong_arguments_are_named(comparison, call, message):
    with pytest.raises(fp.SettingError, match=message):
        call(comparison)


@pytest.mark.slow
def test_a_step_figure_fits_the_axes_of_its_objectives_and_estimates():
    study = fp.step_study(fp.load_study("boarding-school"), steps=[0.1, 0.01])
    figure, axes = plt.subplots(1, 5)
    assert fp.plot.steps(study, ax=axes) is figure
    assert axes[-1].get_ylabel() == "R0"
