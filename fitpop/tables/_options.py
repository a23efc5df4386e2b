"""The options of `read_table`, checked. They may come straight from a study file."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from fitpop._core.errors import SettingError, shorten, whole_number
from fitpop.tables._names import tidy

_EXPECTED: dict[str, tuple[Callable[[object], bool], str]] = {
    "encoding": (lambda value: isinstance(value, str | None), 'a name such as "cp1252"'),
    "decimal": (lambda value: value in (None, ".", ","), '"." or ","'),
    "dayfirst": (lambda value: isinstance(value, bool | None), "true or false"),
    "date_format": (lambda value: isinstance(value, str | None), 'text such as "%d/%m/%Y"'),
    "separator": (
        lambda value: value in (None, *"\t ,;|:~^!/&@"),
        'one character such as ",", ";", a tab, or " " for any run of spaces',
    ),
    "names": (lambda value: value is None or _list_of(value, str), "a list of names"),
    "text": (lambda value: _list_of(value, str), "a list of column names"),
    "missing": (lambda value: _list_of(value, str, int, float), 'a list such as ["none", -999]'),
}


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
        for option, (holds, expected) in _EXPECTED.items():
            if not holds(value := getattr(self, option)):
                raise SettingError(f"{option} must be {expected}, not {shorten(value)}.")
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


def _list_of(value: object, *kinds: type) -> bool:
    return isinstance(value, list | tuple) and all(isinstance(item, kinds) for item in value)


def _is_number(text: str) -> bool:
    try:
        float(text)
    except ValueError:
        return False
    return True
