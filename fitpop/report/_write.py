"""Filling the page and writing it."""

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import jinja2
import matplotlib.pyplot as plt

from fitpop import inference
from fitpop._core.advice import Text
from fitpop._core.archive import as_path
from fitpop._core.errors import ModelError, SettingError, SolverError, printable
from fitpop._core.files import write_atomically
from fitpop._core.progress import track
from fitpop._version import __version__
from fitpop.fitting import Fit
from fitpop.plot import require
from fitpop.report._blocks import Alert, Section
from fitpop.report._conclusions import conclusions, doubts, verdict
from fitpop.report._opening import opening
from fitpop.report._results import REPORTED, Results
from fitpop.report._sections import sections_of

# The sections that rest on no estimate.
_GIVEN = ("data", "set-up")


def write(path: str | os.PathLike[str], fit: Fit, **results: Any) -> Path:
    """Write one HTML file, which needs no network and runs no script, and return its path.

    It opens with the verdict, the fitted curve and what it means, the conclusions and the doubts.
    A section follows for each of the `results`, which must all be of the same problem:
    `comparison`, `steps`, `profiles`, `bootstrap`, `posterior`, `over_time`, `forecast` and
    `backtest`. Without `over_time`, the page shows the problem's curves, if it has any, and Rt.
    """
    require(path, (str, os.PathLike), "path must be the name of a file")
    return write_page(as_path("path", path), fit, results, str)


def write_page(
    target: Path, fit: Fit, given: Mapping[str, Any], worded: Callable[[str], str]
) -> Path:
    """`worded` chooses the wording of advice: for Python, or for the command line."""
    results, sections = Results(fit, **given), []
    if given.get("over_time") is None:
        try:
            results = Results(fit, **{**results, "over_time": _curves(results)})
        except (ModelError, SettingError, SolverError) as error:
            alert = Alert("The curves are left out. " + error.message)
            sections.append(Section("over_time", REPORTED["over_time"].topic, [alert]))
    # The user's own style, such as a dark one or LaTeX for all text, is not the page's.
    with plt.ioff(), plt.style.context("default"):
        makers = sections_of(results)
        sections += [make(results) for make in track("Report", makers, len(makers))]
        first = opening(results)
    if fit._caveat:  # A reader may jump to any section.
        alert = Alert(fit._caveat.strip())
        sections = [
            one if one.anchor in _GIVEN else one._replace(blocks=[alert, *one.blocks])
            for one in sections
        ]

    def visible(value: object) -> object:
        """Spell out control characters, which could reorder the page's text or not be written."""
        is_plain = type(value) is str or isinstance(value, Text)
        return printable(worded(value)) if isinstance(value, str) and is_plain else value

    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("fitpop.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=visible,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("page.html.j2").render(
        title=fit.problem.title or f"A fit of {fit.problem.model.name}",
        verdict=verdict(results),
        opening=first,
        conclusions=conclusions(results),
        doubts=doubts(results),
        notes=fit.problem.notes,
        sections=sections,
        version=__version__,
    )
    return write_atomically(target, page.encode())


def _curves(results: Results) -> Sequence["inference.OverTime"]:
    """The problem's curves and Rt, if it has curves."""
    fit, posterior = results.fit, results.get("posterior")
    if not fit.converged or not fit._objective.layout.curves:
        return ()
    names = inference.usual_quantities(fit.problem)
    source = posterior if posterior and posterior.converged else results.get("bootstrap", fit)
    return inference.quiet_over_time(source, names) if names else ()
