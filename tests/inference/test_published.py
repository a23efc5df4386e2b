"""Changing rates on published counts."""

import numpy as np
import pandas as pd
import pytest

import fitpop as fp

pytestmark = pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")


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
