"""What a section of the page is made of: sentences, tables and figures."""

import base64
import io
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure

from fitpop._core.errors import SolverError
from fitpop.plot import Panel, arrange

_DPI = 170
_MOST_PANELS = 12
_MOST_ROWS = 200
_NUMBER = re.compile(r"[-+]?([0-9][0-9,]*(\.[0-9]*)?(e[-+]?[0-9]+)?|inf)?")


@dataclass(frozen=True)
class Alert:
    """What the reader must not miss."""

    text: str
    kind = "alert"


@dataclass(frozen=True)
class Table:
    """`numeric` says for each column whether it holds numbers."""

    caption: str
    header: list[str]
    rows: list[list[str]]
    numeric: list[bool]
    kind = "table"

    @property
    def is_wide(self) -> bool:
        """Whether it needs the whole width of the page. One of few columns can wrap."""
        columns = zip(self.header, *self.rows, strict=True)
        return len(self.header) > 4 and sum(max(map(len, cells)) + 2 for cells in columns) > 62


class Image(NamedTuple):
    """A PNG file as a data address. Its size is in inches."""

    source: str
    description: str
    width: float
    height: float


@dataclass(frozen=True)
class Illustration:
    caption: str
    images: Sequence[Image]
    kind = "figure"


Block = Alert | Table | Illustration


class Section(NamedTuple):
    anchor: str
    heading: str
    blocks: Sequence[Block]


def table(caption: str, frame: pd.DataFrame) -> Table:
    """A table of cells that are ready to print."""
    if len(frame) > _MOST_ROWS:
        caption += f" These are the first {_MOST_ROWS} of {len(frame):,} rows."
    rows = [list(map(cell, row)) for row in frame.head(_MOST_ROWS).itertuples(index=False)]
    numeric = [
        place > 0 and all(_NUMBER.fullmatch(row[place]) for row in rows)
        for place in range(frame.shape[1])
    ]
    return Table(caption, list(map(str, frame.columns)), rows, numeric)


def cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.10g}"
    return str(value).removesuffix(" 00:00:00") if isinstance(value, pd.Timestamp) else str(value)


def illustration(caption: str, make: Callable[[], Sequence[Panel]]) -> Block:
    """An image for each panel, so that they can stand side by side or one above another."""
    try:
        parts = make()
    except SolverError as error:
        return Alert(f"A figure is left out. {caption} " + error.message)
    if len(parts) > _MOST_PANELS:
        caption += (
            f" These are the first {_MOST_PANELS} of {len(parts)} panels; fp.plot draws more."
        )
    images = [image(arrange([part]), part.description) for part in parts[:_MOST_PANELS]]
    return Illustration(caption, images)


def image(figure: Figure, description: str) -> Image:
    """Render `figure`, and close it."""
    stream = io.BytesIO()
    try:
        figure.savefig(stream, format="png", dpi=_DPI, metadata={"Software": None})
    finally:
        plt.close(figure)
    source = "data:image/png;base64," + base64.b64encode(stream.getvalue()).decode()
    return Image(source, description, *figure.get_size_inches())
