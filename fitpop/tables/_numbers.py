"""Numbers as they are written with a decimal point or a decimal comma."""

import re
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

_LOOKALIKES = str.maketrans("−–－．，’\xa0\u202f\u2009", "---.,'   ")


def _pattern(decimal: str, group: str) -> re.Pattern[str]:
    # The second form of grouping is the Indian one, 12,34,567.
    grouped = rf"(?!0)\d{{1,3}}(?:[{group} ']\d{{3}})+|(?!0)\d\d?(?:[{group}]\d\d)+[{group}]\d{{3}}"
    digits = rf"(?:\d+|{grouped})(?:[{decimal}]\d*)?|[{decimal}]\d+"
    return re.compile(rf"[-+]?(?:(?:{digits})(?:[eE][-+]?\d+)?|[iI]nf(?:inity)?|INF)")


_PATTERNS = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PLAIN = {".": str.maketrans("", "", ", '"), ",": str.maketrans(",", ".", ". '")}


def parse_numbers(texts: Sequence[str], decimal: str) -> NDArray[np.float64]:
    """The number that each text gives with this decimal mark, or NaN."""
    joined = "".join(texts)
    if not re.search(r"[^-+\deE.]" if decimal == "." else r"[^-+\deE]", joined):
        try:
            return np.array([text or "nan" for text in texts], dtype=object).astype(np.float64)
        except ValueError:
            pass
    if not joined.isascii():
        texts = [text.translate(_LOOKALIKES) for text in texts]
    matches, plain = _PATTERNS[decimal].fullmatch, _TO_PLAIN[decimal]
    numbers = (float(text.translate(plain)) if matches(text) else np.nan for text in texts)
    return np.fromiter(numbers, np.float64, len(texts))


def possible_marks(texts: Sequence[str]) -> set[str]:
    """The decimal marks with which every text that is not empty is a number."""
    return {
        mark
        for mark, pattern in _PATTERNS.items()
        if all(
            pattern.fullmatch(text) or pattern.fullmatch(text.translate(_LOOKALIKES))
            for text in texts
            if text
        )
    }
