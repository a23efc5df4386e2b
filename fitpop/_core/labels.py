"""The labels of groups and series, which are text even where they look like numbers."""

import re
from collections.abc import Collection

from fitpop._core.errors import SettingError, require_known, shorten

_NUMBER = re.compile(r"[-+]?(?:\d{1,300}\.?\d{0,300}|\.\d{1,300})(?:[eE][-+]?\d{1,2})?", re.ASCII)


def label_of(value: object) -> str:
    """2003.0 is 2003, as one empty cell turns a column of whole numbers into floats."""
    if isinstance(value, float) and value.is_integer():
        return str(int(value))
    if isinstance(value, tuple):
        return ",".join(map(label_of, value))
    return str(value).strip().removesuffix(" 00:00:00")


def shortest_label(label: str) -> str:
    """With each number in its shortest form: "01" is "1", and "north,1.10" is "north,1.1"."""
    return ",".join(
        label_of(int(part) if part.isdigit() else float(part)) if _NUMBER.fullmatch(part) else part
        for part in label.split(",")
    )


def matching_label(value: object, labels: Collection[str]) -> str:
    """The label for `value`. So 1 finds "01", unless "1" is among `labels` too."""
    text = label_of(value)
    if text in labels and not isinstance(value, float):
        return text
    found = [label for label in labels if shortest_label(label) == text]
    if len(found) > 1:
        raise SettingError(f"The label {text} could be any of {shorten(found)}. Give one, as text.")
    return found[0] if found else text


def group_label(value: object, labels: Collection[str]) -> str:
    """The one of `labels` that `value` stands for."""
    label = matching_label(value, labels)
    require_known("group", [label], labels)
    return label
