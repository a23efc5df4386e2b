"""Figures as files."""

import io
from pathlib import Path
from typing import TYPE_CHECKING, Any

import fitpop as fp
from fitpop._core.errors import SettingError, shorten
from fitpop._core.files import write_atomically
from fitpop.cli._messages import reworded, tell

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def draw_off_screen() -> None:
    """A command opens no window, and must work where there is no display."""
    import matplotlib

    matplotlib.use("Agg")


def require_drawable(path: Path | None) -> None:
    if path is not None and path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise SettingError(f"A figure is drawn as .png, .svg or .pdf, not as {shorten(path.name)}.")


def draw_run(run: "fp.Trajectory", path: Path) -> None:
    from fitpop.solvers import StochasticTrajectory

    draw_off_screen()
    is_stochastic = isinstance(run, StochasticTrajectory)
    figure = fp.plot.paths(run) if is_stochastic else fp.plot.trajectory(run)  # type: ignore[arg-type]
    write_figure(figure, path)


def write_report(path: Path, fit: "fp.Fit", parts: dict[str, Any]) -> None:
    """The page, with advice that names flags and keys."""
    draw_off_screen()
    from fitpop.report._write import WORDING

    token = WORDING.set(reworded)
    try:
        fp.report.write(path, fit, **parts)
    finally:
        WORDING.reset(token)


def write_figure(figure: "Figure", path: Path) -> None:
    figure.savefig(image := io.BytesIO(), format=path.suffix[1:].lower(), dpi=150)
    tell(f"Wrote {write_atomically(path, image.getvalue())}")
