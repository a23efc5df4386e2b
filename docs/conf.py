"""The manual as a site. Its source folder is the checkout, so that links work in both."""

import re
import shutil
from pathlib import Path

import fitpop

project, release = "fitpop", fitpop.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["README.md", "docs/*.md", "docs/*.rst", "data/README.md"]
exclude_patterns = [".*", "build"]
smartquotes = False
myst_heading_anchors = 4
default_role = "literal"
autodoc_default_options = {"members": True}
autodoc_typehints = "none"
napoleon_use_ivar = True
html_theme, html_title, html_show_copyright, html_copy_source = "furo", "fitpop", False, False


def _with_navigation(app, page, source):
    """The README's sections that hold a table of pages become the site's menu."""
    if page != root_doc:
        return
    for heading, text in re.findall(r"^## (.*)\n((?:(?!## ).*\n)*)", source[0], re.MULTILINE):
        rows = "\n".join(re.findall(r"^\| \[.*?\|", text, re.MULTILINE))
        if pages := re.findall(r"\]\((docs/[\w-]+)\.md\)", rows):
            source[0] += _menu(heading, pages)
    source[0] += _menu("More", ["docs/docstrings", "data/README"])


def _menu(caption, pages):
    return "\n".join(["", "```{toctree}", f":caption: {caption}", ":hidden:", *pages, "```", ""])


def _as_index(app, failure):
    if failure is None:
        shutil.copy(Path(app.outdir, "README.html"), Path(app.outdir, "index.html"))


def setup(app):
    app.connect("source-read", _with_navigation)
    app.connect("build-finished", _as_index)
