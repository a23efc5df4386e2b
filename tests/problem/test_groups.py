"""Groups that do not mix, against separate fits, closed forms and SciPy."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

import fitpop as fp
from fitpop.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")

DECAY = fp.Model(flows={"loss": "X -> : k * X"})
RATES = {"north": 0.2, "south": 0.35, "east": 0.5}


def table_of(rates=RATES, seed=1, same_times=False):
    rng, blocks = np.random.default_rng(seed), []
    for at, (site, rate) in enumerate(rates.items()):
        day = np.arange(1.0, 9) if same_times else np.sort(rng.uniform(0.5, 9, 6 + at % 5))
        dose = 10.0 + at % 7
        level = dose * np.exp(-rate * day) + rng.normal(0, 0.1, len(day))
        blocks.append(pd.DataFrame({"site": site, "day": day, "dose": dose, "level": level}))
    return pd.concat(blocks, ignore_index=True)


def problem_of(table, noise=None, by="site", solver=None, **params):
    return fp.Problem(
        DECAY, table, by=by, time="day", t0=0, observe=fp.Observe("level", "X", noise),
        params={"k": fp.Param(0.3, 0, each=bool(by)), "X0": "dose"} | params,
        initial={"X": "X0"}, solver=solver or fp.Ode(rtol=1e-10, atol=1e-10),
    )  # fmt: skip


def many(count):
    return dict(enumerate(np.random.default_rng(count).uniform(0.1, 0.5, count)))


@pytest.mark.parametrize("solver", [None, fp.Mickens(0.05)], ids=["ode", "mickens"])
@pytest.mark.parametrize("same_times", [False, True])
def test_groups_that_share_nothing_are_separate_fits(solver, same_times):
    table, noise = table_of(same_times=same_times), fp.noise.Normal(0.1)
    whole = fp.fit(problem_of(table, noise, solver=solver, X0=fp.Param(8, 0, each=True)))
    total = 0
    for site, rows in table.groupby("site"):
        alone = fp.fit(problem_of(rows, noise, by=None, solver=solver, X0=fp.Param(8, 0)))
        assert whole.group(site).params == pytest.approx(alone.params, rel=1e-5)
        assert whole.group(site).stderr == pytest.approx(alone.stderr, rel=1e-3)
        assert whole.by_group.loc[site, "k"] == whole.params[f"k[{site}]"]
        total += alone.objective
    assert whole.objective == pytest.approx(total, abs=1e-7)


@pytest.mark.parametrize("count", [4, 45], ids=["dense", "sparse"])
def test_shared_and_own_parameters_agree_with_scipy(count):
    table = table_of(many(count), same_times=True)
    fit = fp.fit(
        fp.Problem(
            DECAY, table, by="site", time="day", t0=0, observe=fp.Observe("level", "X"),
            params={"k": fp.Param(0.3, 0, each=True), "f": fp.Param(0.8), "d": "dose"},
            initial={"X": "f * d"}, derived={"half": "log(2) / k"},
            solver=fp.Ode(rtol=1e-10, atol=1e-10),
        )
    )  # fmt: skip

    def curve(_, f, *k):
        return f * table["dose"] * np.exp(-np.array(k)[table["site"]] * table["day"])

    best, covariance = optimize.curve_fit(curve, None, table["level"], [1] + [0.3] * count)
    names = ["f", *(f"k[{at}]" for at in range(count))]
    np.testing.assert_allclose([fit.params[name] for name in names], best, rtol=1e-5)
    np.testing.assert_allclose(fit.covariance.loc[names, names], covariance, rtol=2e-3)
    by_hand = np.log(2) / best[1] ** 2 * covariance[1, 1] ** 0.5
    assert fit.derived_stderr["half[0]"] == pytest.approx(by_hand, rel=1e-3)


@pytest.mark.parametrize("count", [8, 40], ids=["dense", "sparse"])
def test_pooling_gives_the_closed_form_of_a_one_way_random_effects_model(count):
    rng, rows = np.random.default_rng(3), 5
    values = rng.normal(2, 0.8, (count, 1)) + rng.normal(0, 1, (count, rows))
    table = pd.DataFrame({"site": np.repeat(range(count), rows), "level": values.ravel()})
    table["day"] = np.tile(range(rows), count)
    fit = fp.fit(problem_of(table, fp.noise.Normal(1), k=0, X0=fp.Param(2, each="pooled")).replace(
        model=fp.Model(equations={"X": "-k * X"})
    ))  # fmt: skip
    means = values.mean(axis=1)
    between = means.var() - 1 / rows
    shrunk = means.mean() + between / (between + 1 / rows) * (means - means.mean())
    assert fit.spread["X0"] == pytest.approx(between**0.5, rel=1e-3)
    assert fit.params["X0"] == pytest.approx(means.mean(), rel=1e-6)
    assert fit.stderr["X0"] == pytest.approx(stats.sem(means, ddof=0), rel=1e-3)
    np.testing.assert_allclose(fit.by_group["X0"], shrunk, atol=0.01)


@settings(max_examples=10)
@given(st.permutations(range(len(table_of()))))
def test_the_order_of_the_rows_does_not_matter(order):
    table, at = table_of(), {"k[north]": 0.1, "k[east]": 0.7}
    shuffled = problem_of(table.iloc[list(order)])
    rate = table["site"].map({"north": 0.1, "south": 0.3, "east": 0.7})
    exact = ((table["dose"] * np.exp(-rate * table["day"]) - table["level"]) ** 2).sum()
    assert shuffled.objective(at) == pytest.approx(exact, rel=1e-8)


def test_groups_have_their_own_start_doses_and_covariates():
    model = fp.Model(
        flows={"loss": "X -> : k * heat * X"},
        events={"dose": fp.Event("t >= when", {"X": "X + d"})},
    )
    day = np.arange(1.0, 9)
    own = {"a": ("2021-03-01", 2.5, 4.0, 1.0), "b": ("2021-06-10", 5.5, 7.0, 2.0)}
    table = pd.concat(
        pd.DataFrame({
            "who": who, "date": pd.Timestamp(first) + pd.to_timedelta(day, "D"), "first": first,
            "at": when, "amount": dose, "temperature": heat,
            "level": 10 * np.exp(-0.2 * heat * day)
            + (day > when) * dose * np.exp(-0.2 * heat * (day - when)),
        })
        for who, (first, when, dose, heat) in own.items()
    )  # fmt: skip
    heat = fp.Covariate("temperature")
    problem = fp.Problem(
        model, table, by="who", time="date", t0="first", observe=fp.Observe("level", "X"),
        params={"k": fp.Param(0.3, 0), "when": "at", "d": "amount", "heat": heat},
        initial={"X": 10},
    )  # fmt: skip
    fit = fp.fit(problem)
    assert fit.params["k"] == pytest.approx(0.2, rel=1e-5)
    assert list(fit.predict()["time"]) == list(table["date"])
    assert fp.simulate(fit.group("b"))["X"][-1] == pytest.approx(table["level"].iloc[-1], rel=1e-4)


def test_one_group_may_be_given_a_value_of_its_own():
    fit = fp.fit(problem_of(table_of()).fix(**{"k[south]": 0.35}), starts=[{"k": 0.4}])
    assert list(fit.params) == ["k[north]", "k[east]"]
    assert fit.starts[0].start == {"k[north]": 0.4, "k[east]": 0.4}
    assert fit.problem.fixed["k[south]"] == 0.35


def test_simulated_data_keep_the_table_and_scatter_around_each_group():
    table = table_of().sample(frac=1, random_state=0)
    drawn = fp.fit(problem_of(table)).simulate_data(seed=2)
    pd.testing.assert_frame_equal(drawn.drop(columns="level"), table.drop(columns="level"))
    assert 0.03 < (drawn["level"] - table["level"]).abs().max() < 0.6


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"by": "sight"}, "sight"),
        ({"by": None, "params": {"X0": 10}}, "there are no groups"),
        ({"params": {"X0": "day"}}, "one value in each group.*Covariate"),
        ({"params": {"k[nort]": 1}}, "mean 'north'"),
        ({"params": {"kk": 1}}, "mean 'k'"),
        ({"data": table_of().replace({"site": {"east": None}})}, "Row 14 has no 'site'"),
        (
            {"data": table_of().head(13), "params": {"k": fp.Param(0.3, 0, each="pooled")}},
            "needs at least 3",
        ),
    ],
)
def test_a_mistake_is_named(change, message):
    with pytest.raises(fp.FitpopError, match=message):
        problem_of(table_of()).replace(**change)


def test_what_needs_one_group_or_the_whole_says_so(tmp_path):
    fit = fp.fit(problem_of(table_of()))
    with pytest.raises(fp.SettingError, match=r"fit.group\('north'\)"):
        fp.simulate(fit)
    for verb in (lambda one: fp.profile(one, "k"), lambda one: fp.save(one, tmp_path / "a")):
        with pytest.raises(fp.SettingError, match="whole fit"):
            verb(fit.group("north"))


@pytest.mark.slow
def test_a_pooled_fit_is_saved_drawn_and_reported(tmp_path):
    table = table_of({"<b>a</b>": 0.2, "$b$": 0.3, "c": 0.4, "d": 0.25})
    fit = fp.fit(problem_of(table, k=fp.Param(0.3, 0, each="pooled")))
    again = fp.load(fp.save(fit, tmp_path / "fit.fitpop"))
    assert (again.params, again.spread, again.aic) == (fit.params, fit.spread, fit.aic)
    for axes, (site, rows) in zip(fp.plot.fit(again).axes, table.groupby("site", sort=False)):  # noqa: B905
        np.testing.assert_array_equal(axes.lines[0].get_ydata(), rows["level"])
        assert axes.lines[1].get_ydata()[-1] == pytest.approx(
            rows["dose"].iloc[0] * np.exp(-fit.params[f"k[{site}]"] * rows["day"].max())
        )
    drawn = fp.plot.groups(fit).axes[0].lines[0].get_xdata()
    np.testing.assert_array_equal(drawn, fit.by_group["k"])
    page = fp.report.write(tmp_path / "page.html", fit).read_text(encoding="utf-8")
    assert "4 groups, by site" in page
    assert "<b>a</b>" not in page
    assert "&lt;b&gt;a&lt;/b&gt;" in page


def test_a_study_file_takes_its_groups_from_a_flag(tmp_path, capsys):
    table = table_of()
    table.to_csv(tmp_path / "levels.csv", index=False)
    (tmp_path / "study.toml").write_text(
        'data = { file = "levels.csv", time = "day", t0 = 0 }\n'
        'model.flows.loss = "X -> : k * X"\n'
        "params = { k = { start = 0.3, lower = 0, each = true }, X0 = 1 }\n"
        'initial.X = "X0"\nobserve = { data = "level", model = "X" }\n'
    )
    common = [str(tmp_path / "study.toml"), "--by", "site", "--set", "params.X0=dose"]
    assert main(["fit", *common, "--save", str(tmp_path / "fit.fitpop")]) == 0
    assert fp.load(tmp_path / "fit.fitpop").params == pytest.approx(
        fp.fit(problem_of(table)).params, rel=1e-4
    )
    assert main(["simulate", *common]) != 0
    assert "--group" in capsys.readouterr().err
    assert main(["simulate", *common, "--group", "east", "--fitted"]) == 0
    assert "X0 = 12" in capsys.readouterr().out


def test_the_districts_of_niamey_differ_in_transmission():
    study = fp.load_study("niamey-districts")
    fits = {
        each: fp.fit(study.replace(params={"beta": fp.Param(0.12, 0, each=each)}))
        for each in (False, True, "pooled")
    }
    assert fits[False].aic > fits[True].aic + 5
    spread = fp.profile(fits["pooled"], "sd(beta)")
    assert spread.better is None
    assert spread.interval()[0] > 0
    wide = fp.datasets.load("niamey_biweekly")
    assert study.predict()["observed"].sum() == wide.drop(columns="biweek").sum().sum()
