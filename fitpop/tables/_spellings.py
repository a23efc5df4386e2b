"""How a table's numbers were typed, for a column that turns out to hold labels.

The reader cannot tell week 01 from district 01. So it gives numbers, and keeps their spellings in
the table's `attrs`, which pandas passes on. They are kept as JSON text, which costs nothing to copy
and can be written to any file.
"""

import json
from collections import defaultdict
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from fitpop._core.arrays import Bools, Ints
from fitpop._core.doubts import Doubt
from fitpop._core.errors import shorten
from fitpop._core.labels import label_of

_KEY = "fitpop_spellings"
_MOST_CELLS = 200_000
# The label of each row, or None.
Labels = NDArray[Any]


def with_spellings(table: pd.DataFrame, typed: Mapping[str, Labels]) -> pd.DataFrame:
    """Keep each value's spellings, and the whole row where a value has several, as 1.1 and 1.10."""
    spellings: dict[str, dict[str, list[str]]] = {}
    is_ambiguous = np.zeros(len(table), dtype=bool)
    for name, texts in typed.items():
        plain, own = _plain(table[name]), spellings.setdefault(name, {})
        for row in np.flatnonzero(~pd.Series(texts).duplicated() & pd.notna(plain)):
            own.setdefault(plain[row], []).append(texts[row])
        is_ambiguous |= _are_ambiguous(plain, own)
    if spellings:
        record: dict[str, Any] = {"names": list(map(str, table)), "spellings": spellings}
        if 0 < is_ambiguous.sum() * table.shape[1] <= _MOST_CELLS:
            record["rows"] = _cells(table[is_ambiguous])
            record["typed"] = {name: texts[is_ambiguous].tolist() for name, texts in typed.items()}
        table.attrs[_KEY] = json.dumps(record)
    return table


def with_spellings_of(source: pd.DataFrame, table: pd.DataFrame, rows: Ints) -> pd.DataFrame:
    """`table`, which was made from these rows of `source`, with their spellings."""
    table.attrs = dict(source.attrs)
    lost: list[Doubt] = []
    names = [name for name in _record(source).get("typed", ()) if name in table and name in source]
    typed = {name: typed_labels(source, name, lost)[rows] for name in names}
    return table if lost else with_spellings(table, typed)


def typed_labels(frame: pd.DataFrame, name: Hashable, doubts: list[Doubt]) -> Labels:
    """The column as labels, spelled as in the file wherever that is certain."""
    plain, record = _plain(frame[name]), _record(frame)
    if not record or any(isinstance(cell, str) for cell in frame[name].dropna().unique()):
        return plain
    if name not in record["names"]:
        doubts += _doubts_on_renaming(frame, name, set(plain) - {None}, record)
    own = record["spellings"].get(name, {})
    labels = np.array([own.get(label, [label])[0] for label in plain], dtype=object)
    rows = _are_ambiguous(plain, own)
    if rows.any():
        found = _by_row(frame[rows], name, record) if "rows" in record else None
        labels[rows] = plain[rows] if found is None else found
        if found is None:
            first, second, *_ = own[plain[rows][0]]
            finding = (
                f"The file has both {shorten(first)} and {shorten(second)} in {shorten(name)}. "
                "Which rows had which can no longer be told, so they count as one label."
            )
            doubts.append(_lost(finding, name))
    return labels


def _record(frame: pd.DataFrame) -> dict[str, Any]:
    return dict(json.loads(frame.attrs.get(_KEY, "{}")))


def _plain(column: "pd.Series[Any]") -> Labels:
    codes, values = pd.factorize(column)
    return np.array([*map(label_of, values.tolist()), None], dtype=object)[codes]


def _cells(rows: pd.DataFrame) -> dict[str, list[str]]:
    return {str(name): list(map(label_of, column.tolist())) for name, column in rows.items()}


def _are_ambiguous(plain: Labels, spellings: Mapping[str, list[str]]) -> Bools:
    several = [label for label, texts in spellings.items() if len(texts) > 1]
    return pd.Series(plain, dtype=object).isin(several).to_numpy()


def _by_row(rows: pd.DataFrame, name: Hashable, record: Mapping[str, Any]) -> Labels | None:
    """Each row's spelling, or None if any is uncertain.

    A row is known by the columns that are unchanged, since its index may have been reset.
    """
    now, then = _cells(rows), record["rows"]
    unchanged = [one for one in then if one in now and set(now[one]) <= set(then[one])]
    texts, places = defaultdict(list), defaultdict(list)
    for row, text in enumerate(record["typed"][name]):
        texts[tuple(then[one][row] for one in unchanged)].append(text)
    for row in range(len(rows)):
        places[tuple(now[one][row] for one in unchanged)].append(row)
    labels = np.empty(len(rows), dtype=object)
    for key, own in places.items():
        # Rows that are equal in every column can take their labels in any order.
        are_equal = all(cells[row] == cells[own[0]] for cells in now.values() for row in own)
        takes_all = are_equal and len(own) == len(texts[key])
        if len(own) > len(texts[key]) or (len(set(texts[key])) > 1 and not takes_all):
            return None
        labels[own] = texts[key][: len(own)]
    return labels


def _doubts_on_renaming(
    frame: pd.DataFrame, name: Hashable, labels: set[str], record: Mapping[str, Any]
) -> list[Doubt]:
    """A column that the file lacks may be one of the file's, renamed or copied."""
    for source, own in record["spellings"].items():
        if not labels <= own.keys() or (source in frame and not frame[source].equals(frame[name])):
            continue
        if changed := [(one, text) for one in sorted(labels) for text in own[one] if text != one]:
            finding = (
                f"{shorten(name)} may be the file's column {shorten(source)}, where the label "
                f"{shorten(changed[0][0])} was typed as {shorten(changed[0][1])}."
            )
            return [_lost(finding, source)]
    return []


def _lost(finding: str, name: Hashable) -> Doubt:
    advice = f"To keep its labels as typed, read the file with text=[{name!r}]."
    return Doubt("data", finding, advice, str(name))
