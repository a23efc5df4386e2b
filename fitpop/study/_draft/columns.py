"""What a table's columns hold, by their names and their values, and which has the counts."""

import keyword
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
from fitpop.tables import split_limit

_MOST_OFFERED = 16
_LEAST_SHARE_OF_NUMBERS = 0.7
_WORDS = {
    "day": "day days jour jours dia día tag",
    "week": "week weeks absweek epiweek isoweek wk semaine semana woche kw",
    "month": "month months mois mes monat",
    "year": "year years yr année annee año ano jahr",
    "time": "t time hour hours h minute minutes biweek fortnight generation period step temps zeit",
    "onset": "onset onsets symptom symptoms",
    "birth": "birth born dob birthdate birthday naissance nacimiento geburtsdatum",
    "cases": "case cases cas casi casos fälle falle faelle count counts n value incidence "
    "confirmed infections notifications reports reported positive positives positivi",
    "prevalence": "i bed active prevalence ill sick infected infectious hospitalised hospitalized",
    "deaths": "death deaths dead died mort décès deceduti fallecidos todesfälle",
    "births": "birth births naissances nacimientos geburten",
    "filler": "new newly daily weekly number no of per day week",
    "cumulative": "cum cumul cumulative cumulated cumsum",
    "total": "total totale tot all sum",
    "prey": "prey hare hares rabbit rabbits moose",
    "predator": "predator predators lynx fox foxes wolf wolves",
    "size": "population pop size cells density biomass abundance individuals volume od yeast "
    "bacteria",
    "other": "id no nr number code row index age rate per percent pct attack lethality ratio "
    "lat lon latitude longitude temperature tests tested recovered",
}
# "New" as in new cases, and not as in New York or Newcastle.
_NEW = re.compile(
    r"(?<![a-z])(?:new|nuovi|nuevos|nouveaux|neue)"
    r"(?=[\W\d_]*(?:$|ly|cas|fäll|conf|infect|ill|sick|pos|rep|notif|diag|adm|hosp|death))"
)


def values_of(frame: pd.DataFrame, text: str) -> Floats:
    """A cell such as "<5" gives its limit."""
    return signed_values(frame, text, "the counts")[0]


def count_columns(frame: pd.DataFrame, used: Collection[str]) -> list[str]:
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
    frame: pd.DataFrame, columns: list[str], times: Floats, labels: list[str]
) -> list[str]:
    """One series of cases or sizes, or a prey and its predator. `labels` part a long table."""
    if not columns:
        raise DataError(
            f"No column of {shorten(list(frame), 300)} looks like counts. Name one with --counts."
        )
    if pair := prey_and_predator(columns):
        return pair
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


def says_new(name: object) -> bool:
    return _NEW.search(str(name).casefold()) is not None


def suggests(name: object, *meanings: str) -> bool:
    """Whether a word of the name has one of the meanings."""
    listed = re.findall(r"[^\W\d_]+", str(name).casefold())
    # A letter after a word is a label, as in Region I.
    words = {*listed[:1], *(word for word in listed if len(word) > 1)}
    if "cases" in meanings and says_new(name):
        return True
    # "Number of cases" and "cases per week" are counts, but "case number" is a label.
    if "cases" in words:
        words -= {"number", "no"} | ({"per"} if words & {"day", "week"} else set())
    return any(words & set(_WORDS[meaning].split()) for meaning in meanings)


def is_time_name(name: object) -> bool:
    timely = suggests(name, "day", "week", "month", "year", "time", "onset")
    return timely and not suggests(name, "cases", "deaths", "other")


def only_cases(name: str) -> bool:
    """Whether the name says cases, and nothing of which ones or where."""
    plain = " ".join([_WORDS[key] for key in ("cases", "cumulative", "total", "onset", "filler")])
    return set(re.findall(r"[^\W\d_]+", name.casefold())) <= set(plain.split())


def says_size(name: object) -> bool:
    """Whether the name is that of a population's size, and not of cases."""
    return suggests(name, "size", "prey", "predator") and not suggests(name, "cases")


def prey_and_predator(names: Collection[Any]) -> list[str]:
    """The two names in that order, if there is just one of each."""
    pair = [[str(name) for name in names if suggests(name, role)] for role in ("prey", "predator")]
    return [one[0] for one in pair] if all(len(one) == 1 for one in pair) else []


def in_expression(name: object) -> str:
    """The name as an expression of columns spells it."""
    is_plain = re.fullmatch(r"[A-Za-z]\w*", str(name)) and not keyword.iskeyword(str(name))
    return str(name) if is_plain and name != "pi" else f"`{name}`"
