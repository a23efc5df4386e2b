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
        name, number = _numbered(last)
        if number is not None and isinstance(table.get(name), list) and parents[-1:] != ["params"]:
            table[name][_place(table[name], name, number, key)] = value
        else:
            table[last] = value
    return result


def _inside(table: dict[str, Any], part: str, key: str) -> dict[str, Any]:
    name, number = _numbered(part)
    holder: Any = table
    place: str | int = name
    found = table.get(name)
    if isinstance(found, list) and (number or all(isinstance(one, dict) for one in found)):
        holder, place = found, _place(found, name, number, key)
        found = holder[place]
    if not isinstance(found, dict):
        # A name alone stands for a table, as in noise = "normal".
        holder[place] = {"name": found} if isinstance(found, str) and holder is table else {}
    return holder[place]  # type: ignore[no-any-return]


def _numbered(part: str) -> tuple[str, int | None]:
    numbered = re.fullmatch(r"(.*)\[([0-9]{1,9})\]", part)
    return (numbered[1], int(numbered[2])) if numbered else (part, None)


def _place(items: list[Any], name: str, number: int | None, key: str) -> int:
    """Lists are counted from 1, and one of a single item needs no number."""
    place = int(len(items) == 1) if number is None else number
    if not 1 <= place <= len(items):
        raise SettingError(f"In {shorten(key)}, choose from {name}[1] to {name}[{len(items)}].")
    return place - 1
