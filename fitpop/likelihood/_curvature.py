"""Linear algebra on the curvature of an objective, which is an array or, for many groups, sparse.

A sparse one is an arrowhead: a block for each group's own parameters, and a border for the shared
ones. Eliminating the blocks leaves their Schur complement, so the cost grows as the groups do.
"""

from typing import Any

import numpy as np
from scipy.linalg.lapack import dsyevd

from fitpop._core.arrays import Bools, Floats

# An eigenvalue of the normalised curvature below this is zero but for rounding.
SINGULAR = 1e-12
# A row with this many times the usual count of entries is taken for the border.
_BORDER = 3


def is_dense(matrix: Any) -> bool:
    return isinstance(matrix, np.ndarray)


def dense(matrix: Any) -> Floats:
    return np.asarray(matrix if is_dense(matrix) else matrix.toarray())


def sparse_matrix(entries: Any, rows: Any, columns: Any, shape: tuple[int, int]) -> Any:
    """Entries at one place are added."""
    from scipy.sparse import csr_array

    return csr_array((entries, (rows, columns)), shape=shape)


def like(curvature: Any, matrix: Any) -> Any:
    """`matrix`, dense or sparse as the curvature is."""
    if is_dense(curvature):
        return dense(matrix)
    return type(curvature)(matrix)


def scaled(matrix: Any, rows: Any = 1.0, columns: Any = 1.0) -> Any:
    """With each row and each column multiplied by its factor."""
    rows = np.asarray(rows).reshape(-1, 1)
    return matrix * rows * columns if is_dense(matrix) else (matrix * rows * columns).tocsr()


def plus_diagonal(curvature: Any, diagonal: Floats) -> Any:
    if not is_dense(curvature):
        places = np.arange(len(diagonal))
        return curvature + sparse_matrix(diagonal, places, places, curvature.shape)
    matrix = curvature.copy()
    matrix.flat[:: len(diagonal) + 1] += diagonal
    return matrix


def plus_outer(curvature: Any, vector: Floats) -> Any:
    if is_dense(curvature):
        return curvature + np.outer(vector, vector)
    row = like(curvature, vector[None])
    return curvature + row.T @ row


def inverse_root(curvature: Any, free: Bools) -> Any:
    """Columns along which the curvature, over the `free` parameters, is the identity."""
    if np.count_nonzero(free) < len(free):
        if not free.any():
            return np.zeros((len(free), 0))
        curvature = curvature[free][:, free]
    if not is_dense(curvature):
        values, vectors, norms = normalised_axes(curvature)
        return among(scaled(vectors, norms, np.maximum(values, 1e-14) ** -0.5), free)
    norms = 1 / np.sqrt(curvature.diagonal())
    # LAPACK itself: NumPy's wrapper takes longer than the work on so small a matrix.
    values, vectors, _ = dsyevd(curvature * norms * norms[:, None])
    return among(vectors * norms[:, None] / np.sqrt(np.maximum(values, 1e-14)), free)


def log_determinant(curvature: Any, free: Bools) -> float:
    """Over the `free` parameters. It is NaN where the curvature is singular or undefined."""
    block = curvature[free][:, free]
    if is_dense(block):
        return float(np.linalg.slogdet(block)[1])
    from scipy.sparse.linalg import splu

    try:
        factors = splu(block.tocsc(), diag_pivot_thresh=0, options={"SymmetricMode": True})
    except RuntimeError:
        return np.nan
    return float(np.log(np.abs(factors.U.diagonal())).sum())


def side_by_side(matrix: Any, columns: Floats) -> Any:
    if is_dense(matrix):
        return np.hstack([matrix, columns])
    from scipy import sparse

    return sparse.hstack([matrix, like(matrix, columns)], format="csr")


def among(matrix: Any, free: Bools) -> Any:
    """With a row of zeros for each parameter that is not `free`."""
    if matrix.shape[0] == len(free):
        return matrix
    if not is_dense(matrix):
        entries = matrix.tocoo()
        rows = np.flatnonzero(free)[entries.row]
        return sparse_matrix(entries.data, rows, entries.col, (len(free), matrix.shape[1]))
    whole = np.zeros((len(free), matrix.shape[1]))
    whole[free] = matrix
    return whole


def normalised_axes(curvature: Any) -> tuple[Floats, Any, Floats]:
    """Rising values, and columns that turn the curvature at a unit diagonal into them; the scaling.

    For a dense curvature these are eigenvalues and eigenvectors.
    """
    diagonal = curvature.diagonal()
    if not diagonal.size:
        return diagonal, dense(curvature), diagonal
    norms = 1 / np.sqrt(np.where(diagonal > 1e-300, diagonal, 1))
    if not is_dense(curvature):
        return *_arrowhead_axes(scaled(curvature, norms, norms)), norms
    values, vectors, _ = dsyevd(curvature * norms * norms[:, None], lower=1)
    return values, vectors, norms


def _arrowhead_axes(matrix: Any) -> tuple[Floats, Any]:
    """The eigenvectors of each block; then those of the Schur complement, as the blocks follow."""
    if not np.isfinite(matrix.data).all():
        return np.full(matrix.shape[0], np.nan), matrix
    counts = np.diff(matrix.indptr)
    # Any choice of border gives the right result. A poor one only costs time.
    shared = counts > _BORDER * max(np.median(counts), 1)
    own_rows = matrix[~shared]
    own_values, own_axes = _block_axes(own_rows[:, ~shared])
    coupling = own_axes.T @ dense(own_rows[:, shared])
    following = coupling / np.where(own_values > SINGULAR / 100, own_values, np.inf)[:, None]
    values, axes = np.linalg.eigh(dense(matrix[shared][:, shared]) - coupling.T @ following)
    border = np.empty((len(shared), len(values)))
    border[shared], border[~shared] = axes, -(own_axes @ (following @ axes))
    columns = side_by_side(among(own_axes, ~shared), border)
    values = np.append(own_values, values)
    order = values.argsort()
    return values[order], columns[:, order]


def _block_axes(matrix: Any) -> tuple[Floats, Any]:
    """Eigenvalues and eigenvectors of a matrix that is in blocks, all of one size at a time."""
    from scipy.sparse.csgraph import connected_components

    block = connected_components(matrix, directed=False)[1]
    sizes, entries = np.bincount(block)[block], matrix.tocoo()
    order = np.argsort(block, kind="stable")
    values, parts = np.empty(len(block)), []
    which, within = np.empty((2, len(block)), dtype=np.int64)
    for size in np.unique(sizes):
        members = order[sizes[order] == size].reshape(-1, size)
        which[members], within[members] = np.indices(members.shape)
        chosen = sizes[entries.row] == size
        rows, columns = entries.row[chosen], entries.col[chosen]
        stack = np.zeros((len(members), size, size))
        stack[which[rows], within[rows], within[columns]] = entries.data[chosen]
        values[members], vectors = np.linalg.eigh(stack)
        parts.append(np.broadcast_arrays(vectors, members[:, :, None], members[:, None, :]))
    joined = [np.concatenate([one.ravel() for one in kind]) for kind in zip(*parts, strict=True)]
    return values, sparse_matrix(joined[0], joined[1], joined[2], matrix.shape)
