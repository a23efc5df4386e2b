"""Results as tables and sentences on stdout. No text is ever taken for markup."""

import re
import shutil
import sys
from collections.abc import Iterable

import numpy as np
import pandas as pd
from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from fitpop._core.advice import for_command
from fitpop._core.display import Summary
from fitpop.cli._messages import showable

_MOST_ROWS = 60
_PIPE_WIDTH = 120
_GAP = 2


def show(summary: Summary) -> None:
    """The heading, the tables and the sentences."""
    say(summary.heading, "bold")
    for table in summary.tables:
        _show_table(table)
    listed(summary.notes)


def say(text: str, style: str = "") -> None:
    """A paragraph, and an empty line."""
    _write(_text(text, style), soft_wrap=True)


def listed(sentences: Iterable[str], heading: str = "") -> None:
    """Sentences as a list, wrapped for a terminal and one to a line for a pipe."""
    items = [for_command(sentence) for sentence in sentences]
    if not items:
        return
    if heading:
        _write(_text(heading, "bold"), soft_wrap=True, end="")
    if not sys.stdout.isatty():
        say("\n".join(f"- {item}" for item in items))
        return
    grid = Table.grid(padding=(0, 1))
    grid.add_column()
    grid.add_column(overflow="fold", max_width=_PIPE_WIDTH)
    for item in items:
        grid.add_row("-", _text(item))
    _write(grid)


def _show_table(frame: pd.DataFrame) -> None:
    places = np.unique(np.linspace(0, len(frame) - 1, min(len(frame), _MOST_ROWS)).round())
    chosen = frame.iloc[places.astype(int)].astype(str)
    rows = [[_text(cell) for cell in row] for row in chosen.itertuples(index=False)]
    headings = [_text(name) for name in frame.columns]
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 1, 0, 0))
    columns = [[row[place].plain for row in rows] for place in range(len(headings))]
    widths = _widths([[head.plain, *cells] for head, cells in zip(headings, columns, strict=True)])
    for heading, cells, width in zip(headings, columns, widths, strict=True):
        is_numeric = all(re.fullmatch(r"[-+\d,.e]*|-?inf", cell) for cell in cells)
        table.add_column(heading, justify="right" if is_numeric else "left", width=width)
    for row in rows:
        table.add_row(*row)
    _write(table, least_width=sum(widths) + _GAP * len(widths))
    if len(frame) > _MOST_ROWS:
        say(f"These are {_MOST_ROWS} of {len(frame):,} rows. --export gives all.")


def _widths(columns: list[list[str]]) -> list[int]:
    """Wrap between words to fit the screen. A word or a number is never cut, if it overflows."""
    widths = [max(1, *map(cell_len, column)) for column in columns]
    spare = [
        width - max(map(cell_len, " ".join(column).split()), default=1)
        for width, column in zip(widths, columns, strict=True)
    ]
    excess = sum(widths) + _GAP * (len(widths) - 1) - _screen_width()
    for _ in range(min(excess, sum(spare))):
        widest = spare.index(max(spare))
        widths[widest] -= 1
        spare[widest] -= 1
    return widths


def _screen_width() -> int:
    return shutil.get_terminal_size().columns if sys.stdout.isatty() else _PIPE_WIDTH


def _text(text: object, style: str = "") -> Text:
    return Text(showable(text, sys.stdout), style)


def _write(
    item: Text | Table, *, soft_wrap: bool = False, least_width: int = 0, end: str = "\n"
) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    console.width = max(_screen_width(), least_width)
    with console.capture() as captured:
        console.print(item, soft_wrap=soft_wrap)
    print(*(line.rstrip() for line in captured.get().splitlines()), sep="\n", end=f"\n{end}")
    sys.stdout.flush()
