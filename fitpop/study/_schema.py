"""The schemas of the values in a study file. Each checks a value, and names its key if wrong."""

import datetime
import math
import types
import typing
from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Protocol

from fitpop._core import kinds, limits
from fitpop._core.calendar import is_date
from fitpop._core.errors import (
    FitpopError,
    SettingError,
    errors_after,
    real_number,
    shorten,
    unknown_name,
)
from fitpop.model import Expression


class Schema(Protocol):
    @property
    def expected(self) -> str: ...

    def suits(self, value: object) -> bool: ...

    def read(self, value: Any, key: str) -> Any: ...


class UnknownKey(SettingError):
    """Its first argument is the message, and `name` is the last part of the key."""

    name = ""


def prefix_errors(key: str) -> AbstractContextManager[None]:
    """Put `key` in front of the message of any failure inside the block."""
    return errors_after(f"{key}: ")


def checked(schema: Schema, value: object, key: str) -> Any:
    """The value in its plain form."""
    if not schema.suits(value):
        shown = str(value).lower() if isinstance(value, bool) else shorten(value)
        raise SettingError(f"{key} must be {schema.expected}, not {shown}.")
    return schema.read(value, key)


def chosen(what: str, name: str, known: Collection[str], advice: str = "") -> str:
    """The known name that `name` spells, whatever its letter case, hyphens and underscores."""

    def plain(text: str) -> str:
        return "".join(char for char in text.casefold() if char not in "-_ ")

    for candidate in known:
        if plain(candidate) == plain(name):
            return candidate
    raise SettingError(unknown_name(what, name, known) + advice)


@dataclass(frozen=True)
class Plain:
    expected: str
    types: tuple[type, ...]

    def suits(self, value: object) -> bool:
        return type(value) in self.types

    def read(self, value: Any, key: str) -> Any:
        return value


class _Number(Plain):
    """A number, or arithmetic in quotes such as "1 / 14"."""

    def read(self, value: Any, key: str) -> float:
        if is_date(value):
            raise SettingError(f"{key} must be a number, and not the date {value}.")
        if isinstance(value, str):
            with prefix_errors(key):
                expression = Expression.parse(value, "a number")
            if expression.names or not math.isfinite(number := float(expression.evaluate({}))):
                raise SettingError(
                    f'{key} must be a number, or arithmetic such as "1 / 14", not {shorten(value)}.'
                )
            return number
        return real_number(key, value, finite=False)


class _NumberOrDate(_Number):
    def read(self, value: Any, key: str) -> Any:
        return value if is_date(value) else super().read(value, key)


class NumberOrColumn(_NumberOrDate):
    """Text that is no arithmetic is left for the problem to find among its columns."""

    def read(self, value: Any, key: str) -> Any:
        try:
            return super().read(value, key)
        except FitpopError:
            if isinstance(value, str):
                return value
            raise


@dataclass(frozen=True)
class OneOf:
    what: str
    names: Collection[str]
    advice: str = ""
    expected: str = "a name in quotes"

    def suits(self, value: object) -> bool:
        return isinstance(value, str)

    def read(self, value: Any, key: str) -> str:
        with prefix_errors(key):
            return chosen(self.what, value, self.names, self.advice)


@dataclass(frozen=True)
class ListOf:
    item: Schema
    expected: str

    def suits(self, value: object) -> bool:
        return isinstance(value, list)

    def read(self, value: Any, key: str) -> list[Any]:
        limits.listed(f"tables in {key}", [one for one in value if isinstance(one, dict)])
        return [checked(self.item, one, f"{key}[{at}]") for at, one in enumerate(value, 1)]


class Either:
    def __init__(self, *options: Schema) -> None:
        self.options = options
        self.expected = " or ".join(one.expected for one in options)

    def suits(self, value: object) -> bool:
        return any(one.suits(value) for one in self.options)

    def read(self, value: Any, key: str) -> Any:
        return next(one for one in self.options if one.suits(value)).read(value, key)


class _Mapping:
    def suits(self, value: object) -> bool:
        return isinstance(value, dict)


@dataclass(frozen=True)
class ByName(_Mapping):
    """A table whose keys are the user's own names."""

    item: Schema
    expected: str = "a table of name = value"

    def read(self, value: Any, key: str) -> dict[str, Any]:
        return {name: checked(self.item, one, f"{key}.{name}") for name, one in value.items()}


@dataclass(frozen=True)
class Table(_Mapping):
    keys: Mapping[str, Schema]
    required: Sequence[str] = ()
    expected: str = "a table"

    def read(self, value: Any, key: str) -> dict[str, Any]:
        prefix = f"{key}." if key else ""
        for name in value:
            if name not in self.keys:
                error = UnknownKey(f"{key}{': ' * bool(key)}{unknown_name('key', name, self.keys)}")
                error.name = name
                raise error
        for name in self.required:
            if name not in value:
                raise SettingError(f"{prefix}{name} is missing. Give {self.keys[name].expected}.")
        return {name: checked(self.keys[name], one, prefix + name) for name, one in value.items()}


@dataclass(frozen=True)
class Choice:
    """A table whose `name` decides its other keys. The name alone may stand for the table."""

    what: str
    find_tables: Callable[[], Mapping[str, Table]]
    advice: str = ""
    expected: str = 'a name, or a table such as { name = "…" }'

    @property
    def tables(self) -> Mapping[str, Table]:
        """Found at each use, since a user may define a class at any time."""
        return self.find_tables()

    def suits(self, value: object) -> bool:
        return isinstance(value, str | dict)

    def read(self, value: Any, key: str) -> dict[str, Any]:
        given = {"name": value} if isinstance(value, str) else value
        tables = self.tables
        if "name" not in given:
            every = {name: _ANY for table in tables.values() for name in table.keys}
            Table({"name": _ANY, **every}).read(given, key)
            raise SettingError(f"{key}.name is missing. Give one of {', '.join(tables)}.")
        name = checked(OneOf(self.what, tables, self.advice), given["name"], f"{key}.name")
        table = tables[name]
        return Table({"name": TEXT, **table.keys}, table.required).read(given | {"name": name}, key)


@dataclass(frozen=True)
class ByStratum:
    """One `item`, or a list or a table by label with one for each stratum, to any depth."""

    item: Schema
    labels: Collection[str]

    @property
    def expected(self) -> str:
        return f"{self.item.expected}, or a list or a table of these by stratum"

    def suits(self, value: object) -> bool:
        return isinstance(value, list) or self._is_labelled(value) or self.item.suits(value)

    def read(self, value: Any, key: str) -> Any:
        if isinstance(value, list):
            return ListOf(self, "a list").read(value, key)
        return (ByName(self) if self._is_labelled(value) else self.item).read(value, key)

    def _is_labelled(self, value: object) -> bool:
        if not isinstance(value, dict) or {"start", "name", "file"} & set(value):
            return False
        return any(key in self.labels for key in value) or not self.item.suits(value)


@dataclass(frozen=True)
class WithKey:
    """A table among other values, from which one key tells it. Any with a `name` is a kind."""

    key: str
    table: Schema
    expected: str

    def suits(self, value: object) -> bool:
        keys = value if isinstance(value, dict) else ()
        return self.key in keys and (self.key == "name" or "name" not in keys)

    def read(self, value: Any, key: str) -> Any:
        return self.table.read(value, key)


TEXT = Plain("text in quotes", (str,))
FLAG = Plain("true or false", (bool,))
WHOLE = Plain("a whole number", (int,))
NUMBER = _Number("a number", (int, float, str))
EXPRESSION = Plain("a number, or an expression in quotes", (int, float, str))
TIME = Plain("a number or a date", (int, float, str, datetime.date, datetime.datetime))
VALUE = _NumberOrDate("a number", TIME.types)
MOMENT = _NumberOrDate(TIME.expected, TIME.types)
_ANY = Plain("a value", (*TIME.types, bool, list, dict))
TEXTS = ListOf(TEXT, 'a list such as ["a", "b"]')
NUMBERS = ListOf(NUMBER, "a list of numbers")
_BY_ANNOTATION: dict[Any, Schema] = {
    str: TEXT, bool: FLAG, int: WHOLE, float: NUMBER, datetime.date: TIME,
}  # fmt: skip


def choice_of(
    what: str, base: type, advice: str = "", classes: Mapping[Any, Schema] | None = None
) -> Choice:
    """The kinds below `base`, each with a key for each of its fields, which may hold `classes`."""
    known = {**_BY_ANNOTATION, **(classes or {})}

    def table(kind: type) -> Table:
        keys = {name: _schema_of(hint, known) for name, hint in kinds.field_types(kind).items()}
        return Table(keys, kinds.required_fields(kind))

    return Choice(
        what, lambda: {name: table(one) for name, one in kinds.by_study_name(base).items()}, advice
    )


def _schema_of(annotation: Any, known: Mapping[Any, Schema]) -> Schema:
    origin = typing.get_origin(annotation)
    parts = [one for one in typing.get_args(annotation) if one not in (types.NoneType, ...)]
    if origin in (list, tuple, Sequence):
        item = _schema_of(parts[0], known) if len(set(parts)) == 1 else _ANY
        return TEXTS if item is TEXT else ListOf(item, "a list")
    if origin not in (types.UnionType, typing.Union):
        return known.get(annotation, _ANY)
    options = [_schema_of(part, known) for part in parts]
    if TIME in options and NUMBER in options:
        options = [MOMENT, *(one for one in options if one not in (TEXT, NUMBER, TIME))]
    if TEXT in options and NUMBER in options:  # Then text is kept, and not worked out as a number.
        options = [EXPRESSION, *(one for one in options if one not in (TEXT, NUMBER))]
    return Either(*options)
