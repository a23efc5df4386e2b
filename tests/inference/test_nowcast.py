"""Estimated delays and nowcasts, against sums and distributions in closed form."""

import json

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import fitpop as fp
from fitpop.cli import main

pytestmark = pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")

WEIGHTS = np.array([0.1, 0.2, 0.3, 0.2, 0.1, 0.1])
DAYS, START = np.arange(1, 41), pd.Timestamp("2022-01-02")
GROWTH = fp.Model(flows={"birth": "X -> X + X: r * X"})
BORN = 1000 * np.diff(np.exp(0.08 * np.arange(50)))
SHARES = WEIGHTS.cumsum()[(40 - DAYS).clip(max=5)]


def date(days):
    return START + pd.to_timedelta(days, "D")


def reports(rng=None, scale=1.0):
    """The cases of each day and delay that are in by day 40: as expected, or drawn."""
    table = pd.DataFrame(
        [(d, d + lag, scale * BORN[d - 1] * w) for d in DAYS for lag, w in enumerate(WEIGHTS)],
        columns=["onset", "report", "n"],
    ).query("report <= 40")
    return table.assign(n=rng.poisson(table["n"])) if rng else table


def problem_of(y, delay=fp.Delay(weights=WEIGHTS), noise=fp.noise.Poisson(), **more):  # noqa: B008
    return fp.Problem(
        GROWTH, pd.DataFrame({"date": date(DAYS), "y": y}), time="date", t0=START,
        observe=fp.Observe("y", "incidence(birth)", noise, 1, incomplete=delay),
        params={"r": fp.Param(0.07), "X0": fp.Param(900, 0)}, initial={"X": "X0"},
    ).replace(**more)  # fmt: skip


def test_truncation_is_allowed_for():
    table = reports()
    assert np.average(table["report"] - table["onset"], weights=table["n"]) < 2.3 - 0.15
    delay = fp.tables.reporting_delay(table, event="onset", report="report", count="n")
    np.testing.assert_allclose(delay.weights, WEIGHTS, rtol=1e-9)
    assert delay.mean == pytest.approx(2.3)


def test_one_very_old_event_does_not_set_every_share():
    table = pd.concat([reports(), pd.DataFrame({"onset": [-3000], "report": 20, "n": 1})])
    with pytest.warns(fp.FitpopWarning, match="mistyped date"):
        delay = fp.tables.reporting_delay(table, event="onset", report="report", count="n")
    np.testing.assert_allclose(delay.weights, WEIGHTS, rtol=1e-9)


def test_a_line_list_gives_the_same_as_its_counts_and_names_what_it_leaves_out():
    table = reports(np.random.default_rng(0), 0.02)
    cases = table.loc[table.index.repeat(table["n"]), ["onset", "report"]].apply(date)
    cases = pd.concat([cases, pd.DataFrame({"onset": [date(9), pd.NaT], "report": date(8)})])
    with pytest.warns(
        fp.FitpopWarning, match="2 of .* cases lack a value, or were reported before"
    ):
        delay = fp.tables.reporting_delay(cases, event="onset", report="report")
    assert delay == fp.tables.reporting_delay(table, event="onset", report="report", count="n")


def editions(table, days, lag=0):
    known = {day: table[(table["report"] <= day) & (table["onset"] <= day - lag)] for day in days}
    each = {day: rows.groupby("onset")["n"].sum() for day, rows in known.items()}
    return pd.concat(each, names=["edition"]).reset_index()


@pytest.mark.parametrize("days", [range(20, 41), [26, 33, 40], [39, 40], [30, 32, 37, 40]])
def test_editions_give_the_delay_however_far_apart(days):
    table = editions(reports(), days)
    delay = fp.tables.reporting_delay(table, event="onset", report="edition", editions="n")
    np.testing.assert_allclose(delay.weights, WEIGHTS, rtol=1e-9)


def test_editions_that_stop_short_of_their_own_date_need_as_of():
    table = editions(reports(), range(20, 41), lag=2)
    delay = fp.tables.reporting_delay(table, event="onset", report="edition", editions="n")
    np.testing.assert_allclose(delay.weights, [0, 0, 0.6, 0.2, 0.1, 0.1], atol=1e-9)
    with pytest.raises(fp.SettingError, match="as_of"):
        problem_of(1, delay)


def test_standard_errors_are_the_scatter_of_the_estimates():
    rng = np.random.default_rng(0)
    delays = [
        fp.tables.reporting_delay(reports(rng, 0.02), event="onset", report="report", count="n")
        for _ in range(150)
    ]
    scatter = np.std([np.cumsum(one.weights[:5]) for one in delays], axis=0)
    np.testing.assert_allclose(
        np.mean([one.stderr[:5] for one in delays], axis=0), scatter, rtol=0.15
    )


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda table: table.query("onset > 35"), "goes further back"),
        (
            lambda table: table.assign(
                n=table["n"] * (1 + table["onset"] % 2 * (table["onset"] == table["report"]))
            ),
            "differ between",
        ),
    ],
)
def test_a_delay_that_the_table_cannot_give_is_doubted(change, message):
    with pytest.warns(fp.FitpopWarning, match=message):
        fp.tables.reporting_delay(change(reports()), event="onset", report="report", count="n")


@pytest.mark.parametrize("k", [None, 20])
def test_what_is_to_come_has_its_conditional_distribution(k):
    y = (BORN[:40] * SHARES * np.r_[np.ones(38), 1.1, 0.9]).round()
    noise = fp.noise.NegativeBinomial(k) if k else fp.noise.Poisson()
    # With the curve all but known, only the chance in the reports is left.
    known = {"r": 0.08, "X0": fp.Param(1000, 999.99, 1000.01)}
    table = fp.nowcast(
        fp.bootstrap(fp.fit(problem_of(y, noise=noise, params=known)), 20), level=0.8
    ).table
    assert table["time"].tolist() == date(DAYS[-5:]).tolist()
    np.testing.assert_allclose(table["share"], SHARES[-5:])
    mean, y = BORN[35:40], y[-5:]
    law = (
        stats.nbinom(k + y, (k + mean * SHARES[-5:]) / (k + mean))
        if k
        else stats.poisson(mean * (1 - SHARES[-5:]))
    )
    for column, share in {"low": 0.1, "median": 0.5, "high": 0.9}.items():
        assert (np.abs(table[column] - y - law.ppf(share)) <= 1 + 0.08 * law.std()).all()


@pytest.mark.slow
def test_the_error_of_an_estimated_delay_reaches_the_fit_and_its_bands(tmp_path):
    """Only the last row is late, and X0 is known from it alone: the errors add in squares."""
    table = pd.DataFrame({"date": [date(40)], "y": round(BORN[39] * 100 / 2)})
    delay = fp.Delay(weights=[0.5, 0.5], stderr=[0.025, 0])
    params = {"r": 0.08, "X0": fp.Param(9e4, 0)}
    fit = fp.load(fp.save(fp.fit(problem_of(1, delay, data=table, params=params)), tmp_path / "f"))
    expected = np.sqrt(0.05**2 + 1 / table["y"][0])
    assert fit.table["name"].tolist() == ["X0"]
    assert fit.stderr["X0"] / 1e5 == pytest.approx(expected, rel=1e-3)
    draws = fp.bootstrap(fit, 300)
    assert np.log(draws.draws["X0"]).std() == pytest.approx(expected, rel=0.12)
    for result in (fp.forecast(draws, times=[date(42)]), fp.nowcast(draws)):
        (low, high), *_ = result.table[["low", "high"]].to_numpy()
        assert np.log(high / low) == pytest.approx(2 * 1.96 * expected, rel=0.15)


def test_groups_share_the_error_of_one_delay():
    table = pd.DataFrame({"date": date(40), "y": round(BORN[39] * 100 / 2), "place": list("abcd")})
    delay = fp.Delay(weights=[0.5, 0.5], stderr=[0.025, 0])
    params = {"r": 0.08, "X0": fp.Param(9e4, 0)}
    fit = fp.fit(problem_of(1, delay, data=table, params=params, by="place"))
    assert fit.stderr["X0"] / 1e5 == pytest.approx(
        np.sqrt(0.05**2 + 0.25 / table["y"][0]), rel=1e-3
    )
    result = fp.nowcast(fp.bootstrap(fit, 20))
    assert result.table["group"].tolist() == list("abcd")
    assert len(fp.plot.nowcast(result).axes) == 4


def test_simulated_data_are_as_incomplete_as_the_data():
    fit = fp.fit(problem_of((BORN[:40] * SHARES).round()))
    assert (
        np.abs((fit.simulate_data()["y"] - BORN[:40] * SHARES) / (BORN[:40] * SHARES) ** 0.5).max()
        < 4
    )


def test_a_backtest_scores_final_rows_alone():
    fit = fp.fit(problem_of((BORN[:40] * SHARES).round()))
    result = fp.backtest(fit, 14, origins=[date(25), date(30)], replicates=5)
    assert result.table["time"].max() == date(35)
    np.testing.assert_allclose(result.table["median"], result.table["observed"], rtol=0.03)
    assert any("complete are scored" in one for one in result.warnings)
    with pytest.raises(fp.SettingError, match="needs data before and after"):
        fp.backtest(fit, origins=[date(37)])


@pytest.mark.parametrize(
    ("stated", "message"),
    [
        ({"delay": None}, "No series is incomplete"),
        ({"noise": fp.noise.Normal(9)}, "needs Poisson"),
    ],
)
def test_what_has_no_nowcast_is_refused(stated, message):
    with pytest.raises(fp.SettingError, match=message):
        fp.nowcast(fp.fit(problem_of((BORN[:40] * SHARES).round(), **stated)))


STUDY = """
data = { file = "counts.csv", time = "onset", t0 = 0 }
model = { flows = { birth = "X -> X + X: r * X" } }
params = { r = { start = 0.07 }, X0 = { start = 900, lower = 0 } }
initial = { X = "X0" }
bootstrap = { replicates = 20 }
nowcast = { source = "bootstrap", level = 0.9 }

[[observe]]
data = "n"
model = "incidence(birth)"
noise = "poisson"
window = 1
as_of = 40
incomplete = %s
"""


@pytest.mark.parametrize(
    ("table", "delay"),
    [
        ("{ weights = [1, 2, 3] }", fp.Delay(weights=[1, 2, 3])),
        ("{ mean = 3, sd = 2 }", fp.Delay(3, 2)),
        ('{ name = "lognorm", s = 0.5, scale = 5 }', fp.Delay(stats.lognorm(0.5, scale=5))),
        (
            '{ file = "reports.csv", event = "onset", report = "report", count = "n" }',
            fp.Delay(weights=WEIGHTS),
        ),
    ],
)
def test_a_study_states_each_kind_of_delay(study, table, delay):
    found = fp.load_study(study(table)).observe[0].incomplete
    assert (found.mean, found.sd) == pytest.approx((delay.mean, delay.sd))


@pytest.fixture
def study(tmp_path):
    def write(delay):
        reports().to_csv(tmp_path / "reports.csv", index=False)
        reports().groupby("onset")["n"].sum().round().to_csv(tmp_path / "counts.csv")
        (tmp_path / "late.toml").write_text(STUDY % delay)
        return str(tmp_path / "late.toml")

    return write


@pytest.mark.slow
def test_the_command_and_the_report_show_it(study, tmp_path, capsys):
    file = study('{ file = "reports.csv", event = "onset", report = "report", count = "n" }')
    main(["nowcast", file, "--json", "--plot", str(tmp_path / "late.png")])
    assert json.loads(capsys.readouterr().out)["table"][-1]["median"] == pytest.approx(
        BORN[39], rel=0.03
    )
    main(["report", file, "-o", str(tmp_path / "late.html")])
    page = (tmp_path / "late.html").read_text()
    assert "are still to be reported" in page
    assert "as far as it was reported by 40 after an estimated delay with mean 2.3" in page
