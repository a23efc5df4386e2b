"""Tables as files for a spreadsheet, and figures as images."""

import csv
import io
from pathlib import Path
from typing import TYPE_CHECKING

import fitpop as fp
from fitpop._core.errors import SettingError, printable, shorten
from fitpop._core.files import write_atomically
from fitpop.cli._messages import tell

_SEPARATORS = {".csv": ",", ".tsv": "\t"}
if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


def require_exportable(path: Path) -> None:
    if path.suffix.lower() not in (*_SEPARATORS, ".tex"):
        raise SettingError(
            f"A table is exported as .csv or .tsv, or .tex, not as {shorten(path.name)}."
        )


def export(table: "pd.DataFrame", path: Path) -> None:
    """Write numbers in full, and text so that no spreadsheet takes it for a formula."""
    if path.suffix.lower() == ".tex":
        from fitpop._core.display import tabular

        write_atomically(path, tabular(table).encode())
        return
    safe = table.copy()
    for place, kind in enumerate(table.dtypes):
        if kind.kind not in "biufM":
            safe.isetitem(place, table.iloc[:, place].map(_as_text).to_numpy())
    safe.columns = table.columns.map(_as_text)
    separator = _SEPARATORS[path.suffix.lower()]
    # Every text is quoted, so that a spreadsheet that splits at semicolons starts no cell in one.
    text = safe.to_csv(
        index=False, sep=separator, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n"
    )
    # Excel needs the byte-order mark to see UTF-8.
    write_atomically(path, text.encode("utf-8" if text.isascii() else "utf-8-sig"))


def _as_text(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    text = printable(cell).replace("\n", " ")
    return f"'{text}" if text.lstrip().startswith(tuple("=+-@＝＋－＠")) else text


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


def write_figure(figure: "Figure", path: Path) -> None:
    figure.savefig(image := io.BytesIO(), format=path.suffix[1:].lower(), dpi=150)
    tell(f"Wrote {write_atomically(path, image.getvalue())}")
