"""Filling the page and writing it."""

import os
from collections.abc import Callable, Iterable
from contextvars import ContextVar
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jinja2
import matplotlib.pyplot as plt

from fitpop._core.archive import as_path
from fitpop._core.display import Displayed, printable
from fitpop._core.files import write_atomically
from fitpop._core.progress import track
from fitpop._version import __version__
from fitpop.fitting import Comparison, Fit, StepStudy
from fitpop.plot import require
from fitpop.report._blocks import Alert
from fitpop.report._conclusions import Findings, conclusions, doubts, verdict
from fitpop.report._opening import opening
from fitpop.report._over_time import with_curves
from fitpop.report._results import Results
from fitpop.report._sections import SECTIONS

if TYPE_CHECKING:
    from fitpop.inference import Backtest, Bootstrap, Forecast, OverTime, Posterior, Profile

# The sections that rest on no estimate.
_GIVEN = ("data", "set-up")
# Advice names Python calls. A command that writes the page puts it in its own terms.
WORDING: ContextVar[Callable[[str], str]] = ContextVar("wording", default=str)


def write(
    path: str | os.PathLike[str],
    fit: Fit,
    *,
    comparison: Comparison | None = None,
    steps: StepStudy | None = None,
    profiles: Iterable["Profile"] = (),
    bootstrap: "Bootstrap | None" = None,
    posterior: "Posterior | None" = None,
    forecast: "Forecast | None" = None,
    over_time: "OverTime | Iterable[OverTime] | None" = None,
    backtest: "Backtest | None" = None,
) -> Path:
    """Write one HTML file, which needs no network and runs no script, and return its path.

    It opens with the verdict, the fitted curve and what it means, the conclusions and the doubts.
    A section follows for each result that is given. All must be of the same problem.

    Unless `over_time` is given, the page shows the problem's curves, if it has any, and their Rt.
    """
    require(path, (str, os.PathLike), "path must be the name of a file")
    target = as_path("path", path)
    if not isinstance(profiles, Iterable) or (
        isinstance(profiles, Displayed) and not isinstance(profiles, tuple)
    ):
        require(profiles, list, "profiles must be a list of results of fp.profile")
    courses: Any = over_time if isinstance(over_time, Iterable | None) else [over_time]
    given = comparison, steps, tuple(profiles), bootstrap, posterior, forecast, tuple(courses or ())
    results = Results(fit, *given, backtest)
    results, left_out = with_curves(results) if over_time is None else (results, [])
    # The user's own style, such as a dark one or LaTeX for all text, is not the page's.
    with plt.ioff(), plt.style.context("default"):
        sections = [section(results) for section in track("Report", SECTIONS, len(SECTIONS))]
        first = opening(results)
    sections[:0] = left_out
    if fit._caveat:  # A reader may jump to any section.
        alert = Alert(fit._caveat.strip())
        sections = [
            one._replace(blocks=[alert, *one.blocks]) if one and one.anchor not in _GIVEN else one
            for one in sections
        ]
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("fitpop.report", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        finalize=_visible,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    page = environment.get_template("page.html.j2").render(
        title=fit.problem.title or f"A fit of {fit.problem.model.name}",
        verdict=verdict(results),
        opening=first,
        conclusions=_reworded(conclusions(results)),
        doubts=_reworded(doubts(results)),
        notes=fit.problem.notes,
        sections=[section for section in sections if section],
        version=__version__,
    )
    return write_atomically(target, page.encode())


def _reworded(findings: Findings) -> Findings:
    return {topic: list(map(WORDING.get(), own)) for topic, own in findings.items()}


def _visible(value: object) -> object:
    """Spell out control characters, which could reorder the page's text or not be written."""
    return printable(value) if type(value) is str and not value.isprintable() else value
