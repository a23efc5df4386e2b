"""Sizes past which fitpop refuses at once. They lie well above real use."""

import itertools
import operator
from collections.abc import Iterable
from typing import TypeVar

from fitpop._core.errors import SettingError

_Item = TypeVar("_Item")

FILE_BYTES = 1_000_000_000
STUDY_BYTES = 1_000_000
# A PEtab problem's YAML file; any other of its files; its rows of one kind; its series.
YAML_BYTES, PETAB_BYTES, PETAB_ROWS, PETAB_SERIES = 100_000, 30_000_000, 200_000, 2_000
EXPRESSION_LENGTH = 10_000
EXPRESSION_DEPTH = 50
STATES = 500
FLOWS = 2_000
MODEL_TERMS = 50_000
TIMES = 2_000_000
# Any other list whose items each need work of their own: series, origins, levels, rows.
ITEMS = 10_000
STEPS = 1_000_000_000
REPLICATES = 100_000_000
STARTS = 100_000
OUTPUT_VALUES = 500_000_000


def listed(what: str, items: Iterable[_Item], most: int = ITEMS) -> list[_Item]:
    """The items, unless there are too many. They may have no end."""
    is_long = operator.length_hint(items[: most + 1] if type(items) is range else items) > most
    if is_long or len(found := list(itertools.islice(items, most + 1))) > most:
        raise SettingError(f"There are more {what} than the limit of {most:,}.")
    return found


def require_room(values: int) -> None:
    """Refuse an output too large to hold."""
    if values > OUTPUT_VALUES:
        raise SettingError(
            f"The result would hold {values:,} numbers, above the limit of "
            f"{OUTPUT_VALUES:,}. Ask for fewer times or members."
        )
