"""What axes call the time, warnings in titles, and labels in other scripts."""

import io

import numpy as np
import pandas as pd
import pytest
from fontTools.fontBuilder import FontBuilder
from fontTools.pens.ttGlyphPen import TTGlyphPen
from matplotlib import font_manager
from matplotlib.text import Text

import fitpop as fp

pytestmark = pytest.mark.filterwarnings("error", "ignore::fitpop.FitpopWarning")
COUNTER = np.arange(1, 9)


@pytest.mark.parametrize(
    ("time", "label"),
    [
        ("week", "week"),
        ("7 * week", "time in days"),
        ("14 * (biweek - 1)", "time in days"),
        ("2 * biweek", "time in weeks"),
        ("week / 52", "time in years"),
        ("12 * (year - 2020) + month", "time in months"),
        ("3 * week", "time"),
        ("7 * sample", "time"),
        ("week ** 2", "time"),
    ],
)
def test_the_axis_names_the_unit_where_the_columns_give_it(time, label):
    table = pd.DataFrame(dict.fromkeys(["week", "biweek", "sample", "y"], COUNTER))
    table["year"], table["month"] = 2020 + (COUNTER + 7) // 12, (COUNTER + 7) % 12 + 1
    options = {"params": {"d": fp.Param(1, 0)}, "initial": {"X": 5}}
    problem = fp.Problem(
        fp.models.death(), table, time=time, observe=fp.Observe("y", "X"), **options
    )
    assert fp.plot.data(problem).axes[0].get_xlabel() == label


@pytest.mark.slow
def test_every_figure_of_a_fit_says_when_it_misses_the_data():
    problem = fp.load_study("boarding-school").fix(gamma=0.15)
    fit = fp.fit(problem)
    assert fit.describes_data is False
    posterior = fp.sample(fit, seed=1)
    figures = [
        *(draw(fit) for draw in (fp.plot.fit, fp.plot.residuals, fp.plot.valley)),
        *(draw(posterior) for draw in (fp.plot.corner, fp.plot.traces)),
        fp.plot.optimizers(fp.compare_optimizers(problem, ["lmfit"])),
        fp.plot.steps(fp.step_study(problem, [0.1, 0.05])),
        fp.plot.over_time(fp.over_time(posterior, "Rt")),
        fp.plot.forecast(fp.forecast(posterior)),
    ]
    for figure in figures:
        assert any("does not describe" in text.get_text() for text in figure.findobj(Text))


def test_a_label_takes_a_system_font_that_has_its_script(tmp_path, monkeypatch):
    pen = TTGlyphPen(None)
    pen.moveTo((0, 0))
    pen.lineTo((500, 900))
    pen.lineTo((900, 0))
    pen.closePath()
    glyphs = dict.fromkeys([".notdef", "sign"], pen.glyph())
    font = FontBuilder(1000, isTTF=True)
    font.setupGlyphOrder(list(glyphs))
    font.setupCharacterMap(dict.fromkeys(map(ord, "感染"), "sign"))
    font.setupGlyf(glyphs)
    font.setupHorizontalMetrics(dict.fromkeys(glyphs, (1000, 0)))
    font.setupHorizontalHeader(ascent=900, descent=-100)
    font.setupNameTable({"familyName": "Two Signs", "styleName": "Regular"})
    font.setupOS2()
    font.setupPost()
    font.save(good := tmp_path / "signs.ttf")
    (damaged := tmp_path / "damaged.ttf").write_text("no font")
    monkeypatch.setattr(font_manager, "findSystemFonts", lambda: [str(damaged), str(good)])
    monkeypatch.setattr(font_manager.fontManager, "ttflist", [*font_manager.fontManager.ttflist])

    figure = fp.plot.trajectory(fp.simulate(fp.models.sir()), "I", label="感染")
    figure.savefig(io.BytesIO())  # Matplotlib warns of a missing glyph, which is an error here.
    assert figure.axes[0].get_legend().get_texts()[0].get_fontfamily()[-1] == "Two Signs"
