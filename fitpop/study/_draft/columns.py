"""Finding the column of counts. Where several could be it, the user is asked."""

import re
from collections.abc import Collection
from typing import Any

import numpy as np
import pandas as pd

from fitpop._core.arrays import Floats
from fitpop._core.display import number
from fitpop._core.errors import DataError, shorten
from fitpop.problem import signed_values
from fitpop.study._draft.answers import Option, Question
from fitpop.study._draft.names import in_expression, is_time_name, only_cases, says_new, suggests
from fitpop.tables import split_limit

_MOST_OFFERED = 16
_MOSTLY = 0.7


def values_of(frame: pd.DataFrame, text: str) -> Floats:
    """A cell such as "<5" gives its limit."""
    return signed_values(frame, text, "the counts")[0]


def amounts(frame: pd.DataFrame, used: Collection[str]) -> list[str]:
    """The columns of numbers that vary, and are no time, label or rate."""
    found = []
    for name in map(str, frame):
        # Beside another time, a column of onsets counts them.
        is_time = is_time_name(name) and not re.fullmatch("onsets?", name.lower())
        if name in used or is_time or suggests(name, "other") or frame[name].nunique() < 2:
            continue
        values = _readable(frame[name])
        is_index = np.array_equal(values, np.arange(1, len(frame) + 1))
        # A column with a stray word still counts, or another would be fitted in its place.
        if values.count() >= _MOSTLY * frame[name].count() and not is_index:
            found.append(name)
    return found


def _readable(column: "pd.Series[Any]") -> "pd.Series[float]":
    """The cells that are finite numbers, or limits."""
    if column.dtype.kind not in "iuf":
        column = column.map(lambda cell: split_limit(str(cell))[1])
    values = pd.to_numeric(column, errors="coerce").astype(float)
    return values.where(np.isfinite(values))


def guess_counts(
    frame: pd.DataFrame, columns: list[str], times: Floats, labels: list[str]
) -> list[str]:
    """One series of cases or sizes, or a prey and its predator. `labels` part a long table."""
    if not columns:
        raise DataError(
            f"No column of {shorten(list(frame), 300)} looks like counts. Name one with --counts."
        )
    pair = [[name for name in columns if suggests(name, role)] for role in ("prey", "predator")]
    if all(len(one) == 1 for one in pair):
        return [pair[0][0], pair[1][0]]
    table = pd.DataFrame({name: _readable(frame[name]) for name in columns})
    table = table.iloc[np.argsort(times, kind="stable")]
    rises = (
        table.groupby([frame[n] for n in labels], dropna=False).diff() if labels else table.diff()
    )
    likely = [name for name in columns if not suggests(name, "deaths", "births")] or columns
    # A running total says the same as the new counts beside it.
    likely = [
        name
        for name in likely
        if not any(_matches(rises[name], table[other], 0.1) for other in likely if other != name)
    ]
    named = [name for name in likely if suggests(name, "cases", "prevalence", "onset")]
    if len(likely) == 1 or (len(named) == 1 and only_cases(named[0])):
        return named or likely
    if (total := total_among(table[likely])) is not None:
        return [total]
    stems = {re.sub(r"[\W\d_]+", " ", name).strip() for name in named}
    # Numbers such as 2019 tell years apart, which are not the parts of one count.
    is_numbered = len(stems) == 1 and not any(re.search(r"\d{4}", name) for name in named)
    if is_numbered and named[1:] and only_cases(*stems):
        return [" + ".join(map(in_expression, named))]
    raise Question("Several columns could be the counts.", _options(table, likely, named))


def total_among(table: pd.DataFrame, *, is_expected: bool = False) -> str | None:
    """The column that is the sum of the others, but for a few cases of unknown place.

    Curves of like shape can add up by chance. So unless a total `is_expected` or named, the sum
    must also be exact in most rows.
    """
    if table.shape[1] < 3:
        return None
    largest = str(table.sum().idxmax())
    parts = table.drop(columns=largest)
    sums, whole = parts.sum(axis=1, skipna=False), table[largest]
    # One part that is nearly all of the sum is as likely a twin of it.
    if parts.sum().max() >= 0.95 * whole.sum() or not _matches(sums, whole, 0.02):
        return None
    is_exact = ((sums - whole).abs() / whole).dropna().median() < 1e-9
    return largest if is_exact or is_expected or suggests(largest, "total") else None


def _matches(found: "pd.Series[float]", wanted: "pd.Series[float]", share: float) -> bool:
    misses = (found - wanted).abs().dropna()
    return len(misses) >= 3 and bool(misses.sum() < share * wanted[misses.index].sum())


def _options(table: pd.DataFrame, likely: list[str], named: list[str]) -> list[Option]:
    is_whole = ~(table % 1).any()

    def rank(name: str) -> tuple[bool, ...]:
        return name not in likely, not says_new(name), name not in named, not is_whole[name]

    options = [
        Option("--counts", name, f"from {number(table[name].min())} to {number(table[name].max())}")
        for name in sorted(map(str, table), key=rank)[:_MOST_OFFERED]
    ]
    # Those that start with one word, or whose names have no known meaning, such as places.
    parts = named or likely
    are_alike = not named or len({re.split(r"[\W_]", name)[0] for name in named}) == 1
    are_alike &= not any(suggests(name, "total") or not is_whole[name] for name in parts)
    is_filled = table[parts].notna().all(axis=1).mean() > 0.5
    if are_alike and is_filled and 1 < len(parts) <= _MOST_OFFERED:
        text = " + ".join(map(in_expression, parts))
        options.append(Option("--counts", text, "only if these are parts of one count"))
    return options
