"""The files that a PEtab problem's YAML lists, as text."""

import csv
import io
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import pandas as pd
import yaml

from fitpop._core import limits
from fitpop._core.errors import (
    DataError,
    FitpopError,
    SettingError,
    require_known,
    shorten,
    unknown_name,
)
from fitpop.petab._formulas import IDENTIFIER

_TABLES = ("parameter", "observable", "measurement", "condition", "experiment", "mapping")
# These say nothing of the likelihood.
_OTHER_KEYS = ("format_version", "id", "extensions", "visualization_files")
_Found = TypeVar("_Found")


class Row(NamedTuple):
    """A row of a table, without its empty cells. `place` names it in an error."""

    cells: Mapping[str, str]
    place: str

    def text(self, column: str, default: str | None = None) -> str:
        if (text := self.cells.get(column, default)) is None:
            raise DataError(f"{self.place} has no {column}.")
        return text

    def number(self, column: str, default: float | None = None) -> float:
        text = self.text(column, None if default is None else repr(default))
        try:
            return float(text)
        except ValueError:
            raise DataError(
                f"{self.place} has {shorten(text)} as {column}, not a number."
            ) from None

    def identifier(self, column: str) -> str:
        if not re.fullmatch(IDENTIFIER, text := self.text(column)):
            raise DataError(
                f"{self.place} has {shorten(text)} as {column}. Use letters, digits and _."
            )
        return text

    def listed(self, column: str) -> list[str]:
        parts = self.cells[column].split(";") if column in self.cells else []
        return [part.strip() for part in parts]

    def find(
        self,
        kind: str,
        name: str,
        known: Mapping[str, _Found],
        error: type[FitpopError] = DataError,
    ) -> _Found:
        """What a name in this row stands for."""
        if name not in known:
            raise error(f"{self.place}: {unknown_name(kind, name, known)}")
        return known[name]


@dataclass(frozen=True)
class Files:
    """`tables` has the files of each kind of table, such as "parameter"."""

    version: int
    model: Path
    tables: Mapping[str, Sequence[Path]]

    @classmethod
    def listed_in(cls, file: Path) -> "Files":
        try:
            listed = yaml.safe_load(read_text(file, limits.YAML_BYTES))
        except (yaml.YAMLError, ValueError) as error:
            raise SettingError(f"It is not YAML: {' '.join(str(error).split())}") from None
        if not isinstance(listed, dict) or "format_version" not in listed:
            raise SettingError("It has no format_version, so it is not a PEtab problem.")
        version = shorten(listed["format_version"]).strip("'").partition(".")[0]
        if version not in ("1", "2"):
            raise SettingError(f"PEtab version {version} is not supported. Versions 1 and 2 are.")
        _require_no_extensions(listed.get("extensions"))
        if "problems" in listed:
            listed |= _only(listed.pop("problems"), "problems", dict)
        if "parameter_file" in listed:
            listed["parameter_files"] = listed.pop("parameter_file")
        model_key = "sbml_files" if version == "1" else "model_files"
        keys = {kind: f"{kind}_files" for kind in _TABLES[: 4 if version == "1" else None]}
        require_known("key", listed, [*keys.values(), model_key, *_OTHER_KEYS])
        model = _only(listed.get(model_key), model_key, str if version == "1" else dict)
        if version == "2":
            if (language := model.get("language")) != "sbml":
                raise SettingError(f"The language {shorten(language)} is not supported. SBML is.")
            model = model.get("location")
        tables = {kind: _paths(listed.get(key) or [], key, file) for kind, key in keys.items()}
        return cls(int(version), _paths([model], model_key, file)[0], tables)

    @property
    def paths(self) -> list[Path]:
        return [self.model, *(path for paths in self.tables.values() for path in paths)]

    def rows(self, kind: str) -> list[Row]:
        rows: list[Row] = []
        most = limits.PETAB_ROWS if kind in ("measurement", "condition") else limits.ITEMS
        for path in limits.listed(f"{kind} files", self.tables.get(kind, ()), 100):
            rows = limits.listed(f"{kind} rows", rows + rows_of(path), most)
        return rows


def _require_no_extensions(extensions: object) -> None:
    if not isinstance(extensions or {}, dict):
        raise SettingError(f"The extensions {shorten(extensions)} are not supported.")
    for name, one in extensions.items() if isinstance(extensions, dict) else ():
        if not isinstance(one, dict) or one.get("required") is not False:
            raise SettingError(f"The PEtab extension {shorten(name)} is not supported.")


def _only(listed: object, key: str, kind: type) -> Any:
    entries = list(listed.values()) if isinstance(listed, dict) else listed
    if isinstance(entries, list) and len(entries) > 1:
        raise SettingError(f"{key} has {len(entries)} entries. Several models are not supported.")
    if not (isinstance(entries, list) and entries and isinstance(entries[0], kind)):
        raise SettingError(f"{key} must name one model, and is {shorten(listed)}.")
    return entries[0]


def _paths(listed: object, key: str, file: Path) -> list[Path]:
    texts = listed if isinstance(listed, list) else [listed]
    for text in texts:
        if not isinstance(text, str):
            raise SettingError(f"{key} must list files, not {shorten(text)}.")
        if re.match(r"\w\w+://|[/\\]{2}", text):
            raise SettingError(
                f"{key} names {shorten(text)}. An address is not supported: copy the file to this "
                "machine, and give its path."
            )
    return [file.parent / str(text) for text in texts]


def read_text(path: Path, most: int = limits.PETAB_BYTES) -> str:
    try:
        if not path.is_file():
            raise DataError(f"There is no file {shorten(str(path), 200)}.")
        if path.stat().st_size > most:
            raise DataError(f"{path.name} is larger than the limit of {most:,} bytes.")
        return path.read_text("utf-8-sig")
    except UnicodeDecodeError:
        raise DataError(f"{path.name} is not UTF-8 text. Save it as that.") from None
    except OSError as error:
        raise DataError(f"Cannot read {shorten(str(path), 200)}: {error.strerror}.") from None


def rows_of(source: "Path | pd.DataFrame") -> list[Row]:
    if isinstance(source, pd.DataFrame):
        name, text = "the measurements", source.to_csv(sep="\t", index=False)
    else:
        name, text = source.name, read_text(source)
    try:
        reader = csv.reader(io.StringIO(text), delimiter="\t")
        header, *lines = limits.listed(f"rows in {name}", reader, limits.PETAB_ROWS) or [[]]
    except csv.Error as error:
        raise DataError(f"{name} is not a table with tabs between its cells: {error}.") from None
    header, rows = [column.strip() for column in header], []
    for column in (column for column, n in Counter(header).items() if column and n > 1):
        raise DataError(f"{name} has the column {shorten(column)} twice.")
    for place, line in enumerate(lines, 1):
        if any(cell.strip() for cell in line[len(header) :]):
            raise DataError(f"Row {place} of {name} has more cells than the header.")
        cells = zip(header, map(str.strip, line), strict=False)
        if filled := {column: cell for column, cell in cells if cell.lower() not in ("", "nan")}:
            rows.append(Row(filled, f"Row {place} of {name}"))
    return rows


def by_identifier(rows: Sequence[Row], column: str) -> dict[str, Row]:
    found: dict[str, Row] = {}
    for row in rows:
        if found.setdefault(name := row.identifier(column), row) is not row:
            raise DataError(f"{row.place} has the {column} {name}, which an earlier row has too.")
    return found
