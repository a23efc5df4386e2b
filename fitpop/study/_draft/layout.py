"""From a table as it was read to the rows and columns to fit, and the keys of [data] for them."""

import contextlib
import itertools
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from fitpop import tables
from fitpop._core.arrays import Ints
from fitpop._core.display import first_few
from fitpop._core.doubts import Doubt, warn
from fitpop._core.errors import DataError, SettingError, require_known, shorten
from fitpop._core.labels import label_of
from fitpop.problem import columns_in, rows_by_group, whole_column, with_labels
from fitpop.study._data import in_range, reshaped
from fitpop.study._draft.answers import (
    ADD,
    CASES,
    REPLICATES,
    Answers,
    Option,
    Question,
    either_as_prey,
)
from fitpop.study._draft.columns import count_columns, guess_counts, total_among, values_of
from fitpop.study._draft.names import TIME, hints, hints_size, prey_and_predator, says
from fitpop.study._draft.shapes import sparkline
from fitpop.study._draft.times import Time, guess_time
from fitpop.tables import header_times

# More groups than this are fitted only if asked for, and then share no parameter.
MOST_GROUPS = 8
_MOST_OFFERED = 5
_PREDATION = "lotka_volterra"
_NOT_ADDED = Doubt(
    "data",
    "Rows that share a time were taken as repeated counts of one thing, and were not added.",
    "If they are parts of a whole, such as districts, the fit is wrong: give --rows add.",
)


_EACH_A_CASE = Option("--rows", CASES, "each row is one case, as in a line list")
_COUNTED = "cases count prevalence deaths size signal measure"


@dataclass(eq=False)
class Layout:
    """`keys` make `frame` from the file. `counts` are the columns, or their sums, to fit."""

    frame: pd.DataFrame
    time: Time
    keys: dict[str, Any]
    guesses: list[str]
    counts: list[str] = field(default_factory=list)
    # The column that the counts came from, where they have another name now.
    source: str = ""
    unused: list[str] = field(default_factory=list)
    # The median of a column or a label that is named as the blank.
    blank: float | None = None

    def sparkline(self, text: str) -> str:
        """Of the mean at each time."""
        values = pd.Series(values_of(self.frame, text))
        return sparkline(np.asarray(values.groupby(self.time.of(self.frame)).mean(), float))

    @property
    def groups(self) -> dict[str, Ints]:
        """The rows of each group, or of the whole under an empty label."""
        by = self.keys.get("by")
        return rows_by_group(self.frame, by) if by else {"": np.arange(len(self.frame))}


def guess_layout(table: pd.DataFrame, answers: Answers) -> Layout:
    require_known("kind of rows", filter(None, [answers.rows]), [ADD, REPLICATES, CASES])
    if answers.by and answers.rows in (ADD, CASES):
        raise SettingError(f"Give --by or --rows {answers.rows}, not both. --where picks a group.")
    frame, keys, guesses = table, dict[str, Any](), []
    named, counts = answers.time, list(answers.counts)
    dayfirst = answers.reading.get("dayfirst")
    if (named is None or whole_column(table, named) is None) and (
        across := header_times(table, dayfirst)
    ):
        name = "time" if isinstance(next(iter(across.values())), int) else "date"
        keys["lengthen"] = {"series": _unused(table, name), "value": _unused(table, "count")}
        frame = tables.lengthen(table, **keys["lengthen"], dayfirst=dayfirst)
        named, counts = named or keys["lengthen"]["series"], counts or [keys["lengthen"]["value"]]
        guesses.append(f"The header holds {len(across):,} times, and each row is a series.")
    if answers.where:
        frame = tables.select(frame, where=answers.where)
        keys["where"] = {str(tables.find_column(frame, n)): v for n, v in answers.where.items()}
    time = guess_time(frame, named, _columns_of(frame, counts))
    limits = {"since": answers.since, "until": answers.until}
    keys = {"time": time.key, **keys, **{k: v for k, v in limits.items() if v is not None}}
    frame = in_range(frame, time.key, answers.since, answers.until)
    layout = Layout(frame, time, keys, [*guesses, *time.guesses], counts)
    times = pd.Series(time.of(frame)).dropna()
    if times.nunique() < 4:
        raise DataError(
            f"{shorten(time.columns)} holds fewer than four distinct times, too few to fit a model."
        )
    is_bare = len(frame.columns) == len(time.columns)
    if times.duplicated().any() or is_bare or answers.by or answers.rows == CASES:
        _read_repeats(layout, answers)
    elif not counts:
        columns = count_columns(frame, time.columns)
        may_hunt = answers.model == _PREDATION or not (
            time.is_dated or hints(columns, "cases deaths")
        )
        more = either_as_prey(columns) * may_hunt
        layout.counts = guess_counts(frame, columns, time.of(frame), [], more)
    layout.frame = reshaped(table, {**keys, "dayfirst": dayfirst})
    joined = keys.get("widen", keys.get("add_up", {})).get("series", [])
    used = {*time.columns, *_columns_of(layout.frame, layout.counts), *keys.get("where", ())}
    used |= {layout.source, *np.ravel(keys.get("by", [])), *np.ravel(joined)}
    layout.unused = [name for name in dict.fromkeys([*frame, *layout.frame]) if name not in used]
    for name in layout.frame.select_dtypes("number").columns.intersection(layout.unused):
        if says(name, "blank", "size") and layout.frame[name].count():
            layout.blank = float(layout.frame[name].median())
            layout.unused.remove(name)
    return layout


def _columns_of(frame: pd.DataFrame, texts: list[str]) -> list[str]:
    """Those that the expressions use. One that names something else gives none."""
    found: list[str] = []
    for text in texts:
        with contextlib.suppress(DataError):
            found += map(str, columns_in(frame, text, "the counts").values())
    return found


def _unused(frame: pd.DataFrame, name: str) -> str:
    return name if whole_column(frame, name) is None else _unused(frame, f"{name}_")


def _read_repeats(layout: Layout, answers: Answers) -> None:
    """Rows that share a time are cases, series with labels, or replicates."""
    frame, time = layout.frame, layout.time
    columns = [n for n in count_columns(frame, time.columns) if not _describes_a_case(frame[n])]
    # Cases do not come in equal numbers at equal gaps, as the rows of a table of counts do.
    at_each = pd.Series(time.of(frame)).value_counts().sort_index()
    is_grid = at_each.nunique() == 1 and np.ptp(np.diff(at_each.index)) < 1e-9
    is_uneven = bool(at_each.max() > 3 * at_each.min())
    has_ids = any(says(name, "person", "label") and frame[name].is_unique for name in frame)
    is_listed = has_ids and not any(hints(name, _COUNTED) for name in columns)
    if answers.rows == CASES or not ((columns and not is_listed) or layout.counts or is_grid):
        return _count_cases(layout, answers)
    by = [str(tables.find_column(frame, name)) for name in answers.by]
    labels = by or _labels(layout, columns)
    layout.frame = frame = with_labels(frame, labels or None)
    if labels and columns:  # A code or a population is the same throughout its group.
        varies = frame.groupby(labels, dropna=False)[columns].nunique().max() > 1
        columns = [name for name in columns if varies[name]]
    named = layout.counts
    names_labels = not all(_columns_of(frame, [text]) for text in named)
    if not named or names_labels:
        more = [] if is_grid or (labels and not is_uneven) else [_EACH_A_CASE]
        layout.counts = guess_counts(frame, columns, time.of(frame), labels, more)
    if names_labels:
        return _widen_to(layout, named)
    is_size = hints_size(layout.counts[0]) and not is_uneven
    if by:
        if frame.dropna(subset=time.columns).duplicated([*time.columns, *by]).any():
            _replicates(layout, is_size or answers.rows == REPLICATES, is_settled=True)
        return _group(layout, by)
    if answers.rows == REPLICATES or not (labels or answers.rows):
        return _replicates(layout, is_size, is_settled=bool(answers.rows or answers.counts))
    return _read_series(layout, labels, answers) if labels else _add_up(layout, [])


def _read_series(layout: Layout, labels: list[str], answers: Answers) -> None:
    """Labelled series are fitted as groups. They are added only if the user says so."""
    frame, counts = layout.frame, layout.counts[0]
    values, times = pd.Series(values_of(frame, counts), frame.index), layout.time.of(frame)
    # Of a province and its country, the one that every row has comes first.
    label, *others = ranked = sorted(labels, key=lambda name: frame[name].isna().any())
    names = {name: frame[name].map(label_of, na_action="ignore") for name in ranked}
    sums = {n: values.groupby([times, names[n]]).sum(min_count=1).unstack() for n in ranked}
    is_filled = frame[labels].notna().all(axis=None)
    wide = sums[label] if is_filled and not others else pd.DataFrame()
    if (total := total_among(wide, is_expected=answers.rows == ADD)) is not None:
        layout.keys["where"] = {**layout.keys.get("where", {}), label: total}
        layout.guesses.append(
            f"The {label} {shorten(total)} is the sum of the others, and is used."
        )
        return None
    if answers.rows == ADD:
        return _add_up(layout, labels)
    if (pair := prey_and_predator(wide.columns)) and len(layout.counts) == 1:
        return _widen_to(layout, pair)
    if answers.model == _PREDATION and wide.shape[1] == 2:
        raise Question("The names do not tell which is the prey.", either_as_prey([*wide.columns]))
    total = total_among(wide, is_expected=True) if not hints_size(counts) else None
    are_alike = not any(hints(name, "deaths aside rate label total") for name in wide)
    if 1 < wide.shape[1] <= MOST_GROUPS and are_alike and not total:
        return _group(layout, labels)
    options = [
        Option("--where", f"{name}={one}", sparkline(table[one].to_numpy()))
        for name, table in sums.items()
        if not prey_and_predator(table.columns) or not others
        for one in table.max().nlargest(_MOST_OFFERED).index
    ]
    if not total:
        options.append(Option("--rows", ADD, "their sum, if they are parts of one whole"))
    if is_filled:
        options.append(Option("--by", ranked, "each as a group"))
    of = " and ".join(f"{one.shape[1]:,} values of {shorten(name)}" for name, one in sums.items())
    largest = ", the largest first" * (sums[label].shape[1] > _MOST_OFFERED)
    near = f" {shorten(total)} is near the sum of the others." * bool(total)
    raise Question(f"The table has {shorten(counts)} for {of}{largest}.{near}", options)


def _describes_a_case(column: "pd.Series[Any]") -> bool:
    """Whether it is a yes or no, such as died, or a case's number, age, place or days in bed."""
    known, name = column.dropna(), column.name
    if hints(name, f"label {TIME}") and not hints(name, _COUNTED):
        return True
    return bool(known.isin([0, 1]).all() or (says(name, "person", "label") and known.is_unique))


def _label_columns(layout: Layout, taken: list[str]) -> list[str]:
    """Those that could hold labels, with names before codes."""
    frame = layout.frame.drop(columns=[*layout.time.columns, *taken], errors="ignore")
    found = [
        str(name)
        for name, column in frame.items()
        if 1 < column.nunique(dropna=False) <= len(frame) / 3
        and column.dtype.kind != "M"
        # Doses are labels too, if they are few.
        and (column.dtype.kind != "f" or column.nunique() <= 24 or not (column % 1).any())
    ]
    lengths = {name: frame[name].dropna().map(label_of).str.len().mean() for name in found}
    return sorted(found, key=lambda name: (frame[name].dtype.kind in "if", -lengths[name]))


def _labels(layout: Layout, columns: list[str]) -> list[str]:
    """The fewest columns that, with the time, tell apart the rows of a well-filled grid."""
    frame = layout.frame.dropna(subset=layout.time.columns)
    counted = [n for n in columns if len(columns) == 1 or hints(n, "cases count deaths size")]
    candidates = _label_columns(layout, [*counted, *layout.counts])[:8]
    times = len(frame.drop_duplicates(layout.time.columns))
    for size in (1, 2, 3):
        for labels in map(list, itertools.combinations(candidates, size)):
            series = len(frame.drop_duplicates(labels))
            is_filled = len(frame) >= series * (3 if size == 1 else max(3, times / 4))
            if is_filled and not frame.duplicated([*layout.time.columns, *labels]).any():
                return labels
    return []


def _group(layout: Layout, by: list[str]) -> None:
    layout.keys["by"] = by if by[1:] else by[0]
    values, times = values_of(layout.frame, layout.counts[0]), layout.time.of(layout.frame)
    groups = layout.groups
    for label in [one for one in groups if says(one, "blank") and len(by) == 1]:
        layout.blank = float(np.nanmedian(values[groups.pop(label)]))
    usable = [
        label
        for label, rows in groups.items()
        if len(set(times[rows][~np.isnan(values[rows])])) >= 4 and np.nanstd(values[rows])
    ]
    layout.guesses.append(
        f"Each {' and '.join(map(shorten, by))} is a group. --where picks one, and --rows add "
        "fits their sum."
    )
    if usable and len(by) == 1 and (rest := [repr(n) for n in layout.groups if n not in usable]):
        layout.keys["where"] = {**layout.keys.get("where", {}), by[0]: usable}
        layout.guesses.append(
            f"Left out, as a blank or with too few counts that differ: {first_few(rest)}."
        )


def _value_column(layout: Layout) -> str:
    if layout.counts[1:] or (name := whole_column(layout.frame, layout.counts[0])) is None:
        raise SettingError(
            "The rows of a long table are joined by one column. Give it as --counts."
        )
    return str(name)


def _time_option(time: Time) -> dict[str, Any]:
    return (
        {} if isinstance(time.key, list) or [time.key] == time.columns else {"time": time.columns}
    )


def _add_up(layout: Layout, labels: list[str]) -> None:
    options = {"value": _value_column(layout)} | ({"series": labels} if labels else {})
    layout.keys["add_up"] = options | _time_option(layout.time)
    layout.guesses.append("The rows at each time are added.")


def _widen_to(layout: Layout, counts: list[str]) -> None:
    """`counts` name series of a long table, by any of their labels."""
    layout.source = value = _value_column(layout)
    for label in _label_columns(layout, [value]):
        options = {"series": label, "value": value} | _time_option(layout.time)
        with contextlib.suppress(DataError):
            wide = tables.widen(layout.frame, time=layout.time.columns, series=label, value=value)
            if all(_columns_of(wide, [text]) for text in counts):
                layout.keys["widen"], layout.counts = options, counts
                layout.guesses.append(f"The table has {shorten(value)} for each {shorten(label)}.")
                return
    for text in counts:
        columns_in(layout.frame, text, "the counts")


def _replicates(layout: Layout, is_size: bool, is_settled: bool) -> None:
    counts = layout.counts[0]
    if not (is_settled or is_size):
        copies = int(layout.frame.duplicated().sum())
        raise Question(
            "Rows share a time, and no labels were found that part them into series."
            + f" {copies:,} of them repeat another row exactly." * bool(copies),
            [
                Option(
                    "--rows", ADD, f"the sum of {shorten(counts)}, if they are parts of a whole"
                ),
                Option("--rows", REPLICATES, f"each a measurement of {shorten(counts)}"),
                _EACH_A_CASE,
            ],
        )
    layout.guesses.append("Rows that share a time are replicates, and each is scored.")
    warn([] if is_size else [_NOT_ADDED])


def _count_cases(layout: Layout, answers: Answers) -> None:
    frame, time, unit = layout.frame, layout.time.key, layout.time.unit
    if not isinstance(time, str) or whole_column(frame, time) is None:
        raise DataError(
            "The table seems to have a row for each case, which needs one column of dates or "
            "times. Name it with --time, or name a column of counts with --counts."
        )
    column, times = frame[tables.find_column(frame, time)], layout.time.of(frame)
    dates = tables.as_dates(column)
    span, gap = np.nanmax(times) - np.nanmin(times), np.diff(np.unique(times[times == times])).min()
    every: float = 7 if unit == "day" and (span >= 70 or gap == 7) else 1
    if unit != "day" and not 8 <= span <= 200 and gap != 1:
        every = float(f"{span / 30:.1g}")
    end = column.max().item() if dates is None else dates.max().date()
    layout.keys["count_cases"] = {"every": every, "end": end}
    layout.counts = ["cases"]
    layout.guesses.append(
        f"This is a line list: each row is one case. Cases are counted in windows of {every:g}, "
        f"back from the last one, at {end}. If recording went on after that, move `end`."
    )
    if answers.by:
        raise SettingError(
            "--by needs a column of counts, and this table has a row for each case. Pick one "
            "group with --where."
        )
