import pytest
from problems import biweekly, boarding_school, weekly

import fitpop as fp

pytestmark = pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")


def test_the_comparison_has_a_row_and_a_path_for_each_optimizer():
    comparison = fp.compare_optimizers(biweekly())
    table = comparison.table
    assert table["optimizer"].tolist() == ["l-bfgs-b", "cobyla", "lmfit"]
    assert table["objective"].tolist() == pytest.approx([720_687.11] * 3, rel=1e-6)
    for path in comparison.paths.values():
        assert path[["beta", "gamma"]].iloc[0].tolist() == [0.79, 0.7]
        assert path["objective"].is_monotonic_decreasing
        assert path["beta"].iloc[-1] == pytest.approx(0.647109, rel=1e-5)
    assert "All 3 optimisers reached the minimum" in repr(comparison)


def test_unaided_optimizers_that_fall_short_are_not_called_converged(reference_data):
    comparison = fp.compare_optimizers(weekly(reference_data), precondition=False)
    table = comparison.table.set_index("optimizer")
    assert table.loc["cobyla", "objective"] > 1.001 * 545_163.16
    assert table["converged"].equals(table["objective"] < 1.000001 * 545_163.16)
    assert any("Do not use its estimates" in sentence for sentence in comparison.warnings)


def test_the_step_study_of_the_weekly_table(reference_data):
    study = fp.step_study(weekly(reference_data), steps=[1, 0.01, 0.1, 0.25])
    table = study.table
    assert list(table)[:4] == ["step", "objective", "beta", "gamma"]
    assert table["step"].tolist() == [1, 0.01, 0.1, 0.25]
    expected = [2_492_745.74, 545_816.43, 545_163.16, 544_135.42]
    assert table["objective"].tolist() == pytest.approx(expected, rel=1e-6)
    expected = [31_073_400, 107_848_570, 96_387_460.17, 79_015_282]
    assert table["objective_at_fixed"].tolist() == pytest.approx(expected, rel=1e-7)
    assert table["at_bounds"].tolist() == ["beta", "", "", ""]
    assert study.order == pytest.approx(1, abs=0.05)
    limit = {"beta": 0.869314, "gamma": 0.827280}
    assert study.ode.params == pytest.approx(limit, rel=1e-5)
    assert study.extrapolated == pytest.approx(limit, rel=1e-4)
    assert study.recommended == 0.01
    assert "lowest at step 0.25, but that is not a better fit" in repr(study)


@pytest.mark.parametrize(
    ("step", "beta", "gamma", "least"),
    [
        (1, 1.000301, 0.944881, 541_953.50),
        (0.5, 0.914050, 0.867645, 544_110.61),
        (0.1, 0.872009, 0.829717, 545_744.63),
        (0.05, 0.870038, 0.827935, 545_849.49),
    ],
)
def test_the_weekly_table_at_second_order(reference_data, step, beta, gamma, least):
    fit = fp.fit(weekly(reference_data, upper=5).replace(solver=fp.Mickens(step, order=2)))
    assert fit.params == pytest.approx({"beta": beta, "gamma": gamma}, abs=2e-6)
    assert fit.objective == pytest.approx(least, abs=0.01)


def test_both_orders_of_mickens_are_set_against_their_cost():
    first = fp.step_study(biweekly(), steps=[0.1, 0.05])
    second = fp.step_study(biweekly().replace(solver=fp.Mickens(1, order=2)), steps=[0.1, 0.05])
    assert second.order == pytest.approx(2, abs=0.1)
    assert first.costs.equals(second.costs)
    assert first.costs["evaluations"].tolist() == [2100, 4200, 4200, 8400]
    assert first.costs["curve_error"][2] < first.costs["curve_error"][1] / 5
    assert "At order 2, a step of 0.1 keeps within half a standard error, for 4,200" in repr(first)


def test_the_order_is_stated_in_a_study_file_and_saved(tmp_path):
    bundled = next(fp.datasets.folder().rglob("niamey.toml")).read_text("utf-8")
    (tmp_path / "study.toml").write_text(
        bundled.replace("[solver]", "[solver]\norder = 2"), "utf-8"
    )
    table = fp.datasets.load("niamey_biweekly")
    fit = fp.fit(fp.load_study(tmp_path / "study.toml", data=table))
    fp.save(fit, tmp_path / "fit.json")
    assert fp.load(tmp_path / "fit.json").problem.solver == fp.Mickens(0.1, order=2)


def test_a_step_shorter_than_any_tried_is_recommended_and_is_enough():
    study = fp.step_study(biweekly(), steps=[0.5, 0.25])
    assert study.recommended < 0.25
    shift = fp.fit(biweekly(study.recommended)).params["beta"] - 0.627551
    assert abs(shift) < 0.5 * study.ode.stderr["beta"]


def test_another_scheme_shows_its_own_order():
    study = fp.step_study(boarding_school(solver=fp.RK4(0.1)), steps=[0.25, 0.125])
    assert study.order == pytest.approx(4, abs=0.2)
    assert study.costs.empty


def test_a_step_at_which_the_model_fails_is_a_row_and_not_the_end():
    params = {"beta": fp.Param(4, 3.9), "gamma": fp.Param(0.5, 0), "N": 763}
    study = fp.step_study(boarding_school(solver=fp.Euler(1), params=params), steps=[1, 0.1])
    assert study.table["verdict"][0] == "failed"
    assert study.table["converged"].tolist() == [False, True]
    assert "Step 1 failed" in repr(study)


@pytest.mark.parametrize("steps", [[], [0.1, 0], [-1], 0.1, "0.1"])
def test_steps_must_be_a_list_of_positive_numbers(steps):
    with pytest.raises(fp.SettingError, match="step"):
        fp.step_study(biweekly(), steps)
