"""The look that all figures share: colours, fonts, legends, and showing once in a notebook."""

import contextlib
import functools
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, Literal, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib import font_manager
from matplotlib.axes import Axes
from matplotlib.colors import to_hex
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator

from fitpop._core.arrays import Floats
from fitpop._core.doubts import Doubt, warn
from fitpop._core.errors import SettingError, printable, shorten

# The user's own axes: one, or one for each panel.
OwnAxes = Axes | Sequence[Axes] | np.ndarray | None

# The palette of Okabe and Ito, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#8C6D31")
INK = "#222222"
GREY = "#8A8A8A"
COLOUR_MAP = "viridis"
MISFIT = "The model does not describe the data"

# For ticks of years, months, days, hours, minutes and seconds. Two lines keep them narrow.
_DATES = {
    "formats": ["%Y", "%b", "%d\n%b", "%H:%M", "%H:%M", "%S.%f"],
    "zero_formats": ["", "%b\n%Y", "%d\n%b", "%d\n%b", "%H:%M", "%H:%M"],
    "offset_formats": ["", "%Y", "%Y", *["%d %b %Y"] * 3],
}
_Corner = Literal["upper right", "upper left", "lower right", "lower left"]


def panels(
    count: int = 1,
    *,
    columns: int = 1,
    size: tuple[float, float] = (6.4, 3.8),
    ax: OwnAxes = None,
    **options: Any,
) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels, each of `size`; or the user's `ax`, with one for each panel."""
    own = own_axes(ax)
    if len(own) == count:
        root = own[0].figure.figure
        assert isinstance(root, Figure)
        return prepared(root), own
    if own:
        warn([Doubt("axes", f"{wrong_count(count, own)} It is drawn as a new figure.")])
    columns = min(columns, count)
    rows = -(-count // columns)
    figure = plt.figure(figsize=(size[0] * columns, size[1] * rows), layout="constrained")
    grid = figure.subplots(rows, columns, squeeze=False, **options)
    for axes in grid.flat:
        axes.set_prop_cycle(color=COLOURS)
        axes.spines[["top", "right"]].set_visible(False)
    for spare in grid.flat[count:]:
        spare.remove()
    return prepared(figure), list(grid.flat[:count])


def prepared(figure: Figure) -> Figure:
    """The figure, with fonts for all its characters, and shown only once in a notebook."""
    # Fonts are chosen when the figure is drawn, since only then does it have all its labels.
    figure.draw = functools.partial(_draw, figure)  # type: ignore[method-assign]
    # Jupyter shows a cell's value and then every open figure, so close one that is the value.
    if "inline" in plt.get_backend():
        figure._repr_mimebundle_ = functools.partial(_close_if_cell_value, figure)  # type: ignore[attr-defined]
    return figure


def own_axes(ax: OwnAxes) -> list[Axes]:
    listed: list[Any] = [] if ax is None else list(np.ravel(np.array(ax, dtype=object)))
    if not all(isinstance(each, Axes) for each in listed):
        raise SettingError(f"ax must be a Matplotlib Axes or a list of them, not {shorten(ax)}.")
    return listed


def wrong_count(count: int, own: Sequence[Axes]) -> str:
    return (
        f"This figure has {count} panel{'s' * (count > 1)}, so leave out ax or give it {count} "
        f"Axes, not {len(own)}."
    )


def plain(text: object) -> str:
    """Users' text as a label: Matplotlib would read $...$ as a formula and hide a leading _."""
    label = printable(str(text)).replace("$", r"\$")
    return f" {label}" if label.startswith("_") else label


def brief(text: object, length: int = 44) -> str:
    """`plain`, on one line and cut to a length that leaves room for the panel."""
    line = " ".join(str(text).split())
    return plain(line if len(line) <= length else line[: length - 1] + "…")


def time_axis(axes: Axes, label: str, *, dates: bool) -> None:
    """Ticks that do not collide for dates, and that are round for years and days."""
    if dates:
        # With fewer than eight ticks of days, no interval suits a span of about three months.
        locator = AutoDateLocator(minticks=3, maxticks=8)  # type: ignore[no-untyped-call]
        axes.xaxis.set_major_locator(locator)
        axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, **_DATES))  # type: ignore[no-untyped-call]
    else:
        axes.xaxis.set_major_locator(MaxNLocator(8, steps=[1, 2, 5, 10]))
        axes.ticklabel_format(axis="x", useOffset=False)
    axes.set_xlabel(brief(label))


class LegendEntries(NamedTuple):
    handles: list[Any]
    labels: list[str]


def legend_entries(*grid: Axes, by_colour: bool = True) -> LegendEntries:
    """What has a label, without the repeats that come of drawing one figure over another.

    Lines that differ in colour are no repeats. Marks may be, unless `by_colour`.
    """
    entries: dict[tuple[str, str], Any] = {}
    for axes in grid:
        for handle, label in zip(*axes.get_legend_handles_labels(), strict=True):
            colour = str(id(handle))
            if isinstance(handle, Line2D):
                is_mark = handle.get_linestyle() == "None" or handle.get_linewidth() >= 3
                colour = to_hex(handle.get_color()) if by_colour or not is_mark else ""
            entries.setdefault((label, colour), handle)
    return LegendEntries(list(entries.values()), [label for label, _ in entries])


def legend_above(axes: Axes) -> None:
    """A legend where it can cover no data, in as many columns as its labels allow."""
    entries = legend_entries(axes)
    lengths = [len(label) + 6 for label in entries.labels]
    columns = len(lengths) if sum(lengths) <= 60 else max(1, 60 // max(lengths))
    if lengths:
        axes.legend(
            *entries,
            loc="lower left",
            bbox_to_anchor=(0, 1),
            ncols=columns,
            frameon=False,
            fontsize="small",
            borderaxespad=0,
            columnspacing=1.2,
            handlelength=1.6,
            handletextpad=0.5,
        )


def flag(axes: Axes, warning: str) -> None:
    """A warning as the first line of the title, above any legend there."""
    lines = dict.fromkeys([warning, *axes.get_title().splitlines()])
    rows = 0
    if legend := axes.get_legend():
        rows = -(-len(legend.get_texts()) // getattr(legend, "_ncols", 1))
    axes.set_title("\n".join(lines), color=COLOURS[1], fontsize="medium", pad=6 + 16 * rows)


def flag_misfit(axes: Axes, describes_data: bool | None) -> None:
    if describes_data is False:
        flag(axes, MISFIT)


def name_group(axes: Axes, label: str) -> None:
    """A group's label: above the panel if the legend leaves room there, and else beside it."""
    taken = sum(len(text) + 6 for text in legend_entries(axes).labels)
    place: dict[str, Any] = {"xy": (1, 1), "xytext": (0, 4), "ha": "right", "va": "bottom"}
    if taken + 1.4 * len(label) > 50:
        place = {"xy": (1, 0.5), "xytext": (4, 0), "va": "center", "rotation": -90}
    axes.annotate(
        label, xycoords="axes fraction", textcoords="offset points", fontweight="bold", **place
    )


def free_corner(points: Floats) -> _Corner:
    """The corner with the fewest of `points`, which are shares of the width and the height."""
    x, y = points[((points >= 0) & (points <= 1)).all(axis=1)].T
    corners: dict[_Corner, int] = {
        "upper right": ((y > 0.65) & (x > 0.6)).sum(),
        "upper left": ((y > 0.65) & (x < 0.4)).sum(),
        "lower right": ((y < 0.35) & (x > 0.6)).sum(),
        "lower left": ((y < 0.35) & (x < 0.4)).sum(),
    }
    return min(corners, key=corners.__getitem__)


def _draw(figure: Figure, renderer: Any) -> None:
    for text in figure.findobj(Text):
        if not text.get_text().isascii():
            own = text.get_fontfamily()
            font = font_manager.get_font(font_manager.findfont(text.get_fontproperties()))
            lacking = {c for c in text.get_text() if c > "~" and not font.get_char_index(ord(c))}
            if further := [name for name in _families(frozenset(lacking)) if name not in own]:
                text.set_fontfamily([*own, *further])
    type(figure).draw(figure, renderer)


@functools.cache
def _families(characters: frozenset[str]) -> list[str]:
    """Families that have the characters between them. Matplotlib's list may predate a font."""
    families: list[str] = []
    left = set(characters)
    for path in sorted(font_manager.findSystemFonts(), key=_preference) if left else ():
        # Fonts of coloured bitmaps, and damaged ones, cannot be read.
        with contextlib.suppress(RuntimeError, OSError, ValueError):
            font = FT2Font(path)
            found = {one for one in left if font.get_char_index(ord(one))}
            if found and font.scalable:
                font_manager.fontManager.addfont(path)
                families.append(font.family_name)
                left -= found
        if not left:
            break
    return families


def _preference(path: str) -> tuple[bool, bool, bool, str]:
    """Plain and without serifs first. "Last Resort" has every character, as a box."""
    name = Path(path).name.lower()
    is_styled = any(word in name for word in ("bold", "italic", "light", "thin", "black", "mono"))
    return "lastresort" in name, is_styled, "serif" in name, name


def _close_if_cell_value(figure: Figure, **_: object) -> dict[str, object]:
    """It adds no format of its own, so IPython goes on to render the figure as usual."""
    shell = sys.modules["IPython"].get_ipython()
    # A kernel holds a message while it renders a cell's value, and none during display().
    if shell is not None and getattr(shell.displayhook, "msg", None):
        plt.close(figure)
    return {}
