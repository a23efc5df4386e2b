"""Profiles, the bootstrap, forecasts and comparisons, with groups, curves and events."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fitpop as fp

pytestmark = pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")
ARRIVALS = fp.Model(flows={"arrival": "-> X: b"})
RATES = {"north": 20, "south": 60, "east": 35}
DATES = pd.date_range("2021-03-01", periods=20)
TABLE = pd.concat(
    pd.DataFrame({"place": place, "date": DATES, "y": np.random.default_rng(b).poisson(b, 20)})
    for place, b in RATES.items()
)
MEANS = TABLE.groupby("place")["y"].mean()


def counted(b, table=TABLE, noise=fp.noise.Poisson(), **more):  # noqa: B008
    observe = fp.Observe("y", "incidence(arrival)", noise, window=1)
    return fp.Problem(
        ARRIVALS, table, time="date", observe=observe, params={"b": b}, initial={"X": 0}, **more
    )


@pytest.fixture(scope="module")
def separate():
    return fp.fit(counted(fp.Param(30, 0, each=True), by="place"))


@pytest.fixture(scope="module")
def refits(separate):
    return fp.bootstrap(separate, 200)


def test_a_groups_profile_is_that_of_its_own_poisson_mean(separate):
    mean = MEANS["south"]
    for end in fp.profile(separate, "b[south]").interval():
        deviance = 40 * (end - mean - mean * np.log(end / mean))
        assert deviance == pytest.approx(stats.chi2.ppf(0.95, 1), abs=0.01)
    with pytest.raises(fp.SettingError, match=r"Name one, such as b\[north\]"):
        fp.profile(separate, "b")
    low, high = fp.profile(separate, "`b[south]` / `b[north]`").interval()
    error = np.sqrt((1 / mean + 1 / MEANS["north"]) / 20)
    assert np.log(high / low) == pytest.approx(2 * 1.96 * error, rel=0.01)


@pytest.mark.parametrize("verb", [fp.profile, fp.bootstrap, fp.sample, fp.forecast])
def test_one_groups_share_is_refused(separate, verb):
    with pytest.raises(fp.SettingError, match="needs the whole fit"):
        verb(separate.group("north"))


def test_each_group_is_forecast_from_its_own_draws(refits):
    result = fp.forecast(refits, times=iter(["2021-03-25"]))
    assert list(result.table.columns[:3]) == ["group", "series", "time"]
    for row in result.table.itertuples():
        mean = MEANS[row.group]
        assert row.high - row.low == pytest.approx(2 * 1.96 * np.sqrt(mean / 20), rel=0.25)
        expected = stats.nbinom.ppf([0.025, 0.975], 20 * mean, 20 / 21)
        np.testing.assert_allclose([row.new_low, row.new_high], expected, atol=2)
    assert result.group("east").table["median"].item() == result.table["median"].iloc[2]
    assert "south" in repr(result)
    assert len(fp.plot.forecast(result).axes) == 3


def test_a_change_is_for_all_groups_or_for_one(refits):
    def medians(change):
        return fp.forecast(refits, times=["2021-03-25"], change=change).table["median"]

    plain = medians(None)
    np.testing.assert_allclose(medians({"b[south]": "b / 2"}) / plain, [1, 0.5, 1])
    np.testing.assert_allclose(medians({"b[east]": "3 * b", "b": "2 * b"}) / plain, [2, 2, 3])
    with pytest.raises(fp.SettingError, match=r"b\[west\]"):
        medians({"b[west]": 1})


def test_least_squares_has_one_sigma_for_all_groups():
    fit = fp.fit(counted(fp.Param(30, each=True), noise=None, by="place"))
    table = fp.forecast(fp.bootstrap(fit, 100), times=["2021-03-25"]).table
    width = 2 * stats.t.ppf(0.975, 57) * np.sqrt(fit.objective / 57 * (1 + 1 / 20))
    np.testing.assert_allclose(table["new_high"] - table["new_low"], width, rtol=0.05)


def test_a_quantity_is_followed_in_each_group(refits):
    result = fp.over_time(refits, "X", times=["2021-03-10"])
    np.testing.assert_allclose(result.table["estimate"], 10 * MEANS[list(RATES)], rtol=1e-4)
    assert result.table["group"].tolist() == list(RATES)
    assert "In group 'south': X is" in repr(result)
    assert len(fp.plot.over_time(result).axes) == 3


def test_quantiles_are_exported_in_the_hubs_columns(refits):
    table = fp.forecast(refits, until="2021-03-23").to_hubverse(target="inc case")
    assert list(table.columns) == [
        "reference_date", "target", "horizon", "location", "target_end_date", "output_type",
        "output_type_id", "value",
    ]  # fmt: skip
    assert (table["reference_date"] == DATES[-1]).all()
    assert ((table["target_end_date"] - DATES[-1]).dt.days == table["horizon"]).all()
    assert len(table) == 3 * 3 * 23
    expected = stats.nbinom.ppf(table["output_type_id"], 20 * MEANS[table["location"]], 20 / 21)
    np.testing.assert_allclose(table["value"], expected, atol=2)


def test_a_hub_gets_dates_without_a_time_of_day():
    stamped = TABLE.assign(date=TABLE["date"] + pd.Timedelta(hours=17))
    draws = fp.bootstrap(fp.fit(counted(fp.Param(5, 0, each=True), stamped, by="place")), 80)
    table = fp.forecast(draws, until="2021-03-22 17:00").to_hubverse()
    assert set(table["reference_date"]) == {DATES[-1]}
    assert set(table["target_end_date"]) == set(pd.to_datetime(["2021-03-21", "2021-03-22"]))
    with pytest.raises(fp.SettingError, match="several in a day"):
        fp.forecast(draws, times=["2021-03-22 05:00", "2021-03-22 17:00"]).to_hubverse()


def test_fits_compare_however_their_values_are_grouped(separate):
    together, pooled = counted(fp.Param(30, 0)), counted(fp.Param(30, 0, each="pooled"), by="place")
    fits = {"separate": separate, "together": fp.fit(together), "pooled": fp.fit(pooled)}
    table = fp.compare_models(fits).table.set_index("model")
    likelihood = stats.poisson.logpmf(TABLE["y"], TABLE["y"].mean()).sum()
    assert table["aic"]["together"] == pytest.approx(2 - 2 * likelihood)
    assert table["parameters"]["pooled"] == 2
    assert "3 groups say little" in fp.profile(fits["pooled"], "b").warnings[-1]
    other = fp.fit(together.replace(data=TABLE.assign(y=TABLE["y"] + 1)))
    with pytest.raises(fp.SettingError, match="hold different values"):
        fp.compare_models([separate, other])


@pytest.mark.slow
def test_a_smooth_curve_in_each_group_has_its_own_band_and_stays_out_of_tables():
    wave = np.exp(np.sin(np.arange(60) / 3))
    table = TABLE.assign(y=np.random.default_rng(1).poisson(100 * wave))
    fit = fp.fit(counted(fp.Smooth(100, each=True), table, by="place"))
    band = fp.over_time(fit, "b", times=DATES - pd.Timedelta(hours=12)).table
    assert np.mean((band["low"] < 100 * wave) & (100 * wave < band["high"])) > 0.85
    with pytest.raises(fp.SettingError, match="nothing to profile"):
        fp.profile(fit)
    with pytest.raises(fp.SettingError, match="b changes in time"):
        fp.profile(fit, "2 * b")
    study = fp.step_study(fit.problem, [0.5, 0.25])
    assert "b[" not in repr(study) + " ".join(study.table.columns)
    assert study.table["shift"].is_monotonic_decreasing


def test_a_forecast_holds_a_covariate_and_runs_later_events():
    model = fp.Model(
        flows={"arrival": "-> X: b * c"}, events={"cull": fp.Event([5.5, 25.5], {"X": "X / 2"})}
    )
    days = np.arange(1, 21.0)
    exact = np.where(days > 5.5, days**2 / 2 - 5.5**2 / 4, days**2 / 2)
    noise = np.random.default_rng(0).normal(0, 0.01, 20)
    problem = fp.Problem(
        model, pd.DataFrame({"day": days, "y": 3 * exact + noise}), time="day", t0=0,
        observe=fp.Observe("y", "X"), initial={"X": 0},
        params={"b": fp.Param(1, 0), "c": fp.Covariate(np.arange(21), np.arange(21))},
    )  # fmt: skip
    result = fp.forecast(fp.bootstrap(fp.fit(problem), 20), times=[25, 30])
    expected = [exact[-1] + 5 * 20, (exact[-1] + 5.5 * 20) / 2 + 4.5 * 20]
    np.testing.assert_allclose(result.table["median"], 3 * np.array(expected), rtol=1e-4)
    assert any("its nearest value is held" in one for one in result.warnings)
