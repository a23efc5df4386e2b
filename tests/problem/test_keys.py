"""Stratum 1, level 1 and group 1 are three things."""

import numpy as np
import pandas as pd
import pytest

import fitpop as fp

pytestmark = pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")

T = np.arange(1.0, 11)
Y = 100 * np.exp(-0.1 * np.minimum(T, 5) - 0.3 * np.maximum(T - 5, 0)) + 0.3 * np.cos(3 * T)


def table(labels):
    return pd.concat([pd.DataFrame({"g": g, "t": T, "y": Y}) for g in labels], ignore_index=True)


def decay(labels, model=None, **params):
    return fp.Problem(
        model or fp.models.death(), table(labels), by="g", time="t", t0=0,
        observe=fp.Observe("y", "X"), params={"X0": fp.Param(90, 0), **params}, initial={"X": "X0"},
    )  # fmt: skip


def stratified(**params):
    return decay(
        [1, 2], fp.Model(strata={"a": [1, 2]}, flows={"out": "X[a] -> : d[a] * X[a]"}), **params
    )


def left(*rates):
    return 90 * sum(np.exp(-rate * T) for rate in rates)


@pytest.mark.parametrize(
    ("given", "first", "second"),
    [
        ({}, (0.1, 0.5), (0.1, 0.5)),
        ({"d[group=1]": [0.2, 0.3]}, (0.2, 0.3), (0.1, 0.5)),
        ({"d[stratum=1]": 0.2}, (0.2, 0.5), (0.2, 0.5)),
        ({"d[1][2]": 0.2}, (0.1, 0.5), (0.2, 0.5)),
    ],
)
def test_strata_and_groups_with_the_same_labels(given, first, second, tmp_path):
    problem = stratified(d=[0.1, 0.5]).replace(params=given)
    loaded = fp.load(fp.save(fp.fit(problem), tmp_path / "fit")).problem
    for one in (problem, problem.replace(title="again"), loaded):
        assert one.predict().predicted.tolist() == pytest.approx([*left(*first), *left(*second)])


def test_a_label_that_could_be_either_is_refused():
    with pytest.raises(fp.SettingError, match=r"d\[stratum=1\] or d\[group=1\]"):
        stratified(d=[0.1, 0.5], **{"d[1]": 0.2})


@pytest.mark.parametrize("curve", [fp.Steps(fp.Param(0.2, 0), [5]), fp.Smooth(0.2)])
@pytest.mark.parametrize("own", [fp.Param(0.2, 0), 0.15])
def test_a_groups_constant_is_no_part_of_the_shared_curve(curve, own, tmp_path):
    right = fp.fit(decay("abc", d=curve, **{"d[b]": own}))
    fit = fp.fit(decay([0, 1, 2], d=curve, **{"d[1]": own}))
    fit = fp.load(fp.save(fit, tmp_path / "fit"))
    renamed = {name.replace("[b]", "[group=1]"): value for name, value in right.params.items()}
    assert fit.params == pytest.approx(renamed)
    assert fit.by_group.to_numpy() == pytest.approx(right.by_group.to_numpy(), nan_ok=True)


@pytest.mark.parametrize("by", ["g", None])
def test_a_level_and_a_time_can_be_fixed(by):
    problem = decay([0, 1], d=fp.Steps(fp.Param(0.2, 0), [fp.Param(4.5)])).replace(by=by)
    fixed = problem.fix(**{"d[1]": 0.3, "d.at[0]": 5})
    assert list(fixed.free) == ["X0", "d[0]"]
    assert fp.fit(fixed).params == pytest.approx({"X0": 100, "d[0]": 0.1}, rel=0.01)


def test_a_coefficient_cannot_be_fixed():
    with pytest.raises(fp.SettingError, match="one coefficient of a curve"):
        decay("ab", d=fp.Smooth(0.2)).fix(**{"d[1]": 0})


def test_a_number_finds_a_label_with_a_leading_zero():
    problem = decay(["01", "06"], d=0.1, **{"X0[6]": 50})
    assert problem.fixed["X0[06]"] == 50
