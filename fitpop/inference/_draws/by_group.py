"""What the verbs that run each group on its own have in common."""

import contextlib
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar

from fitpop._core.errors import FitpopError, SettingError, require_known
from fitpop._core.labels import group_label
from fitpop.fitting import Fit
from fitpop.model import Expression, named_entries
from fitpop.parameters import in_group

_Result = TypeVar("_Result")


@contextlib.contextmanager
def naming_group(label: str) -> Iterator[None]:
    """An error in the block says which group it is about, if there are groups."""
    try:
        yield
    except FitpopError as error:
        if not label:
            raise
        raise type(error)(f"In group {label!r}: {error}") from None


def one_group(results: Mapping[str, _Result], label: object) -> _Result:
    if not results:
        raise SettingError('This fit has no groups. Name their column, as in by="district".')
    return results[group_label(label, results)]


def changes_by_group(fit: Fit, change: object) -> Sequence[Any]:
    """A forecast's change in each group's own names. "beta[north]" is for that group alone."""
    if change is None or not fit.problem.groups:
        return [change] * len(fit._parts)
    given, found = named_entries("change", change), []
    known: dict[str, str] = {}
    for part, own in fit._parts:
        plain = [*own.problem.params, *own.problem._derived]
        plain += [name.partition("[")[0] for name in plain]  # A name stands for all its strata.
        special = {in_group(name, part.label): name for name in plain}
        special |= {whole: name for name, whole in part.names.items() if name in plain}
        names = {name: name for name in plain} | special
        # What is said of one group holds over what is said of all.
        keys = sorted(given.keys() & names.keys(), key=lambda key: names[key] != key)
        parsed = {key: Expression.parse(given[key], f"the new value of {key}") for key in keys}
        found.append({names[key]: new.renamed(names) for key, new in parsed.items()})
        known |= names
    require_known("parameter to change", given, known)
    return found
