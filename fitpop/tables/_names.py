"""Column names: their tidy form, and finding one however it was typed."""

import unicodedata
from collections import Counter
from collections.abc import Hashable, Iterable

import pandas as pd

from fitpop._core.advice import advise
from fitpop._core.errors import DataError, shorten, unknown_name
from fitpop._core.labels import shortest_label

_INVISIBLE = dict.fromkeys([0, 0x200B, 0xFEFF])


def tidy(text: object) -> str:
    """Trim, collapse spaces and compose accents."""
    return unicodedata.normalize("NFC", " ".join(str(text).translate(_INVISIBLE).split()))


def folded(name: object) -> str:
    """What is left of a name without its letter case, spaces and Unicode form."""
    return unicodedata.normalize("NFKC", tidy(name)).casefold().replace(" ", "")


def spelled_alike(labels: Iterable[str]) -> list[list[str]]:
    """The sets of labels that differ only in case, spaces, width, a final period or zeros."""
    sets: dict[tuple[str, ...], list[str]] = {}
    for label in labels:
        # A label of several columns has commas between its parts.
        parts = tuple(shortest_label(part.rstrip(".。")) for part in folded(label).split(","))
        sets.setdefault(parts, []).append(label)
    return [spellings for spellings in sets.values() if len(spellings) > 1]


def _words(name: object) -> list[str]:
    return tidy(name).casefold().replace("_", " ").split()


def column_names(header: Iterable[object]) -> list[str]:
    """Tidy names, in lower case unless case alone tells two of them apart."""
    names = [tidy(cell) or f"column_{place}" for place, cell in enumerate(header, 1)]
    for name, count in Counter(names).items():
        if count > 1:
            raise DataError(
                f"{count} columns are named {shorten(name)}. "
                + advise(
                    "Rename them in the file, or give every column a name with {column_names}."
                )
            )
    lowered = Counter(name.lower() for name in names)
    return [name.lower() if lowered[name.lower()] == 1 else name for name in names]


def find_column(frame: pd.DataFrame, name: Hashable) -> Hashable:
    """The label of the column `name`: the exact match, else one in any case or spacing.

    As a last resort an underscore matches a space, so `new_cases` finds "New cases", and a
    number matches its other spellings, so "1" finds the series "01".
    """
    labels: list[Hashable] = list(frame.columns)
    matches = [label for label in labels if label == name]
    for form in (folded, _words):
        matches = matches or [label for label in labels if form(label) == form(name)]
    matches = matches or [label for label in labels if shortest_label(str(label)) == name]
    if not matches:
        raise DataError(unknown_name("column", name, labels))
    if len(matches) > 1:
        raise DataError(
            f"The column {shorten(name)} could be any of {shorten(matches)}. "
            "Spell it exactly, or rename the columns so that they differ."
        )
    return matches[0]
