"""Keys."""

from collections.abc import Container, Iterable, Mapping, Sequence
from typing import Any

import pandas as pd


def own_entries(keys: Iterable[str], labels: Container[str]) -> list[tuple[str, str, str]]:
    """Each key such as "I0[north]", with its name and its group."""
    found = []
    for key in keys:
        cuts = (at for at, char in enumerate(key) if char == "[" and key.endswith("]"))
        if cut := next((at for at in cuts if key[at + 1 : -1] in labels), None):
            found.append((key, key[:cut], key[cut + 1 : -1]))
    return found


def side_by_side(labels: Sequence[str], values: Mapping[str, Any]) -> pd.DataFrame:
    """A row for each group, and a column for each name that `values` has for groups."""
    columns: dict[str, dict[str, Any]] = {}
    for key, name, label in own_entries(values, set(labels)):
        columns.setdefault(name, {})[label] = values[key]
    return pd.DataFrame(columns, pd.Index(labels, name="group"))
