"""Sizes past which fitpop refuses at once. They lie well above real use."""

import itertools
from collections.abc import Iterable
from typing import TypeVar

from fitpop._core.errors import SettingError

_Item = TypeVar("_Item")

FILE_BYTES = 1_000_000_000
STUDY_BYTES = 1_000_000
EXPRESSION_LENGTH = 10_000
EXPRESSION_DEPTH = 50
STATES = 500
FLOWS = 2_000
MODEL_TERMS = 50_000
EVENT_TIMES = 20_000
STEPS = 1_000_000_000
REPLICATES = 100_000_000
STARTS = 100_000
OUTPUT_VALUES = 500_000_000


def listed(what: str, items: Iterable[_Item], most: int) -> list[_Item]:
    """The items, unless there are too many. They may have no end."""
    found = list(itertools.islice(items, most + 1))
    if len(found) > most:
        raise SettingError(f"There are more {what} than the limit of {most:,}.")
    return found


def require_room(values: int) -> None:
    """Refuse an output too large to hold."""
    if values > OUTPUT_VALUES:
        raise SettingError(
            f"The result would hold {values:,} numbers, above the limit of "
            f"{OUTPUT_VALUES:,}. Ask for fewer times or members."
        )
