"""The kinds of solver, noise model and so on: the concrete, public dataclasses below a base class.

The class is the only declaration of a kind's name and fields. Nothing here imports anything, so
a file that names a kind can reach only a class that the process has defined.
"""

import dataclasses
import inspect
import re
import sys
import typing
from collections.abc import Iterator
from typing import Any


def builtin_kinds(base: type) -> dict[str, type]:
    """Fitpop's own, by class name. A base that is itself a concrete dataclass is among them."""
    found = [base] * _is_kind(base) + [*_below(base)]
    return {kind.__name__: kind for kind in found if _is_builtin(kind)}


def user_kinds(base: type) -> dict[str, type]:
    """The user's, by class name. A class that was defined again counts in its latest form."""
    kinds = [kind for kind in _below(base) if not _is_builtin(kind)]
    return {kind.__name__: kind for kind in sorted(kinds, key=_is_in_its_module)}


def by_study_name(base: type) -> dict[str, type]:
    """Every kind, under its name in study files. A user's never displaces one of ours."""
    named: dict[str, type] = {}
    for name, kind in [*builtin_kinds(base).items(), *user_kinds(base).items()]:
        named.setdefault(study_name(name), kind)
    return named


def study_name(class_name: str) -> str:
    """LogNormal is log-normal, and RK4 is rk4."""
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "-", class_name).lower()


def field_types(kind: type) -> dict[str, Any]:
    """The annotation of each field that the class takes as an argument."""
    try:
        hints = typing.get_type_hints(kind)
    except NameError:  # An annotation in quotes names what its module never imported.
        hints = {}
    return {one.name: hints.get(one.name, Any) for one in dataclasses.fields(kind) if one.init}


def held_classes(kind: type) -> dict[str, type]:
    """For each field whose annotation names one of fitpop's classes, that class."""
    return {
        name: part
        for name, hint in field_types(kind).items()
        for part in (hint, *typing.get_args(hint))
        if isinstance(part, type) and _is_builtin(part)
    }


def required_fields(kind: type) -> list[str]:
    parameters = inspect.signature(kind).parameters.values()
    return [one.name for one in parameters if one.default is one.empty]


def arguments(instance: Any) -> dict[str, Any]:
    """What makes a dataclass again."""
    fields = dataclasses.fields(instance)
    return {one.name: getattr(instance, one.name) for one in fields if one.init}


def _below(base: type) -> Iterator[type]:
    children: list[type] = base.__subclasses__()
    yield from filter(_is_kind, children)
    for child in children:
        yield from _below(child)


def _is_kind(kind: type) -> bool:
    is_public = not kind.__name__.startswith("_")
    return is_public and dataclasses.is_dataclass(kind) and not inspect.isabstract(kind)


def _is_builtin(kind: type) -> bool:
    return kind.__module__.startswith("fitpop.")


def _is_in_its_module(kind: type) -> bool:
    return getattr(sys.modules.get(kind.__module__), kind.__name__, None) is kind
