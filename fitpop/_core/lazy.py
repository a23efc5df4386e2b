"""Importing a package's names on first use, so that a command pays only for what it needs."""

import importlib
import sys
from collections.abc import Callable, Mapping, Sequence


def on_first_use(package: str, homes: Mapping[str, Sequence[str]]) -> Callable[[str], object]:
    """A package's `__getattr__`. `homes` lists the names that each of its modules provides."""

    def find(name: str) -> object:
        for home, names in homes.items():
            if name in names:
                found = getattr(importlib.import_module(f"{package}.{home}"), name)
                setattr(sys.modules[package], name, found)
                return found
        if name in homes:
            return importlib.import_module(f"{package}.{name}")
        raise AttributeError(f"module {package!r} has no attribute {name!r}", name=name)

    return find
