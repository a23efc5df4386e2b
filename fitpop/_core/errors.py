"""The exceptions and the warning that fitpop raises, and the wording that they share."""

import difflib
import math
import numbers
import warnings
from collections.abc import Iterable
from typing import Any, TypeGuard


class FitpopError(Exception):
    """Base of every failure that fitpop reports."""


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


def warn(messages: Iterable[str]) -> None:
    """Raise each doubt as a warning that points at the caller of a public function."""
    for message in messages:
        warnings.warn(message, FitpopWarning, stacklevel=3)


def shorten(text: object, length: int = 80) -> str:
    """Quote a user's value on one line, with control characters escaped."""
    quoted = repr(text)
    return quoted if len(quoted) <= length else quoted[: length - 1] + "…"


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
