"""The values to fit, and what they count."""

import re
from collections.abc import Collection
from dataclasses import dataclass

import numpy as np
from scipy import special

from fitpop._core.arrays import Floats
from fitpop._core.doubts import Doubt
from fitpop._core.errors import DataError, shorten
from fitpop.study._draft.answers import Option, Question
from fitpop.study._draft.columns import says_new, says_size, suggests, values_of
from fitpop.study._draft.layout import Layout

NEW, CUMULATIVE, CURRENT = "new", "cumulative", "current"
# New counts scatter by at least this share, beside Poisson's noise.
_LEAST_SCATTER = 0.1
_SIGNIFICANCE = 0.02
_LARGE = 20


@dataclass(frozen=True, eq=False)
class Counts:
    """A column or an expression of columns, and one group's known values in order of time.

    `reports` are the distinct times of the group's rows, with a value or without.
    """

    text: str
    times: Floats
    values: Floats
    reports: Floats

    @property
    def whole(self) -> bool:
        return bool((self.values == self.values.round()).all())

    @property
    def keeps_rising(self) -> bool:
        """As a running total does, but for corrections."""
        changes = np.diff(self.values)
        undone = -changes[changes < 0].sum() / (changes[changes > 0].sum() or 1)
        is_rare = np.mean(changes < 0) <= 0.1
        return bool(undone < 0.05 or (is_rare and self.values[-1] >= 0.8 * self.values.max()))


def counts_by_group(layout: Layout, text: str) -> dict[str, Counts]:
    values, times, found = values_of(layout.frame, text), layout.time.of(layout.frame), {}
    for label, own in layout.groups.items():
        rows = own[~np.isnan(values + times)[own]]
        rows = rows[np.argsort(times[rows], kind="stable")]
        if len(np.unique(times[rows])) < 4 or not (values[rows] > 0).any():
            raise DataError(
                f"{shorten(text)} needs values at four times or more, and one above zero"
                f"{label and f', in the group {shorten(label)}'}. Name other counts with --counts."
            )
        reports = np.unique(times[own][~np.isnan(times[own])])
        found[label] = Counts(text, times[rows], values[rows], reports)
    return found


def doubts_on_zeros(groups: Collection[Counts]) -> list[Doubt]:
    """Zeros that stand between large counts are seldom counts."""
    found = 0
    for one in groups:
        filled = np.flatnonzero(one.values)
        is_sudden = np.minimum(one.values[filled[1:]], one.values[filled[:-1]]) >= _LARGE
        found += int((np.diff(filled) - 1)[is_sudden].sum())
    if found < 3:
        return []
    finding = f"{found:,} zeros stand between counts of {_LARGE} or more."
    advice = "If they mean that nothing was reported, run init again with --missing 0."
    return [Doubt("data", finding, advice, next(iter(groups)).text)]


def guess_meaning(layout: Layout, groups: Collection[Counts], doubts: list[Doubt]) -> str:
    """By the name, or else by values that fall too seldom to be new counts."""
    if "count_cases" in layout.keys:
        return NEW
    text = layout.counts[0]
    names = f"{text} {layout.source}"
    if suggests(names, "cumulative"):
        return CUMULATIVE
    if says_size(names):
        return CURRENT
    if says_new(names) or re.search("incidence|daily|weekly", names.casefold()):
        return NEW
    rising = [one.values for one in groups if one.keeps_rising]
    falls = sum(int(np.sum(np.diff(values) < 0)) for values in rising)
    expected = sum(map(_expected_falls, rising))
    is_too_smooth = special.pdtr(falls, expected) < _SIGNIFICANCE or all(map(_levels_off, rising))
    is_named = suggests(names, "total")
    if 2 * len(rising) < len(groups) or (falls > 1 and not (is_too_smooth or is_named)):
        return CURRENT if suggests(names, "prevalence") else NEW
    is_total = is_named or (is_too_smooth and not suggests(names, "prevalence"))
    if 2 * len(rising) > len(groups) and is_total:
        finding = f"{shorten(text)} keeps rising, and was taken as a running total."
        advice = "If that is wrong, run init again with --meaning new."
        doubts.append(Doubt("data", finding, advice, text))
        return CUMULATIVE
    raise Question(
        f"{shorten(text)} keeps rising, which does not tell what it counts.",
        [
            Option("--meaning", CUMULATIVE, "a running total"),
            Option("--meaning", NEW, "the new cases in each row"),
            Option("--meaning", CURRENT, "the number ill at each time"),
        ],
    )


def _expected_falls(values: Floats) -> float:
    """How often new counts with this trend would fall from one row to the next."""
    level = np.abs(values[1:] + values[:-1]) / 2
    scatter = np.sqrt(2 * (level + (_LEAST_SCATTER * level) ** 2))
    # A count falls by 1 at the least.
    return float(special.ndtr(-(np.abs(np.diff(values)) + 0.5) / (scatter + 1e-9)).sum())


def _levels_off(values: Floats) -> bool:
    """Whether the last values lie closer together than Poisson counts of their size would."""
    last = values[-4:]
    return bool(special.chdtr(3, 4 * last.var() / max(last.mean(), 1e-9)) < _SIGNIFICANCE)
