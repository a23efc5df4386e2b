"""The system's fonts, for labels in a script that Matplotlib's own font lacks."""

import contextlib
import functools
from pathlib import Path
from typing import Any

from matplotlib import font_manager
from matplotlib.figure import Figure
from matplotlib.ft2font import FT2Font
from matplotlib.text import Text


def with_system_fonts(figure: Figure) -> Figure:
    """Fonts are chosen when the figure is drawn, since only then does it have all its labels."""
    figure.draw = functools.partial(_draw, figure)  # type: ignore[method-assign]
    return figure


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
