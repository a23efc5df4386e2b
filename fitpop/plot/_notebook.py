"""Showing a figure once in a notebook."""

import functools
import sys

import matplotlib.pyplot as plt
from matplotlib.figure import Figure


def show_once(figure: Figure) -> Figure:
    """Jupyter shows a cell's value and then every open figure, so close one that is the value."""
    if "inline" in plt.get_backend():
        figure._repr_mimebundle_ = functools.partial(_close_if_cell_value, figure)  # type: ignore[attr-defined]
    return figure


def _close_if_cell_value(figure: Figure, **_: object) -> dict[str, object]:
    """It adds no format of its own, so IPython goes on to render the figure as usual."""
    shell = sys.modules["IPython"].get_ipython()
    # A kernel holds a message while it renders a cell's value, and none during display().
    if shell is not None and getattr(shell.displayhook, "msg", None):
        plt.close(figure)
    return {}
