"""Guessing which columns hold the counts, and what they count."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fitpop._core.arrays import Floats
from fitpop._core.errors import DataError, shorten
from fitpop.problem._columns import column_values
from fitpop.study._draft.layout import Layout
from fitpop.study._draft.names import in_expression, rank_as_counts, says_new, suggests


@dataclass(frozen=True, eq=False)
class Counts:
    """A column or an expression of columns, and its known values in order of time."""

    text: str
    times: Floats
    values: Floats

    @classmethod
    def of(cls, layout: Layout, text: str) -> "Counts":
        values = column_values(layout.frame, text, "the counts")
        rows = np.flatnonzero(~np.isnan(values + layout.times))
        rows = rows[np.argsort(layout.times[rows], kind="stable")]
        if len(np.unique(layout.times[rows])) < 4 or not (values[rows] > 0).any():
            raise DataError(
                f"{shorten(text)} needs values at four times or more, and one above zero. "
                "Name other counts with --counts."
            )
        return cls(text, layout.times[rows], values[rows])

    @property
    def whole(self) -> bool:
        return bool(((self.values >= 0) & (self.values == self.values.round())).all())

    @property
    def keeps_rising(self) -> bool:
        """As a running total does, but for a rare correction."""
        falls = np.diff(self.values) < 0
        return bool(falls.mean() <= 0.1 and self.values[-1] >= 0.98 * self.values.max())


def guess_counts(layout: Layout) -> list[str]:
    """One series of cases or sizes, or those of a prey and its predator."""
    frame = layout.frame
    columns = [name for name in layout.columns if frame[name].nunique() > 1]
    if not columns:
        raise DataError(
            f"No column of {shorten(list(frame), 300)} looks like counts. Name one with --counts."
        )
    pair = [[name for name in columns if suggests(name, role)] for role in ("prey", "predator")]
    if all(pair):
        return [pair[0][0], pair[1][0]]

    best = max(rank_as_counts(frame[name]) for name in columns)
    equals = [name for name in columns if rank_as_counts(frame[name]) == best]
    # New cases are easier to score than their running total.
    fresh = [name for name in equals if not frame[name].dropna().is_monotonic_increasing] or equals
    for name in fresh:
        if suggests(name, "total") or _is_sum(frame[fresh], name):
            return [name]
    # Columns named for what they count are parts of a whole only if they are numbered alike.
    stems = {re.sub(r"[\W\d_]+", "", name) for name in fresh}
    if len(fresh) > 1 and (len(stems) == 1 or (best[1] and best[2] and not best[0])):
        return [" + ".join(map(in_expression, fresh))]
    return [fresh[0]]


def _is_sum(frame: pd.DataFrame, name: str) -> bool:
    """Whether a column is the total of the others, but for a few cases of unknown place."""
    known = frame.dropna()
    parts = known.drop(columns=name)
    if parts.shape[1] < 2 or not known[name].any():
        return False
    return bool((parts.sum(axis=1) - known[name]).abs().sum() <= 0.02 * known[name].sum())


def guess_meaning(layout: Layout, counts: Counts, doubts: list[str]) -> str:
    """ "new" cases, "cumulative" ones, or the "current" number."""
    if "count_cases" in layout.keys:
        return "new"
    names = f"{counts.text} {layout.keys.get('widen', {}).get('value', '')}"
    if suggests(names, "cumulative"):
        return "cumulative"
    if suggests(names, "size", "prey", "predator") and not suggests(names, "cases"):
        return "current"
    is_new = says_new(names) or re.search("incidence|daily|weekly", names.casefold())
    if counts.keeps_rising and not is_new:
        rises = np.diff(counts.values)
        slows = rises[-3:].mean() < rises.max() / 4
        # New cases that never once fall are rare, unless there are few and they still speed up.
        steady = (rises >= 0).all() and (len(rises) > 15 or rises[-1] < rises.max() / 2)
        is_total = slows or steady or suggests(names, "total")
        if is_total or not suggests(names, "prevalence"):
            taken, other = ("a running total", "new") if is_total else ("new cases", "cumulative")
            doubts.append(
                f"{shorten(counts.text)} keeps rising, and was taken as {taken}. If that is "
                f"wrong, run init again with --meaning {other}."
            )
        if is_total:
            return "cumulative"
    return "current" if suggests(names, "prevalence") and not is_new else "new"
