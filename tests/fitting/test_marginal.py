"""The marginal likelihood, against closed forms and quadrature."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, special, stats
from scipy.interpolate import BSpline

import fitpop as fp

pytestmark = pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")
LINE = fp.Model(equations={"X": "b"})
ARRIVALS = fp.Model(flows={"arrival": "-> X: b"})


def lines(groups=12, seed=0, slopes=0.4):
    """Straight lines with two to four samples each, at uneven times."""
    rng = np.random.default_rng(seed)
    ids = np.repeat(range(groups), rng.integers(2, 5, groups))
    t = np.concatenate([[0.5, 6, 2, 4.5][:count] for count in np.bincount(ids)])
    y = rng.normal(5, 2, groups)[ids] + rng.normal(1, slopes, groups)[ids] * t
    return pd.DataFrame({"id": ids, "t": t, "y": rng.normal(y, 0.5)})


def mixed(table, noise=None, slope="pooled", **more):
    params = {"a": fp.Param(3, each="pooled"), "b": fp.Param(0.5, each=slope)}
    params |= {"s": fp.Param(1, 0)} if noise else {}
    return fp.Problem(
        LINE, table, by="id", time="t", t0=0, observe=fp.Observe("y", "X", noise, **more),
        params=params, initial={"X": "a"},
    )  # fmt: skip


def exact(table, a, b, s, sd_a, sd_b):
    t, same = table["t"].to_numpy(), np.equal.outer(*[table["id"].to_numpy()] * 2)
    covariance = same * (sd_a**2 + sd_b**2 * np.outer(t, t)) + s**2 * np.eye(len(t))
    return stats.multivariate_normal.logpdf(table["y"], a + b * t, covariance)


def best(cost, start):
    return optimize.minimize(cost, start, method="BFGS", jac="3-point", options={"gtol": 1e-7})


def errors(cost, x, step=1e-3):
    moves = step * np.eye(len(x))
    hessian = [
        [cost(x + u + v) - cost(x + u - v) - cost(x - u + v) + cost(x - u - v) for u in moves]
        for v in moves
    ]
    return np.sqrt(np.linalg.inv(np.array(hessian) / (4 * step**2)).diagonal())


@pytest.fixture(scope="module")
def fit():
    return fp.fit(mixed(lines(), fp.noise.Normal("s")))


@pytest.mark.parametrize("noise", [fp.noise.Normal("s"), None], ids=["normal", "least squares"])
@pytest.mark.parametrize("groups", [12, 40], ids=["dense", "sparse"])
def test_a_linear_mixed_model_has_its_closed_form(groups, noise):
    table = lines(groups)
    fit, found = fp.fit(mixed(table, noise)), best(lambda x: -exact(table, *x), [5, 1, 1, 1, 1])
    expected = dict(zip(["a", "b", "s", "sd(a)", "sd(b)"], np.abs(found.x), strict=True))
    stderr = dict(zip(expected, errors(lambda x: -exact(table, *x), found.x), strict=True))
    assert fit.log_likelihood == pytest.approx(-found.fun, abs=1e-4)
    assert fit.aic == pytest.approx(2 * found.fun + 10, abs=1e-3)
    assert f"Marginal negative log-likelihood {-fit.log_likelihood:.8g}" in repr(fit)
    for name in expected.keys() - ({"s"} if noise is None else set()):
        assert {**fit.params, **fit.derived}[name] == pytest.approx(expected[name], rel=1e-3)
        error = {**fit.stderr, **fit.derived_stderr}[name]
        assert error == pytest.approx(stderr[name], rel=0.03)


@pytest.mark.parametrize(("name", "at"), [("b", 1), ("s", 2), ("sd(a)", 3)])
def test_a_profile_is_that_of_the_marginal_likelihood(fit, name, at):
    table = fit.problem.data
    for end in fp.profile(fit, name).interval():
        held = best(lambda x, end=end: -exact(table, *np.insert(x, at, end)), [5, 1, 1, 1])
        assert 2 * (fit.log_likelihood + held.fun) == pytest.approx(3.8415, abs=0.02)


def test_a_saved_fit_keeps_its_spreads_and_its_likelihood(fit, tmp_path):
    fp.save(fit, tmp_path / "fit.fitpop")
    again = fp.load(tmp_path / "fit.fitpop")
    assert (again.derived, again.derived_stderr) == (fit.derived, fit.derived_stderr)
    assert (again.log_likelihood, repr(again)) == (fit.log_likelihood, repr(fit))


@pytest.mark.slow
def test_the_bootstrap_scatters_as_a_balanced_design_does():
    rng, ids = np.random.default_rng(0), np.repeat(range(12), 4)
    table = pd.DataFrame({"id": ids, "t": [1, 2, 3, 4] * 12})
    table["y"] = rng.normal(rng.normal(5, 2, 12)[ids], 0.5)
    fit = fp.fit(mixed(table, fp.noise.Normal("s")).replace(params={"b": 0}))
    draws, s, sd = fp.bootstrap(fit, 150), fit.params["s"], fit.spread["a"]
    found = [draws.draws["a"].std(), draws.draws["s"].std(), draws.derived["sd(a)"].std()]
    expected = [np.sqrt((sd**2 + s**2 / 4) / 12), s / np.sqrt(2 * 36), sd / np.sqrt(2 * 12)]
    np.testing.assert_allclose(found, expected, rtol=0.2)  # Over three standard errors.
    assert draws.draws["s"].median() == pytest.approx(s, rel=0.05)


def test_new_groups_scatter_by_the_spreads(fit):
    t, (a, b, s) = fit.problem.data["t"], (fit.params[name] for name in "abs")
    drawn = np.array([fit.simulate_data(seed, new_groups=True)["y"] for seed in range(300)])
    sds = np.sqrt(s**2 + fit.spread["a"] ** 2 + (fit.spread["b"] * t) ** 2)
    standard = (drawn - (a + b * t).to_numpy()) / sds.to_numpy()
    assert (standard.mean(), standard.std()) == pytest.approx((0, 1), abs=0.06)
    with pytest.raises(fp.SettingError, match='each="pooled"'):
        fp.fit(daily(np.arange(9.0), fp.Param(1))).simulate_data(new_groups=True)


def test_groups_that_do_not_differ_have_a_spread_of_zero_and_say_so():
    table = pd.DataFrame({"id": np.repeat(range(6), 3), "t": [1.0, 2, 3] * 6})
    fit = fp.fit(mixed(table.assign(y=[3, 2.6, 4] * 6), fp.noise.Normal("s"), slope=False))
    assert fit.converged
    assert any("sd(a) is as good as 0" in doubt for doubt in fit.warnings)
    assert fit.params["s"] == pytest.approx(np.std([0.3, -0.6, 0.3]), rel=1e-3)
    low, high = fp.profile(fit, "sd(a)").interval()
    assert low == 0 < 0.05 < high


@settings(max_examples=8, deadline=None)
@given(st.floats(-5, 5))
def test_the_units_of_the_data_do_not_matter(power):
    table, scale = lines(8), 10**power
    plain, scaled = (fp.fit(mixed(table.assign(y=table["y"] * one))) for one in (1, scale))
    assert scaled.spread["a"] == pytest.approx(scale * plain.spread["a"], rel=5e-3)
    shift = len(table) * np.log(scale)
    assert scaled.log_likelihood == pytest.approx(plain.log_likelihood - shift, abs=1e-3)


def censored(y, mean, s):
    return np.where(y <= 15, stats.norm.logcdf(15, mean, s), stats.norm.logpdf(y, mean, s))


NOISES = {
    "negative binomial": (
        fp.noise.NegativeBinomial("s"), {}, lambda rng, m: rng.negative_binomial(8, 8 / (8 + m)),
        lambda y, m, s: stats.nbinom.logpmf(y, s, s / (s + m)),
    ),
    "student": (
        fp.noise.StudentT("s", 5), {}, lambda rng, m: m + 2 * rng.standard_t(5, len(m)),
        lambda y, m, s: stats.t.logpdf(y, 5, m, s),
    ),
    "laplace": (
        fp.noise.Laplace("s"), {}, lambda rng, m: rng.laplace(m, 2), stats.laplace.logpdf,
    ),
    "censored": (
        fp.noise.Normal("s"), {"below": 15}, lambda rng, m: rng.normal(m, 3).clip(15), censored,
    ),
}  # fmt: skip


@pytest.mark.parametrize("kind", NOISES)
def test_every_noise_is_near_quadrature(kind):
    noise, more, draw, density = NOISES[kind]
    rng, ids = np.random.default_rng(1), np.repeat(range(15), 6)
    y = draw(rng, 25 * np.exp(rng.normal(0, 0.4, 15))[ids])
    problem = fp.Problem(
        LINE, pd.DataFrame({"id": ids, "t": np.tile(range(6), 15), "y": y}), by="id", time="t",
        observe=fp.Observe("y", "X", noise, **more), initial={"X": "a"},
        params={"a": fp.Param(9, 0, each="pooled"), "b": 0, "s": fp.Param(5, 0)},
    )  # fmt: skip
    grid = np.linspace(1, 5.5, 901)

    def cost(logs):
        each = density(y.reshape(15, 6, 1), np.exp(grid), np.exp(logs[1])).sum(axis=1)
        each += stats.norm.logpdf(grid, logs[0], np.exp(logs[2])) + np.log(grid[1] - grid[0])
        return -special.logsumexp(each, axis=1).sum()

    fit, found = fp.fit(problem), best(cost, [3, 1, -1])
    assert fit.converged
    logs = np.log([fit.params["a"], fit.params["s"], fit.spread["a"]])
    assert np.all(np.abs(logs - found.x) < 0.3 * errors(cost, found.x))
    assert fit.log_likelihood == pytest.approx(-found.fun, abs=2.5 if kind == "laplace" else 1)


def test_a_rounded_corner_keeps_the_scale_of_laplace_noise():
    noise, z = fp.noise.Laplace(1)._for_marginal(), np.linspace(-30, 30, 60001)
    slopes, weights = noise._slopes(z, 0 * z, 1.0), stats.laplace.pdf(z) * 1e-3
    assert np.exp(noise.log_density(z, 0 * z, 1.0)).sum() * 1e-3 == pytest.approx(1)
    assert slopes.by_spread @ weights == pytest.approx(0, abs=1e-3)
    assert slopes.mean_information == pytest.approx(-np.gradient(slopes.by_mean, z), abs=1e-4)


def test_theophylline_agrees_with_quadrature(reference_data):
    own = {"ka": fp.Param(1, 0, each="pooled"), "Cl": fp.Param(0.05, 0, each="pooled")}
    problem = fp.Problem(
        fp.Model(flows={"absorption": "G -> A: ka * G", "clearance": "A -> : ke * A"}),
        fp.read_table(reference_data / "theophylline.csv"), by="Subject", time="Time", t0=0,
        observe=fp.Observe("conc", "A * ke / Cl", fp.noise.Normal("s")),
        params=own | {"ke": fp.Param(0.1, 0), "s": fp.Param(1, 0), "D": "Dose"},
        initial={"G": "D", "A": 0},
    )  # fmt: skip
    fit = fp.fit(problem)
    found = fit.spread["ka"], fit.spread["Cl"], fit.params["s"]
    assert found == pytest.approx((0.6592, 0.1675, 0.7082), rel=0.01)
    assert fit.log_likelihood == pytest.approx(-176.992, abs=1e-3)  # By Laplace; -177.740 exactly.


def daily(values, b, noise=None, **params):
    table = pd.DataFrame({"day": np.arange(1.0, len(values) + 1), "y": values})
    return fp.Problem(
        ARRIVALS, table, time="day", t0=0, observe=fp.Observe("y", "b", noise),
        params={"b": b, **params}, initial={"X": 0},
    )  # fmt: skip


WAVE = np.sin(np.arange(1, 61) / 6) + np.random.default_rng(0).normal(3, 0.3, 60)


def test_the_noise_beside_a_curve_is_that_of_the_restricted_likelihood():
    basis = BSpline.design_matrix(np.arange(1, 61), np.arange(-15, 76, 5), 3).toarray()
    steps = np.diff(np.eye(15), axis=0) / 0.4

    def cost(s):
        precision = basis.T @ basis / s**2 + steps.T @ steps
        curve = np.linalg.solve(precision, basis.T @ WAVE / s**2)
        squares = np.sum((WAVE - basis @ curve) ** 2) / s**2 + np.sum((steps @ curve) ** 2)
        return (squares + np.linalg.slogdet(precision)[1] + 120 * np.log(s)).item() / 2

    curve, s = (
        fp.Smooth(9, spacing=5, smoothness=0.4),
        np.array([optimize.minimize_scalar(cost, bounds=(0.1, 1)).x]),
    )
    fit = fp.fit(daily(np.exp(WAVE), curve, fp.noise.LogNormal("s"), s=fp.Param(1, 0)))
    assert fit.smoothness == {"b": 0.4}
    assert fit.params["s"] == pytest.approx(s[0], rel=1e-3)
    assert fit.stderr["s"] == pytest.approx(errors(cost, s)[0], rel=0.01)


def test_an_estimated_smoothness_widens_the_band():
    noise, logs = fp.noise.LogNormal(0.3), np.random.default_rng(0).normal(3, 0.3, 40)
    free = fp.fit(daily(np.exp(logs), fp.Smooth(9), noise))
    held = fp.fit(daily(np.exp(logs), fp.Smooth(9, smoothness=free.smoothness["b"]), noise))
    free, held = (fp.over_time(one, "b").table.iloc[-1] for one in (free, held))
    assert free["estimate"] == pytest.approx(held["estimate"], rel=1e-3)
    assert free["high"] - free["low"] > 1.03 * (held["high"] - held["low"])


def test_a_curve_through_every_point_is_doubted():
    values, noise = np.exp(WAVE[:12]), fp.noise.LogNormal(0.01)
    assert "may follow the noise" in " ".join(fp.fit(daily(values, fp.Smooth(9), noise)).warnings)
    longer = fp.fit(daily(values, fp.Smooth(9, spacing=4), noise))
    assert "may follow the noise" not in " ".join(longer.warnings)


@pytest.mark.parametrize("rows", [28, 53])
def test_an_earlier_fit_is_a_start_once_rows_are_added(rows):
    early, late = (daily(np.exp(WAVE[:n]), fp.Smooth(9)) for n in (rows, 60))
    expected, first = fp.fit(late).predict()["predicted"], fp.fit(early)
    for start in (first, [first.params]):
        found = fp.fit(late, starts=start).predict()["predicted"]
        np.testing.assert_allclose(found, expected, rtol=2e-3)


@pytest.mark.parametrize("clock", ["calendar", "t0"])
def test_a_shared_curve_follows_its_clock(clock):
    first, days = pd.Timestamp("2021-03-01"), np.arange(1, 31)
    table = pd.concat(
        pd.DataFrame({
            "id": lag, "start": first + pd.Timedelta(days=lag),
            "date": first + pd.to_timedelta(lag + days, "D"),
            "y": np.exp(np.sin((days + lag * (clock == "calendar")) / 8)),
        })
        for lag in (0, 9, 20)
    )  # fmt: skip
    problem = fp.Problem(
        ARRIVALS, table, by="id", time="date", t0="start", params={"b": fp.Smooth(1, clock=clock)},
        observe=fp.Observe("y", "b", fp.noise.LogNormal(0.02)), initial={"X": 0},
    )  # fmt: skip
    np.testing.assert_allclose(fp.fit(problem).predict()["predicted"], table["y"], rtol=0.02)


@pytest.mark.slow
def test_pooling_under_linear_noise_is_near_quadrature():
    """Arrivals in a day are normal with their mean as variance, and the noise adds to that."""
    rng, ids = np.random.default_rng(2), np.repeat(range(8), 6)
    y = rng.normal(rng.poisson(60 * np.exp(rng.normal(0, 0.4, 8))[ids]), 8)
    problem = fp.Problem(
        ARRIVALS, pd.DataFrame({"id": ids, "t": np.tile(range(1, 7), 8), "y": y}), by="id",
        time="t", t0=0, observe=fp.Observe("y", "incidence(arrival)", fp.noise.Normal("s"), 1),
        params={"b": fp.Param(30, 0, each="pooled"), "s": fp.Param(5, 0)}, initial={"X": 0},
        solver=fp.LinearNoise(),
    )  # fmt: skip
    grid = np.linspace(2, 6.5, 901)

    def cost(logs):
        sds = np.sqrt(np.exp(grid) + np.exp(2 * logs[1]))
        each = stats.norm.logpdf(y.reshape(8, 6, 1), np.exp(grid), sds).sum(axis=1)
        each += stats.norm.logpdf(grid, logs[0], np.exp(logs[2])) + np.log(grid[1] - grid[0])
        return -special.logsumexp(each, axis=1).sum()

    fit, found = fp.fit(problem), best(cost, [4, 2, -1])
    logs = np.log([fit.params["b"], fit.params["s"], fit.spread["b"]])
    assert np.all(np.abs(logs - found.x) < 0.3 * errors(cost, found.x))
    assert fit.log_likelihood == pytest.approx(-found.fun, abs=0.5)
