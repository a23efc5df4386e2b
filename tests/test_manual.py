"""The examples and the code in the manual run as they stand, and the manual's links hold."""

import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

import fitpop as fp

ROOT = Path(__file__).parents[1]
EXAMPLES = sorted((ROOT / "examples").glob("*.py"))
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
PYTHON = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)

pytestmark = [
    pytest.mark.slow,
    pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning", "ignore:.*non-interactive"),
]


def each(name, paths):
    return pytest.mark.parametrize(name, paths, ids=lambda path: path.name)


def text(page):
    return page.read_text("utf-8")


@pytest.fixture(autouse=True)
def empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    yield
    plt.close("all")


@pytest.fixture
def run(monkeypatch, capsys):
    def run(example, *arguments):
        monkeypatch.setattr(sys, "argv", [str(example), *map(str, arguments)])
        runpy.run_path(str(example), run_name="__main__")
        return capsys.readouterr().out

    return run


@each("example", EXAMPLES)
def test_an_example_runs(run, example):
    assert run(example).strip()


@pytest.mark.parametrize(
    "name", ["fit_niamey", "compare_optimizers", "step_size", "niamey_from_equations"]
)
def test_a_niamey_example_takes_the_weekly_table(run, reference_data, name):
    assert "545,163" in run(ROOT / "examples" / f"{name}.py", reference_data / "niamey.rda")


@each("page", [page for page in PAGES if PYTHON.search(text(page))])
def test_the_code_of_a_page_runs(page):
    names = {"__name__": "__main__"}
    for block in PYTHON.finditer(text(page)):
        lines_above = "\n" * text(page).count("\n", 0, block.start(1))
        exec(compile(lines_above + block[1], str(page), "exec"), names)
    assert names["fp"] is fp


@each("page", PAGES)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", text(page)):
        target = page.parent / file if file else page
        assert target.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", text(target), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]


def test_the_readme_lists_every_page():
    assert not [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in text(PAGES[0])]


@pytest.mark.parametrize("room", [fp, fp.analysis, fp.models, fp.noise, fp.plot, fp.tables])
def test_the_api_page_names_all_that_is_public(room):
    words = set(re.findall(r"\w+", text(ROOT / "docs" / "api.md")))
    assert all(hasattr(room, name) for name in room.__all__)
    assert not set(room.__all__) - words
