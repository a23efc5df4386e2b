"""The options of `read_table`, checked. They may come straight from a study file."""

from collections.abc import Sequence
from dataclasses import dataclass

from fitpop._core.errors import SettingError, shorten, whole_number
from fitpop.tables._names import tidy


@dataclass(frozen=True)
class Options:
    sheet: str | int | None
    encoding: str | None
    separator: str | None
    header: int | None
    names: Sequence[str] | None
    decimal: str | None
    dayfirst: bool | None
    date_format: str | None
    missing: Sequence[str | float]
    text: Sequence[str]

    def __post_init__(self) -> None:
        self._require("encoding", isinstance(self.encoding, str | None), 'a name such as "cp1252"')
        self._require("decimal", self.decimal in (None, ".", ","), '"." or ","')
        self._require("dayfirst", isinstance(self.dayfirst, bool | None), "true or false")
        self._require(
            "date_format", isinstance(self.date_format, str | None), 'text such as "%d/%m/%Y"'
        )
        self._require(
            "separator",
            self.separator in (None, *"\t ,;|:~^!/&@"),
            'one character such as ",", ";", a tab, or " " for any run of spaces',
        )
        self._require("names", self.names is None or _list_of(self.names, str), "a list of names")
        self._require("text", _list_of(self.text, str), "a list of column names")
        self._require(
            "missing", _list_of(self.missing, str, int, float), 'a list such as ["none", -999]'
        )
        if self.header is not None:
            whole_number("header", self.header, least=0, most=1_000_000_000)
        if not isinstance(self.sheet, str | None):
            whole_number("sheet", self.sheet)

    @property
    def missing_texts(self) -> set[str]:
        return {tidy(spelling) for spelling in self.missing}

    @property
    def missing_numbers(self) -> list[float]:
        """So that -999 also matches -999.0 and a workbook's number."""
        return [float(text) for text in self.missing_texts if _is_number(text)]

    def _require(self, option: str, holds: bool, expected: str) -> None:
        if not holds:
            value = shorten(getattr(self, option))
            raise SettingError(f"{option} must be {expected}, not {value}.")


def _list_of(value: object, *kinds: type) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(item, kinds) for item in value)


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
