"""What the benchmarks share: timing two sides in one run, and printing the ratios."""

import contextlib
import math
import os
import time
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from threadpoolctl import threadpool_limits

# Cost that grows as the job gives a ratio of one, and timings wander by a tenth.
LINEAR = 0.9


@dataclass(frozen=True)
class Result:
    """One comparison. `agreement` says how the two sides were seen to give the same answer."""

    work: str
    peer: str
    ours: float
    theirs: float
    target: float | None
    agreement: str
    unit: str = "s"

    @property
    def ratio(self) -> float:
        return self.theirs / self.ours if self.ours else math.inf

    @property
    def met(self) -> bool:
        return self.target is None or self.ratio >= self.target


def weekly_table() -> Path | None:
    """The weekly Niamey table among the reference data. With None, the study downloads it."""
    folder = os.environ.get("FITPOP_REFERENCE_DATA")
    return Path(folder) / "niamey.csv" if folder else None


def race(
    ours: Callable[[], object],
    peer: Callable[[], object],
    repeats: int = 5,
    clock: Callable[[], float] = time.perf_counter,
) -> tuple[float, float]:
    """The best time of each side. They take turns, so that a busy spell slows both."""
    rounds = [(_seconds(ours, clock), _seconds(peer, clock)) for _ in range(repeats)]
    return min(mine for mine, _ in rounds), min(theirs for _, theirs in rounds)


def _seconds(work: Callable[[], object], clock: Callable[[], float]) -> float:
    """The best time of the calls that fit in a twentieth of a second, or of one."""
    times: list[float] = []
    while sum(times) < 0.05:
        start = clock()
        work()
        times.append(clock() - start)
    return min(times)


@contextlib.contextmanager
def one_core() -> Iterator[None]:
    """Keep both sides to one thread and, where the system offers that, to one core."""
    with threadpool_limits(1), contextlib.ExitStack() as stack:
        if hasattr(os, "sched_setaffinity"):
            allowed = os.sched_getaffinity(0)
            os.sched_setaffinity(0, {min(allowed)})
            stack.callback(os.sched_setaffinity, 0, allowed)
        yield


def show(results: Sequence[Result]) -> None:
    """Print the results as a Markdown table."""
    print("| work | peer | fitpop | peer | peer ÷ fitpop | target | same answer |")
    print("| --- | --- | --- | --- | --- | --- | --- |")
    for result in results:
        target = "" if result.target is None else f"{result.target:.3g}"
        cells = [
            result.work,
            result.peer,
            _amount(result.ours, result.unit),
            _amount(result.theirs, result.unit),
            f"{result.ratio:,.0f}" if result.ratio >= 100 else f"{result.ratio:.3g}",
            target if result.met else f"{target}, **missed**",
            result.agreement,
        ]
        print(f"| {' | '.join(cells)} |")


def _amount(value: float, unit: str) -> str:
    if unit == "s" and value < 1:
        value, unit = (value * 1e3, "ms") if value >= 1e-3 else (value * 1e6, "µs")
    return f"{value:,.0f} {unit}" if value >= 100 else f"{value:.3g} {unit}"
