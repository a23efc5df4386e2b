"""Panels that can be drawn side by side in a figure, or one at a time for a page that reflows."""

from collections.abc import Callable, Sequence
from types import UnionType
from typing import NamedTuple

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fitpop._core.errors import SettingError, shorten
from fitpop.plot._style import OwnAxes, own_axes, panels, wrong_count

# Small enough for the text to stay legible when a panel is as wide as a phone.
_PANEL_SIZE = (5.0, 3.5)
_SMALL_SIZE = (4.0, 2.5)


class Panel(NamedTuple):
    """`description` says what `draw` shows, for a reader who cannot see it."""

    description: str
    draw: Callable[[Axes], None]


def arrange(parts: Sequence[Panel], ax: OwnAxes = None) -> Figure:
    """The panels in a grid, or in the user's `ax`."""
    if (own := own_axes(ax)) and len(own) != len(parts):
        raise SettingError(wrong_count(len(parts), own))
    columns = 2 if len(parts) in (2, 4) else 3 + (len(parts) > 9)
    size = _PANEL_SIZE if len(parts) <= 9 else _SMALL_SIZE
    figure, grid = panels(len(parts), columns=columns, size=size, ax=ax)
    for part, axes in zip(parts, grid, strict=True):
        part.draw(axes)
    return figure


def require(value: object, kind: type | UnionType | tuple[type, ...], expectation: str) -> None:
    """Refuse a `value` that is not of the `kind` that `expectation` puts in words."""
    if not isinstance(value, kind):
        is_result = hasattr(value, "_summary")
        found = f"a {type(value).__name__}" if is_result else shorten(value)
        raise SettingError(f"{expectation}, not {found}.")
