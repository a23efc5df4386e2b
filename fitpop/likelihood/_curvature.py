"""Linear algebra on the curvature of an objective."""

from typing import Any

import numpy as np
from scipy.linalg.lapack import dsyevd

from fitpop._core.arrays import Bools, Floats


def plus_diagonal(curvature: Any, diagonal: Floats) -> Any:
    matrix = curvature.copy()
    matrix.flat[:: len(diagonal) + 1] += diagonal
    return matrix


def inverse_root(curvature: Any, free: Bools) -> Any:
    """Columns along which the curvature, over the `free` parameters, is the identity."""
    if np.count_nonzero(free) < len(free):
        if not free.any():
            return np.zeros((len(free), 0))
        curvature = curvature[free][:, free]
    norms = 1 / np.sqrt(curvature.diagonal())
    # LAPACK itself: NumPy's wrapper takes longer than the work on so small a matrix.
    values, vectors, _ = dsyevd(curvature * norms * norms[:, None])
    columns = vectors * norms[:, None] / np.sqrt(np.maximum(values, 1e-14))
    if len(values) == len(free):
        return columns
    root = np.zeros((len(free), len(values)))
    root[free] = columns
    return root
