import math
import pickle

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import problems
import pytest
import straight_lines as lines
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats
from straight_lines import quietly, said

import fitpop as fp

pytestmark = pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning", "error::RuntimeWarning")
THRESHOLD = stats.chi2(1).ppf(0.95)


def exact_interval(data, combination, level=0.95, weights=1.0):
    estimates, inverse, squares = lines.regression(data, weights)
    allowed = squares * math.expm1(stats.chi2(1).ppf(level) / len(data))
    arm = math.sqrt(allowed * (combination @ inverse @ combination))
    return combination @ estimates - arm, combination @ estimates + arm


def test_niamey_interval_has_the_reference_digits(reference_data):
    result = fp.profile(fp.fit(problems.weekly(reference_data)), "beta")
    low, high = result.interval(0.95)
    assert (round(low, 5), round(high, 5)) == (0.86764, 0.95217)
    assert result.interval().ends == ("data", "data")
    assert result.better is None
    assert result.warnings == result.fit.misfits


@settings(max_examples=8)
@given(st.integers(0, 999), st.floats(0.2, 0.999), st.sampled_from([1e-6, 1, 1e7]))
def test_a_line_has_its_closed_form_at_any_level_and_scale(seed, level, scale):
    data = lines.table(seed=seed).eval(f"y = y * {scale}")
    fit = lines.fit(
        data,
        level=fp.Param(8 * scale),
        slope=fp.Param(scale),
        settings={"derived": {"later": "level + 30 * slope"}},
    )
    for name, combination in {"level": [1, 0], "slope": [0, 1], "later": [1, 30]}.items():
        low, high = exact_interval(data, np.array(combination), level)
        found = fp.profile(fit, name).interval(level)
        assert found == pytest.approx((low, high), abs=1e-4 * (high - low))


def test_weights_and_an_estimated_sigma_agree_with_the_closed_form():
    data = lines.table().assign(w=lambda rows: 1 / (1 + rows["t"]))
    weighted = lines.fit(data, observe=[fp.Observe("y", "x", weights="w")])
    expected = exact_interval(data, np.array([0, 1]), weights=data["w"])
    assert fp.profile(weighted, "slope").interval() == pytest.approx(expected, abs=1e-5)
    normal = [fp.Observe("y", "x", fp.noise.Normal("sigma"))]
    fit = lines.fit(data, observe=normal, sigma=fp.Param(2, 0))
    expected = exact_interval(data, np.array([0, 1]))
    assert fp.profile(fit, "slope").interval() == pytest.approx(expected, abs=1e-5)
    for end in fp.profile(fit, "sigma").interval():
        ratio = (fit.params["sigma"] / end) ** 2
        assert len(data) * (ratio - 1 - math.log(ratio)) == pytest.approx(THRESHOLD, abs=1e-3)


def test_a_ratio_has_the_interval_of_fieller():
    data = lines.table(slope=0.15)
    fit = lines.fit(data, settings={"derived": {"ratio": "level / slope"}})
    (a, b), inverse, squares = lines.regression(data)
    v = inverse * squares * math.expm1(THRESHOLD / len(data))
    roots = np.sort(np.roots([b * b - v[1, 1], -2 * (a * b - v[0, 1]), a * a - v[0, 0]]))
    assert fp.profile(fit, "ratio").interval() == pytest.approx(tuple(roots), rel=1e-5)


def test_r0_is_a_constrained_profile():
    problem = problems.biweekly()
    fit = fp.fit(problem)
    for end in fp.profile(fit, "R0").interval():

        def squares(gamma, end=end):
            return problem.objective({"beta": end * (gamma + problem.fixed["mu"]), "gamma": gamma})

        least = optimize.minimize_scalar(squares, bounds=(0.4, 0.9), options={"xatol": 1e-9}).fun
        assert 15 * math.log(least / fit.objective) == pytest.approx(THRESHOLD, abs=1e-3)


def test_a_bound_that_cuts_an_interval_is_named():
    data = lines.table()
    low, high = exact_interval(data, np.array([0, 1]))
    bound = high - 0.2 * (high - low)
    fit = lines.fit(data, slope=fp.Param(0.1, 0, bound), settings={"derived": {"d": "2 * slope"}})
    with pytest.warns(fp.FitpopWarning, match="cut off above.*bound of slope"):
        interval = fp.profile(fit, "slope").interval()
    assert interval == pytest.approx((low, bound), abs=1e-5)
    assert interval.ends == ("data", "bound")
    assert "cut off by a bound above" in repr(interval)
    assert pickle.loads(pickle.dumps(interval)).ends == interval.ends
    derived = fp.profile(fit, "d").interval()
    assert derived == pytest.approx((2 * low, 2 * bound), abs=1e-5)
    assert derived.ends == ("data", "bound")
    other = fp.profile(fit, "level")
    assert other.interval().ends == ("bound", "data")
    assert said(other, "bound of slope")


@pytest.mark.parametrize("level", [0.68, 0.9, 0.95, 0.99])
def test_every_level_is_right_where_a_bound_bends_the_profile(reference_data, level):
    problem = problems.weekly(reference_data, step=0.25)
    fit = fp.fit(problem)

    def excess(gamma):
        def squares(beta):
            return problem.objective({"beta": beta, "gamma": gamma})

        inside = optimize.minimize_scalar(
            squares, bounds=(gamma + 0.04, 1), options={"xatol": 1e-9}
        )
        return 31 * math.log(min(inside.fun, squares(1)) / fit.objective) - stats.chi2(1).ppf(level)

    expected = optimize.brentq(excess, fit.params["gamma"], 0.955)
    assert fp.profile(fit, "gamma").interval(level).high == pytest.approx(expected, abs=2e-5)


def test_an_estimate_on_its_bound_has_a_one_sided_interval():
    fit = lines.fit(lines.table(slope=-0.02), slope=fp.Param(1, 0))
    interval = fp.profile(fit, "slope").interval()
    assert interval.low == 0 < interval.high
    assert interval.ends == ("bound", "data")


def test_a_quantity_that_is_infinite_at_the_estimate_still_has_a_lower_limit():
    derived = {"derived": {"wait": "1 / slope", "never": "sqrt(-level)"}}
    fit = lines.fit(lines.table(slope=0.02), slope=fp.Param(1, 0), settings=derived)
    result = fp.profile(fit, "wait")
    assert result.estimate == math.inf
    assert result.interval() == pytest.approx(
        (1 / fp.profile(fit, "slope").interval().high, math.inf), rel=1e-4
    )
    assert result.interval().ends == ("data", "open")
    assert "estimated at inf" in repr(result)
    plt.close(fp.plot.profile(result))
    with pytest.raises(fp.SettingError, match="nowhere to start"):
        fp.profile(fit, "never")


def counts(seed=1, k=None):
    rng, t = np.random.default_rng(seed), np.arange(30.0)
    mean = 20 + t
    return pd.DataFrame({"t": t, "y": rng.poisson(rng.gamma(k, mean / k) if k else mean)})


def negative_binomial(data, **settings):
    observe = [fp.Observe("y", "x", fp.noise.NegativeBinomial("k"))]
    return lines.fit(data, observe=observe, k=fp.Param(5, 0), settings=settings)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_k_is_open_above_for_poisson_counts(seed):
    data = counts(seed)
    fit = negative_binomial(data, derived={"excess": "1 / k"})

    def deviance(**held):
        def score(free):
            values = dict(
                zip([n for n in ("level", "slope", "k") if n not in held], free, strict=True)
            )
            values = values | {"k": math.exp(min(values.get("k", 0), 16))} | held
            mean, k = values["level"] + values["slope"] * data["t"], values["k"]
            return -stats.nbinom.logpmf(data["y"], k, k / (k + mean)).sum()

        start = [20, 1] if "k" in held else [20, 4]
        least = optimize.minimize(score, start, method="Nelder-Mead", options={"fatol": 1e-7}).fun
        return 2 * (least - fit.objective)

    result = fp.profile(fit, "k")
    low, high = result.interval()
    assert (high, result.interval().ends) == (math.inf, ("data", "open"))
    assert said(result, "open above")
    assert deviance(k=low) == pytest.approx(THRESHOLD, abs=2e-3)
    inverse = fp.profile(fit, "excess").interval()
    assert inverse == pytest.approx((0, 1 / low), abs=1e-4 / low)
    assert inverse.ends[0] != "data"
    # Away from the estimate a finite k fits better, even if the fit's k has run off.
    for end in fp.profile(fit, "slope").interval():
        assert deviance(slope=end) == pytest.approx(THRESHOLD, abs=2e-3)


def test_what_the_data_do_not_determine_is_open_and_the_rest_is_not():
    data = lines.table()
    fit = lines.fit(
        data,
        initial="a + b",
        level=None,
        a=fp.Param(1),
        b=fp.Param(2),
        settings={"derived": {"total": "a + b", "gap": "a - b"}},
    )
    for name in ("a", "gap"):
        interval = fp.profile(fit, name).interval()
        assert (interval, interval.remark) == ((-math.inf, math.inf), "open on both sides")
    expected = exact_interval(data, np.array([1, 0]))
    assert fp.profile(fit, "total").interval() == pytest.approx(expected, abs=1e-4)


def test_early_growth_determines_only_the_difference_of_the_rates():
    data = pd.DataFrame({"day": range(6), "cases": [20, 29, 41, 60, 85, 122]})
    fit = fp.fit(
        problems.boarding_school(
            data=data,
            observe=[fp.Observe("cases", "I", fp.noise.Poisson())],
            params={"beta": fp.Param(1, 0, 20), "gamma": fp.Param(0.5, 0, 20), "N": 1e8},
            initial={"S": "N - 20", "I": 20, "R": 0},
            derived={"growth": "beta - gamma"},
        )
    )
    assert fp.profile(fit, "gamma").interval().ends == ("bound", "bound")
    low, high = fp.profile(fit, "growth").interval()
    assert 0.32 < low < math.log(122 / 20) / 5 < high < 0.40


def test_an_end_where_the_model_fails_says_so():
    data = lines.table()
    edge = lines.regression(data)[0][0] - 0.3
    fit = lines.fit(data, initial=f"level + 0 * sqrt(level - {edge})", level=fp.Param(12))
    result = fp.profile(fit, "level")
    assert result.interval().low == pytest.approx(edge, abs=1e-4)
    assert result.interval().ends == ("failure", "data")
    assert said(result, "cannot be fitted further on")


def two_wells(start):
    """The level is even in `a`, and a slight slope tells its two signs apart."""
    return lines.fit(
        lines.table(sigma=0.5),
        observe=[fp.Observe("y", "x + 0.002 * a * (9.5 - t)")],
        initial="9.7 + 0.3 * a^2",
        level=None,
        slope=0.5,
        a=fp.Param(start, -3, 3),
    )


def test_a_better_optimum_is_reported_and_the_interval_is_around_it():
    local, best = two_wells(-1), two_wells(1)
    assert local.converged
    assert local.objective > best.objective
    with pytest.warns(fp.FitpopWarning, match="better optimum.*starts="):
        result = fp.profile(local, "a")
    assert result.better == pytest.approx(best.params, abs=1e-2)
    assert result.interval() == pytest.approx(fp.profile(best, "a").interval(), abs=1e-3)
    assert result.table["deviance"].min() == 0


def test_an_interval_that_spans_two_optima_says_so():
    fit = two_wells(1)
    result = fp.profile(fit, "a")
    low, high = result.interval()
    at_low, at_hump, at_high = (
        20 * math.log(fit.problem.objective({"a": a}) / fit.objective) for a in (low, 0, high)
    )
    assert low < 0 < high
    assert at_hump > THRESHOLD
    assert (at_low, at_high) == pytest.approx((THRESHOLD, THRESHOLD), abs=1e-3)
    assert said(result, "second optimum below")
    assert list(result.table) == ["value", "deviance", "a"]
    assert result.table["value"].is_monotonic_increasing


def test_data_without_noise_give_a_narrow_interval_around_the_truth():
    low, high = fp.profile(lines.fit(lines.table(sigma=0)), "slope").interval()
    assert 0.4999 < low < 0.5 < high < 0.5001


def test_doubts_on_the_noise():
    poisson = [fp.Observe("y", "x", fp.noise.Poisson())]
    assert said(fp.profile(lines.fit(counts(k=2), observe=poisson), "slope"), "times the variance")
    assert not fp.profile(lines.fit(counts(), observe=poisson), "slope").warnings
    wavy = lines.table(40).eval("y = y + 4 * sin(t / 3)")
    fit = lines.fit(wavy)
    assert fp.profile(fit, "slope").warnings == fit.misfits
    assert "run in stretches" in fit.misfits[0]
    coverage = 1 - 2 * stats.t(3).sf(math.sqrt(3 * math.expm1(THRESHOLD / 5)))
    assert said(fp.profile(lines.fit(lines.table(5)), "slope"), f"about {coverage:.0%}")


def test_refusals():
    fit = fp.fit(problems.boarding_school(derived={"half": "N / 2"}))
    cases = {"betta": "Did you mean 'beta'", "N": "fixed at 763", "half": "no estimated parameter"}
    for name, words in cases.items():
        with pytest.raises(fp.SettingError, match=words):
            fp.profile(fit, name)
    with pytest.raises(fp.SettingError, match=r"not converged \(out of budget\)"):
        fp.profile(fp.fit(fit.problem, max_evaluations=2), "beta")
    with pytest.raises(fp.SettingError, match=r"result of fp\.fit"):
        fp.profile(fit.problem, "beta")
    with pytest.raises(fp.SettingError, match="none to measure the noise"):
        fp.profile(lines.fit(lines.table(2)), "slope")
    result = fp.profile(fit, "beta")
    for level in (95, 0, math.nan, "high", 0.99999):
        with pytest.raises(fp.SettingError, match="level"):
            result.interval(level)


def test_the_figure_and_the_summary_show_the_interval():
    fit = negative_binomial(counts())
    results = [quietly(fp.profile, fit, name) for name in ("slope", "k")]
    figure = fp.plot.profile(results)
    figure.canvas.draw()
    span = figure.axes[0].patches[0].get_bbox()
    assert (span.x0, span.x1) == pytest.approx(results[0].interval())
    assert "open above" in figure.axes[1].get_title()
    assert "open above" in repr(results[1])
    plt.close(figure)
    with pytest.raises(fp.SettingError, match=r"fp\.profile"):
        fp.plot.profile(fit)
