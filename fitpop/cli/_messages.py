"""Messages as a terminal can show them, in the command line's terms and not Python's."""

import re
import sys
import unicodedata
from typing import TextIO

from fitpop._core.errors import FitpopError
from fitpop._core.kinds import study_name

_SOLVER = re.compile(r"fp\.([A-Z]\w*)\((?:step)?\)")
_TERMS = {
    r"fp\.Param\(start\)": "{ start = 1, lower = 0 }",
    r"(noise=)?fp\.noise\.Normal\(([\w.']+)\)": r'noise = { name = "normal", sigma = \2 }',
    r"fp\.noise\.LogNormal\(([\w.']+)\)": r'noise = { name = "log-normal", sigma = \1 }',
    r"fp\.noise\.StudentT\(([\w.']+)\)": r'noise = { name = "student-t", scale = \1 }',
    r"fp\.noise\.Laplace\(([\w.']+)\)": r'noise = { name = "laplace", scale = \1 }',
    r"fp\.noise\.Poisson\(\)": 'noise = "poisson"',
    r"\(starts=(\d+)\)": r"(--set fit.starts=\1)",
    r"[Uu]se the result of fp\.bootstrap or fp\.sample": "Use the source bootstrap or posterior",
    r"use the result of fp\.sample": "use the source posterior",
    r"fp\.Param\(start, prior=scipy\.stats\.(\w+)\(([\d.]+), ([\d.]+)\)\)": (
        r'{ start = 1, prior = { name = "\1", loc = \2, scale = \3 } }'
    ),
    r"in (infections|infected)=(?=[ .])": r"in over_time.\1",
    r"Give infected=(\[.*?\])": r"Set over_time.infected to \1",
    r"\bpriors=True\b": "--priors",
    r"\bfp\.plot\.profile\b": "its figure, in `fitpop report --profile`",
    r"\bfp\.over_time\b(?!\()": "`fitpop over-time`",
    r"\bfp\.(profile|bootstrap|sample|forecast)\b(?!\()": r"`fitpop \1`",
    r"\bby fp\.compare_models\b": "by their minima",
    r"\b(Raise) max_evaluations\b": r"\1 max_evaluations (--set fit.max_evaluations=N)",
    r"\bstep_study\b": "`fitpop steps`",
    r", or with data= in Python| \((data=|download=True) in Python\)": "",
}
_IN_ASCII = {
    "…": "...",
    "−": "-",
    "′": "'",
    "→": "->",
    "√": "sqrt",
    "×": "x",
    "±": "+/-",
    "Σ": "sum",
}


class NotConverged(FitpopError):
    """A result was given, but must not be trusted."""


def reworded(sentence: str) -> str:
    """Advice that names a Python call, as advice that names a flag or a key."""
    for call, term in _TERMS.items():
        sentence = re.sub(call, term, sentence)
    return _SOLVER.sub(lambda call: f"--solver {study_name(call[1])}", sentence)


def showable(text: object, stream: TextIO) -> str:
    """Spell out what the terminal would obey, and what it cannot encode."""
    encoding = getattr(stream, "encoding", None) or "utf-8"
    return "".join(char if " " <= char <= "~" else _spelled(char, encoding) for char in str(text))


def tell(line: str) -> None:
    """Write a line on stderr."""
    print(showable(reworded(line), sys.stderr), file=sys.stderr, flush=True)


def _spelled(char: str, encoding: str) -> str:
    from fitpop._core.display import printable

    if (harmless := printable(char)) != char:
        return harmless
    if char.encode(encoding, "ignore"):
        return char
    name = unicodedata.name(char, "")
    if name.startswith("GREEK SMALL LETTER"):
        return name.split()[3].lower().replace("lamda", "lambda")
    bare = unicodedata.normalize("NFKD", char.replace("²", "^2")).encode("ascii", "ignore").decode()
    return _IN_ASCII.get(char) or bare or ascii(char)[1:-1]
