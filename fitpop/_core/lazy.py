"""Importing a package's names on first use, so that a command pays only for what it needs."""

import ast
import importlib
import pkgutil
import sys
from collections.abc import Callable
from typing import Any


def on_first_use(package: str) -> Callable[[str], object]:
    """A package's `__getattr__`, which carries out the imports written there for type checkers."""
    module = sys.modules[package]
    source = module.__loader__.get_source(package)  # type: ignore[union-attr]
    blocks = [node.body for node in ast.parse(source).body if isinstance(node, ast.If)]
    homes = {
        alias.asname or alias.name: (str(node.module), alias.name)
        for node in blocks[0]
        if isinstance(node, ast.ImportFrom)
        for alias in node.names
    }

    def find(name: str) -> object:
        if name not in homes:
            # A package may also be reached as an attribute, as in `fitpop.fitting.Verdict`.
            if not any(home == f"{package}.{name}" for home, _ in homes.values()):
                raise AttributeError(f"module {package!r} has no attribute {name!r}", name=name)
            return importlib.import_module(f"{package}.{name}")
        home, own = homes[name]
        if home == package:
            value: object = importlib.import_module(f"{package}.{own}")
        else:
            value = getattr(__import__(home, fromlist=[own]), own)
        setattr(module, name, value)
        return value

    return find


def named(path: str) -> Any:
    """What a path such as "inference.Forecast" names in the package."""
    return pkgutil.resolve_name(f"fitpop:{path}")
