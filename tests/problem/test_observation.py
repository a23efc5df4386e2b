"""Limits, trials, delays, weekdays and columns, each against its likelihood written out."""

import numpy as np
import pandas as pd
import pytest
from scipy import integrate, optimize, stats

import fitpop as fp
from fitpop import noise

DECAY = fp.models.death()
DAYS = np.arange(1.0, 22)
FREE = {"d": fp.Param(0.25, 0), "X0": fp.Param(900, 0)}
AT = {"d": 0.2, "X0": 1000}
LEFT = 1000 * np.exp(-0.2 * DAYS)
DIED = LEFT * np.expm1(0.2)
SPREAD = {"s": fp.Param(0.5, 0)}


def decay(observe, table, params=(), **more):
    more = {"time": "day", "t0": 0, "solver": fp.Ode(rtol=1e-11, atol=1e-12)} | more
    frame = pd.DataFrame({"day": DAYS} | table) if isinstance(table, dict) else table
    given = FREE | dict(params)
    return fp.Problem(DECAY, frame, observe=[observe], params=given, initial={"X": "X0"}, **more)


def assert_exact_gradient(problem):
    objective = problem._objective
    x = objective.start
    differences = [
        (objective.value(x + step) - objective.value(x - step)) / (2 * step.sum())
        for step in 1e-5 * np.diag(x)
    ]
    local = objective.linearise(x)
    assert local.value == pytest.approx(objective.value(x), rel=1e-9)
    np.testing.assert_allclose(local.gradient * x, differences * x, rtol=1e-5, atol=1e-5)
    together = objective.values(np.array([x, 1.01 * x]))
    np.testing.assert_allclose(together, [local.value, objective.value(1.01 * x)], rtol=1e-8)


TESTED = 1000 + 10 * np.arange(21)
# The model's side, the noise, and the law that SciPy gives for it at AT, where s is 0.5.
LAWS = {
    "normal": ("X", noise.Normal("40 * s"), stats.norm(LEFT, 20)),
    "spread follows": ("X", noise.Normal("3 + s * X / 4"), stats.norm(LEFT, 3 + LEFT / 8)),
    "columns": ("X * n / 1000", noise.Normal("s * sqrt(n)"),
                stats.norm(LEFT * TESTED / 1000, np.sqrt(TESTED) / 2)),
    "log-normal": ("X", noise.LogNormal("s"), stats.lognorm(0.5, scale=LEFT)),
    "student": ("X", noise.StudentT("20 * s", "7 * s"), stats.t(3.5, LEFT, 10)),
    "log-laplace": ("X", noise.LogLaplace("s"), stats.loglaplace(2, scale=LEFT)),
    "laplace": ("X", noise.Laplace("20 * s"), stats.laplace(LEFT, 10)),
    "poisson": ("2 * s * X", noise.Poisson(), stats.poisson(LEFT)),
    "negative binomial": ("X", noise.NegativeBinomial("10 * s"), stats.nbinom(5, 5 / (5 + LEFT))),
    "binomial": ("s * X / 1000", noise.Binomial("n"), stats.binom(TESTED, LEFT / 2000)),
    "beta-binomial": ("X / 2000", noise.BetaBinomial("n", "80 * s"),
                      stats.betabinom(TESTED, 40 * LEFT / 2000, 40 * (1 - LEFT / 2000))),
}  # fmt: skip


@pytest.mark.parametrize("limits", [{}, {"below": 30, "above": 300}], ids=["whole", "censored"])
@pytest.mark.parametrize("name", LAWS)
def test_scores_gradients_and_draws_agree_with_scipy(name, limits):
    side, kind, law = LAWS[name]
    y = law.rvs(random_state=0)
    problem = decay(fp.Observe("y", side, kind, **limits), {"y": y, "n": TESTED}, SPREAD)
    logs = law.logpmf(y) if kind.counts else law.logpdf(y)
    below, above = law.cdf(30), law.sf(300 - kind.counts)
    if limits:
        assert (y <= 30).any()
        assert (y >= 300).any()
        with np.errstate(divide="ignore"):
            logs = np.where(y <= 30, np.log(below), np.where(y >= 300, np.log(above), logs))
    assert problem.objective(AT) == pytest.approx(-logs.sum(), rel=1e-8)
    assert_exact_gradient(problem.replace(params={"d": fp.Param(0.21, 0)}))

    rng, series = np.random.default_rng(0), problem._objective.series[0]
    values = problem._values(AT)
    ((mean,),), (known,) = problem._objective.means(values), problem._objective.for_noise(values)
    drawn = series.draw(rng, np.tile(mean, (4000, 1)), known)
    # Four standard errors of a share.
    np.testing.assert_allclose((drawn <= 30).mean(axis=0), below, atol=0.032)
    np.testing.assert_allclose((drawn >= 300).mean(axis=0), above, atol=0.032)
    assert not limits or (drawn.min(), drawn.max()) == (30, 300)


def test_a_censored_decay_is_the_tobit_fit_in_every_verb(tmp_path):
    y = stats.lognorm(0.3, scale=LEFT).rvs(random_state=1)
    typed = [f"{value:.17g}".replace(".", ",") if value > 50 else "< 50,0" for value in y]
    file = tmp_path / "load.csv"
    pd.DataFrame({"day": DAYS.astype(int), "y": typed}).to_csv(file, sep=";", index=False)
    problem = decay(fp.Observe("y", "X", noise.LogNormal("s")), fp.read_table(file), SPREAD)

    def tobit(x):
        law = stats.lognorm(x[2], scale=x[1] * np.exp(-x[0] * DAYS))
        return -np.where(y > 50, law.logpdf(y), law.logcdf(50)).sum()

    best = optimize.minimize(tobit, [0.2, 1000, 0.3], method="Nelder-Mead", tol=1e-10)
    fit = fp.fit(problem)
    np.testing.assert_allclose(list(fit.params.values()), best.x, rtol=1e-4)
    assert fit.converged
    assert not fit.misfits
    assert list(fit.predict()["censored"] == "below") == list(y <= 50)

    again = fit.simulate_data(seed=1)["y"]
    assert again.iloc[-1] == "<50"
    assert all(cell == "<50" or cell > 50 for cell in again)
    fp.save(fit, tmp_path / "fit.fitpop")
    assert fp.load(tmp_path / "fit.fitpop").problem.objective(fit.params) == fit.objective
    boot = fp.bootstrap(fit, replicates=160)
    assert boot.draws["d"].std() == pytest.approx(fit.stderr["d"], rel=0.3)
    last = fp.forecast(boot, until=30).table.iloc[-1]
    assert last["high"] < 10
    assert last["new_low"] == last["new_high"] == 50
    with pytest.raises(fp.SettingError, match="censored values, whose residuals"):
        fp.bootstrap(fit, method="residual")
    plain = decay(problem.observe[0], {"y": np.maximum(y, 50)}, SPREAD)
    with pytest.raises(fp.SettingError, match="censor different"):
        fp.compare_models({"limit": fit, "plain": fp.fit(plain)})
    lines = {line.get_label(): line for line in fp.plot.fit(fit).axes[0].lines}
    assert len(lines["at most"].get_xdata()) == np.sum(y <= 50)


def test_fewer_than_five_counts_is_at_most_four():
    cells = ["<5", "≤5", ">900", ">=900", *[100] * 17]
    problem = decay(fp.Observe("y", "X", noise.NegativeBinomial(2)), {"y": cells})
    law = stats.nbinom(2, 2 / (2 + LEFT))
    logs = [law.logcdf(4)[0], law.logcdf(5)[1], law.logsf(900)[2], law.logsf(899)[3]]
    assert problem.objective(AT) == pytest.approx(-sum(logs) - law.logpmf(100)[4:].sum())


def convolved(days, mean, sd):
    """The deaths that are reported in the day up to each of `days`."""
    lag = stats.gamma((mean / sd) ** 2, scale=sd**2 / mean)
    at = np.linspace(0, 1, 2001) * days[:, None]
    share = lag.cdf(days[:, None] - at) - lag.cdf(days[:, None] - 1 - at)
    return integrate.simpson(200 * np.exp(-0.2 * at) * share, x=at)


@pytest.mark.filterwarnings("ignore:20 draws are too few")
def test_a_delay_is_the_convolution_and_is_estimated(tmp_path):
    y = np.random.default_rng(0).poisson(convolved(DAYS, 5, 2))
    delay = fp.Delay(fp.Param(4, 0), fp.Param(3, 0))
    observe = fp.Observe("y", "incidence(death)", noise.Poisson(), 1, delay=delay)
    problem = decay(observe, {"y": y})
    predicted = problem.predict(AT | {"y.delay_mean": 5, "y.delay_sd": 2})["predicted"]
    np.testing.assert_allclose(predicted, convolved(DAYS, 5, 2), rtol=2e-3)
    assert_exact_gradient(problem)

    fit = fp.fit(problem.fix(d=0.2))
    for name, truth in {"y.delay_mean": 5, "y.delay_sd": 2}.items():
        assert abs(fit.params[name] - truth) < 3 * fit.stderr[name] < 1.5
    fp.save(fit, tmp_path / "fit.fitpop")
    assert fp.load(tmp_path / "fit.fitpop").problem.observe == fit.problem.observe
    table = fp.forecast(fp.bootstrap(fit, replicates=20), until=28).table
    lag = fit.params["y.delay_mean"], fit.params["y.delay_sd"]
    expected = fit.params["X0"] / 1000 * convolved(np.arange(1.0, 29), *lag)
    np.testing.assert_allclose(table["median"][3:], expected[3:], rtol=0.03)


def test_weekday_factors_are_those_of_a_poisson_regression():
    factors = np.array([0.5, 1.2, 1.3, 1.1, 1, 1.2, 0.7])
    dates = pd.date_range("2021-03-03", periods=21)
    y = np.random.default_rng(0).poisson(20 * DIED * factors[dates.day_of_week])
    observe = fp.Observe("y", "incidence(death)", noise.Poisson(), 1, weekday=True)
    problem = decay(observe, {"day": dates, "y": y}, t0="2021-03-02")
    assert_exact_gradient(problem)

    design = np.column_stack([np.eye(7)[dates.day_of_week], -DAYS])
    found = optimize.root(lambda b: design.T @ (y - np.exp(design @ b)), [8] * 7 + [0.2]).x
    fit = fp.fit(problem)
    expected = np.exp(found[:7] - found[:7].mean())
    assert fit.params["d"] == pytest.approx(found[7], rel=1e-5)
    assert fit.params["y.monday"] == pytest.approx(expected[0], rel=1e-5)
    assert fit.derived["y.sunday"] == pytest.approx(expected[6], rel=1e-5)
    assert "y.monday" not in problem.fix(**{"y.monday": 0.5}).free
    ahead = fp.forecast(fp.bootstrap(fit, replicates=160), until="2021-03-30").table[-7:]
    trend = found[ahead["time"].dt.day_of_week] - found[7] * np.arange(22, 29)
    np.testing.assert_allclose(ahead["median"], np.exp(trend), rtol=0.02)


def test_bands_follow_a_spread_that_follows_the_model():
    y = stats.norm(LEFT, 0.1 * LEFT).rvs(random_state=0)
    fit = fp.fit(decay(fp.Observe("y", "X", noise.Normal("s * X")), {"y": y}, SPREAD))
    assert fit.converged
    assert not fit.misfits
    table = fp.forecast(fp.bootstrap(fit, replicates=160), times=[5, 15]).table
    widths = (table["new_high"] - table["new_low"]) / table["median"]
    np.testing.assert_allclose(widths, 2 * 2.2 * fit.params["s"], rtol=0.15)


def test_a_forecast_takes_later_trials_from_the_table_or_says_that_it_holds_them():
    y = stats.binom(TESTED, LEFT / 2000).rvs(random_state=0).astype(float)
    y[-1] = np.nan
    observe = fp.Observe("y", "X / 2000", noise.Binomial("n"))
    fit = fp.fit(decay(observe, {"y": y, "n": [*TESTED[:-1], 10**6]}))
    boot = fp.bootstrap(fit, replicates=160)
    dots, line = fp.plot.fit(fit).axes[0].lines[:2]
    np.testing.assert_allclose(dots.get_ydata(), (y / TESTED)[:-1])
    np.testing.assert_allclose(line.get_ydata(), LEFT[:-1] / 2000, rtol=0.1)
    assert fp.forecast(boot, times=[21]).table["median"][0] == pytest.approx(500 * LEFT[-1], 0.1)
    with pytest.warns(fp.FitpopWarning, match="holds at its last value, 1e"):
        fp.forecast(boot, until=25)


@pytest.mark.parametrize(
    ("kind", "y", "doubt"),
    [
        (noise.Binomial(2000), LAWS["beta-binomial"][2].rvs(random_state=0), "scatter more"),
        (noise.Laplace(1), stats.laplace(LEFT, 10).rvs(random_state=0), "scatter more"),
        (noise.StudentT(1), stats.norm(LEFT, 30).rvs(random_state=0), "scatter more"),
    ],
    ids=["binomial", "laplace", "student"],
)
def test_noise_that_is_too_narrow_is_named(kind, y, doubt):
    observe = fp.Observe("y", "X / 2000" if kind.counts else "X", kind)
    fit = fp.fit(decay(observe, {"y": y}))
    assert fit.converged
    assert doubt in " ".join(fit.misfits)


def test_groups_share_the_spread_the_delay_and_the_weekdays():
    rng = np.random.default_rng(0)
    tables = {
        name: pd.DataFrame(
            {"day": DAYS, "y": size * convolved(DAYS, 3, 2) * rng.normal(1, 0.1, 21)}
        )
        for name, size in {"north": 1, "south": 3}.items()
    }
    kind = noise.Normal("s * incidence(death)")
    delay = fp.Delay(fp.Param(2.5, 0), 2)
    observe = fp.Observe("y", "incidence(death)", kind, 1, below=10, delay=delay, weekday=True)
    long = pd.concat(tables, names=["place", None]).reset_index(level=0)
    whole = decay(observe, long, SPREAD | {"X0": fp.Param(900, 0, each=True)}, by="place")
    apart = sum(decay(observe, table, SPREAD).objective() for table in tables.values())
    assert whole.objective() == pytest.approx(apart)
    with pytest.raises(fp.SettingError, match="other days of the week in group 'south'"):
        whole.replace(data=long.query("place == 'north' or day % 7 > 0"))
    fit = fp.fit(whole)
    assert fit.converged
    assert not fit.misfits
    assert abs(fit.params["y.delay_mean"] - 3) < 3 * fit.stderr["y.delay_mean"]
    assert fit.simulate_data(seed=0)["y"].min() == 10


def test_a_study_file_states_it_all(tmp_path):
    table = pd.DataFrame({"day": DAYS, "y": DIED.round(), "limit": 6})
    (tmp_path / "study.toml").write_text("""
        data = { time = "day", t0 = 0 }
        model = { name = "death" }
        params = { d = { start = 0.25, lower = 0 }, X0 = { start = 900, lower = 0 } }
        initial = { X = "X0" }
        [[observe]]
        data = "y"
        model = "incidence(death) / 1000"
        window = 1
        noise = { name = "beta-binomial", trials = 1000, k = 50 }
        below = "limit"
        above = 150
        delay = { mean = { start = 2, lower = 0 }, sd = 1 }
        weekday = true
    """)
    stated = fp.Observe(
        "y", "incidence(death) / 1000", noise.BetaBinomial(1000, 50), 1,
        below=6, above=150, delay=fp.Delay(fp.Param(2, 0), 1), weekday=True,
    )  # fmt: skip
    problem = fp.load_study(tmp_path / "study.toml", table)
    assert problem.objective() == pytest.approx(decay(stated, table).objective(), rel=1e-6)
    assert len(problem.free) == 9


@pytest.mark.parametrize(
    ("observe", "message"),
    [
        (fp.Observe("y", "X", below=5), "least squares cannot score"),
        (fp.Observe("y", "X", noise.Normal(1), below=5, above=3), "must be under the second"),
        (fp.Observe("y", "X * y"), "cannot predict itself"),
        (fp.Observe("y", "X * gaps"), "Row 2 has a value of 'y', but none of 'gaps'"),
        (fp.Observe("y", "X", noise.Normal("day - 1")), "is 0 in row 1, and must be positive"),
        (fp.Observe("y", "X / 2000", noise.Binomial("day")), "out of 1 trials"),
        (fp.Observe("y", "X", delay=fp.Delay(3, 1)), "from an event to its report"),
        (fp.Observe("y", "X", noise.Normal("sd")), "'sd'"),
        (fp.Observe("y + typed", "X"), "observed by itself"),
    ],
)
def test_what_cannot_be_scored_is_refused_by_name(observe, message):
    table = {"y": LEFT.round(), "gaps": np.where(DAYS == 2, np.nan, 1), "typed": "<5"}
    with pytest.raises(fp.FitpopError, match=message):
        decay(observe, table)
