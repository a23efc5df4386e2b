"""Changing keys of a study from outside its file."""

import copy
import re
from collections.abc import Mapping
from typing import Any

from fitpop._core.errors import SettingError, shorten


def changed(tables: Mapping[str, Any], changes: Mapping[str, object]) -> dict[str, Any]:
    """A copy with each key, such as "solver.step" or "observe[2].window", set in turn."""
    result = copy.deepcopy(dict(tables))
    for key, value in changes.items():
        *parents, last = key.split(".")
        table = result
        for part in parents:
            table = _inside(table, part, key)
        table[last] = value
    return result


def _inside(table: dict[str, Any], part: str, key: str) -> dict[str, Any]:
    numbered = re.fullmatch(r"(.*)\[([0-9]{1,9})\]", part)
    name = numbered[1] if numbered else part
    found = table.get(name)
    if isinstance(found, list) and all(isinstance(one, dict) for one in found):
        place = int(numbered[2]) if numbered else int(len(found) == 1)
        if not 1 <= place <= len(found):
            raise SettingError(f"In {shorten(key)}, choose from {name}[1] to {name}[{len(found)}].")
        return found[place - 1]  # type: ignore[no-any-return]
    if not isinstance(found, dict):
        # A name alone stands for a table, as in noise = "normal".
        table[name] = {"name": found} if isinstance(found, str) else {}
    return table[name]  # type: ignore[no-any-return]
