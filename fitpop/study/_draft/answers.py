"""What a user has settled, and the questions that a table leaves open."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

from fitpop._core.errors import DataError

# What rows that share a time may be.
ADD, REPLICATES, CASES = "add", "replicates", "cases"


class Option(NamedTuple):
    """One answer to a question, as a flag and its value, or the values to repeat it with."""

    flag: str
    value: Any
    remark: str = ""

    @property
    def values(self) -> list[str]:
        return self.value if isinstance(self.value, list) else [str(self.value)]


class Question(DataError):
    """The table can be read in several ways, of which `options` are the likeliest."""

    def __init__(self, question: str, options: Sequence[Option]) -> None:
        super().__init__(question)
        self.options = options


def either_as_prey(pair: list[str]) -> list[Option]:
    """For two series that may be a prey and its predator."""
    orders = [pair, pair[::-1]] if len(pair) == 2 else []
    return [Option("--counts", order, "a prey, and then its predator") for order in orders]


@dataclass(frozen=True)
class Answers:
    """Each is the flag of that name. `reading` has the options of `read_table`."""

    reading: Mapping[str, Any] = field(default_factory=dict)
    time: str | None = None
    counts: Sequence[str] = ()
    meaning: str | None = None
    model: str | None = None
    infectious_period: float | None = None
    transmission: str | None = None
    since: Any = None
    until: Any = None
    where: Mapping[str, Any] = field(default_factory=dict)
    by: Sequence[str] = ()
    rows: str | None = None
    dated: str | None = None
    generation_interval: tuple[float, float] | None = None

    def with_option(self, option: Option) -> "Answers":
        name, value = option.flag.removeprefix("--"), option.value
        column, _, label = str(value).partition("=")
        changes: dict[str, Any] = {
            "sheet": {"reading": {**self.reading, "sheet": value}},
            "where": {"where": {**self.where, column: label}},
            "counts": {"counts": option.values},
            "by": {"by": option.values},
        }
        return replace(self, **changes.get(name, {name: value}))
