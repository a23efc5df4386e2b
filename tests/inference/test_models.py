import numpy as np
import problems
import pytest
import straight_lines as lines
from scipy import stats
from straight_lines import said

import fitpop as fp

pytestmark = pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning", "error::RuntimeWarning")
DATA = lines.table().eval("y = floor(y)").eval("w = 1 + t")


def with_noise(noise, **params):
    return lines.fit(DATA, observe=[fp.Observe("y", "x", noise)], **params)


def test_niamey_noise_models_have_the_reference_likelihoods(reference_data):
    spread = fp.noise.NegativeBinomial("k")
    fits = {
        "poisson": fp.fit(problems.weekly_incidence(reference_data, fp.noise.Poisson())),
        "spread": fp.fit(problems.weekly_incidence(reference_data, spread, k=fp.Param(5, 0))),
    }
    result = fp.compare_models(fits)
    assert (result.best, result.fit) == ("spread", fits["spread"])
    assert result.table["aic"].tolist() == pytest.approx([2 * 182.48676 + 8, 2 * 706.56233 + 6])
    assert result.table["weight"].tolist() == pytest.approx([1, 0])


@pytest.mark.parametrize("weights", [None, "w"])
def test_least_squares_is_normal_noise_with_one_more_parameter(weights):
    observe = [fp.Observe("y", "x", weights=weights)]
    fits = [lines.fit(DATA, observe=observe, slope=0), lines.fit(DATA, observe=observe)]
    best = fp.compare_models(fits).table.iloc[0]
    w = DATA["w"] if weights else 1.0
    (level, slope), _, squares = lines.regression(DATA, w)
    expected = stats.norm(level + slope * DATA["t"], np.sqrt(squares / 20 / w)).logpdf(DATA["y"])
    assert (best["model"], best["parameters"]) == ("2: line", 3)
    assert best["aic"] == pytest.approx(6 - 2 * expected.sum())
    assert best["aicc"] - best["aic"] == pytest.approx(24 / 16)


def test_densities_compare_and_a_close_call_says_so():
    fits = {
        "squares": lines.fit(DATA),
        "normal": with_noise(fp.noise.Normal("s"), s=fp.Param(1, 0)),
        "log-normal": with_noise(fp.noise.LogNormal("s"), s=fp.Param(1, 0)),
    }
    with pytest.warns(fp.FitpopWarning, match="within 2 in AIC"):
        fp.compare_models([fits["squares"], fits["normal"]])
    result = fp.compare_models(fits)
    aic = result.table.set_index("model")["aic"]
    assert aic["squares"] == pytest.approx(aic["normal"])
    assert result.table["weight"].sum() == pytest.approx(1)
    assert "log-normal" in repr(result)


def test_the_order_of_rows_and_series_and_the_clock_do_not_matter():
    one, other = fp.Observe("y", "x"), fp.Observe("w", "2 * x - 20")
    shuffled = DATA.sample(frac=1, random_state=0)
    fits = [
        lines.fit(DATA, observe=[one, other]),
        lines.fit(shuffled, observe=[other, one], settings={"time": "1950 + 7 * t"}),
    ]
    assert fp.compare_models(fits).table["delta"].max() < 1e-6


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: lines.fit(DATA.iloc[1:]), "score 20 and 19 values"),
        (lambda: lines.fit(DATA.eval("y = y + (t == 3)")), "different values"),
        (lambda: lines.fit(DATA, observe=[fp.Observe("log(y)", "x")]), "LogNormal"),
        (lambda: lines.fit(DATA, observe=[fp.Observe("y", "x")] * 2), r"20 and 20 \+ 20"),
        (lambda: with_noise(fp.noise.Poisson()), "probability.*density"),
        (lambda: lines.fit(DATA, observe=[fp.Observe("y", "x", weights="w")]), "same weights"),
        (lambda: fp.fit(problems.boarding_school(), max_evaluations=2), "'b' has not converged"),
        (lambda: problems.boarding_school(), r"result of fp\.fit"),
    ],
)
def test_what_is_not_comparable_is_refused(make, words):
    with pytest.raises(fp.SettingError, match=words):
        fp.compare_models({"a": lines.fit(DATA), "b": make()})


def test_other_refusals():
    exact = lines.fit(lines.table(sigma=0))
    with pytest.raises(fp.SettingError, match="needs data with noise"):
        fp.compare_models([exact, exact])
    for fits in (exact, [exact], {}):
        with pytest.raises(fp.SettingError, match="two or more"):
            fp.compare_models(fits)


def test_doubts_on_a_step_a_bound_and_few_values():
    steps = fp.compare_models([fp.fit(problems.biweekly(step)) for step in (1, 2)])
    assert said(steps, "judges the step")
    assert said(steps, "AIC counts beta in full")
    few = DATA.iloc[:4].assign(y=[1, 2.2, 2.9, 4.1])
    result = fp.compare_models({"line": lines.fit(few), "level": lines.fit(few, slope=0)})
    assert result.best == "line"
    assert said(result, "prefers 'level'")
