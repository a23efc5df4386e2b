"""Finding a study by its name or its path."""

import os
from collections.abc import Collection
from pathlib import Path

from fitpop import datasets
from fitpop._core.errors import SettingError, shorten, unknown_name
from fitpop._core.files import expanded

_TABLES = (".csv", ".tsv", ".xlsx", ".xls", ".ods", ".rda", ".rdata", ".rds")


def bundled() -> dict[str, Path]:
    """The studies that ship with fitpop, by name."""
    return dict(sorted((file.stem, file) for file in datasets.folder().glob("*.toml")))


def locate(
    study: str | os.PathLike[str], doubts: list[str], models: Collection[str] = ()
) -> Path | None:
    """The bundled study of that name, or else the file, whose .toml may be left off.

    None says that it is one of `models`.
    """
    if not isinstance(study, str | os.PathLike):
        raise SettingError(f"Expected the name or the path of a study, not {shorten(study)}.")
    text, known = os.fspath(study), bundled()
    path = expanded(text)
    found = [file for file in (path, Path(f"{path}.toml")) if is_file(file)]
    if isinstance(study, str) and study in (*known, *models):
        if found and not (study in known and found[-1].samefile(known[study])):
            doubts.append(f"{study} is fitpop's own. For your file, write ./{found[-1].name}.")
        return known.get(study)
    if path.suffix.lower() in _TABLES:
        raise SettingError(
            f"{shorten(text, 200)} is a table, not a study. `fitpop init FILE` writes a study "
            "for a table, and --data FILE gives one to a study."
        )
    if found:
        return found[0]
    if path.suffix or len(path.parts) > 1:
        raise SettingError(f"There is no study file {shorten(text, 200)}. Check the path.")
    nearby = sorted(file.name for file in Path().glob("*.toml"))
    raise SettingError(unknown_name("study", text, [*known, *nearby, *models]))


def is_file(path: Path) -> bool:
    """Whether this is an ordinary file. A path that the system refuses is none."""
    return os.path.isfile(path)  # noqa: PTH113 - Path's raises for a name that is too long
