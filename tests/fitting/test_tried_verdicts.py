"""Each verdict says no more than the objective bears out."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import problems
import pytest
import straight_lines as lines
from scipy import optimize
from straight_lines import said

import fitpop as fp

pytestmark = pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning", "error::RuntimeWarning")


@dataclass(frozen=True)
class Laplace(fp.noise.Noise):
    scale: str | float

    def log_density(self, observed, mean, scale):
        return -np.abs(observed - mean) / scale - np.log(2 * scale)

    def draw(self, rng, mean, scale):
        return rng.laplace(mean, scale)


def least_absolute(data, slopes=(None, None)):
    """The level, the slope and the sum of absolute residuals, by linear programming."""
    count = len(data)
    rows = np.column_stack([np.ones(count), data["t"], np.eye(count), -np.eye(count)])
    bounds = [(None, None), slopes, *[(0, None)] * (2 * count)]
    best = optimize.linprog([0, 0, *[1] * (2 * count)], A_eq=rows, b_eq=data["y"], bounds=bounds)
    return *best.x[:2], best.fun


@pytest.mark.parametrize(("seed", "upper"), [(0, None), (1, None), (2, 0.4)])
def test_laplace_noise_has_the_minimum_of_a_linear_programme(seed, upper):
    data = lines.table(21, seed)
    observe = [fp.Observe("y", "x", Laplace(1))]
    fit = lines.fit(data, observe=observe, slope=fp.Param(0.1, upper=upper))
    assert fit.converged
    least = least_absolute(data, (None, upper))[2] + 21 * np.log(2)
    assert fit.objective == pytest.approx(least, abs=5e-5)
    if upper is None:  # Fisher's information is that of normal noise with σ = scale.
        errors = np.sqrt(lines.regression(data)[1].diagonal())
        assert list(fit.stderr.values()) == pytest.approx(errors, rel=1e-3)


def test_a_minimum_at_a_corner_has_a_profile():
    data = lines.table(21)
    fit = lines.fit(data, observe=[fp.Observe("y", "x", Laplace(1))])
    for end in fp.profile(fit, "slope").interval():
        deviance = 2 * (least_absolute(data, (end, end))[2] - least_absolute(data)[2])
        assert deviance == pytest.approx(3.8415, abs=0.01)


def test_a_hinge_on_a_data_time_has_converged():
    t = np.arange(20.0)
    y = 10 + np.maximum(t - 9, 0) + 0.1 * (-1) ** t - 0.5 * (t == 9)
    observe = [fp.Observe("y", "x + max(t - knot, 0)")]
    fit = lines.fit(pd.DataFrame({"t": t, "y": y}), observe=observe, slope=0, knot=fp.Param(6.5))
    assert (str(fit.verdict), fit.warnings) == ("converged", ())
    assert fit.params["knot"] == pytest.approx(9, abs=1e-4)
    low, high = fp.profile(fit, "knot").interval()
    assert 2 < (high - low) / fit.stderr["knot"] < 5


def cubic(sigma):
    data = lines.table(30, sigma=sigma).eval("y = y + 0.1 * (t + 40)**2")
    observe = [fp.Observe("y", "x + a * (t + 40)**2")]
    return lines.fit(data, observe=observe, a=fp.Param(1))


def test_a_move_that_hardly_changes_the_fit_does_so():
    fit = cubic(10)
    assert fit.verdict.confounded == ("level", "slope", "a")
    moves = re.findall(r"(\w+) by ([-+][\d.e-]+\d)", fit.warnings[0])
    moved = {name: fit.params[name] + float(move) for name, move in moves}
    assert len(moved) == 3
    assert 30 * np.log(fit.problem.objective(moved) / fit.objective) < 1


def test_the_same_valley_with_little_noise_is_no_doubt():
    fit = cubic(0.01)
    assert all(fit.stderr[name] < 0.02 * abs(value) for name, value in fit.params.items())
    assert str(fit.verdict) == "converged"


@pytest.mark.parametrize(
    ("initial", "named"),
    [("a * b^2", "a * b^2"), ("a + 3 * b", "a + 3 * b"), ("a + b^2", "a combination of them")],
)
def test_only_a_combination_that_stays_the_same_is_named(initial, named):
    fit = lines.fit(initial=initial, level=None, a=fp.Param(2, 0), b=fp.Param(2, 0))
    assert said(fit, f"only {named} is determined")


def test_no_pair_is_said_to_be_determined_among_three():
    terms = {name: fp.Param(3) for name in "abc"}
    fit = lines.fit(initial="a + b + c", level=None, **terms)
    assert fit.verdict.confounded == ("a", "b", "c")
    assert not said(fit, "only")


def test_a_parameter_with_an_effect_but_no_slope_is_not_called_idle():
    data = lines.table().eval("y = y + 8 * (t > 10)")
    observe = [fp.Observe("y", "x + (8 if t > day else 0)")]
    fit = lines.fit(data, observe=observe, day=fp.Param(10.5))
    assert said(fit, "no slope in day")
    assert not said(fit, "hardly changes")


@pytest.mark.parametrize("upper", [None, 1000])
def test_counts_with_no_extra_scatter_are_told_that_poisson_will_do(upper):
    data = lines.table(30, sigma=2).round()
    noise = fp.noise.NegativeBinomial("k")
    fit = lines.fit(data, observe=[fp.Observe("y", "x", noise)], k=fp.Param(5, 0, upper))
    (doubt,) = fit.warnings
    assert "Poisson noise will do" in doubt
    assert not fit.verdict.confounded
    poisson = lines.fit(data, observe=[fp.Observe("y", "x", fp.noise.Poisson())])
    assert poisson.objective < fit.objective + 1e-6


def test_one_value_in_each_series_is_not_held_against_constants():
    counts = {"a": 13, "b": 14, "c": 36, "d": 33}
    observe = [
        fp.Observe(name, f"{share} * x", fp.noise.Poisson()) for share, name in enumerate(counts, 1)
    ]
    fit = lines.fit(pd.DataFrame([counts | {"t": 0}]), observe=observe, slope=0)
    assert fit.converged
    assert fit.params["level"] == pytest.approx(sum(counts.values()) / 10)


def test_a_long_run_of_one_sign_is_a_doubt(reference_data):
    fit = fp.fit(problems.weekly(reference_data))
    assert "15 in a row, of 31, lie below it" in " ".join(fit.misfits)
    assert fit.describes_data


def test_series_that_differ_in_scatter_are_named_and_the_advice_works():
    data = lines.table().assign(z=lines.table(seed=1, sigma=0.05)["y"])
    doubt = lines.fit(data, observe=[fp.Observe(name, "x") for name in "yz"]).misfits[-1]
    assert re.search(r"differ in scatter.* of y are [\d.]+ times as large as those of z", doubt)
    observe = [fp.Observe(name, "x", fp.noise.Normal(f"s_{name}")) for name in "yz"]
    assert not lines.fit(data, observe=observe, s_y=fp.Param(1, 0), s_z=fp.Param(1, 0)).misfits


def test_advice_on_a_failing_start_is_what_would_work():
    observe = [fp.Observe("in_bed", "R", fp.noise.Poisson())]
    with pytest.raises(fp.SolverError, match="earlier t0"):
        fp.fit(problems.boarding_school(observe=observe, t0=None))
    data, observe = lines.table().round(), [fp.Observe("y", "x", fp.noise.Poisson())]
    with pytest.raises(fp.SolverError, match="It runs at") as error:
        lines.fit(data, observe=observe, slope=fp.Param(-1))
    start = re.findall(r"(\w+) = (-?[\d.]*\d)", str(error.value))
    assert lines.fit(data, observe=observe, **{n: fp.Param(float(v)) for n, v in start}).converged


def test_a_doubtful_fit_spends_at_most_three_more_searches():
    fit = lines.fit(slope=fp.Param(0.1, 0, 0.3))
    first = fit.starts[0].evaluations
    assert fit.at_bounds == ("slope",)
    assert first < fit.evaluations <= 4 * first


def test_the_error_at_a_corner_is_that_of_its_flatter_side():
    t = np.arange(12.0)
    y = 10 + np.maximum(t - 9, 0) - 0.5 * (t == 9) + 0.1 * (t == 10)
    observe = [fp.Observe("y", "x + max(t - knot, 0)", fp.noise.Normal(0.3))]
    for start in (6.5, 10.5):
        data, knot = pd.DataFrame({"t": t, "y": y}), fp.Param(start)
        fit = lines.fit(data, observe=observe, level=10, slope=0, knot=knot)
        # Two values respond to a later knot, and three to an earlier one.
        assert fit.stderr["knot"] == pytest.approx(0.3 / np.sqrt(2), rel=1e-3)


@pytest.mark.parametrize("bounds", [(0, 1), (0, None), (0.5, 0.9)])
def test_a_valley_through_zero_is_a_ratio(bounds):
    fit = lines.fit(initial="100 * a / b", level=None, a=fp.Param(0.8, *bounds), b=fp.Param(9, 0))
    assert said(fit, "only a / b is determined")


def test_well_known_rates_are_not_confounded_with_loose_starts():
    model = fp.Model(equations={"X": "r * X * (1 - X / K)"})
    rng, t, parts = np.random.default_rng(0), np.arange(20.0), []
    for name, start in zip("abc", (1.5, 3, 5), strict=True):
        run = fp.simulate(model, {"r": 0.9, "K": 200}, {"X": start}, t)
        parts.append(pd.DataFrame({"g": name, "t": t, "y": rng.normal(run["X"], 25)}))
    params = {"r": fp.Param(0.9, 0), "K": fp.Param(200, 0), "X0": fp.Param(3, 0, each=True)}
    problem = fp.Problem(
        model, pd.concat(parts), by="g", time="t", observe=fp.Observe("y", "X"), params=params,
        initial={"X": "X0"},
    )  # fmt: skip
    fit = fp.fit(problem)
    assert fit.stderr["r"] < 0.2 * fit.params["r"]
    assert "r" not in fit.verdict.confounded
    for doubt in fit.warnings:
        moves = re.findall(r"(\S+) by ([-+][\d.e-]*\d)", doubt)
        assert max((abs(float(by)) / fit.stderr[name] for name, by in moves), default=1) > 0.5


@pytest.mark.parametrize("by", [None, "flask"])
def test_zeros_that_the_model_must_give_say_nothing_of_the_noise(by):
    t, rng = np.arange(-6.0, 14), np.random.default_rng(0)
    y = np.where(t < 0, 0, rng.normal(50 * np.exp(-0.2 * t), 2))
    table = pd.DataFrame({"t": t, "y": y, "absent": 0.0, "flask": np.arange(20) % 2})
    model = fp.Model(
        flows={"a": "A ->: k * A", "b": "B ->: k * B"}, events={"dose": fp.Event(0, {"A": 50})}
    )

    def fitted(table, columns, noise=None, **more):
        observe = [fp.Observe(one, state, noise) for one, state in zip(columns, "AB", strict=False)]
        stated = {"params": {"k": fp.Param(0.3, 0), **more}, "initial": {"A": 0, "B": 0}, "by": by}
        return fp.fit(fp.Problem(model, table, time="t", t0=-6, observe=observe, **stated))

    whole, without = fitted(table, ["y", "absent"]), fitted(table.query("t >= 0"), ["y"])
    assert whole.stderr["k"] == pytest.approx(without.stderr["k"], rel=1e-5)
    assert fp.profile(whole, "k").interval() == pytest.approx(
        fp.profile(without, "k").interval(), rel=1e-5
    )
    normal = fitted(table, ["y", "absent"], fp.noise.Normal("s"), s=fp.Param(1, 0))
    assert any("exactly 0" in doubt and "absent" in doubt for doubt in normal.misfits)
