"""Changing rates on published counts."""

import numpy as np
import pandas as pd
import pytest

import fitpop as fp

pytestmark = pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")


@pytest.mark.slow
def test_italy_is_followed_through_both_waves(reference_data):
    table = pd.read_csv(reference_data / "real" / "italy.csv")
    problem = fp.Problem(
        fp.models.seir(),
        table,
        time="data",
        observe=fp.Observe("nuovi_positivi", "incidence(onset)", fp.noise.NegativeBinomial("k"), 1),
        params={"beta": fp.Smooth(0.4), "I0": fp.Param(300, 0), "k": fp.Param(10, 0)}
        | {"sigma": 1 / 3, "gamma": 1 / 5, "N": 6e7},
        initial={"S": "N - 2 * I0", "E": "I0", "I": "I0", "R": 0},
    )
    fit = fp.fit(problem)
    assert fit.describes_data
    # A week's mean has no effect of the weekday in it.
    days = pd.to_datetime(table["data"])
    counts = pd.Series(table["nuovi_positivi"].to_numpy(), days).rolling(7, center=True).mean()
    curve = pd.Series(fit.predict()["predicted"].to_numpy(), days).rolling(7, center=True).mean()
    assert (curve / counts - 1).abs().max() < 0.25
    assert curve.sum() == pytest.approx(counts.sum(), rel=0.02)

    rt = fp.over_time(fit, "Rt").table.set_index("time")
    falls, rises = rt.index[np.flatnonzero(np.diff(rt["estimate"] > 1))]
    assert abs(falls - counts[:"2020-06"].idxmax()) < pd.Timedelta(days=7)
    assert counts[rises] < 1.25 * counts["2020-05":].min()
    assert (rt["low"]["2020-03-01":"2020-03-15"] > 1).all()
    assert (rt["high"]["2020-04-10":"2020-05-31"] < 1).all()
    assert (rt["low"]["2020-10":] > 1).all()


@pytest.mark.slow
def test_london_is_fitted_with_its_births_and_a_seasonal_rate(reference_data):
    table = pd.read_csv(reference_data / "stochastic" / "london_measles.csv")
    census = pd.read_csv(reference_data / "stochastic" / "london_covariates.csv")
    dates = pd.Timestamp("1950-01-01") + pd.to_timedelta((census["time"] - 1950) * 365.25, "D")
    flows = {
        "birth": "-> S: births",
        "infection": "S -> E: beta * S * I / N",
        "onset": "E -> I: E / 8",
        "recovery": "I ->: I / 5",
    }
    problem = fp.Problem(
        fp.Model(flows=flows),
        table[table["date"] < "1956"],
        time="date",
        observe=fp.Observe("cases", "rho * incidence(recovery)", fp.noise.NegativeBinomial("k"), 7),
        params={
            "beta": fp.Smooth(5, period=365.25),
            "births": fp.Covariate(dates, census["birthrate"] / 365.25),
            "N": fp.Covariate(dates, census["pop"]),
            "rho": fp.Param(0.5, 0, 1),
            "k": fp.Param(5, 0),
            "S0": fp.Param(135_000, 0),
            "I0": fp.Param(60, 0),
        },
        initial={"S": "S0", "E": "1.6 * I0", "I": "I0"},
    )
    fit = fp.fit(problem)
    assert fit.describes_data
    # Nearly every child caught measles, so the share reported is that of cases to births.
    births = census["birthrate"][census["time"].between(1950, 1956)].mean() * 6
    assert fit.params["rho"] == pytest.approx(problem.data["cases"].sum() / births, rel=0.15)
    yearly = fit.predict().groupby(lambda row: table["date"][row][:4])["predicted"].sum()
    assert set(yearly.nlargest(3).index) == {"1951", "1953", "1955"}
    year = pd.date_range("1951-01-01", "1951-12-31")
    beta = fp.over_time(fit, "beta", times=year).table.set_index("time")["estimate"]
    assert beta.idxmin().month in (7, 8, 9)  # The summer holidays.


def test_one_wave_that_ends_is_not_put_down_to_running_out_of_people(reference_data):
    """The likeliest constant rate infects everyone, and no search comes back from there."""
    problem = fp.Problem(
        fp.models.seir(),
        pd.read_csv(reference_data / "real" / "italy.csv")[:113],
        time="data",
        observe=fp.Observe("nuovi_positivi", "incidence(onset)", fp.noise.NegativeBinomial("k"), 1),
        params={"beta": fp.Smooth(0.3), "I0": fp.Param(222, 0), "k": fp.Param(10, 0)}
        | {"sigma": 1 / 3, "gamma": 1 / 5, "N": 6e7},
        initial={"S": "N - 2 * I0", "E": "I0", "I": "I0", "R": 0},
    )
    total = fp.fit(problem).predict()[["observed", "predicted"]].sum()
    assert total["predicted"] == pytest.approx(total["observed"], rel=0.02)
