"""Complex linear systems (shift - J) x = b, for several right-hand sides at once.

Arguments are pointers, and imaginary parts follow the real ones. Rows are never exchanged: that
keeps a tiny state clear of the rounding of a large one, and zeros where they are. A poor pivot only
slows Newton's iteration, and the shorter step that follows strengthens the diagonal.
"""

from typing import Any

from fitpop.compiler._native import beyond, helper, inlined


@helper
def factorise(jacobian: Any, n: int, real: float, imaginary: float, lu: Any) -> None:
    """LU factors, with the diagonal inverted. `jacobian` is by column, and `lu` by row."""
    im = beyond(lu, n * n)
    for i in range(n):
        for j in range(n):
            lu[i * n + j], im[i * n + j] = -jacobian[j * n + i], 0.0
        lu[i * n + i] += real
        im[i * n + i] = imaginary
    for j in range(n):
        a, b = lu[j * n + j], im[j * n + j]
        size = 1 / (a * a + b * b)
        a, b = a * size, -b * size
        lu[j * n + j], im[j * n + j] = a, b
        for i in range(j + 1, n):
            c, d = lu[i * n + j], im[i * n + j]
            if c != 0 or d != 0:
                c, d = c * a - d * b, c * b + d * a
                lu[i * n + j], im[i * n + j] = c, d
                _subtract(lu, n * n, i * n + j + 1, j * n + j + 1, c, d, n - j - 1)


@inlined
def _subtract(x: Any, apart: int, target: int, source: int, a: float, b: float, count: int) -> None:
    for m in range(count):
        c, d = x[source + m], x[apart + source + m]
        x[target + m] -= a * c - b * d
        x[apart + target + m] -= a * d + b * c


@inlined
def _substitute(lu: Any, n: int, x: Any, lanes: int) -> None:
    im, apart = beyond(lu, n * n), n * lanes
    for i in range(n):
        for j in range(i):
            a, b = lu[i * n + j], im[i * n + j]
            if a != 0 or b != 0:
                _subtract(x, apart, i * lanes, j * lanes, a, b, lanes)
    for i in range(n - 1, -1, -1):
        for j in range(i + 1, n):
            a, b = lu[i * n + j], im[i * n + j]
            if a != 0 or b != 0:
                _subtract(x, apart, i * lanes, j * lanes, a, b, lanes)
        a, b = lu[i * n + i], im[i * n + i]
        for m in range(i * lanes, (i + 1) * lanes):
            x[m], x[apart + m] = a * x[m] - b * x[apart + m], a * x[apart + m] + b * x[m]


@helper
def solve(lu: Any, n: int, x: Any, lanes: int) -> None:
    """In place. `x` is by row, and then by each of `lanes` right-hand sides."""
    if lanes == 1:
        _substitute(lu, n, x, 1)
    else:
        _substitute(lu, n, x, lanes)
