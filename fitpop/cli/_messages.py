"""Messages as a terminal can show them."""

import sys
import unicodedata
from typing import TextIO

from fitpop._core.advice import for_command
from fitpop._core.errors import FitpopError, printable

_IN_ASCII = {
    "…": "...",
    "−": "-",
    "′": "'",
    "→": "->",
    "√": "sqrt",
    "×": "x",
    "±": "+/-",
    "Σ": "sum",
    **dict(zip("▁▂▃▄▅▆▇█", "_.:-=+*#", strict=True)),
}


class NotConverged(FitpopError):
    """A result was given, but must not be trusted."""


def showable(text: object, stream: TextIO) -> str:
    """Spell out what the terminal would obey, and what it cannot encode."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return "".join(char if " " <= char <= "~" else _spelled(char, encoding) for char in str(text))


def tell(line: str) -> None:
    """Write a line on stderr."""
    print(showable(for_command(line), sys.stderr), file=sys.stderr, flush=True)


def _spelled(char: str, encoding: str) -> str:
    if (harmless := printable(char)) != char:
        return harmless
    if char.encode(encoding, "ignore"):
        return char
    name = unicodedata.name(char, "")
    if name.startswith("GREEK SMALL LETTER"):
        return name.split()[3].lower().replace("lamda", "lambda")
    bare = unicodedata.normalize("NFKD", char.replace("²", "^2")).encode("ascii", "ignore").decode()
    return _IN_ASCII.get(char) or bare or ascii(char)[1:-1]
