"""The look that all figures share."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from fitpop._display import printable

# The palette of Okabe and Ito, which colour-blind readers can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#8C6D31")
INK = "#222222"
GREY = "#8A8A8A"
COLOUR_MAP = "viridis"


def panels(
    count: int = 1,
    *,
    columns: int = 1,
    size: tuple[float, float] = (6.4, 3.8),
    ax: Axes | None = None,
    **options: Any,
) -> tuple[Figure, list[Axes]]:
    """A figure of `count` panels, each of `size`; or the user's `ax`, where one panel will do."""
    if ax is not None and count == 1:
        root = ax.figure.figure
        assert isinstance(root, Figure)
        return root, [ax]
    columns = min(columns, count)
    rows = -(-count // columns)
    figure, grid = plt.subplots(
        rows,
        columns,
        figsize=(size[0] * columns, size[1] * rows),
        layout="constrained",
        squeeze=False,
        **options,
    )
    for axes in grid.flat:
        axes.set_prop_cycle(color=COLOURS)
        axes.spines[["top", "right"]].set_visible(False)
    for spare in grid.flat[count:]:
        spare.remove()
    return figure, list(grid.flat[:count])


def plain(text: object) -> str:
    """Users' text as a label: Matplotlib would read $...$ as a formula and hide a leading _."""
    label = printable(str(text)).replace("$", r"\$")
    return f" {label}" if label.startswith("_") else label
