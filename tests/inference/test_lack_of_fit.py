"""A model that does not describe its data says so first, as does all that is made from it."""

import json

import numpy as np
import problems
import pytest
import straight_lines as lines

import fitpop as fp
from fitpop.cli._json import fields_of, print_json

pytestmark = pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")
WORDS = "does not describe the data"


@pytest.fixture(scope="module")
def fit():
    return lines.fit(lines.table(40).eval("y = y + 12 * sin(t / 3)"))


def test_the_fit_is_converged_and_loud(fit):
    assert (fit.converged, fit.describes_data, fit.verdict.undescribed) == (True, False, ("y",))
    with pytest.warns(fp.FitpopWarning, match=WORDS):
        fp.fit(fit.problem)
    assert "too narrow" not in repr(fit)


def test_noise_alone_is_no_lack_of_fit():
    fits = [lines.fit(lines.table(40, seed, sigma=20)) for seed in range(20)]
    assert all(one.describes_data for one in fits)
    assert fp.fit(problems.boarding_school(), max_evaluations=2).describes_data is None


def test_counts_where_the_curve_has_died_out_are_seen():
    days = np.arange(1.0, 61)
    table = lines.table(60).assign(day=days, in_bed=0)
    first = problems.boarding_school(data=table).predict({"beta": 1.6, "gamma": 0.45})["predicted"]
    counts = np.random.default_rng(0).poisson(first + 200 * np.exp(-(((days - 45) / 4) ** 2)))
    params = {"beta": fp.Param(1.6, 0), "gamma": fp.Param(0.45, 0), "N": 763}
    fit = fp.fit(problems.boarding_school(data=table.assign(in_bed=counts), params=params))
    assert fit.describes_data is False


MADE = {
    "fit": lambda fit: fit,
    "profile": lambda fit: fp.profile(fit, "slope"),
    "profiles": fp.profile,
    "bootstrap": lambda fit: fp.bootstrap(fit, 10),
    "posterior": lambda fit: fp.sample(fit, min_steps=50, max_steps=50),
    "forecast": lambda fit: fp.forecast(fp.bootstrap(fit, 10)),
    "optimizers": lambda fit: fp.compare_optimizers(fit.problem, ["l-bfgs-b"]),
    "models": lambda fit: fp.compare_models({"a": fit, "b": fit}),
    "steps": lambda fit: fp.step_study(fit.problem, [1, 0.5]),
}


@pytest.mark.parametrize("kind", MADE)
def test_all_that_is_made_from_it_says_so_first(fit, kind, capsys):
    result = MADE[kind](fit)
    assert WORDS in repr(result).splitlines()[0]
    if kind not in ("profiles", "models"):
        print_json(fields_of(result))
        assert json.loads(capsys.readouterr().out)["describes_data"] is False


def test_a_saved_fit_is_checked_when_it_is_loaded(fit, tmp_path):
    with pytest.warns(fp.FitpopWarning, match=WORDS):
        loaded = fp.load(fp.save(fit, tmp_path / "fit"))
    assert (loaded.verdict, repr(loaded)) == (fit.verdict, repr(fit))


@pytest.mark.slow
def test_the_report_opens_with_it(fit, tmp_path):
    page = fp.report.write(tmp_path / "page.html", fit, profiles=fp.profile(fit)).read_text()
    assert WORDS in page[page.index("<header") : page.index("</header")]
