"""Which of a table's columns has the counts."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd

from fitpop._core.arrays import Floats
from fitpop._core.errors import DataError, shorten
from fitpop.problem import signed_values
from fitpop.study._draft.answers import Option, Question
from fitpop.study._draft.names import (
    hints,
    in_expression,
    prey_and_predator,
    says,
    says_cases,
    says_new,
)
from fitpop.study._draft.shapes import is_whole, moves, scatters, sparkline
from fitpop.study._draft.times import is_clock
from fitpop.tables import split_limit

_MOST_OFFERED = 16
_LEAST_SHARE_OF_NUMBERS = 0.7


def values_of(frame: pd.DataFrame, text: str) -> Floats:
    """A cell such as "<5" gives its limit."""
    return signed_values(frame, text, "the counts")[0]


def count_columns(frame: pd.DataFrame, used: Collection[str]) -> list[str]:
    """The columns of numbers that vary, and are no time and no number of the row."""
    found = []
    for name in map(str, frame):
        values = _readable(frame[name])
        if name in used or frame[name].nunique() < 2 or is_clock(values):
            continue
        is_index = np.array_equal(values, np.arange(1, len(frame) + 1))
        # A column with a stray word still counts, or another would be fitted in its place.
        if values.count() >= _LEAST_SHARE_OF_NUMBERS * frame[name].count() and not is_index:
            found.append(name)
    return found


def _readable(column: "pd.Series[Any]") -> "pd.Series[float]":
    """The cells that are finite numbers, or limits."""
    if column.dtype.kind not in "iuf":
        column = column.map(lambda cell: split_limit(str(cell))[1])
    values = pd.to_numeric(column, errors="coerce").astype(float)
    return values.where(np.isfinite(values))


def guess_counts(
    frame: pd.DataFrame, columns: list[str], times: Floats, labels: list[str],
    more: Sequence[Option] = (),
) -> list[str]:  # fmt: skip
    """One series, or a prey and its predator. `labels` part a long table. `more` are offered."""
    if not columns:
        raise DataError(
            f"No column of {shorten(list(frame), 300)} looks like counts. Name one with --counts."
        )
    if pair := prey_and_predator(columns):
        return pair
    table = pd.DataFrame({name: _readable(frame[name]) for name in columns})
    courses = table.groupby(times).sum(min_count=1)
    table = table.iloc[np.argsort(times, kind="stable")]
    rises = (table.groupby([frame[n] for n in labels], dropna=False) if labels else table).diff()
    rivals = [name for name in columns if not hints(name, "deaths aside blank")] or columns
    # A running total says the same as the new counts beside it. It may start again.
    rises = rises.where(rises > -table)
    rivals = [
        name
        for name in rivals
        if not any(_matches(rises[name], table[other], 0.1) for other in rivals if other != name)
    ] or rivals
    likely = [name for name in rivals if not hints(name, "rate label")] or rivals
    named = [name for name in likely if hints(name, "cases count prevalence onset")]
    if len(columns) == 1 or (len(named) == 1 and says_cases(named[0])):
        return named or columns
    first = named if len(named) == 1 and says(named[0], "count", "total cumulative") else likely
    if len(first) == 1 and _stands_out(first[0], courses, rivals, len(likely) == 1):
        return first
    if (total := total_among(table[likely])) is not None:
        return [total]
    stems = {re.sub(r"[\W\d_]+", " ", name).strip() for name in named}
    # Numbers such as 2019 tell years apart, which are not the parts of one count.
    is_numbered = len(stems) == 1 and not any(re.search(r"\d{4}", name) for name in named)
    if is_numbered and named[1:] and says_cases(*stems):
        return [" + ".join(map(in_expression, named))]
    options = [*_options(courses, likely, named), *more]
    raise Question("Several columns could be the counts.", options)


def _stands_out(name: str, courses: pd.DataFrame, rivals: list[str], is_alone: bool) -> bool:
    """Whether the values show that no other column is meant, where the names do not.

    No rival may rise or fall, but for a rate or an average that goes with this column.
    """
    values = {str(other): column.dropna().to_numpy() for other, column in courses.items()}
    own, goes_with = values.pop(name), courses.corr("spearman")[name] > 0.8
    moving = [other for other in values if moves(values[other])]
    if any(is_whole(values[n]) or not goes_with[n] for n in moving if n in rivals):
        return False
    is_lively = scatters(own) if is_whole(own) else moves(own)
    return is_lively or all(goes_with[moving]) if is_alone else is_lively and moves(own)


def total_among(table: pd.DataFrame, *, is_expected: bool = False) -> str | None:
    """The column that is the sum of the others, but for a few cases of unknown place.

    Curves of like shape can add up by chance. So unless a total `is_expected` or named, the sum
    must also be exact in most rows, or never be above it. An expected one may then be 10% larger.
    """
    if table.shape[1] < 3:
        return None
    largest = str(table.sum().idxmax())
    parts = table.drop(columns=largest)
    sums, whole = parts.sum(axis=1, skipna=False), table[largest]
    is_short = not (sums > whole).any() and is_whole(whole.dropna().to_numpy())
    share = 0.1 if is_short and is_expected else 0.02
    # One part that is nearly all of the sum is as likely a twin of it.
    if parts.sum().max() >= 0.95 * whole.sum() or not _matches(sums, whole, share):
        return None
    is_exact = ((sums - whole).abs() / whole).dropna().median() < 1e-9
    return largest if is_exact or is_short or is_expected or hints(largest, "total") else None


def _matches(found: "pd.Series[float]", wanted: "pd.Series[float]", share: float) -> bool:
    misses = (found - wanted).abs().dropna()
    return len(misses) >= 3 and bool(misses.sum() < share * wanted[misses.index].sum())


def _options(table: pd.DataFrame, likely: list[str], named: list[str]) -> list[Option]:
    whole = ~(table % 1).any()

    def rank(name: str) -> tuple[bool, ...]:
        is_flat = not moves(table[name].dropna().to_numpy())
        return name not in likely, is_flat, not says_new(name), name not in named, not whole[name]

    options = [
        Option("--counts", name, sparkline(table[name].to_numpy()))
        for name in sorted(map(str, table), key=rank)[:_MOST_OFFERED]
    ]
    # Those that start with one word, or whose names have no known meaning, such as places.
    parts = named or likely
    are_alike = not named or len({re.split(r"[\W_]", name)[0] for name in named}) == 1
    are_alike &= not any(hints(name, "total") or not whole[name] for name in parts)
    is_filled = table[parts].notna().all(axis=1).mean() > 0.5
    if are_alike and is_filled and 1 < len(parts) <= _MOST_OFFERED:
        text = " + ".join(map(in_expression, parts))
        options.append(Option("--counts", text, "only if these are parts of one count"))
    return options
