"""One step of the Radau IIA method of five stages and order nine, for stiff problems.

Newton's iteration, its splitting by eigenvalues and the error estimate are those of Hairer and
Wanner, Solving Ordinary Differential Equations II, section IV.8. The Jacobian comes from the
model's generated derivatives. Once the values have converged, their derivatives solve the same
collocation equations with the same factors.

Arguments are pointers. Increments are by stage, column and lane: one lane for the values, or one
for each row of derivatives.
"""

from typing import Any

import numpy as np

from fitpop._core.arrays import Floats
from fitpop.compiler._native import beyond, call, callback, helper, inlined
from fitpop.solvers._deterministic.drivers import implicit
from fitpop.solvers._deterministic.drivers.implicit import STAGES

_SYSTEMS = (STAGES + 1) // 2
_MOST_ITERATIONS = 10
# As shares of the tolerance: what the iteration may leave, and a correction that is only rounding.
_LEFT, _NOISE = 0.03, 1e-3
# A polynomial says nothing of what happens this many of its own steps ahead.
_FURTHEST_GUESS = 6.0
# A steeper slope at an empty state may be that of a root.
_ROOT = 1e9


def _tableau() -> tuple[Floats, ...]:
    inner = np.polynomial.Legendre([0] * (STAGES - 1) + [-1, 1], domain=[0, 1]).roots()[:-1]
    nodes = np.concatenate([[0], inner.real, [1]])
    gaps = nodes[:, None] - nodes + np.eye(STAGES + 1)
    weights = 1 / gaps.prod(axis=1)
    slopes = weights / weights[:, None] / gaps
    slopes -= np.diag(slopes.sum(axis=1))
    values, vectors = np.linalg.eig(slopes[1:, 1:])
    kept = np.argsort(values.imag)[_SYSTEMS - 1 :]
    into, back = np.linalg.inv(vectors)[kept], vectors.T[kept].conj()
    back[1:] *= 2
    into, back = (np.stack([x.real, x.imag], axis=1).reshape(-1, STAGES) for x in (into, back))
    parts = nodes[1:], weights[1:], slopes[:, 1:], values[kept].real, values[kept].imag
    return tuple(np.ascontiguousarray(x) for x in (*parts, into, back.T))


# The nodes and their barycentric weights. From increments to slopes, at the start and at each node.
# The eigenvalues of that map, the real one first, and the ways to its eigenvectors and back.
_NODES, _WEIGHTS, _SLOPES, _REAL, _IMAGINARY, _INTO, _BACK = _tableau()


@helper
def _factorise(jacobian: Any, n: int, real: float, imaginary: float, lu: Any) -> None:
    """LU factors of the complex shift - J, by row and with the diagonal inverted. J is by column.

    Imaginary parts follow the real ones. Rows are never exchanged: that keeps a tiny state clear of
    the rounding of a large one, and zeros where they are. A poor pivot only slows Newton's
    iteration, and the shorter step that follows strengthens the diagonal.
    """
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
def _solve(lu: Any, n: int, x: Any, lanes: int) -> None:
    """In place. `x` is by row, and then by each of `lanes` right-hand sides."""
    if lanes == 1:
        _substitute(lu, n, x, 1)
    else:
        _substitute(lu, n, x, lanes)


@helper
def _guess(guide: Any, offset: float, ratio: float, z: Any, count: int) -> None:
    """Increments along the polynomial of another step, which is `ratio` times shorter."""
    for stage in range(STAGES):
        for m in range(count):
            z[stage * count + m] = -guide[(STAGES - 1) * count + m] if ratio * offset else 0.0
        at = offset + ratio * _NODES[stage]
        for j in range(STAGES if ratio else 0):
            weight = at * _WEIGHTS[j]
            for other in range(STAGES):
                weight *= 1.0 if other == j else at - _NODES[other]
            for m in range(count):
                z[stage * count + m] += weight * guide[j * count + m]


@helper
def _linearise(rates: int, t: float, n: int, columns: int, y: Any, p: Any, out: Any) -> float:
    """Take `y`, a row with room for `n` more, to the rates and the Jacobian. Returns FASTEST."""
    seeds, fastest = beyond(out, (n + 1) * n), 0.0
    for i in range(n * n):
        y[n + i] = 0.0
    for i in range(n):
        y[n + i * n + i] = 1.0
    for i in range(columns):
        seeds[i] = p[i]
    for i in range(n * columns):
        seeds[columns + i] = 0.0
    call(rates, (t, n, y, seeds, out))
    for i in range(n, n + n * n):
        out[i] = out[i] if abs(out[i]) < np.inf else 0.0
    for i in range(n):
        for j in range(n):
            fastest += abs(out[n + i * n + j] * out[n + j * n + i])
    return float(np.sqrt(fastest))


@inlined
def _slope(z: Any, count: int, node: int, m: int) -> float:
    """Of the polynomial, per step."""
    total = 0.0
    for j in range(STAGES):
        total += _SLOPES[node, j] * z[j * count + m]
    return total


@helper
def _correct(lu: Any, n: int, lanes: int, h: float, z: Any, f: Any, x: Any) -> None:
    """One iteration. `f` has the rates at the stages, and is left with the correction."""
    count, per_step = n * lanes, 1 / h
    for stage in range(STAGES):
        for m in range(count):
            f[stage * count + m] -= _slope(z, count, stage + 1, m) * per_step
    for part in range(2 * _SYSTEMS):
        for m in range(count):
            total = 0.0
            for j in range(STAGES):
                total += _INTO[part, j] * f[j * count + m]
            x[part * count + m] = total
    for system in range(_SYSTEMS):
        _solve(beyond(lu, 2 * system * n * n), n, beyond(x, 2 * system * count), lanes)
    for stage in range(STAGES):
        for m in range(count):
            total = 0.0
            for part in range(2 * _SYSTEMS):
                total += _BACK[stage, part] * x[part * count + m]
            f[stage * count + m] = total
    for m in range(STAGES * count):
        z[m] += f[m]


@helper
def _size(
    first: int, lanes: int, n: int, y: Any, values: Any, z: Any, f: Any, floors: Any, rtol: float,
    roundings: Any,
) -> float:  # fmt: skip
    """The largest correction in `f` as a multiple of its tolerance. Uses the start of `f`."""
    count, worst, last = n * lanes, 0.0, (STAGES - 1) * n
    for m in range(count):
        total = 0.0
        for stage in range(STAGES):
            total += abs(f[stage * count + m])
        f[m] = total / STAGES
    allowed, largest_value = beyond(f, count), 0.0
    for i in range(n):
        size = max(abs(y[i]), abs(y[i] + values[last + i]))
        allowed[i], largest_value = floors[i] + rtol * size, max(largest_value, size)
    if not first:
        for i in range(n):
            worst = max(worst, f[i] / allowed[i]) if f[i] < np.inf else np.inf
        return worst
    for lane in range(lanes):
        # A derivative is measured against the row's largest, and on the scale of its own state.
        largest, relative, change, relative_change = 0.0, 0.0, 0.0, 0.0
        for i in range(n):
            start, scale = y[(1 + lane) * n + i], 1 / allowed[i]
            size = max(abs(start), abs(start + z[(last + i) * lanes + lane]))
            largest, relative = max(largest, size), max(relative, size * scale)
            change = max(change, f[i * lanes + lane])
            relative_change = max(relative_change, f[i * lanes + lane] * scale)
        noise = 100 * roundings[1 + lane]
        if 0 < change < np.inf:
            worst = max(worst, change / (rtol * largest + noise * largest_value + 1e-150))
            worst = max(worst, relative_change / (rtol * relative + noise / rtol + 1e-9))
    return worst


@helper
def _collocate(
    rates: int, t: float, h: float, first: int, lanes: int, n: int, y: Any, p: Any, floors: Any,
    rtol: float, roundings: Any, lu: Any, values: Any, z: Any, spare: Any,
) -> float:  # fmt: skip
    """Iterate `z`, for `lanes` rows from the `first`. Returns EFFORT, or infinity on failure."""
    count, before = n * lanes, 0.0
    f, x = spare, beyond(spare, STAGES * count)
    trial, slopes = x, beyond(x, count + n)
    for iteration in range(_MOST_ITERATIONS):
        for stage in range(STAGES):
            for i in range(n):
                trial[i] = y[i] + values[stage * n + i]
            for lane in range(first * lanes):
                for i in range(n):
                    place = (1 + lane) * n + i
                    trial[place] = y[place] + z[stage * count + i * lanes + lane]
            call(rates, (t + _NODES[stage] * h, first * lanes, trial, p, slopes))
            for lane in range(lanes):
                for i in range(n):
                    f[stage * count + i * lanes + lane] = slopes[(first + lane) * n + i]
        _correct(lu, n, lanes, h, z, f, x)
        size = _size(first, lanes, n, y, values, z, f, floors, rtol, roundings)
        is_noise = size < max(_NOISE, 1e-15 / rtol)
        if size == 0 or (iteration and (is_noise or size * size < _LEFT * (before - size))):
            return (iteration + 1) / _MOST_ITERATIONS
        if size == np.inf or (iteration > 1 and size > before):
            break
        before = size
    return np.inf


@helper
def _finish(
    h: float, first: int, lanes: int, n: int, y: Any, lu: Any, z: Any, x: Any, stages: Any,
    size: int,
) -> None:  # fmt: skip
    count = n * lanes
    for lane in range(lanes):
        for i in range(n):
            m, place = i * lanes + lane, (first + lane) * n + i
            x[m], x[count + m] = stages[place] - _slope(z, count, 0, m) / h, 0.0
            stages[6 * size + place] = _slope(z, count, STAGES, m) / h
            stages[7 * size + place] = y[place] + z[(STAGES - 1) * count + m]
    _solve(lu, n, x, lanes)
    for lane in range(lanes):
        for i in range(n):
            stages[9 * size + (first + lane) * n + i] = x[i * lanes + lane]


@callback("void(i8, f8, f8, i8, i8, i8, i8, *, *, *, *, f8, *, *)")  # type: ignore[untyped-decorator]
def step(
    rates: int, t: float, h: float, k: int, rows: int, n: int, columns: int, y: Any, p: Any,
    stages: Any, floors: Any, rtol: float, roundings: Any, memory: Any,
) -> None:  # fmt: skip
    """Step the values and `k` of the other `rows`, each of `n`. `p` has rows of `columns`.

    Row 0 of `stages` has the slopes. This leaves those at the end in row 6, the new values in 7 and
    the error in 9. The first new value is infinite if the iteration fails.
    """
    size = rows * n
    z = beyond(memory, implicit.HEADER)
    guide = beyond(z, STAGES * size)
    spare = beyond(guide, STAGES * size)
    lu = beyond(spare, (2 * STAGES + 1) * size)
    point = beyond(lu, 2 * _SYSTEMS * n * n)
    jacobian = beyond(point, (n + 1) * n)
    if memory[implicit.GUESS] == implicit.AFRESH:
        memory[implicit.GUIDE_STEP] = memory[implicit.GUIDE_OFFSET] = 0.0
    elif memory[implicit.GUESS] != implicit.REJECTED:
        for m in range(STAGES * size):
            guide[m] = z[m]
        memory[implicit.GUIDE_STEP] = memory[implicit.SOLVED_STEP]
        memory[implicit.GUIDE_OFFSET] = memory[implicit.GUESS] == implicit.ACCEPTED
    memory[implicit.GUESS], memory[implicit.SOLVED_STEP] = implicit.REJECTED, h
    ratio, offset = h / memory[implicit.GUIDE_STEP], memory[implicit.GUIDE_OFFSET]
    ratio = ratio if ratio < _FURTHEST_GUESS else 0.0
    _guess(guide, offset, ratio, z, n)
    # The Jacobian in the middle of the step is closest to those at all the stages.
    for i in range(n):
        point[i] = y[i] + z[STAGES // 2 * n + i]
    middle, is_new = t + _NODES[STAGES // 2] * h, True
    while is_new:
        memory[implicit.FASTEST] = _linearise(rates, middle, n, columns, point, p, jacobian)
        is_new = False
        for i in range(n):
            # The slope of a root at zero holds over no distance.
            for j in range(n if abs(point[i]) < floors[i] else 0):
                if abs(jacobian[n + i * n + j]) > _ROOT:
                    point[i], is_new = floors[i], True
    for system in range(_SYSTEMS):
        factors = beyond(lu, 2 * system * n * n)
        _factorise(beyond(jacobian, n), n, _REAL[system] / h, _IMAGINARY[system] / h, factors)
    memory[implicit.EFFORT] = 0.0
    for first in range(2 if k else 1):
        lanes, own = k if first else 1, beyond(z, first * STAGES * n)
        if first:
            _guess(beyond(guide, STAGES * n), offset, ratio, own, k * n)
        effort = _collocate(
            rates, t, h, first, lanes, n, y, p, floors, rtol, roundings, lu, z, own, spare
        )
        memory[implicit.EFFORT] = max(memory[implicit.EFFORT], effort)
        _finish(h, first, lanes, n, y, lu, own, spare, stages, size)
        if effort == np.inf:
            stages[7 * size] = np.inf
            return
