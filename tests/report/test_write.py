"""What the report says, read from its HTML."""

import base64
import dataclasses
import re
from collections import defaultdict
from html.parser import HTMLParser

import matplotlib.pyplot as plt
import problems
import pytest

import fitpop as fp
from fitpop._core.advice import advise, for_command
from fitpop._core.doubts import Doubt
from fitpop.plot._panels import Panel
from fitpop.report import _blocks, write_page
from fitpop.report._conclusions import conclusions, doubts, verdict
from fitpop.report._results import Results
from fitpop.report._set_up import set_up

pytestmark = pytest.mark.filterwarnings("error", "ignore::fitpop.FitpopWarning")


class Page(HTMLParser):
    """The elements of a file, and its text by the section that it is in."""

    def __init__(self, path):
        super().__init__()
        self.elements, self._parts, self._place = [], defaultdict(list), "head"
        self.feed(path.read_text("utf-8"))
        self.text = {key: " ".join(" ".join(part).split()) for key, part in self._parts.items()}

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))
        if tag in ("header", "section", "footer"):
            self._place = dict(attrs).get("id", tag)

    def handle_data(self, data):
        self._parts[self._place].append(data)

    def all(self, tag):
        return [attributes for name, attributes in self.elements if name == tag]


def results(fit, comparison=None, profiles=(), forecast=None):
    return Results(fit, comparison=comparison, profiles=profiles, forecast=forecast)


@pytest.fixture(scope="module")
def page(full_report):
    return Page(full_report)


def test_the_verdict_the_figure_and_the_conclusions_come_first(page):
    assert list(page.text)[1:-1] == [
        *(
            "header",
            "opening",
            "conclusions",
            "doubts",
            "notes",
            "fit",
            "data",
            "optimizers",
            "steps",
        ),
        *("profiles", "bootstrap", "posterior", "forecast", "set-up"),
    ]
    assert "with doubts. Some estimates are confounded and sensitive" in page.text["header"]
    for finding in (
        "beta = 0.6471 ± 0.0190",
        "All 3 optimisers reached the minimum of 720,687.11",
        "lowest at step 1, but that is not a better fit",
    ):
        assert finding in page.text["conclusions"]
    assert page.text["doubts"].count("nearly confounded") == 1


def test_the_intervals_in_the_conclusions_are_those_of_the_results(page, everything):
    stated = re.findall(r"beta from ([\d.]+\d) to ([\d.]+\d)", page.text["conclusions"])
    expected = [
        everything["profiles"][0].interval(),
        everything["bootstrap"].interval("beta"),
        everything["posterior"].interval("beta"),
    ]
    assert len(stated) == 3
    for ends, interval in zip(stated, expected, strict=True):
        assert [*map(float, ends)] == pytest.approx([*interval], abs=1e-4)
    last = everything["forecast"].table.iloc[-1]
    assert f"at t = 238 is {last['median']:.3g} (95% band" in page.text["conclusions"]


def test_the_set_up_is_enough_to_do_it_again(page):
    for fact in (
        "S -> I: beta * S * I / N",
        "S at the start N - 23",
        "beta estimated between 0 and 1, from a start of 0.79",
        "N fixed at 769,454",
        "district_2 + district_3 against I, by least squares; 15 values, from 0 to 210",
        "solver Mickens(0.1)",
        "seed 0",
        f"fitpop {fp.__version__}",
    ):
        assert fact in page.text["set-up"]


def test_it_needs_nothing_from_outside(page, full_report):
    anchors = {f"#{section['id']}" for section in page.all("section")}
    assert {link["href"] for link in page.all("a")} <= anchors
    assert not {"script", "link", "iframe", "object"} & {tag for tag, _ in page.elements}
    assert not re.search(r"url\(|@import|https?://", full_report.read_text("utf-8"))
    for image in page.all("img"):
        kind, content = image["src"].split(",")
        assert kind == "data:image/png;base64"
        assert base64.b64decode(content).startswith(b"\x89PNG")
        assert len(image["alt"]) > 20
    assert len(page.all("figure")) == len(page.all("figcaption"))


def test_users_text_stays_text(page, markup):
    for place in ("head", "header", "conclusions", "notes", "forecast", "set-up"):
        assert markup in page.text[place]
    assert any(markup in image["alt"] for image in page.all("img"))
    assert not any(name.startswith("on") for _, found in page.elements for name in found)
    assert r"turned \u202eround, half a pair \ud800" in page.text["notes"]


def test_a_fit_that_did_not_converge_gives_no_estimates(tmp_path):
    fit = fp.fit(problems.biweekly(), max_evaluations=3)
    before = plt.get_fignums()
    with plt.rc_context({"text.usetex": True}):
        page = Page(fp.report.write(str(tmp_path / "short.html"), fit))
    assert plt.get_fignums() == before
    assert "The fit did not converge (out of budget)" in page.text["header"]
    assert list(page.text)[2:-1] == ["opening", "doubts", "fit", "data", "set-up"]
    assert "These are not estimates" in page.text["fit"]
    assert "standard error" not in page.text["fit"]
    assert "Raise max_evaluations" in page.text["doubts"]


@pytest.mark.slow
def test_a_chain_that_did_not_converge_gives_no_intervals(everything, tmp_path):
    fit = everything["fit"]
    posterior = fp.sample(fit, seed=1, max_steps=20)
    forecast = fp.forecast(posterior)
    page = Page(fp.report.write(tmp_path / "a.html", fit, posterior=posterior, forecast=forecast))
    assert "the MCMC run did not" in page.text["header"]
    assert "95%" not in page.text["conclusions"]
    assert "97.5%" not in page.text["posterior"]
    for place in ("posterior", "forecast"):
        assert page.text[place].startswith(f"{place.title()} (not converged)")
    assert verdict(results(fit, forecast=forecast)).tone == "bad"


def test_a_fit_that_another_search_beats_is_not_called_good(everything):
    fit, (profile,) = everything["fit"], everything["profiles"]
    beaten = results(dataclasses.replace(fit, objective=8e5), everything["comparison"])
    assert verdict(beaten).headline == "The fit converged, but not at the best point."
    assert "720,687.11, below this fit's 800,000" in doubts(beaten)["Fit"][0]
    found_better = (dataclasses.replace(profile, better=fit.params),)
    assert verdict(results(fit, profiles=found_better)).tone == "bad"


def test_an_estimate_on_a_bound_is_called_so():
    (estimates, _) = conclusions(results(fp.fit(problems.biweekly(2))))["Fit"]
    assert "beta = 1 (on a bound)" in estimates


def test_the_set_up_speaks_in_dates():
    plain = problems.biweekly()
    dates = [f"2004-01-{day:02}" for day in range(1, 17)]
    problem = dataclasses.replace(plain, data=plain.data.assign(date=dates), time="date")
    model, _, data, _ = set_up(results(fp.fit(problem, max_evaluations=1))).blocks
    assert "2004-01-01" in model.caption
    assert "counts days from 2004-01-01" in data.caption
    assert data.rows[0][1].endswith("from 2004-01-01 to 2004-01-16")


def test_a_figure_that_is_cut_short_or_left_out_says_so(monkeypatch):
    monkeypatch.setattr(_blocks, "_MOST_PANELS", 1)
    figure = _blocks.illustration("Some.", lambda: [Panel("Nothing", lambda _: None)] * 3)
    assert len(figure.images) == 1
    assert "first 1 of 3 panels" in figure.caption

    def fail():
        raise fp.SolverError("I overflowed at t = 3.")

    assert "I overflowed at t = 3." in _blocks.illustration("The start.", fail).text


@pytest.mark.parametrize(
    ("change", "part"),
    [
        (lambda p: {"data": p.data.assign(district_1=p.data["district_1"] + 1)}, "data"),
        (lambda p: {"solver": fp.Mickens(0.5)}, "solver"),
        (lambda p: {"params": {**p.params, "N": 1e6}}, "fixed values"),
        (lambda p: {"initial": {**p.initial, "I": 1}}, "initial state"),
    ],
)
def test_results_of_another_problem_are_refused(everything, tmp_path, change, part):
    problem = everything["fit"].problem
    other = fp.fit(dataclasses.replace(problem, **change(problem)))
    with pytest.raises(fp.SettingError, match=f"comparison is of another problem.* the {part}"):
        fp.report.write(tmp_path / "a.html", other, comparison=everything["comparison"])
    assert not list(tmp_path.iterdir())


def test_the_same_problem_built_twice_is_accepted(everything):
    again = fp.fit(problems.biweekly(start=(0.7, 0.65)))
    assert verdict(results(again, everything["comparison"])).tone == "doubtful"


def test_wrong_arguments_are_named(everything, tmp_path):
    fit, path = everything["fit"], tmp_path / "a.html"
    for arguments, options, message in (
        ((fit, path), {}, "path must be the name of a file, not a Fit"),
        ((path, fit.problem), {}, "fit must be the result of fp.fit, not a Problem"),
        ((path, fit), {"steps": [1, 0.5]}, r"steps must come from fp.step_study, not \[1"),
        ((path, fit), {"profiles": everything["profiles"][0]}, "must be a list"),
        ((path, fit), {"posterior": everything["bootstrap"]}, "fp.sample, not a Bootstrap"),
    ):
        with pytest.raises(fp.SettingError, match=message):
            fp.report.write(*arguments, **options)


def test_a_failed_write_leaves_the_old_report(everything, tmp_path, monkeypatch):
    def full(_):
        raise OSError(28, "No space left on device")

    path = tmp_path / "a.html"
    path.write_text("old")
    monkeypatch.setattr("fitpop.report._write.sections_of", lambda _: [set_up])
    monkeypatch.setattr("os.fsync", full)
    with pytest.raises(fp.SettingError, match="No space left"):
        fp.report.write(path, everything["fit"])
    assert [(file, file.read_text()) for file in tmp_path.iterdir()] == [(path, "old")]


def test_the_opening_reads_the_curve(page, everything):
    rows = everything["fit"].predict()
    top = rows.loc[rows["predicted"].idxmax()]
    miss = (rows["residual"] / rows["observed"]).abs().median()
    assert f"highest at t = {top['time']:g}, at {top['predicted']:,.0f}." in page.text["opening"]
    assert f"by a median of {miss:.0%}" in page.text["opening"]


@pytest.mark.slow
def test_advice_is_in_the_terms_of_what_wrote_the_page(tmp_path):
    fit = fp.fit(problems.biweekly())
    doubt = Doubt("search", "", advise("Try {more_starts}, and see {profile}."))
    fit = dataclasses.replace(fit, warnings=(doubt,))
    write_page(tmp_path / "command.html", fit, {}, for_command)
    assert (
        "fit.starts=16), and see `fitpop profile`" in Page(tmp_path / "command.html").text["doubts"]
    )
    assert "see fp.profile" in Page(fp.report.write(tmp_path / "python.html", fit)).text["doubts"]
