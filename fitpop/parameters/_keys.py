"""What a value belongs to: a parameter or its entry for a stratum, a part of a curve, a group.

`d[1]` may be stratum 1, level 1 or group 1. It is shown for the first two, and the group's value
is then `d[group=1]`. Only this file writes and reads such names.
"""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple

import pandas as pd

from fitpop._core.errors import SettingError
from fitpop._core.labels import matching_label

LEVEL, TIME, COEFFICIENT = "level", "time", "coefficient"


class Key(NamedTuple):
    """`parameter` is as the model writes it, with any stratum. A curve's `part` has a `place`."""

    parameter: str
    part: str = ""
    place: int = 0
    group: str = ""

    @property
    def name(self) -> str:
        """Its name within one group."""
        if not self.part:
            return self.parameter
        return f"{self.parameter}{'.at' * (self.part == TIME)}[{self.place}]"


class ShownNames(dict[str, Any]):
    """Values by the names that results show, which are never ambiguous."""


class Keys:
    """The names of one problem.

    Attributes:
        known: The key of each name that has been shown.
    """

    def __init__(self, groups: Collection[str] = (), strata: Collection[str] = ()) -> None:
        """`strata` are the entries, such as `d[1]`, that a group's label could be taken for."""
        self.groups, self._strata = groups, strata
        self.known: dict[str, Key] = {}

    def add(self, keys: Iterable[Key]) -> None:
        """Names without a group. They come first, since those of groups give way to them."""
        self.known |= {key.name: key for key in keys}

    def show(self, name: str, group: str) -> str:
        """The name of one group's own value."""
        key, text = self.known.get(name, Key(name))._replace(group=group), in_group(name, group)
        if text in self._strata or self.known.get(text, key) != key:
            text = in_group(name, f"group={group}")
        self.known[text] = key
        return text

    def name_of(self, key: Key) -> str:
        return self.show(key.name, key.group) if key.group else key.name

    def read(self, text: str, is_shown: bool = False) -> tuple[str, str]:
        """The parameter and the group, or "", that a user gives a value for."""
        if text in self._strata:
            if is_shown:
                return text, ""
            name, _, label = text[:-1].rpartition("[")
            raise SettingError(
                f"{text} may be stratum {label} or group {label}. Write {name}[stratum={label}] "
                f"or {name}[group={label}]."
            )
        for at in (at for at, char in enumerate(text) if char == "[" and text.endswith("]")):
            name, label = text[:at], text[at + 1 : -1]
            for group in (label, label.removeprefix("group=")):
                if group in self.groups:
                    return name, group
            if (entry := in_group(name, label.removeprefix("stratum="))) in self._strata:
                return entry, ""
            if self.groups and (group := matching_label(label, self.groups)) in self.groups:
                return name, group  # 1 stands for the label 01.
        return text, ""

    def shown(self, given: Mapping[str, Any]) -> ShownNames:
        """A user's values, by the names that results show."""
        read = (self.read(text, isinstance(given, ShownNames)) for text in given)
        names = (self.show(name, group) if group else name for name, group in read)
        return ShownNames(zip(names, given.values(), strict=True))

    def group_of(self, name: str) -> str:
        return self.known.get(name, Key(name)).group

    def side_by_side(self, labels: Collection[str], values: Mapping[str, Any]) -> pd.DataFrame:
        """A row for each group, and a column for each name that `values` has for groups."""
        columns: dict[str, dict[str, Any]] = {}
        for name in filter(self.group_of, values):
            key = self.known[name]
            columns.setdefault(key.name, {})[key.group] = values[name]
        return pd.DataFrame(columns, pd.Index(labels, name="group"))


def in_group(name: str, label: str) -> str:
    return f"{name}[{label}]"
