"""Profiles of several names and of expressions, and what is said to set their ends."""

import math
import pickle

import numpy as np
import pytest
import straight_lines as lines

import fitpop as fp

pytestmark = pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")


@pytest.fixture(scope="module")
def fit():
    return lines.fit(settings={"derived": {"later": "level + 30 * slope"}})


def test_an_expression_has_its_closed_form(fit):
    estimates, inverse, squares = lines.regression(lines.table())
    combination = np.array([1, 20])
    arm = math.sqrt(squares * math.expm1(3.841459 / 20) * (combination @ inverse @ combination))
    expected = combination @ estimates + np.array([-arm, arm])
    for text in ("level + 20 * slope", "later - 10 * slope"):
        assert fp.profile(fit, text).interval() == pytest.approx(expected, abs=1e-4)


def test_several_names_at_once(fit):
    both = fp.profile(fit, ["slope", "1 / slope"])
    low, high = both["slope"].interval()
    assert both[1].interval() == pytest.approx((1 / high, 1 / low), rel=1e-5)
    assert both.table["name"].tolist() == ["slope", "1 / slope"]
    assert both.intervals(0.5)["low"][0] == both[0].interval(0.5).low
    assert repr(pickle.loads(pickle.dumps(both))) == repr(both)
    assert [one.name for one in fp.profile(fit)] == ["level", "slope", "later"]


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("1 / slop", "Did you mean 'slope'"),
        ("2 * x", "Unknown parameter"),
        ("slope +", "quantity to profile"),
        ("1 + 1", "no estimated parameter"),
        ([], "a list of them"),
        (3, "a list of them"),
        (["slope", 3], "Unknown estimate"),
    ],
)
def test_what_cannot_be_profiled_is_refused(fit, name, words):
    with pytest.raises(fp.SettingError, match=words):
        fp.profile(fit, name)


def test_a_factor_of_a_product_has_no_lower_limit():
    fit = lines.fit(initial="a * b", level=None, a=fp.Param(0.5, 0, 1), b=fp.Param(15, 0))
    interval = fp.profile(fit, "a").interval()
    assert (interval.low, interval.ends[0]) == (0, "open")


def test_a_parameter_held_by_its_bound_cuts_off_no_other():
    data = lines.table(slope=-0.3)
    fit = lines.fit(data, slope=fp.Param(1, 0))
    interval = fp.profile(fit, "level").interval()
    assert interval.ends == ("data", "data")
    assert interval == pytest.approx(fp.profile(lines.fit(data, slope=0), "level").interval())
