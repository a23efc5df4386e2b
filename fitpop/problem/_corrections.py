"""Running totals that fall, and negative counts, which correct what was reported before.

One rule serves both. The fewest totals are set aside that leave the rest rising to the last one.
The next count then covers their time too. No number changes, and neither does the total.
"""

import bisect
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from fitpop._core.arrays import Bools, Floats, Ints
from fitpop._core.calendar import Calendar
from fitpop._core.display import first_few
from fitpop._core.errors import DataError, shorten

_MOST_SET_ASIDE = 1 / 3
_MOST_LISTED = 30


class Corrected(NamedTuple):
    """Which rows keep their total, and the sentence that lists the corrections."""

    kept: Bools
    sentence: str


def corrected(
    label: str,
    runs: Sequence[Floats],
    times: Floats,
    rows: Ints,
    calendar: Calendar,
    is_total: bool,
) -> Corrected:
    """Each of `runs` has totals from zero. `is_total` is false if they are sums of new counts."""
    totals = np.concatenate(runs)
    before = np.concatenate([np.append(0, run[:-1]) for run in runs])
    found = [
        (f"from {before[at]:.10g} to {totals[at]:.10g}" if is_total else f"{change:.10g}")
        + f" in row {rows[at] + 1}"
        + f" ({calendar.describe(times[at])})" * (calendar.origin is not None)
        for at, change in enumerate(totals - before)
        if change < 0
    ]
    start = f"{shorten(label)} {'is cumulative, but falls' if is_total else 'is'}"
    kept = np.concatenate([_rising(run.tolist()) for run in runs])
    count = int(np.sum(~kept))
    if count > _MOST_SET_ASIDE * len(totals):
        raise DataError(
            f"{start} {first_few(found, 3)}. As corrections, these would undo {count:,} of its "
            f"{len(totals):,} rows. Correct or empty the wrong cells, or check that it "
            f"{'is a running total' if is_total else 'counts new events'}."
        )
    return Corrected(
        kept,
        f"{start} {first_few(found, _MOST_LISTED)}. By the rule for corrections, {count:,} "
        f"{'row is' if count == 1 else 'rows are'} joined to the next, the fewest that leave no "
        "count below zero. The total is kept.",
    )


def _rising(totals: Sequence[float]) -> Bools:
    """A longest subsequence that never falls, from zero to the last total. Ties go to the later."""
    ends: list[float] = []
    places: list[int] = []
    previous = {}
    for at, total in enumerate(totals):
        if 0 <= total <= totals[-1]:
            length = bisect.bisect_right(ends, total)
            previous[at] = places[length - 1] if length else -1
            ends[length : length + 1], places[length : length + 1] = [total], [at]
    kept, at = np.zeros(len(totals), dtype=bool), len(totals) - 1
    while at in previous:
        kept[at], at = True, previous[at]
    return kept
