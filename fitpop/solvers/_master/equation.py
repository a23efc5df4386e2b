"""The master equation p′ = Qp, over a state space widened until it loses next to nothing."""

import contextlib
import itertools
import math
from collections import abc
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import sparse

from fitpop._core.advice import advise
from fitpop._core.arrays import Floats
from fitpop._core.doubts import Doubt
from fitpop._core.errors import SettingError, SolverError
from fitpop._core.progress import announce, stage
from fitpop.compiler import cache
from fitpop.solvers._master.state_space import Chain, Generator, StateSpace, TooLargeError
from fitpop.solvers._schedule.grids import divide_gaps, shortened_steps
from fitpop.solvers._stochastic import jump_process

# The loss past a free limit at which it is raised, and the loss in all that is warned of.
NEGLIGIBLE, DOUBTFUL = 1e-12, 1e-8

_LABEL = "Solving the master equation"
# Work is counted in products of two numbers, of which a core does about 1e9 a second.
_WORK_PER_TURN = 100_000_000
_MOST_WORK = 1e12
_MOST_WORK_AFTER_WIDENING = 1e10
_MOST_KEPT = 200_000_000

# Takes the space, the generator in force and the probabilities, and gives what is to be kept.
Reading = Callable[[StateSpace, Generator, Floats], Floats]


@dataclass(frozen=True)
class Solution:
    """What was `read` and the probability `lost`, with a row for each time."""

    space: StateSpace
    read: Floats
    lost: Floats
    warnings: tuple[Doubt, ...]


def solve(chain: Chain, step: float | None, reading: Reading) -> Solution:
    """Solve exactly, or by the transition matrix of a `step`."""
    space, allowed = StateSpace(chain), _MOST_WORK
    while True:
        outcome = _attempt(space, step, reading, allowed)
        if isinstance(outcome, Solution):
            return outcome
        try:
            space, allowed = StateSpace(outcome), _MOST_WORK_AFTER_WIDENING
        except TooLargeError as error:
            raise TooLargeError(f"{_on_growth(outcome)} {error}") from None


def _on_growth(chain: Chain) -> str:
    return (
        f"The counts of {chain.model.name} keep spreading. If growth has run away, check the "
        "rates or end earlier."
    )


def _attempt(
    space: StateSpace, step: float | None, reading: Reading, allowed: float
) -> Solution | Chain:
    """The solution, or a wider chain as soon as this one proves too narrow."""
    chain, times = space.chain, space.chain.times
    p = space.at_start()
    generator = space.generator(times[0], chain.schedule.phase(times[0]))
    space.require_sound(generator, p)
    first = reading(space, generator, p)
    if len(times) * len(first) > _MOST_KEPT:
        raise TooLargeError(
            f"{space.size:,} states at {len(times):,} times are too many probabilities to hold. "
            "Ask for fewer times, or give lower limits= for the counts."
        )
    read, lost = np.empty((len(times), len(first))), np.zeros(len(times))
    read[0], output = first, 1
    grid = chain.schedule.stops()
    doubts = () if step is None else shortened_steps(grid, step)
    _require_time(space, step, allowed)
    with contextlib.closing(_propagate(space, grid, step)) as steps:
        for t, generator, p in steps:
            space.require_sound(generator, p)
            if (wider := chain.widened(p[space.size :], NEGLIGIBLE)) is not None:
                return wider
            if t == times[output]:
                read[output], lost[output] = reading(space, generator, p), p[space.size :].sum()
                output += 1
    if lost[-1] > DOUBTFUL:
        doubts += (_explain_loss(chain, p[space.size :]),)
    return Solution(space, read, lost, doubts)


def _explain_loss(chain: Chain, lost: Floats) -> Doubt:
    start = f"By t = {chain.times[-1]:g} a probability of {lost.sum():.3g} was lost"
    worst = int(lost.argmax())
    if worst == len(chain.limits):
        finding = f"{start} through a rate that is positive only very briefly."
        return Doubt("truncation", finding, advise("Use {gillespie}."))
    state = chain.model.states[worst]
    finding = (
        f"{start} to truncation, most of it where {state} passed its limit of "
        f"{chain.limits[worst]:,.0f}."
    )
    return Doubt("truncation", finding, "Raise that limit, or leave it out.", state)


def _require_time(space: StateSpace, step: float | None, allowed: float) -> None:
    chain, work = space.chain, 0.0
    for start, end in itertools.pairwise(chain.schedule.stretches()):
        generator = space.generator((start + end) / 2, (start + end) / 2)
        products = (end - start) * (generator.exit.max() if step is None else 1 / step)
        cost = generator.moves.nnz + 2 * space.places
        work += products * (30 * cost + 100_000 if chain.varies_smoothly else cost)
    if work <= allowed:
        return
    reach = f"counts up to {jump_process.describe(chain.model.states, space.counts.max(axis=0))}"
    if work <= _MOST_WORK:
        raise TooLargeError(
            f"{_on_growth(chain)} To go on with {reach} or more, which is slow, give limits= "
            "for every state."
        )
    raise TooLargeError(
        f"With {reach}, the master equation of {chain.model.name} would take about {work:.0e} "
        f"operations, above the limit of {_MOST_WORK:.0e}. Give lower limits= for the counts, "
        "end earlier, or draw runs with fp.Gillespie() or fp.TauLeap(step)."
    )


def _propagate(
    space: StateSpace, grid: Floats, step: float | None
) -> abc.Generator[tuple[float, Generator, Floats], None, None]:
    """The time, generator and probabilities at each later time of `grid`, and at some between."""
    chain, p = space.chain, space.at_start()
    powers: _TransitionPowers | None = None
    with stage(_LABEL, len(grid)):
        for index, (start, end) in enumerate(itertools.pairwise(grid)):
            announce(_LABEL, index, len(grid))
            phase = chain.schedule.phase((start + end) / 2)
            if chain.varies_smoothly and step is None:
                yield from _integrated(space, phase, start, end, p)
                continue
            for t, until, length in _pieces(start, end, step if chain.varies_smoothly else None):
                if powers is None or chain.varies_smoothly or powers.generator.phase != phase:
                    powers = _TransitionPowers(space, space.generator(t, phase))
                if step is None:
                    # Short pieces let a leak or a fault be seen early.
                    longest = 2_000 / max(powers.fastest, 1e-300)
                    for _, reached, part in _pieces(t, until, longest):
                        p = powers.exponential(p, part)
                        yield reached, powers.generator, p
                else:
                    p = powers.stepped(p, length, step)
                    yield until, powers.generator, p


def _pieces(
    start: float, end: float, longest: float | None
) -> Iterator[tuple[float, float, float]]:
    """The start, end and length of equal pieces."""
    count = 1 if longest is None else _steps(end - start, longest)
    length = (end - start) / count
    for index in range(1, count + 1):
        yield start + (index - 1) * length, start + index * length if index < count else end, length


def _steps(length: float, longest: float) -> int:
    return int(divide_gaps(np.array([0, length]), min(longest, length))[0][0])


def _integrated(
    space: StateSpace, phase: float, start: float, end: float, p: Floats
) -> Iterator[tuple[float, Generator, Floats]]:
    """Rates that vary smoothly have no exponential: take `p` onward in place by an ODE solver."""
    from scipy.integrate import DOP853

    def slope(t: float, y: Floats) -> Floats:
        return space.generator(t, phase)(y)

    longest = float(np.ptp(space.chain.times)) / 128
    solver = DOP853(slope, start, p.copy(), end, max_step=longest, rtol=1e-10, atol=1e-15)
    while solver.status == "running":
        if solver.step() is not None:
            raise SolverError(
                f"The master equation fails at t = {solver.t:.6g}, where a rate changes too fast "
                "or has no finite bound. Check its use of t."
            )
        p[:] = np.maximum(solver.y, 0)
        yield solver.t, space.generator(solver.t, phase), p


class _TransitionPowers:
    """Powers of the transition matrix I + hQ, of which both methods are made."""

    def __init__(self, space: StateSpace, generator: Generator) -> None:
        self.space, self.generator = space, generator
        self.fastest = float(generator.exit.max())
        self._h = math.nan

    def exponential(self, p: Floats, length: float) -> Floats:
        """exp(length × Q) p by uniformisation: a Poisson number of steps of 1 / fastest rate.

        No term is negative, so small probabilities keep their digits.
        """
        mean = self.fastest * length
        if mean == 0:
            return p
        logs = np.cumsum(np.log(mean / np.arange(1, mean + 8.5 * math.sqrt(mean) + 15)))
        weights = np.exp(np.append(0, logs) - max(logs.max(), 0))
        weights /= weights.sum()
        total: Floats = weights[0] * p
        self._mix(1 / self.fastest, weights[1:], p.copy(), total)
        return total

    def stepped(self, p: Floats, length: float, step: float) -> Floats:
        count = _steps(length, step)
        h = length / count
        if h * self.fastest > 1 + 1e-12:
            counts = self.space.counts[self.generator.exit.argmax()]
            chain = self.space.chain
            may_widen = self.generator.moves[self.space.size : -1].sum(axis=1)[chain.free].any()
            digit = 10.0 ** (math.floor(math.log10(1 / self.fastest)) - 2)
            raise SettingError(
                f"A step of {h:g} makes a probability negative: at "
                f"{jump_process.describe(chain.model.states, counts)} events come at the "
                f"rate {self.fastest:g}. Use a step of at most "
                f"{math.floor(1 / self.fastest / digit + 1e-10) * digit:.3g}, or leave it out "
                "for the exact solution."
                + " Higher counts may need a shorter step still: cap them with limits=."
                * bool(may_widen)
            )
        p = p.copy()
        self._mix(h, np.broadcast_to(0.0, count), p, np.zeros(len(p)))
        return p

    def _mix(self, h: float, weights: Floats, p: Floats, total: Floats) -> None:
        if not math.isclose(h, self._h, rel_tol=1e-12):
            staying = sparse.diags_array(np.maximum(1 - h * self.generator.exit, 0))
            matrix = (h * self.generator.moves + staying).tocsr()
            starts, columns = (x.astype(np.uint32) for x in (matrix.indptr, matrix.indices))
            self._matrix, self._h = (starts, columns, matrix.data), h
        turn = _WORK_PER_TURN // (len(self._matrix[-1]) + 100) + 1
        mix = cache.driver("solvers._master.driver").mix
        for first in range(0, len(weights), turn):
            mix(*self._matrix, weights[first : first + turn].copy(), p, total)
