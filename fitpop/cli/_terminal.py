"""Results as tables and sentences on stdout. No text is ever taken for markup."""

import sys
from collections.abc import Iterable

import numpy as np
import pandas as pd
from rich import box
from rich.cells import cell_len
from rich.console import Console
from rich.table import Table
from rich.text import Text

from fitpop._display import Summary
from fitpop.cli._words import reworded, showable

_MOST_ROWS = 60
_PIPE_WIDTH = 120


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
    items = [reworded(sentence) for sentence in sentences]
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
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    least = 0
    for place, name in enumerate(frame.columns):
        heading, cells = _text(name), [row[place].plain for row in rows]
        words = " ".join([heading.plain, *cells]).split()
        narrowest = max(map(cell_len, words), default=1)
        is_numeric = all(cell.lstrip("-")[:1] in "0123456789" or "inf" in cell for cell in cells)
        if is_numeric:  # A number is never cut or folded: the table is wider than the screen first.
            narrowest = max(narrowest, *map(cell_len, cells), 0)
            width = max(narrowest, heading.cell_len if len(frame.columns) < 6 else 0)
            table.add_column(heading, justify="right", width=width)
            narrowest = width
        else:
            table.add_column(heading, overflow="fold", min_width=narrowest)
        least += narrowest + 3
    for row in rows:
        table.add_row(*row)
    _write(table, least_width=least)
    if len(frame) > _MOST_ROWS:
        say(f"These are {_MOST_ROWS} of {len(frame):,} rows. --export gives all.")


def _text(text: object, style: str = "") -> Text:
    return Text(showable(text, sys.stdout), style)


def _write(
    item: Text | Table, *, soft_wrap: bool = False, least_width: int = 0, end: str = "\n"
) -> None:
    console = Console(markup=False, highlight=False, emoji=False)
    console.width = max(console.width if sys.stdout.isatty() else _PIPE_WIDTH, least_width)
    with console.capture() as captured:
        console.print(item, soft_wrap=soft_wrap)
    print(*(line.rstrip() for line in captured.get().splitlines()), sep="\n", end=f"\n{end}")
    sys.stdout.flush()
