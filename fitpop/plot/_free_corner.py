"""Where a legend hides least. Matplotlib's own search is slow, and misled by a flow field."""

from typing import Literal

from fitpop._core.arrays import Floats

_Corner = Literal["upper right", "upper left", "lower right", "lower left"]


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
