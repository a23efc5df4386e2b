"""The values to fit, and what they count."""

import re
from collections.abc import Callable, Collection
from dataclasses import dataclass

import numpy as np
import pandas as pd

from fitpop._core.arrays import Floats
from fitpop._core.doubts import Doubt
from fitpop._core.errors import DataError, shorten
from fitpop.problem import read_timeline
from fitpop.study._draft import shapes
from fitpop.study._draft.answers import Answers, Option, Question, either_as_prey
from fitpop.study._draft.columns import values_of
from fitpop.study._draft.layout import Layout
from fitpop.study._draft.names import TIME, hints, hints_size, says, says_cases, says_new

NEW, CUMULATIVE, CURRENT, SIGNAL = "new", "cumulative", "current", "signal"
MEANINGS = {
    NEW: "the new cases in each row",
    CUMULATIVE: "a running total of cases",
    CURRENT: "the number ill at each time",
    SIGNAL: "a measurement in proportion to the number infectious, such as virus in wastewater",
}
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
    dates: pd.DatetimeIndex | None


def counts_by_group(layout: Layout, text: str) -> dict[str, Counts]:
    line, found = read_timeline(layout.frame, layout.time.key, [np.arange(0)]), {}
    values, times = values_of(layout.frame, text), line.times
    for label, own in layout.groups.items():
        rows = own[~np.isnan(values + times)[own]]
        rows = rows[np.argsort(times[rows], kind="stable")]
        if len(np.unique(times[rows])) < 4 or not (values[rows] > 0).any():
            raise DataError(
                f"{shorten(text)} needs values at four times or more, and one above zero"
                f"{label and f', in the group {shorten(label)}'}. Name other counts with --counts."
            )
        reports = np.unique(times[own][~np.isnan(times[own])])
        dates = None if line.origin is None else pd.DatetimeIndex(line.days(times[rows]))
        found[label] = Counts(text, times[rows], values[rows], reports, dates)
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


def guess_meaning(
    layout: Layout, groups: dict[str, Counts], answers: Answers, doubts: list[Doubt]
) -> str:
    """What the name and the values agree on. Anything else is a question."""
    if "count_cases" in layout.keys:
        return NEW
    text, name = layout.counts[0], f"{layout.counts[0]} {layout.source}"
    series = [one.values for one in groups.values()]
    unit = "date" if layout.time.is_dated else layout.time.unit
    meaning, seen = _meaning(name, series, unit, bool(answers.counts))
    if meaning is None:
        options = [Option("--meaning", *one) for one in MEANINGS.items()]
        options.append(Option("--model", "logistic", "the size of a population or a culture"))
        options += either_as_prey([] if layout.time.is_dated else list(groups))
        raise Question(f"{shorten(text)} ({layout.sparkline(text)}) {seen}. What is it?", options)
    if seen:
        finding = f"{shorten(text)} {seen}, and was taken as {MEANINGS[meaning]}."
        other = NEW if meaning == CUMULATIVE else SIGNAL
        advice = f"If that is wrong, run init again with --meaning {other}, or --model logistic."
        doubts.append(Doubt("data", finding, advice, text))
    return meaning


def _meaning(name: str, series: list[Floats], unit: str, is_chosen: bool) -> tuple[str | None, str]:
    """The meaning if it can be told, and what was seen that leaves room for doubt."""

    def most(test: Callable[[Floats], object]) -> bool:
        return 2 * sum(map(bool, map(test, series))) > len(series)

    is_new = says_new(name) or re.search(
        "incidence|daily|weekly|per.(day|week|month)", name.casefold()
    )
    restarts = most(lambda values: shapes.restarts(values).size)
    if hints(name, "cumulative"):
        is_total = restarts or most(shapes.keeps_rising)
        return (CUMULATIVE, "") if is_total else (None, "falls too often for a running total")
    if hints_size(name):
        return (None, "rises and falls again") if most(shapes.is_wave) else (CURRENT, "")
    if hints(name, "signal measure") and not hints(name, "cases"):
        is_plain = says(name, "signal", "measure assay") and unit in ("date", "week")
        return (SIGNAL, "") if is_plain else (None, "is named as a measurement")
    if restarts:
        return None if is_new else CUMULATIVE, "rises and starts again, as totals do each year"
    rising = list(filter(shapes.keeps_rising, series))
    chance = shapes.chance_of_so_few_falls(rising)
    if is_new:
        needed = shapes.SIGNIFICANCE if most(shapes.has_plateau) else 1e-6
        is_total = most(shapes.keeps_rising) and chance < needed
        return (None, "falls too seldom for new cases") if is_total else (NEW, "")
    is_named, is_current = hints(name, "cases deaths onset prevalence"), hints(name, "prevalence")
    is_total, is_whole = hints(name, "total"), all(map(shapes.is_whole, series))
    # Cases are counted by the day, week or month. Cultures and herds seldom are.
    is_surveillance = is_named or unit in ("date", "day", "week", "month")
    falls = np.concatenate([[], *(np.diff(values) < 0 for values in rising)])
    is_smooth = chance < shapes.SIGNIFICANCE or all(map(shapes.levels_off, rising))
    if 2 * len(rising) >= len(series) and (falls.sum() <= 1 or is_smooth or is_total):
        is_count = is_named or (is_whole and is_surveillance and falls.mean() <= 0.1)
        is_total |= is_smooth and is_count and not is_current
        return CUMULATIVE if is_total and most(shapes.keeps_rising) else None, "keeps rising"
    if is_current:
        return (None, "is named for a period") if hints(name, TIME) else (CURRENT, "")
    may_grow = not is_surveillance or (most(shapes.has_plateau) and unit not in ("date", "week"))
    if may_grow and not is_named and not most(shapes.is_wave):
        return None, "does not rise and fall as an outbreak does"
    if most(shapes.glides) and (is_total or not says_cases(name)):
        return None, "changes more smoothly than new cases do"
    if is_whole or says_cases(name):
        return NEW, ""
    is_rate = is_surveillance if is_chosen else is_named and not hints(name, "rate")
    return NEW if is_rate else None, "is not whole numbers"
