"""The `color` and `label` arguments, which every figure reads in the same way."""

import itertools
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.colors import Colormap, LinearSegmentedColormap, is_color_like, to_hex
from matplotlib.typing import ColorType

from fitpop._core.errors import SettingError, require_known, shorten
from fitpop.plot._style import COLOUR_MAP, COLOURS, OwnAxes, own_axes, plain

# One for everything drawn, a list with one each, or a mapping by the default labels.
Colors = ColorType | Sequence[ColorType] | Mapping[str, ColorType] | None
Labels = str | Sequence[str] | Mapping[str, str] | None
# Matplotlib's keywords `color` and `label`.
Appearance = dict[str, Any]


def appearances(
    names: Sequence[str],
    color: Colors = None,
    label: Labels = None,
    ax: OwnAxes = None,
    palette: Sequence[ColorType] = COLOURS,
) -> list[Appearance]:
    """The colour and the label of each thing that is drawn. `names` are their default labels.

    Default colours come from `palette`, less those that are already in the user's `ax`.
    """
    taken = {colour for axes in own_axes(ax) for colour in _colours_in(axes)}
    free = [colour for colour in palette if to_hex(colour) not in taken]
    free = free or [colour for colour in COLOURS if to_hex(colour) not in taken] or [*palette]
    colours: list[Any] = list(itertools.islice(itertools.cycle(free), len(names)))
    if isinstance(color, str) or (color is not None and is_color_like(color)):
        colours = [color] * len(names)
    else:
        colours = _one_each("color", color, names, colours)
    for colour in colours:
        if not is_color_like(colour):
            raise SettingError(
                f'{shorten(colour)} is no colour. Give one such as "red", "C1" or "#0072B2".'
            )
    labels = [plain(name) for name in names]
    if isinstance(label, str):
        labels = [f"{label}: {name}" for name in labels] if len(names) > 1 else [label]
    else:
        labels = _one_each("label", label, names, labels)
    return [{"color": c, "label": str(text)} for c, text in zip(colours, labels, strict=True)]


def colour_map(color: ColorType | Colormap | None) -> Colormap:
    """The `color` of a heat map: a colour map or its name, or a colour to shade towards."""
    chosen = COLOUR_MAP if color is None else color
    if isinstance(chosen, Colormap):
        return chosen
    if isinstance(chosen, str) and chosen in colormaps:
        return colormaps[chosen]
    if not is_color_like(chosen):
        raise SettingError(
            f'color must be a colour map such as "magma", or a colour, not {shorten(color)}.'
        )
    return LinearSegmentedColormap.from_list("shades", ["white", chosen])


def _one_each(what: str, given: object, names: Sequence[str], defaults: list[Any]) -> list[Any]:
    if given is None:
        return defaults
    if isinstance(given, Mapping):
        require_known(f"name in {what}", given, names)
        return [given.get(name, default) for name, default in zip(names, defaults, strict=True)]
    if not isinstance(given, Sequence | np.ndarray) or len(given) != len(names):
        raise SettingError(
            f"This figure draws {shorten(list(names))}, so {what} must be one value, a list of "
            f"{len(names)}, or a mapping by those names, not {shorten(given)}."
        )
    return list(given)


def _colours_in(axes: Axes) -> set[str]:
    filled = [patch.get_facecolor() for patch in axes.patches]
    return {to_hex(colour) for colour in (*(line.get_color() for line in axes.lines), *filled)}
