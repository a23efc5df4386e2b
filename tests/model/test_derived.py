"""Derived quantities in rates and observations, and models that have no state."""

import pickle

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import fitpop as fp
from fitpop import analysis

HOURS = np.arange(1.0, 25)
WOBBLE = 1 + 0.02 * np.sin(2.3 * HOURS**2)
DERIVED = {"half_life": "log(2) / ke", "conc": "A / V", "ke": "Cl / V"}


def drug(**options):
    return fp.Model(flows={"out": "A ->: Cl * conc"}, derived=DERIVED, **options)


def logistic(t, K, r, t50):
    return K / (1 + np.exp(-r * (t - t50)))


@pytest.fixture(scope="module")
def drug_fit():
    data = pd.DataFrame({"hour": HOURS, "conc": 10 * np.exp(-0.2 * HOURS) * WOBBLE})
    problem = fp.Problem(
        drug(), data, time="hour", observe=[fp.Observe("conc", "conc")], t0=0,
        params={"Cl": fp.Param(1, 0), "V": fp.Param(5, 0)}, initial={"A": 100},
        derived={"days": "half_life / 24", "share": "conc * V / 100"},
    )  # fmt: skip
    return fp.fit(problem)


@pytest.fixture(scope="module")
def growth_fit():
    model = fp.Model(derived={"od": "K / (1 + exp(-r * (t - t50)))", "doubling": "log(2) / r"})
    data = pd.DataFrame({"hour": HOURS, "od": logistic(HOURS, 2, 0.5, 10) + WOBBLE - 1})
    params = {"K": fp.Param(1, 0), "r": fp.Param(1, 0), "t50": fp.Param(8)}
    return fp.fit(
        fp.Problem(model, data, time="hour", observe=fp.Observe("od", "od"), params=params)
    )


@pytest.mark.parametrize("solver", [fp.Ode(), fp.Mickens(0.002, order=2)])
def test_rates_and_runs_use_derived_quantities(solver):
    assert drug().parameters == ("Cl", "V")
    run = fp.simulate(drug(), {"Cl": 2, "V": 10}, {"A": "500 * ke"}, HOURS - 1, solver)
    assert run["conc"] == pytest.approx(10 * np.exp(-0.2 * run.times), rel=1e-5)
    assert run["2 * half_life"] == pytest.approx(10 * np.log(2))
    assert run.to_frame().columns.tolist() == ["t", "A", "conc"]


def test_events_and_analyses_use_them():
    events = {
        "dose": fp.Event("conc < 5", {"A": "A + 5 * V"}),
        "end": fp.Event("3 * half_life", {"A": 99}),
    }
    run = fp.simulate(drug(events=events), {"Cl": 2, "V": 10}, {"A": 100}, [0, 4, 11])
    assert run["conc"][1] == pytest.approx(20 * np.exp(-0.8))
    oral = fp.Model(flows={"in": "G -> A: ka * G", "out": "A ->: k * A"}, derived={"c": "A / V"})
    peak = analysis.peak(oral, {"ka": 2, "k": 1, "V": 5}, {"G": 1, "A": 0}, of="c")
    assert (peak.height, peak.time) == pytest.approx((0.1, np.log(2)))


def test_a_force_of_infection_and_a_total_with_strata():
    flows = {"infection": "S[a] -> I[a]: force[a] * S[a]", "recovery": "I[a] ->: g * I[a]"}
    derived = {"force[a]": "sum(C[a, b] * I[b], b) / N", "N": "sum(S[a] + I[a], a)"}
    model = fp.Model(flows=flows, derived=derived, strata={"a": [0, 1], "b": [0, 1]})
    params = {"C": [[2, 1], [1, 3]], "g": 0.5}
    found = analysis.reproduction_number(model, params, {"S": [30, 70], "I": 0})
    assert pytest.approx(max(np.linalg.eigvals([[1.2, 0.6], [1.4, 4.2]]))) == found.R0


def test_a_fit_gives_those_that_vary_over_time_and_not_as_constants(drug_fit, tmp_path):
    data = drug_fit.problem.data
    curve = lambda t, Cl, V: 100 / V * np.exp(-Cl / V * t)  # noqa: E731
    best, _ = optimize.curve_fit(curve, HOURS, data["conc"], [1, 5])
    assert list(drug_fit.params.values()) == pytest.approx(best, rel=1e-5)
    assert set(drug_fit.derived) == {"half_life", "ke", "days"}
    assert drug_fit.derived["days"] == pytest.approx(np.log(2) * best[1] / best[0] / 24, rel=1e-5)
    loaded = fp.load(fp.save(drug_fit, tmp_path / "fit"))
    band = fp.over_time(loaded, "conc", times=HOURS).table
    assert band["estimate"].to_numpy() == pytest.approx(curve(HOURS, *best), rel=1e-4)
    assert fp.simulate(drug_fit)["share"][0] == pytest.approx(1)
    with pytest.raises(fp.SettingError, match="conc changes in time"):
        fp.profile(drug_fit, "conc")


def test_a_derived_quantity_may_count_a_flow():
    model = fp.Model(flows={"out": "A ->: k * A"}, derived={"seen": "rho * incidence(out)"})
    seen = 50 * -np.diff(np.exp(-0.1 * np.arange(25))) * WOBBLE
    problem = fp.Problem(
        model, pd.DataFrame({"hour": HOURS, "n": seen}), time="hour", initial={"A": 100},
        observe=fp.Observe("n", "seen", window=1), params={"k": fp.Param(0.3), "rho": 0.5},
    )  # fmt: skip
    fit = fp.fit(problem)
    assert fit.params["k"] == pytest.approx(0.1, rel=0.02)
    assert fp.simulate(fit)["seen"][1:] == pytest.approx(seen, rel=0.04)
    assert fp.over_time(fit, "seen").table["estimate"].to_numpy() == pytest.approx(seen, rel=0.04)


def test_a_column_or_a_parameter_keeps_the_name_of_a_quantity_that_is_only_reported():
    sir, rates = fp.models.sir(), {"beta": 0.8, "gamma": 0.2, "N": 1}
    run = fp.simulate(sir, rates | {"R0": 0.3}, {"S": 0.7, "I": 0, "R": "R0"}, [0, 1])
    assert run["R"][0] == 0.3
    start = {"S": "0.9 - R0", "I": 0.1, "R": "R0"}
    assert analysis.sweep(analysis.peak, sir, {"R0": [0.8]}, rates, start)["height"][0] == 0.1
    problem = fp.Problem(
        sir, pd.DataFrame({"t": [0, 1], "y": 0, "R0": 7}), time="t", params=rates,
        observe=fp.Observe("y", "R0 * S"), initial={"S": "1 / R0", "I": 0, "R": 0},
    )  # fmt: skip
    assert problem.predict()["predicted"].tolist() == [7 / 4, 7 / 4]


@pytest.mark.parametrize(
    ("derived", "message"),
    [
        ({"k": "2 * c", "c": "k"}, "cannot depend on itself: [kc] uses [kc] uses"),
        ({"k": "2 * k"}, "k uses k"),
        ({"A": "k"}, "name of a parameter or a state"),
        ({"half": "log(2) / kk"}, "Unknown parameter 'kk'"),
        ({"k": "incidence(out)"}, "belongs in an observation"),
        ({"n": "incidence(in)"}, "Unknown flow 'in'"),
        ({f"a{n}": f"a{n + 1} * a{n + 1}" for n in range(60)}, "over 50,000 terms"),
        ({f"a{n}": f"1 + a{n + 1}" for n in range(3000)}, "100 levels"),
    ],
)
def test_a_faulty_definition_is_refused(derived, message):
    with pytest.raises(fp.ModelError, match=message):
        fp.Model(flows={"out": "A ->: k * A"}, derived=derived)


def test_a_closed_form_is_simulated():
    model = pickle.loads(pickle.dumps(fp.Model(derived={"y": "a * exp(-k * t)"})))
    run = fp.simulate(model, {"a": [1, 2], "k": 0.1}, times=HOURS)
    assert run["y"] == pytest.approx(np.outer([1, 2], np.exp(-0.1 * HOURS)))
    assert run.to_frame()["y"].to_numpy() == pytest.approx(run["y"].ravel())
    assert "1.35726" in repr(run)
    assert len(fp.plot.trajectory(run).axes[0].lines) == 2
    for question in (analysis.peak, analysis.equilibria, analysis.period, analysis.final_size):
        with pytest.raises(fp.FitpopError, match="no states"):
            question(model, {"a": 1, "k": 1})
    with pytest.raises(fp.ModelError, match=r"use fp.Ode\(\)\.$"):
        fp.simulate(model, {"a": 1, "k": 1}, times=HOURS, solver=fp.Gillespie())


def test_a_closed_form_is_fitted_as_scipy_fits_it(growth_fit):
    best, covariance = optimize.curve_fit(logistic, HOURS, growth_fit.problem.data["od"], [1, 1, 8])
    assert list(growth_fit.params.values()) == pytest.approx(best, rel=1e-6)
    assert list(growth_fit.stderr.values()) == pytest.approx(covariance.diagonal() ** 0.5, rel=1e-3)
    assert list(growth_fit.derived) == ["doubling"]


@pytest.mark.slow
def test_a_closed_form_has_every_verb(growth_fit, tmp_path):
    r, error = growth_fit.params["r"], growth_fit.stderr["r"]
    interval = fp.profile(growth_fit, "r").interval()
    assert (interval.low, interval.high) == pytest.approx((r - 2 * error, r + 2 * error), rel=3e-3)
    refits = fp.bootstrap(growth_fit, 80, seed=1)
    assert refits.draws["r"].std() == pytest.approx(error, rel=0.4)
    ahead = fp.forecast(refits, until=30)
    assert ahead.table["median"].iloc[-1] == pytest.approx(2, abs=0.03)
    assert fp.over_time(refits, "od").table["estimate"].iloc[9] == pytest.approx(1, abs=0.02)
    loaded = fp.load(fp.save(growth_fit, tmp_path / "fit"))
    assert loaded.predict().equals(growth_fit.predict())
    page = fp.report.write(tmp_path / "r.html", growth_fit, bootstrap=refits, forecast=ahead)
    assert "K / (1 + exp(-r * (t - t50)))" in page.read_text()
