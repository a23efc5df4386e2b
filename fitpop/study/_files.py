"""Finding a study file, and reading its TOML whatever editors have done to it."""

import os
import re
import tomllib
from collections.abc import Collection
from pathlib import Path
from typing import Any

from fitpop import datasets
from fitpop._core import limits
from fitpop._core.doubts import Doubt, collect_warnings, warn
from fitpop._core.errors import DataError, SettingError, shorten, unknown_name
from fitpop._core.files import expanded
from fitpop.tables import decode

_TABLES = (".csv", ".tsv", ".xlsx", ".xls", ".ods", ".rda", ".rdata", ".rds")
# Strings and comments are matched so that they are left alone. Every closing mark is optional,
# which keeps the scan linear on text that never closes one.
_TOKEN = re.compile(
    r"""(?P<path>\bfile[^\S\n]*=[^\S\n]*["“”„][^"“”\n]*["“”]?)
    | \"\"\"(?:[^"\\]|\\.|"(?!""))*+(?:"{3,5})? | '''(?:[^']|'(?!''))*+(?:'{3,5})?
    | "(?:[^"\\\n“”]|\\.)*+(?P<mixed>”)(?![^\n]*")
    | "(?:[^"\\\n]|\\.)*+"? | '[^'\n]*'? | \#[^\n]*
    | [“”„]{3}(?P<long>(?:[^“”]|[“”](?![“”]{2}))*+)(?:[“”]{3})?
    | [“”„](?P<double>[^"“”\n]*)["“”]? | [‘’‚](?P<single>[^'‘’\n]*)['‘’]?
    | (?P<word>\w+) | (?P<space>[^\S\n\t\ ]|\u200b) | (?P<minus>[−–])""",
    re.VERBOSE | re.DOTALL,
)
_SEPARATOR = re.compile(r"\\\\|\\(?!u[0-9a-fA-F]{4})")
# tomllib's cost grows with the square of the parts in a key.
_ENDLESS_KEY = re.compile(r"""(?:\.[ \t]*+(?:[\w-]++|"[^"\n]*+"|'[^'\n]*+')[ \t]*+){50}""")
_HINTS = {
    r"=\s*-?\d+(,\d+)+\s*(#|$)": "Write a number with a decimal point, and no commas.",
    r"=\s*(-?\.\d|-?\d+\.(?!\d))": "Write a digit on each side of a decimal point, as in 0.5.",
    r"=\s*(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"=\s*(?!true|false|inf)([^\W\d]|[\d. ]+[*/^])": 'Put text and arithmetic in quotes: "…".',
    r"\\": "Write / in place of a backslash, or put the text in single quotes.",
    r"^\s*[\w-]+\s*:": "Write key = value.",
}


def bundled() -> dict[str, Path]:
    """The studies that ship with fitpop, by name."""
    return dict(sorted((file.stem, file) for file in datasets.folder().glob("*.toml")))


def locate(study: str | os.PathLike[str], models: Collection[str] = ()) -> Path | None:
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
            advice = f"For your file, write ./{found[-1].name}."
            warn([Doubt("data", f"{study} is fitpop's own.", advice)])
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


def read_toml(file: Path) -> dict[str, Any]:
    """The tables of a study file."""
    text = _TOKEN.sub(_normalised, _text(file))
    try:
        if _ENDLESS_KEY.search(text):
            raise RecursionError
        return tomllib.loads(text)
    except RecursionError:
        raise SettingError("Its lists or tables are nested too deeply.") from None
    except ValueError as error:
        raise SettingError(_explained(str(error), text)) from None


def read_value(text: str) -> Any:
    """A value as TOML writes it, or else the text itself, since shells strip quotes."""
    try:
        (value,) = tomllib.loads(_TOKEN.sub(_normalised, f"value = {text}")).values()
    except (ValueError, RecursionError):
        return text
    return value


def _text(file: Path) -> str:
    try:
        with file.open("rb") as stream:
            content = stream.read(limits.STUDY_BYTES + 1)
    except OSError as error:
        raise SettingError(f"It cannot be read: {error.strerror}.") from None
    if len(content) > limits.STUDY_BYTES:
        raise SettingError(f"It is above the limit of {limits.STUDY_BYTES:,} bytes for a study.")
    doubts: list[Doubt] = []
    try:
        with collect_warnings(doubts):
            text = decode(content, None)
    except DataError:
        text = None
    if text is None or doubts or text.startswith(r"{\rtf"):
        raise SettingError("It is not plain text in a known encoding. Save it as text, in UTF-8.")
    return text


def _normalised(token: re.Match[str]) -> str:
    text = token[0]
    match token.lastgroup:
        case "path":  # TOML would read the \n of "data\new.csv" as a line end.
            return _SEPARATOR.sub("/", re.sub(r"[^\S ]", " ", re.sub("[“”„]", '"', text)))
        case "mixed":
            return f'{text[:-1]}"'
        case "long":
            return f'"""{token["long"]}"""'
        case "double":
            return f'"{token["double"]}"'
        case "single":
            return f"'{token['single']}'"
        case "word" if not text.isascii() and not text[0].isdigit():  # A key such as β.
            return f'"{text}"'
        case "space":
            return " "
        case "minus":
            return "-"
    return text


def _explained(error: str, text: str) -> str:
    place = re.search(r" \(at line (\d+), column \d+\)", error)
    if place is None:
        return f"It is not valid TOML: {error[:200]}. Look for an open quote or bracket."
    line, cause = text.split("\n")[int(place[1]) - 1].strip(), error[: place.start()][:200]
    hint = next((hint for sign, hint in _HINTS.items() if re.search(sign, line[:500])), "")
    if cause.startswith("Cannot"):
        hint = "A key or a [table] may be given only once."
    return f"Line {place[1]}, {shorten(line)}, is not valid TOML: {cause}. {hint}".strip()
