"""Saved results come back whole."""

import dataclasses
import datetime
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from inference.sample_cases import SMALL, TABLE, curve, quietly, sampled
from scipy import stats
from small_outbreak import stepped_prevalence
from storage.make_samples import FOLDER, SETTINGS

import fitpop as fp
from fitpop._core.archive import VERSIONS


def reloaded(result, tmp_path):
    return quietly(fp.load, fp.save(result, tmp_path / "result.fitpop"))


def assert_same_fit(loaded, fit):
    for field in dataclasses.fields(fit)[1:]:
        ours, theirs = getattr(loaded, field.name), getattr(fit, field.name)
        np.testing.assert_equal(ours, theirs, field.name)
        assert type(ours) is type(theirs) or isinstance(theirs, float)
    assert (repr(loaded), repr(loaded.problem)) == (repr(fit), repr(fit.problem))
    pd.testing.assert_frame_equal(loaded.problem.predict(), fit.problem.predict())
    for name in ("model", "observe", "solver", "initial", "derived", "title", "notes"):
        assert getattr(loaded.problem, name) == getattr(fit.problem, name)


def test_there_is_a_sample_of_every_version():
    expected = {f"{kind}-{v + 1}.fitpop" for kind, last in VERSIONS.items() for v in range(last)}
    assert {path.name for path in FOLDER.iterdir()} >= expected


def test_the_samples_of_version_2_are_whole(tmp_path):
    fit = fp.load(FOLDER / "fit-2.fitpop")
    assert fit.priors
    assert fit.problem.objective(fit.params) == pytest.approx(fit.objective, rel=1e-6)
    posterior = fp.load(FOLDER / "posterior-2.fitpop")
    assert posterior.draws.mean().to_dict() == pytest.approx(fit.params, rel=0.02)
    path = shutil.copy(FOLDER / "checkpoint-2.fitpop", tmp_path)
    stored = np.load(path)["points"]
    resumed = quietly(fp.sample, fit, checkpoint=path, max_steps=64, **SETTINGS)
    assert np.array_equal(resumed._points[:33], stored)


def test_the_sample_with_groups_is_the_fit_of_the_sample_study():
    fit = fp.load(FOLDER / "fit-2-groups.fitpop")
    study = fp.load_study(FOLDER.parents[1] / "study" / "format-2.toml")
    # The saved series keep the rule by which a steady start had no earlier events to report.
    assert study.observe[0].delay == fit.problem.observe[0].delay
    for problem in (fit.problem, study.replace(observe=fit.problem.observe)):
        assert problem.groups == ("a", "b", "c")
        assert problem.objective(fit.params) == pytest.approx(284.253418, rel=1e-7)
    assert fit.aic == pytest.approx(590.473, abs=1e-2)
    assert fit.spread == pytest.approx({"rate": 0.47}, abs=0.01)


def test_a_released_fit_with_effects_keeps_its_numbers_and_its_curve(tmp_path):
    """The values are those that the release gave. Its shared curve ran on each group's clock."""
    stored = fp.load(FOLDER / "fit-2-effects.fitpop")
    for fit in (stored, fp.load(fp.save(stored, tmp_path / "again"))):
        assert (fit.log_likelihood, fit.aic) == pytest.approx((0.01169144, 17.3364725))
        assert list(fit.predict()["predicted"].iloc[[0, -1]]) == pytest.approx([1.577408, 2.765694])
        assert "Fit its problem again" in repr(fit)


def test_the_sample_by_particles_is_whole():
    fit = fp.load(FOLDER / "fit-2-particles.fitpop")
    assert (fit.problem.solver, fit.monte_carlo.particles) == (fp.EulerMultinomial(0.25), 400)
    assert fit.log_likelihood == pytest.approx(stepped_prevalence(**fit.params), abs=0.1)


def test_the_sample_fit_is_whole():
    fit = fp.load(FOLDER / "fit-1.fitpop")
    assert fit.params == pytest.approx({"beta": 1.663663, "gamma": 0.444342}, rel=1e-5)
    assert fit.problem.objective(fit.params) == pytest.approx(4209.613, rel=1e-6)
    assert fit.problem.free["beta"].prior.median() == 2
    assert "Influenza in a boarding school" in repr(fit)
    low, high = fp.profile(fit, "beta").interval(0.95)
    assert low < fit.params["beta"] < high
    assert fp.plot.fit(fit).axes
    plt.close("all")


def test_the_sample_posterior_is_whole():
    posterior = fp.load(FOLDER / "posterior-1.fitpop")
    assert (posterior.converged, posterior.seed, posterior.walkers) == (True, 1, 8)
    assert posterior.draws.mean().to_dict() == pytest.approx(posterior.fit.params, rel=0.01)
    assert np.median(posterior.sigma) == pytest.approx((4209.613 / 12) ** 0.5, rel=0.1)
    assert len(fp.plot.corner(posterior).axes) == 3
    assert quietly(fp.forecast, posterior, until=20).converged
    plt.close("all")


def test_the_sample_checkpoint_resumes(tmp_path):
    path = shutil.copy(FOLDER / "checkpoint-1.fitpop", tmp_path)
    stored = np.load(path)["points"]
    fit = fp.load(FOLDER / "fit-1.fitpop")
    posterior = quietly(fp.sample, fit, checkpoint=path, max_steps=64, **SETTINGS)
    assert (len(stored), posterior.steps) == (33, 64)
    assert np.array_equal(posterior._points[:33], stored)
    with pytest.raises(fp.DataError, match="is the checkpoint of a run"):
        fp.load(path)


def test_a_fit_with_every_kind_of_part(tmp_path):
    model = fp.Model(
        flows={"in": "-> X: `$float`", "out": "X ->: λ * X"},
        defaults={"λ": np.float64(0.1)},
        derived={"level": "`$float` / λ"},
        name="<b>queue</b>",
    )
    days = pd.date_range("2021-03-01", periods=12)
    whole = fp.Problem(
        model,
        TABLE.assign(day=days, total=TABLE["count"].cumsum()),
        time="day",
        observe=[
            fp.Observe("total", "incidence(`in`)", fp.noise.Poisson(), cumulative=True, label="é"),
            fp.Observe("y", "X", fp.noise.LogNormal("s")),
        ],
        params={
            "$float": fp.Param(1, 0, prior=stats.truncnorm(0, np.inf, scale=4)),
            "s": fp.Param(1, 0, 9, prior=stats.Uniform(a=0, b=5)),
        },
        initial={"X": np.int64(2)},
        t0=datetime.date(2021, 2, 28),
        solver=fp.Ode(rtol=1e-7, max_step=2),
        derived={"twice": "2 * s"},
        notes=["A note."],
    )
    fit = quietly(fp.fit, whole, starts=3, seed=5)
    loaded = reloaded(fit, tmp_path)
    assert_same_fit(loaded, fit)
    for name, param in whole.free.items():
        assert loaded.problem.free[name].prior.logpdf(0.7) == param.prior.logpdf(0.7)


@pytest.mark.parametrize(
    ("params", "options"),
    [
        ({"a": fp.Param(1), "b": fp.Param(1)}, {"max_evaluations": 2}),
        ({"a": fp.Param(1, 0, 1), "b": fp.Param(1)}, {}),
        ({"a": fp.Param(1), "b": 0.5, "c": fp.Param(1)}, {}),
    ],
    ids=["unconverged", "on a bound", "undetermined"],
)
def test_a_doubtful_fit_keeps_its_doubts(params, options, tmp_path):
    fit = quietly(fp.fit, curve("a + b * x" + " + c" * ("c" in params), params), **options)
    assert fit.warnings
    assert_same_fit(reloaded(fit, tmp_path), fit)


WEEKS = pd.date_range("2021-01-03", periods=12, freq="7D")
COLUMNS = {
    "float32": {"y": TABLE["y"].astype("float32")},
    "nullable": {"y": TABLE["y"].astype("Float32").where(TABLE["time"] != 3)},
    "nullable integers": {"y": TABLE["count"].astype("Int64").where(TABLE["time"] != 3)},
    "numbers as text": {"y": TABLE["y"].astype(str).where(TABLE["time"] != 3)},
    "mixed objects": {"y": pd.Series([1, "2.5", None, *TABLE["y"][3:]], dtype=object)},
    "time zone": {"time": WEEKS.tz_localize("Africa/Niamey")},
    "periods": {"time": WEEKS.to_period("W")},
    "date objects": {"time": [day.date() for day in WEEKS]},
    "dates as text": {"time": WEEKS.strftime("%d %b %Y")},
    "unused oddities": {
        "kind": pd.Categorical(["a", None, "b"] * 4),
        "lists": [[1, 2]] * 12,
        "span": pd.to_timedelta(TABLE["time"], unit="D"),
        "far": np.inf,
    },
}


@pytest.mark.parametrize("case", COLUMNS)
def test_any_kind_of_column_gives_the_same_problem(case, tmp_path):
    table = TABLE.assign(**COLUMNS[case]).rename(columns={"bump": 2021}).iloc[::-1]
    fit = quietly(fp.fit, curve(data=table))
    loaded = reloaded(fit, tmp_path)
    assert_same_fit(loaded, fit)
    assert list(loaded.problem.data) == list(table)
    assert np.array_equal(loaded.problem.data.isna(), table.isna())


def test_a_posterior_keeps_its_draws_and_its_verdict(tmp_path):
    good = sampled(curve(derived={"ratio": "a / b"}), **SMALL)
    loaded = reloaded(good, tmp_path)
    assert loaded.converged
    assert repr(loaded) == repr(good)
    assert loaded.draws.equals(good.draws)
    assert np.array_equal(loaded.sigma, good.sigma)
    short = quietly(fp.sample, good.fit, max_steps=40, **SMALL)
    for doubtful in (short, dataclasses.replace(good, _obstacles=("It is improper.",))):
        with pytest.warns(fp.FitpopWarning, match="has not converged"):
            loaded = fp.load(fp.save(doubtful, tmp_path / "doubtful"))
        assert (loaded.converged, loaded.warnings) == (False, doubtful.warnings)


def test_what_cannot_be_saved_is_refused_before_anything_is_written(tmp_path):
    class Own(type(stats.norm)):
        def _logpdf(self, x):
            return -abs(x)

    class OwnSolver(fp.Euler):
        pass

    own_prior = curve("a", {"a": fp.Param(1, prior=Own(name="norm")())})
    cases = {
        "prior of a cannot be written": fp.fit(own_prior),
        "OwnSolver is not one of fitpop's": fp.fit(curve(solver=OwnSolver(1))),
        "takes a Fit or a Posterior": curve(),
    }
    for message, result in cases.items():
        with pytest.raises(fp.SettingError, match=message):
            fp.save(result, tmp_path / "result")
    assert not list(tmp_path.iterdir())


def test_a_failed_write_leaves_the_old_file(tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path = Path(shutil.copy(FOLDER / "fit-1.fitpop", tmp_path))
    before, fit = path.read_bytes(), fp.fit(curve())
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(fp.SettingError, match="No space left"):
        fp.save(fit, path)
    assert path.read_bytes() == before
    assert list(tmp_path.iterdir()) == [path]
