"""The exceptions and the warning that fitpop raises, and the wording that they share."""

import contextlib
import difflib
import math
import numbers
import os
import reprlib
import unicodedata
from collections.abc import Iterable, Iterator
from typing import Any, TypeGuard


class FitpopError(Exception):
    """Base of every failure that fitpop reports."""

    @property
    def message(self) -> str:
        """Unlike `str(error)`, this keeps the wording of its advice for the command line."""
        return self.args[0] if self.args and isinstance(self.args[0], str) else str(self)


class ModelError(FitpopError, ValueError):
    """A model or an expression is not well formed, or does not suit the solver."""


class DataError(FitpopError, ValueError):
    """A file or a table cannot be read or used as it stands."""


class SettingError(FitpopError, ValueError):
    """An argument or a study file's key has a value that cannot be used."""


class SolverError(FitpopError, ArithmeticError):
    """A model could not be solved at the given values."""


class FitpopWarning(UserWarning):
    """A doubt about a result. The same text stays in the result's `warnings`."""


@contextlib.contextmanager
def errors_after(opening: str, kind: type[FitpopError] = FitpopError) -> Iterator[None]:
    """Put words that say where it arose before the message of an error in the block."""
    try:
        yield
    except kind as error:
        error.args = (opening + error.message,)
        raise


def shorten(text: object, length: int = 80) -> str:
    """Quote a user's value on one line. An object that prints at length is named by its type."""
    quoted = _quoted(text, length, levels=2)
    return quoted if len(quoted) <= length else quoted[: length - 1] + "…"


def printable(text: str) -> str:
    """Spell out the control characters in users' text, so that a terminal does not obey them."""
    return "".join(char if _is_harmless(char) else repr(char)[1:-1] for char in text)


def _is_harmless(char: str) -> bool:
    return char.isprintable() or char in "\n\u200c\u200d" or unicodedata.category(char) == "Zs"


def _quoted(value: Any, length: int, levels: int) -> str:
    if levels and type(value) in (list, tuple):
        items = ", ".join(_quoted(item, length, levels - 1) for item in value[:length])
        return f"[{items}]" if type(value) is list else f"({items}{',' * (len(value) == 1)})"
    if levels and type(value) is dict:
        pairs = (f"{key!r}: {_quoted(value[key], length, levels - 1)}" for key in [*value][:length])
        return f"{{{', '.join(pairs)}}}"
    quoted = (reprlib.repr if isinstance(value, list | tuple | dict) else repr)(value)
    reads_when_cut = isinstance(value, str | bytes | numbers.Number | os.PathLike | Exception)
    if reads_when_cut or (len(quoted) <= length and quoted.isprintable()):
        return quoted
    kind = type(value).__name__
    if kind == "ndarray":
        return f"an array of {value.dtype.name} with the shape {value.shape}"
    return f"{'an' if kind[0] in 'AEIOaeio' else 'a'} {kind}"


def unknown_name(kind: str, name: object, known: Iterable[object]) -> str:
    """Say that `name` is no known `kind`, with the nearest match and the choices."""
    choices = [str(choice) for choice in known]
    message = f"Unknown {kind} {shorten(name)}."
    folded = {choice.casefold(): choice for choice in choices}
    nearest = difflib.get_close_matches(str(name)[:200].casefold(), folded, n=1, cutoff=0.5)
    if nearest:
        message += f" Did you mean {shorten(folded[nearest[0]])}?"
    if not choices:
        return f"{message} There are none to choose from."
    listed = ", ".join(shorten(choice, 40) for choice in choices[:20])
    return f"{message} The choices are {listed}{', …' if len(choices) > 20 else '.'}"


def require_known(kind: str, names: Iterable[object], known: Iterable[object]) -> None:
    """Refuse the first of `names` that is not in `known`."""
    choices = list(known)
    for name in names:
        if name not in choices:
            raise SettingError(unknown_name(kind, name, choices))


def _is_number(value: object, kind: type) -> TypeGuard[Any]:
    # NumPy calls its durations integers, whatever their unit.
    is_duration = type(value).__name__ == "timedelta64"
    return isinstance(value, kind) and not isinstance(value, bool) and not is_duration


def real_number(what: str, value: object, *, finite: bool = True) -> float:
    """Return `value` as a float, or refuse it by name."""
    if _is_number(value, numbers.Real):
        try:
            number = float(value)
        except OverflowError:
            number = math.nan
        if math.isfinite(number) or (math.isinf(number) and not finite):
            return number
    raise SettingError(f"{what} must be a {'finite ' * finite}number, not {shorten(value)}.")


def positive_number(what: str, value: object) -> float:
    """Return `value` as a float above zero, or refuse it by name."""
    number = real_number(what, value)
    if number <= 0:
        raise SettingError(f"{what} must be positive, not {number:g}.")
    return number


def whole_number(what: str, value: object, least: int = 1, most: int | None = None) -> int:
    """Return `value` as an int from `least` to `most`, or refuse it by name."""
    if not _is_number(value, numbers.Integral) or int(value) < least:
        raise SettingError(
            f"{what} must be a whole number of at least {least}, not {shorten(value)}."
        )
    if most is not None and int(value) > most:
        raise SettingError(f"{what} is {int(value):,}, above the limit of {most:,}.")
    return int(value)
